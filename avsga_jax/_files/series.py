"""Time series from the files that people and spreadsheets write. Nothing here imports JAX."""

import warnings
from collections.abc import Sequence
from math import inf
from numbers import Integral, Real
from os import PathLike
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .cells import is_compact_date, is_number, missing_words
from .clock import dates_and_seconds, joined
from .columns import NumberReader, read_dates
from .table import Column, read_table
from .text import read_text

_SECONDS = {
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86_400.0,
    "week": 7 * 86_400.0,
    "month": 365.25 / 12 * 86_400.0,
    "year": 365.25 * 86_400.0,
}


def read_series(
    path: str | PathLike[str],
    *,
    time: str | int | Sequence[str | int] | None = None,
    columns: str | int | Sequence[str | int],
    unit: str | None = None,
    step: float | None = None,
    dayfirst: bool | None = None,
    backwards: bool = False,
    decimal: Literal[".", ","] | None = None,
    missing: str | float | Sequence[str | float] = (),
    duplicates: Literal["first", "last", "mean"] | None = None,
    sort: bool = False,
) -> tuple[Float[np.ndarray, " T"], Float[np.ndarray, "T columns"]]:
    """Increasing times `ts` and the values `xs` of `columns`, from a CSV file or the like.

    Missing values are NaN. Where the file can be read in two ways, a `ValueError` names the line
    and the option that settles it. Rows of units or notes under the header are skipped, with a
    warning that names them.

    Args:
        time: The column of dates or numbers; None, with `step`, if there is none. It may be a list
            of columns: a date and a time of day, or a year, month, day, hour, minute and second.
        columns: Those of the values. A column goes by its name, in which letter case and spaces do
            not matter, or by its number from 0. With numbers alone no header is needed.
        unit: Count dates from the earliest in this unit: "second", "day", "year" and so on.
        step: Use the times 0, step, 2·step, ... instead, as for trading days.
        dayfirst: Whether 01/02/2024 is in February, if no date in the file shows it.
        backwards: The column holds ages, and `ts` is minus the age.
        decimal: The decimal mark, if no number in the file shows it.
        missing: More words or numbers, such as -999, that stand for a missing value.
        duplicates: What to keep of rows with the same time.
        sort: Accept rows that are neither oldest first nor newest first.
    """
    times: list[Any] = [] if time is None else [time] if np.isscalar(time) else list(time)  # type: ignore[arg-type]
    wanted, time = _check_columns(times, columns), times or None
    if step is not None and not (isinstance(step, Real) and 0 < float(step) < inf):
        raise ValueError(f"step must be a positive number, not {step!r}")
    if time is None and (step is None or unit or backwards or duplicates or sort):
        raise ValueError(
            "without a `time` column give `step`, the time between two rows, and none of `unit`, "
            "`backwards`, `duplicates` and `sort`"
        )
    _check_choice("unit", unit, [None, *_SECONDS])
    _check_choice("dayfirst", dayfirst, [None, True, False])
    _check_choice("backwards", backwards, [True, False])
    _check_choice("decimal", decimal, [None, ".", ","])
    _check_choice("duplicates", duplicates, [None, "first", "last", "mean"])
    _check_choice("sort", sort, [True, False])
    text = read_text(path)
    try:
        words = [missing] if isinstance(missing, str | int | float | np.number) else missing
        table = read_table(text, wanted, time is not None, decimal, missing_words(words))
        clock, numbers = table.wanted[0], NumberReader(table, decimal, words)
        if time is None:
            ts = np.arange(float(len(clock.cells)))
        elif len(times) > 1:
            clock = joined(parts := table.wanted[: len(times)])
            dates, seconds = dates_and_seconds(parts, numbers)
            ts = _in_unit(clock, read_dates(dates, dayfirst) + seconds, unit, step, backwards)
        elif _holds_dates(clock, unit):
            ts = _in_unit(clock, read_dates(clock, dayfirst), unit, step, backwards)
        else:
            ts = _read_numeric_times(clock, numbers, unit, backwards)
        measured = table.wanted[len(times) :]
        xs = np.column_stack([_read_values(column, numbers) for column in measured])
        ts, xs = _merge(clock, ts, xs, _order(clock, ts, sort), duplicates)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if table.skipped:
        warnings.warn(f"{path}: {_skipped(table.skipped)}", stacklevel=2)
    return (ts if step is None else float(step) * np.arange(len(ts))), xs


