"""Reads the outputs of a graph as arrays of rational terms, one rule to an operation."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._math.graph import MOVES, Graph, Node, ancestors, evaluate
from .rational_algebra import Coefficient, NotRational, Term, Variable, total

Terms = np.ndarray  # of `Term` objects

_LARGEST_OPENED = 1024  # a larger array of coefficients, such as a signal's table, stays whole


def read_terms(graph: Graph) -> list[Terms]:
    """Every output as terms in the state, or `NotRational`."""
    nodes = ancestors(graph.outputs, lambda node: node.on_state and node is not graph.state)
    for node in nodes:
        if node.operation not in _OPERATIONS or not _is_real(node):
            raise NotRational(f"applies {_familiar_name(node)} to the state")
    reader = _Reader(graph.state)
    for node in nodes:  # in order, so that a long formula needs no deep recursion
        reader.terms(node)
    return [reader.terms(output) for output in graph.outputs]


class _Reader:
    def __init__(self, state: Node) -> None:
        variables = [Term(1.0, {Variable(i): 1}) for i in range(state.aval.size)]
        self._terms = {state: np.array(variables)}
        self._constants: dict[Node, Any] = {}

    def terms(self, node: Node) -> Terms:
        if node not in self._terms:
            self._terms[node] = np.broadcast_to(self._read(node), node.aval.shape)
        return self._terms[node]

    def _read(self, node: Node) -> Any:
        if node.is_constant:
            return _each(lambda number: Term(float(number)), self._constant(node))
        if not (node.on_state or _may_hold_zeros(node)):
            places = np.arange(node.aval.size).reshape(node.aval.shape)
            return _each(lambda i: Term(Coefficient(_entry, node, int(i))), places)
        if node.operation in _MOVES:
            return self._move(node)
        if node.operation in _SPECIAL:
            return getattr(self, _SPECIAL[node.operation])(node)
        operands = [self.terms(operand) for operand in node.inputs]
        if node.operation in _ELEMENTWISE:
            return _each(_ELEMENTWISE[node.operation], *operands)
        return _ARRAYWISE[node.operation](*operands, **node.params)

    def _constant(self, node: Node) -> np.ndarray:
        if not node.is_constant:
            raise NotRational("indexes the state with an index that is not a fixed number")
        with jax.ensure_compile_time_eval():
            return np.asarray(evaluate(node, self._constants))

    def _run(self, node: Node, data: dict[int, np.ndarray]) -> np.ndarray:
        """A node's operation, with the given numbers in place of the operands that hold data."""
        operands = [
            data[i].astype(operand.aval.dtype) if i in data else self._constant(operand)
            for i, operand in enumerate(node.inputs)
        ]
        with jax.ensure_compile_time_eval():
            return np.asarray(node.apply(*operands))

    def _move(self, node: Node) -> Terms:
        """An operation that only moves entries: run it on their serial numbers."""
        pool, serials = [Term(np.nan)], {}
        for i, operand in enumerate(node.inputs):
            if _is_real(operand):
                serials[i] = len(pool) + np.arange(operand.aval.size).reshape(operand.aval.shape)
                pool.extend(self.terms(operand).flat)
        moved = self._run(node, serials)
        fill = node.params.get("fill_value")
        if fill is not None and not np.isnan(fill):  # tell a gather's filler from a serial number
            outside = moved == self._run(node, {i: -serial for i, serial in serials.items()})
            pool[0], moved = Term(float(fill)), np.where(outside, 0, moved)
        return np.array(pool)[np.nan_to_num(moved).astype(int)]

    def _accumulate(self, node: Node) -> Terms:
        """`.at[].add` and its kin: find where each update lands by scattering it alone."""
        result, updates = self.terms(node.inputs[0]).copy(), self.terms(node.inputs[2])
        combine, neutral = _ACCUMULATIONS[node.operation]
        for update, alone in zip(updates.flat, np.eye(updates.size), strict=True):
            probe = {0: np.full(result.shape, neutral), 2: neutral + alone.reshape(updates.shape)}
            hit = self._run(node, probe) != neutral
            result[hit] = _each(combine, result[hit], update)
        return result

    def _power(self, node: Node) -> Terms:
        base, exponent = node.inputs
        if not exponent.is_constant:
            raise NotRational("has a power of the state whose exponent is not a fixed number")
        return _each(_half_integer_power, self.terms(base), self._constant(exponent))

    def _select(self, node: Node) -> Terms:
        which, *cases = node.inputs
        options = [self.terms(case) for case in cases]
        if which.is_constant:
            return _each(lambda i, *terms: terms[int(i)], self._constant(which), *options)

        def switched(index: Term, *terms: Term) -> Term:
            return total(
                Term(Coefficient(_only_if, index.scale, case, term.scale), term.powers, term.roots)
                for case, term in enumerate(terms)
                if term.scale != 0
            )

        return _each(switched, self.terms(which), *options)


def _is_real(node: Node) -> bool:
    return node.aval.dtype in (np.float32, np.float64)


