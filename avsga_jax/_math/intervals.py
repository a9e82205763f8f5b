"""Interval arithmetic on a graph: bounds on each node, given bounds on the state.

The bounds hold but for rounding, and may be too wide where the state enters a formula twice. An
operation that has no rule here is bounded by samples, which serves if it is smooth.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp

from .graph import MOVES, Node


class Interval(NamedTuple):
    low: Any
    high: Any

    def __sub__(self, other: "Interval") -> "Interval":
        return Interval(self.low - other.high, self.high - other.low)

    @property
    def nearest_zero(self) -> Any:
        return jnp.clip(0, self.low, self.high)


def bound(node: Node, *operands: Interval | None) -> Interval | None:
    """A rule for `interpret`. None stands for a look-up in a table, and for all made from that."""
    known = [each for each in operands if each is not None]
    if len(known) < len(operands):
        return None
    if not node.on_state:
        return Interval(*[node.apply(*(each.low for each in known))] * 2)
    data = range(len(known))[MOVES.get(node.operation, slice(0))]
    if data and all(i in data or not each.on_state for i, each in enumerate(node.inputs)):
        return _rising(node, *known)
    if not has_rule(node):
        return _sampled(node, *known)
    return _RULES[node.operation](node, *known) if node.operation in _RULES else None


def has_rule(node: Node) -> bool:
    """Return whether the operation is known: it can be bounded, or it only moves numbers."""
    return node.operation in _RULES or node.operation in MOVES


def _sampled(node: Node, *operands: Interval) -> Interval:
    """Bound any other operation by a few of its values, and by how they bend between them."""

    def along(share: float, low: Any, high: Any, own: Node) -> Any:
        if own.on_state and own.aval.dtype.kind == "f":
            return (1 - share) * low + share * high if 0 < share < 1 else (low, high)[int(share)]
        return high if share > 0.5 else low

    pairs = list(zip(operands, node.inputs, strict=True))
    values = [node.apply(*(along(k / 6, *ends, own) for ends, own in pairs)) for k in range(7)]
    low, high = _hull(*values)
    if node.aval.dtype.kind != "f":
        return Interval(low, high)
    bend = jnp.nan_to_num(abs(jnp.diff(jnp.stack(values), 2, axis=0))).max(axis=0)
    return Interval(low - bend, high + bend)


def _hull(*values: Any) -> Interval:
    return Interval(reduce(jnp.fmin, values), reduce(jnp.fmax, values))


def _rising(node: Node, *operands: Interval) -> Interval:
    return Interval(*(node.apply(*ends) for ends in zip(*operands, strict=True)))


def _falling(node: Node, a: Interval) -> Interval:
    return Interval(node.apply(a.high), node.apply(a.low))


def _corners(node: Node, a: Interval, b: Interval) -> Interval:
    return _hull(*(node.apply(x, y) for x in a for y in b))


def _power(node: Node, a: Interval, b: Interval) -> Interval:
    return _hull(*(node.apply(x, y) for x in (*a, a.nearest_zero) for y in b))


def _valley(node: Node, a: Interval) -> Interval:
    """For a function that is monotone on each side of zero."""
    found = _hull(*map(node.apply, (*a, a.nearest_zero)))
    return _unless_pole(found, a) if node.params.get("y", 0) < 0 else found


def _unless_pole(found: Interval, below: Interval) -> Interval:
    pole = below.nearest_zero == 0
    return Interval(jnp.where(pole, -jnp.inf, found.low), jnp.where(pole, jnp.inf, found.high))


def _quotient(node: Node, a: Interval, b: Interval) -> Interval | None:
    whole = jnp.issubdtype(node.aval.dtype, jnp.integer)
    return None if whole else _unless_pole(_corners(node, a, b), b)


def _wave(node: Node, a: Interval) -> Interval:
    def passes(turn: float) -> Any:
        low, high = (end / (2 * jnp.pi) - turn - (node.operation == "sin") / 4 for end in a)
        return jnp.ceil(low) <= high

    low, high = _hull(*map(node.apply, a))
    return Interval(jnp.where(passes(0.5), -1, low), jnp.where(passes(0), 1, high))


def _remainder(node: Node, a: Interval, b: Interval) -> Interval:
    turns, most = _hull(*(jnp.trunc(x / y) for x in a for y in b)), jnp.maximum(-b.low, b.high)
    whole = Interval(jnp.where(a.low < 0, -most, 0), jnp.where(a.high > 0, most, 0))
    pairs = zip(_corners(node, a, b), whole, strict=True)
    return Interval(*(jnp.where(turns.low == turns.high, *pair) for pair in pairs))


def _equal(node: Node, a: Interval, b: Interval) -> Interval:
    if node.inputs[0] is node.inputs[1]:  # a test for NaN, as `logaddexp` makes
        a = b = Interval(*[jnp.zeros_like(a.low)] * 2)
    surely, maybe = (a.low == b.high) & (a.high == b.low), (a.low <= b.high) & (b.low <= a.high)
    return Interval(surely, maybe) if node.operation == "eq" else Interval(~maybe, ~surely)


def _chosen(node: Node, which: Interval, *cases: Interval) -> Interval:
    picks = which if len(cases) == 2 else [jnp.clip(i, *which) for i in range(len(cases))]
    return _hull(*(node.apply(i, *ends) for i in picks for ends in zip(*cases, strict=True)))


def _product(node: Node, a: Interval, b: Interval) -> Interval:
    (x, dx), (y, dy) = (((low + high) / 2, (high - low) / 2) for low, high in (a, b))
    middle, radius = node.apply(x, y), node.apply(abs(x) + dx, dy) + node.apply(dx, abs(y))
    return Interval(middle - radius, middle + radius)


# fmt: off
_RULES: dict[str, Callable[..., Interval | None]] = {
    **dict.fromkeys([
        "add", "add_any", "and", "asin", "asinh", "atan", "atanh", "cbrt", "ceil", "clamp",
        "convert_element_type", "cumsum", "erf", "exp", "exp2", "expm1", "floor", "log", "log1p",
        "log2", "logistic", "max", "min", "or", "reduce_and", "reduce_max", "reduce_min",
        "reduce_or", "round", "sign", "sinh", "sqrt", "stop_gradient", "tanh",
    ], _rising),
    **dict.fromkeys(["acos", "erfc", "neg", "not", "rsqrt"], _falling),
    **dict.fromkeys(["ge", "gt", "le", "lt", "mul", "sub"], _corners),
    **dict.fromkeys(["abs", "cosh", "integer_pow", "square"], _valley),
    "sin": _wave, "cos": _wave, "eq": _equal, "ne": _equal, "pow": _power,
    "div": _quotient, "rem": _remainder, "select_n": _chosen, "dot_general": _product,
}
# fmt: on
