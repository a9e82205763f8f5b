"""The engine of frozen Gaussians: one run on a lattice, and those that error control tries."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._control import tuning
from .._control.engine import Engine, Problem, Run
from .._control.refine import Ladder, Trial
from .._control.results import RESULTS, Result, first_of
from .._control.stepping import UNLIMITED, State
from .._control.wells import Landscape, survey
from .._density.lattice import Lattice, Plan, Size, distances
from .._density.start import Point, Start, rough_mixture
from .._ground.checks import is_traced
from .._ground.devices import check_memory, fits_in_memory
from .._ground.progress import Progress
from .._ground.tracing import nan_gradients
from .._model.ends import Behaviour, behaviour
from .._model.operator import Operator
from . import box as boxes
from .axes import count_joints, variables
from .mixture import Conversion, shape_for
from .propagator import Propagator, Record
from .start import first_state
from .stationary import Search, Settled
from .weak_form import WeakForm, site_masses

Sites = tuple[int, ...]


class Frozen(Engine):
    """Gaussians that stand still on a lattice, in a box that follows the density."""

    referee: bool = eqx.field(static=True, default=False)  # it only checks, so must be cheap

    def solve(
        self,
        problem: Problem,
        components: int,
        tol: float,
        adjoint: diffrax.AbstractAdjoint | None = None,
        bar: Progress | None = None,
    ) -> Run:
        tau = tol / tuning.FIXED_SHARE
        plan = _plan(problem.operator, components, tau)
        run, _ = _run(problem, plan, plan.sites, tau, adjoint, UNLIMITED, bar)
        return _judged(run, tol)

    def solve_ladder(self, problem: Problem, tol: float, bar: Progress) -> Ladder[Run]:
        operator = problem.operator

        def trial(sites: Sites, tau: float, budget: int) -> tuple[Run, int]:
            plan, capacity = _rung(operator, sites, tol), _capacity(operator, sites)
            run, state = _run(problem, plan, capacity, tau, None, budget, bar)
            return run, int(state.controller.attempts)

        def error(fine: Run, coarse: Run | None) -> Float[np.ndarray, " T"]:
            exact = isinstance(problem.start, Point) & (problem.ts == problem.t0)
            return np.where(exact, 0, _error(fine, coarse))

        return Ladder(
            self._trials(operator, tol, len(problem.ts), trial, bar), error, may_stall=True
        )

    def stationary(self, operator: Operator, guess: Start, components: int, tol: float) -> Run:
        tau = tol / tuning.FIXED_SHARE
        landscape = survey(operator, rough_mixture(guess, operator.coordinates))
        run, settled = _settle(operator, landscape, _plan(operator, components, tau), tau, None)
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
        landscape, box = survey(operator, rough_mixture(guess, operator.coordinates)), None

        def trial(sites: Sites, tau: float, budget: int) -> tuple[Run, int]:
            nonlocal box
            bar.show(sites="×".join(map(str, sites)))
            plan = Plan("frozen", sites, shape_for(operator, sites, tau))
            run, settled = _settle(operator, landscape, plan, tau, box)
            box = settled.box if settled.fits else None
            return run, tuning.STATIONARY_STEPS

        def error(fine: Run, coarse: Run | None) -> Float[np.ndarray, ""]:
            """Two lattices may agree on a well that both have emptied, but not on how fast."""
            ours, theirs = (float((run or fine).details["hopping"]) for run in (fine, coarse))
            doubt = abs(ours - theirs) > tuning.HOPPING_AGREEMENT * min(ours, theirs)
            return np.maximum(_error(fine, coarse), doubt * 1.0)

        cause = Result.SLOW_HOPPING if landscape.wells > 1 else Result.OK
        trials = self._trials(operator, tol, 1, trial, bar)
        blamed = (dataclasses.replace(each, cause=each.cause or cause) for each in trials)
        return Ladder(blamed, error, may_stall=True)

    def memory(self, size: int, components: int) -> tuple[float, float]:
        """In one variable a step holds matrices, and in several about 40 arrays of the sites."""
        planned = isinstance(components, Size) and components.plan.sites
        count = math.prod(planned or [components])
        gaussians = components if planned else count * tuning.OVERSAMPLING[size - 1] ** size
        return 8.0 * (60 * count**2 if size == 1 else 40 * count), 24.0 * gaussians

    def first_memory(self, operator: Operator, tol: float, times: int) -> float:
        """The bytes that error control needs to begin with."""
        return self._rung_memory(operator, _first_sites(operator, tol), tol, times)

    def _rung_memory(self, operator: Operator, sites: Sites, tol: float, times: int) -> float:
        """With the rung before it, which is kept to compare with."""
        plan = _rung(operator, sites, tol)
        step, saved = self.memory(operator.size, Size(math.prod(plan.shape), plan))
        return step + 2 * times * saved

    def _trials(
        self,
        operator: Operator,
        tol: float,
        times: int,
        trial: Callable[[Sites, float, int], tuple[Run, int]],
        bar: Progress,
    ) -> Iterator[Trial[Run]]:
        """Each lattice is finer along every axis, and most along those that were too coarse."""
        most_work = math.inf if bar.has_deadline else tuning.MOST_LATTICE_WORK
        most_work = tuning.REFEREE_WORK if self.referee else most_work
        sites, level = _first_sites(operator, tol), 0
        needed, what = self.first_memory(operator, tol, times), f"a lattice at {times:,} time(s)"
        check_memory(needed, what, "ask for fewer times, or loosen `tol`")
        while True:
            tau = tol / tuning.LATTICE_SHARES[min(level, len(tuning.LATTICE_SHARES) - 1)]
            budget = int(min(most_work / _step_cost(sites), UNLIMITED))
            run, steps = trial(sites, tau, budget)
            result = RESULTS[run.result]
            level += result is Result.OK
            # A box that is too small is so for want of sites, so its loss counts as roughness.
            roughness = run.details["roughness"] + 1e-300
            roughness *= max(1, np.nan_to_num(np.max(run.error)) / roughness.sum())
            finer = _finer(operator, sites, roughness, tol)
            # Steps shorten at least as the spacing does.
            work = steps * max(np.divide(finer, sites)) * _step_cost(finer)
            limit = first_of(
                (not fits_in_memory(self._rung_memory(operator, finer, tol, times)), Result.MEMORY),
                (max(finer) > tuning.MOST_SITES[operator.size > 1], Result.MOST_SITES),
                ((result is not Result.OK or level > 1) and work > most_work, Result.EFFORT),
            )
            yield Trial(run, result is Result.OK, result or RESULTS[limit])
            dearer = _capacity(operator, finer) != _capacity(operator, sites)
            if (
                limit
                or (self.referee and result and dearer)
                or result not in (Result.OK, Result.TOO_COARSE)
            ):
                return
            sites = finer


def _run(
    problem: Problem,
    plan: Plan,
    capacity: Sites,
    tau: float,
    adjoint: diffrax.AbstractAdjoint | None,
    budget: int,
    bar: Progress | None,
) -> tuple[Run, State]:
    operator = problem.operator
    lattice = variables(operator, problem.behaviour(), plan.sites, capacity, closed=False)
    state, stops = first_state(problem.outline(), lattice, np.float64(tau))
    propagator = Propagator(
        *(stops, np.int64(budget), adjoint),
        operator=operator.in_user_variables(),
        variables=lattice,
        conversion=Conversion.of(lattice, plan.shape, tau),
        tau=np.float64(tau),
    )
    if bar is not None:
        bar.show(sites="×".join(map(str, plan.sites)))
    state, record = propagator.evolve(state, problem.ts, bar)
    mixtures, result, details = record.mixture, state.result, dict[str, Any]()
    if isinstance(problem.start, Point) and (is_traced(problem) or problem.ts[0] == problem.t0):
        y = operator.coordinates.from_user(problem.start.mean)
        mixtures = _with_point(mixtures, y, problem.ts == problem.t0)
    if is_traced(state):
        mixtures = nan_gradients(mixtures, problem)
    elif RESULTS[result].error:
        result, details = _diagnose(problem, propagator, state)
    # A roughness that the noise has since smoothed away has mostly left no error.
    xp = jnp if is_traced(state) else np
    passed = state.diagnostics.roughest * xp.where(result, 1, tuning.PASSING_ROUGHNESS)
    roughness = xp.maximum(xp.nan_to_num(record.roughness).max(axis=0), passed)
    return _as_run(record._replace(mixture=mixtures), plan, roughness, tau, result, details), state


def _settle(
    operator: Operator, landscape: Landscape, plan: Plan, tau: float, box: Any
) -> tuple[Run, Settled]:
    wells = landscape.mixture()
    ends = _ends_of(operator, wells.means[0])
    lattice = variables(operator, ends, plan.sites, plan.sites, closed=True)
    conversion = Conversion.of(lattice, plan.shape, tau)
    settled = Search(operator, lattice, conversion, wells).settle(box)
    record = settled.record
    result = first_of(
        (landscape.result != Result.OK, landscape.result),
        (ends.holds.any(), Result.HELD),
        (~jnp.isfinite(record.misfit), Result.NOT_FOUND),
        (record.roughness.max() > tuning.MOST_ROUGHNESS, Result.TOO_COARSE),
        (~settled.fits & (record.lost > tuning.MOST_UNDETECTED), Result.SPREADS),
    )
    details = {"hopping": settled.hopping, "wells": tuning.MOST_WELLS}
    return _as_run(record, plan, record.roughness, tau, result, details), settled


def _ends_of(operator: Operator, y: Float[Array, " N"]) -> Behaviour:
    return behaviour(operator, jnp.zeros(()), operator.coordinates.to_user(y))


def _as_run(
    record: Record, plan: Plan, roughness: Any, tau: float, result: Any, details: dict
) -> Run:
    mixture = dataclasses.replace(record.mixture, sites=plan.sites)
    details |= {"components": int(mixture.count), "roughness": roughness}
    error = tau + record.lost + record.misfit
    return Run(mixture, "frozen", record.roughness.sum(axis=-1), error, result, details)


def _judged(run: Run, tol: float) -> Run:
    """A fixed lattice makes no estimate, but its roughness shows when it is plainly too coarse."""
    suspected = run.details["roughness"].sum() + run.error.max()
    coarse = ~(suspected <= tuning.PLAINLY_COARSE * tol)
    result = first_of((run.result != Result.OK, run.result), (coarse, Result.TOO_COARSE))
    return run._replace(result=result)


def _error(fine: Run, coarse: Run | None) -> Float[np.ndarray, "*T"]:
    """Two lattices differ by about the coarser one's error, of which the finer keeps a part."""
    if coarse is None:
        return np.full(np.shape(fine.error), np.inf)
    assert isinstance(fine.densities, Lattice) and isinstance(coarse.densities, Lattice)
    gain = np.sum(fine.details["roughness"]) / (np.sum(coarse.details["roughness"]) + 1e-300)
    kept = np.clip(tuning.KEPT_PER_GAIN * gain, tuning.LEAST_KEPT, 1)
    gaps = np.maximum(kept * distances(fine.densities, coarse.densities), fine.defect)
    return np.minimum(gaps + fine.error, 2.0)