def _check_columns(times: list[Any], columns: Any) -> list[str | int]:
    values: list[Any] = [columns] if np.isscalar(columns) else list(columns)
    wanted = [*times, *values]
    for column in wanted:
        if isinstance(column, bool) or not isinstance(column, str | Integral):
            raise TypeError(f"a column goes by its name or by its number, not by {column!r}")
        if not isinstance(column, str) and column < 0:
            raise ValueError(f"columns are counted from 0, so there is no column {column}")
    if not values:
        raise ValueError("columns is empty; name at least one column of values")
    return [column if isinstance(column, str) else int(column) for column in wanted]


def _skipped(lines: dict[int, str]) -> str:
    named = [f"line {n} ({repr(text[:40]) if text else 'blank'})" for n, text in lines.items()]
    more = f" and {len(named) - 10:,} more, up to line {max(lines)}" * (len(named) > 10)
    return (
        f"skipped {', '.join(named[:10])}{more}; correct any that is data, with NaN for a missing "
        "value, and put # before any other"
    )


def _check_choice(name: str, value: Any, choices: list[Any]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def _holds_dates(clock: Column, unit: str | None) -> bool:
    # 202401 is as likely a number as a month, but a whole column like 20240131 is not.
    if all(is_compact_date(cell) and (unit or len(cell) == 8) for cell in clock.cells):
        return True
    return 2 * sum(map(is_number, clock.cells)) < sum(map(bool, clock.cells))


def _in_unit(
    clock: Column, seconds: np.ndarray, unit: str | None, step: float | None, backwards: bool
) -> Float[np.ndarray, " T"]:
    """Return the dates, counted from the earliest."""
    if backwards:
        raise ValueError(
            f"{clock.where(0)} is a date, and backwards is for ages; leave it out, since rows "
            "that come newest first are put in order anyway"
        )
    if unit is None and step is None:
        raise ValueError(
            f"{clock.where(0)} is a date; pass unit='day', 'year' or another to count the time "
            "in, or step for equal gaps"
        )
    return (seconds - seconds.min()) / _SECONDS[unit or "second"]


def _read_numeric_times(
    clock: Column, numbers: NumberReader, unit: str | None, backwards: bool
) -> Float[np.ndarray, " T"]:
    for row, cell in enumerate(clock.cells):
        if not is_number(cell):
            raise ValueError(
                f"{clock.where(row)} is not a time; correct it, or put # before a line that is "
                "not data"
            )
    if unit is not None:
        raise ValueError(
            f"{clock.where(0)} is a number, and unit={unit!r} is for dates; leave unit out to "
            "take the numbers as they are, or format a spreadsheet's serial numbers as dates"
        )
    ts = numbers.read(clock)
    if (gaps := np.isnan(ts)).any():
        raise ValueError(f"{clock.where(int(gaps.argmax()))} is missing; every row needs a time")
    return 0.0 - ts if backwards else ts


def _read_values(column: Column, numbers: NumberReader) -> Float[np.ndarray, " T"]:
    values = numbers.read(column)
    if np.isnan(values).all():
        raise ValueError(f"column {column.name!r} has no values; choose another")
    return values


def _order(clock: Column, ts: Float[np.ndarray, " T"], sort: bool) -> Int[np.ndarray, " T"]:
    """A row out of line is more often a mistyped date than a shuffled file, so it is not sorted."""
    directions = np.sign(np.diff(ts))
    against = directions == (-1 if directions.sum() >= 0 else 1)
    if against.any() and not sort:
        row = int(against.argmax())
        raise ValueError(
            f"{clock.where(row + 1)} is out of order after {clock.cells[row]!r}; correct it, or "
            "pass sort=True"
        )
    return np.argsort(ts, kind="stable")


def _merge(
    clock: Column, ts: np.ndarray, xs: np.ndarray, order: np.ndarray, duplicates: str | None
) -> tuple[Float[np.ndarray, " T"], Float[np.ndarray, "T columns"]]:
    """The rows in order, with one for each time."""
    repeats = np.flatnonzero(np.diff(ts[order]) == 0)
    if not repeats.size:
        return ts[order], xs[order]
    if duplicates is None:
        first, second = order[repeats[0] : repeats[0] + 2]
        raise ValueError(
            f"{clock.where(second)} comes twice, first on line {clock.lines[first]}. If another "
            "column has the rest of the time, list both, as in time=['Date', 'Time']; otherwise "
            "delete one, or pass duplicates='first', 'last' or 'mean'"
        )
    merged = pd.DataFrame(xs).groupby(ts).agg(duplicates)
    return np.array(merged.index), np.array(merged)
