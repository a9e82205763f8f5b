"""Error control: climb a ladder of sizes until two in a row agree.

Each rung also steps more finely and regularises less, so the L1 distance between two rungs
estimates the whole error of the lower one. The higher one is returned.
"""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float
from tqdm import tqdm

from .._density.gaussians import Gaussians
from .._density.point import Point
from .._variational.fitting import distance
from .._variational.grid import Stencil
from . import ladder
from .escapes import overdue
from .evolve import Status
from .flow import Knobs
from .problem import CHUNK, Problem, Run
from .verdict import blind_spot, failure

_MOST_FAILURES = 2  # in a row
_MOST_WEIGHTED = 3  # rungs under the weight H², before collocation is tried
_HEADWAY, _TRIAL_STEPS = 1.2, 500
_LEAST_PER_STRAIN = 0.02  # the error, even if two sizes agree


class Estimate(NamedTuple):
    run: Run
    error: Float[np.ndarray, " T"]
    escaped: float = 0.0  # the part of the last error that is due to missed escapes

    @property
    def worst(self) -> float:
        return float(np.nan_to_num(np.max(self.error), nan=np.inf, posinf=np.inf))


def refine(problem: Problem, tol: float, bar: tqdm) -> Estimate:
    """The first run that meets `tol`, or else the best."""
    best: Estimate | None = None
    for attempt in [problem, problem.by_collocation()] if problem.may_switch else [problem]:
        for estimate in _climb(attempt, tol, bar):
            if best is None or _rank(estimate) <= _rank(best):
                best = estimate
            if best.worst <= tol:
                return best
        # A polynomial model has the weight 1, which spoils nothing, so only a stall is retried.
        polynomial = attempt.moments and attempt.moments.is_polynomial
        if best and polynomial and (best.run.finished or best.run.blown_up):
            break
    assert best is not None
    if not best.run.finished and not blind_spot(best.run, np.inf):
        raise failure(problem, best.run)
    return best


def _rank(estimate: Estimate) -> tuple[bool, float]:
    return not estimate.run.finished, estimate.worst


def _climb(problem: Problem, tol: float, bar: tqdm) -> Iterator[Estimate]:
    opening = problem.open(Knobs.of(tol))
    rank = int(opening.rank)
    covectors = np.asarray(opening.directions)[:rank]
    rungs = ladder.sizes(problem, tol, rank)
    weighted = problem.may_switch and not (problem.moments and problem.moments.is_polynomial)
    lower: Run | None = None
    level = attempts = failures = 0
    headway = 0.0  # of the sizes that were given up
    while rungs and failures < _MOST_FAILURES and not (weighted and level == _MOST_WEIGHTED):
        count, *rungs = rungs
        work = attempts * ladder.step_cost(problem, count)
        if level > 1 and work > ladder.MOST_WORK:
            return
        spare = len(rungs) > 1 and 30 * work < ladder.MOST_WORK
        budget = 20 * attempts + 2000 if lower else None
        run = problem.run(count, ladder.knobs(tol, level, may_give_up=spare), None, budget, bar)
        status = run.state.status
        if status != Status.GAVE_UP or weighted or not spare:
            yield _with_escapes(problem, Estimate(run, _error(problem, run, lower)), covectors)
        else:
            # If a larger size gets no farther, see whether the model itself is to blame.
            reached = float(run.state.t - problem.t0)
            if reached < _HEADWAY * headway:
                knobs = ladder.knobs(tol, level, may_give_up=False)
                if _doomed(trial := problem.run(count, knobs, None, _TRIAL_STEPS, bar), tol):
                    yield Estimate(trial, _error(problem, trial, None))
                    return
            headway = max(headway, reached)
        if status == Status.BAD_INPUT or (weighted and not run.finished):
            return
        if run.finished:
            if lower is not None and _hopeless(run, lower, tol):
                return
            lower, level, attempts = run, level + 1, int(run.state.pace.attempts)
        failures = 0 if status in (Status.RUNNING, Status.GAVE_UP) else failures + 1
        if 30 * work < ladder.MOST_WORK and not problem.is_linear:
            rungs = ladder.skip(rungs, count, float(run.state.health.peak), tol, rank)


def _with_escapes(problem: Problem, estimate: Estimate, covectors: np.ndarray) -> Estimate:
    run, (t0, ts) = estimate.run, jax.device_get((problem.t0, problem.ts))
    if problem.is_linear or not np.isfinite(estimate.worst) or ts[-1] == t0:
        return estimate
    escaped = overdue(problem.dynamics, float(t0), float(ts[-1]), run.state.mixture, covectors)
    shares = (ts - t0) / (ts[-1] - t0)
    return Estimate(run, np.minimum(estimate.error + escaped * shares, 2.0), escaped)


def _doomed(run: Run, tol: float) -> bool:
    """Whether the process blows up, or much of it reaches an end of its domain."""
    return bool(run.blown_up or run.state.health.wall > 10 * tol)


def _hopeless(run: Run, lower: Run, tol: float) -> bool:
    """Whether an error that the guards found is too large, and does not fall with the size."""
    return bool(run.state.health.unseen > max(tol, float(lower.state.health.unseen) / 2))


def _error(problem: Problem, run: Run, lower: Run | None) -> Float[np.ndarray, " T"]:
    record, count = run.record, len(run.record.defect)
    if lower is None or not run.finished:
        return np.full(count, np.inf)
    gaps = distances(record.mixture, lower.record.mixture, run.flow.collocation.stencil)
    if isinstance(problem.start, Point):  # which is exact at its own time
        gaps = np.where(problem.ts == problem.t0, 0, gaps)
    seen = np.maximum(gaps, _LEAST_PER_STRAIN * record.strain)
    return np.minimum(seen + record.unseen + float(run.misfit + run.flow.knobs.tau), 2.0)


def distances(a: Gaussians, b: Gaussians, stencil: Stencil) -> Float[np.ndarray, " T"]:
    """The L1 distance between two stacks of mixtures, in chunks that compile once."""
    count, pair = len(a.log_weights), jax.device_get((a, b))
    chunks = np.minimum(np.arange(count + -count % CHUNK), count - 1).reshape(-1, CHUNK)
    gaps = [_distances(jax.tree.map(lambda x, i=i: x[i], pair), stencil) for i in chunks]
    return np.concatenate(gaps)[:count]


@eqx.filter_jit
def _distances(pairs: tuple[Gaussians, Gaussians], stencil: Stencil) -> Float[Array, " T"]:
    return jax.lax.map(lambda pair: distance(pair[0], pair[1], stencil), pairs)
