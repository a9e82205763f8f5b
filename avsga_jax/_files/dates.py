"""Columns of dates. Only listed formats are tried, so that nothing is guessed cell by cell."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from .table import Column

# Separators within a date have become single spaces by the time that these are tried.
_PLAIN_DATES = (
    *("%Y %m %d", "%Y %m", "%m %Y"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d", "%b %Y", "%B %Y", "%d %b %y"),
)
_DAY_FIRST = ("%d %m %Y", "%d %m %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y")
_YEAR_FIRST = ("%y %m %d",)
_CLOCKS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S %p", "%I:%M %p", "%I:%M:%S.%f %p")

_DATE_AND_CLOCK = re.compile(r"(.*?)(?:[T\s,]+(\d{1,2}:\d\d.*?)\s*(Z|UTC|GMT|[+-][\d:]{2,5})?)?")
_COMPACT = re.compile(r"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)?")


def is_compact_date(cell: str) -> bool:
    """Whether the digits could be a date, as in 20240131 or 202401."""
    return bool(_COMPACT.fullmatch(cell))


def read_dates(column: Column, dayfirst: bool | None) -> Float[np.ndarray, " T"]:
    """Seconds from the earliest date."""
    dates, clocks, zones = zip(*map(_parts, column.cells), strict=True)
    days, seconds = _days(column, dates, dayfirst), _seconds(column, clocks, zones)
    elapsed = 86_400 * (days - days.min()) + seconds
    return elapsed - elapsed.min()


def _parts(cell: str) -> tuple[str, str, str]:
    match = _DATE_AND_CLOCK.fullmatch(" ".join(cell.split()))
    assert match
    date, clock, zone = match.groups("")
    if compact := _COMPACT.fullmatch(date):
        date = " ".join(compact.groups(""))
    clock = re.sub(r"(?i)\s*([ap]m)$", r" \1", clock).replace(",", ".")
    zone = "Z" if zone.isalpha() else zone + "00" * (len(zone) == 3)
    return re.sub(r"[-/.,\s]+", " ", date).strip(), clock or "00:00:00", zone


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
