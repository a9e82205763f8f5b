"""The jumps and the killing within one step, by Gillespie's method.

Each path has a clock that runs down at its total rate. When that reaches 0 it jumps, and its rates
are found anew. Only the drift, the noise and the time stand still meanwhile, so counts with no
drive are exact.
"""

from collections.abc import Iterator
from enum import IntEnum
from functools import partial
from itertools import count
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .._model import sde
from .._model.operator import Operator
from .._model.reach import count_ends
from .noise import States
from .normals import normal_pair, threefry, uniform_pair

MOST_JUMPS = 1e8  # of one path, were it to go on at its present rate
_SERIES = 2  # of random numbers; the noise has those before it


class Fate(IntEnum):
    """What has become of a path. From 0 on it is the number of the end that has taken it."""

    INSIDE, NEGATIVE_RATE, STRAYED, TOO_MANY = -1, -2, -3, -4


class Clocks(NamedTuple):
    left: Float[Array, " paths"]  # the integral of its total rate until the next jump
    jumps: UInt32[Array, " paths"]  # so far, which picks the random numbers
    fate: Int[Array, " paths"]

    @classmethod
    def started(cls, key: UInt32[Array, " 2"], labels: UInt32[Array, " paths"]) -> Self:
        left = -jnp.log(uniform_pair(next(_keys(key)), labels, 0 * labels)[0]).astype(float)
        return cls(left, 0 * labels + 1, jnp.full(len(labels), Fate.INSIDE, jnp.int32))


def _keys(key: UInt32[Array, " 2"]) -> Iterator[UInt32[Array, " 2"]]:
    return (jnp.stack(threefry(key, jnp.uint32(k), jnp.uint32(_SERIES))) for k in count())


def jumped(
    operator: Operator,
    random: tuple[UInt32[Array, " 2"], UInt32[Array, " paths"]],
    step: tuple[Float[Array, ""], Float[Array, ""], Float[Array, ""]],
    x: States,
    clocks: Clocks,
) -> tuple[States, Clocks, Float[Array, " paths"]]:
    """Return the paths after a `step`, their clocks, and the time of each one's last jump.

    `random` is the key and the paths' labels. `step` is its time, its length, and the whole span.
    """
    (key, labels), (t, h, span), kinds = random, step, len(operator.moves)
    own = operator.model, operator.geometry

    def jump(state: Any) -> Any:
        x, (left, jumps, fate), rest, when = state
        rates = jax.vmap(partial(sde.pinned_rates, *own, t + h / 2), 1, 1)(x).astype(left.dtype)
        sums, waits, keys = (
            jnp.cumsum(rates, axis=0),
            (rest > 0) & (fate == Fate.INSIDE),
            _keys(key),
        )
        fate = jnp.where(waits & (sums[-1] * span > MOST_JUMPS), Fate.TOO_MANY, fate)
        fate = jnp.where(waits & ~(rates.min(axis=0) >= 0), Fate.NEGATIVE_RATE, fate)
        fires = waits & (fate == Fate.INSIDE) & (sums[-1] * rest > left)
        fresh, pick = uniform_pair(next(keys), labels, jumps)
        kind = (sums[:-1] < pick * sums[-1]).sum(axis=0)
        moved = x + _steps(operator, (keys, labels, jumps), kind, t + h / 2, x)
        moved, ended = _landed(operator, moved)
        ended = jnp.where(kind == kinds, len(operator.exit_names) - 1, ended)
        later = jnp.where(fires, rest - left / sums[-1], 0)
        left = jnp.where(fires, -jnp.log(fresh), left - jnp.where(waits, sums[-1] * rest, 0))
        clocks = Clocks(left, jumps + fires, jnp.where(fires, ended, fate).astype(fate.dtype))
        return jnp.where(fires, moved, x), clocks, later, jnp.where(fires, t + h - later, when)

    def more(state: Any) -> Any:
        return (state[2] > 0).any() & ~(state[1].fate == Fate.TOO_MANY).any()

    zeros = 0 * clocks.left
    x, clocks, rest, when = jax.lax.while_loop(more, jump, (x, clocks, h + zeros, t + zeros))
    fate = jnp.where((rest > 0) & (clocks.fate == Fate.INSIDE), Fate.TOO_MANY, clocks.fate)
    return jnp.where(fate < Fate.INSIDE, jnp.nan, x), clocks._replace(fate=fate), when


def _steps(
    operator: Operator, random: tuple[Any, ...], kind: Int[Array, " paths"], t: Array, x: States
) -> States:
    """Return what each path's kind of jump adds to it."""
    (keys, labels, jumps), geometry = random, operator.geometry
    fixed, varied = np.zeros((operator.size, len(operator.moves) + 1), x.dtype), 0 * x
    for j, moves in enumerate(operator.moves):
        if not geometry.floats and all(move.fixed is not None for move in moves):
            fixed[[move.i for move in moves], j] = [move.fixed for move in moves]
            continue

        def step(x: Array, label: Array, number: Array, j: int = j) -> Array:
            def draw(law: str, *arguments: Any) -> Array:
                return _drawn(law, (next(keys), label, number), *arguments).astype(x.dtype)

            return sde.pinned_step(operator.model, geometry, j, t, x, draw)

        varied += jnp.where(kind == j, jax.vmap(step, (1, 0, 0), 1)(x, labels, jumps), 0)
    return jnp.asarray(fixed)[:, kind] + varied


def _drawn(law: str, address: tuple[Array, ...], first: Any, second: Any = None) -> Array:
    if law == "normal":
        return first + second * normal_pair(*address)[0]
    u = uniform_pair(*address)[0]
    if law == "uniform":
        return first + (second - first) * u
    if law == "exponential":
        return -first * jnp.log(u)
    return jnp.floor(-jnp.log(u) / jnp.log1p(1 / jnp.asarray(first)))


def _landed(operator: Operator, x: States) -> tuple[States, Int[Array, " paths"]]:
    """Return the paths, put on any wall that has absorbed them, and their fates."""
    geometry, bounds = operator.geometry, np.array(operator.coordinates.bounds)
    ends = jnp.where(operator.integers[:, None], count_ends(operator), bounds).astype(x.dtype)
    is_out = (x < ends[:, :1]) | (x > ends[:, 1:]) | (operator.integers[:, None] & (x % 1 != 0))
    fate = jnp.where(is_out.any(axis=0), Fate.STRAYED, Fate.INSIDE)
    for e, (i, side) in reversed(list(enumerate([*geometry.exits, *geometry.count_exits]))):
        wall = ends[i, side] + (2 * side - 1) * int(operator.integers[i])
        met = (2 * side - 1) * (x[i] - wall) >= 0
        x, fate = x.at[i].set(jnp.where(met, wall, x[i])), jnp.where(met, e, fate)
    return x, fate


def check_fates(fates: Int[np.ndarray, " paths"]) -> None:
    """Raise the model's mistake, if a path has shown one."""
    complaints = {
        Fate.NEGATIVE_RATE: "a rate is negative or not finite where a path goes, and no path can "
        "follow that; keep it at 0 or more, as by max(0, ...)",
        Fate.STRAYED: "a jump leaves the domain, or takes an integer off the whole numbers; make "
        "its rate 0 there, change its size, or name that end in `absorb`",
        Fate.TOO_MANY: f"a path would jump more than the limit of {MOST_JUMPS:g} times: the "
        "process explodes, or its counts are too large to follow one by one; check the rates, or "
        "use av.solve or the Langevin equation",
    }
    for fate in (fate for fate in complaints if (fates == fate).any()):
        raise ValueError(complaints[fate])
