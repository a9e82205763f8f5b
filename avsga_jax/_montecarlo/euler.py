"""Euler–Maruyama steps in the user's variables: a loop over time of a step mapped over paths.

Steps fall evenly between the asked times and the inputs' jumps, at most dt apart.

Its normal numbers, addressed by path and step, are most of the cost.
`jax.random.normal` hashes in a loop that the CPU compiler cannot fuse, and spends a whole hash
and an inverse error function on each number. Here the same hash is written out, so that it fuses
with the Euler step, and Box and Muller's transform makes two numbers of it. They are float32
whatever the paths' type: rounding them by 1e-7 is far below any sampling error, the tails reach
6.6 standard deviations, and both types follow the same paths.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._ground.checks import is_traced
from .._model import sde
from .._model.operator import Operator

MAX_STEPS = 2**31 - 2
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


class Schedule(NamedTuple):
    """The span cut into S legs. Steps are taken two at a time, in strides."""

    starts: Float[Array, " S"]
    lasts: Float[Array, " S"]  # just before each leg's end
    widths: Float[Array, " S"]  # of one step
    steps: Int[Array, " S"]
    strides: Int[Array, " S+1"]  # taken before each leg, and in all
    slots: Int[Array, " S"]  # the asked time that each leg leads up to
    valid: Bool[Array, ""]  # false for traced times that make no sense; no step is then taken


def plan(t0: Any, ts: Any, breaks: Any, dt: Any) -> Schedule:
    # NumPy keeps the widths exact while JAX's float64 is off.
    traced = is_traced(t0, ts, breaks, dt)
    xp: Any = jnp if traced else np
    knots = xp.sort(xp.concatenate([t0[None], ts, xp.clip(breaks, t0, ts[-1])]))
    starts, ends = knots[:-1], knots[1:]
    # Without the allowance for rounding, a leg of exactly ten steps could take eleven.
    steps = xp.where(ends > starts, xp.maximum(xp.ceil((ends - starts) / dt - 1e-4), 1), 0)
    valid = (dt > 0) & (steps.sum() <= MAX_STEPS) & (ts[0] >= t0) & (xp.diff(ts) > 0).all()
    if not traced and not valid:
        raise ValueError(
            f"dt = {dt:g} needs {steps.sum():.3g} steps, past the limit of {MAX_STEPS:.3g}; "
            "take a larger dt or a shorter span"
        )
    steps = xp.where(valid, steps, 0).astype(np.int32)
    return Schedule(
        starts=starts,
        lasts=xp.maximum(starts, ends - jnp.finfo(jnp.result_type(float)).eps * abs(ends)),
        widths=(ends - starts) / xp.maximum(steps, 1),
        steps=steps,
        strides=xp.cumsum(xp.pad((steps + 1) // 2, (1, 0)), dtype=np.int32),
        slots=xp.searchsorted(ts, ends).astype(np.int32),
        valid=valid,
    )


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
    operator: Operator,
    schedule: Schedule,
    key: UInt32[Array, " 2"],
    first: Int[Array, ""],
    last: Int[Array, ""],
    run: Run,
) -> Run:
    """Take the strides from `first` up to `last`, recording the paths at the asked times."""
    point = jnp.zeros(operator.size, run.history.dtype)
    noises = jax.eval_shape(sde.noise, operator.model, schedule.starts[0], point).shape[-1]
    keys = jnp.stack(threefry(key, jnp.arange(noises, dtype=jnp.uint32), jnp.uint32(0)), axis=1)

    def walk_leg(leg: Array, run: Run) -> Run:
        begin, end = schedule.strides[leg], schedule.strides[leg + 1]

        def stride(count: Array, walkers: Walkers) -> Walkers:
            pairs = [normal_pair(each, run.labels, count.astype(jnp.uint32)) for each in keys]
            for half, normals in enumerate(zip(*pairs, strict=True)):
                t, h = _clock(schedule, leg, 2 * (count - begin) + half)
                walkers = jax.vmap(_step, (None, None, None, 0, 0))(
                    operator, t, h, walkers, normals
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
    operator: Operator, t: Array, h: Array, walker: Walkers, normals: tuple[Array, ...]
) -> Walkers:
    x = jnp.stack(walker.x)
    f, g = sde.ito_drift(operator.model, t, x), sde.noise(operator.model, t, x)
    dw = [jnp.sqrt(h).astype(x.dtype) * z.astype(x.dtype) for z in normals]
    moves = [f[i] * h.astype(x.dtype) + _kick(g, dw, i) for i in range(len(x))]
    if walker.lost_digits is None:
        return Walkers(reflect(operator, [*map(jnp.add, walker.x, moves)], g), None)
    # In float32 a slow variable far from zero would otherwise not move at all.
    moves = [*map(jnp.add, moves, walker.lost_digits)]
    moved = [*map(jnp.add, walker.x, moves)]
    lost = tuple(move - (new - old) for move, new, old in zip(moves, moved, walker.x, strict=True))
    return Walkers(reflect(operator, moved, g), lost)


def _kick(g: Array, dw: list[Array], i: int) -> Array:
    """Row i of `g dW`, written out: a matrix product for each path would not fuse."""
    if g.ndim == 1:
        return g[i] * dw[i]
    return sum((g[i, j] * dw[j] for j in range(1, len(dw))), g[i, 0] * dw[0])


def reflect(operator: Operator, x: list[Array], g: Array | None = None) -> tuple[Array, ...]:
    """Mirror a point that has left the domain back into it.

    With correlated noise the mirror acts along `D n` and not along the wall's normal n, since
    that is the reflection through which no probability flows.
    """
    bounds = operator.coordinates.bounds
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


def threefry(key: UInt32[Array, " 2"], a: Array, b: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, JAX's own generator: 64 random bits for the counter (a, b)."""
    words = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    a, b = a + words[0], b + words[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = a ^ ((b << bits) | (b >> (32 - bits)))
        a, b = a + words[group % 3], b + (words[(group + 1) % 3] + group)
    return a, b


def normal_pair(
    key: UInt32[Array, " 2"], path: Array, counter: Array
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Two independent standard normals that depend on nothing but the three arguments."""
    a, b = threefry(key, path, counter)
    # The angle covers half a turn; a's last bit, as the radius's sign, gives the other half.
    radius = jnp.sqrt(-2 * jnp.log(_midpoint(a >> 1) * 2.0**-31))
    radius = jnp.where(a & 1, radius, -radius)
    angle = _midpoint(b) * (math.pi * 2.0**-32)
    return radius * _alternating(angle, 0), radius * angle * _alternating(angle, 1)


def _midpoint(bits: Array) -> Array:
    return bits.astype(jnp.int32).astype(jnp.float32) + 0.5


def _alternating(x: Array, offset: int) -> Array:
    """`Σ (−x²)ᵏ/(2k + offset)!`: cos x or sin(x)/x on |x| ≤ π/2, without a library call."""
    total = jnp.zeros_like(x)
    for k in reversed(range(7)):
        total = 1 / math.factorial(2 * k + offset) - total * (x * x)
    return total
