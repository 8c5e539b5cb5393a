"""What a row of a file is: data, names, units or a remark."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass

from torch_etpf.io.numbers import is_formula, is_number
from torch_etpf.io.sources import is_comment
from torch_etpf.io.spellings import to_iso
from torch_etpf.io.time_names import is_time_name

Cells = tuple[str, ...]

_TOTALS = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_CITATION = re.compile(r"(sources?|notes?|quelle):", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|-?")
_TIME_UNIT = re.compile(r"UTC|GMT|m?s|sec|min|h|d|(second|minute|hour|day|year)s( since .*)?")
_FORMAT = re.compile(r"\d*[sdn]", re.IGNORECASE)  # a width and a type, as in RDB files


@dataclass(frozen=True)
class Hints:
    """What the user's arguments tell about a file.

    Attributes:
        names: Names that the header has.
        header: The number of the row of names, False for none, or None to find it.
        date_format: It may spell dates as nothing else does.
        decimal: The decimal mark.
        timed: Whether the table has times. Without, every row counts, even one with no value.
        missing: The spellings of a missing value.
    """

    names: Sequence[str]
    header: int | None
    date_format: str | None
    decimal: str | None
    timed: bool
    missing: frozenset[str]

    def prove_data(self, cells: Cells) -> bool:
        """Whether the row is data by these arguments, though it may not look so."""
        if not self.timed:
            known = (cell for cell in cells[:50] if cell.casefold() not in self.missing)
            return all(is_data(cell.lstrip("<>~ ")) or is_formula(cell) for cell in known)
        if self.date_format is not None and "%" in self.date_format:
            for cell in cells[:50]:
                with contextlib.suppress(ValueError, re.error):
                    datetime.datetime.strptime(cell, self.date_format)
                    return True
        return False


def is_data(text: str) -> bool:
    """Whether a cell holds a number, a time or a date."""
    if is_number(text) or re.fullmatch(r"-?\d+:\d\d[\d:.]*", text):
        return True
    return len(text) < 60 and to_iso(text, "dmy") is not None


def count_filled(cells: Cells) -> int:
    """How many cells are not empty."""
    return sum(map(bool, cells))


def is_names(cells: Cells) -> bool:
    """Whether the row may be a header."""
    return not _has_data(cells) and not is_surely_units(cells)


def is_surely_units(cells: Cells) -> bool:
    """Whether the row holds units in brackets, or the columns' formats."""
    return _is_formats(cells) or all(map(_UNIT.fullmatch, cells[1:]))


def gives_time_unit(cells: Cells, header: Cells) -> bool:
    """Whether the row has a unit such as UTC where the header names the time."""
    pairs = zip(header, cells, strict=False)
    return any(is_time_name(name) and _TIME_UNIT.fullmatch(cell) for name, cell in pairs)


def may_be_units(cells: Cells, header: Cells) -> bool:
    """Whether a row right below the header describes the columns."""
    if _has_data(cells):
        return gives_time_unit(cells, header)  # a pure number's unit is 1
    return not cells[0][:1].isdigit() or _is_formats(cells)


def is_remark(cells: Cells, labelled: bool) -> bool:
    """A comment, unless it is a row whose first cell is a label such as #3, or shows as ####."""
    if not is_comment(cells[0]):
        return False
    is_cell = re.fullmatch(r"#{3,}|#\d+" if labelled else "#{3,}", cells[0])
    return not (is_cell and any(map(is_data, cells[1:])))


def is_footnote(cells: Cells, labelled: bool, is_ragged: bool) -> bool:
    """Whether a row at the end is no data. `is_ragged` says that it does not fit the columns."""
    filled = [cell for cell in cells if cell]
    if labelled and cells[0] and any(map(is_data, cells[1:2])):
        return False  # a row of data may have any label
    if _TOTALS.fullmatch(filled[0]):
        return True
    is_text = not filled[0][0].isdigit() and not is_data(filled[0])
    is_sentence = is_ragged and is_text and 2 * sum(map(is_data, filled)) < len(filled)
    if any(map(is_data, filled[1:])):
        # Where the first column holds numbers or dates, "Source: the ministry, 1875" is no row.
        return not labelled and (is_sentence or bool(_CITATION.match(cells[0])))
    is_note = len(filled) == 1 or ":" in filled[0] or filled[0].startswith("*")
    return is_text and (is_note or (is_sentence and not labelled))


def _has_data(cells: Cells) -> bool:
    return any(is_data(cell) or is_formula(cell) for cell in cells)


def _is_formats(cells: Cells) -> bool:
    return cells[0][:1].isdigit() and all(map(_FORMAT.fullmatch, filter(None, cells)))
