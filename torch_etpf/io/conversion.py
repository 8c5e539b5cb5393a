"""From a table to observations, whatever held the table."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from torch_etpf.core.observations import Observations
from torch_etpf.io import defaults, order
from torch_etpf.io.cells import Column
from torch_etpf.io.numbers import NumberReader
from torch_etpf.io.request import Request
from torch_etpf.io.selection import chosen_rows
from torch_etpf.io.sentinels import sentinel_warnings
from torch_etpf.io.table import Table
from torch_etpf.io.time_names import suggests_time
from torch_etpf.io.times import table_times


def observations_from(tables: Sequence[Table], request: Request) -> Observations:
    """The observations that `request` asks of these tables. Call it from the public function."""
    whole, table = chosen_rows(tables, request.where)
    numbers = NumberReader(request.decimal, request.missing, whole.delimiter, whole.columns)
    named = {role: [table.find(key) for key in keys] for role, keys in request.roles.items()}
    selectors = [table.find(key) for key in request.where]
    chosen = _with_defaults(table, named, selectors, request.timed)
    if request.timed:
        clock, times, dates = table_times(table, chosen["time"], request, numbers)
        is_guess = "time" not in named and dates is None and _is_doubtful(table, chosen["time"])
        doubts = order.check_guess(clock, times, request.sort) if is_guess else []
        if "time" not in named and len(times) > 1 and not np.ptp(times) and not doubts:
            doubts = [f"Every row has the same {clock.name!r}. {defaults.NAME_THE_TIME}"]
        doubts = doubts or order.check_order(
            table,
            clock,
            times,
            dates=dates,
            sort=request.sort,
            spare=_spare_columns(table, named, chosen),
            selectors=selectors,
            inputs=chosen.get("inputs", ()),
        )
    else:
        times, dates, doubts = np.arange(1.0, len(table.rows) + 1), None, _row_doubts(table)
    chosen.pop("time", None)
    arrays = _read_numbers(table, chosen, request, numbers)
    doubts += sentinel_warnings(
        [
            (table.key(index), table.columns[index], values)
            for role, indices in chosen.items()
            for index, values in zip(indices, arrays[role].T, strict=True)
        ]
    )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    _check_gaps({role: [table.columns[i] for i in own] for role, own in chosen.items()}, arrays)
    rows = np.argsort(times, kind="stable")
    return Observations(
        times[rows],
        **{role: array[rows] for role, array in arrays.items()},
        names=[table.columns[index].name for index in chosen["values"]],
        dates=None if dates is None else dates[rows],
    )


def _with_defaults(
    table: Table, named: dict[str, list[int]], selectors: list[int], timed: bool
) -> dict[str, list[int]]:
    chosen = dict(named)
    if timed and "time" not in chosen:
        chosen["time"] = defaults.time_columns(table, selectors)
        if chosen["time"][0] in chosen.get("values", ()):
            raise ValueError(f"No other column is called a time. {defaults.NAME_THE_TIME}")
    if "values" not in chosen:
        if timed and "time" not in named and _is_doubtful(table, chosen["time"]):
            _check_no_dates(table, chosen["time"])
        taken = {index for indices in (*chosen.values(), selectors) for index in indices}
        chosen["values"] = defaults.value_columns(table, taken)
        if not chosen["values"]:
            raise ValueError(
                "The table needs a column of times, unless time=False, and one of values."
                + " If it has them, set delimiter=." * (table.delimiter is not None)
            )
    index, count = Counter(chosen["values"]).most_common(1)[0]
    if count > 1:
        raise ValueError(f"columns= lists {table.columns[index].name!r} {count} times.")
    if len(chosen.get("variance", [0])) not in (1, len(chosen["values"])):
        raise ValueError("variance= takes one column, or one for each of the observed columns.")
    return chosen


def _is_doubtful(table: Table, time: list[int]) -> bool:
    """Whether neither the column's name nor its cells say that it is a time."""
    column = table.columns[time[0]]
    return len(time) == 1 and not suggests_time(column.name) and not defaults.holds_dates(column)


def _check_no_dates(table: Table, time: list[int]) -> None:
    if column := next(filter(defaults.holds_dates, table.columns), None):
        raise ValueError(
            f"{table.columns[time[0]].name!r} comes first, but {column.name!r} holds dates. Name "
            "the time with time=."
        )


def _spare_columns(
    table: Table, named: dict[str, list[int]], chosen: dict[str, list[int]]
) -> list[int]:
    used = {index for indices in (*named.values(), chosen["time"]) for index in indices}
    measured = [i for i in chosen["values"] if not defaults.is_identifier(table.columns[i])]
    used.update(measured[-1:])  # some column must hold the values
    return [index for index in range(len(table.columns)) if index not in used]


def _row_doubts(table: Table) -> list[str]:
    if table.has_header or len(table.rows) > 1 or len(table.columns) < 10:
        return []
    return [
        f"The table is one row, read as {len(table.columns)} components at one time. If it is "
        "one series, put each value on a line of its own."
    ]


def _read_numbers(
    table: Table, chosen: dict[str, list[int]], request: Request, numbers: NumberReader
) -> dict[str, np.ndarray]:
    readers = {table.find(key): numbers.also(own) for key, own in request.missing_in.items()}
    arrays = {}
    for role, indices in chosen.items():
        try:
            read = [readers.get(index, numbers).read(table.columns[index]) for index in indices]
        except ValueError as error:
            if role in request.roles or len(indices) == 1:
                raise
            raise ValueError(f"{error} To leave the column out, set columns=.") from None
        arrays[role] = np.stack(read, 1)
    return arrays


def _check_gaps(chosen: dict[str, list[Column]], arrays: dict[str, np.ndarray]) -> None:
    if "inputs" in arrays:
        whole = ~np.isnan(arrays["values"]).any(1, keepdims=True)
        if len(gaps := np.argwhere(np.isnan(arrays["inputs"]) & whole)):
            raise chosen["inputs"][gaps[0, 1]].error(
                gaps[0, 0], "is missing. An input must be known, unless its sensor has no value."
            )
    if "variance" in arrays:
        bad = np.argwhere(~(arrays["variance"] > 0) & ~np.isnan(arrays["values"]))
        if len(bad):
            column = chosen["variance"][bad[0, 1] % len(chosen["variance"])]
            raise column.error(bad[0, 0], "is not a variance above 0, and the row has a value.")
