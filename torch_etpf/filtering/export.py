"""A run as a pandas table, an xarray dataset or a CSV file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from torch import Tensor

from torch_etpf.filtering.scoring.results import PREDICTIONS, RESULTS
from torch_etpf.filtering.state import FilterState
from torch_etpf.io.csv_files import write_csv
from torch_etpf.io.formats import require
from torch_etpf.io.stored import PathLike

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Contents:
    """What is exported of a `Run`, with its kept results by name."""

    times: Tensor
    state: FilterState
    results: Mapping[str, Tensor]
    quantile_levels: tuple[float, ...]
    names: tuple[str, ...] | None
    dates: Any
    sensor_names: tuple[str, ...] | None


def run_to_pandas(run: Contents, names: Sequence[str] | None = None) -> pd.DataFrame:
    """One row for each cycle and batch entry, indexed by time and entry.

    A component x gives the columns `mean_x`, `variance_x`, `q0.05_x` and so on, and a sensor y
    `predicted_mean_y`, `predicted_q0.05_y`, `innovation_y`. Members are left out: `run_to_xarray`
    has them.
    """
    labels, batch = _labels(run, names), run.state.ensemble.batch_shape
    rows, *entries = np.indices((len(run.times), *batch)).reshape(1 + len(batch), -1)
    columns: dict[str, Any] = {"time": _times_by_entry(run).ravel()}
    columns.update(zip(_batch_dimensions(run), entries, strict=True))
    index = list(columns)
    if run.dates is not None:
        columns["date"] = pd.Index(run.dates).take(rows)
    columns["cycle"] = _cycles(run)[rows]
    for name, values in _results(run):
        if "member" not in RESULTS[name].dimensions:
            flat = values.reshape(len(rows), *values.shape[1 + len(batch) :])
            columns.update(_columns(name, flat, labels, run.quantile_levels))
    if run.state.failures:
        cycle, reason = _failures(run)
        columns["failure"] = np.where(
            (cycle > 0) & (np.reshape(columns["cycle"], (len(run.times), *batch)) >= cycle),
            reason,
            "",
        ).ravel()
    return pd.DataFrame(columns).set_index(index)


def run_to_xarray(run: Contents, names: Sequence[str] | None = None) -> xr.Dataset:
    """Every kept result over `time`, `entry`, `quantile`, `member`, `component` and `sensor`.

    Padded series run over `cycle`, and have their times as a coordinate.
    """
    require("xarray", "xarray", "to_xarray")
    import xarray as xr

    batch, rows = _batch_dimensions(run), "time" if run.times.ndim == 1 else "cycle"
    times = run.times.numpy().copy() if rows == "time" else ((rows, *batch), _times_by_entry(run))
    coordinates: dict[str, Any] = {
        "time": times,
        "cycle": (rows, _cycles(run)),
        **_labels(run, names),
        **dict(zip(batch, map(np.arange, run.state.ensemble.batch_shape), strict=True)),
    }
    if run.dates is not None:
        dates = pd.Index(run.dates)
        if isinstance(dates, pd.DatetimeIndex) and dates.tz is not None:
            dates = dates.tz_convert(None)  # UTC: netCDF has no time zones
        coordinates["date"] = (rows, dates.to_numpy())
    if any("quantile" in RESULTS[name].dimensions for name in run.results):
        coordinates["quantile"] = list(run.quantile_levels)
    variables = {
        name: ((rows, *batch, *RESULTS[name].dimensions), values.copy())
        for name, values in _results(run)
    }
    if run.state.failures:
        cycle, reason = _failures(run)
        variables.update(failure_cycle=(batch, cycle), failure=(batch, reason))
    return xr.Dataset(variables, coordinates)


def run_to_csv(run: Contents, path: PathLike, names: Sequence[str] | None = None) -> None:
    """Write the table of `run_to_pandas` atomically."""
    write_csv(path, run_to_pandas(run, names).reset_index())


def _labels(run: Contents, names: Sequence[str] | None) -> dict[str, list[str]]:
    """The names along the dimensions `component` and, with predictions, `sensor`."""
    labels = {"component": _component_names(run, names)}
    for name in run.results.keys() & PREDICTIONS:
        labels["sensor"] = _own_names(run.sensor_names, run.results[name].shape[-1], "y")
    return labels


def _own_names(names: Sequence[str] | None, count: int, letter: str) -> list[str]:
    fits = names is not None and len(names) == len(set(names)) == count
    return list(map(str, names)) if fits and names else [f"{letter}{k}" for k in range(count)]


def _component_names(run: Contents, names: Sequence[str] | None) -> list[str]:
    # A smoother's state holds whole trajectories, and its results one state each.
    sized = (
        value for name, value in run.results.items() if "component" in RESULTS[name].dimensions
    )
    count = next(sized, run.state.ensemble.particles).shape[-1]
    if names is None:
        names = _own_names(run.names, count, "x")
    labels = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(labels) != count or len(set(labels)) != count:
        raise ValueError(f"names must be {count} different names, one per component: {names!r}.")
    return labels


def _batch_dimensions(run: Contents) -> tuple[str, ...]:
    count = len(run.state.ensemble.batch_shape)
    return ("entry",) if count == 1 else tuple(f"entry_{index}" for index in range(count))


def _times_by_entry(run: Contents) -> np.ndarray:
    batch = run.state.ensemble.batch_shape
    return np.moveaxis(run.times.movedim(0, -1).expand(*batch, -1).numpy(), -1, 0).copy()


def _cycles(run: Contents) -> np.ndarray:
    return np.arange(run.state.cycle - len(run.times), run.state.cycle) + 1


def _results(run: Contents) -> Iterator[tuple[str, np.ndarray]]:
    for name, values in run.results.items():
        yield name, values.detach().cpu().numpy()


def _columns(
    name: str, values: np.ndarray, labels: Mapping[str, list[str]], levels: Sequence[float]
) -> dict[str, np.ndarray]:
    if values.ndim == 1:
        return {name: values}
    blocks, dimensions = {name: values}, RESULTS[name].dimensions
    if "quantile" in dimensions:
        stem = name.removesuffix("uantiles")
        blocks = {f"{stem}{level:.12g}": values[:, row] for row, level in enumerate(levels)}
    return {
        f"{prefix}_{label}": column
        for prefix, block in blocks.items()
        for label, column in zip(labels[dimensions[-1]], block.T, strict=True)
    }


def _failures(run: Contents) -> tuple[np.ndarray, np.ndarray]:
    """For each batch entry, the cycle in which it failed, or 0, and the reason."""
    batch = run.state.ensemble.batch_shape
    cycle, reason = np.zeros(batch, dtype=int), np.full(batch, "", dtype=object)
    for failure in run.state.failures:
        cycle[failure.entry], reason[failure.entry] = failure.cycle, failure.reason
    return cycle, reason
