"""The plot of what a filter predicted its sensors to read."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_etpf.core.observations import Observations
from torch_etpf.monitoring.axes import (
    Entry,
    chosen,
    finished,
    kept,
    new_axes,
    one_entry,
    own_times,
    series,
    times_of,
)
from torch_etpf.monitoring.bands import band_of, draw_estimate, draw_readings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torch_etpf.filtering import Run


def plot_prediction(
    run: Run,
    sensor: int | str = 0,
    *,
    forecast: Run | None = None,
    observed: Any = None,
    entry: Entry = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one sensor's predicted mean and band over time, against what it read.

    The band is chosen as in `plot_estimate`. Where y has no mean, a kept median takes its place.

    Args:
        run: Results with `predicted_mean` and its variance or quantiles, or quantiles with 0.5.
        sensor: The index or the name of the component of y. Without names, they are "y0" and so on.
        forecast: The results of `Filter.forecast` from the run's last state, to draw after it.
        observed: The readings to draw as dots: `Observations`, which may go on past the run, or
            values with the run's rows. By default they are those that the run assimilated. If
            both name their sensors, the column is found by name.
        entry: The batch entry's index. A batch needs one.
        label: The prediction's name in the legend.
        ax: The axes to draw on.
    """
    count = _count(run)
    numbered = [f"y{place}" for place in range(count)] if isinstance(sensor, str) else None
    place, name = chosen(sensor, count, run.sensor_names or numbered, "sensor")
    period = None if run.sensor_periods is None else run.sensor_periods[place]
    period = None if period == math.inf else period
    parts = [(run, times_of(run, entry), label or "predicted")]
    if forecast is not None:
        if (found := _count(forecast)) != count:
            raise ValueError(f"The run has {count} sensors, and the forecast {found}.")
        parts.append((forecast, _on_axis_of(run, forecast, entry), "forecast"))
    curves = [_centre(part, place, entry) for part, _, _ in parts]
    bands = [
        band_of(part, "predicted_", centre, place, entry)
        for (part, _, _), centre in zip(parts, curves, strict=True)
    ]
    at, readings = _readings(run, observed, place, entry)
    ax = new_axes(ax)
    for (part, times, text), centre, (lower, upper, span) in zip(parts, curves, bands, strict=True):
        span = span if part is run or span != bands[0][2] else "_the same"
        draw_estimate(ax, times, centre, (lower, upper, span), None, text, period)
        if len(part) == 1:  # one row makes neither a line nor a band
            colour = ax.lines[-1].get_color()
            ax.lines[-1].set_marker("o")
            ax.vlines(times, lower, upper, color=colour, alpha=0.25, linewidth=6)
    if not np.isnan(readings).all():
        draw_readings(ax, at, readings, period)
    return finished(ax, run, name)


def _has_median(run: Run) -> bool:
    return run.predicted_quantiles is not None and 0.5 in run.quantile_levels


def _count(run: Run) -> int:
    return (run.predicted_quantiles if _has_median(run) else kept(run, "predicted_mean")).shape[-1]


def _centre(run: Run, place: int, entry: Entry) -> np.ndarray:
    if run.predicted_mean is not None:
        mean = one_entry(run.predicted_mean, entry, leading=1, trailing=1)[:, place]
        if np.isfinite(mean).any() or not _has_median(run):
            return mean
    quantiles = one_entry(run.predicted_quantiles, entry, leading=1, trailing=2)
    return quantiles[:, run.quantile_levels.index(0.5), place]


def _readings(run: Run, observed: Any, place: int, entry: Entry) -> tuple[Any, np.ndarray]:
    if isinstance(observed, Observations):
        column = _column_of(run, observed, place)
        values = series(observed.values, "observed", len(observed), column, entry)
        return _on_axis_of(run, observed, entry), values
    if observed is None:
        if run.predicted_mean is None or run.innovation is None:
            return times_of(run, entry), np.full(len(run), np.nan)
        observed = run.predicted_mean + run.innovation
    return times_of(run, entry), series(observed, "observed", len(run), place, entry)


def _column_of(run: Run, observed: Observations, place: int) -> int:
    if run.sensor_names and observed.names and run.sensor_names != observed.names:
        name, names = str(run.sensor_names[place]), [str(name) for name in observed.names]
        if name in names:
            return names.index(name)
        # Sensors may have the components' names, which no column need have.
        if {*names} & {*map(str, run.sensor_names)}:
            raise ValueError(f"observed has no column {name!r}, only {tuple(names)}.")
    if (found := observed.values.shape[-1]) != _count(run):
        raise ValueError(f"The run has {_count(run)} sensors, and observed {found}. Name them.")
    return place


def _on_axis_of(run: Run, other: Run | Observations, entry: Entry) -> Any:
    """The times of `other`, as dates if the run has any. Undated times keep the run's pace."""
    times = own_times(other.times, entry)
    if run.dates is None:
        return times
    if other.dates is not None:
        return other.dates
    import pandas as pd

    dates, known = pd.DatetimeIndex(run.dates), own_times(run.times, entry)
    if len(known) < 2 or known[-1] == known[0]:
        raise ValueError("The run has one date only, so later times cannot be placed beside it.")
    pace = (dates[-1] - dates[0]) / (known[-1] - known[0])
    return dates[-1] + pd.to_timedelta((times - known[-1]) * pace.total_seconds(), "s")
