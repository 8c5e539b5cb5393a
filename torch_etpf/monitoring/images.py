"""TensorBoard's images: the recent trajectory, the rank histogram, a training's predictions."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from torch_etpf.core.angles import TURN
from torch_etpf.core.observations import Observations
from torch_etpf.filtering import Run
from torch_etpf.monitoring.axes import to_array
from torch_etpf.monitoring.bands import draw_estimate, draw_readings, two_deviations
from torch_etpf.monitoring.history import History
from torch_etpf.monitoring.ranks import relative_frequencies

# TensorBoard shows an image 215 pixels high and scales it without smoothing, which breaks up
# letters. So these have that very size. The margins are fixed because a layout engine is slow.
_WIDTH, _HEIGHT, _DPI = 300, 215, 100
_MARGINS = {"top": 0.905, "bottom": 0.165, "right": 0.94, "hspace": 0.12}
_FONT_POINTS, _DIGIT_PIXELS = 9, 8
_STEPS = [1, 2, 5, 10]
_RANK_BINS = 20
_SHOWN_SENSORS = 3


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
    for place, (ax, name) in enumerate(zip(figure.axes, names, strict=True)):
        mean, deviation, truth = track[:, place].T
        period = TURN if place in angles else None
        draw_estimate(ax, times, mean, two_deviations(mean, deviation), truth, period=period)
        _name_panel(ax, name)
    return _with_room_for_ticks(figure)


def prediction(run: Run, observed: Observations, seen: int, title: str) -> Figure:
    """The first entry's three predicted quantiles against its readings, of which it saw `seen`."""
    rows, sensors = len(run), observed.values.shape[-1]
    times = to_array(run.times).reshape(rows, -1)[:, 0]
    values = to_array(observed.values).reshape(rows, -1, sensors)[:, 0]
    quantiles = to_array(run.predicted_quantiles).reshape(rows, -1, 3, sensors)[:, 0]
    shown = np.flatnonzero(~np.isnan(values).all(0))[:_SHOWN_SENSORS]
    figure = _figure(len(shown), title, "time (blue: one row ahead, orange: free)")
    for ax, place in zip(figure.axes, shown, strict=True):
        period = math.inf if run.sensor_periods is None else run.sensor_periods[place]
        wraps = None if period == math.inf else period
        for part in (slice(seen), slice(seen - 1, None)):
            lower, median, upper = quantiles[part, :, place].T
            draw_estimate(ax, times[part], median, (lower, upper, ""), None, period=wraps)
        draw_readings(ax, times, values[:, place], wraps)
        # A forecast that runs away must not flatten the readings.
        low, high = np.nanmin(ax.lines[-1].get_ydata()), np.nanmax(ax.lines[-1].get_ydata())
        if high > low:
            bottom, top = ax.get_ylim()
            ax.set_ylim(max(bottom, low - 2 * (high - low)), min(top, high + 2 * (high - low)))
        _name_panel(ax, str(run.sensor_names[place]) if run.sensor_names else f"y{place}")
    return _with_room_for_ticks(figure)


def _name_panel(ax: Axes, name: str) -> None:
    backing = {"facecolor": ax.figure.get_facecolor(), "alpha": 0.85, "linewidth": 0, "pad": 1}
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
