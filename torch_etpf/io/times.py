"""The time column: numbers, clock readings or dates."""

import re

import numpy as np
import pandas as pd

from torch_etpf.io.cells import Column, StoredNumber
from torch_etpf.io.dates import read_dates, read_formatted
from torch_etpf.io.joining import joined_time
from torch_etpf.io.numbers import (
    MISSING,
    MONTH_DOT_YEAR,
    UNCOMPUTED,
    NumberReader,
    is_formula,
    is_number,
)
from torch_etpf.io.request import Request
from torch_etpf.io.table import Table
from torch_etpf.io.units import elapsed, unit_seconds
from torch_etpf.io.zones import in_utc, split_zones

_DURATION = re.compile(r"([-−]?)(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
# With a time of day only from 1900 on: Unix times begin with 16, 17 or 18.
_COMPACT = re.compile(r"1[6-8]\d\d(?:\d\d){1,2}|(?:19|2[01])\d\d(?:\d\d){1,5}")
_GROUPED = re.compile(r"\d\d([.,\s])\d{3}\1\d{3}")
_EXCEL_EPOCH = pd.Timestamp("1899-12-30")


def table_times(
    table: Table, positions: list[int], rules: Request, numbers: NumberReader
) -> tuple[Column, np.ndarray, pd.DatetimeIndex | None]:
    """The time as one column, as float64, and as dates if the columns hold dates."""
    parts, zones = split_zones(table, positions)
    column = joined_time(parts, "%" in (rules.date_format or ""))
    for index, text in enumerate(column.cells):
        if text.casefold() in MISSING:
            raise column.error(index, "is no time. Give the row its time, or remove the row.")
        if is_formula(text):
            raise column.error(index, UNCOMPUTED)
    dates = None
    if rules.date_format == "excel":
        dates = _EXCEL_EPOCH + pd.to_timedelta(_numeric(column, numbers), unit="D").round("ms")
    elif rules.date_format == "number":
        times = _numeric(column, numbers)
    elif rules.date_format is not None:
        dates = read_formatted(column, rules.date_format)
    elif compact := _as_compact_dates(column):
        dates = read_dates(compact, None)
    elif column.mostly(is_number) and not _holds_months(column):
        times = _numeric(column, numbers)
        _check_not_serial(column, times, rules)
    elif column.mostly(_DURATION.fullmatch):
        times = _seconds(column) / unit_seconds(rules.time_unit or "seconds")
    else:
        dates = read_dates(column, rules.day_first)
    if dates is not None:
        dates = dates if zones is None else in_utc(dates, zones)
        return column, elapsed(dates, rules.origin, rules.time_unit or "days"), dates
    if rules.origin is not None:
        raise ValueError(f"origin= needs dates, and column {column.name!r} holds none.")
    return column, times, None


def _numeric(column: Column, numbers: NumberReader) -> np.ndarray:
    times = numbers.read(column, codes=False)
    if np.isnan(times).any():
        raise column.error(int(np.isnan(times).argmax()), "is a time, but is listed in missing=.")
    return times


def _holds_months(column: Column) -> bool:
    """Whether the cells are months such as 01.2020. Only a leading zero proves that."""
    cells = (text for text in column.cells if not isinstance(text, StoredNumber))
    months = list(filter(MONTH_DOT_YEAR.fullmatch, cells))
    if any(text.startswith("0") for text in months):
        return column.mostly(MONTH_DOT_YEAR.fullmatch)
    if len(months) == len(column.cells):
        raise column.error(
            0, "is ambiguous. Set date_format='%m.%Y' for a month, or else 'number'."
        )
    return False


def _check_not_serial(column: Column, times: np.ndarray, rules: Request) -> None:
    """A date that lost its format in a spreadsheet is a number of days since 1900."""
    expects_dates = (
        rules.time_unit or rules.origin is not None or re.search("(?i)dat[eu]", column.name)
    )
    if expects_dates and times.min() > 10_000 and times.max() < 80_000:
        raise column.error(
            0, "may be a spreadsheet's date. Set date_format='excel' if so, or else 'number'."
        )


def _as_compact_dates(column: Column) -> Column | None:
    """The column as bare digits if it holds dates such as 19580329, even formatted as numbers."""
    if not column.mostly(lambda text: _is_compact_date(_bare_digits(text))):
        return None
    cells = [_bare_digits(text) for text in column.cells]
    named = re.search("(?i)dat[eu]|month|period|ym", column.name)
    if len(cells[0]) == 6 and not named and not _passes_new_year(cells):
        return None  # 200001, 200002, ... may well be a counter
    return Column(column.name, cells, column.rows)


def _passes_new_year(cells: list[str]) -> bool:
    return len({text[:4] for text in cells}) > 1 and all(map(_is_compact_date, cells))


def _bare_digits(text: str) -> str:
    if _GROUPED.fullmatch(text):
        return re.sub(r"\D", "", text)
    return re.sub(r"(?<=\d{6})[.,]0+$", "", text)


def _is_compact_date(text: str) -> bool:
    return bool(_COMPACT.fullmatch(text)) and (
        1 <= int(text[4:6]) <= 12 and 1 <= int(text[6:8] or 1) <= 31 and int(text[8:10] or 0) < 24
    )


def _seconds(column: Column) -> np.ndarray:
    seconds = np.empty(len(column.cells))
    for index, text in enumerate(column.cells):
        if not (found := _DURATION.fullmatch(text)):
            raise column.error(index, "is not hours:minutes:seconds, as the other times are.")
        hours, minutes, rest = (float(part.replace(",", ".")) for part in found.groups("0")[1:])
        seconds[index] = (3600 * hours + 60 * minutes + rest) * (-1 if found[1] else 1)
    return seconds
