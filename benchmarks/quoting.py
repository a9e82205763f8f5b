"""Keeps the figures in a page equal to those that the benchmarks have left.

A quote is a passage of the page as an f-string, whose figures come from the functions here. The
words around them find it in the page, whatever its figures were.
"""

import re
from collections.abc import Iterable
from typing import Any

from . import results

_MARK = "\0"
_FIGURE = r"(\d+(?:[,.]\d+)*(?:e-\d+)?(?: m?s\b|%)?)"


def number(x: float, digits: int = 2) -> str:
    return _marked(_plain(x, digits))


def count(n: int) -> str:
    return _marked(f"{n:,}")


def error(x: float) -> str:
    return _marked(f"{x:.0e}".replace("e-0", "e-") if x < 0.005 else _plain(x, 1))


def percent(x: float) -> str:
    return _marked(_plain(100 * x, 2) + "%")


def seconds(x: float) -> str:
    return _marked(f"{_plain(1000 * x, 2)} ms" if x < 0.995 else f"{_plain(x, 2)} s")


def cells(*each: str) -> str:
    return "| " + " | ".join(each) + " |"


def row(part: str, label: str, under: float | None = None, **setting: Any) -> dict[str, Any]:
    """Of `benchmarks.speed`: the fastest that has this setting, and an error under a bound."""
    rows = [
        each
        for each in results.read(f"speed-{part}")["rows"]
        if each["label"] == label and "warm" in each
        if all(each["setting"].get(name) == value for name, value in setting.items())
        if under is None or each["error"] < under
    ]
    return min(rows, key=lambda each: each["warm"])


def updated(page: str, quotes: Iterable[str]) -> str:
    for quote in quotes:
        found, figures = _find(quote, page), quote.split(_MARK)[1::2]
        for i in range(len(figures), 0, -1):
            page = page[: found.start(i)] + figures[i - 1] + page[found.end(i) :]
    return page


def unquoted(page: str, quotes: Iterable[str]) -> str:
    quoted = {i for quote in quotes for i in range(*_find(quote, page).span())}
    return "".join(letter for i, letter in enumerate(page) if i not in quoted)


def _find(quote: str, page: str) -> re.Match:
    words = (r"\s+".join(map(re.escape, re.split(" +", w))) for w in quote.split(_MARK)[::2])
    found = list(re.finditer(_FIGURE.join(words), page))
    if len(found) != 1:
        raise ValueError(f"the page has {len(found)} places like {quote.replace(_MARK, '')!r}")
    return found[0]


def _marked(text: str) -> str:
    return _MARK + text + _MARK


def _plain(x: float, digits: int) -> str:
    rounded = f"{x:.{digits - 1}e}"
    return f"{float(rounded):,.{max(digits - 1 - int(rounded.split('e')[1]), 0)}f}"
