"""Plots of a run. Each draws on the axes that it is given, or on new ones, and returns them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from torch_etpf.core.checks import check_count
from torch_etpf.monitoring.averages import TrailingMean
from torch_etpf.monitoring.axes import (
    Entry,
    add_legend,
    check_component,
    new_axes,
    one_entry,
    to_array,
)
from torch_etpf.monitoring.bands import draw_estimate, two_deviations
from torch_etpf.monitoring.ranks import relative_frequencies

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torch_etpf.filtering import Run


def plot_estimate(
    run: Run,
    component: int = 0,
    *,
    truth: Any = None,
    observed: Any = None,
    entry: Entry = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one component's mean over time, with its band.

    The band joins the outer quantiles if the run kept two or more, and otherwise spans two
    standard deviations either way.

    Args:
        run: The results.
        component: The index of the state's component.
        truth: The true states `(T, *batch, N)`, or this component's `(T,)`.
        observed: Readings of this component, `(T,)`, to draw as dots.
        entry: The batch entry's index. A batch needs one.
        label: The estimate's name in the legend.
        ax: The axes to draw on.
    """
    means = one_entry(_kept(run, "mean"), entry, leading=1, trailing=1)
    mean = means[:, check_component(component, means.shape[-1])]
    band = _band(run, mean, component, entry)
    if truth is not None:
        truth = _series(truth, "truth", len(mean), component, entry)
    ax, times = new_axes(ax), _times(run)
    draw_estimate(ax, times, mean, band, truth, label or "mean")
    if observed is not None:
        values = to_array(observed)
        if values.size != len(mean):
            raise ValueError(f"observed must have shape ({len(mean)},), not {values.shape}.")
        size = 4 if len(mean) <= 500 else 1.5
        ax.plot(times, values.ravel(), ".", color="0.35", ms=size, zorder=1.5, label="observed")
    return _finished(ax, run, f"component {component}")


def plot_rmse(
    run: Run,
    *,
    window: int = 1,
    entry: Entry = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the analysis RMSE over time, and the spread, dashed, if the run kept it.

    Args:
        run: The results of a run with a truth.
        window: Average over this many cycles, up to each time.
        entry: The batch entry's index. A batch needs one.
        label: The method's name in the legend.
        ax: The axes to draw on.
    """
    check_count(window, "window")
    rmse = one_entry(_kept(run, "rmse", needs_truth=True), entry, leading=1)
    ax, times, prefix = new_axes(ax), _times(run), f"{label}: " if label else ""
    (line,) = ax.plot(times, TrailingMean(window)(rmse), linewidth=1.2, label=f"{prefix}RMSE")
    if run.spread is not None:
        spread = TrailingMean(window)(one_entry(run.spread, entry, leading=1))
        ax.plot(times, spread, "--", color=line.get_color(), linewidth=1, label=f"{prefix}spread")
    ax.update_datalim([(0.0, 0.0)], updatex=False)
    ax.autoscale_view()
    return _finished(ax, run, "RMSE" if window == 1 else f"RMSE, mean of {window} cycles")


def plot_rank_histogram(
    run: Run,
    component: int | None = None,
    *,
    bins: int = 20,
    entry: Entry = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how often the truth took each rank among the members.

    Flat is right. A U means too little spread, a hump too much, and a slope a bias.

    Args:
        run: The results of a run with a truth.
        component: The index of the state's component. By default all are pooled.
        bins: The most bars to draw.
        entry: The batch entry's index. By default all are pooled.
        ax: The axes to draw on.
    """
    counts = to_array(_kept(run, "rank_histogram", "ranks", needs_truth=True))
    if entry is not None:
        counts = one_entry(counts, entry, trailing=2)
    if component is not None:
        counts = counts[..., check_component(component, counts.shape[-2]), :]
    counts = counts.reshape(-1, counts.shape[-1]).sum(0)
    if not counts.any():
        raise ValueError("The run has no cycle with a truth to rank.")
    edges, heights = relative_frequencies(counts, check_count(bins, "bins"))
    ax = new_axes(ax)
    ax.bar(edges[:-1], heights, np.diff(edges), align="edge", edgecolor="white")
    ax.axhline(1.0, color="black", linewidth=0.8)
    ax.set(xlabel="rank of the truth among the members", ylabel="relative frequency")
    return ax


def _kept(run: Run, name: str, kept_as: str | None = None, needs_truth: bool = False) -> Any:
    if (values := getattr(run, name)) is None:
        truth = ", on observations with a truth" if needs_truth else ""
        raise ValueError(f"The run has no {name}. Run with {kept_as or name!r} in keep={truth}.")
    return values


def _band(
    run: Run, mean: np.ndarray, component: int, entry: Entry
) -> tuple[np.ndarray, np.ndarray, str]:
    if run.quantiles is not None and len(run.quantile_levels) > 1:
        levels = np.asarray(run.quantile_levels)
        quantiles = one_entry(run.quantiles, entry, leading=1, trailing=2)[..., component]
        label = f"{100 * levels.min():g}% to {100 * levels.max():g}%"
        return quantiles[:, levels.argmin()], quantiles[:, levels.argmax()], label
    variance = one_entry(_kept(run, "variance"), entry, leading=1, trailing=1)[:, component]
    return two_deviations(mean, np.sqrt(variance))


def _series(values: Any, name: str, length: int, component: int, entry: Entry) -> np.ndarray:
    array = to_array(values)
    if array.shape[:1] != (length,):
        raise ValueError(f"{name} must have {length} rows, as the run has, not {array.shape}.")
    if array.ndim > 2:
        array = one_entry(array, entry, leading=1, trailing=1)
    return array if array.ndim == 1 else array[:, component]


def _times(run: Run) -> Any:
    return to_array(run.times) if run.dates is None else run.dates


def _finished(ax: Axes, run: Run, ylabel: str) -> Axes:
    ax.set(xlabel="time" if run.dates is None else "date", ylabel=ylabel)
    ax.margins(x=0.01)
    add_legend(ax)
    return ax
