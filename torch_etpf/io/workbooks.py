"""An xlsx workbook as rows of text.

`pandas.read_excel` turns error cells and formulas without a stored result into missing values,
so the cells are taken from openpyxl.
"""

import contextlib
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import openpyxl

from torch_etpf.io.cells import StoredNumber, duration_text
from torch_etpf.io.sources import Row, check_cells, check_size

_NEVER_COMPUTED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
# How a stored 0 reads, by the cell's format.
_ZEROS = ("0", "00:00:00", duration_text(0))


def read_sheets(data: bytes, sheet: str | int | None) -> dict[str, list[Row]]:
    """The rows of the chosen sheet, or of every visible one, by the sheet's name."""
    with _reading():
        archive = zipfile.ZipFile(io.BytesIO(data))
    # zipfile never unpacks more than these sizes.
    check_size(sum(part.file_size for part in archive.infolist()), "The workbook unpacks to")
    with _reading():
        # openpyxl reports this flag as set where the file does not have it.
        books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        is_stale = any(_NEVER_COMPUTED.search(archive.read(name)) for name in books)
        results, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
            for computed in (True, False)
        )
    sheets, cells = {}, 0
    for title in _chosen_titles(results.worksheets, sheet):
        rows = []
        for number, row in enumerate(_cell_rows(results[title]), 1):
            check_cells(cells := cells + len(row) + 1)
            rows.append((number, [_text(cell, results.epoch) for cell in row]))
        sheets[title] = _with_formulas(rows, formulas[title], is_stale)
    return sheets


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # styles that it does not know
        try:
            yield
        except Exception as error:
            raise ValueError("The file is damaged, or an archive but no xlsx workbook.") from error


def _chosen_titles(worksheets: list[Any], sheet: str | int | None) -> list[str]:
    titles = [worksheet.title for worksheet in worksheets]
    if sheet is None:
        return [worksheet.title for worksheet in worksheets if worksheet.sheet_state == "visible"]
    for index, title in enumerate(titles):
        if sheet == index or (isinstance(sheet, str) and sheet.casefold() == title.casefold()):
            return [title]
    raise ValueError(f"There is no sheet {sheet!r}. The sheets are {', '.join(map(repr, titles))}.")


def _cell_rows(worksheet: Any) -> Iterator[tuple[Any, ...]]:
    worksheet.reset_dimensions()  # many programs state them wrongly
    rows = worksheet.iter_rows()
    while True:
        with _reading():
            row = next(rows, None)
        if row is None:
            return
        yield row


def _may_be_formula(cell: Any) -> bool:
    """A cell that is stored but has no value. A formula that gave empty text has another type."""
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "row")


def _is_clock(number_format: str) -> bool:
    return not re.search("[dy]", re.sub(r"\[.*?\]", "", number_format.lower()))


def _text(cell: Any, epoch: datetime.datetime) -> str | None:
    value = cell.value
    if value is None:
        return None if _may_be_formula(cell) else ""
    if isinstance(value, datetime.datetime) and value < epoch and _is_clock(cell.number_format):
        value -= epoch  # a negative time, which openpyxl takes for a date
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return duration_text(value.total_seconds())
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber.of(value)
    return str(value).strip()


def _with_formulas(
    rows: list[tuple[int, list[str | None]]], worksheet: Any, is_stale: bool
) -> list[Row]:
    """Put in the text of each formula that was never computed, so that it counts as a bad cell.

    XlsxWriter marks its workbooks as stale, and stores 0 where it was given no result. A column
    in which it was given other results has true zeros.
    """
    blanks = (None, *_ZEROS) if is_stale else (None,)
    if any(text in blanks for _, cells in rows for text in cells):
        formulas = [
            (cells, index, str(getattr(cell.value, "text", cell.value)))
            for (_, cells), row in zip(rows, _cell_rows(worksheet), strict=True)
            for index, cell in enumerate(row)
            if cell.data_type == "f"
        ]
        computed = {index for cells, index, _ in formulas if cells[index] not in blanks}
        for cells, index, formula in formulas:
            if cells[index] is None or index not in computed:
                cells[index] = formula
    # A sheet cannot tell a row without values from a blank line.
    return [
        (number, tuple(cell or "" for cell in cells) if any(cells) else ("", ""))
        for number, cells in rows
    ]
