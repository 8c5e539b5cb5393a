"""Rows that are not one series in the order of time, and advice that is safe to follow.

Sorting is right only for one series with its true times. It would merge several series, and
scramble rows whose "time" is a measurement, or a clock that starts again.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torch_etpf.io.cells import Column, StoredNumber
from torch_etpf.io.defaults import NAME_THE_TIME, holds_dates, is_identifier, is_prose
from torch_etpf.io.table import Table


def check_guess(clock: Column, times: np.ndarray, sort: bool) -> list[str]:
    """Refuse, or warn of, a column that was taken as the time for its position alone."""
    steps = np.diff(times)
    spacing = np.diff(np.sort(times))
    is_regular = len(spacing) > 1 and spacing[0] > 0 and np.allclose(spacing, spacing[0], atol=0)
    if (steps > 0).all() or (sort and is_regular):
        return []
    problem = f"does not rise from the row above, so the column may be no time. {NAME_THE_TIME}"
    if not sort and (steps < 0).any():
        raise clock.error(int((steps < 0).argmax()) + 1, problem)
    return [f"{clock.locate(int((steps <= 0).argmax()) + 1)} {problem}"]


def check_order(
    table: Table,
    clock: Column,
    times: np.ndarray,
    *,
    dates: pd.DatetimeIndex | None,
    sort: bool,
    spare: Sequence[int],
    selectors: Sequence[int],
    inputs: Sequence[int],
) -> list[str]:
    """Raise for a time that falls, unless the rows are to be sorted. Return any warning.

    Args:
        spare: The columns that may tell several series apart without the user's knowledge.
        selectors: Those that `where` names.
        inputs: One of these may tell the model which sensor a row is from.
    """
    steps = np.diff(times)
    sensor = None if (steps > 0).all() else _label(table, inputs, times, _kinds(times))
    known = [*selectors] if sensor is None else [*selectors, sensor]
    moments = _kinds(times, *(table.columns[index].kinds() for index in known))
    repeats = moments.max() + 1 < len(times)
    is_listed = any(table.columns[index].kinds().any() for index in known)
    label = None
    if repeats or not (is_listed or sort or (steps >= 0).all()):
        label = _label(table, spare, times, moments)
    if label is None and not is_listed:
        label = next((index for index in spare if _names_blocks(table.columns[index])), None)
    several = "" if label is None else _several_series(table, label)
    if sort or (steps >= 0).all():
        return [several] if several else []
    above = int((steps < 0).argmax())
    if several:
        advice = several
    elif (steps <= 0).all():
        advice = "The rows run backwards: set sort=True."
    elif dates is None and ":" in clock.cells[0]:
        advice = "If the clock passes midnight, give its dates too, as in time=['date', 'time']."
    elif repeats or (_starts_again(times) if dates is None else _is_set_back(dates, above)):
        advice = (
            "The times start again. Choose one series with where=, add any column that completes "
            "the time to time=, or give a clock that was set back its UTC offsets. Only if all "
            "rows are readings of one series at their true times, set sort=True."
        )
    else:
        advice = "Correct it, or set sort=True."
    raise clock.error(above + 1, f"is earlier than {str(clock.cells[above])!r} above it. {advice}")


def _kinds(*keys: np.ndarray) -> np.ndarray:
    """A number for each row, from 0, that rows with the same keys share."""
    kinds = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        own = np.unique(key, return_inverse=True)[1]
        kinds = np.unique(kinds * len(own) + own, return_inverse=True)[1]
    return kinds


def _label(
    table: Table, spare: Sequence[int], times: np.ndarray, moments: np.ndarray
) -> int | None:
    """The column that tells several series apart. Words are the likelier labels."""
    columns = {i: table.columns[i] for i in spare[:100] if not holds_dates(table.columns[i])}
    words = [index for index, column in columns.items() if is_prose(column)]
    for index in (*words, *(index for index in columns if index not in words)):
        if _separates(columns[index].kinds(), index in words, times, moments):
            return index
    return None


def _separates(labels: np.ndarray, are_words: bool, times: np.ndarray, moments: np.ndarray) -> bool:
    sizes = np.sort(np.bincount(labels))
    if not 1 < len(sizes) < len(labels):
        return False
    are_series = sizes[-2] > 1 and 2 * len(sizes) <= len(labels)
    together, apart = moments.max() + 1, _kinds(moments, labels).max() + 1
    # A few repeated times are further readings. Equal groups are the points of a grid.
    is_enough = apart == len(labels) or (
        apart >= 1.5 * together and (are_words or sizes[0] == sizes[-1])
    )
    if are_series and 1.25 * together <= apart and is_enough:
        return True
    # Or each has a block of rows in order, and the order breaks only between the blocks.
    within, steps = np.diff(labels) == 0, np.sign(np.diff(times))
    in_blocks = np.count_nonzero(~within) == len(sizes) - 1 and len(set(steps[within])) == 1
    breaks = in_blocks and steps[within][0] != 0 and (steps == -steps[within][0]).any()
    return bool(breaks and (are_words or are_series))


def _names_blocks(column: Column) -> bool:
    """Whether an identifier changes between blocks of rows, even if their times do not overlap."""
    if not is_identifier(column):
        return False
    labels = column.kinds()
    return bool(0 < np.count_nonzero(np.diff(labels)) == labels.max() < len(labels) // 2)


def _several_series(table: Table, label: int) -> str:
    column, key = table.columns[label], table.key(label)
    names = list(dict.fromkeys(column.cells))
    shown = [text if isinstance(text, StoredNumber) else repr(text) for text in names[:3]]
    return (
        f"Column {column.name!r} tells {len(names)} series apart, such as {' and '.join(shown[:2])}"
        f". Choose one, as with where={{{key!r}: {shown[0]}}}, or list there those that observe "
        "one state. If the column is part of the time, add it to time=."
    )


def _starts_again(times: np.ndarray) -> bool:
    """Whether the times rise, then rise again below where they began, as months do in January."""
    falls = np.flatnonzero(np.diff(times) < 0)
    return len(falls) == 1 and times[-1] < times[0]


def _is_set_back(dates: pd.DatetimeIndex, above: int) -> bool:
    """Whether local time falls by less than an hour at night, as when summer time ends."""
    is_night = dates.tz is None and dates[above].hour < 4
    return is_night and dates[above] - dates[above + 1] < pd.Timedelta(hours=1)
