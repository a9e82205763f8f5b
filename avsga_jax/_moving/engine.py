"""The engine of moving Gaussians: one run at a size, and the sizes that error control tries."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import jax
import numpy as np

from .._control import tuning
from .._control.adjoint import Adjoint
from .._control.engine import Densities, Engine, Problem, Solved, moment_gaps
from .._control.pace import UNLIMITED, State
from .._control.refine import Attempt, refine
from .._control.results import RESULTS, Result, first_of
from .._density import lattice
from .._density.gaussians import Gaussians
from .._density.start import Start, carry_over
from .._ground.backend import namespace
from .._ground.checks import is_traced
from .._ground.devices import idle_cores, is_accelerated
from .._ground.memory import fits_in_memory
from .._ground.progress import Progress
from .._ground.tracing import nan_gradients, stop_gradient
from .._math.quadrature import DENSE, collocation_length
from .._model.operator import Operator
from .._model.rational import RationalForm
from .._model.rational_algebra import NotRational
from . import closure, monitors, stationary
from .collocation import Assembler, Collocation
from .cubature import Cubature, distance
from .initial import Initial
from .kramers import kramers_error
from .moments import Moments
from .propagator import BLOWN_UP, LONG_STEPS, SMOOTH_STEPS, Propagator, Tolerances
from .reseed import FEWEST
from .stepping import Stepper
from .system import block_size

_SIZES = (2, 3, 4, 6, 8, 12, 20, 32, 48, 72, 108, 160)  # 1.5 apart: nearer ones agree by chance
_CHEAP = 1e11  # operations, which take a few seconds
# Times the gap between two sizes' moments. Where the tails decide them, each size adds only a part
# of what both lack.
_TAIL_FACTOR = 1.5


@dataclass(frozen=True)
class Moving(Engine):
    """A mixture whose weights, means and covariances all follow the variational principle."""

    assembler: type[Assembler]
    provisional: bool = False  # collocation may take over

    @classmethod
    def of(cls, method: str, operator: Operator) -> Self:
        """Return the engine for a method. `"auto"` takes exact moments where they serve best."""
        # Before the formula is read, which in hundreds of variables is itself past the memory.
        cls(Collocation).check_size(operator.size, 1)
        if method == "collocation":
            return cls(Collocation)
        try:
            moments = Moments.of(operator)
            if RationalForm.of(operator).has_pole:
                raise NotRational("has a denominator that vanishes (a real pole)")
        except NotRational as reason:
            if method == "auto":
                return cls(Collocation)
            raise ValueError(
                'method="moments" needs a polynomial or rational model without real poles, and '
                f'this one {reason}; use method="collocation", or replace a function by av.pade'
            ) from None
        if method == "moments":
            return cls(Moments)
        # Gene's H has degree 4. At degree 8, H² is so uneven that one well counts for nothing.
        steep = moments.polynomials.degrees.weight > 4
        if steep or moments.cost(16) > 3 * Collocation.cost_in(operator.size, 16):
            return cls(Collocation)
        return cls(Moments, provisional=not operator.is_linear)

    def propagator(
        self,
        operator: Operator,
        cubature: Cubature,
        count: int,
        tolerances: Tolerances,
        adjoint: Adjoint,
    ) -> Propagator:
        """Return the propagator of `count` components, with the monitors that it needs."""
        collocation = Collocation(operator, cubature)
        return Propagator(
            collocation,
            tolerances,
            adjoint,
            self.assembler,
            monitors.of(operator, discontinuities=not self.assembler.exact),
            provisional=self.provisional and self.assembler.beside(collocation).is_weighted,
            reseeds=count >= FEWEST,
        )

    def run(
        self,
        components: int,
        tol: float,
        bar: Progress | None,
        problem: Problem,
        adjoint: Adjoint,
    ) -> Solved:
        steps = SMOOTH_STEPS if tol < 0.03 else LONG_STEPS
        tolerances = Tolerances.of(tol / tuning.FIXED_SHARE, steps)
        return self._run(problem, components, tolerances, adjoint, UNLIMITED, bar)[0]

    def refined_solve(
        self, problem: Problem, tol: float, bar: Progress, reference: Solved | None = None
    ) -> Solved:
        """A lattice's answer in one variable is a `reference`, if it is good enough for that."""
        known = reference if reference and reference.worst <= tol / 2 else None
        best = refine(self._attempts(problem, tol, bar, known), tol, bar)
        if not self.provisional or best.result not in _WEIGHT_FAULTS or bar.expired:
            return best
        return min(Moving(Collocation).refined_solve(problem, tol, bar), best, key=lambda x: x.rank)

    def stationary(self, operator: Operator, guess: Start, components: int, tol: float) -> Solved:
        search = stationary.Search.of(operator, guess)
        return search.settle(self, components, Tolerances.of(tol / tuning.FIXED_SHARE))

    def refined_stationary(
        self, operator: Operator, guess: Start, tol: float, bar: Progress
    ) -> Solved:
        search = stationary.Search.of(operator, guess)
        wells, cubature = max(int(search.landscape.wells), 1), search.initial.cubature
        fewest = (5 if operator.size == 1 else 2) * wells
        sizes = _sizes(operator.size, int(search.initial.rank), tol, fewest, bar)
        blame = Result.SLOW_HOPPING if wells > 1 and not search.exact else Result.OK

        def attempts() -> Iterator[Solved]:
            coarse = None
            for level, count in enumerate([1, *sizes] if operator.is_linear else sizes):
                # Successive sizes start with other weights in the wells, so slow hopping shows.
                fine = search.settle(self, count, _at_level(tol, level), 0.0 if level % 2 else -0.5)
                if RESULTS[fine.result].error:
                    yield fine._replace(finished=False)
                    if search.result:
                        return
                    continue
                mixture, error, moments = fine.value.mixtures, float(fine.error), None
                if search.exact:
                    moments = (
                        search.potential.moment_errors(mixture, cubature) if error <= tol else None
                    )
                elif coarse is None:
                    error += 2.0
                else:
                    error += float(distance(mixture, coarse.value.mixtures, cubature))
                    moments = _TAIL_FACTOR * moment_gaps(operator, fine, coarse)
                coarse = fine
                yield fine._replace(result=blame, error=error, moment_error=moments)

        return refine(attempts(), tol, bar, may_stall=not search.exact)

    def memory(self, size: int, components: int) -> tuple[float, float]:
        n = components * block_size(size)
        return 8.0 * n * (8 * components * collocation_length(size) + 12 * n), 16.0 * n

    def _run(
        self,
        problem: Problem,
        components: int,
        tolerances: Tolerances,
        adjoint: Adjoint,
        budget: int,
        bar: Progress | None,
    ) -> tuple[Solved, State]:
        operator, initial = problem.operator, Initial.of(problem, tolerances.tau)
        mixture, misfit = initial.resized(problem, components, tolerances.epsilon, tolerances.tau)
        propagator = self.propagator(operator, initial.cubature, components, tolerances, adjoint)
        stepper = Stepper(propagator, initial.stops, np.int64(budget))
        if bar is not None:
            bar.show(components=components)
            bar.update(-bar.n)
        state, record = stepper.evolve(
            stepper.start(initial.t, mixture, initial.step), problem.ts, bar
        )
        mixtures, details = problem.with_point(record.mixture), {"components": components}
        symptoms, result = state.diagnostics.symptoms, state.result
        if is_traced(state):
            mixtures = nan_gradients(mixtures, problem)
        elif RESULTS[result].error:
            result, where = _diagnose(problem, propagator.collocation, state)
            details |= where
        result = first_of(
            ((result != Result.OK) & (symptoms.wall > 0), Result.WALL),
            (result != Result.OK, result),
            otherwise=symptoms.verdict(tuning.MOST_UNDETECTED - misfit, tuning.MOST_DEFECT),
        )
        details |= {"damped_defect": record.damped_defect}
        error = record.symptoms.undetected + (misfit + tolerances.tau)
        xp, times = namespace(problem, record), stop_gradient((initial.t, problem.ts))
        gaps, defects = xp.diff(xp.append(*times)), xp.diff(record.integrated_defect, prepend=0)
        densities = Densities(mixtures, self.assembler.name, defects / xp.where(gaps > 0, gaps, 1))
        return Attempt(densities, result, error, details, state.result == Result.OK), state

    def _attempts(
        self, problem: Problem, tol: float, bar: Progress, reference: Solved | None
    ) -> Iterator[Solved]:
        """Yield larger and larger sizes, each with finer steps and less regularisation."""
        initial = Initial.of(problem, tol)
        operator, rank, exact = problem.operator, int(initial.rank), problem.exact_size
        assembler = self.assembler.beside(Collocation(operator, initial.cubature))
        suspect = self.provisional and assembler.is_weighted
        fewest = 0.6 * problem.start_components
        sizes = [exact] * 4 if exact else _sizes(operator.size, rank, tol, fewest, bar)
        level, steps, farthest = 0, 0, 0.0  # of the sizes that finished, and that were given up
        coarse, hidden = None, np.inf
        speed = 2e12 if is_accelerated() else 1e10 * idle_cores()  # at best, in operations a second
        if reference:  # otherwise the first size is only there to check the second
            sizes, level = sizes[1:], 1
        if operator.size > 2 and not exact and (coarse := _one_gaussian(problem, initial, bar)):
            yield coarse
        else:
            self.check_size(operator.size, sizes[1 - bool(reference)], len(problem.ts))
        while sizes:
            count, *sizes = sizes
            step, saved = self.memory(operator.size, count)
            cost = _step_cost(assembler, operator.size, count)
            hopeless = coarse is not None and max(steps, 50) * cost > speed * bar.seconds_left
            if hopeless or not fits_in_memory(step + len(problem.ts) * saved):
                return
            # A size that cannot meet tol is left early, unless it is dear or may be the only one.
            cheap, only = steps * cost < _CHEAP, operator.size > 2 and not level
            limit = 500 * tol if cheap and len(sizes) > 1 and not only else BLOWN_UP
            budget = 20 * steps + 2000 if steps else UNLIMITED
            fine, state = self._run(problem, count, _at_level(tol, level, limit), None, budget, bar)
            reached = float(state.t - problem.t0)
            # If it gets no farther than a smaller size did, the model may be to blame.
            if state.result == Result.TOO_FEW and reached < 1.2 * farthest:
                fine, state = self._run(problem, count, _at_level(tol, level), None, budget, bar)
            symptoms, finished = state.diagnostics.symptoms, bool(fine.finished)
            if finished:
                level, steps = level + 1, int(state.pace.attempts)
                cause = RESULTS[symptoms.verdict(tol / 2, np.inf)]
                if not (exact or reference):
                    fine, cause = _with_escapes(problem, initial, fine, state.y, cause, tol)
                fine, coarse = _compared(problem, initial.cubature, fine, coarse, reference), fine
            else:
                farthest, cause = max(farthest, reached), RESULTS[fine.result]
            blamed = assembler.is_weighted and cause in (Result.OK, Result.TOO_FEW, Result.BLOWN_UP)
            cause = Result.WEIGHT if blamed and (suspect or finished) else cause
            yield fine._replace(result=cause, finished=finished)

            # An error that all sizes share, and that does not fall, is the end of it.
            shared = finished and symptoms.undetected > max(tol, hidden / 2)
            hidden = float(symptoms.undetected) if finished else hidden
            doomed = shared or (not finished and symptoms.wall > 10 * tol)
            last = suspect and (not finished or level == 3)
            if last or doomed or state.result in (Result.BAD_START, Result.BLOWN_UP):
                return
            if cheap and not exact:
                # The error is about a tenth of the damped defect, and falls no faster than this.
                growth = (symptoms.damped_defect / tol / 10) ** (min(rank, 3) / 5)
                wanted = count * min(growth, (3 * _CHEAP / (cost * max(steps, 1))) ** (1 / 3))
                sizes = sizes[
                    max(min(sum(each <= wanted for each in sizes) - 1, len(sizes) - 2), 0) :
                ]


