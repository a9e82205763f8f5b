"""Short text for printing results."""

from typing import Any

import numpy as np

from .._ground.checks import is_traced

_SHOWN = 6


def describe(result: object, **fields: Any) -> str:
    """`Class(name=value, ...)` on one line, without the fields that are None."""
    shown = [f"{name}={_text(value)}" for name, value in fields.items() if value is not None]
    return f"{type(result).__name__}({', '.join(shown)})"


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if is_traced(value):
        return "<traced>"
    if not isinstance(value, tuple):
        array = np.asarray(value)
        if array.ndim > 1:
            return f"<{'×'.join(map(str, array.shape))}>"
        if array.ndim == 0:
            return f"{array:.5g}" if array.dtype.kind == "f" else str(array)
    items = value if len(value) <= _SHOWN else [*value[:2], "...", value[-1]]
    return f"[{', '.join(map(_text, items))}]"
