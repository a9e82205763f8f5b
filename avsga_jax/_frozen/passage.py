"""First passage: the hazards at every step, until the survivors are gone or have settled.

What is left then is a tail. Survivors that have settled are followed by linear solves
(`slow.py`), so that a high barrier costs no more than a low one.
"""

from dataclasses import replace
from enum import IntEnum
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._control import tuning
from .._control.engine import Problem
from .._control.refine import Estimate
from .._control.results import RESULTS, Code, Result, first_of
from .._control.stepping import UNLIMITED, State
from .._control.wells import Landscape, survey
from .._density.hazards import NODES, WEIGHTS, Hazards, distance, nodes_of
from .._density.lattice import Plan
from .._density.passage import is_infinite
from .._ground.checks import is_traced, under_trace
from .._ground.progress import Progress
from .._ground.tracing import nan_unless, stop_gradient
from . import box as boxes
from .axes import Box, Variable, variables
from .ladder import Region, Rung, Sites, capacity, converge, judged, plan_for
from .propagator import Boxed, Stepper, diagnose
from .slow import Tail, has_trap, offsets_to, slow_tail
from .start import first_state
from .weak_form import l1_norm


class Fate(IntEnum):
    """Why the stepping ended before its last time."""

    OPEN, DRAINED, SETTLED, GONE = range(4)


class Course(NamedTuple):
    """The survivors, and their hazards at the ends of the last few steps."""

    density: Boxed
    ts: Float[Array, " nodes"]
    hazards: Float[Array, "nodes E"]

    def over_last_step(self, first: int = 0) -> Float[Array, "nodes E"]:
        """By the polynomial through those from number `first` on."""
        s = ((self.ts - self.ts[-2]) / (self.ts[-1] - self.ts[-2]))[first:]
        others = ~np.eye(len(s), dtype=bool)
        factors = (NODES[:, None, None] - s) / (s[:, None] - s + ~others)
        return jnp.prod(jnp.where(others, factors, 1), axis=2) @ self.hazards[first:]


class Follower(Stepper):
    t0: Float[Any, ""]
    home: Box  # the first box
    trapped: Bool[Any, ""]  # a well may hold a few survivors for so long that they decide the mean
    may_leave: Bool[Any, ""]  # the drift can carry the survivors off for ever
    may_settle: bool = eqx.field(static=True)

    def step(
        self, t0: Float[Array, ""], t1: Float[Array, ""], y: Any, diagnostics: Any
    ) -> tuple[Any, Float[Array, ""], Any, Code]:
        density, error, shown, result = super().step(t0, t1, y.density, diagnostics[0])
        assert density.drain is not None
        hazards = jnp.vstack([y.hazards[1:], density.drain.hazards])
        new = Course(density, jnp.append(y.ts[1:], t1), hazards)
        own, before, after, h = stop_gradient((self, y.density, new, t1 - t0))

        # The steps have to resolve the hazards too, and the survival's decay.
        misses = h * WEIGHTS @ jnp.abs(after.over_last_step() - after.over_last_step(1)).sum(axis=1)
        misses *= density.importance / (tuning.HAZARD_SHARE * own.tau)
        decay = h * after.hazards[-1].sum() / tuning.MOST_DECAY
        error = jnp.maximum(error, jnp.fmax(misses ** (1 / 6), decay) ** self.order)
        fate = own._fate(before, after)
        result = first_of((result != Result.OK, result), (fate != Fate.OPEN, Result.OVER))
        return new, error, (shown, fate), result

    def mark(self, t: Float[Array, ""], y: Any) -> Any:
        return t, y.over_last_step()

    def _fate(self, before: Boxed, after: Course) -> Int[Array, ""]:
        box, c, drain = after.density
        assert drain is not None
        elapsed, survival = after.ts[-1] - self.t0, jnp.exp(drain.log_survival)
        drained = survival < jnp.where(self.trapped, 1e-100, tuning.DRAINED * self.tau)
        fate = jnp.where(drained, Fate.DRAINED, Fate.OPEN)
        if not self.may_settle:
            return fate
        change = l1_norm(boxes.axes_in(self.variables, box), c - before.c)
        still = change * elapsed < tuning.SETTLED * (after.ts[-1] - after.ts[-2])
        settled = still & jnp.all(box == before.box) & (elapsed > self._mixing_time(box))

        def reach(box: Box) -> Float[Array, " E"]:
            ends = self.operator.geometry.exits
            return jnp.stack([abs(box[i].mean() - self.variables[i].walls[j]) for i, j in ends])

        quiet = jnp.abs(drain.hazards).sum() * elapsed <= self.tau * abs(1 - survival) / 10
        gone = self.may_leave & quiet & jnp.all(reach(box) > 3 * reach(self.home))
        return jnp.select([fate > 0, settled, gone], [fate, Fate.SETTLED, Fate.GONE], Fate.OPEN)

    def _mixing_time(self, box: Box) -> Float[Array, ""]:
        """About that in which the noise spreads a density over a box that suits it."""
        charts = [v.to_user(ends.mean())[:2] for v, ends in zip(self.variables, box, strict=True)]
        x, slopes = map(jnp.stack, zip(*charts, strict=True))
        diffusion = jnp.diagonal(self.operator.diffusion(self.t0, x)) / slopes**2
        return jnp.max(jnp.diff(box)[:, 0] ** 2 / jnp.where(diffusion > 0, 50 * diffusion, jnp.inf))


