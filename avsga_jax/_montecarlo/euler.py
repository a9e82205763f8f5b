"""Euler–Maruyama steps in the user's variables: a loop over time of a step mapped over paths.

Steps fall evenly between the asked times and the inputs' jumps, at most dt apart.
"""

from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._ground.checks import is_traced
from .._model import sde
from .._model.operator import Operator
from .normals import normal_pair, threefry, uniform_pair
from .walls import Walls, absorb, on_exits, reflect, shown

MAX_STEPS = 2**31 - 2
_GOLDEN = 0x9E3779B9  # of 2³², whose multiples spread most evenly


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
    last_seen: Float[Array, " paths"] | None  # a time in the last stride that it began inside


class Run(NamedTuple):
    """A simulation under way. It is sharded along the paths."""

    labels: UInt32[Array, " paths"]  # each path's number, which picks its random numbers
    walkers: Walkers
    history: Float[Array, "T paths N"]


def advance(
    operator: Operator,
    walls: Walls,
    schedule: Schedule,
    key: UInt32[Array, " 2"],
    first: Int[Array, ""],
    last: Int[Array, ""],
    run: Run,
    halved: bool,
) -> Run:
    """Take the strides from `first` up to `last`, recording the paths at the asked times.

    If they are `halved`, each step is taken as two along the same Brownian path.
    """
    point = jnp.zeros(operator.size, run.history.dtype)
    noises = jax.eval_shape(sde.noise, operator.model, schedule.starts[0], point).shape[-1]
    streams = jnp.arange(noises + 1, dtype=jnp.uint32)
    keys, more = (jnp.stack(threefry(key, streams, jnp.uint32(i)), axis=1) for i in range(2))

    def walk_leg(leg: Array, run: Run) -> Run:
        begin, end = schedule.strides[leg], schedule.strides[leg + 1]

        def stride(count: Array, walkers: Walkers) -> Walkers:
            draws = _draws(keys, run.labels, count)
            clocks = [_clock(schedule, leg, 2 * (count - begin) + half) for half in range(2)]
            if walkers.last_seen is not None:
                # Each path has its own moment in a stride, so that the times fall on no grid.
                moment = ((run.labels * np.uint32(_GOLDEN)) >> 9).astype(jnp.int32) + 0.5
                now = clocks[0][0] + (clocks[0][1] + clocks[1][1]) * moment * 2.0**-23
                gone = reduce(jnp.logical_or, on_exits(operator, walkers.x))
                walkers = walkers._replace(last_seen=jnp.where(gone, walkers.last_seen, now))
            for half, (t, h) in enumerate(clocks):
                steps = [(t, h, draws[half])]
                if halved:
                    parts = _bridged(draws[half], _draws(more, run.labels, count)[half])
                    steps = [(t, h / 2, parts[0]), (t + h / 2, h / 2, parts[1])]
                for t, h, draw in steps:
                    step = partial(_step, operator, walls, t, h, 1 - 2 * half)
                    walkers = jax.vmap(step)(walkers, *draw)
            return walkers

        span = jnp.maximum(begin, first), jnp.minimum(end, last)
        walkers = jax.lax.fori_loop(*span, stride, run.walkers)
        history = run.history.at[schedule.slots[leg]].set(
            jnp.stack(shown(operator, walls, walkers.x), axis=-1)
        )
        return Run(run.labels, walkers, history)

    legs = jnp.sum(schedule.strides[1:] <= first), jnp.sum(schedule.strides[:-1] < last)
    return jax.lax.fori_loop(*legs, walk_leg, run)


class _Draw(NamedTuple):
    """The random numbers of one step."""

    normals: list[Float[Array, " paths"]]
    chance: Float[Array, " paths"]


def _draws(keys: UInt32[Array, "streams 2"], labels: Array, count: Array) -> list[_Draw]:
    """For both steps of a stride."""
    pairs = [normal_pair(key, labels, count.astype(jnp.uint32)) for key in keys[:-1]]
    chances = uniform_pair(keys[-1], labels, count.astype(jnp.uint32))
    return [_Draw([pair[half] for pair in pairs], chances[half]) for half in range(2)]


def _bridged(whole: _Draw, fresh: _Draw) -> list[_Draw]:
    """Those of two half steps whose increments add up to the whole one's."""
    pairs = list(zip(whole.normals, fresh.normals, strict=True))
    return [
        _Draw([(z + sign * w) * 0.5**0.5 for z, w in pairs], chance)
        for sign, chance in ((1, whole.chance), (-1, fresh.chance))
    ]


def _clock(schedule: Schedule, leg: Array, step: Array) -> tuple[Array, Array]:
    """A step's time and width. The spare step of an odd leg has no width."""
    start, width, steps = schedule.starts[leg], schedule.widths[leg], schedule.steps[leg]
    # Time is multiplied out, never summed, and may not round up to the next jump.
    t = start + jnp.minimum(step, steps - 1) * width
    t = jnp.minimum(t, schedule.lasts[leg])
    return t, jnp.where(step < steps, width, 0)


def _step(
    operator: Operator,
    walls: Walls,
    t: Array,
    h: Array,
    order: int,
    walker: Walkers,
    normals: list[Array],
    chance: Array,
) -> Walkers:
    x = jnp.stack(shown(operator, walls, walker.x))
    own = (operator.model, operator.geometry, t)
    f, g, span = sde.pinned_drift(*own, x), sde.pinned_noise(*own, x), h.astype(x.dtype)
    dw = [jnp.sqrt(h).astype(x.dtype) * z.astype(x.dtype) for z in normals]
    moves, lost = [f[i] * span + _kick(g, dw, i) for i in range(len(x))], walker.lost_digits
    # In float32 a slow variable far from zero would otherwise not move at all.
    moves = moves if lost is None else [*map(jnp.add, moves, lost)]
    moved = [*map(jnp.add, walker.x, moves)]
    lost = lost and tuple(m - (b - a) for m, b, a in zip(moves, moved, walker.x, strict=True))
    inside = reflect(operator, walls, moved, g)
    if operator.geometry.exits:
        variances = [span * jnp.sum(row**2) for row in g]
        inside = absorb(operator, walls, (walker.x, moved, inside), variances, chance, order)
    return walker._replace(x=inside, lost_digits=lost)


def _kick(g: Array, dw: list[Array], i: int) -> Array:
    """Row i of `g dW`, written out: a matrix product for each path would not fuse."""
    if g.ndim == 1:
        return g[i] * dw[i]
    return sum((g[i, j] * dw[j] for j in range(1, len(dw))), g[i, 0] * dw[0])
