"""Read a text file in any encoding, find a table in it by its columns' names, and split it."""

import codecs
import csv
import difflib
import re
import unicodedata
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path
from statistics import mode
from typing import NamedTuple

_DELIMITERS = ",;\t|"
_SPACES = " "  # runs of spaces separate the cells only if nothing else does
_LINES_ABOVE_HEADER = 5000
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # xlsx or zip, xls, gzip


class Column(NamedTuple):
    """The cells under one name, with the line of the file that each came from."""

    name: str
    cells: list[str]
    lines: list[int]

    def where(self, row: int) -> str:
        return f"line {self.lines[row]}: {self.cells[row][:60]!r} in column {self.name!r}"


class Table(NamedTuple):
    wanted: list[Column]
    columns: list[Column]
    delimiter: str


class _Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]


def read_table(text: str, wanted: Sequence[str]) -> Table:
    """The rows below the first line that has all the wanted names."""
    lines = text.split("\n")
    header = _find_header(lines[:_LINES_ABOVE_HEADER], wanted)
    places = [_place(name, header) for name in wanted]
    rows = dict(_rows(lines, header, first_is_wanted=0 in places))
    _check_widths(rows, header)
    width = len(header.names)
    rows = {line: cells + [""] * (width - len(cells)) for line, cells in rows.items()}
    rows = {line: cells for line, cells in rows.items() if any(cells[i] for i in places)}
    if not rows:
        raise ValueError(f"there are no rows of data below the header on line {header.line}")
    columns = [
        Column(name, [cells[i] for cells in rows.values()], list(rows))
        for i, name in enumerate(header.names)
    ]
    return Table([columns[i] for i in places], columns, header.delimiter)


def _key(name: str) -> str:
    """What is left of a name without letter case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _headers(lines: list[str], delimiters: str, commented: bool) -> Iterator[_Header]:
    for number, line in enumerate(lines, start=1):
        if line.strip() and line.lstrip().startswith("#") == commented:
            bare = line.lstrip().lstrip("#") if commented else line
            for delimiter in delimiters:
                try:
                    yield _Header(number, delimiter, next(_split([bare], delimiter)))
                except csv.Error:
                    continue


def _find_header(lines: list[str], wanted: Sequence[str]) -> _Header:
    keys = set(map(_key, wanted))
    # A header behind a # is how NumPy writes one, but a comment may also just list the columns.
    for delimiters in (_DELIMITERS, _SPACES):
        for commented in (False, True):
            for header in _headers(lines, delimiters, commented):
                if keys <= set(map(_key, header.names)):
                    return header
    raise ValueError(_no_header(lines, wanted))


def _no_header(lines: list[str], wanted: Sequence[str]) -> str:
    def near(name: str, header: _Header) -> list[str]:
        known = {_key(other): other for other in header.names}
        return [known[key] for key in difflib.get_close_matches(_key(name), known, n=1)]

    def likeness(header: _Header) -> tuple[int, bool]:
        return sum(bool(near(name, header)) for name in wanted), len(header.names) > 1

    best = max(_headers(lines[:200], _DELIMITERS + _SPACES, False), key=likeness, default=None)
    if best is None:
        return "the file is empty, or has only comments"
    name = next(name for name in wanted if _key(name) not in map(_key, best.names))
    hint = "".join(
        f"; did you mean {match!r}?" for match in near(name, best) if match not in wanted
    )
    return f"there is no column {name!r}: line {best.line} has {best.names!r:.300}{hint}"


def _place(name: str, header: _Header) -> int:
    exact = [i for i, other in enumerate(header.names) if other == name]
    places = exact or [i for i, other in enumerate(header.names) if _key(other) == _key(name)]
    if len(places) > 1:
        raise ValueError(
            f"line {header.line}: columns {places[0] + 1} and {places[1] + 1} are both called "
            f"{name!r}; rename one of them"
        )
    return places[0]


def _split(lines: Iterator[str] | list[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == _SPACES:
        lines = (" ".join(line.split()) for line in lines)
    for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True):
        yield [cell.strip() for cell in cells]


def _rows(
    lines: list[str], header: _Header, first_is_wanted: bool
) -> Iterator[tuple[int, list[str]]]:
    """Each row with its first line's number, without blanks, comments and repeated headers."""
    numbers: list[int] = []

    def feed() -> Iterator[str]:
        for number, line in enumerate(lines[header.line :], start=header.line + 1):
            if numbers or not _is_comment(line.strip(), header, first_is_wanted):
                numbers.append(number)
                yield line + "\n"

    try:
        for cells in _split(feed(), header.delimiter):
            if any(cells) and cells != header.names:
                yield numbers[0], cells
            numbers.clear()
    except csv.Error as error:
        raise ValueError(f"line {numbers[0]}: a quotation mark is out of place ({error})") from None


def _is_comment(line: str, header: _Header, first_is_wanted: bool) -> bool:
    if not line.startswith(("#", "```")) or _SPREADSHEET_ERROR.match(line):
        return False
    # A label such as #12 in the first column is data.
    labelled = line[1:2].strip() and line.count(header.delimiter) >= len(header.names) - 1
    return first_is_wanted or not labelled


def _check_widths(rows: dict[int, list[str]], header: _Header) -> None:
    """Empty cells may be added to every row's end, or left off it; anything else shifts columns."""
    width = len(header.names)
    usual = mode(map(len, rows.values())) if rows else width
    for line, cells in rows.items():
        long = any(cells[width:]) or len(cells) > max(width, usual)
        if long or (len(cells) < width and header.delimiter == _SPACES):
            raise ValueError(
                f"line {line} has {len(cells)} cells but the header on line {header.line} has "
                f"{width}; put quotes around any cell that holds {header.delimiter!r}, "
                "and write NaN for a missing number"
            )


def read_text(path: str | PathLike[str]) -> str:
    """The file's text, without a byte-order mark and with every line ended by a line feed."""
    data = Path(path).expanduser().read_bytes()
    if data.startswith(_ARCHIVES):
        raise ValueError(f"{path} is a workbook or an archive; save it as text, such as CSV")
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    raise ValueError(f"{path} is not text, or is damaged; save it again as UTF-8")


def _encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return (encoding,)
    # Unmarked UTF-16 shows in the zero byte beside each Latin letter.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if abs(even - odd) > len(data) / 4:
        return ("utf-16-be" if even > odd else "utf-16-le",)
    return "utf-8", "cp1252", "latin-1"
