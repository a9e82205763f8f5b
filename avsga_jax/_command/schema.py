"""The tables and keys of a model file. All are checked, whichever command reads it.

A reader of a value takes the value and where it stands.
"""

import math
import re
import tomllib
from collections.abc import Callable, Collection, Iterable, Mapping
from inspect import signature
from pathlib import Path
from typing import Any

from .. import signals
from .._files.text import read_text
from .._ground.checks import suggest
from .._model.expressions import Expression

Reader = Callable[[Any, str], Any]
MAX_BYTES = 2**22
MAX_TIMES = 100_000

Document = dict[str, Any]


def refuse(value: Any, where: str, wanted: str) -> ValueError:
    shown = str(value).lower() if isinstance(value, bool) else f"{value!r:.60}"
    return ValueError(f"{where} must be {wanted}, not {shown}")


def typed(wanted: str, *types: type) -> Reader:
    """Return the reader of a value that must be of one of these types."""

    def read(value: Any, where: str) -> Any:
        if type(value) not in types:
            raise refuse(value, where, wanted)
        return value

    return read


def listed(read: Reader) -> Reader:
    """Return the reader of a list, for which a single item may stand."""

    def read_list(value: Any, where: str) -> list[Any]:
        return [read(item, where) for item in (value if isinstance(value, list) else [value])]

    return read_list


def nested(read: Reader) -> Reader:
    """Return the reader of an item, or of lists of items to any depth."""

    def read_nested(value: Any, where: str) -> Any:
        return [read_nested(v, where) for v in value] if type(value) is list else read(value, where)

    return read_nested


text = typed("text in quotes", str)
flag = typed("true or false, without quotes", bool)
_table = typed("a table of `name = value`", dict)
_column = typed("a column's name in quotes, or its number", str, int)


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


def ends(value: Any, where: str) -> list[Any]:
    if not isinstance(value, list) or len(value) != 2:
        raise refuse(value, where, "a pair such as [0, 1], [0, inf] or [-inf, 1]")
    open_ends = (math.inf, -math.inf, "inf", "-inf")
    return [float(end) if end in open_ends else formula(end, where) for end in value]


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


def _within(where: str, key: str) -> str:
    return f"{where}{' ' if where.endswith(']') else '.'}{key}"


def _size(value: Any, where: str) -> int | tuple[int, ...]:
    """Read a number of Gaussians, or a lattice's sites as in [45, 38] or "45,38"."""
    read = count(1, 10_000)
    if isinstance(value, str) and re.fullmatch(r"\d+(, *\d+)+", value):
        value = value.split(",")
    if not isinstance(value, list):
        return read(value, where)
    if not value:
        raise refuse(value, where, "a number, or the sites of each variable, such as [45, 38]")
    return tuple(read(item, where) for item in value)


def _jumps(value: Any, where: str) -> list[dict[str, Any]]:
    read = table({"rate": formula, "size": each(formula)}, ("rate", "size"))
    return listed(read)(value, f"[{where}]") if value else []


def _columns(value: Any, where: str) -> Any:
    return (each if isinstance(value, dict) else listed)(_column)(value, where)


def _observe(value: Any, where: str) -> Any:
    """Read the error of each variable, or else a formula for the log density of a row."""
    return value if isinstance(value, str) else each(formula)(value, where)


def _input(value: Any, where: str) -> Any:
    if not isinstance(value, dict):
        return number(value, where)
    if "column" in value or "file" in value:
        return table(_COLUMN, ("column",))(value, where)
    if "signal" not in value:
        check_keys(value, sorted(set(_COLUMN).union(*_SIGNALS.values())), where)
        raise ValueError(f'{where} needs a `signal`, such as "sine", or a `file` and a `column`')
    if (kind := text(value["signal"], f"{where}.signal")) not in _SIGNALS:
        raise ValueError(f"{where} names an unknown signal {kind!r}{suggest(kind, _SIGNALS)}")
    readers = dict.fromkeys(_SIGNALS[kind], nested(number))
    required = tuple(key for key, own in _SIGNALS[kind].items() if own.default is own.empty)
    return table({"signal": text} | readers, required)(value, where)