_WEIGHT_FAULTS = Result.WEIGHT, Result.STALLED, Result.OUT_OF_STEPS  # which collocation may cure


def _diagnose(problem: Problem, collocation: Collocation, state: State) -> tuple[Result, dict]:
    """Look at the model where a plain run failed, which would not be worth compiling into all."""
    result, details = problem.failure(state)
    if state.result in (Result.BAD_START, Result.OUT_OF_STEPS):
        return result, details
    sample = collocation.sample(state.t + 10 * state.pace.step, state.y)
    points, target = sample.points, sample.target
    if np.isfinite(target).all():
        return result, details
    where = problem.operator.describe(state.t, points.x[:, np.argmin(np.isfinite(target))])
    return Result.NOT_FINITE, details | {"where": where}


def _one_gaussian(problem: Problem, initial: Initial, bar: Progress) -> Solved | None:
    """Return the answer of last resort, which compiles nothing, with the largest error."""
    operator, ts = problem.operator, problem.ts
    start = carry_over(initial.mixture.rough(), problem.start_coordinates, operator.coordinates)
    if (found := closure.solve(operator, start, initial.t, ts, initial.stops, bar)) is None:
        return None
    densities = Densities(problem.with_point(found), Collocation.name, np.full(len(ts), np.nan))
    return Attempt(densities, Result.OK, np.where(problem.is_point, 0, 2.0), {"components": 1})


