"""Columns of numbers, written with decimal points or with decimal commas."""

import re
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from .table import Column, Table

_MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "nd", "null", "none", ".", "-", "--", "–"})
_PLAIN = str.maketrans("−–－．，\u00a0\u202f\u2009’", "---.,   '")


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)"
    return re.compile(rf"[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class NumberReader:
    """Reads the numbers of one table. `decimal` is the user's choice of mark, if they made one."""

    def __init__(self, table: Table, decimal: str | None, missing: Iterable[str | float]) -> None:
        self._table, self._marks = table, [decimal] if decimal else list(_PATTERNS)
        self._missing = _MISSING | {str(word).strip().casefold() for word in missing}
        self._sentinels = [_value(str(word), ".") for word in missing]

    def is_missing(self, cell: str) -> bool:
        return cell.casefold() in self._missing

    def read(self, column: Column) -> Float[np.ndarray, " T"]:
        """The column's values, with NaN for missing ones."""
        readings = self._readings(column)
        if not readings:
            raise ValueError(self._unreadable(column))
        if len(readings) == 2 and (differ := np.abs(readings["."] - readings[","]) > 0).any():
            values = readings[self._settle(column, int(differ.argmax()))]
        else:
            values = next(iter(readings.values()))
        return np.where(np.isin(values, self._sentinels), np.nan, values)

    def _readings(self, column: Column) -> dict[str, Float[np.ndarray, " T"]]:
        """The values under each decimal mark that suits every cell."""
        given = np.array([not self.is_missing(cell) for cell in column.cells])
        readings = {mark: np.array([_value(c, mark) for c in column.cells]) for mark in self._marks}
        return {
            mark: np.where(given, values, np.nan)
            for mark, values in readings.items()
            if np.isfinite(values[given]).all()
        }

    def _settle(self, column: Column, row: int) -> str:
        """Decide between 1.234 and 1234 by the other columns, or else by the kind of file."""
        marks = [list(self._readings(other)) for other in self._table.columns]
        shown = {options[0] for options in marks if len(options) == 1}
        if len(shown) == 1:
            return shown.pop()
        if "," not in column.cells[row] and self._table.delimiter != ";" and not shown:
            return "."
        raise ValueError(
            f"{column.where(row)} may have a decimal mark or a thousands separator; "
            "pass decimal='.' or decimal=','"
        )

    def _unreadable(self, column: Column) -> str:
        given = [row for row, cell in enumerate(column.cells) if not self.is_missing(cell)]
        misfits = [
            [row for row in given if not np.isfinite(_value(column.cells[row], mark))]
            for mark in self._marks
        ]
        if text := set(misfits[0]).intersection(misfits[-1]):
            row = min(text)
            return (
                f"{column.where(row)} is not a finite number; correct it, or pass "
                f"missing=[{column.cells[row][:60]!r}] if it stands for a missing value"
            )
        return (
            f"{column.where(misfits[0][0])} has a decimal comma, but "
            f"{column.where(misfits[1][0])} has a point; use one decimal mark throughout"
        )


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell.translate(_PLAIN)) for pattern in _PATTERNS.values())


def _value(cell: str, mark: str) -> float:
    """NaN unless the cell is a number with this decimal mark."""
    plain = cell.translate(_PLAIN)
    if not _PATTERNS[mark].fullmatch(plain):
        return np.nan
    return float(re.sub(rf"[^\deE+\-{mark}]", "", plain).replace(",", "."))