SERIES: dict[str, Reader] = {
    "time": nested(_column),
    "unit": text,
    "step": positive,
    "dayfirst": flag,
    "backwards": flag,
    "decimal": text,
    "missing": listed(formula),
    "duplicates": text,
    "sort": flag,
}
TRIALS: dict[str, Reader] = {
    "times": _column,
    "ends": _column,
    "labels": each(formula),
    "conditions": each(_column),
    "delay": formula,
    "outliers": listed(number),
    "vary": each(text),
    "start": listed(formula),
}
_COLUMN = {"file": text, "column": _column, "signal": text, "shift": number, **SERIES}
_SIGNALS = {kind: signature(getattr(signals, kind)).parameters for kind in signals.__all__}
_ACCURACY = {"tol": positive, "components": _size, "max_seconds": positive}
_KEYS: dict[str, dict[str, Reader]] = {
    "model": {
        "calculus": text,
        "domain": each(ends),
        "absorb": each(text),
        "periodic": listed(text),
        "integers": listed(text),
        "kill": formula,
        "langevin": flag,
        "sbml": text,
    },
    "start": {
        **dict.fromkeys(["mean", "cov", "point", "weights", "means", "covs"], nested(number)),
        "file": text,
    },
    "solve": {
        **{"t0": number, "t1": number, "times": count(2, MAX_TIMES), "ts": nested(number)},
        **{"method": text, **_ACCURACY},
    },
    "fit": {
        **{
            "columns": _columns,
            "free": listed(text),
            "positive": listed(text),
            "observe": _observe,
            "intervals": positive,
            "smooth": flag,
        },
        **(SERIES | TRIALS | _ACCURACY),
    },
    "stationary": {"at": number, "method": text, **_ACCURACY},
    "passage": {"t0": number, "until": number, "vary": each(text), **_ACCURACY},
    "check": {"paths": count(100, 10**9), "dt": positive, "seed": count(0, 2**32 - 1)},
}
_TABLES: dict[str, Reader] = {
    "drift": each(formula),
    "noise": each(nested(formula)),
    "reactions": each(formula),
    "jumps": _jumps,
    "params": each(number),
    "inputs": each(_input),
    **{name: table(keys) for name, keys in _KEYS.items()},
}
_EQUATION = {"[drift]", "[noise]", "[jumps]", "calculus", "periodic", "integers", "kill"}
# What a line that TOML refuses most likely meant.
_HINTS = {
    r"^```": "delete this line",
    r"[“”„‘’]": 'use plain quotes, ", in place of typographic ones',
    r'=[^#]*"[^"]*\\': "write a path with / in place of \\",
    r"^components\s*=\s*\d+\s*,": "put a lattice's sites in brackets, as in [45, 38]",
    r"=\s*[-+]?\d+,\d+\s*(#|$)": "write decimals with a point",
    r"=[\s\[]*[-+]?(\.\d|\d+\.(?!\d))": "write a digit on each side of the point, as in 0.5",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"^\s*\w*[^\x00-\x7f\W]\w*\s*=": 'put a name that is not ASCII in quotes, as in "σ" = 0.4',
    r"^\s*[\w\"]+\s*:": "write `name = value`",
    r"=\s*[^\s\"'\[{#][^\"'#]*[-+*/^(a-df-zA-DF-Z]|=\s*[A-Za-z]": "put text and formulas in quotes",
}


def read_document(path: Path) -> Document:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is past the limit of {MAX_BYTES:,} bytes for a model file")
    source = read_text(path)
    try:
        parsed = _parse(source)
        if "sbml" in parsed and isinstance(parsed.setdefault("model", {}), dict):
            parsed["model"]["sbml"] = parsed.pop("sbml")
        _check_places(parsed)
        return {name: read(parsed.get(name, {}), f"[{name}]") for name, read in _TABLES.items()}
    except RecursionError:
        raise ValueError(f"{path}: lists or tables are nested too deeply") from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def _parse(source: str) -> dict[str, Any]:
    # Text copied from a page brings spaces that look plain and are not.
    source = source.translate({0xA0: " ", 0x202F: " ", 0x200B: None})
    try:
        return tomllib.loads(source)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = source.split("\n")[int(place[1]) - 1] if place else source.rstrip().split("\n")[-1]
        line = line.strip()[:100]
        if re.search("overwrite|twice", str(error)):
            hint = "; each table and each key may come only once"
        else:
            hint = next((f"; {fix}" for sign, fix in _HINTS.items() if re.search(sign, line)), "")
        raise ValueError(f"this is not valid TOML: {error}{hint}\n    {line}") from None


def _check_places(parsed: dict[str, Any]) -> None:
    for name, content in parsed.items():
        if name not in _TABLES:
            if isinstance(content, dict) and not _homes(name):
                raise ValueError(f"there is no table [{name}]{suggest(name, _TABLES)}")
            home = _homes(name) or "a table such as [params]"
            raise ValueError(f"{name!r} stands outside the known tables; put it under {home}")
        for key in content if name in _KEYS and isinstance(content, dict) else ():
            if key not in _KEYS[name] and (home := _homes(key)):
                raise ValueError(f"{key!r} is no key of [{name}]; put it under {home}")
    _check_equation(parsed, _table(parsed.get("model", {}), "[model]"))


def _check_equation(parsed: dict[str, Any], options: dict[str, Any]) -> None:
    """Refuse a file that does not give its model in exactly one way."""
    given = {f"[{name}]" for name in parsed} | set(options)
    ways = {
        "sbml": {"[reactions]", "domain", "absorb", "[inputs]"} | _EQUATION,
        "[reactions]": _EQUATION,
        "[drift]": {"langevin"},
    }
    if (way := next((way for way in ways if way in given), None)) is None:
        raise ValueError('the table [drift] is missing; give it lines such as x = "0.5"')
    if extra := sorted(given & ways[way]):
        raise ValueError(f"{extra[0]} has no meaning beside {way}; leave one of them out")
    if way == "[drift]" and not given & {"[noise]", "[jumps]"}:
        raise ValueError('the table [noise] is missing; give it lines such as x = "0.5"')


def _homes(key: str) -> str:
    return " or ".join(f"[{name}]" for name, keys in _KEYS.items() if key in keys)
