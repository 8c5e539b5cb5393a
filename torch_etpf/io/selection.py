"""The rows that `where=` asks for."""

import datetime
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torch_etpf.io.cells import Column
from torch_etpf.io.numbers import as_float
from torch_etpf.io.spellings import to_iso
from torch_etpf.io.table import Table, alternatives, plain_name

Where = Mapping[Any, list[Any]]


def checked_where(where: Any) -> Where:
    """`where=` with a list of values for each column."""
    if not isinstance(where, Mapping | None):
        raise ValueError(
            f"where must map columns to values, such as {{'Entity': 'France'}}, not {where!r}."
        )
    listed: dict[Any, list[Any]] = {}
    for key, given in (where or {}).items():
        values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        plain = str | int | float | np.generic | datetime.date
        if not values or not all(isinstance(value, plain) for value in values):
            raise ValueError(
                f"where= takes a text, a number, a date or a list of those for {key!r}, not "
                f"{given!r}."
            )
        if not isinstance(key, str | int | np.integer):
            raise ValueError(f"where= takes columns by name or by position, not {key!r}.")
        listed[key] = values
    return listed


def chosen_rows(tables: Sequence[Table], where: Where) -> tuple[Table, Table]:
    """The one table that has such rows, and that table with those rows alone."""
    found, errors = [], []
    for table in tables:
        try:
            found.append((table, _selected(table, where)))
        except ValueError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    if len(found) > 1:
        raise ValueError(
            f"Another table, with other columns, has its data from row {found[1][0].rows[0]} on. "
            "Choose one table by a value in its rows with where=, or by its row of names with "
            "header=."
        )
    return found[0]


def matching(column: Column, values: list[Any], subject: str) -> list[int]:
    """The rows whose cell equals one of the values. Each value must be there."""
    texts, wanted = set(column.cells), set()
    for value in values:
        found = {value} if isinstance(value, str) and value in texts else _equal(texts, value)
        if not found:
            offered = alternatives(str(value), column.cells, "Its values are")
            raise ValueError(f"where= finds no {value!r} in {subject}. {offered}")
        wanted |= found
    return [row for row, text in enumerate(column.cells) if text in wanted]


def _selected(table: Table, where: Where) -> Table:
    for count, (key, values) in enumerate(where.items()):
        column = table.columns[table.find(key)]
        subject = f"column {column.name!r}" + " of the rows chosen so far" * (count > 0)
        table = table.only(matching(column, values, subject))
    return table


def _equal(texts: set[str], value: Any) -> set[str]:
    """The other spellings of a value: letter case, leading zeros, or the form of a date."""
    written = str(value)
    found = {text for text in texts if plain_name(text) == plain_name(written)}
    if found and isinstance(value, str):
        return found
    number = float(value) if isinstance(value, bool | np.bool_) else as_float(written)
    if not math.isnan(number):
        # Past 15 digits, as in a long identifier, different numbers are the same float.
        if abs(number) >= 1e15:
            return {text for text in texts if text.lstrip("0") == written.lstrip("0")}
        # A float32 coordinate shows as 10.1, and becomes 10.100000381469727 as a float.
        single = float(str(np.float32(number))) if float(np.float32(number)) == number else number
        return found | {text for text in texts if as_float(text) in (number, single)}
    date = to_iso(re.sub(r"(?<=:\d\d)\.0+$", "", written), "ymd")
    return found | {text for text in texts if date is not None and to_iso(text, "ymd") == date}
