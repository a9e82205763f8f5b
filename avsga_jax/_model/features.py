"""Pulses, steps and narrow wells, found from the model's formula however small they are.

A sample may miss them. But each is made by a function that changes only in a short stretch of its
argument, as exp, tanh and sign do about zero and 1/u does where u is least. So the arguments are
cut into zones, and a feature is where one passes from zone to zone.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._ground.backend import AnyArray, choose, constant, namespace, quietly, repeat, scan
from .._math.graph import Graph, Node, ancestors, evaluate, interpret
from .._math.intervals import Interval, bound, has_rule
from .._math.steps import COMPARISONS
from .._math.vectorised import Vectorised
from .operator import Operator

_SATURATING = {"atan", "cosh", "erf", "erfc", "exp", "exp2", "expm1", "logistic", "tanh"}
_SWITCHES = {"abs", "ge", "gt", "le", "lt", "max", "min", "sign"}
_STAIRS = {"ceil", "floor", "rem", "round"}
_STEPS = {*COMPARISONS, *_STAIRS}  # whose value is discontinuous
_TABLES = {"_in_steps", "_in_lines", "_on_orbit"}  # signals, which declare their own breaks
_CELLS, _ROUNDS = 64, 60  # into which a stretch of time is cut, and how often for one stop
_BLIND = 1 / 4096  # of the span: the way to the next stop where the bounds tell nothing
_DESCENTS, _SHARES = 80, 0.5 ** np.arange(8)  # Newton's steps towards a feature, and their lengths


class _Argument(NamedTuple):
    """A node, or the difference of two, with the number of the zone that each value is in."""

    nodes: tuple[Node, ...]
    zone: Callable[[Array], Array]

    def of(self, value: Callable[[Node], Any]) -> Any:
        first, *second = map(value, self.nodes)
        if any(each is None for each in (first, *second)):
            return None
        return first - second[0] if second else first


def _arguments(graph: Graph, switches: bool = True) -> list[_Argument]:
    found = []
    for node in ancestors(graph.outputs, lambda node: node.on_state):
        name, operands = node.operation, node.inputs
        if not _is_watched(node):
            continue
        if name in _SATURATING or not has_rule(node):  # an unknown function may be such a one
            varying = (each for each in operands if each.on_state and each.aval.dtype.kind == "f")
            found += [_Argument((each,), _saturation) for each in varying]
        elif switches and name in _SWITCHES:
            found.append(_Argument(operands, lambda u: u > 0))
        elif switches and name in ("floor", "ceil", "round"):
            found.append(_Argument((node,), lambda u: u))
        elif name == "pow" and operands[1].on_state:
            found.append(_Argument((node,), lambda u: _size(jnp.clip(abs(u), 1e-6, 1e6))))
        elif (below := _denominator(node)) and below.on_state:
            inner = ancestors([below], lambda node: node.on_state)
            if not any(each.operation in _SATURATING for each in inner):
                found.append(_Argument((below,), _size))
    return found


def _equalities(graph: Graph) -> list[_Argument]:
    """Return the tests for equality, which matter where the state may be a whole number."""
    nodes = ancestors(graph.outputs, lambda node: node.on_state)
    tests = (node for node in nodes if node.operation in ("eq", "ne") and _is_watched(node))
    return [_Argument(node.inputs, jnp.sign) for node in tests if len(set(node.inputs)) == 2]


def _is_watched(node: Node) -> bool:
    is_real = bool(node.inputs) and node.inputs[0].aval.dtype.kind == "f"
    return is_real and node.caller not in _TABLES


def _saturation(u: Array) -> Array:
    return jnp.round(jnp.clip(u / 4, -3, 3))


def _denominator(node: Node) -> Node | None:
    if node.operation == "div":
        return node.inputs[1]
    inverse = node.operation in ("rsqrt", "pow") or node.params.get("y", 0) < 0
    return node.inputs[0] if inverse else None


def _size(u: Array) -> Array:
    return jnp.floor(jnp.log(abs(u)) / np.log(30))


def _fields(operator: Operator, t: Array, y: Array) -> tuple[Array, ...]:
    rates = [operator.rates(t, y)] if operator.has_rates else []
    timed = ((j, m) for j, moves in enumerate(operator.jumps) for m in moves if m.timed)
    sizes = (part for j, move in timed for part in operator.size_rule(j, move, 0, t, y))
    return operator.drift(t, y), operator.noise(t, y), *rates, *sizes


class Watch(NamedTuple):
    """The times up to `end` at which a drive has a feature, as it is felt at one place."""

    operator: Operator
    y: Float[AnyArray, " N"]
    end: Float[AnyArray, ""]
    span: Float[AnyArray, ""]

    @property
    def is_needed(self) -> bool:
        return Vectorised(_may_change, self.operator, self.operator.size + 2).has_outputs

    def after(self, t: Float[AnyArray, ""], known: Any = -np.inf) -> Float[AnyArray, ""]:
        """Return the first that follows t, or infinity. One that is `known` and still ahead stays.

        It looks closer at the first of many cells in which the bounds allow a change of zone, and
        goes on where that was only because they were too wide.
        """
        xp = namespace(self, t)
        operator = constant(xp, self.operator)

        def look(state: Any) -> Any:
            left, width, _, rounds = state
            edges = left + width * xp.arange(_CELLS + 1, dtype=left.dtype)
            cells = xp.vstack([edges[:-1], edges[1:], xp.tile(self.y[:, None], _CELLS)])
            (changes,) = Vectorised(_may_change, operator, len(cells))(np.zeros(1), cells)
            suspect = changes[0] & (edges[:-1] < self.end)
            left = edges[xp.argmax(xp.append(suspect, True))]
            finest = 2 * np.finfo(left.dtype).eps * (abs(left) + _BLIND * self.span)
            found = suspect.any() & (width <= finest)
            stop = xp.where(found & ~suspect.all(), left + 2 * width, np.nan)
            past = xp.maximum(left, xp.nextafter(t + _BLIND * self.span, np.inf))
            stop = xp.where(found & suspect.all() | (rounds == _ROUNDS), past, stop)
            width = xp.where(suspect.any(), xp.maximum(width / _CELLS, finest), 16 * width)
            return left, width, xp.where(left >= self.end, np.inf, stop), rounds + 1

        stop = choose(xp, t < self.end, choose(xp, known > t, known, np.nan), np.inf)
        first = t, (self.end - t) / (_CELLS - 1), stop, np.int32(0)
        return repeat(xp, lambda state: xp.isnan(state[2]), look, first)[2]

    def differentiable(self, t: Float[AnyArray, ""]) -> Float[AnyArray, ""]:
        """Return one of those times, which moves with the parameters if it is a switch's."""
        delays = Vectorised(_delay, self.operator, self.operator.size + 1)
        if not (delays.is_traced and delays.has_outputs):
            return t
        now = jnp.where(t < self.end, t, self.end)
        delay = delays.at(now, jnp.append(self.span, self.y)[None])[0][0]
        return t + (delay - constant(jnp, delay))

    def first(self, t: Float[AnyArray, ""], count: int) -> Float[AnyArray, " count"]:
        """Return so many of those that follow t."""
        xp = namespace(self, t)
        return scan(xp, lambda t, _: (self.after(t),) * 2, t, np.arange(count))[1]


