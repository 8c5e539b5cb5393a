"""Finds what separates the cells of a text table."""

import contextlib
import itertools
from collections import Counter

from torch_etpf.io.headers import HEAD_ROWS, named_header
from torch_etpf.io.numbers import is_number
from torch_etpf.io.row_kinds import Hints, is_data, is_names
from torch_etpf.io.sources import SPACES, Row, is_comment, split_rows

_DELIMITERS = ("\t", ";", ",", "|", SPACES)
_NONE = "\x1f"  # for a single column
_HEAD_CHARACTERS = 200_000


def likeliest_delimiter(text: str, hints: Hints) -> str:
    """One that shows the wanted names or a header, and leaves the most digits in valid cells."""
    end = text.find("\n", _HEAD_CHARACTERS)
    head = (text if end < 0 else text[:end])[: 10 * _HEAD_CHARACTERS]
    if not hints.timed and _is_one_column(head, hints):
        return _NONE

    def merit(delimiter: str) -> tuple[bool, bool, int, bool]:
        rows = _first_rows(head, delimiter)
        split = [cells[:50] for _, cells in rows if len(cells) > 1 and not is_comment(cells[0])]
        data = (cell for cells in split[-50:] for cell in cells if is_data(cell))
        digits = sum(character.isdigit() for cell in data for character in cell)
        named = len(hints.names) > 1 and named_header(rows, delimiter, hints) is not None
        widths = Counter(map(len, split)).most_common(1)
        headed = any(len(cells) == widths[0][0] and is_names(cells) for cells in split[:50])
        return named, headed and digits > 0, digits, delimiter != SPACES and bool(split)

    return max((mark for mark in _DELIMITERS if mark in head), key=merit, default=",")


def _first_rows(head: str, delimiter: str) -> list[Row]:
    rows: list[Row] = []
    with contextlib.suppress(ValueError):  # the rows before a fault still count
        filled = (row for row in split_rows(head, delimiter) if any(row[1]))
        rows.extend(itertools.islice(filled, HEAD_ROWS))
    return rows


def _is_one_column(head: str, hints: Hints) -> bool:
    """Whether each line is one number, although a name or a decimal comma may look like two."""
    lines = [cells[0] for _, cells in _first_rows(head, _NONE) if not is_comment(cells[0])]
    first = next((i for i, line in enumerate(lines) if is_number(line)), len(lines))
    present = [line for line in lines[first:] if line.casefold() not in hints.missing]
    numbers = [line for line in present if is_number(line) and " " not in line]
    if len(numbers) <= max(len(present) / 2, first / 10):
        return False
    split = next((line for line in numbers if "," in line), None)
    if split is None or hints.decimal == ",":
        return True
    if first and "," not in lines[first - 1]:
        raise ValueError(
            f"{split!r} is ambiguous. Set decimal=',' for one number, or delimiter=',' for two."
        )
    return False
