"""A pandas data frame, or a parquet file, as a table."""

import dataclasses
import datetime
import io
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from torch_etpf.io.cells import StoredNumber, StoredNumbers, duration_text
from torch_etpf.io.defaults import NAME_THE_TIME
from torch_etpf.io.formats import require
from torch_etpf.io.request import Request
from torch_etpf.io.sources import check_cells
from torch_etpf.io.table import Key, Table
from torch_etpf.io.time_names import is_time_name


def read_parquet(data: bytes) -> pd.DataFrame:
    """The frame in a parquet file."""
    require("pyarrow", "parquet", "Reading parquet")
    import pyarrow.parquet

    try:
        metadata = pyarrow.parquet.read_metadata(io.BytesIO(data))
        check_cells(metadata.num_rows * metadata.num_columns)
        return pd.read_parquet(io.BytesIO(data), engine="pyarrow")
    except (OSError, pyarrow.ArrowException) as error:
        raise ValueError(f"The parquet file is damaged or cut short: {error}") from error


def frame_table(data: Any, request: Request) -> tuple[Table, Request]:
    """The columns and then the index as a table, and the request with the frame's own time."""
    if not isinstance(data, pd.DataFrame | pd.Series):
        raise TypeError(f"Give a pandas DataFrame or Series, not a {type(data).__name__}.")
    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
    if not len(data):
        raise ValueError("The table has no rows of data.")
    levels = _index_levels(data, request)
    arrays = [*(column for _, column in data.items()), *levels]
    if request.timed and any(has_own_calendar(array) for array in arrays):
        raise ValueError("The dates are in a model's calendar. Use Observations.from_xarray.")
    names = [*map(_name, data.columns), *(_name(level.name or "index") for level in levels)]
    index = range(data.shape[1], len(arrays))
    table = Table(names, list(map(as_cells, arrays)), range(1, len(data) + 1), index=index)

    # As in pandas, a number is a column's label before it is a position.
    numbered: dict[Key, Key] = {
        int(label): position
        for position, label in enumerate(data.columns)
        if isinstance(label, int | np.integer)
    }
    roles: dict[str, Sequence[Key]] = {
        role: [numbered.get(key, key) for key in keys] for role, keys in request.roles.items()
    }
    where = {numbered.get(key, key): own for key, own in request.where.items()}
    missing_in = {numbered.get(key, key): own for key, own in request.missing_in.items()}
    if request.timed and "time" not in roles:
        roles |= _stored_time(arrays, table)
    return table, dataclasses.replace(request, roles=roles, where=where, missing_in=missing_in)


def has_own_calendar(values: Any) -> bool:
    """Whether these are cftime dates, whose months may not be those of the real calendar."""
    return values.dtype == object and hasattr(np.asarray(values).flat[0], "calendar")


def as_cells(values: Any) -> Sequence[str]:
    """A column of any dtype as the cells that a file would have."""
    column = pd.Series(values, copy=False)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(np.asarray(column))
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    # pandas' nullable and Arrow types tell the NumPy type that holds their numbers exactly.
    stored = np.dtype(
        getattr(column.dtype, "numpy_dtype", None) or np.asarray(column.iloc[:0]).dtype
    )
    if stored.kind == "f":
        return StoredNumbers(column.to_numpy(stored, na_value=np.nan))
    if stored.kind in "iub" and not column.hasnans:
        return StoredNumbers(column.to_numpy(np.uint8 if stored.kind == "b" else stored))
    return list(map(_text, column))


def _text(value: Any) -> str:
    if types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return duration_text(value / datetime.timedelta(seconds=1))
    if isinstance(value, bool | np.bool_):
        return StoredNumber.of(int(value))
    if isinstance(value, int | float | Decimal | np.integer | np.floating):
        return StoredNumber.of(value)
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _name(label: Any) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return " ".join(" ".join(map(str, parts)).split())


def _index_levels(data: pd.DataFrame, request: Request) -> list[pd.Index]:
    """The levels of the index that say something, and that no column repeats."""
    index = data.index
    if index.names != [None] or index.dtype.kind not in "iu" or "time" in request.roles:
        levels = map(index.get_level_values, range(index.nlevels))
        return [level for level in levels if level.name is None or level.name not in list(data)]
    if not request.timed or index.equals(pd.RangeIndex(len(index))):
        return []
    # Whole numbers without a name may be years, or the row numbers that a selection left behind.
    if data.shape[1] == 1:
        return [index]
    if any(is_time_name(_name(name)) or _is_dated(column) for name, column in data.items()):
        return []
    raise ValueError(f"The index has no name; time='index' takes it. {NAME_THE_TIME}")


def _is_dated(values: Any) -> bool:
    return values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype)


def _stored_time(arrays: list[Any], table: Table) -> dict[str, list[Key]]:
    """The time where the frame's index or dtypes show it. Otherwise a file's rules apply."""
    dated = [position for position, array in enumerate(arrays) if _is_dated(array)]
    dated = [position for position in dated if table.columns[position].kinds().any()] or dated
    for position in dated:
        if position in table.index and (len(table.index) == 1 or len(set(arrays[position])) > 1):
            return {"time": [position]}
    # A column that is named as the time comes first, and a file's rules join a date and a clock.
    if len(dated) == 1 and not any(map(is_time_name, table.names)):
        return {"time": [dated[0]]}
    return {}