def _may_change(operator: Operator, _: Array, cell: Array) -> tuple[Bool[Array, ""], ...]:
    """Return whether an argument may change its zone. `cell` holds two times and then a place."""
    graph = Graph(lambda t: _fields(operator, t, cell[2:]), cell[0])
    return changes_zone(graph, Interval(cell[0], cell[1]))


def changes_zone(
    graph: Graph, state: Interval, equalities: bool = False
) -> tuple[Bool[Array, ""], ...]:
    """Return whether any argument may change its zone within these bounds, if there are any."""
    values, changes = {graph.state: state}, []
    for argument in _arguments(graph) + (_equalities(graph) if equalities else []):
        if bounds := argument.of(lambda node: interpret(node, values, bound)):
            low, high = map(argument.zone, bounds)
            changes.append(jnp.any((low < high) | (high < low)))
    return (jnp.stack(changes).any(),) if changes else ()


def _delay(operator: Operator, t: Array, place: Array) -> tuple[Float[Array, ""], ...]:
    """Return Newton's step from t to a switch within rounding of it. `place` is a span and y."""
    graph = Graph(lambda t: _fields(operator, t, place[1:]), t)
    nodes = ancestors(graph.outputs, lambda node: node.on_state)
    switches = [node for node in nodes if node.operation in _STEPS and _is_watched(node)]
    if not switches:
        return ()

    def gaps(t: Array) -> Float[Array, " S"]:
        values, found = {graph.state: t}, []
        for node in switches:
            u, *other = (evaluate(operand, values) for operand in node.inputs)
            u = u / other[0] if node.operation == "rem" else u - sum(other)
            shift = 0.5 * (node.operation == "round")
            found.append(u - shift - jnp.round(u - shift) if node.operation in _STAIRS else u)
        return jnp.concatenate(list(map(jnp.ravel, found)))

    values, slopes = jax.jvp(gaps, (t,), (jnp.ones_like(t),))
    slopes = constant(jnp, slopes)
    here = abs(values) < 1e-12 * (abs(t) + place[0]) * abs(slopes)
    steps = -jnp.where(here, values, 0) / jnp.where(here, slopes, 1)
    return (steps.sum() / jnp.maximum(here.sum(), 1),)


