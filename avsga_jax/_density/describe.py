"""How results print: one line in a terminal, a table in a notebook."""

from collections.abc import Mapping
from html import escape
from typing import Any

import equinox as eqx
import numpy as np

from .._ground.checks import is_traced

_SHOWN = 6

Columns = Mapping[str, Any]


class Described(eqx.Module):
    """A result that prints its `_summary`, and in a notebook its `_table` below that."""

    def _summary(self) -> dict[str, Any]:
        raise NotImplementedError

    def _table(self) -> Columns:
        return {}

    def __repr__(self) -> str:
        fields = self._summary().items()
        shown = [f"{name}={_text(value)}" for name, value in fields if value is not None]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _repr_html_(self) -> str:
        columns = {} if is_traced(self) else self._table()
        return f"<div><code>{escape(repr(self))}</code>{_html_table(columns)}</div>"


def text_table(columns: Columns) -> str:
    """Columns of equal length under their names, aligned on the right."""
    cells = [[name, *map(_text, values)] for name, values in columns.items()]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
    return "\n".join("  ".join(row) for row in zip(*padded, strict=True))


def _html_table(columns: Columns) -> str:
    if not columns:
        return ""
    head = "".join(f"<th>{escape(name)}</th>" for name in columns)
    rows = zip(*columns.values(), strict=True)
    body = ["".join(f"<td>{escape(_text(value))}</td>" for value in row) for row in rows]
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in [head, *body])}</table>"


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if is_traced(value):
        return "<traced>"
    if not isinstance(value, tuple):
        value = np.asarray(value)
        if value.ndim > 1:
            return f"<{'×'.join(map(str, value.shape))}>"
        if value.ndim == 0:
            return f"{value:.5g}" if value.dtype.kind == "f" else str(value)
    items = value if len(value) <= _SHOWN else [*value[:2], "...", value[-1]]
    return f"[{', '.join(map(_text, items))}]"
