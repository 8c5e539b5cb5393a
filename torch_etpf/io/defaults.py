"""The columns that hold the time and the values when the user names none."""

import itertools
import re

from torch_etpf.io.cells import Column, StoredNumbers
from torch_etpf.io.numbers import MISSING, is_formula, is_number
from torch_etpf.io.row_kinds import is_data
from torch_etpf.io.table import Table, bare_name, plain_name
from torch_etpf.io.time_names import DATE_PARTS, date_parts, suggests_time

NAME_THE_TIME = "Find the time and name it with time=, or set time=False if the table has none."

_TIME_NAMES = ("datetime", "timestamp", "date", "time", "year")
_FINER_NAMES = ("quarter", "month", "week", "day", "doy", "hour", "minute", "time")
_NUMBER_START = re.compile(r"\W*\d")
_IDENTIFIER = re.compile(
    r"(.* )?id|code|(entity|country|location|station|site|parameter)( (no|nr|cd|code|name|number))?"
)


def time_columns(table: Table, selectors: list[int]) -> list[int]:
    """Those that are called so, or else the first that is not among the `selectors` of rows."""
    named = {bare_name(name): index for index, name in reversed(list(enumerate(table.names)))}
    named |= {plain_name(name): index for index, name in reversed(list(enumerate(table.names)))}
    chosen = _named_time(table, named) or _year_and_parts(table)
    chosen = chosen or [_first_as_time(table, selectors)]
    finer = [named[name] for name in _FINER_NAMES if named.get(name, chosen[0]) not in chosen]
    advice = "Name the columns with time=."
    if not table.has_header and len(parts := _leading_parts(table)) > 1:
        finer, advice = [1], f"Name the columns with time=, perhaps {parts}."
    is_named = not table.has_header or suggests_time(table.names[chosen[0]])
    if is_named and finer and _repeat(table, chosen):
        raise ValueError(
            f"The times in {table.columns[chosen[0]].name!r} repeat, and "
            f"{table.columns[finer[0]].name!r} may belong to them. {advice}"
        )
    return chosen


def value_columns(table: Table, taken: set[int]) -> list[int]:
    """All that are not `taken`, except for words, dates and the series' identifier."""
    first_named = next((index for index, name in enumerate(table.names) if name), 0)
    others = []
    # An unnamed column on the left is the row index that pandas and R write.
    for index in range(first_named, len(table.columns)):
        column = table.columns[index]
        if index in taken or index in table.index or not (table.names[index] or any(column.cells)):
            continue
        if table.has_header and not table.names[index]:
            row = next(row for row, text in enumerate(column.cells) if text)
            raise column.error(row, "has no name above it. Choose the columns with columns=.")
        others.append(index)
    return [index for index in others if _holds_values(table.columns[index])] or others


def is_prose(column: Column) -> bool:
    """Remarks or labels: some words, and no cell that starts like a number."""
    if isinstance(column.cells, StoredNumbers):
        return False
    if any(_NUMBER_START.match(text) or is_formula(text) for text in column.cells):
        return False
    return any(text.casefold() not in MISSING for text in column.cells)


def holds_dates(column: Column) -> bool:
    """Whether the cells are dates or times of day that cannot pass for numbers."""
    if isinstance(column.cells, StoredNumbers):
        return False
    sample = [text for text in column.cells[:200] if text]
    dated = (is_data(text) and not is_number(text) for text in sample)
    return bool(sample) and all(dated)


def is_identifier(column: Column) -> bool:
    """Whether the column's name says that it tells which series a row belongs to."""
    return _IDENTIFIER.fullmatch(plain_name(column.name)) is not None


def _repeat(table: Table, positions: list[int]) -> bool:
    times = zip(*(table.columns[index].cells for index in positions), strict=True)
    return len(set(times)) < len(table.rows)


def _holds_values(column: Column) -> bool:
    if is_identifier(column) and not column.kinds().any():
        return is_number(column.cells[0]) and not column.cells[0].isdecimal()
    return not is_prose(column) and not holds_dates(column)


