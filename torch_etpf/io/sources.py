"""A table file as rows of text."""

import codecs
import csv
import re
from collections.abc import Iterator
from pathlib import Path

from torch_etpf.io.stored import PathLike

MAX_BYTES = 250_000_000
MAX_CELLS = 20_000_000

# The row's number as an editor or a spreadsheet shows it, and its cells without outer spaces.
Row = tuple[int, tuple[str, ...]]

SPACES = " "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")
_COMMENT = re.compile(r"\s*(#(?!N/?[AV]\b|[A-Z/0]+[!?])|//|%)")


def read_bytes(path: PathLike) -> bytes:
    """The file's contents, if they are within the limit."""
    file = Path(path).expanduser()
    try:
        size = file.stat().st_size
        if size <= MAX_BYTES:
            with file.open("rb") as stream:
                data = stream.read(size or MAX_BYTES + 1)  # a pipe has no size
            size = len(data)
    except OSError as error:
        raise ValueError(f"Cannot read the file: {error.strerror}.") from error
    check_size(size, "The file holds")
    return data


def check_size(size: int, subject: str) -> None:
    """Refuse more bytes than the limit."""
    if size > MAX_BYTES:
        raise ValueError(
            f"{subject} {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:,.0f} MB. "
            "Split it, or build Observations from arrays."
        )


def check_cells(count: int) -> None:
    """Refuse more cells than the limit."""
    if count > MAX_CELLS:
        raise ValueError(
            f"The table has more cells than the limit of {MAX_CELLS:,}. Split it, or build "
            "Observations from arrays."
        )


def decode(data: bytes, encoding: str | None) -> str:
    """The text, with `\\n` as its only line end."""
    chosen = encoding or _evident_encoding(data)
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not the name of an encoding.") from None
    except UnicodeError as error:
        if chosen:
            raise ValueError(f"The file is not valid {chosen} text. Set encoding=.") from error
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"Row {row} holds a zero byte: the file is damaged, or is not a table.")
    # Python's csv module doubles the \r on Windows unless the file is opened with newline="".
    return re.sub("\r\r?\n", "\n", _INVISIBLE.sub("", text)).replace("\r", "\n")


def is_comment(text: str) -> bool:
    """Whether a line or its first cell starts a comment. `#N/A` does not."""
    return _COMMENT.match(text) is not None


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """Every row. A blank line has no cell. A space as the delimiter stands for a run of blanks."""
    lines = _lines(text, delimiter)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for record in reader:
            if reader.line_num > number:
                _check_closed(record, number)
            yield number, tuple(map(str.strip, record))
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"Row {number} has an unclosed quote, or a cell too long to read."
        ) from error


def _lines(text: str, delimiter: str) -> Iterator[str]:
    for found in re.finditer(".*\n|.+", text):  # io.StringIO would copy at four bytes a character
        line = found[0]
        if '"' in line and is_comment(line):
            line = line.replace('"', "")  # a lone quote in a comment must not swallow rows
        yield line.replace("\t", " ").strip() + "\n" if delimiter == SPACES else line


def _check_closed(record: list[str], number: int) -> None:
    """A quoted cell may hold line breaks, but not whole rows of numbers."""
    for cell in record:
        if re.search(r"\n *\d[^\n,;\t|]*[,;\t|] *[-+\d]", cell):
            raise ValueError(f"Row {number} has an unclosed quote, which swallows later rows.")


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    head = data[:4096]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[0::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return None
