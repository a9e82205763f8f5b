"""How the process behaves at the ends of its domain, and where its model is discontinuous."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._ground.backend import AnyArray, Namespace, constant, namespace, quietly, to_host
from .._math.graph import Graph, Node, ancestors, evaluate
from .._math.steps import COMPARISONS
from .._math.vectorised import Vectorised
from .operator import Operator
from .structure import depends_on, is_affine, keeps_affine

HEAVY = 20  # a tail is heavy if its mass falls as a lower power of the distance than this
_SHARES = np.array([1e-7, 1e-9])  # of a usual distance, at which an end's limits are taken
_FINITE = {
    *COMPARISONS,
    *("abs", "cos", "dot_general", "exp", "logistic", "max", "min", "mul", "sin", "square", "tanh"),
    *("convert_element_type", "select_n"),
}


class Behaviour(NamedTuple):
    """At a distance d from an end, `D ∝ d^order`, and a density without current is `∝ d^(ν − 1)`.

    An end that is not there has the order infinity, as has one without noise. Next to an end that
    absorbs, the density may be smooth in the logarithm of its distance from an `anchor`. A
    variable with no end may have tails that fall as a power of the distance from a `centre`.
    """

    order: Float[AnyArray, "N 2"]
    nu: Float[AnyArray, "N 2"]
    anchor: Float[AnyArray, " N"]  # NaN if it has none
    centre: Float[AnyArray, " N"]
    core: Float[AnyArray, " N"]  # the distance at which those tails begin; infinite with none

    @property
    def algebraic(self) -> Bool[AnyArray, "N 2"]:
        """Whether ν means anything. If the noise vanishes faster, the end is infinitely far."""
        return self.order < 1.05

    @property
    def reached(self) -> Bool[AnyArray, "N 2"]:
        """Feller's test."""
        return self.algebraic & (self.nu + self.order < 2 - 1e-3)

    @property
    def crossed(self) -> Bool[AnyArray, "N 2"]:
        """Whether it is reached, by the noise or else by the drift, so that it can absorb."""
        return (self.nu + self.order < 2 - 1e-3) & ((self.order < 1.95) | (self.nu < -1e3))

    @property
    def holds(self) -> Bool[AnyArray, "N 2"]:
        """Whether the process can never leave it again."""
        return self.algebraic & (self.nu < 1e-3)


@quietly
def behaviour(operator: Operator, t: Float[AnyArray, ""], x: AnyArray) -> Behaviour:
    """Return the behaviour at each end, along the lines through a usual state x.

    With no ends, x may be None. Then no tails are looked at.
    """
    bounds = np.array(operator.coordinates.bounds)
    finite, anchors = np.isfinite(bounds), [np.nan] * operator.size
    order, nu = np.full(finite.shape, np.inf), np.ones(finite.shape)
    tails: Any = [np.array([0, np.inf])] * operator.size
    if x is None or not (finite.any() or may_have_power_laws(operator).any()):
        return Behaviour(order, nu, np.array(anchors), *np.transpose(tails))
    t, x = to_host((t, x))
    xp, fields = namespace(operator, t, x), operator.in_user_variables().fields()
    for i in np.flatnonzero(may_have_power_laws(operator)).tolist():
        tails[i] = constant(xp, _power_law(xp, fields, t, x, i))
    if not finite.any() or _is_regular(
        operator.graph
    ):  # so even under a trace a lattice's tables are made on the host
        order[finite & operator.shaken[:, None]] = 0
    else:
        order, nu = _limits(xp, fields, t, x, bounds)
    for i, side in operator.geometry.exits:
        wall, other = bounds[i, side], bounds[i, 1 - side]
        if operator.jumping[i] and not operator.shaken[i]:  # the drift alone says if it is crossed
            drift = _along(fields, t, x, np.full(1, i), np.full(1, wall))[0][0] * (2 * side - 1)
            here = np.outer(np.arange(operator.size) == i, np.arange(2) == side)
            order, nu = xp.where(here, 1, order), xp.where(here & (drift > 0), -1e4, nu)
        if np.isfinite(other):
            anchors[i] = xp.where(abs(order[i, 1 - side] - 2) < 0.05, other, anchors[i])
        else:
            anchors[i] = constant(xp, _anchor(xp, fields, t, x, i, wall))
    return Behaviour(order, nu, xp.array(anchors), *namespace(tails).array(tails).T)


