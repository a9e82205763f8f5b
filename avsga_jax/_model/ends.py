"""How the process behaves at the ends of its domain, and where its drift or noise jumps."""

from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._ground.checks import is_traced
from .._ground.tracing import stop_gradient
from .._math.graph import MOVES, Graph, Node, ancestors, evaluate
from .operator import Operator
from .structure import depends_on

_NEAR, _NEARER = 1e-7, 1e-9  # shares of a usual distance, at which an end's limits are taken
_COMPARISONS = ("sign", "lt", "le", "gt", "ge")
_AFFINE = {*MOVES, "add", "sub", "neg", "convert_element_type"}
_FINITE = {
    *_COMPARISONS,
    *("abs", "cos", "dot_general", "exp", "logistic", "max", "min", "mul", "sin", "square", "tanh"),
}


class Behaviour(NamedTuple):
    """At a distance d from an end, `D ∝ d^order`, and a density without current is `∝ d^(ν − 1)`.

    An end that is not there has the order infinity, as has one without noise. Away from an end that
    absorbs, the process may spread as the logarithm of its distance from an `anchor` does.
    """

    order: Float[Array, "N 2"]
    nu: Float[Array, "N 2"]
    anchor: Float[Array, " N"]  # NaN if it does not

    @property
    def algebraic(self) -> Bool[Array, "N 2"]:
        """Whether ν means anything. If the noise vanishes faster, the end is infinitely far."""
        return self.order < 1.05

    @property
    def reached(self) -> Bool[Array, "N 2"]:
        """Feller's test."""
        return self.algebraic & (self.nu + self.order < 2 - 1e-3)

    @property
    def crossed(self) -> Bool[Array, "N 2"]:
        """Whether it is reached, by the noise or else by the drift, so that it can absorb."""
        return (self.nu + self.order < 2 - 1e-3) & ((self.order < 1.95) | (self.nu < -1e3))

    @property
    def holds(self) -> Bool[Array, "N 2"]:
        """Whether the process can never leave it again."""
        return self.algebraic & (self.nu < 1e-3)


def behaviour(operator: Operator, t: Float[Array, ""], x: Any) -> Behaviour:
    """Along the lines through a usual state x."""
    if not operator.ends:
        ones: Any = np.ones((operator.size, 2))
        return Behaviour(np.inf * ones, ones, np.nan * ones[:, 0])
    found = _behaviour(operator, t, x)
    if not is_traced(found):
        return jax.device_get(found)
    if not _is_regular(operator.graph):
        return found
    # What the formula shows need not be traced, and a lattice's tables are then made on the host.
    noisy = np.isfinite(operator.coordinates.bounds) & operator.shaken[:, None]
    return Behaviour(np.where(noisy, 0, np.inf), np.ones(noisy.shape), found.anchor)  # type: ignore[arg-type]


@lru_cache(maxsize=256)
def _is_regular(graph: Graph) -> bool:
    """Whether the noise is the same everywhere and the drift finite, whatever the parameters."""

    def is_finite(node: Node) -> bool:
        if node.operation == "integer_pow":
            return node.params["y"] >= 0
        return node.operation in _FINITE or _is_affine(node)

    drift, noise = graph.outputs[:2]
    parts = ancestors([drift], lambda node: node.on_state)
    return not noise.on_state and all(map(is_finite, parts))


