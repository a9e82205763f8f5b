"""Pulses, jumps and narrow wells, found from the model's formula however small they are.

A sample may miss them. But each is made by a function that changes only in a short stretch of its
argument, as exp, tanh and sign do about zero and 1/u does where u is least. So the arguments are
cut into zones, and a feature is where one passes from zone to zone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._math.graph import Graph, Node, ancestors, evaluate, interpret
from .._math.intervals import Interval, bound
from .operator import Operator

_SATURATING = {"atan", "cosh", "erf", "erfc", "exp", "exp2", "expm1", "logistic", "tanh"}
_SWITCHES = {"abs", "ge", "gt", "le", "lt", "max", "min", "sign"}
_TABLES = {"_looked_up", "_orbit"}  # signals, which declare their own jumps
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


def _arguments(graph: Graph, jumps: bool = True) -> list[_Argument]:
    found = []
    for node in ancestors(graph.outputs, lambda node: node.on_state):
        name, operands = node.operation, node.inputs
        if node.caller in _TABLES or not operands or operands[0].aval.dtype.kind != "f":
            continue
        if name in _SATURATING:
            found.append(_Argument(operands, lambda u: jnp.round(jnp.clip(u / 4, -3, 3))))
        elif jumps and name in _SWITCHES:
            found.append(_Argument(operands, lambda u: u > 0))
        elif jumps and name in ("floor", "ceil", "round"):
            found.append(_Argument((node,), lambda u: u))
        elif name == "pow" and operands[1].on_state:
            found.append(_Argument((node,), lambda u: _size(jnp.clip(abs(u), 1e-6, 1e6))))
        elif (below := _denominator(node)) and below.on_state:
            inner = ancestors([below], lambda node: node.on_state)
            if not any(each.operation in _SATURATING for each in inner):
                found.append(_Argument((below,), _size))
    return found


def _denominator(node: Node) -> Node | None:
    if node.operation == "div":
        return node.inputs[1]
    inverse = node.operation in ("rsqrt", "pow") or node.params.get("y", 0) < 0
    return node.inputs[0] if inverse else None


def _size(u: Array) -> Array:
    return jnp.floor(jnp.log(abs(u)) / np.log(30))


def _fields(operator: Operator, t: Array, y: Array) -> tuple[Array, Array]:
    return operator.drift(t, y), operator.noise(t, y)


class Watch(eqx.Module):
    """The times up to `end` at which a drive has a feature, as it is felt at one place."""

    operator: Operator
    y: Float[Array, " N"]
    end: Float[Array, ""]
    span: Float[Array, ""]

    @property
    def is_needed(self) -> bool:
        return bool(_arguments(self._graph()))

    def after(self, t: Float[Array, ""], known: Any = -np.inf) -> Float[Array, ""]:
        """The first that follows t, or infinity. One that is `known` and still ahead is kept.

        It looks closer at the first of many cells in which the bounds allow a change of zone, and
        goes on where that was only because they were too wide.
        """

        def look(state: Any) -> Any:
            left, width, _, rounds = state
            edges = left + width * jnp.arange(_CELLS + 1, dtype=left.dtype)
            suspect = jax.vmap(self._may_change)(edges[:-1], edges[1:]) & (edges[:-1] < self.end)
            left = edges[jnp.argmax(jnp.append(suspect, True))]
            finest = 2 * jnp.finfo(left.dtype).eps * (abs(left) + _BLIND * self.span)
            found = suspect.any() & (width <= finest)
            stop = jnp.where(found & ~suspect.all(), left + 2 * width, jnp.nan)
            stop = jnp.where(found & suspect.all() | (rounds == _ROUNDS), self._past(left, t), stop)
            width = jnp.where(suspect.any(), jnp.maximum(width / _CELLS, finest), 16 * width)
            return left, width, jnp.where(left >= self.end, jnp.inf, stop), rounds + 1

        stop = jnp.where(t < self.end, jnp.where(known > t, known, jnp.nan), jnp.inf)
        first = t, (self.end - t) / (_CELLS - 1), stop, jnp.int32(0)
        return jax.lax.while_loop(lambda s: jnp.isnan(s[2]), look, first)[2]

    def first(self, t: Float[Array, ""], count: int) -> Float[Array, " count"]:
        """So many of those that follow t."""
        return jax.lax.scan(lambda t, _: (self.after(t),) * 2, t, length=count)[1]

    def _past(self, left: Array, t: Array) -> Array:
        return jnp.maximum(left, jnp.nextafter(t + _BLIND * self.span, jnp.inf))

    def _graph(self) -> Graph:
        return Graph(lambda t: _fields(self.operator, t, self.y), jnp.zeros(()))

    def _may_change(self, t0: Array, t1: Array) -> Bool[Array, ""]:
        graph, change = self._graph(), jnp.array(False)
        values = {graph.state: Interval(t0, t1)}
        for argument in _arguments(graph):
            if bounds := argument.of(lambda node: interpret(node, values, bound)):
                low, high = map(argument.zone, bounds)
                change |= jnp.any((low < high) | (high < low))
        return change


def landmarks(
    operator: Operator, starts: Float[Array, "P N"], scales: Float[Array, " N"], jumps: bool = True
) -> Float[Array, "_ N"]:
    """Places where the model has a feature: from each start, that of one argument in turn."""
    graph = Graph(lambda y: _fields(operator.in_user_variables(), jnp.zeros(()), y), starts[0])
    if not (arguments := _arguments(graph, jumps)):
        return starts[:0]

    def size(y: Array, turn: Array) -> Array:
        values = {graph.state: operator.coordinates.to_user(y)}
        every = [jnp.ravel(each.of(lambda node: evaluate(node, values))) for each in arguments]
        return jnp.abs(jnp.concatenate(every).at[turn % sum(map(len, every))].get())

    def descend(start: Array, turn: Array) -> Array:
        def closer(y: Array, _: None) -> tuple[Array, None]:
            slope = jax.jacfwd(size)(y, turn) * scales
            step = size(y, turn) * scales * slope / (slope @ slope)
            trials = jnp.vstack([y, y - _SHARES[:, None] * step])
            sizes = jax.vmap(size, (0, None))(trials, turn)
            return trials[jnp.argmin(jnp.nan_to_num(sizes, nan=jnp.inf))], None

        return jax.lax.scan(closer, start, length=_DESCENTS)[0]

    return jax.vmap(descend)(starts, jnp.arange(len(starts)))
