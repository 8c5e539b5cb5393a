"""Observations from a file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from torch_etpf.core.observations import Observations
from torch_etpf.io import formats, layout, sources
from torch_etpf.io.numbers import MISSING
from torch_etpf.io.row_kinds import Hints
from torch_etpf.io.stored import PathLike
from torch_etpf.io.table import Key, Table

if TYPE_CHECKING:
    from torch_etpf.io.request import Request

Keys = Key | Sequence[Key] | None
Spellings = str | float | Sequence[str | float]


def read_observations(
    path: PathLike,
    time: Keys | Literal[False] = None,
    columns: Keys = None,
    *,
    inputs: Keys = None,
    variance: Keys = None,
    truth: Keys = None,
    where: Mapping[Any, Any] | None = None,
    time_unit: str | None = None,
    origin: Any = None,
    date_format: str | None = None,
    day_first: bool | None = None,
    sort: bool = False,
    missing: Spellings | Mapping[Any, Spellings] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | Literal[False] | None = None,
) -> Observations:
    """Read a text table, an xlsx workbook, or a NetCDF or parquet file, compressed or not.

    Delimiter, encoding, header, decimal mark and the spelling of dates are found from the file.
    A column is given by its name, in any letter case, or by its position from 0. A file may hold
    250 MB and 20 million cells. NetCDF is read as by `Observations.from_xarray`.

    Args:
        path: The file.
        time: The column of times or dates, or several to join, such as `["date", "time"]`. By
            default the one called datetime, timestamp, date, time or year (with its month
            and so on), or else the first. False for a table without times, whose rows are then
            at 1, 2, 3…
        columns: The observed components, in the order wanted. By default all other columns,
            except those that hold only words, dates or the series' identifier.
        inputs: The columns of known controls or covariates.
        variance: The column of each row's error variance, or one for each component.
        truth: The columns of the true state.
        where: Only the rows with these values, such as `{"Entity": "France"}`. A list stands for
            any of its values.
        time_unit: The unit that dates are counted in: milliseconds, seconds, minutes, hours, days
            (the default), weeks, months or years. Numeric times stay as they are.
        origin: The date of time 0. By default the earliest in the file.
        date_format: A `strptime` format, `"excel"` for a spreadsheet's day numbers, or `"number"`
            for times that only look like dates.
        day_first: Whether 03/04/2020 is in April.
        sort: Put the rows in the order of time. Otherwise a row out of order is an error.
        missing: Further spellings of a missing value, such as -999, or a dictionary of those for
            single columns. Numbers do not apply to times.
        decimal: `"."` or `","`.
        delimiter: One character. A space stands for any run of blanks.
        encoding: The text's encoding, where it is not UTF-8, UTF-16 or Windows-1252.
        sheet: The workbook's sheet, by name or position. By default the one with the columns.
            It also picks one file of a zip archive.
        header: The row of names, counted from 1 as an editor does, or False to read by position.

    Returns:
        Float64 observations with `names`, and with `dates` if the file has dates.

    Raises:
        ValueError: For a bad cell, named by its row, column and text, and for an ambiguous file,
            with the argument that settles it.
        ImportError: For NetCDF or parquet without the extra of that name.
    """
    from torch_etpf.io.conversion import observations_from  # loads pandas
    from torch_etpf.io.request import check_texts, checked_request

    request = checked_request(
        time,
        columns,
        inputs=inputs,
        variance=variance,
        truth=truth,
        where=where,
        time_unit=time_unit,
        origin=origin,
        date_format=date_format,
        day_first=day_first,
        sort=sort,
        missing=missing,
        decimal=decimal,
    )
    check_texts(delimiter=delimiter, encoding=encoding)
    _check_layout(delimiter, header)
    words = [word for own in (request.missing, *request.missing_in.values()) for word in own]
    spellings = MISSING | {word.casefold() for word in words}
    hints = Hints(request.names, header, date_format, decimal, request.timed, spellings)
    try:
        kind, data = formats.unpacked(sources.read_bytes(path), sheet)
        if kind == "text":
            tables = layout.tables_in_text(sources.decode(data, encoding), delimiter, hints)
        elif kind == "xlsx":
            from torch_etpf.io.workbooks import read_sheets  # loads openpyxl

            tables = layout.tables_in_sheets(read_sheets(data, sheet), hints)
        else:
            table, request = _stored_table(kind, data, request)
            tables = [table]
        return observations_from(tables, request)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


def _check_layout(delimiter: str | None, header: object) -> None:
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
    if not (header is None or header is False or (type(header) is int and header > 0)):
        raise ValueError(
            f"header must be a row's number, counted from 1, or False for none, not {header!r}."
        )


def _stored_table(kind: formats.Format, data: bytes, request: Request) -> tuple[Table, Request]:
    from torch_etpf.io import datasets, frames

    if kind == "parquet":
        return frames.frame_table(frames.read_parquet(data), request)
    with datasets.opened_netcdf(data) as dataset:
        return datasets.dataset_table(dataset, request, limited=True)