class Answer(NamedTuple):
    hazards: Hazards
    tail: Float[Any, ""]  # as a `Passage`'s
    plan: Plan
    details: dict[str, Any]


def fixed(
    endless: bool,
    components: int,
    tol: float,
    bar: Progress | None,
    problem: Problem,
    adjoint: diffrax.AbstractAdjoint | None,
) -> Rung[Answer]:
    """Up to the problem's last time, which is only a horizon if it is `endless`."""
    tau = tol / tuning.PASSAGE_SHARE
    sites = plan_for(problem.operator, components, tau).sites
    steps = getattr(components, "plan", Plan("frozen")).steps
    steps = max(tuning.PASSAGE_STEPS, 2 * steps)
    rung = _run(problem, endless, sites, sites, tau, adjoint, steps, UNLIMITED, bar)
    return rung._replace(result=judged(rung.result, rung.roughness, rung.error, tol))


def followed(
    problem: Problem, components: int, tau: Any, adjoint: diffrax.AbstractAdjoint | None
) -> tuple[Hazards, Float[Array, ""]]:
    """For a likelihood: stepped all the way, or else NaN; and the roughness and the lost mass."""
    sites = plan_for(problem.operator, components, 1e-5).sites
    lattice = variables(problem.operator, problem.behaviour(), sites, sites, closed=False)
    follower, state = _launch(problem, lattice, tau, None, np.int64(UNLIMITED), adjoint)
    follower = replace(follower, trapped=jnp.array(True), may_settle=False)
    state, hazards = _leg(follower, state, problem.ts[-1], tuning.TRIAL_STEPS[len(sites) > 1])
    reached = (state.result == Result.OK) | (state.result == Result.OVER)
    flaws = tuning.PASSING_ROUGHNESS * state.diagnostics[0].roughest.sum()
    flaws += state.y.density.drain.leaked
    return hazards._replace(rates=nan_unless(hazards.rates, reached)), stop_gradient(flaws)


def refined(problem: Problem, endless: bool, tol: float, bar: Progress) -> Estimate[Rung[Answer]]:
    def attempt(sites: Sites, tau: float, budget: int) -> Rung[Answer]:
        room = capacity(problem.operator, sites)
        return _run(problem, endless, sites, room, tau, None, tuning.PASSAGE_CHUNK, budget, bar)

    def gap(fine: Answer, coarse: Answer) -> float:
        """The mean of a rare end counts for less, and warns by itself when it is read."""
        counts = np.minimum(fine.hazards.moments()[0] / tuning.RARE_END, 1)
        return max(distance(fine.hazards, coarse.hazards), np.max(counts * doubts(fine, coarse)))

    return converge(problem.operator, problem.t0, tol, attempt, gap, bar)


def doubts(fine: Answer, coarse: Answer) -> Float[np.ndarray, " ends"]:
    """The relative gaps between two lattices' mean times."""
    ours, theirs = fine.hazards.moments()[1], coarse.hazards.moments()[1]
    if is_infinite(1, fine.tail) and is_infinite(1, coarse.tail):
        return np.zeros_like(ours)
    return np.abs(ours - theirs) / np.maximum(np.maximum(ours, theirs), 1e-300)


