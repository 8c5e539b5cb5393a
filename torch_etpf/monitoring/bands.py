"""A mean with its band, as `plot_estimate` and the logger's image both draw it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_estimate(
    ax: Axes,
    times: Any,
    mean: np.ndarray,
    band: tuple[np.ndarray, np.ndarray, str],
    truth: np.ndarray | None,
    label: str = "mean",
) -> None:
    """Draw a mean, its band (lower edge, upper edge, label) and any truth."""
    lower, upper, name = band
    (line,) = ax.plot(times, mean, label=label, linewidth=1.5)
    ax.fill_between(
        times, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0, label=name
    )
    if truth is not None:
        ax.plot(times, truth, color="black", linewidth=0.8, label="truth")


def two_deviations(mean: np.ndarray, deviation: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    """The band of two standard deviations either way."""
    return mean - 2 * deviation, mean + 2 * deviation, "± 2 sd"
