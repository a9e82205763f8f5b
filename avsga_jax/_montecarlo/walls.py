"""What a path does at the ends of its domain: it is reflected, held or absorbed."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model.ends import Behaviour
from .._model.operator import Operator


class Walls(NamedTuple):
    """What the equation does at each end. Euler's steps cross some that it never reaches."""

    absorbs: Bool[Array, "N 2"]
    holds: Bool[Array, "N 2"]
    # Where the noise vanishes a mirror would push paths away. So there a path keeps its overshoot
    # as a debt, and feels the model as on the end itself: Lord et al.'s full truncation.
    truncates: Bool[Array, "N 2"]

    @classmethod
    def of(cls, operator: Operator, behaviour: Behaviour) -> Self:
        passable = behaviour.crossed | (behaviour.order == np.inf)
        absorbs = passable & operator.geometry.absorbing
        vanishes = (behaviour.order > 0.95) & (behaviour.order < 1.95)
        return cls(absorbs, behaviour.holds, vanishes & ~absorbs)


def shown(operator: Operator, walls: Walls, x: Sequence[Array]) -> tuple[Array, ...]:
    """Where paths are, without their debts."""
    x = list(x)
    for i, side, position in operator.ends:
        edge = position - side * _margin(position, x[i])
        owes = walls.truncates[i, int(side > 0)] & (side * (x[i] - edge) > 0)
        x[i] = jnp.where(owes, edge, x[i])
    return tuple(x)


def on_exits(operator: Operator, x: Sequence[Array]) -> list[Bool[Array, "..."]]:
    """A path has been absorbed if it lies exactly on such a wall, as no other ever does."""
    bounds = operator.coordinates.bounds
    return [x[i] == bounds[i][side] for i, side in operator.geometry.exits]


def absorb(
    operator: Operator,
    walls: Walls,
    step: tuple[Sequence[Array], ...],
    variances: list[Array],
    chance: Float[Array, ""],
    order: int,
) -> tuple[Array, ...]:
    """Where a path is after a `step`: from, to, and to after reflection.

    A Brownian bridge between the distances a and b touches a wall with probability
    `exp(−2ab/variance)`. Without that the bias would be of the order of √dt. Of two ends that one
    step meets the first is taken, in an `order` of 1 or −1.
    """
    old, new, (*x,) = step
    for i, side in operator.geometry.exits[::order]:
        wall, inwards = operator.coordinates.bounds[i][side], 1 - 2 * side
        a, b = inwards * (old[i] - wall), inwards * (new[i] - wall)
        exponent = (-2 * a * b / jnp.maximum(variances[i], 1e-30)).astype(chance.dtype)
        touch = walls.absorbs[i, side] * jnp.exp(jnp.clip(exponent, -80, 0))
        x[i] = jnp.where((chance > 0) & (chance <= touch), wall, x[i])
        chance -= touch
    gone = reduce(jnp.logical_or, on_exits(operator, old))
    return tuple(jnp.where(gone, *pair) for pair in zip(old, x, strict=True))


def reflect(
    operator: Operator, walls: Walls, x: list[Array], g: Array | None = None
) -> tuple[Array, ...]:
    """Mirror a point that has left the domain back into it, unless that end holds or truncates.

    With correlated noise the mirror acts along `D n` and not along the wall's normal n, since
    that is the reflection through which no probability flows.
    """
    bounds, given, near = operator.coordinates.bounds, x, shown(operator, walls, x)
    x = list(near)
    for i, side, position in operator.ends:
        beyond = side * (x[i] - position) > 0
        x[i] = jnp.where(beyond & walls.holds[i, int(side > 0)], position, x[i])
    if g is not None and g.ndim == 2:
        for i in np.flatnonzero(np.isfinite(bounds).any(axis=1)).tolist():
            push = _mirror(x[i], *bounds[i]) - x[i]
            column = jnp.sum(g * g[i], axis=1)
            tilt = column / jnp.where(column[i] > 0, column[i], 1)
            x = [each if k == i else each + push * tilt[k] for k, each in enumerate(x)]
    x = [_mirror(each, *ends) for each, ends in zip(x, bounds, strict=True)]
    for i in {end.variable for end in operator.ends}:
        x[i] = jnp.where(near[i] == given[i], x[i], given[i])
    return tuple(x)


def _mirror(x: Array, low: float, high: float) -> Array:
    """The result is strictly inside, where roots and logarithms are finite, or is not finite."""
    match math.isfinite(low), math.isfinite(high):
        case True, True:
            period = 2 * (high - low)
            folded = low + jnp.abs(x - low - period * jnp.round((x - low) / period))
            x = jnp.where((x > low) & (x < high), x, folded)
            return jnp.clip(x, low + _margin(low, x), high - _margin(high, x))
        case True, False:
            return jnp.maximum(jnp.where(x < low, 2 * low - x, x), low + _margin(low, x))
        case False, True:
            return jnp.minimum(jnp.where(x > high, 2 * high - x, x), high - _margin(high, x))
    return x


def _margin(end: float, x: Array) -> float:
    precision = np.finfo(x.dtype)
    return max(abs(end) * float(precision.eps), float(precision.tiny))
