"""What a function's results depend on, read from its graph and so true of all parameter values."""

from functools import lru_cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._math.graph import MOVES, Graph, Node, ancestors, evaluate, interpret

# Each element is marked as always zero, as anything, or as depending on a suspect variable.
# With these numbers as marks, moving and adding marks is moving and adding numbers.
_ZERO, _ANY, _TAINTED = 0.0, 1.0, np.nan

# fmt: off
_KEEP_ZERO = {
    "abs", "add", "add_any", "convert_element_type", "max", "min", "neg", "sin", "sqrt", "square",
    "sub", "tanh",
}
_ELEMENTWISE = {
    "atan", "cos", "cosh", "eq", "erf", "exp", "expm1", "ge", "gt", "integer_pow", "le", "log",
    "log1p", "logistic", "lt", "ne", "pow", "rsqrt", "select_n", "sign", "sinh", "tan",
}
# fmt: on
_AFFINE = {*MOVES, "add", "add_any", "sub", "neg", "convert_element_type"}


def calculi_differ(g: Node, graph: Graph) -> bool:
    """Whether a term of `Σⱼₖ gₖⱼ ∂ₖgᵢⱼ` can be other than zero.

    That is so if some column of g depends on a variable which that same column shakes.
    """
    shaken = nonzero(g, graph)
    return any(depends_on(g, graph, suspects)[:, j].any() for j, suspects in enumerate(shaken.T))


def is_affine(node: Node) -> bool:
    """Return whether a node is a straight line in the state."""
    return all(map(keeps_affine, ancestors([node], lambda each: each.on_state)))


def keeps_affine(node: Node) -> bool:
    """Return whether a node is a straight line in the state, given that its operands are."""
    varying = [operand.on_state for operand in node.inputs]
    if node.operation in ("mul", "dot_general"):
        return not all(varying)
    if node.operation in ("div", "integer_pow"):
        return varying == [True, False] or node.params.get("y") == 1
    return node.aval.dtype.kind == "f" and (node.equation is None or node.operation in _AFFINE)


@lru_cache(maxsize=256)
def nonzero(node: Node, graph: Graph) -> np.ndarray:
    """For each element of a node, whether it can be other than zero."""
    return _marks(node, graph, np.full(graph.state.aval.shape, _ANY)) != _ZERO


def depends_on(node: Node, graph: Graph, variables: np.ndarray) -> np.ndarray:
    """For each element of a node, whether any of the flagged variables reaches it."""
    return np.isnan(_marks(node, graph, np.where(variables, _TAINTED, _ANY)))


def _marks(node: Node, graph: Graph, state: np.ndarray) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        return interpret(node, {graph.state: state}, partial(_mark, {}))


def _mark(constants: dict[Node, Any], node: Node, *marks: np.ndarray) -> np.ndarray:
    if node.is_constant and not jnp.issubdtype(node.aval.dtype, jax.dtypes.prng_key):
        return np.where(np.asarray(evaluate(node, constants)) == 0, _ZERO, _ANY)
    if data := MOVES.get(node.operation):
        operands = [evaluate(each, constants) if each.is_constant else None for each in node.inputs]
        operands[data] = [each.astype(np.float32) for each in marks[data]]
        if all(operand is not None for operand in operands):
            return np.sign(np.asarray(node.apply(*operands)))
    return np.full(node.aval.shape, _combine(node, marks) if marks else _ANY)


def _combine(node: Node, marks: tuple[np.ndarray, ...]) -> np.ndarray:
    name = node.operation
    if name == "mul":
        return np.where((marks[0] == _ZERO) | (marks[1] == _ZERO), _ZERO, marks[0] * marks[1])
    if name == "div":
        return np.where(marks[0] == _ZERO, _ZERO, np.maximum(*marks))
    if name == "dot_general":
        return _mark_product(node, marks[0], marks[1])
    if name in _KEEP_ZERO:
        return reduce(np.maximum, marks)
    if name in _ELEMENTWISE:
        return reduce(np.maximum, marks, np.array(_ANY))
    # Of any other primitive, assume that each result depends on every element of every operand.
    return np.max([each.max(initial=_ANY) for each in marks])


def _mark_product(node: Node, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    def meet(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return node.apply(a.astype(np.float32), b.astype(np.float32)) > 0

    tainted = meet(np.isnan(left), right != _ZERO) | meet(left != _ZERO, np.isnan(right))
    return np.where(tainted, _TAINTED, meet(left != _ZERO, right != _ZERO))