def may_have_power_laws(operator: Operator) -> Bool[np.ndarray, " N"]:
    """Return, for each variable, whether it has no end and its noise depends on itself."""
    free = np.isinf(operator.coordinates.bounds).all(axis=1)
    return free & (operator.geometry.circles.periods == 0) & _shakes_itself(operator.graph)


@lru_cache(maxsize=256)
def _shakes_itself(graph: Graph) -> Bool[np.ndarray, " N"]:
    noise, size = graph.outputs[1], graph.state.aval.size
    if not noise.on_state or size > 4:  # only a lattice asks
        return np.zeros(size, bool)
    return np.array([depends_on(noise, graph, np.arange(size) == i)[i].any() for i in range(size)])


def _power_law(
    xp: Namespace, fields: Vectorised, t: AnyArray, x: AnyArray, i: int
) -> Float[AnyArray, " 2"]:
    """Return c and s, if far out `D ∝ s² + (x − c)²` and the drift does not outgrow the noise."""

    def at(offsets: AnyArray) -> tuple[AnyArray, AnyArray]:
        return _along(fields, t, x, np.full(len(offsets), i), x[i] + offsets)

    offsets = np.array([-1e20, 1e20, -1e22, 1e22])
    drifts, spreads = at(offsets)
    growths, powers = spreads / offsets**2, -drifts * offsets / spreads
    is_heavy = (abs(growths[2:] / growths[:2] - 1) < 0.5) & (powers[2:] < HEAVY)
    growth = xp.where(is_heavy, growths[2:], 0).max()
    length = xp.sqrt(at(np.zeros(1))[1][0] / growth)
    low, high = at(length * np.array([-1, 1]))[1]
    shift = xp.clip((low - high) / (4 * growth * length), -length, length)
    core = xp.maximum(xp.sqrt(at(shift[None])[1][0] / growth), 1e-3 * length)
    return xp.where(
        (core > 0) & (core < np.inf), xp.stack([x[i] + shift, core]), np.array([0, np.inf])
    )


@lru_cache(maxsize=256)
def _is_regular(graph: Graph) -> bool:
    """Return whether the noise is additive and the drift finite, whatever the parameters."""

    def is_finite(node: Node) -> bool:
        if node.operation == "integer_pow":
            return node.params["y"] >= 0
        return node.operation in _FINITE or keeps_affine(node)

    drift, noise = graph.outputs[:2]
    parts = ancestors([drift], lambda node: node.on_state)
    return not noise.on_state and all(map(is_finite, parts))


def _along(
    fields: Vectorised, t: AnyArray, x: AnyArray, variables: np.ndarray, places: AnyArray
) -> tuple[Float[AnyArray, " P"], Float[AnyArray, " P"]]:
    """Return each variable's own drift and diffusion, at x with that variable moved to a place."""
    lines, rows = np.eye(len(x))[variables], np.arange(len(variables))
    drift, noise = fields.at(t, x * (1 - lines) + places[:, None] * lines)
    return drift[rows, variables], (noise[rows, variables] ** 2).sum(axis=1) / 2


def _limits(
    xp: Namespace, fields: Vectorised, t: AnyArray, x: AnyArray, bounds: np.ndarray
) -> tuple[Float[AnyArray, "N 2"], Float[AnyArray, "N 2"]]:
    """Return the order and ν, from two points very near each end."""
    finite = np.isfinite(bounds)
    variables, positions = np.nonzero(finite)[0], bounds[finite]
    offsets = _SHARES[:, None] * constant(xp, x[variables] - positions)
    found = _along(fields, t, x, np.tile(variables, 2), (positions + offsets).ravel())
    drifts, spreads = (each.reshape(2, -1) for each in found)
    noisy = (spreads > 0).all(axis=0)
    spreads = xp.where(noisy, spreads, 1)
    order = xp.log(spreads[0] / spreads[1]) / np.log(_SHARES[0] / _SHARES[1])
    order = xp.where(abs(order - xp.round(order)) < 1e-3, xp.round(order), order)
    nu = 1 - order + offsets[1] * drifts[1] / spreads[1]
    places = np.where(finite, np.cumsum(finite).reshape(finite.shape) - 1, -1)
    return xp.append(xp.where(noisy, order, np.inf), np.inf)[places], xp.append(nu, 1)[places]


