"""The rows of a table, as columns of cells."""

import csv
import re
from collections.abc import Container, Iterator, Sequence
from statistics import mode
from typing import NamedTuple

from .cells import is_number, is_time
from .header import SPACES, Header, by_names, by_numbers, glance, split

_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_THOUSANDS = re.compile(r"(^|,)[+-]?[1-9]\d{0,2},\d{3}(\.\d*)?,")

Rows = dict[int, list[str]]  # by the number of each one's first line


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
    skipped: dict[int, str]  # the lines that were left out, and might have been data


def read_table(
    text: str,
    wanted: Sequence[str | int],
    timed: bool,
    decimal: str | None,
    missing: Container[str],
) -> Table:
    """If it is `timed` the first wanted column holds the times. If not, every row is a step."""
    lines, names = text.split("\n"), [name for name in wanted if isinstance(name, str)]
    numbers = [number for number in wanted if not isinstance(number, str)]
    header = by_names(lines, names) if names else by_numbers(lines, numbers, timed, decimal)
    places, width = list(map(header.place, wanted)), len(header.names)
    first, skipped = _first_row(lines, header, places, timed, missing)
    rows = dict(_rows(lines, first, header, 0 in places))
    _check_widths({line: cells for line, cells in rows.items() if any(cells)}, header)
    full = {line: cells + [""] * (width - len(cells)) for line, cells in rows.items()}
    kept = [line for line, cells in full.items() if any(cells[i] for i in places)]
    if not kept:
        raise ValueError(f"there are no rows of data below the header on line {header.line}")
    if not timed:  # an empty row is then a missing value, and a blank line may be meant as one
        steps = [line for line in rows if line <= kept[-1]]
        skipped |= {line: "" for line in steps if not rows[line]}
        kept = [line for line in steps if rows[line]]
    columns = [
        Column(name, [full[line][i] for line in kept], kept) for i, name in enumerate(header.names)
    ]
    return Table([columns[i] for i in places], columns, header.delimiter, skipped)


def _first_row(
    lines: list[str], header: Header, places: list[int], timed: bool, missing: Container[str]
) -> tuple[int, dict[int, str]]:
    """The line on which the data begin, and the rows of units or notes above it."""

    def own(cells: list[str]) -> list[str]:
        return [cells[i] if i < len(cells) else "" for i in places]

    def has_words(cells: list[str]) -> bool:
        return any(cell.casefold() not in missing and not is_time(cell) for cell in cells)

    def is_data(cells: list[str]) -> bool:
        if cells in ([], [""]) or (not header.line and len(cells) <= max(places)):
            return False
        if timed:
            return is_time(own(cells)[0])
        # Dashes alone may be the units of pure numbers, and an empty row may lie above a header.
        void = not has_words(cells) and (
            any(map(str.isalpha, cells)) or (not any(cells) and header.line > 0)
        )
        gap = void or (any(map(is_time, cells)) and not has_words(own(cells)))
        return gap or any(map(is_number, own(cells)))

    notes: Rows = {}
    for first, line in enumerate(lines[header.line :], start=header.line + 1):
        if not _is_comment(line.strip(), header, 0 in places):
            if is_data(cells := glance(line, header.delimiter)):
                break
            if any(cells) and cells != header.names:
                notes[first] = cells
    else:
        return header.line + 1, {}
    if not header.line:  # titles and a header are then to be expected
        under = [line for line, cells in notes.items() if len(cells) == len(header.names)][1:]
        notes = {n: c for n, c in notes.items() if n in under or any(map(is_time, own(c)))}
    return first, {line: lines[line - 1] for line in notes}


def _rows(
    lines: list[str], first: int, header: Header, first_is_wanted: bool
) -> Iterator[tuple[int, list[str]]]:
    """Without comments and repeated headers. A blank line has no cells."""
    numbers: list[int] = []

    def feed() -> Iterator[str]:
        for number, line in enumerate(lines[first - 1 :], start=first):
            if numbers or not _is_comment(line.strip(), header, first_is_wanted):
                numbers.append(number)
                yield line + "\n"

    try:
        for cells in split(feed(), header.delimiter):
            if cells != header.names or not header.line:
                yield numbers[0], cells if lines[numbers[0] - 1].strip(" ") else []
            numbers.clear()
    except csv.Error as error:
        raise ValueError(f"line {numbers[0]}: a quotation mark is out of place ({error})") from None


def _is_comment(line: str, header: Header, first_is_wanted: bool) -> bool:
    if not line.startswith(("#", "```")) or _SPREADSHEET_ERROR.match(line):
        return False
    # A label such as #12 in the first column is data.
    labelled = line[1:2].strip() and line.count(header.delimiter) >= len(header.names) - 1
    return first_is_wanted or not labelled


def _check_widths(rows: Rows, header: Header) -> None:
    """Empty cells may be added to a row's end, or left off it; anything else shifts columns."""
    width, delimiter = len(header.names), header.delimiter
    usual = max(width, mode(map(len, rows.values())) if rows else 0)
    # Where the last column may be empty, a comma within a number can push a value into it.
    risky = delimiter == "," and not all(any(cells[width - 1 :]) for cells in rows.values())
    for line, cells in rows.items():
        pushed = risky and len(cells) > usual and _THOUSANDS.search(",".join(cells))
        if pushed or any(cells[width:]) or (len(cells) < width and delimiter == SPACES):
            others = f"the header on line {header.line} has" if header.line else "most rows have"
            advice = ". If the header leaves columns out, give all by number" if header.line else ""
            raise ValueError(
                f"line {line} has {len(cells)} cells but {others} {width}; put quotes around any "
                f"cell that holds {delimiter!r}, and write NaN for a missing number{advice}"
            )
