"""Euler–Maruyama steps in the user's variables: a loop over time of one step for all paths.

Steps fall evenly between the asked times and the inputs' discontinuities, at most dt apart.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._ground.checks import is_traced
from .._ground.loops import counted_loop
from .._model import sde
from .._model.operator import Operator
from .jumps import Clocks, Fate, jumped
from .noise import Noise, States
from .normals import normal_pair, threefry, uniform_pair
from .walls import Walls, absorb, absorbed, exit_numbers, reflect, shown

MAX_STEPS = 2**31 - 2
_GOLDEN = 0x9E3779B9  # of 2³², whose multiples spread most evenly


class Schedule(NamedTuple):
    """The span cut into S legs. Steps are taken two at a time, in strides."""

    starts: Float[Array, " S"]
    lasts: Float[Array, " S"]  # just before each leg's end
    widths: Float[Array, " S"]  # of one step
    steps: Int[Array, " S"]
    strides: Int[Array, " S+1"]  # taken before each leg, and in all
    marks: Int[Array, " T+1"]  # 0, and the strides taken by each asked time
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
    strides = xp.cumsum(xp.pad((steps + 1) // 2, (1, 0)), dtype=np.int32)
    return Schedule(
        starts=starts,
        lasts=xp.maximum(starts, ends - jnp.finfo(jnp.result_type(float)).eps * abs(ends)),
        widths=(ends - starts) / xp.maximum(steps, 1),
        steps=steps,
        strides=strides,
        marks=xp.pad(strides[xp.searchsorted(knots, ts)], (1, 0)),
        slots=xp.searchsorted(ts, ends).astype(np.int32),
        valid=valid,
    )


class Walkers(NamedTuple):
    """The state of the paths. They lie along the last axis, which is the layout that vectorises."""

    x: States
    lost_digits: States | None  # of Kahan's summation, in float32
    last_seen: Float[Array, " paths"] | None  # a time in the last stride that it began inside
    clocks: Clocks | None  # if it jumps, or can be killed


def have_ended(operator: Operator, walkers: Walkers) -> Bool[Array, " paths"]:
    jumped_out = False if walkers.clocks is None else walkers.clocks.fate != Fate.INSIDE
    return absorbed(operator, walkers.x) | jumped_out


class Run(NamedTuple):
    """A simulation under way. It is sharded along the paths."""

    labels: UInt32[Array, " paths"]  # each path's number, which picks its random numbers
    walkers: Walkers
    history: Float[Array, "T paths N"]


class Course(NamedTuple):
    """What all paths share."""

    operator: Operator
    walls: Walls
    schedule: Schedule
    key: UInt32[Array, " 2"]


def advance(course: Course, span: Int[Array, " 2"] | None, run: Run, halved: bool) -> Run:
    """Take the strides in a `span`, or else all, recording the paths at the asked times.

    If they are `halved`, each step is taken as two along the same Brownian path.
    """
    marks = course.schedule.marks
    slots: tuple[Any, Any] = 0, len(run.history)  # reverse mode needs these to be known
    if span is not None:
        slots = jnp.sum(marks[1:] <= span[0]), jnp.sum(marks[:-1] < span[1])
        marks = marks.clip(span[0], span[1])

    def walk_to(slot: Array, run: Run) -> Run:
        stride, shared = partial(_stride, halved), (course, run.labels)
        walkers = counted_loop(stride, marks[slot], marks[slot + 1], shared, run.walkers)
        x = shown(course.operator, course.walls, walkers.x)
        return Run(run.labels, walkers, run.history.at[slot].set(x.T))

    return jax.lax.fori_loop(*slots, walk_to, run)


class _Step(NamedTuple):
    """The time and the random numbers of one step."""

    t: Float[Array, ""]
    h: Float[Array, ""]
    root: Float[Array, ""]  # of h
    backwards: Bool[Array, ""]  # whether the absorbing ends are tried from the last one
    normals: Float[Array, "M paths"]
    chance: Float[Array, " paths"]


def _stride(halved: bool, shared: tuple[Course, Array], count: Array, walkers: Walkers) -> Walkers:
    (operator, walls, schedule, key), labels = shared
    t, width, taken = _clock(schedule, count)
    draw = partial(_draws, key, operator.noise_pattern.shape[1], labels, count.astype(jnp.uint32))
    (normals, chances), backwards = draw(0), jnp.array([False, True])
    if walkers.last_seen is not None:
        # Each path has its own moment in a stride, so that the times fall on no grid.
        moment = ((labels * np.uint32(_GOLDEN)) >> 9).astype(jnp.int32) + 0.5
        now = t[0] + width * taken.sum() * moment * 2.0**-23
        gone = have_ended(operator, walkers)
        walkers = walkers._replace(last_seen=jnp.where(gone, walkers.last_seen, now))
    if halved:  # into pairs of half steps, whose increments add up to the whole one's
        (bridges, more), width = draw(1), width / 2
        normals = _interleaved(normals + bridges, normals - bridges) * 0.5**0.5
        t, chances = _interleaved(t, t + taken * width), _interleaved(chances, more)
        taken, backwards = taken.repeat(2), backwards.repeat(2)
    steps = _Step(t, taken * width, taken * jnp.sqrt(width), backwards, normals, chances)
    # Fused steps are faster in one variable. In more, XLA would repeat the work that they share.
    step, fused = partial(_step, operator, walls), operator.size == 1 and not halved
    if operator.has_rates:
        step, fused = partial(_step_with_jumps, *shared), False
    return jax.lax.scan(step, walkers, steps, unroll=fused)[0]


def _interleaved(a: Array, b: Array) -> Array:
    return jnp.stack([a, b], axis=1).reshape(-1, *a.shape[1:])


def _draws(
    key: UInt32[Array, " 2"], noises: int, labels: Array, count: Array, series: int
) -> tuple[Float[Array, "2 M paths"], Float[Array, "2 paths"]]:
    """Return the normal and the uniform numbers of both steps of a stride."""
    keys = jnp.stack(threefry(key, jnp.arange(noises + 1, dtype=jnp.uint32), jnp.uint32(series)))
    normals = jax.vmap(normal_pair, (1, None, None))(keys[:, :-1], labels, count)
    return jnp.stack(normals), jnp.stack(uniform_pair(keys[:, -1], labels, count))


def _clock(
    schedule: Schedule, count: Array
) -> tuple[Float[Array, " 2"], Float[Array, ""], Bool[Array, " 2"]]:
    """Return the times of a stride's steps, their width, and which are taken: a leg may be odd."""
    leg = jnp.searchsorted(schedule.strides, count, "right", method="scan_unrolled") - 1
    start, width, steps = schedule.starts[leg], schedule.widths[leg], schedule.steps[leg]
    step = 2 * (count - schedule.strides[leg]) + np.arange(2, dtype=np.int32)
    # Time is multiplied out, never summed, and may not round up to the next discontinuity.
    t = start + jnp.minimum(step, steps - 1) * width
    return jnp.minimum(t, schedule.lasts[leg]), width, step < steps