@jax.jit
def _with_point(mixtures: Lattice, y: Float[Array, " N"], at_start: Bool[Array, " T"]) -> Lattice:
    """A point has no density, so at its own time a mixture too narrow to matter stands for it."""
    scale = jnp.where(at_start, 1e-9, 1.0)[:, None]
    centres = tuple(
        jnp.where(at_start[:, None], y[i] + scale * (each - y[i]), each)
        for i, each in enumerate(mixtures.centres)
    )
    widths = tuple(scale * each for each in mixtures.widths)
    return dataclasses.replace(mixtures, centres=centres, widths=widths)


def _diagnose(problem: Problem, propagator: Propagator, state: State) -> tuple[Result, dict]:
    result = RESULTS[state.result]
    if result is Result.BAD_START:
        return problem.bad_start(), {"when": f"at t = {float(problem.t0):.6g}"}
    details = {"when": f"at t = {float(state.t):.6g}"}
    if result is Result.NOT_FINITE:
        details["where"] = propagator.operator.describe(_undefined_at(propagator, state))
    return result, details


@eqx.filter_jit
def _undefined_at(propagator: Propagator, state: State) -> Float[Array, " N"]:
    lattice, axes = propagator.variables, boxes.axes_in(propagator.variables, state.y.box)
    undefined = WeakForm.of(propagator.operator, lattice, axes, state.t).undefined
    masses = jnp.where(undefined, site_masses(axes, state.y.c), -1)
    site = jnp.unravel_index(jnp.argmax(masses), masses.shape)
    return jnp.stack(
        [v.to_user(a.nodes[i])[0] for v, a, i in zip(lattice, axes, site, strict=True)]
    )