def _run(
    problem: Problem,
    endless: bool,
    sites: Sites,
    room: Sites,
    tau: float,
    adjoint: diffrax.AbstractAdjoint | None,
    steps: int,
    budget: int,
    bar: Progress | None,
) -> Rung[Answer]:
    """A plain call takes `steps` at a time, and a traced one has no more than those."""
    operator, behaviour, tau = problem.operator, problem.behaviour(), np.float64(tau)
    traced, end = under_trace(problem), problem.ts[-1]
    xp: Any = jnp if traced else np

    def landscape() -> Landscape:
        return survey(operator, problem.start)

    known = landscape() if endless else None
    lattice = variables(operator, behaviour, sites, room, closed=False)
    follower, state = _launch(problem, lattice, tau, known, np.int64(budget), adjoint)
    state, hazards = _follow(follower, state, end, steps, bar)
    (diagnostics, fate), density = state.diagnostics, state.y.density
    result = first_of((state.result == Result.OVER, Result.OK), otherwise=state.result)

    elapsed, longest = hazards.edges[-1], end - problem.t0
    tail = _thinning(xp, state.y, fate, elapsed, longest)
    if follower.may_settle and (traced or fate == Fate.SETTLED):
        known = known or landscape()
        closed = variables(
            operator, behaviour, sites, room if len(room) == 1 else sites, closed=True
        )
        arguments = follower, closed, known, density, elapsed, longest
        if traced:
            tail = jax.lax.cond(fate == Fate.SETTLED, lambda: slow_tail(*arguments), lambda: tail)
        else:
            tail = jax.device_get(slow_tail(*arguments))

    roughness = xp.maximum(tuning.PASSING_ROUGHNESS * diagnostics.roughest, tail.roughness)
    hazards = hazards.then(tail.hazards)
    result = first_of(
        (result != Result.OK, result),
        (
            ~(roughness.max() < tuning.MOST_ROUGHNESS) | ~xp.isfinite(hazards.rates).all(),
            Result.TOO_COARSE,
        ),
        ((fate == Fate.SETTLED) & (known is not None and known.recedes), Result.LEAVES),
        ((fate == Fate.OPEN) & endless, Result.EFFORT),
    )
    details: dict[str, Any] = {"components": int(np.prod(sites))}
    if traced:
        reached = (state.result == Result.OK) | (state.result == Result.OVER)
        hazards = hazards._replace(rates=nan_unless(hazards.rates, reached))
    elif RESULTS[result].error:
        result, more = diagnose(problem, follower, state._replace(y=density))
        details |= more
    attempts = state.controller.attempts
    plan = Plan("frozen", sites, (), 0 if traced else int(attempts))
    answer = Answer(hazards, tail.shape * endless, plan, details)
    noisy = not traced and operator.shaken.all() and tail.imbalance > tau
    error = tau + density.drain.leaked + tail.error + tail.imbalance
    ends = xp.hstack([follower.home, density.box])
    region = Region(lattice, xp.stack([ends.min(axis=1), ends.max(axis=1)], axis=1), sites)
    blame = Result.ROUNDING if noisy else Result.OK
    return Rung(answer, result, roughness, error, attempts, blame, region)


@eqx.filter_jit
def _launch(
    problem: Problem,
    lattice: tuple[Variable, ...],
    tau: Float[Any, ""],
    landscape: Landscape | None,
    budget: Int[Any, ""],
    adjoint: diffrax.AbstractAdjoint | None,
) -> tuple[Follower, State]:
    state, stops = first_state(problem, lattice, tau)
    operator, trapped, may_leave = problem.operator, jnp.array(False), jnp.array(False)
    if landscape is not None:
        trapped = has_trap(operator, landscape)
        may_leave = landscape.recedes & ~trapped
    follower = Follower(
        *(stops, budget, adjoint, operator.in_user_variables(), lattice, tau),
        *(problem.t0, stop_gradient(state.y.box), trapped, may_leave, not operator.driven),
    )
    ts = state.t - state.controller.step * np.arange(len(NODES))[::-1]
    course = Course(state.y, ts, jnp.zeros((len(ts), len(operator.geometry.exits))))
    return follower, state._replace(y=course, diagnostics=(state.diagnostics, jnp.zeros((), int)))


def _follow(
    follower: Follower, state: State, end: Array, steps: int, bar: Progress | None
) -> tuple[State, Hazards]:
    state, hazards = _leg(follower, state, end, steps)
    if is_traced(state):
        return state, hazards
    state, hazards = jax.device_get((state, hazards))
    while state.result == Result.OUT_OF_STEPS and state.controller.attempts < follower.budget:
        if bar is not None and bar.expired:
            return state._replace(result=np.int64(Result.OUT_OF_TIME)), hazards
        fresh = state._replace(result=np.zeros((), int))
        state, later = jax.device_get(_leg(follower, fresh, end, steps))
        hazards = hazards.then(later)
    kept = np.flatnonzero(np.diff(hazards.edges, prepend=-np.inf) > 0)
    if len(kept) > 1:
        hazards = Hazards(hazards.edges[kept], hazards.rates[kept[1:] - 1])
    return state, hazards


@eqx.filter_jit
def _leg(follower: Follower, state: State, end: Array, steps: int) -> tuple[State, Hazards]:
    after, (ts, rates) = follower.trail(state, end, steps)
    real = jnp.isfinite(ts)
    edges = jnp.append(state.t, jnp.where(real, ts, after.t)) - follower.t0
    return after, Hazards(edges, jnp.where(real[:, None, None], rates, 0))


def _thinning(xp: Any, course: Course, fate: Any, elapsed: Any, longest: Any) -> Tail:
    """The last few, by Pareto's law: `1/hazard` goes on growing as it did in the last steps."""
    last = xp.maximum(course.hazards[-1], 0) * (fate == Fate.DRAINED)
    totals = xp.where(last.sum() > 0, xp.maximum(course.hazards.sum(axis=1), 1e-100), 1 / elapsed)
    shape = xp.clip((1 / totals[-1] - 1 / totals[-3]) / (course.ts[-1] - course.ts[-3]), 1e-9, 1e3)
    span = xp.expm1(xp.minimum(tuning.TAIL_DECAY * shape, 30)) / (shape * totals[-1])
    edges = offsets_to(xp, 0.1 / totals[-1], span, longest - elapsed)
    rates = last / (1 + shape * totals[-1] * nodes_of(edges))[..., None]
    nothing = xp.zeros(())
    return Tail(
        Hazards(elapsed + edges, rates), shape, xp.zeros(len(course.density.box)), nothing, nothing
    )
