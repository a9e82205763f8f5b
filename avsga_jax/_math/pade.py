"""Padé approximants: the rational function that shares a function's first derivatives.

Nested derivatives cost exponentially in the order, so the graph is evaluated on truncated series
instead. Arithmetic is exact, in fractions: a coefficient that should vanish does. Every other
primitive is integrated from its own derivative rule, `y = y(0) + ∫ φ′(u) du`, which needs one
term less.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial, reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial.polynomial import polydiv, polymul, polysub, polytrim

from .._ground.checks import check_count, check_number, is_traced
from .graph import Graph, Node, interpret

# A series is a list of coefficients. Anything else is a value that does not depend on x.
Series = list[Fraction]
MAX_ORDER = 40


def taylor(fn: Callable[[Any], Any], at: float, terms: int) -> Series:
    """The first coefficients of `fn` in powers of `x − at`."""
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        graph = Graph(lambda x: jnp.asarray(fn(x), float), np.float64(at), opened="none")
        if graph.outputs[0].on_arguments:
            raise TypeError(
                "the function holds a traced value; expand one that does not, and scale its "
                "argument or its result afterwards"
            )
        x = [Fraction(at), Fraction(1), *[Fraction(0)] * terms][:terms]
        return _as_series(_evaluate(graph, [x], terms), terms)


def _as_series(value: Any, terms: int) -> Series:
    if isinstance(value, list):
        return value
    if np.size(value) != 1:
        raise TypeError("the function must work on single numbers throughout, not on arrays")
    if not np.isfinite(value):
        raise ValueError("the function is not smooth there: it or a derivative is not finite")
    return [Fraction(np.asarray(value).item()), *[Fraction(0)] * (terms - 1)]


def _multiply(a: Series, b: Series) -> Series:
    return [sum((a[i] * b[k - i] for i in range(k + 1) if a[i]), Fraction()) for k in range(len(a))]


def _divide(a: Series, b: Series) -> Series:
    if not b[0]:
        raise ValueError("the function is not smooth there: it or a derivative divides by zero")
    quotient: Series = []
    for k in range(len(a)):
        quotient.append((a[k] - sum(q * b[k - i] for i, q in enumerate(quotient))) / b[0])
    return quotient


def _integer_power(a: Series, exponent: int) -> Series:
    one = _as_series(1, len(a))
    power = reduce(_multiply, [a] * abs(exponent), one)
    return power if exponent >= 0 else _divide(one, power)


_ARITHMETIC: dict[str, Callable[..., Series]] = {
    "add": lambda a, b: [p + q for p, q in zip(a, b, strict=True)],
    "add_any": lambda a, b: [p + q for p, q in zip(a, b, strict=True)],
    "sub": lambda a, b: [p - q for p, q in zip(a, b, strict=True)],
    "neg": lambda a: [-p for p in a],
    "mul": _multiply,
    "div": _divide,
    "square": lambda a: _multiply(a, a),
}

_BRANCHES = {"abs", "sign", "max", "min", "eq", "ne", "lt", "le", "gt", "ge"}


def _evaluate(graph: Graph, inputs: list[Series], terms: int) -> Any:
    values = dict(zip([graph.state, *graph.arguments], inputs, strict=True))
    return interpret(graph.outputs[0], values, partial(_apply, terms))


def _apply(terms: int, node: Node, *inputs: Any) -> Any:
    name, params = node.operation, node.params
    if not any(isinstance(each, list) for each in inputs):
        return node.apply(*inputs)
    if node.aval.size != 1 or name in ("scan", "while", "cond"):
        raise TypeError(f"the function must be a formula on single numbers, but it uses {name}")
    if name in _BRANCHES and _is_tie(inputs):
        raise ValueError(f"the function is not smooth there: it switches by `{name}`")
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](*(_as_series(each, terms) for each in inputs))
    if name == "integer_pow":
        return _integer_power(inputs[0], params["y"])
    if name == "select_n":
        return inputs[1 + np.asarray(inputs[0], int).item()]
    if name == "convert_element_type" and jnp.issubdtype(params["new_dtype"], jnp.floating):
        return inputs[0]
    return _integrate(node, inputs, terms)


def _is_tie(inputs: Sequence[Any]) -> bool:
    """Return whether two operands are equal at the centre, or a lone one is zero there."""
    first, second, *_ = [float(u[0]) if isinstance(u, list) else u for u in [*inputs, 0.0]]
    return bool(first == second)


def _integrate(node: Node, inputs: Sequence[Any], terms: int) -> Any:
    moving = {i: each for i, each in enumerate(inputs) if isinstance(each, list)}

    def of_moving(*values: Any) -> Any:
        operands = dict(enumerate(inputs)) | dict(zip(moving, values, strict=True))
        return node.apply(*operands.values())

    def rate(*both: Any) -> Any:
        return jax.jvp(of_moving, both[: len(moving)], both[len(moving) :])[1]

    avals = [operand.aval for operand in node.inputs]
    centre = [np.full(avals[i].shape, float(u[0]), avals[i].dtype) for i, u in moving.items()]
    first = of_moving(*centre)
    if terms == 1 or not jnp.issubdtype(first.dtype, jnp.floating):
        return first
    shorter = [u[:-1] for u in moving.values()]
    slopes = [[k * u[k] for k in range(1, terms)] for u in moving.values()]
    rates = _evaluate(Graph(rate, *centre, *centre, opened="none"), shorter + slopes, terms - 1)
    return _as_series(first, 1) + [c / k for k, c in enumerate(_as_series(rates, terms - 1), 1)]


class Pade(eqx.Module):
    """`numerator / denominator`, both with ascending coefficients in powers of `x − at`."""

    numerator: Float[np.ndarray, " m"]
    denominator: Float[np.ndarray, " n"]
    at: Float[np.ndarray, ""]

    def __call__(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x)
        u = x - jnp.asarray(self.at, jnp.result_type(x, float))
        return _horner(self.numerator, u) / _horner(self.denominator, u)

    def __repr__(self) -> str:
        return f"Pade(numerator={self.numerator}, denominator={self.denominator}, at={self.at})"


def _horner(coefficients: Any, u: Array) -> Array:
    coefficients = coefficients.astype(u.dtype)
    value = jnp.broadcast_to(coefficients[-1], u.shape)
    for k in reversed(range(len(coefficients) - 1)):
        value = value * u + coefficients[k]
    return value


def pade(fn: Callable[[Any], Any], m: int, n: int, at: float = 0.0) -> Pade:
    """The [m/n] Padé approximant of `fn`, a function of one number written with `jax.numpy`.

    The result is callable, and keeps a model rational when used in its drift. Its `numerator`
    and `denominator` are ascending coefficients in powers of `x − at`, in lowest terms and with
    the denominator's first equal to 1. Their degrees may be below m and n: [3/3] of tanh is [3/2].
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, such as jnp.tanh, not {fn!r}")
    m, n = check_count(m, "the order m", least=0), check_count(n, "the order n", least=0)
    if m + n > MAX_ORDER:
        raise ValueError(f"the order m + n = {m + n} is past the limit of {MAX_ORDER}")
    if is_traced(at):
        raise TypeError("at cannot be traced; expand about a fixed point and shift the argument")
    centre = check_number(at, "at")
    try:
        series = taylor(fn, float(centre), m + n + 1)
    except ValueError as error:
        raise ValueError(f"no Padé approximant at {at}: {error}; choose another `at`") from None
    numerator, denominator = _rational_form(series, m)
    return Pade(np.array(numerator, float), np.array(denominator, float), centre)


def _rational_form(series: Series, m: int) -> tuple[Any, Any]:
    """Return the ratio's two polynomials, by Euclid's algorithm on `x^(m+n+1)` and the series.

    Each remainder p comes with a q for which `p ≡ q · series`, and it stops at degree m. Unlike the
    usual linear system, this needs no special case where the Padé table is degenerate.
    """
    zero, one = np.array([Fraction(0)]), np.array([Fraction(1)])
    p_before, q_before = np.append(zero.repeat(len(series)), one), zero
    p, q = polytrim(np.array(series)), one
    while len(p) > m + 1:
        quotient, remainder = polydiv(p_before, p)
        following = polysub(q_before, polymul(quotient, q))
        p_before, q_before = p, q
        p, q = remainder / following[-1], following / following[-1]  # this keeps fractions short
    if not p.any():
        return zero, one
    shared = np.flatnonzero(q)[0]  # the only factor that p and q can share is a power of x
    return p[shared:] / q[shared], q[shared:] / q[shared]