def _plan(operator: Operator, components: int, tau: float) -> Plan:
    """The lattice that a result's size carries, or else one of about that many sites."""
    if isinstance(components, Size) and len(components.plan.sites) == operator.size:
        sites = _whole(operator, components.plan.sites)
        if sites == components.plan.sites:
            return components.plan
    else:
        sites = _whole(operator, [components ** (1 / operator.size) - 0.5] * operator.size)
    return Plan("frozen", sites, shape_for(operator, sites, tau))


def _whole(operator: Operator, wanted: Any) -> Sites:
    """Counts that the pieces between each axis's joints can share."""
    pieces = np.add(count_joints(operator), 1)
    each = np.maximum(np.ceil(wanted / pieces), tuning.FEWEST_SITES)
    return tuple((pieces * each).astype(int).tolist())


def _first_sites(operator: Operator, tol: float) -> Sites:
    """The sites that a smooth density needs grow as the logarithm of the tolerance."""
    usual = tuning.FIRST_SITES[operator.size - 1] * (1 + math.log(tol) / math.log(1e-3)) / 2
    cuts = np.isfinite(operator.coordinates.bounds).sum(1) + 2 * np.array(count_joints(operator))
    return _whole(operator, usual + tuning.OVERHANG * cuts)


def _finer(operator: Operator, sites: Sites, roughness: Any, tol: float) -> Sites:
    """The roughness falls about exponentially with the sites."""
    roughness = np.clip(np.nan_to_num(roughness, nan=0.5), 1e-300, 0.5)
    least, most = tuning.REFINEMENT
    least = np.where(roughness < tol / 100, least**0.5, least)  # type: ignore[assignment]
    return _whole(operator, sites * np.clip(np.log(tol / 2) / np.log(roughness), least, most))


def _capacity(operator: Operator, sites: Sites) -> Sites:
    """A small lattice is padded, since compiling costs more than its steps."""
    roomy = [n for n in tuning.CAPACITIES.get(operator.size, ()) if n >= max(sites)]
    return _whole(operator, [roomy[0]] * operator.size) if roomy else sites


def _rung(operator: Operator, sites: Sites, tol: float) -> Plan:
    """Rungs that are padded alike share the mixture's shape too, and so a compiled program."""
    tau = tol / tuning.LATTICE_SHARES[1]
    return Plan("frozen", sites, shape_for(operator, _capacity(operator, sites), tau))


def _step_cost(sites: Sites) -> float:
    """About its floating-point operations, with what memory and small arrays cost counted in."""
    if len(sites) == 1:
        return 5.0 * sites[0] ** 3 + 3e6
    return tuning.FABER_TERMS * (math.prod(sites) * (4.0 * sum(sites) + 100 * len(sites)) + 3e5)
