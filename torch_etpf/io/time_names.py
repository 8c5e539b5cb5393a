"""What the names of columns say about time."""

import re
from collections.abc import Sequence

from torch_etpf.io.table import bare_name

# Each part of a date, from the year down, with its short forms and its range.
DATE_PARTS = {
    "year": ("yr yy yyyy", range(3000)),
    "month": ("mon mo mm mn mth", range(1, 13)),
    "day": ("dy dd da", range(1, 32)),
    "hour": ("hr hh", range(25)),
    "minute": ("min mn mm mi", range(60)),
    "second": ("sec ss", range(61)),
}
_TIME_NAMES = ("datetime", "date time", "timestamp", "date", "time", "year", "day", "step")
_TIME_WORD = re.compile(
    r"(date|time|zeit|temps|tiempo|fecha|datum|epoch|elapsed).*|.*(date|time|zeit)|tag|jahr|monat"
    r"|(second|minute|hour|day|week|month|quarter|year|step|cycle|sample|period)s?|yr|doy|m?jd"
    r"|index|frame|année|año|jour|mois"
)


def is_part(name: str, part: str) -> bool:
    """Whether a column of this name may hold that part of a date."""
    word = bare_name(name).removesuffix(" nu")  # USGS marks a number so
    return word == part or word in DATE_PARTS[part][0].split()


def date_parts(names: Sequence[str]) -> list[int]:
    """The positions of a year and of the finer parts that stand right after it, in order."""
    year = next((i for i, name in enumerate(names) if is_part(name, "year")), len(names))
    found: list[int] = []
    for name, part in zip(names[year:], DATE_PARTS, strict=False):
        if not is_part(name, part):
            break
        found.append(year + len(found))
    return found


def is_time_name(name: str) -> bool:
    """Whether the whole name is a word for a time."""
    return name == "t" or bare_name(name) in _TIME_NAMES


def suggests_time(name: str) -> bool:
    """Whether the name has a word for a time. A capital T alone is as often a temperature."""
    words = re.findall(r"[^\W\d_]+", name)
    return words[:1] == ["t"] or any(_TIME_WORD.fullmatch(word.casefold()) for word in words)
