"""Euler–Maruyama steps in the user's variables: a loop over time of a step mapped over paths."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .._model import sde
from .._model.dynamics import Dynamics
from .normals import normal_pair, threefry
from .schedule import Schedule


class Walkers(NamedTuple):
    """One vector over the paths for each variable, which is the layout that vectorises."""

    x: tuple[Float[Array, " paths"], ...]
    lost_digits: tuple[Float[Array, " paths"], ...] | None  # of Kahan's summation, in float32


class Run(NamedTuple):
    """A simulation under way. It is sharded along the paths."""

    labels: UInt32[Array, " paths"]  # each path's number, which picks its random numbers
    walkers: Walkers
    history: Float[Array, "T paths N"]


def advance(
    dynamics: Dynamics,
    schedule: Schedule,
    key: UInt32[Array, " 2"],
    first: Int[Array, ""],
    last: Int[Array, ""],
    run: Run,
) -> Run:
    """Take the strides from `first` up to `last`, recording the paths at the asked times."""
    point = jnp.zeros(dynamics.size, run.history.dtype)
    noises = jax.eval_shape(sde.noise, dynamics.model, schedule.starts[0], point).shape[-1]
    keys = jnp.stack(threefry(key, jnp.arange(noises, dtype=jnp.uint32), jnp.uint32(0)), axis=1)

    def walk_leg(leg: Array, run: Run) -> Run:
        begin, end = schedule.strides[leg], schedule.strides[leg + 1]

        def stride(count: Array, walkers: Walkers) -> Walkers:
            pairs = [normal_pair(each, run.labels, count.astype(jnp.uint32)) for each in keys]
            for half, normals in enumerate(zip(*pairs, strict=True)):
                t, h = _clock(schedule, leg, 2 * (count - begin) + half)
                walkers = jax.vmap(_step, (None, None, None, 0, 0))(
                    dynamics, t, h, walkers, normals
                )
            return walkers

        span = jnp.maximum(begin, first), jnp.minimum(end, last)
        walkers = jax.lax.fori_loop(*span, stride, run.walkers)
        history = run.history.at[schedule.slots[leg]].set(jnp.stack(walkers.x, axis=-1))
        return Run(run.labels, walkers, history)

    legs = jnp.sum(schedule.strides[1:] <= first), jnp.sum(schedule.strides[:-1] < last)
    return jax.lax.fori_loop(*legs, walk_leg, run)


def _clock(schedule: Schedule, leg: Array, step: Array) -> tuple[Array, Array]:
    """A step's time and width. The spare step of an odd leg has no width."""
    start, width, steps = schedule.starts[leg], schedule.widths[leg], schedule.steps[leg]
    # Time is multiplied out, never summed, and is may not round up to the next jump.
    t = start + jnp.minimum(step, steps - 1) * width
    t = jnp.minimum(t, schedule.lasts[leg])
    return t, jnp.where(step < steps, width, 0)


def _step(
    dynamics: Dynamics, t: Array, h: Array, walker: Walkers, normals: tuple[Array, ...]
) -> Walkers:
    x = jnp.stack(walker.x)
    f, g = sde.ito_drift(dynamics.model, t, x), sde.noise(dynamics.model, t, x)
    dw = [jnp.sqrt(h).astype(x.dtype) * z.astype(x.dtype) for z in normals]
    moves = [f[i] * h.astype(x.dtype) + _kick(g, dw, i) for i in range(len(x))]
    if walker.lost_digits is None:
        return Walkers(reflect(dynamics, [*map(jnp.add, walker.x, moves)], g), None)
    # In float32 a slow variable far from zero would otherwise not move at all.
    moves = [*map(jnp.add, moves, walker.lost_digits)]
    moved = [*map(jnp.add, walker.x, moves)]
    lost = tuple(move - (new - old) for move, new, old in zip(moves, moved, walker.x, strict=True))
    return Walkers(reflect(dynamics, moved, g), lost)


def _kick(g: Array, dw: list[Array], i: int) -> Array:
    """Row i of `g dW`, written out: a matrix product for each path would not fuse."""
    if g.ndim == 1:
        return g[i] * dw[i]
    return sum((g[i, j] * dw[j] for j in range(1, len(dw))), g[i, 0] * dw[0])


def reflect(dynamics: Dynamics, x: list[Array], g: Array | None = None) -> tuple[Array, ...]:
    """Mirror a point that has left the domain back into it.

    With correlated noise the mirror acts along `D n` and not along the wall's normal n, since
    that is the reflection through which no probability flows.
    """
    bounds = dynamics.coordinates.bounds
    if g is not None and g.ndim == 2:
        for i in np.flatnonzero(np.isfinite(bounds).any(axis=1)):
            push = _mirror(x[i], *bounds[i]) - x[i]
            column = jnp.sum(g * g[i], axis=1)
            tilt = column / jnp.where(column[i] > 0, column[i], 1)
            x = [each if k == i else each + push * tilt[k] for k, each in enumerate(x)]
    return tuple(_mirror(each, *ends) for each, ends in zip(x, bounds, strict=True))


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
