"""The tables and keys of a model file. All are checked, whichever command reads it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from .._files.text import read_text
from .._ground.checks import suggest
from . import values
from .values import Reader, count, each, flag, number, numbers, positive, table, text, texts

MAX_BYTES = 2**22
MAX_TIMES = 100_000

Document = dict[str, dict[str, Any]]


def _missing(value: Any, where: str) -> list[Any]:
    return values.formulas(value if isinstance(value, list) else [value], where)


def _columns(value: Any, where: str) -> Any:
    return (each(text) if isinstance(value, dict) else texts)(value, where)


def _input(value: Any, where: str) -> Any:
    if not isinstance(value, dict):
        return number(value, where)
    if "column" in value or "file" in value:
        return table(_COLUMN, ("column", "time") if "file" in value else ("column",))(value, where)
    if "signal" not in value:
        known = {*_COLUMN, *(key for readers, _ in _SIGNALS.values() for key in readers)}
        values.check_keys(value, sorted(known), where)
        raise ValueError(f'{where} needs a `signal`, such as "sine", or a `file` and a `column`')
    if (kind := text(value["signal"], f"{where}.signal")) not in _SIGNALS:
        raise ValueError(f"{where} names an unknown signal {kind!r}{suggest(kind, _SIGNALS)}")
    readers, required = _SIGNALS[kind]
    return table({"signal": text} | readers, required)(value, where)


SERIES: dict[str, Reader] = {
    "time": text,
    "unit": text,
    "step": positive,
    "dayfirst": flag,
    "backwards": flag,
    "decimal": text,
    "missing": _missing,
    "duplicates": text,
    "sort": flag,
}
_COLUMN: dict[str, Reader] = {
    "file": text,
    "column": text,
    "signal": text,
    "shift": number,
} | SERIES
_SIGNALS: dict[str, tuple[dict[str, Reader], tuple[str, ...]]] = {
    "sine": ({"amplitude": number, "omega": number, "phase": number}, ("amplitude", "omega")),
    "rossler": (
        {"alpha": number, "omega": number, "start": numbers, "horizon": number},
        ("alpha", "omega"),
    ),
    "steps": ({"times": numbers, "values": numbers}, ("times", "values")),
    "sampled": ({"times": numbers, "values": numbers}, ("times", "values")),
}
_ACCURACY: dict[str, Reader] = {"tol": positive, "components": count(1, 10_000)}
_KEYS: dict[str, dict[str, Reader]] = {
    "model": {"calculus": text, "domain": each(values.ends)},
    "start": {
        **dict.fromkeys(["mean", "cov", "point", "weights", "means", "covs"], numbers),
        "file": text,
    },
    "solve": {
        **{"t0": number, "t1": number, "times": count(2, MAX_TIMES), "ts": numbers},
        **{"method": text, **_ACCURACY},
    },
    "check": {"paths": count(100, 10**9), "dt": positive, "seed": count(0, 2**32 - 1)},
    "fit": {
        **{"columns": _columns, "free": texts, "positive": texts, "observe": each(values.formula)},
        **(SERIES | _ACCURACY),
    },
}
_TABLES: dict[str, Reader] = {
    "drift": each(values.formula),
    "noise": each(values.formulas),
    "params": each(number),
    "inputs": each(_input),
    **{name: table(keys) for name, keys in _KEYS.items()},
}
# What a line that TOML refuses most likely meant.
_HINTS = {
    r"^```": "delete this line",
    r"[“”„‘’]": 'use plain quotes, ", in place of typographic ones',
    r'=[^#]*"[^"]*\\': "write a path with / in place of \\",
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
    for name in ("drift", "noise"):
        if name not in parsed:
            raise ValueError(f'the table [{name}] is missing; give it lines such as x = "0.5"')


def _homes(key: str) -> str:
    return " or ".join(f"[{name}]" for name, keys in _KEYS.items() if key in keys)
