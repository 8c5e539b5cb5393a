"""One column of times from several, such as a date and a time of day."""

import re
from collections.abc import Sequence

from torch_etpf.io.cells import Column
from torch_etpf.io.spellings import full_year
from torch_etpf.io.table import bare_name
from torch_etpf.io.time_names import is_part

# A column without a name is called by its position.
_MONTH = re.compile(r"mon.*|mo|mois|mm?|mn|mn?th|m[eê]se?|maand|månad|месяц|月|\d+")
_PERIODS = {"quarter": "{}Q{}", "week": "{}-W{:0>2}"}
_CLOCK = ["hour", "minute", "second"]


def joined_time(columns: Sequence[Column], formatted: bool) -> Column:
    """Join by the columns' names, unless the cells are `formatted` by the user's date_format."""
    if len(columns) == 1:
        return columns[0]
    for column in columns:
        if "" in column.cells:
            raise column.error(column.cells.index(""), "is empty, and is part of the time.")
    name = " ".join(column.name for column in columns)
    if (
        not formatted
        and len(columns) == 2
        and _holds_years(columns[1])
        and len(columns[0].cells[0]) < 4
    ):
        columns = columns[::-1]
    if not formatted and is_part(columns[0].name, "year"):
        # With all its digits, the year cannot be taken for the day.
        years = [full_year(text) for text in columns[0].cells]
        columns = [Column(columns[0].name, years, columns[0].rows), *columns[1:]]
    rows = zip(*(column.cells for column in columns), strict=True)
    later = [bare_name(column.name) for column in columns[1:]]
    if formatted:
        cells = [_joined(row, 3) for row in rows]
    elif len(later) == 1 and later[0] in _PERIODS and columns[1].mostly(str.isdecimal):
        cells = [_PERIODS[later[0]].format(*row) for row in rows]
    else:
        _check_month(columns[0], columns[1])
        hourly = later == _CLOCK[: len(later)] and columns[1].mostly(lambda text: len(text) <= 2)
        cells = [_joined(row, 1 if hourly else 3) for row in rows]
    return Column(name, cells, columns[0].rows)


def _holds_years(column: Column) -> bool:
    return column.mostly(lambda text: len(text) == 4 and text.isdecimal() and text[0] in "12")


def _check_month(year: Column, part: Column) -> None:
    """A number after a year is read as a month, so its name must not say otherwise."""
    is_year = _holds_years(year) or bare_name(year.name) == "year"
    if is_year and part.mostly(str.isdecimal) and not _MONTH.fullmatch(bare_name(part.name)):
        raise ValueError(
            f"Column {part.name!r} is not called month, quarter or week, so it cannot follow the "
            "year. Set date_format=, such as '%Y %m' for months or '%Y %j' for days of the year."
        )


def _joined(parts: Sequence[str], date_parts: int) -> str:
    parts = [part.removesuffix("T00:00:00") for part in parts]  # a workbook's dates
    date, clock = parts[:date_parts], parts[date_parts:]
    if clock and all(part.isdecimal() for part in clock):
        minutes = clock[1:] or ["0"]
        return " ".join(date) + " " + ":".join(part.zfill(2) for part in (clock[0], *minutes))
    return " ".join(parts)