def _step(operator: Operator, walls: Walls, walkers: Walkers, step: _Step) -> tuple[Walkers, None]:
    x, lost = shown(operator, walls, walkers.x), walkers.lost_digits
    own, h = (operator.model, operator.geometry, step.t), step.h.astype(x.dtype)
    f = jax.vmap(partial(sde.pinned_drift, *own), 1, 1)(x)
    noise = Noise.at(partial(sde.pinned_noise, *own), operator.noise_pattern, x)
    move = f * h + noise.times(step.root.astype(x.dtype) * step.normals.astype(x.dtype))
    # In float32 a slow variable far from zero would otherwise not move at all.
    move = move if lost is None else move + lost
    moved = walkers.x + move
    lost = None if lost is None else move - (moved - walkers.x)
    inside = reflect(operator, walls, moved, noise)
    if operator.geometry.exits:
        path = walkers.x, moved, inside
        inside = absorb(operator, walls, path, h * noise.variances, step.chance, step.backwards)
    return walkers._replace(x=inside, lost_digits=lost), None


def _step_with_jumps(
    course: Course, labels: Array, walkers: Walkers, step: _Step
) -> tuple[Walkers, None]:
    operator, walls, schedule, key = course
    clocks = walkers.clocks
    assert clocks is not None
    if not operator.integers.all():
        moved = _step(operator, walls, walkers, step)[0]
        walkers = moved._replace(x=jnp.where(clocks.fate == Fate.INSIDE, moved.x, walkers.x))
    # A path that the noise has taken to a wall jumps no more.
    fate = jnp.where(clocks.fate == Fate.INSIDE, exit_numbers(operator, walkers.x), clocks.fate)
    x, span = shown(operator, walls, walkers.x), schedule.lasts[-1] - schedule.starts[0]
    after, clocks, when = jumped(
        operator, (key, labels), (step.t, step.h, span), x, clocks._replace(fate=fate)
    )
    seen = (
        None
        if walkers.last_seen is None
        else jnp.where(clocks.fate == fate, walkers.last_seen, when)
    )
    return Walkers(jnp.where(after == x, walkers.x, after), walkers.lost_digits, seen, clocks), None
