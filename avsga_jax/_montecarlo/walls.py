"""What a path does at the ends of its domain: it is reflected, held or absorbed.

Each rule acts on all variables at once, so that a program does not grow with their number.
"""

from functools import reduce
from itertools import accumulate
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._ground.backend import AnyArray
from .._model.ends import Behaviour
from .._model.operator import Operator
from .noise import Noise, States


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


def shown(operator: Operator, walls: Walls, x: States) -> States:
    """Return where the paths are, without their debts."""
    return _stopped(x, _inner_ends(operator, x), walls.truncates)


def on_exits(operator: Operator, x: States) -> list[Bool[Array, " paths"]]:
    """Return which paths each end has absorbed. They lie exactly on it, as no others ever do."""
    bounds = operator.coordinates.bounds
    return [x[i] == bounds[i][side] for i, side in operator.geometry.exits]


def absorbed(operator: Operator, x: States) -> Bool[Array, " paths"]:
    return reduce(jnp.logical_or, on_exits(operator, x), jnp.zeros(x.shape[1], bool))


def exit_numbers(operator: Operator, x: States) -> Int[Array, " paths"]:
    """Return the wall that has absorbed each path, or −1."""
    numbers = jnp.full(x.shape[1], -1, jnp.int32)
    for e, met in reversed(list(enumerate(on_exits(operator, x)))):
        numbers = jnp.where(met, e, numbers)
    return numbers


def absorb(
    operator: Operator,
    walls: Walls,
    step: tuple[States, States, States],
    variances: States,
    chance: Float[Array, " paths"],
    backwards: Bool[Array, ""],
) -> States:
    """Return where the paths are after a `step`: from, to, and to after reflection.

    A Brownian bridge between the distances a and b touches a wall with probability
    `exp(−2ab/variance)`. Without that the bias would be of the order of √dt. Of two ends that one
    step meets the first is taken, or the last if `backwards`.
    """
    (old, new, x), exits, touches = step, operator.geometry.exits, []
    for i, side in exits:
        wall = operator.coordinates.bounds[i][side]
        exponent = -2 * (old[i] - wall) * (new[i] - wall) / jnp.maximum(variances[i], 1e-30)
        touches.append(walls.absorbs[i, side] * jnp.exp(exponent.astype(chance.dtype).clip(-80, 0)))
    totals = [*accumulate(touches, initial=jnp.zeros_like(chance))]
    for e, (i, side) in enumerate(exits):
        left = chance - jnp.where(backwards, totals[-1] - totals[e + 1], totals[e])
        met = (left > 0) & (left <= touches[e]) & (np.arange(len(x)) == i)[:, None]
        x = jnp.where(met, operator.coordinates.bounds[i][side], x)
    return jnp.where(absorbed(operator, old), old, x)


def reflect(operator: Operator, walls: Walls, given: States, noise: Noise | None = None) -> States:
    """Mirror the paths that have left the domain back into it, unless the end holds or truncates.

    With correlated noise the mirror acts along `D n` and not along the wall's normal n, since
    that is the reflection through which no probability flows.
    """
    if not operator.ends:
        return given
    near = shown(operator, walls, given)
    x = _stopped(near, _ends(operator, given), walls.holds)
    if noise is not None and noise.is_shared:
        pushes, variances = _mirrored(operator, x) - x, noise.variances
        shares = pushes / jnp.where(variances > 0, variances, 1)
        x += noise.covariance_times(shares) - shares * variances
    return jnp.where(near == given, _mirrored(operator, x), given)


def _stopped(x: States, ends: Float[np.ndarray, "2 N 1"], stops: Bool[AnyArray, "N 2"]) -> States:
    """Return x, put on each end that `stops` it and that it is beyond."""
    for side, beyond in enumerate([jnp.less, jnp.greater]):
        if np.isfinite(ends[side]).any():
            x = jnp.where(stops[:, side, None] & beyond(x, ends[side]), ends[side], x)
    return x


def _mirrored(operator: Operator, x: States) -> States:
    """Return x strictly inside, where roots and logarithms are finite, unless it is not finite."""
    low, high = _ends(operator, x)
    if (closed := np.isfinite(high - low)).any():  # a long step may cross an interval many times
        middle, period = np.where(closed, low, 0), np.where(closed, 2 * (high - low), 1)
        x -= closed * period * jnp.round((x - middle) / period)
    for end, beyond in (low, jnp.less), (high, jnp.greater):
        if np.isfinite(end).any():
            x = jnp.where(beyond(x, end), 2 * end - x, x)
    return _stopped(x, _inner_ends(operator, x), np.ones((len(x), 2), bool))


def _ends(operator: Operator, x: States) -> Float[np.ndarray, "2 N 1"]:
    return np.array(operator.coordinates.bounds, x.dtype).T[..., None]


def _inner_ends(operator: Operator, x: States) -> Float[np.ndarray, "2 N 1"]:
    """Return the first and the last number inside each variable's domain."""
    ends, precision = _ends(operator, x), np.finfo(x.dtype)
    margins = np.maximum(np.nan_to_num(abs(ends)) * precision.eps, precision.tiny)
    return np.stack([ends[0] + margins[0], ends[1] - margins[1]])
