"""The usual spellings of a date, rewritten as ISO 8601 for pandas to check and read.

pandas' own guessing swaps day and month wherever that makes a cell valid, so the order is never
left to it.
"""

import datetime
import re

_MONTH_NAMES = (  # English, then the German, French, Spanish and Italian that differ
    "january januar janvier enero gennaio",
    "february februar février febrero febbraio",
    "march märz mrz mars marzo",
    "april avril abril aprile",
    "may mai mayo maggio",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august août agosto",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember décembre diciembre dicembre",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"
}
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|[\s,_]+(?:at\s+)?)(\d\d?)(?::(\d\d)(?::(\d\d)([.,]\d+)?)?|(?=\s*[ap]\.?m))"
    r"\s*(?:([ap])\.?m\.?)?\s*(z|utc|gmt)?\s*([-+]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_FILLER = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b")
_SEPARATOR = re.compile(r"[-/.,\s年月日–]+|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d)")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)?(?:[t _]?(\d\d)(\d\d)?(\d\d)?(z)?)?")
_QUARTER = re.compile(r"(?P<year>\d{4})[- ]?q(?P<number>[1-4])|q(?P<first>[1-4])[- /]?(\d{4})")
_WEEK = re.compile(r"(\d{4})-?w(\d\d)(?:-?([1-7]))?")
_CENTURY_PIVOT = 50


def to_iso(text: str, order: str) -> str | None:
    """The date in ISO 8601, or None if the text is none. Its fields may be out of range.

    `order` is "dmy", "mdy" or "ymd", and matters only where the text does not show it.
    """
    text = _WEEKDAY.sub("", text.casefold())
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, zone = compact.groups("")
        clock = f"{hour or '00'}:{minute or '00'}:{second or '00'}{zone.upper()}"
        return f"{year}-{month}-{day or '01'}T{clock}"
    found = _CLOCK.search(text)
    date = _date(text[: found.start()] if found else text, order)
    time = _clock(found) if found else "00:00:00"
    return f"{date}T{time}" if date and time else None


def full_year(year: str) -> str:
    """A year of two digits with its century. Any other text stays."""
    if len(year) != 2 or not year.isdecimal():
        return year
    return ("19" if int(year) >= _CENTURY_PIVOT else "20") + year


def _clock(found: re.Match[str]) -> str | None:
    hour, minute, second, fraction, half, utc, offset = found.groups("")
    if half and not 1 <= int(hour) <= 12:
        return None
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    zone = offset or ("Z" if utc else "")
    return f"{hours:02d}:{minute or '00'}:{second or '00'}{fraction.replace(',', '.')}{zone}"


def _date(text: str, order: str) -> str | None:
    if quarter := _QUARTER.fullmatch(text):
        return _joined(quarter["year"] or quarter[4], 3 * int(quarter[2] or quarter[3]) - 2, "1")
    if week := _WEEK.fullmatch(text):
        try:
            return datetime.date.fromisocalendar(*map(int, week.groups("1"))).isoformat()
        except ValueError:
            return None
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return "-".join(compact.groups())
    parts = [part for part in _SEPARATOR.split(_FILLER.sub("", text)) if part]
    digits = [part for part in parts if part.isdecimal() and len(part) <= 4]
    words = [part for part in parts if part not in digits]
    if not words:
        return _from_digits(digits, order)
    if words == ["m"] and len(digits) == 2:  # 2020M03
        return _from_digits(digits, order)
    if len(words) > 1 or words[0] not in _MONTHS:
        return None
    return _from_month_name(digits, _MONTHS[words[0]])


def _from_digits(digits: list[str], order: str) -> str | None:
    lengths = [len(part) for part in digits]
    if len(digits) == 2 and 4 in lengths:
        year, month = digits if lengths[0] == 4 else digits[::-1]
        return _joined(year, int(month), "1")
    if len(digits) != 3:
        return None
    fields = dict(zip("ymd" if lengths[0] == 4 else order, digits, strict=True))
    return _joined(fields["y"], int(fields["m"]), fields["d"])


def _from_month_name(digits: list[str], month: int) -> str | None:
    if len(digits) == 1:
        # "Mar 20" may be a day or a year.
        return _joined(digits[0], month, "1") if len(digits[0]) == 4 else None
    if len(digits) != 2:
        return None
    year, day = digits if len(digits[0]) == 4 else digits[::-1]
    return _joined(year, month, day)


def _joined(year: str, month: int, day: str) -> str | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    return f"{int(full_year(year)):04d}-{month:02d}-{int(day):02d}"
