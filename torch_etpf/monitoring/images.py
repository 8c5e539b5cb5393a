"""The logger's images: the recent trajectory and the rank histogram."""

from collections.abc import Iterator

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from torch_etpf.core.angles import TURN
from torch_etpf.monitoring.bands import draw_estimate, two_deviations
from torch_etpf.monitoring.history import History
from torch_etpf.monitoring.ranks import relative_frequencies

# TensorBoard shows an image 215 pixels high and scales it without smoothing, which breaks up
# letters. So these have that very size. The margins are fixed because a layout engine is slow.
_WIDTH, _HEIGHT, _DPI = 300, 215, 100
_MARGINS = {"top": 0.905, "bottom": 0.165, "right": 0.94, "hspace": 0.12}
_FONT_POINTS, _DIGIT_PIXELS = 9, 8
_STEPS = [1, 2, 5, 10]
_RANK_BINS = 20


def figures(history: History, entry: int | None) -> Iterator[tuple[str, Figure]]:
    """Each image's tag and figure: of one entry, or of the batch."""
    times, track = history.track(entry)
    if len(times) > 1:
        yield "state/trajectory", _trajectory(times, track, history.names, history.angles)
    counts = history.rank_counts(entry)
    if counts.any():
        yield "health/rank_histogram", _rank_histogram(counts)


def _trajectory(
    times: np.ndarray, track: np.ndarray, names: list[str], angles: tuple[int, ...] = ()
) -> Figure:
    has_truth = np.isfinite(track[..., 2]).any()
    title = "Mean ± 2 sd" + (", truth in black" if has_truth else "")
    figure = _figure(len(names), title, "time")
    backing = {"facecolor": figure.get_facecolor(), "alpha": 0.85, "linewidth": 0, "pad": 1}
    for place, (ax, name) in enumerate(zip(figure.axes, names, strict=True)):
        mean, deviation, truth = track[:, place].T
        period = TURN if place in angles else None
        draw_estimate(ax, times, mean, two_deviations(mean, deviation), truth, period=period)
        ax.text(
            0.015,
            0.93,
            name,
            transform=ax.transAxes,
            va="top",
            size=_FONT_POINTS,
            bbox=backing,
            parse_math=False,
        )
    return _with_room_for_ticks(figure)


def _rank_histogram(counts: np.ndarray) -> Figure:
    figure = _figure(1, "Flat: right spread.  U: too narrow", "rank of the truth among the members")
    (ax,) = figure.axes
    edges, heights = relative_frequencies(counts, _RANK_BINS)
    ax.stairs(heights, edges, fill=True)  # one shape draws much faster than twenty bars
    ax.axhline(1.0, color="black", linewidth=0.8)
    ax.locator_params(integer=True)
    return _with_room_for_ticks(figure)


def _figure(panels: int, title: str, xlabel: str) -> Figure:
    """Panels one above the other. Only the lowest has ticks along its width."""
    inches = (_WIDTH / _DPI, _HEIGHT / _DPI)
    figure = Figure(inches, _DPI, layout="none")  # type: ignore[arg-type]  # the stubs lack it
    FigureCanvasAgg(figure)
    figure.subplots_adjust(**_MARGINS)
    figure.suptitle(title, size=_FONT_POINTS, y=0.99)
    figure.supxlabel(xlabel, size=_FONT_POINTS, y=0.005)
    for row in range(1, panels + 1):
        ax = figure.add_subplot(panels, 1, row, xmargin=0, ymargin=0.15)
        ax.tick_params(labelsize=_FONT_POINTS, length=2, pad=2)
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=_STEPS) if row == panels else NullLocator())
        ax.yaxis.set_major_locator(MaxNLocator(2, steps=_STEPS))
        # The usual formatter would put a common factor over the panel above.
        ax.yaxis.set_major_formatter("{x:.8g}")
        # These are empty, and placing them automatically measures every tick label.
        ax.set_title("", y=1)
        ax.xaxis.set_label_coords(0, 0)
        ax.yaxis.set_label_coords(0, 0)
    return figure


def _with_room_for_ticks(figure: Figure) -> Figure:
    longest = max(
        len(label)
        for ax in figure.axes
        for label in ax.yaxis.get_major_formatter().format_ticks(list(ax.get_yticks()))
    )
    figure.subplots_adjust(left=_DIGIT_PIXELS * (longest + 2) / _WIDTH)
    return figure
