"""What the user asks of a table, checked before anything is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_etpf.io.selection import Where, checked_where
from torch_etpf.io.table import Key
from torch_etpf.io.units import unit_seconds


@dataclass(frozen=True)
class Request:
    """The arguments of `read_observations` that do not concern a file's format.

    Attributes:
        roles: The columns that the user names as time, values, inputs, variance or truth.
        timed: False for a table without times.
        missing: The spellings of a missing value in any column.
        missing_in: Those in single columns.
    """

    roles: Mapping[str, Sequence[Key]]
    timed: bool
    where: Where
    time_unit: str | None
    origin: Any
    date_format: str | None
    day_first: bool | None
    sort: bool
    missing: Sequence[str]
    missing_in: Mapping[Key, Sequence[str]]
    decimal: str | None

    @property
    def names(self) -> list[str]:
        """The names that the table must have."""
        keys = [key for keys in (*self.roles.values(), self.where) for key in keys]
        return [key for key in keys if isinstance(key, str)]


def checked_request(
    time: Any = None,
    columns: Any = None,
    *,
    inputs: Any = None,
    variance: Any = None,
    truth: Any = None,
    where: Any = None,
    time_unit: str | None = None,
    origin: Any = None,
    date_format: str | None = None,
    day_first: bool | None = None,
    sort: bool = False,
    missing: Any = (),
    decimal: str | None = None,
    **unknown: object,
) -> Request:
    """The request that these arguments make."""
    if unknown:
        raise TypeError(f"{next(iter(unknown))}= is no argument for data that is held in memory.")
    timed = time is not False
    given = {
        "time": time if timed else None,
        "values": columns,
        "inputs": inputs,
        "variance": variance,
        "truth": truth,
    }
    roles = {role: _as_keys(keys) for role, keys in given.items() if keys is not None}
    _check_switches(sort=sort, day_first=False if day_first is None else day_first)
    check_texts(time_unit=time_unit, date_format=date_format)
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    unit_seconds(time_unit or "days")
    if not timed and origin is not None:
        raise ValueError("origin= needs dates, and with time=False the rows are at 1, 2, 3…")
    entries = _listed(missing)
    return Request(
        roles,
        timed,
        checked_where(where),
        time_unit,
        origin,
        date_format,
        day_first,
        sort,
        [str(entry).strip() for entry in entries if not isinstance(entry, Mapping)],
        {
            key: [str(word).strip() for word in _listed(words)]
            for entry in entries
            if isinstance(entry, Mapping)
            for key, words in entry.items()
        },
        decimal,
    )


def check_texts(**texts: object) -> None:
    """Refuse an argument that is neither text nor None."""
    for name, value in texts.items():
        if not isinstance(value, str | None):
            raise ValueError(f"{name} must be text, not {value!r}.")


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | Mapping) or not np.iterable(given) else list(given)


def _as_keys(keys: Any) -> list[Key]:
    listed = list(keys) if isinstance(keys, Mapping) else _listed(keys)
    are_keys = (isinstance(key, str | int | np.integer) and key is not True for key in listed)
    if not listed or not all(are_keys):
        raise ValueError(f"Give columns by name or by position, and at least one, not {keys!r}.")
    return listed


def _check_switches(**switches: object) -> None:
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise ValueError(f"{name} must be true or false, without quotes, not {value!r}.")
