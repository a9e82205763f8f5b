"""First passage: the hazards at every step, until the survivors are gone or have settled.

What is left then is a tail. Survivors that have settled are followed by linear solves
(`slow.py`), so that a high barrier costs no more than a low one.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._control import narrow
from .._control.adjoint import Adjoint, loop_for
from .._control.engine import Components, Problem
from .._control.pace import State
from .._control.refine import Attempt, refine
from .._control.results import RESULTS, Code, Result, first_of
from .._control.stops import Time
from .._control.wells import Landscape, survey
from .._density.hazards import Hazards, distance, nodes_of
from .._density.passage import is_infinite
from .._ground.backend import AnyArray, choose, collect, constant, namespace, when
from .._ground.progress import Progress
from .._ground.tracing import nan_unless
from .box import union
from .engine import as_one_program
from .sizes import Sites, finer_lattices, sites_for, verdict
from .slow import Tail, has_trap, offsets_to, slow_tail
from .stepper import MOST_ROUGHNESS, PASSING_ROUGHNESS, Boxed, Stepper

_PASSAGE_SHARE = 300  # tol/τ at a fixed size: at 50, a derivative in a wall was off by 0.4 tol
TRACED_STEPS = 1024, 8192  # the most that a traced passage can keep, in one variable and in more


class Outcome(IntEnum):
    """Why the stepping ended before its last time."""

    OPEN, DRAINED, SETTLED, GONE = range(4)


class Answer(NamedTuple):
    hazards: Hazards
    tail: Float[AnyArray, ""]  # as a `Passage`'s
    places: list[AnyArray]  # along each axis, where the lattice has been, a spacing apart
    mean_errors: Float[AnyArray, " ends"]  # relative, of each end's mean time and of theirs


class Follower:
    """Steps the survivors, and decides when to stop."""

    def __init__(self, stepper: Stepper, landscape: Callable[[], Landscape] | None) -> None:
        """With no `landscape` the passage has a last time, and nothing after that counts."""
        self.stepper, self.landscape, self.xp = stepper, landscape, stepper.xp
        self.first = stepper.first_state()
        if landscape is not None and self.xp is not np:
            landscape()  # NumPy waits until it is needed, but JAX must not trace it in a loop

    def follow(self, most: int, may_settle: bool, fewest: Any) -> tuple[State, Any, Hazards]:
        """Return the last state, the outcome and the hazards. The `fewest` survivors may stay."""
        xp, stepper, t0 = self.xp, self.stepper, self.stepper.problem.t0
        end = stepper.problem.ts[-1]

        def more(carry: tuple[State, Any]) -> Any:
            return (carry[0].result == Result.OK) & (carry[0].t < end) & (carry[1] == Outcome.OPEN)

        def attempt(carry: tuple[State, Any]) -> tuple[Any, Any, Any]:
            before, state = carry[0], stepper.attempted(carry[0], end)
            kept = state.t > before.t
            still = constant(xp, (before.y, state.y, state.t - t0))
            outcome = when(xp, kept, lambda _: self._outcome(*still, may_settle, fewest), carry[1])
            return (state, outcome), (state.t, state.y.outflow.hazards), kept

        blank = np.float64(np.inf), np.zeros(self.first.y.outflow.hazards.shape)
        first = self.first, xp.zeros((), int)
        (state, outcome), (ts, rates) = collect(xp, more, attempt, first, blank, most, stepper.loop)
        result = first_of((more((state, outcome)), Result.OUT_OF_STEPS), otherwise=state.result)
        edges = xp.append(self.first.t, xp.where(xp.isinf(ts), state.t, ts)) - t0
        return state._replace(result=result), outcome, Hazards(edges, rates)

    def _outcome(
        self, before: Boxed, y: Boxed, elapsed: Time, may_settle: bool, fewest: Any
    ) -> Int[AnyArray, ""]:
        xp, stepper = self.xp, self.stepper
        assert y.outflow is not None
        survival, cases = xp.exp(y.outflow.log_survival), []
        # A well may hold a few survivors for so long that they decide the mean.
        drained = self._unless_trapped(survival < fewest) | (survival < 1e-100)
        if may_settle:
            # Over as long again they would hardly change, and the noise has had time to mix them.
            change = y.c - before.c if y.c.shape == before.c.shape else y.c
            still = stepper.grid(y.box).l1_norm(change) * elapsed < 0.02 * y.h
            still &= (y.box == before.box).all()
            mixed = xp.all((50 * y.outflow.diffusions * elapsed > 1) | (y.outflow.diffusions == 0))
            flow = abs(y.outflow.hazards[-1]).sum()
            quiet = flow * elapsed <= stepper.tau * abs(1 - survival) / 10
            far = xp.all(self._distances(y) > 3 * self._distances(constant(xp, self.first.y)))
            cases = [(still & mixed, Outcome.SETTLED), (self._may_leave(quiet & far), Outcome.GONE)]
        outcome = xp.zeros((), int)
        for holds, case in reversed([(drained, Outcome.DRAINED), *cases]):
            outcome = choose(xp, holds, xp.array(case, int), outcome)
        return outcome

    def _unless_trapped(self, holds: Any) -> Any:
        if (landscape := self.landscape) is None:
            return holds
        operator = self.stepper.problem.operator
        return when(self.xp, holds, lambda _: ~has_trap(operator, landscape()), holds)

    def _may_leave(self, holds: Any) -> Any:
        """Return whether that holds, and the drift can carry the survivors off for ever."""
        if (landscape := self.landscape) is None:
            return np.False_
        return self._unless_trapped(when(self.xp, holds, lambda _: landscape().recedes, holds))

    def _distances(self, y: Boxed) -> Float[AnyArray, " E"]:
        """Return that of each absorbing end from the middle of the box."""
        walls, exits = {i: v.walls for i, v in self.stepper.walled}, self.stepper.assemble.exits
        found = self.xp.array([abs(y.box[i].mean() - walls[i][side]) for i, side in exits])
        counts = self.stepper.problem.operator.counts
        return found if counts is None else self.xp.append(found, counts.distances(y.box.mean(1)))


def fixed(
    endless: bool,
    components: Components,
    tol: float,
    bar: Progress | None,
    problem: Problem,
    adjoint: Adjoint,
) -> Attempt[Answer]:
    """Follow a passage to the problem's last time, which is only a horizon if it is `endless`."""
    settings = endless, sites_for(problem.operator, components), tol / _PASSAGE_SHARE, adjoint
    found = as_one_program(_passage, bar, problem, *settings)
    result = first_of((found.finished, Result.OK), otherwise=found.result)
    return found._replace(result=verdict(result, found.details["roughness"], found.error, tol))