def _with_escapes(
    problem: Problem, initial: Initial, run: Solved, last: Gaussians, cause: Result, tol: float
) -> tuple[Solved, Result]:
    """Return a finished size with its missed escapes added, and the likely cause of a miss."""
    t0, ts = jax.device_get((problem.t0, problem.ts))
    if ts[-1] == t0:
        return run, cause
    covectors = np.asarray(initial.directions)[: int(initial.rank)]
    escaped = kramers_error(problem.operator, float(t0), float(ts[-1]), last, covectors)
    run = run._replace(error=run.error + escaped * (ts - t0) / (ts[-1] - t0))
    return run, cause or (Result.RARE_ESCAPE if escaped > tol / 2 else Result.OK)


def _compared(
    problem: Problem,
    cubature: Cubature,
    fine: Solved,
    coarse: Solved | None,
    reference: Solved | None,
) -> Solved:
    """Return a size with its error: the true one from a reference, or else the coarser size's."""
    mixtures, moments = fine.value.mixtures, None
    if coarse is not None:
        moments = _TAIL_FACTOR * moment_gaps(problem, fine, coarse)
    if reference is not None:
        error = lattice.distances(reference.value.mixtures, lattice.Lattice.of(mixtures))
        error += reference.error
        # Two sizes may agree on tails that the lattice's box cuts off.
        own = np.asarray(0 if reference.moment_error is None else reference.moment_error)
        gaps = own + moment_gaps(problem, fine, reference)
        moments = gaps if moments is None else np.where(own > 0, np.minimum(gaps, moments), gaps)
    elif coarse is not None:
        error = distance(mixtures, coarse.value.mixtures, cubature)
        error = np.maximum(error, tuning.LEAST_ERROR_PER_DEFECT * fine.details["damped_defect"])
        error = np.minimum(error + np.asarray(fine.error), 2.0)
    else:
        return fine._replace(error=np.full(len(problem.ts), np.inf))
    return fine._replace(error=np.where(problem.is_point, 0, error), moment_error=moments)


