"""Checks on series and samples, with messages that name the row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._ground.checks import as_floats, check_increasing, is_traced
from .._model.operator import Operator


class Series(NamedTuple):
    """One series or several, end to end."""

    ts: Float[Array, " T"]
    xs: Float[Array, "T columns"]
    rows: Int[np.ndarray, " T"]  # within its own series, so 0 marks a beginning

    @classmethod
    def of(cls, ts: Any, xs: Any) -> "Series":
        several = cls.is_list(ts)
        if several and (not hasattr(xs, "__len__") or len(xs) != len(ts)):
            raise ValueError(f"ts holds {len(ts)} series, so xs must be a list of {len(ts)} too")
        pairs = zip(ts, xs, strict=True) if several else [(ts, xs)]
        parts = [_one(*pair, f"[{i}]" if several else "") for i, pair in enumerate(pairs)]
        if len({values.shape[1] for _, values in parts}) > 1:
            raise ValueError("the series differ in their number of columns; mark gaps with NaN")
        library = jnp if is_traced(parts) else np
        rows = np.concatenate([np.arange(len(times)) for times, _ in parts])
        times, values = (library.concatenate(each) for each in zip(*parts, strict=True))
        return cls(times, values, rows)

    @staticmethod
    def is_list(ts: Any) -> bool:
        return isinstance(ts, list | tuple) and len(ts) > 0 and as_floats(ts[0], "ts").ndim > 0

    def place(self, index: int) -> str:
        beginnings = np.asarray(self.rows) == 0
        series = f" of series {np.sum(beginnings[: index + 1]) - 1}" if sum(beginnings) > 1 else ""
        return f"row {self.rows[index]}{series}"

    def check_span(self, operator: Operator) -> None:
        if not is_traced(self.ts):
            operator.check_span(self.ts.min(), self.ts.max())


def _one(ts: Any, xs: Any, which: str) -> tuple[Any, Any]:
    ts, xs = check_increasing(ts, f"ts{which}"), as_table(xs, f"xs{which}")
    if len(xs) != len(ts):
        raise ValueError(
            f"ts{which} has {len(ts)} times but xs{which} has {len(xs)} rows; "
            "give one row for each time, with a column for each variable"
        )
    return ts, xs


def as_table(values: Any, what: str) -> Float[Array, "rows columns"]:
    table = as_floats(values, what)
    if table.ndim not in (1, 2) or 0 in table.shape[1:]:
        raise ValueError(f"{what} must have shape (rows,) or (rows, columns), not {table.shape}")
    table = table[:, None] if table.ndim == 1 else table
    if not is_traced(table) and np.isinf(table).any():
        row = np.isinf(table).any(axis=1).argmax()
        raise ValueError(f"row {row} of {what} is infinite; mark a missing value with NaN")
    return table


def check_columns(columns: int, names: Sequence[str]) -> None:
    if columns != len(names):
        raise ValueError(
            f"the data have {columns} column(s) for {len(names)} observed variable(s) "
            f"({', '.join(names)}); `observe` says which of the model's variables are seen"
        )


def first_outside(
    xs: Float[Array, "rows columns"], operator: Operator, variables: Sequence[int | None]
) -> tuple[int, str] | None:
    """A row that is not strictly inside the domain, and why. A column of None may be anywhere."""
    if is_traced(xs):
        return None
    for column, i in zip(np.asarray(xs).T, variables, strict=True):
        low, high = (-np.inf, np.inf) if i is None else operator.coordinates.bounds[i]
        if i is not None and (wrong := np.flatnonzero((column <= low) | (column >= high))).size:
            return int(wrong[0]), (
                f"has {operator.names[i]} = {column[wrong[0]]:g}, which is not inside the domain "
                f"({low:g}, {high:g}); set it to NaN, or give `observe` an error for it"
            )
    return None
