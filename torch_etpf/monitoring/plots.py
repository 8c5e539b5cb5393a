"""Plots of a run. Each draws on the axes that it is given, or on new ones, and returns them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from torch_etpf.core.angles import TURN
from torch_etpf.core.checks import check_count
from torch_etpf.monitoring.averages import TrailingMean
from torch_etpf.monitoring.axes import (
    Entry,
    chosen,
    finished,
    kept,
    new_axes,
    one_entry,
    series,
    times_of,
    to_array,
)
from torch_etpf.monitoring.bands import band_of, draw_estimate, draw_readings
from torch_etpf.monitoring.ranks import relative_frequencies

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torch_etpf.filtering import Run


def plot_estimate(
    run: Run,
    component: int | str = 0,
    *,
    truth: Any = None,
    observed: Any = None,
    entry: Entry = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one component's mean over time, with its band.

    The band joins the outer quantiles if the run kept two or more, and otherwise spans two
    standard deviations either way. An angle that passes ±π comes back on the other side.

    Args:
        run: The results.
        component: The index or the name of the state's component.
        truth: The true states `(T, *batch, N)`, or this component's `(T,)`.
        observed: Readings of this component, `(T,)`, to draw as dots.
        entry: The batch entry's index. A batch needs one.
        label: The estimate's name in the legend.
        ax: The axes to draw on.
    """
    means = one_entry(kept(run, "mean"), entry, leading=1, trailing=1)
    place, name = chosen(component, means.shape[-1], run.names)
    mean, period = means[:, place], TURN if place in run.angles else None
    band = band_of(run, "", mean, place, entry)
    if truth is not None:
        truth = series(truth, "truth", len(mean), place, entry)
    ax, times = new_axes(ax), times_of(run, entry)
    draw_estimate(ax, times, mean, band, truth, label or "mean", period)
    if observed is not None:
        values = to_array(observed)
        if values.size != len(mean):
            raise ValueError(f"observed must have shape ({len(mean)},), not {values.shape}.")
        draw_readings(ax, times, values.ravel(), period)
    return finished(ax, run, name)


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
    rmse = one_entry(kept(run, "rmse", needs_truth=True), entry, leading=1)
    ax, times, prefix = new_axes(ax), times_of(run, entry), f"{label}: " if label else ""
    (line,) = ax.plot(times, TrailingMean(window)(rmse), linewidth=1.2, label=f"{prefix}RMSE")
    if run.spread is not None:
        spread = TrailingMean(window)(one_entry(run.spread, entry, leading=1))
        ax.plot(times, spread, "--", color=line.get_color(), linewidth=1, label=f"{prefix}spread")
    ax.update_datalim([(0.0, 0.0)], updatex=False)
    ax.autoscale_view()
    return finished(ax, run, "RMSE" if window == 1 else f"RMSE, mean of {window} cycles")


def plot_rank_histogram(
    run: Run,
    component: int | str | None = None,
    *,
    bins: int = 20,
    entry: Entry = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how often the truth took each rank among the members.

    Flat is right. A U means too little spread, a hump too much, and a slope a bias.

    Args:
        run: The results of a run with a truth.
        component: The index or the name of the state's component. By default all are pooled.
        bins: The most bars to draw.
        entry: The batch entry's index. By default all are pooled.
        ax: The axes to draw on.
    """
    counts = to_array(kept(run, "rank_histogram", "ranks", needs_truth=True))
    if entry is not None:
        counts = one_entry(counts, entry, trailing=2)
    ranked = "the truth"
    if component is not None:
        place, name = chosen(component, counts.shape[-2], run.names)
        counts, ranked = counts[..., place, :], f"the true {name}" if run.names else ranked
    counts = counts.reshape(-1, counts.shape[-1]).sum(0)
    if not counts.any():
        raise ValueError("The run has no cycle with a truth to rank.")
    edges, heights = relative_frequencies(counts, check_count(bins, "bins"))
    ax = new_axes(ax)
    ax.bar(edges[:-1], heights, np.diff(edges), align="edge", edgecolor="white")
    ax.axhline(1.0, color="black", linewidth=0.8)
    ax.set(xlabel=f"rank of {ranked} among the members", ylabel="relative frequency")
    return ax