def refined(problem: Problem, endless: bool, tol: float, bar: Progress) -> Attempt[Answer]:
    operator, landscape = problem.operator, cache(partial(survey, problem.operator, problem.start))

    def attempt(sites: Sites, tau: float) -> Attempt[Answer]:
        return _passage(problem, endless, sites, tau, None, bar, landscape)

    attempts = finer_lattices(operator, tol, 0, attempt, compared, bar)
    if (best := refine(attempts, tol, bar, may_stall=True)).result:
        return best
    return narrow.checked_across(best, best.value.places, operator, problem.early, tol)


def compared(fine: Attempt[Answer], coarse: Attempt[Answer], _: float) -> Attempt[Answer]:
    """Return the finer passage, with its distance from the coarser as more error."""
    ours, theirs = fine.value, coarse.value
    (probabilities, means, _), others = ours.hazards.moments(), theirs.hazards.moments()[1]
    errors = np.abs(means - others) / np.maximum(np.maximum(means, others), 1e-300)
    errors *= not (is_infinite(1, ours.tail) and is_infinite(1, theirs.tail))
    # The mean of an end with under 1% counts for less, and warns by itself when it is read.
    in_means = np.max(np.minimum(100 * probabilities, 1) * errors)
    gap = max(distance(ours.hazards, theirs.hazards), in_means)
    return fine._replace(value=ours._replace(mean_errors=errors), error=fine.error + gap)


