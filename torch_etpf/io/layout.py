"""Finds the tables in a file, and leaves out what surrounds them."""

import itertools
import re

from torch_etpf.io import sources
from torch_etpf.io.delimiters import likeliest_delimiter
from torch_etpf.io.headers import HEAD_ROWS, find_header, first_data, header_names, named_header
from torch_etpf.io.row_kinds import (
    Cells,
    Hints,
    is_data,
    is_footnote,
    is_names,
    is_remark,
    may_be_units,
)
from torch_etpf.io.sources import SPACES, Row
from torch_etpf.io.table import Table


def tables_in_text(text: str, delimiter: str | None, hints: Hints) -> list[Table]:
    """The table whose header has the wanted names, and any that follow it."""
    lines = text.count("\n")
    sources.check_cells(lines)
    delimiter = delimiter or likeliest_delimiter(text, hints)
    blanks = sum(1 for _ in re.finditer(r"[ \t]+", text)) if delimiter == SPACES else 0
    sources.check_cells(lines + (blanks or text.count(delimiter)))
    return _tables(list(sources.split_rows(text, delimiter)), delimiter, hints)


def tables_in_sheets(sheets: dict[str, list[Row]], hints: Hints) -> list[Table]:
    """Those of the one sheet that has the wanted names, or that has data at all."""
    heads = {title: _filled(rows)[:HEAD_ROWS] for title, rows in sheets.items()}
    filled = [title for title, rows in heads.items() if first_data(rows, hints) is not None]
    named = [title for title in heads if named_header(heads[title], None, hints) is not None]
    fitting = [title for title in named if title in filled] or named or filled or list(sheets)[:1]
    if len(fitting) != 1:
        raise ValueError(f"Choose one of the sheets {', '.join(map(repr, fitting))} with sheet=.")
    return _tables(sheets[fitting[0]], None, hints)


def _filled(rows: list[Row]) -> list[Row]:
    return [row for row in rows if any(row[1])]


def _tables(every_row: list[Row], delimiter: str | None, hints: Hints) -> list[Table]:
    rows = _filled(every_row)
    header, start = find_header(rows, delimiter, hints)
    starts = [start, *_later_starts(rows, header, start), len(rows) + 1]
    tables = []
    for begin, end in itertools.pairwise(starts[:2] if hints.header else starts):
        own = None if header is None else rows[begin - 1][1]
        if body := _body(rows[begin : end - 1], own, delimiter, hints):
            if not hints.timed:
                body = _with_empty_rows(body, every_row, rows[begin - 1][0] if own else None)
            tables.append(_table(own, body, delimiter))
    if not tables:
        raise ValueError("The file has no rows of data.")
    return tables


def _later_starts(rows: list[Row], header: Cells | None, start: int) -> list[int]:
    """The rows below each header that begins as the first one does, but names other columns."""
    if header is None or not header[0] or sources.is_comment(header[0]):
        return []
    return [
        index + 1
        for index, (_, cells) in enumerate(rows[start:], start)
        if cells[0] == header[0] and cells != header and index > start and is_names(cells)
    ]


def _body(rows: list[Row], header: Cells | None, delimiter: str | None, hints: Hints) -> list[Row]:
    """Leave out comments, units, repeated headers, totals and footnotes."""
    labelled = not any(is_data(cells[0]) for _, cells in rows[:50])
    body = [row for row in rows if row[1] != header and not is_remark(row[1], labelled)]
    units = body[0][1] if body else None
    if header and units and may_be_units(units, header) and not hints.prove_data(units):
        body = [row for row in body if row[1] != units]
    while body and not hints.prove_data(last := body[-1][1]):
        if not is_footnote(last, labelled, delimiter == SPACES and len(last) != len(body[0][1])):
            break
        body.pop()
    return body


def _with_empty_rows(body: list[Row], every_row: list[Row], header_row: int | None) -> list[Row]:
    """Where rows count the time, one without values is a step. A blank line is one only where
    there is a single column, which can show a missing value in no other way.
    """
    width = len(body[0][1])
    first, last = header_row or body[0][0], body[-1][0]
    empty = [
        (number, ("",) * width)
        for number, cells in every_row
        if first < number < last and not any(cells) and (len(cells) > 1 or width == 1)
    ]
    return sorted(body + empty)


def _table(header: Cells | None, body: list[Row], delimiter: str | None) -> Table:
    names = None if header is None else header_names(header, delimiter)
    width = max(len(cells) for _, cells in body)
    if delimiter is not None:
        width = len(names or body[0][1])
        _check_lengths(body, width, delimiter)
    width = max(width, len(names or ()))
    sources.check_cells(width * len(body))
    padded = (cells[:width] + ("",) * (width - len(cells)) for _, cells in body)
    return Table(names, list(zip(*padded, strict=True)), [number for number, _ in body], delimiter)


def _check_lengths(body: list[Row], width: int, delimiter: str) -> None:
    """A row may leave out its last cells, except where blanks separate them."""
    for number, cells in body:
        if len(cells) != width and (any(cells[width:]) or delimiter == SPACES):
            advice = f"Put quotes around a cell that holds {delimiter!r}, or set delimiter=."
            if delimiter == SPACES:
                advice = "Fill any empty cell with NA, and start lines that are no data with #."
            if all(len(other) == len(cells) for _, other in body[:50]):
                advice += " If the header is at fault, set header=False and give positions."
            raise ValueError(
                f"Row {number} has {len(cells)} cells where the table has {width} columns: "
                f"{delimiter.join(cells)[:80]!r}. {advice}"
            )
