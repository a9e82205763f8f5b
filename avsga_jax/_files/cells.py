"""What one cell may hold: a number, a date, or a word for a missing value."""

import re
from collections.abc import Iterable
from math import nan

_MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "nd", "null", "none", ".", "-", "--", "–"})
_PLAIN = str.maketrans("−–－．，\u00a0\u202f\u2009’", "---.,   '")
_DATE_AND_CLOCK = re.compile(r"(.*?)(?:[T\s,]+(\d{1,2}:\d\d.*?)\s*(Z|UTC|GMT|[+-][\d:]{2,5})?)?")
_COMPACT = re.compile(r"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)?")
_DATE_PART = re.compile(r"(?i)\d+|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*")


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def missing_words(more: Iterable[str | float]) -> frozenset[str]:
    """The usual ones and the user's, in lower case."""
    return _MISSING | {str(word).strip().casefold() for word in more}


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell.translate(_PLAIN)) for pattern in _PATTERNS.values())


def number(cell: str, mark: str) -> float:
    """NaN unless the cell is a number with this decimal mark."""
    plain = cell.translate(_PLAIN)
    if not _PATTERNS[mark].fullmatch(plain):
        return nan
    return float(re.sub(rf"[^\deE+\-{mark}]", "", plain).replace(",", "."))


def is_compact_date(cell: str) -> bool:
    """Whether the digits could be a date, as in 20240131 or 202401."""
    return bool(_COMPACT.fullmatch(cell))


def date_parts(cell: str) -> tuple[str, str, str]:
    """The date with single spaces as separators, the time of day, and the zone."""
    match = _DATE_AND_CLOCK.fullmatch(" ".join(cell.split()))
    assert match
    date, clock, zone = match.groups("")
    if compact := _COMPACT.fullmatch(date):
        date = " ".join(compact.groups(""))
    clock = re.sub(r"(?i)\s*([ap]m)$", r" \1", clock).replace(",", ".")
    zone = "Z" if zone.isalpha() else zone + "00" * (len(zone) == 3)
    return re.sub(r"[-/.,\s]+", " ", date).strip(), clock or "00:00:00", zone


def is_time(cell: str) -> bool:
    """Whether it is a number, or is meant as a date."""
    parts = date_parts(cell)[0].split()
    return is_number(cell) or (len(parts) in (2, 3) and all(map(_DATE_PART.fullmatch, parts)))
