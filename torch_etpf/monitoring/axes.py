"""What the plot functions share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torch_etpf.filtering import Run

Entry = int | tuple[int, ...] | None


def new_axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(7, 3.5), layout="constrained")[1]


def add_legend(ax: Axes) -> None:
    """Put the legend above the axes, where it hides nothing."""
    labels = ax.get_legend_handles_labels()[1]
    columns = 4 if max(map(len, labels), default=0) <= 12 else 2
    ax.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, frameon=False, borderaxespad=0
    )


def to_array(values: Any) -> np.ndarray:
    """Values on the host, without autograd history."""
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def one_entry(values: Any, entry: Entry, leading: int = 0, trailing: int = 0) -> np.ndarray:
    """One batch entry, where the batch lies between `leading` and `trailing` dimensions."""
    array = to_array(values)
    batch = array.shape[leading : array.ndim - trailing]
    if entry is None and all(size == 1 for size in batch):
        entry = (0,) * len(batch)
    index = () if entry is None else entry if isinstance(entry, tuple) else (entry,)
    if len(index) != len(batch) or not all(-n <= i < n for i, n in zip(index, batch, strict=True)):
        raise ValueError(f"entry must index one entry of the batch of shape {batch}, not {entry}.")
    return array[(slice(None),) * leading + index]


def chosen(
    which: int | str, count: int, names: Sequence[str] | None, kind: str = "component"
) -> tuple[int, str]:
    """The place and the label of one of `count`, given its index or its name."""
    names = list(map(str, names)) if names is not None and len(names) == count else []
    if isinstance(which, str) and which in names:
        which = names.index(which)
    if not isinstance(which, int | np.integer) or not -count <= which < count:
        known = f" or one of {tuple(names)}" if names else ""
        raise ValueError(f"{kind} must be an index below {count}{known}, not {which!r}.")
    place = int(which) % count
    # matplotlib would read text between dollar signs as mathematics.
    return place, names[place].replace("$", r"\$") if names else f"{kind} {which}"


def times_of(run: Run, entry: Entry) -> Any:
    """A run's dates, or else the times of one entry."""
    return own_times(run.times, entry) if run.dates is None else run.dates


def own_times(times: Tensor, entry: Entry) -> np.ndarray:
    """One entry's times, out of `(T,)`, or out of `(T, B)` where each series has its own."""
    if times.ndim == 1:
        return to_array(times)
    return one_entry(times, entry[1 - times.ndim :] if isinstance(entry, tuple) else entry, 1)


def kept(run: Run, name: str, kept_as: str | None = None, needs_truth: bool = False) -> Any:
    """One of a run's results, which must be there."""
    if (values := getattr(run, name)) is None:
        truth = ", on observations with a truth" if needs_truth else ""
        raise ValueError(f"The run has no {name}. Run with {kept_as or name!r} in keep={truth}.")
    return values


def series(values: Any, name: str, length: int, place: int, entry: Entry) -> np.ndarray:
    """One component of `(T, *batch, N)`, or the values themselves if they are `(T,)`."""
    array = to_array(values)
    if array.shape[:1] != (length,):
        raise ValueError(f"{name} must have {length} rows, as the run has, not {array.shape}.")
    if array.ndim > 2:
        array = one_entry(array, entry, leading=1, trailing=1)
    return array if array.ndim == 1 else array[:, place]


def finished(ax: Axes, run: Run, ylabel: str) -> Axes:
    """Label the axes of a plot over a run's times."""
    ax.set(xlabel="time" if run.dates is None else "date", ylabel=ylabel)
    ax.margins(x=0.01)
    if run.dates is not None:
        from matplotlib import dates

        # Whole dates at every tick run into each other.
        if isinstance(locator := ax.xaxis.get_major_locator(), dates.AutoDateLocator):
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, locator.tz))
    add_legend(ax)
    return ax
