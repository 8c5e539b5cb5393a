"""A column of time zones beside local times, which shows where the clock was changed."""

import re

import pandas as pd

from torch_etpf.io.cells import Column
from torch_etpf.io.table import Table

# The codes of standard and of summer time, with the first one's hours ahead of UTC.
_PAIRS = {
    "HST HDT": -10,
    "AKST AKDT": -9,
    "PST PDT": -8,
    "MST MDT": -7,
    "CST CDT": -6,
    "EST EDT": -5,
    "AST ADT": -4,
    "NST NDT": -3.5,
    "UTC": 0,
    "GMT BST": 0,
    "WET WEST": 0,
    "CET CEST": 1,
    "MEZ MESZ": 1,
    "EET EEST": 2,
    "ACST ACDT": 9.5,
    "AEST AEDT": 10,
    "NZST NZDT": 12,
}
_HOURS = {
    code: hours + summer
    for pair, hours in _PAIRS.items()
    for summer, code in enumerate(pair.split())
}


def split_zones(table: Table, positions: list[int]) -> tuple[list[Column], Column | None]:
    """The columns of the time, and that of its zones: listed last, or else the table's next.

    One that is not listed counts only if the zone changes. A single code alters no interval, and
    may mean another place: CST is also China's.
    """
    columns = [table.columns[position] for position in positions]
    if len(columns) > 1 and columns[-1].mostly(_HOURS.__contains__):
        return columns[:-1], columns[-1]
    is_local = ":" in columns[-1].cells[0] and not re.search("(?i)utc|gmt", columns[-1].name)
    for column in table.columns[positions[-1] + 1 :][:1]:
        if is_local and column.mostly(_HOURS.__contains__) and column.kinds().any():
            return columns, column
    return columns, None


def in_utc(dates: pd.DatetimeIndex, zones: Column) -> pd.DatetimeIndex:
    """Local dates in UTC. Those that have an offset of their own keep it."""
    if dates.tz is not None:
        return dates
    for index, code in enumerate(zones.cells):
        if code not in _HOURS:
            raise zones.error(index, "is no known time zone. Give the dates their UTC offsets.")
    offsets = pd.to_timedelta([_HOURS[code] for code in zones.cells], unit="h")
    return (dates - offsets).tz_localize("UTC")
