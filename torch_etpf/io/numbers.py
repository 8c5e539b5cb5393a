"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from torch_etpf.io.cells import Column, StoredNumber, StoredNumbers

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "#nv", "nan", "-nan", "null", "\\n"}
    | {"none", "nil", "missing", "no data", "-", "--", "---", "–", "—", "−", ".", "..", "...", "?"}
)
UNCOMPUTED = (
    "is a formula with no stored result. Recalculate the file in a spreadsheet and save it."
)


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+"
    if decimal == ".":
        whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # Indian grouping
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+−–]?(?:{digits})(?:[eEdD][-+−]?\d+)?")


_BLANKS = " \u00a0\u202f\u2009'’"
_PATTERNS = {".": _pattern(".", "," + _BLANKS), ",": _pattern(",", "." + _BLANKS)}
_TO_PYTHON = {
    ".": str.maketrans("−–dD", "--ee", "," + _BLANKS),
    ",": str.maketrans("−–dD,", "--ee.", "." + _BLANKS),
}
_NARROW = str.maketrans("０１２３４５６７８９．－＋", "0123456789.-+")
_TWO_READINGS = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}")
MONTH_DOT_YEAR = re.compile(r"(?:0?[1-9]|1[0-2])\.(?:1[6-9]|2[01])\d\d")
_NOT_PLAIN = re.compile(r"[^-+.\deE]")


def is_number(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    text = text.translate(_NARROW)
    return bool(_PATTERNS["."].fullmatch(text) or _PATTERNS[","].fullmatch(text))


def is_formula(text: str) -> bool:
    """Whether the text is a spreadsheet's formula, and no line of equals signs."""
    return text[:1] == "=" and text[1:2] not in ("", "=", " ")


def as_float(text: str) -> float:
    """A single number, with the decimal mark that it shows. NaN for any other text."""
    return _to_float(text, evident_decimal([text]) or ".")


def evident_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in only one way."""
    for text in cells:
        if ("." in text or "," in text) and not isinstance(text, StoredNumber):
            marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
    return None


class NumberReader:
    """Reads the numeric columns of one table.

    A column's decimal mark is the one that its own cells show, or else the one that the other
    numeric columns agree on.
    """

    def __init__(
        self,
        decimal: str | None,
        missing: Sequence[str],
        delimiter: str | None,
        columns: Sequence[Column],
    ) -> None:
        self._decimal, self._delimiter, self._columns = decimal, delimiter, columns
        self._missing = missing
        self._words = MISSING | {word.casefold() for word in missing}
        self._shared: set[str | None] | None = None

    def also(self, missing: Sequence[str]) -> "NumberReader":
        """A reader with further spellings of a missing value."""
        spellings = [*self._missing, *missing]
        return NumberReader(self._decimal, spellings, self._delimiter, self._columns)

    def read(self, column: Column, *, codes: bool = True) -> np.ndarray:
        """The column as float64, with NaN for a missing value. `codes` lets numbers mark one."""
        numbers = np.array([as_float(word) for word in self._missing if codes])
        if isinstance(column.cells, StoredNumbers):
            stored = column.cells.array
            if np.isinf(stored).any():
                raise column.error(int(np.isinf(stored).argmax()), _problem("inf", "."))
            if stored.dtype.kind == "f":
                numbers = numbers.astype(stored.dtype)  # -99.9 is another number in float32
            values = stored.astype(np.float64)
        else:
            values = self._parsed(column, codes)
        values[np.isin(values, numbers)] = np.nan
        return values

    def _parsed(self, column: Column, codes: bool) -> np.ndarray:
        cells, mark = column.cells, self._mark(column)
        words = self._words if codes else {word for word in self._words if not is_number(word)}
        present = [text.casefold() not in words for text in cells]
        texts = [text for text, keep in zip(cells, present, strict=True) if keep]
        values = np.full(len(cells), np.nan)
        values[present] = _to_floats(texts, mark)
        bad = np.flatnonzero(~np.isfinite(values) & present)
        if len(bad):
            raise column.error(bad[0], _problem(cells[bad[0]], mark))
        return values

    def _mark(self, column: Column) -> str:
        if mark := self._decimal or evident_decimal(column.cells):
            return mark
        doubtful = (
            index
            for index, text in enumerate(column.cells)
            if _TWO_READINGS.fullmatch(text)
            and not isinstance(text, StoredNumber)
            and text.casefold() not in self._words
            and ("," in text or self._delimiter != ",")
        )
        if (index := next(doubtful, None)) is None:
            return "."
        if mark := self._shared_mark():
            return mark
        text = column.cells[index]
        if "." in text and self._delimiter != ";" and not _has_small_integer(column):
            return "."  # three decimals throughout, in a file with no sign of decimal commas
        point, comma = (_to_float(text, mark) for mark in ".,")
        raise column.error(
            index, f"is ambiguous. Set decimal='.' to read {point:g}, or decimal=',' for {comma:g}."
        )

    def _shared_mark(self) -> str | None:
        if self._shared is None:
            numeric = (column for column in self._columns if self._looks_numeric(column))
            self._shared = {evident_decimal(column.cells) for column in numeric} - {None}
        return next(iter(self._shared)) if len(self._shared) == 1 else None

    def _looks_numeric(self, column: Column) -> bool:
        if isinstance(column.cells, StoredNumbers) or column.mostly(MONTH_DOT_YEAR.fullmatch):
            return False
        return all(is_number(text) or text.casefold() in self._words for text in column.cells[:100])


def _has_small_integer(column: Column) -> bool:
    return any(len(text) <= 3 and text.isdigit() for text in column.cells)


def _to_floats(texts: list[str], mark: str) -> list[float]:
    # `float` is exact, where pandas' own parser may be off in the last digit.
    if mark == "." and not _NOT_PLAIN.search("".join(texts)):
        try:
            return list(map(float, texts))
        except ValueError:
            pass
    return [_to_float(text, mark) for text in texts]


def _to_float(text: str, mark: str) -> float:
    if isinstance(text, StoredNumber):
        return float(text)
    text = text.translate(_NARROW)
    return float(text.translate(_TO_PYTHON[mark])) if _PATTERNS[mark].fullmatch(text) else math.nan


def _problem(text: str, mark: str) -> str:
    if math.isinf(_to_float(text, mark)) or text.lstrip("+-").casefold() in ("inf", "infinity"):
        return "is not finite. Correct it, or leave it empty."
    if is_number(text):
        return f"is not a number with decimal={mark!r}. Use one decimal mark in the whole column."
    if is_formula(text):
        return UNCOMPUTED
    return "is not a number. Correct it, or list it in missing= if it marks a missing value."
