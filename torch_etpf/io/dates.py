"""A column of dates, read in the one way that fits every cell."""

import re
from typing import Any

import numpy as np
import pandas as pd

from torch_etpf.io.cells import Column
from torch_etpf.io.spellings import to_iso

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:\d\d)?)?")
_ZONE = re.compile(r"[T ].*(?:Z|[-+]\d\d(?::?\d\d)?)$")
_DOTTED = re.compile(r"\d\d?\. ?\d\d?\. ?\d{2,4}\b")
_YEAR_UNCLEAR = re.compile(r"\d\d([-/ ])\d\d?\1\d\d?\b")


def read_dates(column: Column, day_first: bool | None) -> pd.DatetimeIndex:
    """Dates in any usual spelling. Those with a time zone are given in UTC."""
    if all(map(_ISO.fullmatch, column.cells)):
        spellings: dict[str, list[Any]] = {"ymd": list(column.cells)}
    else:
        orders = _possible_orders(column, day_first)
        spellings = {order: [to_iso(text, order) for text in column.cells] for order in orders}
    readings = {
        order: pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True))
        for order, texts in spellings.items()
    }
    order = _only_reading(column, readings)
    zoned = np.array([_ZONE.search(text) is not None for text in spellings[order]])
    if zoned.any() and not zoned.all():
        odd = int((zoned != zoned[0]).argmax())
        raise column.error(odd, "differs from the first row: give all rows a time zone, or none.")
    return readings[order] if zoned[0] else readings[order].tz_localize(None)


def read_formatted(column: Column, date_format: str) -> pd.DatetimeIndex:
    """Dates in one `strptime` format."""
    if "%" not in date_format:
        raise ValueError(f"date_format must be like '%d/%m/%Y', not {date_format!r}.")
    cells, zoned = list(map(str, column.cells)), "%z" in date_format.lower()
    try:
        dates = pd.to_datetime(cells, format=date_format, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise ValueError(f"date_format={date_format!r} is not valid: {error}") from error
    if dates.hasnans:
        raise column.error(int(dates.isna().argmax()), f"does not fit date_format={date_format!r}.")
    return pd.DatetimeIndex(dates)


def _possible_orders(column: Column, day_first: bool | None) -> tuple[str, ...]:
    if day_first is not None:
        return ("dmy",) if day_first else ("mdy",)
    if column.mostly(_DOTTED.match):
        return ("dmy",)  # no country puts the month first between dots
    return ("dmy", "mdy", "ymd") if column.mostly(_YEAR_UNCLEAR.match) else ("dmy", "mdy")


def _only_reading(column: Column, readings: dict[str, pd.DatetimeIndex]) -> str:
    """The order of the fields under which every cell is a date."""
    valid = [order for order, dates in readings.items() if not dates.hasnans]
    if not valid:
        nearest = min(readings.values(), key=lambda dates: np.count_nonzero(dates.isna()))
        raise column.error(
            int(nearest.isna().argmax()),
            "is not a valid date, or not written as the other rows are. Correct it, or set "
            "date_format= ('number' if the times are plain numbers).",
        )
    if len(valid) > 1 and "ymd" in valid and not readings["ymd"].is_monotonic_increasing:
        valid.remove("ymd")
    first = readings[valid[0]]
    for order in valid[1:]:
        if (differs := first != readings[order]).any():
            index = int(differs.argmax())
            one, other = (f"{dates[index]:%d %B %Y}" for dates in (first, readings[order]))
            raise column.error(
                index,
                f"is ambiguous: {one} or {other}. Set day_first=True or False, or date_format=.",
            )
    return valid[0]
