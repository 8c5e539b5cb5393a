"""An xarray dataset, or a NetCDF file, as a table with a column for each place."""

from __future__ import annotations

import contextlib
import dataclasses
import io
import itertools
import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_etpf.io.cells import Column, StoredNumbers
from torch_etpf.io.fill_values import with_gaps
from torch_etpf.io.formats import require
from torch_etpf.io.frames import as_cells, has_own_calendar
from torch_etpf.io.request import Request
from torch_etpf.io.selection import Where, matching
from torch_etpf.io.sources import check_cells
from torch_etpf.io.table import Key, Table
from torch_etpf.io.time_names import is_time_name, suggests_time
from torch_etpf.io.units import elapsed_in_calendar

if TYPE_CHECKING:
    import xarray as xr


@contextlib.contextmanager
def opened_netcdf(data: bytes) -> Iterator[xr.Dataset]:
    """The dataset in a NetCDF file, not yet decoded."""
    require("xarray", "netcdf", "Reading NetCDF")
    import xarray as xr

    # SciPy notices that a classic file is cut short, where the C library reads zeros.
    is_classic = data.startswith((b"CDF\x01", b"CDF\x02"))
    if not is_classic:
        require("netCDF4", "netcdf", "Reading NetCDF-4")
    with tempfile.TemporaryDirectory() as folder:
        try:
            if is_classic:
                dataset = xr.open_dataset(io.BytesIO(data), engine="scipy", decode_cf=False)
            else:
                (copy := Path(folder, "data.nc")).write_bytes(data)
                dataset = xr.open_dataset(copy, engine="netcdf4", decode_cf=False)
        except (OSError, ValueError, TypeError, IndexError) as error:
            raise ValueError("The file is damaged or cut short, or HDF5 but no NetCDF.") from error
        with dataset:
            yield dataset


def dataset_table(data: Any, request: Request, *, limited: bool) -> tuple[Table, Request]:
    """The chosen variables as a table, and the request for it. `limited` applies a file's limit."""
    dataset = _decoded(data)
    roles = {role: [_find(dataset, key) for key in keys] for role, keys in request.roles.items()}
    if request.timed and "time" not in roles:
        roles["time"] = [_time_variable(dataset)]
    along = _row_dimension(dataset, roles)
    dataset, where = _at_places(dataset, request.where, along)
    labels = [name for name in dataset.variables if dataset[name].dims == (along,)]
    if "values" not in roles:
        taken = {*where, *itertools.chain(*roles.values())}
        roles["values"] = _measured(dataset, along, taken)
    wanted = list(dict.fromkeys(itertools.chain(*roles.values(), labels)))
    if limited:
        check_cells(sum(dataset[name].size for name in wanted))
    names: list[str] = []
    cells, positions = [], {}
    order = [dim for name in roles["values"] for dim in dataset[name].dims]
    for name in wanted:
        if along not in dataset[name].dims:
            raise ValueError(f"{name!r} does not run along {along!r}, as the other variables do.")
        own = dict.fromkeys(dim for dim in (along, *order, *dataset[name].dims))
        variable = dataset[name].transpose(*(dim for dim in own if dim in dataset[name].dims))
        if name in roles.get("time", ())[:1] and has_own_calendar(variable):
            times = elapsed_in_calendar(variable.values, request.origin, request.time_unit)
            variable = variable.copy(data=times)
            request = dataclasses.replace(request, origin=None, date_format="number")
        positions[name] = range(len(names), len(names) + math.prod(variable.shape[1:]))
        names += _column_names(variable)
        cells += _columns(variable)
    missing_in = {_find(dataset, key): own for key, own in request.missing_in.items()}
    return Table(names, cells, range(1, dataset.sizes[along] + 1)), dataclasses.replace(
        request,
        roles={role: [i for name in own for i in positions[name]] for role, own in roles.items()},
        where={positions[name][0]: values for name, values in where.items()},
        missing_in={i: own for name, own in missing_in.items() for i in positions.get(name, ())},
    )


def _decoded(data: Any) -> xr.Dataset:
    """A dataset with its fill values, scales and dates applied, if they were not yet."""
    require("xarray", "xarray", "from_xarray")
    import xarray as xr

    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="value" if data.name in (None, *data.coords) else data.name)
    if not isinstance(data, xr.Dataset):
        raise TypeError(f"Give an xarray Dataset or DataArray, not a {type(data).__name__}.")
    try:
        return xr.decode_cf(data, decode_timedelta=False)
    except ValueError:  # such as months since a date, which have no one length
        return xr.decode_cf(data, decode_times=False, decode_timedelta=False)