@eqx.filter_jit
def _behaviour(operator: Operator, t: Float[Array, ""], x: Float[Array, " N"]) -> Behaviour:
    plain, (variables, sides, positions) = operator.in_user_variables(), np.array(operator.ends).T
    lines = np.eye(operator.size)[variables.astype(int)]

    def at(line: Array, position: Array) -> tuple[Array, Array]:
        def fields(share: Array) -> tuple[Array, Array]:
            offset = share * jax.lax.stop_gradient(x @ line - position)
            point = x * (1 - line) + (position + offset) * line
            return line @ plain.diffusion(t, point) @ line, offset * line @ plain.drift(t, point)

        spreads, pushes = jax.vmap(fields)(jnp.array([_NEAR, _NEARER]))
        noisy = jnp.all(spreads > 0)
        spreads = jnp.where(noisy, spreads, 1)
        order = jnp.log(spreads[0] / spreads[1]) / np.log(_NEAR / _NEARER)
        order = jnp.where(jnp.abs(order - jnp.round(order)) < 1e-3, jnp.round(order), order)
        return jnp.where(noisy, order, jnp.inf), 1 - order + pushes[1] / spreads[1]

    order, nu = jax.vmap(at)(lines, positions)
    places, shape = (variables.astype(int), (sides > 0).astype(int)), (operator.size, 2)
    order, nu = jnp.full(shape, jnp.inf).at[places].set(order), jnp.ones(shape).at[places].set(nu)
    anchors = jnp.full(operator.size, jnp.nan)
    for i, side in operator.geometry.exits:
        wall, other = operator.coordinates.bounds[i][side], operator.coordinates.bounds[i][1 - side]
        if np.isfinite(other):
            anchors = anchors.at[i].set(
                jnp.where(abs(order[i, 1 - side] - 2) < 0.05, other, anchors[i])
            )
        else:
            anchors = anchors.at[i].set(_anchor(*stop_gradient((plain, t, x)), i, wall))
    return Behaviour(order, nu, anchors)


def _anchor(plain: Operator, t: Array, x: Array, i: int, wall: float) -> Float[Array, ""]:
    """Behind the wall, if far out the drift or the noise grows in proportion to the distance."""

    def fields(distance: Array) -> tuple[Array, Array]:
        point = x.at[i].set(wall + distance)
        return plain.drift(t, point)[i] / distance, plain.diffusion(t, point)[i, i] / distance**2

    near = x[i] - wall
    pushes, spreads = jax.vmap(fields)(near * jnp.array([1, 1 / _NEAR, 1 / _NEARER], x.dtype))
    growths = jnp.maximum(pushes, 0) + spreads
    length = near * jnp.maximum(2, jnp.sqrt(spreads[0] / growths[2]))
    return jnp.where(growths[2] > growths[1] / 2, wall - length, jnp.nan)


def count_jumps(operator: Operator) -> tuple[int, ...]:
    """For each variable, the number of values at which the formula switches."""
    return tuple(map(len, _switches(operator.graph)))


def jumps(operator: Operator) -> tuple[Float[Array, " _"], ...]:
    """Those values, with their derivatives. Each is the root of what is compared."""
    graph = operator.graph
    arguments = [jnp.zeros(()), *jax.tree.leaves(operator.model)]

    def root(variable: int, operands: tuple[Node, ...], element: int) -> Float[Array, ""]:
        def gap(x: Array) -> Array:
            values = dict(zip([graph.state, *graph.arguments], [x, *arguments], strict=True))
            first, *second = (evaluate(operand, values) for operand in operands)
            return jnp.ravel(first - sum(second))[element]

        value, slope = jax.jvp(
            gap, (jnp.zeros(operator.size),), (jnp.eye(operator.size)[variable],)
        )
        return -value / slope

    return tuple(
        jnp.array([root(i, *switch) for switch in each], float) if each else np.empty(0)  # type: ignore[misc]
        for i, each in enumerate(_switches(graph))
    )


@lru_cache(maxsize=256)
def _switches(graph: Graph) -> list[list[tuple[tuple[Node, ...], int]]]:
    """For each variable, the comparisons of a straight line in it alone, and without the time."""
    size, time = graph.state.aval.size, graph.arguments[0]
    found: list[dict[Any, None]] = [{} for _ in range(size)]
    for node in ancestors(graph.outputs, lambda node: node.on_state):
        if node.operation not in _COMPARISONS or time in ancestors(node.inputs):
            continue
        if all(map(_is_affine, ancestors(node.inputs, lambda node: node.on_state))):
            reach = np.array([depends_on(node, graph, one).ravel() for one in np.eye(size) > 0])
            for element in np.flatnonzero(reach.sum(axis=0) == 1):
                found[np.argmax(reach[:, element])][node.inputs, int(element)] = None
    return [list(each) for each in found]


def _is_affine(node: Node) -> bool:
    varying = [operand.on_state for operand in node.inputs]
    if node.operation in ("mul", "dot_general"):
        return not all(varying)
    if node.operation == "div":
        return varying == [True, False]
    return node.equation is None or node.operation in _AFFINE
