"""Taylor series of a JAX function of one number, to high order.

Nested derivatives cost exponentially in the order, so the graph is evaluated on truncated series
instead. Arithmetic is exact, in fractions: a coefficient that should vanish does. Every other
primitive is integrated from its own derivative rule, `y = y(0) + ∫ φ′(u) du`, which needs one
term less.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .graph import Graph, Node, interpret

# A series is a list of coefficients. Anything else is a value that does not depend on x.
Series = list[Fraction]


def taylor(fn: Callable[[Any], Any], at: float, terms: int) -> Series:
    """The first coefficients of `fn` in powers of `x − at`."""
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        graph = Graph(lambda x: jnp.asarray(fn(x), float), np.float64(at), whole=True)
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
    """Whether two operands are equal at the centre, or a lone one is zero there."""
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
    rates = _evaluate(Graph(rate, *centre, *centre, whole=True), shorter + slopes, terms - 1)
    return _as_series(first, 1) + [c / k for k, c in enumerate(_as_series(rates, terms - 1), 1)]