def _find(dataset: xr.Dataset, key: Key) -> Any:
    """The variable, coordinate or dimension that a name matches, as a column's would."""
    names = list(dict.fromkeys([*dataset.data_vars, *dataset.coords, *dataset.dims]))
    return names[Table(list(map(str, names)), [()] * len(names), ()).find(key)]


def _time_variable(dataset: xr.Dataset) -> Any:
    lines = [name for name in (*dataset.coords, *dataset.data_vars) if dataset[name].ndim == 1]
    lines = [name for name in lines if dataset[name].size]
    dated = [n for n in lines if dataset[n].dtype.kind == "M" or has_own_calendar(dataset[n])]
    lasting = [name for name in lines if name in dataset.dims and dataset[name].dtype.kind == "m"]
    named = [name for name in lines if suggests_time(str(name))]
    # A dimension that is called a time rules out other dates, such as each station's first day.
    if axes := [dim for dim in dataset.dims if is_time_name(str(dim)) or dim in dated]:
        along = [name for name in dated if dataset[name].dims[0] in axes]
        found = [dim for dim in axes if dim in lines] or along
        found = found or [name for name in named if dataset[name].dims[0] in axes]
    else:
        found = [name for name in lines if is_time_name(str(name))] or dated or lasting or named
    found = [name for name in found if name in dated] or found
    if len(found) != 1:
        raise ValueError(
            f"Name the time with time=, among {', '.join(map(repr, found or lines))}, or set "
            "time=False to count along the first dimension."
        )
    return found[0]


def _row_dimension(dataset: xr.Dataset, roles: dict[str, list[Any]]) -> Any:
    if "time" in roles:
        time = dataset[roles["time"][0]]
        if time.ndim != 1:
            raise ValueError(f"The time must have one dimension, but has {time.dims}.")
        along = time.dims[0]
    else:
        variables = roles.get("values", list(dataset.data_vars))
        dims = [dim for name in variables for dim in dataset[name].dims]
        along = next((dim for dim in dims if suggests_time(str(dim))), dims[0] if dims else None)
    if along is None or not dataset.sizes[along]:
        raise ValueError("The dataset has no rows of data.")
    return along


def _at_places(dataset: xr.Dataset, where: Where, along: Any) -> tuple[xr.Dataset, Where]:
    """The dataset at the places that `where` asks for, and the rest, which chooses rows."""
    rest = {}
    for key, values in where.items():
        variable = dataset[name := _find(dataset, key)]
        if variable.ndim > 1:
            raise ValueError(f"where= needs one dimension, and {name!r} has {variable.dims}.")
        if variable.dims == (along,):
            rest[name] = values
            dataset = (
                dataset if name in dataset.variables else dataset.assign_coords({name: variable})
            )
            continue
        column = Column(str(name), as_cells(variable.values.reshape(-1)), ())
        places = [row for value in values for row in matching(column, [value], repr(name))]
        for dim in variable.dims:
            dataset = dataset.assign_coords({dim: dataset[dim]}).isel({dim: places})
    return dataset, rest


def _measured(dataset: xr.Dataset, along: Any, taken: set[Any]) -> list[Any]:
    """The variables of numbers along the time, except for the bounds of its intervals."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    found = [
        name
        for name, variable in dataset.data_vars.items()
        if along in variable.dims and variable.dtype.kind in "biuf" and name not in taken | bounds
    ]
    if not found:
        raise ValueError(f"No variable of numbers runs along {along!r}.")
    return found


def _column_names(variable: xr.DataArray) -> list[str]:
    places = [
        [f"{dim}={text}" for text in as_cells(variable[dim].values)]
        for dim in variable.dims[1:]
        if variable.sizes[dim] != 1
    ]
    return [" ".join([str(variable.name), *place]) for place in itertools.product(*places)]


def _columns(variable: xr.DataArray) -> list[Sequence[str]]:
    rows = with_gaps(variable).reshape(len(variable), -1)
    return list(map(StoredNumbers if rows.dtype.kind in "iuf" else as_cells, rows.T))
