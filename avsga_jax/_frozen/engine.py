"""The engine of frozen Gaussians: one run on a lattice, and those that error control tries."""

import dataclasses
from functools import partial
from typing import Any

import diffrax
import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._control import tuning
from .._control.engine import Engine, Problem, Run, moment_gaps
from .._control.refine import Ladder
from .._control.results import RESULTS, Result, first_of
from .._control.stepping import UNLIMITED, State
from .._control.wells import Landscape, survey
from .._density.lattice import Lattice, Plan, distances
from .._density.start import Start
from .._ground.backend import namespace
from .._ground.checks import is_traced
from .._ground.progress import Progress
from .._ground.tracing import nan_gradients
from .._model.operator import Operator
from .axes import variables
from .ladder import (
    Rung,
    Sites,
    capacity,
    first_sites,
    judged,
    memory,
    plan_for,
    rung_memory,
    rung_plan,
    trials,
)
from .mixture import Conversion, shape_for
from .propagator import Propagator, Record, diagnose
from .start import first_state
from .stationary import Search, Settled


class Frozen(Engine):
    """Gaussians that stand still on a lattice, in a box that follows the density."""

    referee: bool = eqx.field(static=True, default=False)  # it only checks, so must be cheap

    def run(
        self,
        components: int,
        tol: float,
        bar: Progress | None,
        problem: Problem,
        adjoint: diffrax.AbstractAdjoint | None,
    ) -> Run:
        tau = tol / tuning.FIXED_SHARE
        plan = plan_for(problem.operator, components, tau)
        run, _ = _run(problem, plan, plan.sites, tau, adjoint, UNLIMITED, bar)
        return _judged(run, tol)

    def solve_ladder(self, problem: Problem, tol: float, bar: Progress) -> Ladder[Run]:
        operator = problem.operator

        def trial(sites: Sites, tau: float, budget: int) -> Rung[Run]:
            plan, room = rung_plan(operator, sites, tol), capacity(operator, sites)
            run, state = _run(problem, plan, room, tau, None, budget, bar)
            return Rung(
                run, run.result, run.details["roughness"], run.error, state.controller.attempts
            )

        def error(fine: Run, coarse: Run | None) -> Float[np.ndarray, " T"]:
            return np.where(problem.is_point, 0, _error(fine, coarse))

        work = tuning.REFEREE_WORK if self.referee else None
        rungs = trials(operator, tol, len(problem.ts), trial, bar, work)
        return Ladder(rungs, error, may_stall=True, doubt=partial(_doubt, problem))

    def stationary(self, operator: Operator, guess: Start, components: int, tol: float) -> Run:
        tau = tol / tuning.FIXED_SHARE
        landscape = survey(operator, guess)
        run, settled = _settle(operator, landscape, plan_for(operator, components, tau), tau, None)
        # One lattice cannot confirm how fast the wells exchange, so ask for a wide margin.
        doubt = settled.record.roughness.sum() * settled.hopping / landscape.slowest
        result = first_of(
            (run.result != Result.OK, run.result),
            (doubt > tuning.MOST_HOPPING_DOUBT, Result.SLOW_HOPPING),
        )
        return _judged(run._replace(result=result), tol)

    def stationary_ladder(
        self, operator: Operator, guess: Start, tol: float, bar: Progress
    ) -> Ladder[Run]:
        landscape, box = survey(operator, guess), None

        def trial(sites: Sites, tau: float, budget: int) -> Rung[Run]:
            nonlocal box
            plan = Plan("frozen", sites, shape_for(operator, sites, tau))
            run, settled = _settle(operator, landscape, plan, tau, box)
            box = settled.box if settled.fits else None
            blame = Result.SLOW_HOPPING if landscape.wells > 1 else Result.OK
            roughness = run.details["roughness"]
            return Rung(run, run.result, roughness, run.error, tuning.STATIONARY_STEPS, blame)

        def error(fine: Run, coarse: Run | None) -> Float[np.ndarray, ""]:
            """Two lattices may agree on a well that both have emptied, but not on how fast."""
            ours, theirs = (float((run or fine).details["hopping"]) for run in (fine, coarse))
            doubt = abs(ours - theirs) > tuning.HOPPING_AGREEMENT * min(ours, theirs)
            return np.maximum(_error(fine, coarse), doubt * 1.0)

        return Ladder(
            trials(operator, tol, 1, trial, bar),
            error,
            may_stall=True,
            doubt=partial(_doubt, operator),
        )

    def memory(self, size: int, components: int) -> tuple[float, float]:
        return memory(size, components)

    def first_memory(self, operator: Operator, tol: float, times: int) -> float:
        """The bytes that error control needs to begin with."""
        return rung_memory(operator, first_sites(operator, tol), tol, times)