def _named_time(table: Table, named: dict[str, int]) -> list[int]:
    found = [name for name in _TIME_NAMES if name in named]
    if "year" in found and "time" in found and plain_name(table.names[named["time"]]) != "time":
        found.remove("time")  # beside a year, "Time (min)" is more likely a measurement
    if "date" in found and not _has_clock(table.columns[named["date"]]):
        if "time" in named and _has_clock(table.columns[named["time"]]):
            return [named["date"], named["time"]]
        if found[0] == "date" and "hour" in named:
            clock = itertools.takewhile(named.__contains__, list(DATE_PARTS)[3:])
            return [named[name] for name in ("date", *clock)]
    if found[:1] == ["year"]:
        spelled = [named[name] for name in itertools.takewhile(named.__contains__, DATE_PARTS)]
        return max(spelled, _adjacent_parts(table), key=len) if _repeat(table, spelled) else spelled
    return [named[name] for name in found[:1]]


def _has_clock(column: Column) -> bool:
    return ":" in column.cells[0].removesuffix("T00:00:00")  # a stored date always has one


def _adjacent_parts(table: Table) -> list[int]:
    """A year and its finer parts. The cells must agree, since "mm" is also a depth of rain."""
    parts = zip(date_parts(table.names), DATE_PARTS.values(), strict=False)
    fitting = itertools.takewhile(lambda part: _counts(table.columns[part[0]], part[1][1]), parts)
    return [index for index, _ in fitting]


def _year_and_parts(table: Table) -> list[int]:
    """A year under a short name, unless the first column serves as the time."""
    parts, first = _adjacent_parts(table), table.columns[0]
    if len(parts) == 2 and not _repeat(table, parts[:1]):
        parts = parts[:1]
    is_changing = first.mostly(is_data) and first.kinds().any() and not is_identifier(first)
    return [] if parts[:1] != [0] and (is_changing or suggests_time(first.name)) else parts


def _counts(column: Column, allowed: range) -> bool:
    whole = (text.isdecimal() and len(text) < 5 and int(text) in allowed for text in column.cells)
    return 10 * sum(itertools.islice(whole, 200)) >= 9 * min(len(column.cells), 200)


def _leading_parts(table: Table) -> list[int]:
    """The first columns of a table without names, as far as they look like year, month and day."""
    ranges = [range(1600, 2200), *(allowed for _, allowed in list(DATE_PARTS.values())[1:])]
    fitting = itertools.takewhile(bool, map(_counts, table.columns[:-1], ranges))
    parts = list(range(len(list(fitting))))
    return next((parts[:n] for n in range(2, len(parts)) if not _repeat(table, parts[:n])), parts)


def _first_as_time(table: Table, selectors: list[int]) -> int:
    order = dict.fromkeys([*table.index, *range(len(table.columns))])
    fixed = [index for index in selectors if not table.columns[index].kinds().any()]
    filled = [i for i in order if i not in fixed and any(table.columns[i].cells)] or [0]
    column = table.columns[filled[0]]
    # Labels such as a country and its code may come before the time.
    labels = list(itertools.takewhile(lambda index: is_prose(table.columns[index]), filled))
    if not (suggests_time(column.name) or column.mostly(is_data) or column.mostly(is_formula)):
        dated = [index for index in filled if holds_dates(table.columns[index])]
        after = [i for i in filled[len(labels) :][:1] if suggests_time(table.names[i])]
        if dated or after:
            return (dated or after)[0]
    unnamed = table.has_header and not table.names[filled[0]]
    if unnamed and len(filled) > 2 and all(map(str.isdecimal, column.cells)):
        cause = "has no name and may be a row index"
    elif len(column.cells) > 1 and not column.kinds().any() and not is_formula(column.cells[0]):
        cause = "never changes"
    elif labels and not any(character.isdigit() for character in column.cells[0]):
        cause = "holds words"
    else:
        return filled[0]
    raise ValueError(f"The first column {cause}. {NAME_THE_TIME}")