@quietly
def landmarks(
    operator: Operator,
    starts: Float[AnyArray, "P N"],
    scales: Float[AnyArray, " N"],
    switches: bool = True,
) -> Float[AnyArray, "_ N"]:
    """Return places where the model has a feature: from each start, one argument's in turn."""
    sizes = Vectorised(_sizes_with_switches if switches else _sizes, operator, operator.size)
    if not sizes.has_outputs:
        return starts[:0]
    xp, rows = namespace(operator, starts, scales), np.arange(len(starts))

    def size(ys: Float[AnyArray, "trials P N"]) -> Float[AnyArray, "trials P"]:
        (every,) = sizes.at(np.zeros(()), ys.reshape(-1, operator.size))
        own = every.reshape(*ys.shape[:2], -1)[:, rows, rows % every.shape[1]]
        return xp.where(xp.isnan(own), np.inf, own)

    def descend(state: Any) -> Any:
        """Take Newton's step towards a zero, with differences that shrink as the steps do."""
        y, now, nudge, _, count = state
        nudges = nudge * (np.eye(operator.size) * scales)[:, None]
        ahead, behind = xp.split(size(y + xp.concatenate([nudges, -nudges])), 2)
        slope = (ahead - behind).T / (2 * nudge)
        step = now[:, None] * slope / xp.sum(slope**2, axis=1, keepdims=True)
        trials = xp.concatenate([y[None], y - _SHARES[:, None, None] * scales * step])
        found = size(trials)
        best, least = trials[xp.argmin(found, axis=0), rows], found.min(axis=0)
        nudge = xp.maximum(abs((best - y) / scales).max(axis=1, keepdims=True), nudge) / 1e3
        return best, least, nudge, xp.any(least < 0.99 * now), count + 1

    first = starts, size(starts[None])[0], np.full((len(starts), 1), 1e-4), np.True_, 0
    return repeat(xp, lambda state: state[3] & (state[4] < _DESCENTS), descend, first)[0]


def _sizes(operator: Operator, t: Array, y: Array, switches: bool = False) -> tuple[Array, ...]:
    """Return the sizes of all the arguments, as one vector, if there are any."""
    graph = Graph(lambda x: _fields(operator.in_user_variables(), t, x), y)
    values = {graph.state: operator.coordinates.to_user(y)}
    every = [each.of(lambda node: evaluate(node, values)) for each in _arguments(graph, switches)]
    return (jnp.abs(jnp.concatenate(list(map(jnp.ravel, every)))),) if every else ()


_sizes_with_switches = partial(_sizes, switches=True)