def followed(
    problem: Problem, components: Components, tau: AnyArray, adjoint: Adjoint, most_steps: int
) -> tuple[Hazards, Float[AnyArray, ""]]:
    """Return a likelihood's hazards, stepped all the way or else NaN, and the lattice's error."""
    sites = sites_for(problem.operator, components)
    stepper = Stepper(problem, sites, tau, loop_for(adjoint), None)
    state, _, hazards = Follower(stepper, None).follow(most_steps, False, 0.0)
    flaws = PASSING_ROUGHNESS * state.diagnostics.roughest.sum() + state.y.outflow.leaked
    rates = nan_unless(hazards.rates, state.result == Result.OK)
    return hazards._replace(rates=rates), constant(stepper.xp, flaws)


def _passage(
    problem: Problem,
    endless: bool,
    sites: Sites,
    tau: float,
    adjoint: Adjoint,
    bar: Progress | None,
    landscape: Callable[[], Landscape] | None = None,
) -> Attempt[Answer]:
    """Follow a passage on one lattice. Only error control has a `landscape` to pass on."""
    xp, operator = namespace(problem), problem.operator
    stepper = Stepper(problem, sites, tau, loop_for(adjoint), bar, elastic=landscape is not None)
    landscape = landscape or cache(partial(survey, operator, problem.start))
    follower, may_settle = Follower(stepper, landscape if endless else None), not operator.driven
    state, outcome, hazards = follower.follow(TRACED_STEPS[len(sites) > 1], may_settle, 1e-3 * tau)
    longest, leaves = problem.ts[-1] - problem.t0, np.False_
    tail = _thinning(hazards, outcome == Outcome.DRAINED, longest, len(sites))
    if may_settle:

        def settled(_: Any) -> tuple[Tail, Any]:
            found = slow_tail(stepper, landscape(), state.y, hazards.edges[-1], longest)
            return found, landscape().recedes

        tail, leaves = when(xp, outcome == Outcome.SETTLED, settled, (tail, leaves))
    roughness = xp.maximum(PASSING_ROUGHNESS * state.diagnostics.roughest, tail.roughness)
    hazards, details = hazards.then(tail.hazards), dict[str, Any]()
    resolved = (roughness.max() < MOST_ROUGHNESS) & xp.isfinite(hazards.rates).all()
    result: Code = first_of(
        (state.result != Result.OK, state.result),
        (~resolved, Result.TOO_COARSE),
        (leaves & endless, Result.LEAVES),
        ((outcome == Outcome.OPEN) & endless, Result.EFFORT),
    )
    if xp is not np:
        hazards = hazards._replace(rates=nan_unless(hazards.rates, state.result == Result.OK))
    elif RESULTS[result].error:
        result, details = stepper.failure(state)
    box = constant(xp, union(follower.first.y.box, state.y.box))
    places = [v.chart(xp.linspace(*box[i], v.count))[0] for i, v in enumerate(stepper.variables)]
    unknown = np.full(len(operator.exit_names) + 1, np.nan)
    answer = Answer(hazards, tail.shape * endless, places, unknown)
    rounded = (
        (result == Result.OK)
        & bool((operator.shaken | operator.jumping | operator.integers).all())
        & (tail.imbalance > tau)
    )
    error = tau + state.y.outflow.leaked + tail.error + tail.imbalance
    details |= {
        "components": stepper.most_sites,
        "roughness": roughness,
        "every_state": stepper.all_exact,
    }
    blame = first_of((rounded, Result.ROUNDING), otherwise=result)
    return Attempt(answer, blame, error, details, result == Result.OK)


def _thinning(hazards: Hazards, drained: Any, longest: Time, size: int) -> Tail:
    """Return the tail of the last few, by Pareto's law: `1/hazard` goes on growing as it has."""
    xp, elapsed = namespace(hazards), hazards.edges[-1]
    earlier, last = xp.maximum(hazards.at(elapsed * np.array([0.9, 1]))[0], 0) * drained
    sums = xp.maximum(xp.array([earlier.sum(), last.sum()]), 1e-100)
    before, now = xp.where(last.sum() > 0, sums, 1 / elapsed)
    shape = xp.clip((1 / now - 1 / before) / (0.1 * elapsed), 1e-9, 1e3)
    span = xp.expm1(xp.minimum(40 * shape, 30)) / (shape * now)
    edges = offsets_to(0.1 / now, span, longest - elapsed)
    rates = last / (1 + shape * now * nodes_of(edges))[..., None]
    return Tail(Hazards(elapsed + edges, rates), shape, xp.zeros(size), xp.zeros(()), xp.zeros(()))
