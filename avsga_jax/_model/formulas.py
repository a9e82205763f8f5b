"""A drift or a noise given as text, turned into the same kind of callable that users may write."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._ground.checks import suggest
from .expressions import Expression

_Entry = Expression | tuple[Expression, ...]


@dataclass(frozen=True)
class Formulas:
    """For each variable one expression, a row of them, or None."""

    variables: tuple[str, ...]
    entries: tuple[_Entry | None, ...]

    @property
    def text(self) -> dict[str, str | list[str]]:
        """The mapping from which these formulas can be read again."""
        return {
            name: entry.text if isinstance(entry, Expression) else [e.text for e in entry]
            for name, entry in zip(self.variables, self.entries, strict=True)
            if entry is not None
        }

    def __call__(self, t: Float[Array, ""], x: Float[Array, " N"], p: Mapping[str, Any]) -> Array:
        values = {**p, "t": t, **{name: x[i] for i, name in enumerate(self.variables)}}

        def evaluate(expression: Expression) -> Array:
            value = jnp.asarray(expression(values), x.dtype)
            if value.ndim:
                raise ValueError(
                    f"{expression.text!r} has shape {value.shape}: the params and inputs in an "
                    "expression must be single numbers. Use sweep or vmap for many values, or a "
                    "Python function for arrays"
                )
            return value

        zero = jnp.zeros((), x.dtype)
        if rows := [entry for entry in self.entries if isinstance(entry, tuple)]:
            blank = [zero] * len(rows[0])
            return jnp.array(
                [[*map(evaluate, e)] if isinstance(e, tuple) else blank for e in self.entries]
            )
        given = np.array([entry is not None for entry in self.entries])
        vector = jnp.stack(
            [evaluate(e) if isinstance(e, Expression) else zero for e in self.entries]
        )
        if given.all() or not given.any():
            return vector
        # One column for each variable that has noise, so that no random number is wasted.
        return jnp.where(np.diag(given)[:, given], vector[:, None], zero)


@dataclass(frozen=True)
class Everywhere:
    """One expression of parameters and time, as that much independent noise on each variable."""

    expression: Expression

    @property
    def text(self) -> str:
        return self.expression.text

    def __call__(self, t: Float[Array, ""], x: Float[Array, " N"], p: Mapping[str, Any]) -> Array:
        return self.expression({**p, "t": t})


def read_drift(drift: Any, known: tuple[str, ...]) -> Callable[..., Any]:
    """`known` are the names of the params and inputs."""
    if callable(drift):
        return drift
    if not isinstance(drift, Mapping):
        raise TypeError(
            'drift must be {variable: expression}, such as {"x": "x - x^3"}, or a function '
            f"f(t, x, p), not {type(drift).__name__}"
        )
    names = (*drift, *known, "t")
    entries = [Expression.parse(text, names, f"the drift of {x}") for x, text in drift.items()]
    return Formulas(tuple(drift), tuple(entries))


def read_noise(
    noise: Any, variables: tuple[str, ...] | None, known: tuple[str, ...]
) -> Callable[..., Any]:
    if callable(noise):
        return noise
    if not isinstance(noise, Mapping):
        if isinstance(noise, list | tuple) or noise is None or np.ndim(noise):
            raise TypeError(
                "noise must be {variable: expression}, {variable: [expression, ...]}, one "
                f"expression or a function g(t, x, p), not {type(noise).__name__}"
            )
        if variables is None:
            return Everywhere(Expression.parse(noise, (*known, "t"), "the noise"))
        noise = dict.fromkeys(variables, noise)
    if variables is None:
        raise ValueError("noise given by variable needs the variables' order; pass names=[...]")
    names = (*variables, *known, "t")
    entries: dict[str, _Entry] = {}
    for name, source in noise.items():
        if name not in variables:
            raise ValueError(
                f"noise is given for unknown variable {name!r}{suggest(name, variables)}"
            )
        where = f"the noise of {name}"
        if isinstance(source, list | tuple) or np.ndim(source):
            entries[name] = tuple(Expression.parse(each, names, where) for each in source)
        else:
            entries[name] = Expression.parse(source, names, where)
    _check_rows(entries)
    return Formulas(variables, tuple(map(entries.get, variables)))


def _check_rows(entries: Mapping[str, _Entry]) -> None:
    lengths = {name: len(row) for name, row in entries.items() if isinstance(row, tuple)}
    if lengths and len(lengths) < len(entries):
        raise ValueError(
            "noise mixes rows with single expressions, which leaves open which noises are "
            "shared; give every variable a row of the same length, padded with 0"
        )
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        raise ValueError(
            f"the rows of the noise must have one length, at least 1, but have {lengths}; "
            "pad them with 0"
        )
