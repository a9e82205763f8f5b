"""The arguments of `SDE`: checked, and in the form in which the model keeps them."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._ground.checks import as_floats, check_number, is_traced, suggest
from .expressions import Expression, is_name
from .leaves import Packed
from .signals import Constant

_Entry = Expression | tuple[Expression, ...]
_CALCULI = ("ito", "stratonovich")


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
    noise: Any, variables: tuple[str, ...] | None, known: tuple[str, ...], integers: tuple[str, ...]
) -> Callable[..., Any]:
    """Return the noise as a function, or as one expression where the variables have no names."""
    if callable(noise):
        return noise
    if not isinstance(noise, Mapping):
        if isinstance(noise, list | tuple) or noise is None or np.ndim(noise):
            raise TypeError(
                "noise must be {variable: expression}, {variable: [expression, ...]}, one "
                f"expression or a function g(t, x, p), not {type(noise).__name__}"
            )
        if variables is None:
            return Expression.parse(noise, (*known, "t"), "the noise")
        noise = {name: noise for name in variables if name not in integers}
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


def read_mapping(mapping: Any, what: str) -> Mapping[str, Any]:
    if mapping is not None and not isinstance(mapping, Mapping):
        raise TypeError(f"{what} must be a dict by name, not {type(mapping).__name__}")
    return mapping or {}


def read_variables(drift: Any, names: Any) -> tuple[str, ...] | None:
    if names is not None:
        if not isinstance(names, Iterable) or isinstance(names, set | frozenset):
            raise TypeError(f"names must be a list of the variables' names, not {names!r}")
        names = (names,) if isinstance(names, str) else tuple(names)
    if isinstance(drift, Mapping):
        if names not in (None, tuple(drift)):
            raise ValueError(
                f"names is {names}, but the drift's variables are {tuple(drift)}; leave names out"
            )
        names = tuple(drift)
    if names == ():
        raise ValueError("a model needs at least one variable")
    return names


def check_names(groups: Mapping[str, Iterable[str]], *, in_text: bool) -> None:
    """Each name has one meaning, and one that an expression can spell if there are any."""
    roles = {"t": "the time", "pi": "the number π"} if in_text else {}
    for role, names in groups.items():
        for name in names:
            if not isinstance(name, str):
                raise TypeError(f"the name of {role} must be a string, not {name!r}")
            if in_text and not is_name(name):
                raise ValueError(
                    f"{name!r} cannot be the name of {role}; use letters, digits and _, "
                    "and begin with a letter"
                )
            if name in roles:
                uses = f"for {roles[name]} and for {role}"
                raise ValueError(f"the name {name!r} is used twice, {uses}; rename it")
            roles[name] = role


def read_calculus(calculus: Any) -> str | None:
    if calculus is None:
        return None
    spelt = str(calculus).lower().replace("ô", "o").replace("ō", "o")
    if spelt not in _CALCULI:
        raise ValueError(
            f'calculus must be "ito" or "stratonovich", not {calculus!r}{suggest(spelt, _CALCULI)}'
        )
    return spelt


def read_param(name: str, value: Any) -> Packed:
    what = f"the parameter {name!r}"
    if value is None or isinstance(value, str | bytes | complex):
        raise TypeError(f"{what} must be a real number, an array or a pytree, not {value!r}")
    # Arrays of integers may be indices, and other pytrees may be networks: those keep their form.
    is_table = hasattr(value, "__array__") and not eqx.is_array(value)
    if _only_numbers(value) or eqx.is_inexact_array(value) or is_table:
        value = as_floats(value, what)
        if not is_traced(value) and np.isnan(value).any():
            raise ValueError(f"{what} is NaN; give it a finite value")
    return Packed.of(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) or (eqx.is_array(value) and value.ndim == 0)


def _only_numbers(value: Any) -> bool:
    return all(map(_only_numbers, value)) if type(value) in (list, tuple) else _is_number(value)


def read_input(name: str, signal: Any) -> Packed:
    if callable(signal):
        return Packed.of(signal)
    if not _is_number(signal):
        raise TypeError(
            f"the input {name!r} must be a function of t or a number, not "
            f"{type(signal).__name__}; for measured values use signals.sampled(times, values)"
        )
    return Packed.of(Constant(check_number(signal, f"the input {name!r}")))
