"""Turns blocks of cycles into the curves and images of one or several TensorBoard runs."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from torch_etpf.filtering.scoring.scores import score
from torch_etpf.monitoring import charts
from torch_etpf.monitoring.averages import StrideMean, TrailingMean, batch_mean
from torch_etpf.monitoring.charts import CHARTS
from torch_etpf.monitoring.events import EventFile, run_folder
from torch_etpf.monitoring.history import RECENT_CYCLES, History
from torch_etpf.monitoring.method import transform_shares, trip_counts, tripped_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torch_etpf.filtering import Cycle

_SHOWN_COMPONENTS = 4
_MOMENTS = ("mean", "variance")
# A row without a value has a log-likelihood of 0 and every member's weight, which say nothing.
_NEED_VALUES = ("log_likelihood", "effective_size")
_STRIDE_ENDS = np.array([1000, 10_000, 100_000])
_STRIDES = np.array([1, 10, 100, 1000])
_OWN_POINTS = 2000  # bounds what a restart repeats; TensorBoard shows 1,000 by default


class Report:
    """The event files of one logger. Arrays here have one flat batch dimension, after time."""

    def __init__(
        self,
        folder: Path,
        names: Sequence[str] | None,
        entry_names: Sequence[str] | None,
        every: int | None,
        levels: tuple[float, ...],
        images: bool,
    ) -> None:
        self.root = EventFile(folder, charts.descriptions())
        self._names, self._every, self._levels, self._images = names, every, levels, images
        self._by_entry = entry_names is not None
        self._files = [self.root] if entry_names is None else _entry_files(folder, entry_names)
        self._shown: list[str] = []
        self._history: History | None = None
        self._averages: dict[str, TrailingMean] = {}
        self._thinners: defaultdict[str, StrideMean] = defaultdict(StrideMean)
        self._angles: tuple[int, ...] = ()
        self._last = 0
        self._own: dict[str, list[tuple[float, int, float]]] = {}

    def continue_at(self, cycle: Cycle) -> None:
        """Prepare for cycles of this one's shape, from its number on."""
        ensemble, has_truth = cycle.analysis, cycle.observation.truth is not None
        entries, components = ensemble.batch_shape.numel(), ensemble.particles.shape[-1]
        if self._by_entry and entries != len(self._files):
            raise ValueError(f"{len(self._files)} entry_names for a batch of {entries}.")
        # A smoother's members hold earlier states behind the present one.
        layout, present = cycle.layout, components - cycle.layout.earlier
        if self._names is not None and len(self._names) not in (present, components):
            raise ValueError(f"{len(self._names)} names for a state of {present} components.")
        declared = layout.names if layout._named else None
        names = self._names or declared or [f"x{index}" for index in range(components)]
        self._shown = [str(name) for name in names[:_SHOWN_COMPONENTS]]
        self._angles = layout.angles
        if not 0 < self._last < cycle.number:
            self._start_at(cycle.number)
            for file in self._files:
                file.add_summary(charts.layout(self._shown, self._levels, has_truth))
            self._history, self._last = None, cycle.number - 1
            self._averages = {
                name: TrailingMean(charts.WINDOW) for name, chart in CHARTS.items() if chart.average
            }
            self._thinners.clear()
        if self._images and not (self._history and self._history.fits(entries, ensemble.size)):
            self._history = History(self._shown, layout.angles, entries, ensemble.size)

    def add(self, cycles: list[Cycle], clock: list[float], trips: list[tuple[float, ...]]) -> None:
        """Score cycles that follow each other, and add their points.

        `trips` holds the guard's count after each of them, as a state does.
        """
        numbers = np.arange(len(cycles)) + cycles[0].number
        picked = np.flatnonzero(numbers % self._strides(numbers) == 0)
        scores = _scored(cycles, (*CHARTS, "ranks") if self._history else (*CHARTS,), self._levels)
        missing = _missing(cycles)
        scores |= {name: np.where(missing, np.nan, scores[name]) for name in _NEED_VALUES}
        if numbers[0] <= self._last:  # Ctrl-C cut an earlier attempt at this block short
            self._start_at(int(numbers[0]))
        self._last = int(numbers[-1])
        wall_times = np.array(clock)
        dense = {CHARTS[n].tag: scores[n] for n in CHARTS if n in scores and not CHARTS[n].thinned}
        self._add_curves(wall_times, numbers, dense)
        self._add_thinned(wall_times[picked], numbers[picked], scores, picked)
        self._add_method(wall_times, numbers, cycles, trips, picked)
        if self._history:
            recent = cycles[-RECENT_CYCLES:]
            self._history.add(recent, ranks=scores.get("ranks"), **_scored(recent, _MOMENTS))

    def draw(self) -> None:
        """Add the images, if any cycle came since the last ones."""
        if self._history and self._history.changed:
            from torch_etpf.monitoring.images import figures  # loads matplotlib

            for entry, file in enumerate(self._files):
                for tag, figure in figures(self._history, entry if self._by_entry else None):
                    file.add_figure(tag, figure, self._last)
            self._history.changed = False

    def add_scalar(self, tag: str, point: tuple[float, int, float]) -> None:
        """Write a point (wall time, step, value) of the user's to the root folder."""
        points = self._own.setdefault(tag, [])
        while points and points[-1][1] >= point[1]:
            points.pop()
        if len(points) >= _OWN_POINTS:
            points[:] = points[::2]
        points.append(point)
        wall_time, step, value = point
        self.root.add_scalars({tag: value}, step, wall_time)
        self.root.commit()

    def _start_at(self, step: int) -> None:
        """Hide the cycles from `step` on. That hides the user's curves too, so repeat those."""
        for file in self._files:
            file.start_at(step)
        if self.root in self._files:
            for tag, points in self._own.items():
                for wall_time, own_step, value in points:
                    if own_step >= step:
                        self.root.add_scalars({tag: value}, own_step, wall_time)

    def add_figure(self, tag: str, figure: Figure, step: int) -> None:
        """Write a figure to the root folder."""
        self.root.add_figure(tag, figure, step)
        self.root.commit()

    def commit(self) -> None:
        """Write what was added."""
        if self._last:
            for file in self._files:
                file.commit()

    def _strides(self, numbers: np.ndarray) -> np.ndarray | int:
        return self._every or _STRIDES[np.searchsorted(_STRIDE_ENDS, numbers)]

    def _add_thinned(
        self,
        clock: np.ndarray,
        numbers: np.ndarray,
        scores: dict[str, np.ndarray],
        picked: np.ndarray,
    ) -> None:
        """Add a point for each picked cycle: the mean of the cycles since the one before."""
        # Single cycles would beat against any period in the data, and draw a false trend.
        unknown = np.full_like(scores["spread"], np.nan)
        every = {chart.tag: scores.get(name, unknown) for name, chart in CHARTS.items()}
        for name, mean in self._averages.items():
            every[CHARTS[name].average] = mean(scores.get(name, unknown))
        curves = {}
        for column, name in enumerate(self._shown):
            for row, level in enumerate(self._levels):
                tag, values = (
                    charts.quantile_tag(name, level),
                    scores["quantiles"][..., row, column],
                )
                if column in self._angles:  # a mean across the seam would point the other way
                    curves[tag] = values[picked]
                else:
                    every[tag] = values
        curves |= {tag: self._thinners[tag](values, picked) for tag, values in every.items()}
        rmse = curves.pop(CHARTS["rmse"].tag)  # it has a point for every cycle already
        if not self._by_entry and rmse.shape[1] > 1:
            failed = np.isnan(scores["spread"][picked]).sum(1, keepdims=True)
            curves[charts.FAILED] = np.where(failed > 0, failed, np.nan)  # no chart until one fails
            curves[charts.WORST_RMSE] = np.fmax.reduce(rmse, axis=1, keepdims=True)
        self._add_curves(clock, numbers, curves)

    def _add_method(
        self,
        clock: np.ndarray,
        numbers: np.ndarray,
        cycles: list[Cycle],
        trips: list[tuple[float, ...]],
        picked: np.ndarray,
    ) -> None:
        """Add what the analysis did: at the thinned cycles, and at every trip of the guard."""
        shares = self._thinners[charts.TRANSFORM_SHARE](transform_shares(cycles), picked)
        self._add_curves(clock[picked], numbers[picked], {charts.TRANSFORM_SHARE: shares})
        guarded = (row for row in picked if "guarded" in cycles[row].diagnostics)
        if rows := sorted({*guarded, *tripped_rows(cycles, trips)}):
            counts = trip_counts([cycles[row] for row in rows], [trips[row] for row in rows])
            self._add_curves(clock[rows], numbers[rows], {charts.GUARD_TRIPS: counts})

    def _add_curves(
        self, clock: np.ndarray, numbers: np.ndarray, curves: dict[str, np.ndarray]
    ) -> None:
        if not curves or not len(numbers):
            return
        columns = [v if v.shape[1] == len(self._files) else batch_mean(v) for v in curves.values()]
        for file, rows in zip(self._files, np.stack(columns).T, strict=True):
            for wall_time, step, row in zip(
                clock.tolist(), numbers.tolist(), rows.tolist(), strict=True
            ):
                # A missing row or a failed entry leaves a gap.
                known = {t: v for t, v in zip(curves, row, strict=True) if not math.isnan(v)}
                file.add_scalars(known, step, wall_time)


def _entry_files(folder: Path, names: Sequence[str]) -> list[EventFile]:
    folders = [run_folder(folder, str(name)) for name in names]
    if isinstance(names, str) or len(set(folders)) != len(folders):
        raise ValueError(f"entry_names must be a list of different names, not {names!r}.")
    return [EventFile(entry, charts.descriptions()) for entry in folders]


def _missing(cycles: list[Cycle]) -> np.ndarray:
    """Whether each entry's row has no value at all."""
    rows = torch.stack([cycle.observation.values for cycle in cycles]).isnan().all(-1)
    rows = rows.movedim(0, -1).expand(*cycles[0].analysis.batch_shape, -1)
    return rows.reshape(-1, len(cycles)).T.numpy(force=True)


def _scored(
    cycles: list[Cycle], names: tuple[str, ...], levels: tuple[float, ...] = ()
) -> dict[str, np.ndarray]:
    with torch.no_grad():
        scores = score(cycles, names, quantiles=levels)
    batch_dims = len(cycles[0].analysis.batch_shape)
    return {
        name: values.detach()
        .cpu()
        .numpy()
        .reshape(len(cycles), -1, *values.shape[1 + batch_dims :])
        for name, values in scores.items()
    }
