"""A table whose columns are found by name."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

from torch_etpf.io.cells import Column, StoredNumbers

Key = str | int

_UNIT_SUFFIX = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


def plain_name(name: str) -> str:
    """A name without what people vary freely: letter case, spacing and the form of accents."""
    plain = unicodedata.normalize("NFKC", name).casefold().replace("_", " ")
    return " ".join(plain.lstrip("#% ").split())


def bare_name(name: str) -> str:
    """The plain name without a unit such as (UTC) or [s]."""
    return plain_name(_UNIT_SUFFIX.sub("", name))


def alternatives(wanted: str, offered: Iterable[str], subject: str) -> str:
    """What there is in place of `wanted`, with the nearest spelling first."""
    names = [str(name) for name in dict.fromkeys(offered) if name]
    spelled = {plain_name(name): name for name in names[:5000]}
    near = difflib.get_close_matches(plain_name(wanted), spelled, 1)
    listed = ", ".join(map(repr, names[:20])) + (", …" if len(names) > 20 else "")
    return (f"Did you mean {spelled[near[0]]!r}? " if near else "") + f"{subject} {listed}."


class Table:
    """Equally long columns.

    Attributes:
        names: The header's names, which may be empty.
        has_header: Whether there is a header.
        rows: The number of each row in its source.
        columns: All of them. One without a name is called by its position.
        delimiter: What separated the cells, or None where nothing did.
        index: The columns that label the rows of a data frame, and so are no values.
    """

    def __init__(
        self,
        names: Sequence[str] | None,
        cells: Sequence[Sequence[str]],
        rows: Sequence[int],
        delimiter: str | None = None,
        index: Sequence[int] = (),
    ) -> None:
        self.names = (*(names or ()), *[""] * len(cells))[: len(cells)]
        self.has_header = names is not None
        self.rows, self.delimiter, self.index = rows, delimiter, index
        self.columns = [
            Column(name or str(position), own, rows)
            for position, (name, own) in enumerate(zip(self.names, cells, strict=True))
        ]
        self._by_name: defaultdict[str, list[int]] = defaultdict(list)
        for position, name in enumerate(self.names):
            self._by_name[plain_name(name)].append(position)

    def find(self, key: Key) -> int:
        """The position of the column with this name or position."""
        if not isinstance(key, str):
            if not 0 <= key < len(self.columns):
                raise ValueError(f"There is no column {key}. The last is {len(self.columns) - 1}.")
            return key
        found = self._by_name.get(plain_name(key)) or [
            index for index, name in enumerate(self.names) if bare_name(name) == plain_name(key)
        ]
        found = [index for index in found if self.names[index] == key] or found
        if len(found) > 1:
            raise ValueError(
                f"{len(found)} columns are called {key!r}. Give a position instead: {found}."
            )
        if not found:
            raise ValueError(f"There is no column {key!r}. {self._alternatives(key)}")
        return found[0]

    def key(self, position: int) -> Key:
        """What a user would write to get this column."""
        name = self.names[position]
        alike = [self.names[other] for other in self._by_name[plain_name(name)]] if name else []
        return name if alike.count(name) == 1 else position

    def only(self, kept: list[int]) -> "Table":
        """The table with these rows alone, counted from 0."""
        cells = [
            StoredNumbers(column.cells.array[kept])
            if isinstance(column.cells, StoredNumbers)
            else [column.cells[row] for row in kept]
            for column in self.columns
        ]
        names = self.names if self.has_header else None
        return Table(names, cells, [self.rows[row] for row in kept], self.delimiter, self.index)

    def _alternatives(self, key: str) -> str:
        if not any(self.names):
            return (
                "No row names every column, so give positions, counted from 0, or the number of "
                "the row of names as header=."
            )
        listed = alternatives(key, self.names, "The columns are")
        is_sure = listed.isascii() or self.delimiter is None
        return listed + ("" if is_sure else " If these look garbled, set encoding=.")
