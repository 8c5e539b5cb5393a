"""Dates as elapsed time."""

from typing import Any

import numpy as np
import pandas as pd

_DAY = 86_400.0
_SECONDS = {
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 * _DAY / 12,
    "years": 365.25 * _DAY,
}
_YEAR_DAYS = {"360_day": 360, "noleap": 365, "all_leap": 366}
_SHORT = {"ms": "milliseconds", "s": "seconds", "min": "minutes", "h": "hours", "d": "days"}


def unit_seconds(unit: str) -> float:
    """The length of a unit of time."""
    name = str(unit).strip().lower()
    name = _SHORT.get(name, name.removesuffix("s") + "s")
    if name not in _SECONDS:
        raise ValueError(f"time_unit must be one of {', '.join(_SECONDS)}, not {unit!r}.")
    return _SECONDS[name]


def elapsed(dates: pd.DatetimeIndex, origin: Any, unit: str) -> np.ndarray:
    """The time from `origin`, or from the earliest date, to each date.

    Monthly and yearly dates count in whole months, so that they fit a model with a fixed step.
    """
    start = dates.min() if origin is None else _checked_origin(origin, dates)
    seconds = unit_seconds(unit)
    if seconds >= _SECONDS["months"] and _whole_months_apart(dates, start):
        months = 12 * (dates.year - start.year) + (dates.month - start.month)
        return months.to_numpy(np.float64) / round(seconds / _SECONDS["months"])
    return ((dates - start) / pd.Timedelta(seconds=seconds)).to_numpy(np.float64)


def elapsed_in_calendar(dates: np.ndarray, origin: Any, unit: str | None) -> np.ndarray:
    """`elapsed` for cftime dates, whose years may all have 360 or 365 days."""
    start = dates.min()
    if origin is not None:
        given = _checked_origin(origin, pd.DatetimeIndex([])).timetuple()[:6]
        fields = ("year", "month", "day", "hour", "minute", "second")
        start = start.replace(**dict(zip(fields, given, strict=True)), microsecond=0)
    seconds = unit_seconds(unit or "days")
    if seconds >= _SECONDS["months"]:
        if all(date.timetuple()[2:6] == start.timetuple()[2:6] for date in dates):
            months = [12 * (date.year - start.year) + date.month - start.month for date in dates]
            return np.array(months) / round(seconds / _SECONDS["months"])
        seconds *= _YEAR_DAYS.get(start.calendar, 365.25) / 365.25
    return np.array([(date - start).total_seconds() for date in dates]) / seconds


def _checked_origin(origin: Any, dates: pd.DatetimeIndex) -> pd.Timestamp:
    start = pd.to_datetime(str(origin), format="ISO8601", errors="coerce", utc=True)
    if pd.isna(start):
        raise ValueError(f"origin must be a date such as '2020-03-31', not {origin!r}.")
    return start if dates.tz else start.tz_localize(None)


def _whole_months_apart(dates: pd.DatetimeIndex, start: pd.Timestamp) -> bool:
    same_clock = (dates - dates.normalize() == start - start.normalize()).all()
    same_day = (dates.day == start.day).all() or (start.is_month_end and dates.is_month_end.all())
    return bool(same_clock and same_day)