def _run(
    problem: Problem,
    plan: Plan,
    room: Sites,
    tau: float,
    adjoint: diffrax.AbstractAdjoint | None,
    budget: int,
    bar: Progress | None,
) -> tuple[Run, State]:
    operator = problem.operator
    lattice = variables(operator, problem.behaviour(), plan.sites, room, closed=False)
    state, stops = first_state(problem.outline(), lattice, np.float64(tau))
    propagator = Propagator(
        *(stops, np.int64(budget), adjoint),
        operator=operator.in_user_variables(),
        variables=lattice,
        conversion=Conversion.of(lattice, plan.shape, tau),
        tau=np.float64(tau),
    )
    state, record = propagator.evolve(state, problem.ts, bar)
    mixtures, result, details = problem.with_point(record.mixture), state.result, dict[str, Any]()
    if is_traced(state):
        mixtures = nan_gradients(mixtures, problem)
    elif RESULTS[result].error:
        result, details = diagnose(problem, propagator, state)
    # A roughness that the noise has since smoothed away has mostly left no error.
    xp = namespace(state)
    passed = state.diagnostics.roughest * xp.where(result, 1, tuning.PASSING_ROUGHNESS)
    roughness = xp.maximum(xp.nan_to_num(record.roughness).max(axis=0), passed)
    return _as_run(record._replace(mixture=mixtures), plan, roughness, tau, result, details), state


def _settle(
    operator: Operator, landscape: Landscape, plan: Plan, tau: float, box: Any
) -> tuple[Run, Settled]:
    search = Search.of(operator, landscape, plan, tau)
    settled = search.settle(box)
    record, result = settled.record, search.verdict(landscape, settled)
    details = {"hopping": settled.hopping, "wells": tuning.MOST_WELLS}
    return _as_run(record, plan, record.roughness, tau, result, details), settled


def _as_run(
    record: Record, plan: Plan, roughness: Any, tau: float, result: Any, details: dict
) -> Run:
    mixture = dataclasses.replace(record.mixture, sites=plan.sites)
    details |= {"components": int(mixture.count), "roughness": roughness}
    error = tau + record.lost + record.misfit
    return Run(
        mixture, "frozen", record.roughness.sum(axis=-1), error, result, details, record.survival
    )


def _judged(run: Run, tol: float) -> Run:
    return run._replace(result=judged(run.result, run.details["roughness"], run.error, tol))


def _error(fine: Run, coarse: Run | None) -> Float[np.ndarray, "*T"]:
    """Two lattices differ by about the coarser one's error, of which the finer keeps a part."""
    if coarse is None:
        return np.full(np.shape(fine.error), np.inf)
    assert isinstance(fine.densities, Lattice) and isinstance(coarse.densities, Lattice)
    kept, gaps = _kept(fine, coarse), distances(fine.densities, coarse.densities)
    if fine.survival is not None and coarse.survival is not None:
        gaps = np.sqrt(fine.survival) * gaps + np.abs(fine.survival - coarse.survival) / kept
    gaps = np.maximum(kept * gaps, fine.defect)
    return np.minimum(gaps + fine.error, 2.0)


def _kept(fine: Run, coarse: Run) -> float:
    gain = np.sum(fine.details["roughness"]) / (np.sum(coarse.details["roughness"]) + 1e-300)
    return np.clip(tuning.KEPT_PER_GAIN * gain, tuning.LEAST_KEPT, 1)


def _doubt(problem: Problem | Operator, fine: Run, coarse: Run | None) -> np.ndarray:
    assert coarse is not None
    gaps = _kept(fine, coarse) * moment_gaps(problem, fine, coarse)
    # Only what the error in the bulk cannot explain is put down to the tails.
    bulk = tuning.BULK_LEVERAGE * _error(fine, coarse)[..., None, None]
    gaps += (tuning.TAIL_DOUBT - 1) * np.maximum(gaps - bulk, 0)
    # As in the L1 error, a few survivors count for little.
    return gaps if fine.survival is None else (gaps.T * np.sqrt(fine.survival)).T
