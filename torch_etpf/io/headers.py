"""Finds the row that names a table's columns."""

from torch_etpf.io.row_kinds import (
    Cells,
    Hints,
    count_filled,
    gives_time_unit,
    is_data,
    is_names,
    is_surely_units,
)
from torch_etpf.io.sources import SPACES, Row, is_comment
from torch_etpf.io.table import plain_name
from torch_etpf.io.time_names import date_parts

HEAD_ROWS = 2000


def find_header(rows: list[Row], delimiter: str | None, hints: Hints) -> tuple[Cells | None, int]:
    """The header's cells, or None, and the index of the first row that may be data."""
    head = rows[:HEAD_ROWS]
    if hints.header is False:
        return None, first_data(head, hints) or 0
    if hints.header is not None:
        index = next((i for i, (number, _) in enumerate(rows) if number == hints.header), None)
        if index is None:
            raise ValueError(f"header={hints.header} is an empty row. Count the rows from 1.")
    elif (index := named_header(head, delimiter, hints)) is None:
        index = _guessed_header(head, delimiter, hints)
    return (None, 0) if index is None else (rows[index][1], index + 1)


def header_names(cells: Cells, delimiter: str | None) -> Cells:
    """The names in a header row, which may be written as a comment."""
    if is_comment(cells[0]):
        first = cells[0].lstrip("#/% ")
        cells = (first, *cells[1:]) if first or delimiter != SPACES else cells[1:]
    return tuple(" ".join(cell.split()) for cell in cells)


def named_header(rows: list[Row], delimiter: str | None, hints: Hints) -> int | None:
    """The last row with all the wanted names, before data begins under the first of them."""
    keys = [plain_name(name) for name in hints.names]
    found = position = None
    for index, (_, cells) in enumerate(rows if keys else ()):
        comment = is_comment(cells[0])
        if position is not None and not comment and any(map(is_data, cells[position:][:1])):
            break
        names = [plain_name(name) for name in header_names(cells, delimiter)]
        if not set(keys) <= set(names) or len(names) < 2:
            continue
        below_real_header = comment and found is not None and not is_comment(rows[found][1][0])
        if not below_real_header and not _is_prose(rows[index:], delimiter):
            found, position = index, names.index(keys[0])
    return found


def first_data(rows: list[Row], hints: Hints) -> int | None:
    """The first row that begins with a time, or else that has data after a label."""
    labelled = None
    is_narrow = not hints.timed and all(len(cells) == 1 for _, cells in rows)
    for index, (_, cells) in enumerate(rows):
        if (len(cells) > 1 or is_narrow) and not is_comment(cells[0]):
            data = [is_data(cell) for cell in cells[:50] if cell]
            if data[:1] == [True] or hints.prove_data(cells[:1] if hints.timed else cells):
                return index
            if labelled is None and sum(data) > int(hints.timed or len(cells) > 2):
                labelled = index
    return labelled


def _guessed_header(rows: list[Row], delimiter: str | None, hints: Hints) -> int | None:
    """The last row of names above the data, or None for a table without a header."""
    first = first_data(rows, hints)
    if first is None:
        wide_rows = (i for i, (_, cells) in enumerate(rows) if count_filled(cells) > 1)
        return next(wide_rows, None)
    sample = [cells for _, cells in rows[first : first + 20] if not is_comment(cells[0])]
    width = max(map(count_filled, sample))
    above = {index: cells for index, (_, cells) in enumerate(rows[:first])}
    is_narrow = all(len(cells) == 1 for cells in sample)
    plain = [
        i
        for i, cells in above.items()
        if not is_comment(cells[0]) and (is_narrow or any(cells[1:]))
    ]
    plain = [i for i in plain if i - 1 not in plain or not gives_time_unit(above[i], above[i - 1])]
    wide = [i for i in plain if count_filled(above[i]) >= width - 1 and is_names(above[i])]
    if plain:
        return max(wide or [i for i in plain if not is_surely_units(above[i])] or plain)
    # numpy.savetxt writes the header as a comment, and some agencies add the units as another.
    last = {i: header_names(above[i], delimiter) for i in list(above)[-2:]}
    if len(last) == 2 and _describes(last[first - 1], last[first - 2]):
        del last[first - 1]
    fitting = [i for i in list(last)[-1:] if len(above[i]) in (width, width + 1)]
    return next((i for i in fitting if not _is_prose(rows[i:], delimiter)), None)


def _describes(lower: Cells, upper: Cells) -> bool:
    """Whether the lower row gives the units of the names in the upper one."""
    if len(lower) != len(upper) or len(set(upper)) < len(upper) or len(upper) < 2:
        return False
    repeats_date = len(set(date_parts(upper)) & set(date_parts(lower))) > 1
    return repeats_date or len(set(lower)) < len(lower) or is_surely_units(lower)


def _is_prose(rows: list[Row], delimiter: str | None) -> bool:
    """Whether the first row is a comment whose words cannot be one name for each column."""
    if delimiter != SPACES or not is_comment(rows[0][1][0]):
        return False
    widths = {len(cells) for _, cells in rows[1:200] if not is_comment(cells[0])}
    return bool(widths) and len(header_names(rows[0][1], delimiter)) not in widths
