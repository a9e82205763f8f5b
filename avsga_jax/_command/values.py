"""Readers of the values in a model file. Each takes the value and where it stands."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from .._ground.checks import suggest
from .._model.expressions import Expression

Reader = Callable[[Any, str], Any]


def refuse(value: Any, where: str, wanted: str) -> ValueError:
    shown = str(value).lower() if isinstance(value, bool) else f"{value!r:.60}"
    return ValueError(f"{where} must be {wanted}, not {shown}")


def text(value: Any, where: str) -> str:
    if not isinstance(value, str):
        raise refuse(value, where, "text in quotes")
    return value


def texts(value: Any, where: str) -> list[str]:
    return [text(item, where) for item in (value if isinstance(value, list) else [value])]


def flag(value: Any, where: str) -> bool:
    if not isinstance(value, bool):
        raise refuse(value, where, "true or false, without quotes")
    return value


def number(value: Any, where: str) -> float:
    """A number, or arithmetic on numbers in quotes, such as "1/252"."""
    if type(value) not in (int, float, str):
        raise refuse(value, where, "a number")
    result = float(Expression.parse(str(value) if type(value) is int else value, (), where)({}))
    if not math.isfinite(result):
        raise refuse(value, where, "finite")
    return result


def positive(value: Any, where: str) -> float:
    if (result := number(value, where)) <= 0:
        raise refuse(value, where, "above 0")
    return result


def numbers(value: Any, where: str) -> Any:
    """A number, or lists of them to any depth."""
    if isinstance(value, list):
        return [numbers(item, where) for item in value]
    return number(value, where)


def count(least: int, most: int) -> Reader:
    def read(value: Any, where: str) -> int:
        if not least <= (result := number(value, where)) <= most or not result.is_integer():
            raise refuse(value, where, f"a whole number from {least} to {most:,}")
        return int(result)

    return read


def formula(value: Any, where: str) -> Any:
    if type(value) not in (int, float, str):
        raise refuse(value, where, "an expression in quotes, or a number")
    return value if isinstance(value, str) else number(value, where)


def formulas(value: Any, where: str) -> Any:
    if isinstance(value, list):
        return [formula(item, where) for item in value]
    return formula(value, where)


def ends(value: Any, where: str) -> list[float]:
    if not isinstance(value, list) or len(value) != 2:
        raise refuse(value, where, "a pair such as [0, 1], [0, inf] or [-inf, 1]")
    open_ends = (math.inf, -math.inf, "inf", "-inf")
    return [float(end) if end in open_ends else number(end, where) for end in value]


def each(read: Reader) -> Reader:
    """A table whose keys are the user's own names."""

    def read_each(value: Any, where: str) -> dict[str, Any]:
        return {key: read(item, _within(where, key)) for key, item in _table(value, where).items()}

    return read_each


def table(readers: Mapping[str, Reader], required: tuple[str, ...] = ()) -> Reader:
    """A table with known keys."""

    def read_table(value: Any, where: str) -> dict[str, Any]:
        check_keys(_table(value, where), readers, where)
        for key in required:
            if key not in value:
                raise ValueError(f"{where} lacks the key {key!r}")
        return {key: readers[key](item, _within(where, key)) for key, item in value.items()}

    return read_table


def check_keys(given: Iterable[str], known: Collection[str], where: str) -> None:
    for key in given:
        if key not in known:
            raise ValueError(f"{where} has an unknown key {key!r}{suggest(key, known)}")


def _table(value: Any, where: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise refuse(value, where, "a table of `name = value`")
    return value


def _within(where: str, key: str) -> str:
    return f"{where}{' ' if where.endswith(']') else '.'}{key}"
