"""A mean with its band, as the plots over time and the logger's image all draw it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from torch_etpf.monitoring.axes import Entry, kept, one_entry

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torch_etpf.filtering import Run

# The lower edge, the upper edge and the label.
Band = tuple[np.ndarray, np.ndarray, str]


def draw_estimate(
    ax: Axes,
    times: Any,
    mean: np.ndarray,
    band: Band,
    truth: np.ndarray | None,
    label: str = "mean",
    period: float | None = None,
) -> None:
    """Draw a mean, its band and any truth. With a period, they break where they wrap."""
    lower, upper, name = band
    at, values = _broken(times, period, mean, lower, upper)
    (line,) = ax.plot(at, values[0], label=label, linewidth=1.5)
    ax.fill_between(
        at, values[1], values[2], color=line.get_color(), alpha=0.25, linewidth=0, label=name
    )
    if truth is not None:
        at, values = _broken(times, period, _wrapped(truth, period))
        ax.plot(at, values[0], color="black", linewidth=0.8, label="truth")


def draw_readings(ax: Axes, times: Any, values: np.ndarray, period: float | None) -> None:
    """Draw observations as dots."""
    size, values = 4 if len(values) <= 500 else 1.5, _wrapped(values, period)
    ax.plot(times, values, ".", color="0.35", ms=size, zorder=1.5, label="observed")


def band_of(run: Run, prefix: str, mean: np.ndarray, place: int, entry: Entry) -> Band:
    """Between the outer quantiles, or else of two deviations. `prefix` starts their names."""
    quantiles = getattr(run, f"{prefix}quantiles")
    if quantiles is not None and len(run.quantile_levels) > 1:
        levels = np.asarray(run.quantile_levels)
        quantiles = one_entry(quantiles, entry, leading=1, trailing=2)[..., place]
        label = f"{100 * levels.min():g}% to {100 * levels.max():g}%"
        return quantiles[:, levels.argmin()], quantiles[:, levels.argmax()], label
    variance = one_entry(kept(run, f"{prefix}variance"), entry, leading=1, trailing=1)[:, place]
    return two_deviations(mean, np.sqrt(variance))


def two_deviations(mean: np.ndarray, deviation: np.ndarray) -> Band:
    """The band of two standard deviations either way."""
    return mean - 2 * deviation, mean + 2 * deviation, "± 2 sd"


def _wrapped(values: np.ndarray, period: float | None) -> np.ndarray:
    return values if period is None else values - period * np.round(values / period)


def _broken(times: Any, period: float | None, *curves: np.ndarray) -> tuple[Any, np.ndarray]:
    """The curves with a gap wherever the first one wraps.

    Each piece goes on to the next row, the short way round, so that no step is left undrawn.
    """
    values = np.stack(curves)
    if period is None:
        return times, values
    turns = np.nan_to_num(np.round(np.diff(values[0]) / period))
    wraps = np.flatnonzero(turns)
    jumps = period * turns[wraps]
    added = np.stack(
        [values[:, wraps + 1] - jumps, np.nan * values[:, wraps], values[:, wraps] + jumps], -1
    )
    before = np.repeat(wraps + 1, 3)
    rows = np.insert(np.arange(len(times)), before, np.stack([wraps + 1, wraps, wraps], -1).ravel())
    at = times[rows] if isinstance(times, np.ndarray) else np.array(list(times), object)[rows]
    return at, np.insert(values, before, added.reshape(len(values), -1), 1)
