"""Columns of text, and the error that names a cell."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


class StoredNumber(str):
    """A number that its source stores as one. Its dot is a decimal point beyond doubt."""

    __slots__ = ()

    @classmethod
    def of(cls, number: object) -> "StoredNumber":
        """The shortest text that gives the number back."""
        return cls(str(number).removesuffix(".0"))


class StoredNumbers(Sequence[str]):
    """An array as cells. Only those that are looked at become text."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return StoredNumbers(self.array[index])
        number = self.array[index]
        return "" if np.isnan(number) else StoredNumber.of(number)


def duration_text(seconds: float) -> str:
    """A length of time as hours:minutes:seconds."""
    minutes, rest = divmod(round(abs(seconds), 9), 60)
    return f"{'-' * (seconds < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{rest:012.9f}"


@dataclass(frozen=True)
class Column:
    """One column's cells, with the file's row number for each."""

    name: str
    cells: Sequence[str]
    rows: Sequence[int]

    def mostly(self, test: Callable[[str], object]) -> bool:
        """Whether most of the first cells pass. A bad cell then gets the blame, not its column."""
        sample = self.cells[:200]
        return 2 * sum(bool(test(text)) for text in sample) >= len(sample)

    def kinds(self) -> np.ndarray:
        """A number for each cell, from 0, that equal cells share."""
        if isinstance(self.cells, StoredNumbers):
            return np.unique(self.cells.array, return_inverse=True)[1]
        seen: dict[str, int] = {}
        return np.array([seen.setdefault(text, len(seen)) for text in self.cells])

    def error(self, index: int, problem: str) -> ValueError:
        """An error that names the cell by its row, its column and its text."""
        return ValueError(f"{self.locate(index)} {problem}")

    def locate(self, index: int) -> str:
        """The cell's row, column and text."""
        text = self.cells[index]
        shown = text if len(text) <= 60 else text[:60] + "…"
        return f"Row {self.rows[index]}, column {self.name!r}: {str(shown)!r}"