def _at_level(tol: float, level: int, most_defect: float = BLOWN_UP) -> Tolerances:
    share = (8, 30, 60, 100)[min(level, 3)]  # tol/τ rises, or two sizes would share an error
    return Tolerances.of(tol / share, LONG_STEPS, most_defect)


def _sizes(size: int, rank: int, tol: float, fewest: float, bar: Progress) -> list[int]:
    """Those that fit in `size` variables: at least two, and from the first that has a chance."""
    most = 5000 if bar.is_timed else 1400  # unknowns, whose cube a step costs
    sizes = [count for count in _SIZES if count * block_size(size) <= most]
    if len(sizes) < 2:
        return [1, 2]
    usual = 12 if rank > 1 else 8 if size <= DENSE else 6  # the first with a chance at tol = 1e-3
    wanted = usual * (0.5 if tol >= 3e-2 else 1.5 if tol < 3e-5 else 1)
    # The first must finish in seconds, so that there is an answer.
    quick = (3e7 / Collocation.cost_in(size, 1)) ** (1 / 3) if size > DENSE else np.inf
    least = max(fewest, min(wanted, quick))
    return sizes[min(sum(count < least for count in sizes), len(sizes) - 2) :]


def _step_cost(assembler: Assembler, size: int, components: int) -> float:
    sample = Collocation.cost_in(size, components)
    return 2.5 * assembler.cost(components) + sample + 4 * (components * block_size(size)) ** 3
