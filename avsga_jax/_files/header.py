"""Where a table begins and how it is split: by its columns' names, or else by its rows of data."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from statistics import mode
from typing import NamedTuple

from .cells import is_number, is_time

SPACES = " "  # runs of spaces separate the cells only if nothing else does
_DELIMITERS = ",;\t|"
_UNDIVIDED = "\x1f"  # for a single column, in which a comma is part of a number
_LINES_ABOVE_DATA = 5000


class Header(NamedTuple):
    line: int  # 0 if the columns go by number alone
    delimiter: str
    names: list[str]

    def place(self, column: str | int) -> int:
        if not isinstance(column, str):
            if column >= len(self.names):
                raise ValueError(
                    f"there is no column {column}: line {self.line} has {len(self.names)}, and "
                    "they are counted from 0"
                )
            return column
        exact = [i for i, name in enumerate(self.names) if name == column]
        places = exact or [i for i, name in enumerate(self.names) if _key(name) == _key(column)]
        if len(places) > 1:
            raise ValueError(
                f"line {self.line}: columns {places[0]} and {places[1]} are both called "
                f"{column!r}; ask for one by its number"
            )
        return places[0]


def split(lines: Iterable[str], delimiter: str, strict: bool = True) -> Iterator[list[str]]:
    if delimiter == SPACES:
        lines = (" ".join(line.split()) for line in lines)
    for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict):
        yield [cell.strip() for cell in cells]


def glance(line: str, delimiter: str) -> list[str]:
    """The cells of a line that need not be a row."""
    return next(split([line[: csv.field_size_limit()]], delimiter, strict=False))


def by_names(lines: list[str], wanted: Sequence[str]) -> Header:
    """The first line that has them all."""
    lines, keys = lines[:_LINES_ABOVE_DATA], set(map(_key, wanted))
    # A header behind a # is how NumPy writes one, but a comment may also just list the columns.
    for delimiters in (_DELIMITERS, SPACES):
        for commented in (False, True):
            for header in _headers(lines, delimiters, commented):
                if keys <= set(map(_key, header.names)):
                    return header if header.names[1:] else header._replace(delimiter=_UNDIVIDED)
    raise ValueError(_no_header(lines, wanted))


def by_numbers(lines: list[str], wanted: Sequence[int], timed: bool, decimal: str | None) -> Header:
    """With the delimiter under which most lines are rows of data. If `timed`, time comes first."""
    lines = [line for line in lines[:_LINES_ABOVE_DATA] if not line.lstrip().startswith("#")]

    def wide_enough(delimiter: str) -> list[list[str]]:
        fewest = max(*wanted, delimiter != SPACES) + 1
        return [cells for line in lines if len(cells := glance(line, delimiter)) >= fewest]

    def is_data(cells: list[str]) -> bool:
        given = [cells[i] for i in wanted[timed:] if cells[i]]
        return (not timed or is_time(cells[wanted[0]])) and (
            not given or any(map(is_number, given))
        )

    def merit(delimiter: str) -> tuple[int, float]:
        rows = list(filter(is_data, tables[delimiter]))
        cells = [cell for row in rows for cell in row if cell]
        return len(rows), sum(map(is_time, cells)) / max(len(cells), 1)

    tables = {each: wide_enough(each) for each in ("\t;| ," if decimal == "," else "\t;|, ")}
    delimiter = max(tables, key=merit)
    if not (rows := list(filter(is_data, tables[delimiter]))):
        raise ValueError(
            f"no line has {'a time and ' * timed}numbers in the columns {list(wanted)}, which are "
            "counted from 0"
        )
    if delimiter == "," and not timed and all(is_number(",".join(row)) for row in rows):
        if decimal is None and max(wanted) == 0:
            raise ValueError(
                f"{','.join(rows[0])!r} may be one number or two; pass decimal=',' for one, or "
                "decimal='.' for two"
            )
        if decimal == ",":
            return Header(0, _UNDIVIDED, ["0"])
    # A header above the data may have a last column that few rows fill.
    titled = len(tables[delimiter][0]) * (delimiter != SPACES and tables[delimiter][0] != rows[0])
    return Header(0, delimiter, list(map(str, range(max(mode(map(len, rows)), titled)))))


def _key(name: str) -> str:
    """What is left of a name without letter case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _headers(lines: list[str], delimiters: str, commented: bool) -> Iterator[Header]:
    for number, line in enumerate(lines, start=1):
        if line.strip() and line.lstrip().startswith("#") == commented:
            bare = line.lstrip().lstrip("#") if commented else line
            for delimiter in delimiters:
                try:
                    yield Header(number, delimiter, next(split([bare], delimiter)))
                except csv.Error:
                    continue


def _no_header(lines: list[str], wanted: Sequence[str]) -> str:
    def near(name: str, header: Header) -> list[str]:
        known = {_key(other): other for other in header.names}
        return [known[key] for key in difflib.get_close_matches(_key(name), known, n=1)]

    def likeness(header: Header) -> tuple[int, bool]:
        return sum(bool(near(name, header)) for name in wanted), len(header.names) > 1

    best = max(_headers(lines[:200], _DELIMITERS + SPACES, False), key=likeness, default=None)
    if best is None:
        return "the file is empty, or has only comments"
    name = next(name for name in wanted if _key(name) not in map(_key, best.names))
    hint = "".join(
        f"; did you mean {match!r}?" for match in near(name, best) if match not in wanted
    )
    return f"there is no column {name!r}: line {best.line} has {best.names!r:.300}{hint}"