def _anchor(
    xp: Namespace, fields: Vectorised, t: AnyArray, x: AnyArray, i: int, wall: float
) -> Float[AnyArray, ""]:
    """Return a place behind the wall, if far out the drift or the noise grows with the distance."""
    near = x[i] - wall
    distances = near / np.append(1, _SHARES)
    drifts, spreads = _along(fields, t, x, np.full(3, i), wall + distances)
    spreads = spreads / distances**2
    growths = xp.maximum(drifts / distances, 0) + spreads
    length = near * xp.maximum(2, xp.sqrt(spreads[0] / growths[2]))
    return xp.where(growths[2] > growths[1] / 2, wall - length, np.nan)


@quietly
def with_layers(
    found: Behaviour, operator: Operator, ts: Float[AnyArray, " S"], x: Float[AnyArray, " 1"]
) -> Behaviour:
    """Anchor one variable just behind a wall, if a strong drift carries it there from x.

    The density then falls to zero within `D/f` of the wall, and is smooth only in the logarithm of
    the distance. A drift that has grown on the way leaves little density there, and counts less.
    """
    xp, anchor, bounds = namespace(operator, ts, x), found.anchor[0], operator.coordinates.bounds[0]
    for _, side in operator.geometry.exits:
        wall, outwards = bounds[side], 2 * side - 1
        points = xp.stack([x, wall + 0 * x], axis=1)
        drift, noise = constant(xp, operator.in_user_variables().fields()(ts, points))
        first, last = xp.broadcast_to(outwards * drift[0], (len(ts), 2)).T
        diffusion = (noise[0, :, :, -1] ** 2).sum(axis=0) / 2
        widths = diffusion / last * xp.maximum(last / first, 1) ** 2
        depth = 60 * xp.where((first > 0) & (widths > 0), widths, np.inf).min()
        thin = (depth < abs(wall - x[0]) / 2) & ~(abs(anchor - wall) < depth)
        anchor = xp.where(thin, wall + outwards * depth, anchor)
    return found._replace(anchor=anchor[None])


def count_discontinuities(operator: Operator) -> tuple[int, ...]:
    """Return, for each variable, the number of values at which the formula switches."""
    return tuple(map(len, _switches(operator.graph)))


def discontinuities(operator: Operator, i: int) -> Float[AnyArray, " J"]:
    """Return those values of variable i. Each is the root of a straight line that is compared."""
    graph, xp, line = operator.graph, namespace(operator), np.eye(operator.size)[i]
    arguments = dict(zip(graph.arguments, [0.0, *jax.tree.leaves(operator.model)], strict=True))

    def root(operands: tuple[Node, ...], element: int) -> Float[AnyArray, ""]:
        def gap(place: AnyArray) -> AnyArray:
            values = arguments | {graph.state: place * line}
            first, *second = (evaluate(operand, values) for operand in operands)
            return xp.ravel(first - sum(second))[element]

        rough = constant(xp, gap(0.0) / (gap(0.0) - gap(1.0)))  # which rounding may have spoilt
        far = 1 + abs(rough)
        return rough - gap(rough) * far / (gap(rough + far) - gap(rough))

    return xp.array([root(*switch) for switch in _switches(graph)[i]], float)


@lru_cache(maxsize=256)
def _switches(graph: Graph) -> list[list[tuple[tuple[Node, ...], int]]]:
    """Return, for each variable, the comparisons of a straight line in it alone and not in t."""
    size, time = graph.state.aval.size, graph.arguments[0]
    found: list[dict[tuple[tuple[Node, ...], int], None]] = [{} for _ in range(size)]
    for node in ancestors(graph.outputs, lambda node: node.on_state):
        if node.operation not in COMPARISONS or time in ancestors(node.inputs):
            continue
        if all(map(is_affine, node.inputs)):
            reach = np.array([depends_on(node, graph, one).ravel() for one in np.eye(size) > 0])
            for element in np.flatnonzero(reach.sum(axis=0) == 1):
                found[np.argmax(reach[:, element])][node.inputs, int(element)] = None
    return [list(each) for each in found]
