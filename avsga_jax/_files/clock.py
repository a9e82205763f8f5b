"""Read times whose parts, such as the date and the time of day, are in separate columns."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .cells import is_number
from .columns import NumberReader
from .table import Column

_PARTS = ("a year", "a month", "a day", "an hour", "a minute", "a second")
_RANGES = (1000, 9999), (1, 12), (1, 31), (0, 24), (0, 59), (0, 60)
_SECONDS = 3600, 60, 1
_DOTTED = re.compile(r"(\d{1,2})\.(\d\d)\.(\d\d)")
_MIDNIGHT = re.compile(r"24(:00){1,2}")


def joined(parts: Sequence[Column]) -> Column:
    """Return the columns as one, for messages."""
    cells = [" ".join(row) for row in zip(*(part.cells for part in parts), strict=True)]
    return Column(", ".join(part.name for part in parts), cells, parts[0].lines)


def dates_and_seconds(
    parts: Sequence[Column], numbers: NumberReader
) -> tuple[Column, Float[np.ndarray, " T"]]:
    """Return a column of dates, and the seconds that are still to be added to each.

    The parts are a year, a month, a day and so on. A whole date may stand for the first three, and
    a time of day for the last three.
    """
    for part in parts:
        for row in (row for row, cell in enumerate(part.cells) if numbers.is_missing(cell)):
            raise ValueError(f"{part.where(row)} is missing; every row needs its whole time")
    first = parts[0].cells[0]
    count = 3 if is_number(first) and len(first) < 8 else 1
    dates, rest = parts[0].cells, parts[count:]
    if count > 1:
        fields = [_date_field(part, k, numbers) for k, part in enumerate(parts[:3])]
        fields += [["1"] * len(dates)] * (3 - len(fields))
        dates = ["-".join(row) for row in zip(*fields, strict=True)]
    seconds = np.zeros(len(dates))
    if len(rest) == 1 and not all(map(is_number, rest[0].cells)):
        clocks = [_DOTTED.sub(r"\1:\2:\3", cell) for cell in rest[0].cells]
        for row in (row for row, clock in enumerate(clocks) if ":" not in clock):
            raise ValueError(f"{rest[0].where(row)} is not a time of day; write it like 13:45")
        is_late = np.array([bool(_MIDNIGHT.fullmatch(clock)) for clock in clocks])
        clocks = np.where(is_late, "00:00", clocks).tolist()
        dates, seconds = list(map(" ".join, zip(dates, clocks, strict=True))), 86_400.0 * is_late
    elif len(rest) > len(_SECONDS):
        raise ValueError(
            "`time` has too many columns; after the date come an hour, minute and second"
        )
    else:
        for k, part in enumerate(rest):
            seconds += _SECONDS[k] * _within_range(part, 3 + k, numbers)
    return joined(parts)._replace(cells=dates), seconds


def _date_field(part: Column, k: int, numbers: NumberReader) -> list[str]:
    if k == 1 and not any(map(is_number, part.cells)):
        return [cell[:3] for cell in part.cells]  # a month's name
    return [f"{value:.0f}" for value in _within_range(part, k, numbers)]


def _within_range(part: Column, k: int, numbers: NumberReader) -> Float[np.ndarray, " T"]:
    values, (low, high) = numbers.read(part), _RANGES[k]
    is_valid = (low <= values) & (values < high + 1) & ((values % 1 == 0) | (k == 5))
    for row in np.flatnonzero(~is_valid)[:1]:
        raise ValueError(
            f"{part.where(row)} is not {_PARTS[k]} from {low} to {high}; give `time` its columns "
            "in the order year, month, day, hour, minute, second"
        )
    return values