def _may_hold_zeros(node: Node) -> bool:
    """Whether to look inside an array of coefficients, as in `diag(s)` or `s * eye(n)`.

    Its fixed zeros keep degrees low, and keep unlike roots in a noise matrix apart.
    """
    if not _is_real(node) or any(operand.aval.size > _LARGEST_OPENED for operand in node.inputs):
        return False
    if node.operation == "mul":
        return node.aval.size > 1 and any(operand.is_constant for operand in node.inputs)
    indices_fixed = all(_is_real(operand) or operand.is_constant for operand in node.inputs)
    return indices_fixed and (node.operation in _MOVES or node.operation == "select_n")


def _familiar_name(node: Node) -> str:
    name = _FAMILIAR.get(node.operation, node.operation)
    if node.operation == "convert_element_type":
        name = f"a conversion to {node.aval.dtype}"
    hidden = node.caller in ("", name) or node.caller.startswith(("_", "<"))
    return name if hidden else f"{name} (in {node.caller})"


def _entry(array: Any, place: int) -> Any:
    return jnp.asarray(array, float)[np.unravel_index(place, np.shape(array))]


def _only_if(index: Any, case: int, value: Any) -> Any:
    return jnp.where(index == case, value, 0.0)


def _each(function: Callable[..., Term], *arrays: Any) -> Terms:
    with np.errstate(all="ignore"):
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays))


def _half_integer_power(base: Term, exponent: float) -> Term:
    if not base.powers and not base.roots:
        return Term(Coefficient(jnp.power, base.scale, exponent))
    if exponent % 0.5:
        raise NotRational(f"has a non-integer power ({exponent:g}) of the state")
    return base.sqrt() ** int(2 * exponent) if exponent % 1 else base ** int(exponent)


def _sum(terms: Terms, axes: tuple[int, ...], **_: Any) -> Terms:
    last = np.moveaxis(terms, axes, range(-len(axes), 0))
    kept = last.shape[: terms.ndim - len(axes)]
    return np.array([total(last[(*i, ...)].flat) for i in np.ndindex(kept)]).reshape(kept)


def _dot(a: Terms, b: Terms, dimension_numbers: Any, **_: Any) -> Terms:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    batch, summed = len(batch_a), len(summed_a)
    ends = [*range(batch), *range(-summed, 0)]
    a, b = np.moveaxis(a, [*batch_a, *summed_a], ends), np.moveaxis(b, [*batch_b, *summed_b], ends)
    free_a, free_b = a.ndim - len(ends), b.ndim - len(ends)
    a = np.expand_dims(a, tuple(range(batch + free_a, batch + free_a + free_b)))
    b = np.expand_dims(b, tuple(range(batch, batch + free_a)))
    return _sum(_each(operator.mul, a, b), tuple(range(-summed, 0)))


def _running(operation: np.ufunc) -> Callable[..., Terms]:
    def rule(terms: Terms, axis: int, reverse: bool) -> Terms:
        flip = (axis,) if reverse else ()
        return np.flip(operation.accumulate(np.flip(terms, flip), axis), flip)

    return rule


_MOVES = {*MOVES, "convert_element_type"} - {"reduce_sum", "scatter-add", "select_n"}
_ACCUMULATIONS = {
    "scatter-add": (operator.add, 0.0),
    "scatter-sub": (operator.sub, 0.0),
    "scatter-mul": (operator.mul, 1.0),
}
_SPECIAL = {"pow": "_power", "select_n": "_select"} | dict.fromkeys(_ACCUMULATIONS, "_accumulate")
_ELEMENTWISE: dict[str, Callable[..., Term]] = {
    "abs": lambda a: (a * a).sqrt(),
    "add": operator.add,
    "add_any": operator.add,
    "div": operator.truediv,
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "mul": operator.mul,
    "neg": operator.neg,
    "one_minus_square": lambda a: Term(1.0) - a * a,
    "polynomial": lambda x, *coefficients: total(c * x**k for k, c in enumerate(coefficients)),
    "rsqrt": lambda a: a.sqrt() ** -1,
    "sqrt": Term.sqrt,
    "square": lambda a: a * a,
    "sub": operator.sub,
}
_ARRAYWISE: dict[str, Callable[..., Terms]] = {
    "cumprod": _running(np.multiply),
    "cumsum": _running(np.add),
    "dot_general": _dot,
    "integer_pow": lambda terms, y: _each(operator.pow, terms, y),
    "reduce_prod": lambda terms, axes, **_: np.multiply.reduce(terms, axes),
    "reduce_sum": _sum,
}
_OPERATIONS = {*_MOVES, *_SPECIAL, *_ELEMENTWISE, *_ARRAYWISE}
_FAMILIAR = {
    **dict.fromkeys(("eq", "ge", "gt", "le", "lt", "ne"), "a comparison"),
    **dict.fromkeys(("scan", "while"), "a loop"),
    "logistic": "sigmoid",
    "reduce_max": "max",
    "reduce_min": "min",
    "rem": "mod",
}
