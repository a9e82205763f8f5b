"""Columns of numbers, with decimal points or commas, and columns of dates.

Only listed formats are tried, so that nothing is guessed cell by cell.
"""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from .cells import date_parts, missing_words, number
from .table import Column, Table

# Separators within a date have become single spaces by the time that these are tried.
_PLAIN_DATES = (
    *("%Y %m %d", "%Y %m", "%m %Y"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d", "%b %Y", "%B %Y", "%d %b %y"),
)
_DAY_FIRST = ("%d %m %Y", "%d %m %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y")
_YEAR_FIRST = ("%y %m %d",)
_CLOCKS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S %p", "%I:%M %p", "%I:%M:%S.%f %p")


class NumberReader:
    """Reads the numbers of one table. `decimal` is the user's choice of mark, if they made one."""

    def __init__(self, table: Table, decimal: str | None, missing: Iterable[str | float]) -> None:
        self._table, self._marks = table, [decimal] if decimal else [".", ","]
        self._missing = missing_words(missing)
        self._sentinels = [number(str(word), ".") for word in missing]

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
        readings = {mark: np.array([number(c, mark) for c in column.cells]) for mark in self._marks}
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
            [row for row in given if not np.isfinite(number(column.cells[row], mark))]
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


def read_dates(column: Column, dayfirst: bool | None) -> Float[np.ndarray, " T"]:
    """Seconds from the earliest date."""
    dates, clocks, zones = zip(*map(date_parts, column.cells), strict=True)
    days, seconds = _days(column, dates, dayfirst), _seconds(column, clocks, zones)
    elapsed = 86_400 * (days - days.min()) + seconds
    return elapsed - elapsed.min()


def _days(column: Column, dates: Sequence[str], dayfirst: bool | None) -> Float[np.ndarray, " T"]:
    plain = _parse(dates, _PLAIN_DATES) / 86_400
    if np.isfinite(plain).all():
        return plain
    orders = {None: [_DAY_FIRST, _MONTH_FIRST], True: [_DAY_FIRST], False: [_MONTH_FIRST]}[dayfirst]
    readings = [np.fmin(plain, _parse(dates, order) / 86_400) for order in orders]
    whole = [days for days in readings if np.isfinite(days).all()]
    if not whole:
        raise ValueError(_unreadable(column, readings, dayfirst))
    if dayfirst is None:
        year_first = _parse(dates, _YEAR_FIRST) / 86_400
        whole += [year_first] if np.isfinite(year_first).all() else []
    for other in whole[1:]:
        if (differ := other != whole[0]).any():
            raise ValueError(
                f"{column.where(int(differ.argmax()))} can be read in more than one order, as can "
                "every other date; pass dayfirst=True for day/month/year or dayfirst=False for "
                "month/day/year"
            )
    return whole[0]


def _unreadable(column: Column, readings: list[np.ndarray], dayfirst: bool | None) -> str:
    misfits = np.isnan(readings)
    if (hopeless := misfits.all(axis=0)).any():
        order = "" if dayfirst is None else f" with dayfirst={dayfirst}"
        return (
            f"{column.where(int(hopeless.argmax()))} is not a date{order}; write it like "
            "2024-01-31, or put # before a line that is not data"
        )
    month_first, day_first = map(int, misfits.argmax(axis=1))
    return (
        f"{column.where(day_first)} has the day first, but {column.where(month_first)} has the "
        "month first; use one order throughout"
    )


def _seconds(column: Column, clocks: Sequence[str], zones: Sequence[str]) -> np.ndarray:
    """The time of day, less the zone's offset."""
    if any(zones) and not all(zones):
        raise ValueError(
            f"{column.where(zones.index(''))} has no time zone, but other rows have one; "
            "give it in every row or in none"
        )
    texts = [f"1970-01-01 {clock}{zone or 'Z'}" for clock, zone in zip(clocks, zones, strict=True)]
    seconds = _parse(texts, [f"%Y-%m-%d {clock}%z" for clock in _CLOCKS])
    if (wrong := np.isnan(seconds)).any():
        raise ValueError(
            f"{column.where(int(wrong.argmax()))} has a time of day that cannot be read; "
            "write it like 13:45:00 or 13:45:00+01:00"
        )
    return seconds


def _parse(texts: Sequence[str], formats: Sequence[str]) -> Float[np.ndarray, " T"]:
    """Seconds since 1970 by the first format that fits each text, or NaN."""
    # pandas reads "now" and "today" whatever the format.
    series = pd.Series([text if re.search(r"\d", text) else "" for text in texts])
    seconds = np.full(len(texts), np.nan)
    for form in formats:
        stamps = pd.to_datetime(series[np.isnan(seconds)], format=form, errors="coerce", utc=True)
        stamps = stamps.dropna().dt.tz_localize(None)
        if "%y" in form and len(stamps):
            stamps = _continue_centuries(stamps)
        seconds[stamps.index] = (stamps.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return seconds


def _continue_centuries(stamps: "pd.Series[pd.Timestamp]") -> "pd.Series[pd.Timestamp]":
    """Put each two-digit year in the century nearest to the row before: 68 is followed by 69."""
    years = np.unwrap(stamps.dt.year.to_numpy(), period=100)
    years -= 100 * (years.max() > stamps.dt.year.max())
    parts = pd.DataFrame({"year": years, "month": stamps.dt.month, "day": stamps.dt.day})
    return pd.to_datetime(parts, errors="coerce")
