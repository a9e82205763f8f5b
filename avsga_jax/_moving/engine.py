"""The engine of moving Gaussians: one run at a size, and the sizes that error control tries."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._control import tuning
from .._control.engine import Densities, Engine, Problem, Solved, moment_gaps
from .._control.pace import UNLIMITED, State
from .._control.refine import Attempt, refine
from .._control.results import RESULTS, Result, first_of
from .._density import lattice
from .._density.gaussians import Gaussians
from .._density.start import Start
from .._ground.checks import is_traced
from .._ground.memory import fits_in_memory
from .._ground.progress import Progress
from .._ground.tracing import nan_gradients
from .._math.quadrature import DENSE
from .._model.operator import Operator
from .._model.rational_algebra import NotRational
from . import monitors, stationary
from .collocation import Assembler, Collocation, count_points
from .cubature import Cubature, distance, distances
from .initial import Initial
from .kramers import kramers_error
from .moments import Moments
from .propagator import Diagnostics, Propagator, Tolerances
from .reseed import FEWEST, reseed_if, reseed_together
from .system import block_size

# Times the gap between two sizes' moments. Where the tails decide them, each size adds only a part
# of what both lack.
_TAIL_FACTOR = 1.5


@dataclass(frozen=True)
class Moving(Engine):
    """A mixture whose weights, means and covariances all follow the variational principle."""

    assembler: type[Assembler]
    # For likelihoods: a weight that fits the logarithm of the density, and no reseeding, which
    # would make the answer discontinuous in the parameters.
    for_tails: bool = False
    provisional: bool = False  # collocation may take over
    in_lockstep: bool = False  # with a sweep's other members

    @classmethod
    def of(cls, method: str, operator: Operator) -> Self:
        """Return the engine for a method. `"auto"` takes exact moments where they serve best."""
        # Before the formula is read, which in hundreds of variables is itself past the memory.
        cls(Collocation).check_size(operator.size, 1)
        if method == "collocation":
            return cls(Collocation)
        try:
            moments = Moments.of(operator)
            if moments.form.has_pole:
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
        steep = moments.form.weight.degree > 4
        if steep or moments.cost(16) > 3 * Collocation.cost_in(operator.size, 16):
            return cls(Collocation)
        return cls(Moments, provisional=not moments.form.is_linear)

    def launch(
        self,
        operator: Operator,
        initial: Initial,
        mixture: Gaussians,
        tolerances: Tolerances,
        adjoint: diffrax.AbstractAdjoint | None = None,
        budget: int = UNLIMITED,
        *,
        monitored: bool = True,
    ) -> tuple[Propagator, State]:
        """The propagator, and its first state. `mixture` is the start at the wanted size."""
        cubature = initial.cubature.for_tails() if self.for_tails else initial.cubature
        reseeds = not self.for_tails and len(mixture.log_weights) >= FEWEST
        propagator = Propagator(
            *(initial.stops, np.int64(budget), adjoint),
            collocation=Collocation(operator, cubature),
            tolerances=tolerances,
            assembler=self.assembler,
            provisional=self.provisional,
            monitors=monitors.of(operator, jumps=not self.assembler.exact) if monitored else (),
            reseed=(reseed_together if self.in_lockstep else reseed_if) if reseeds else None,
        )
        return propagator, _first_state(initial.t, mixture, initial.step)

    def run(
        self,
        components: int,
        tol: float,
        bar: Progress | None,
        problem: Problem,
        adjoint: diffrax.AbstractAdjoint | None,
    ) -> Solved:
        steps = tuning.SMOOTH_STEPS if tol < tuning.LOOSE_TOL else tuning.LONG_STEPS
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
                    error += float(_distance(mixture, coarse.value.mixtures, cubature))
                    moments = _TAIL_FACTOR * moment_gaps(operator, fine, coarse)
                coarse = fine
                yield fine._replace(result=blame, error=error, moment_error=moments)

        return refine(attempts(), tol, bar, may_stall=not search.exact)

    def memory(self, size: int, components: int) -> tuple[float, float]:
        n = components * block_size(size)
        return 8.0 * n * (8 * count_points(size, components) + 12 * n), 16.0 * n

    def _run(
        self,
        problem: Problem,
        components: int,
        tolerances: Tolerances,
        adjoint: diffrax.AbstractAdjoint | None,
        budget: int,
        bar: Progress | None,
    ) -> tuple[Solved, State]:
        operator, initial = problem.operator, Initial.of(problem, tolerances.tau)
        mixture, misfit = initial.resized(problem, components, tolerances.epsilon, tolerances.tau)
        propagator, state = self.launch(operator, initial, mixture, tolerances, adjoint, budget)
        if bar is not None:
            bar.show(components=components)
        state, record = propagator.evolve(state, problem.ts, bar)
        mixtures, details = problem.with_point(record.mixture), {"components": components}
        symptoms, result = state.diagnostics.symptoms, state.result
        if is_traced(state):
            mixtures = nan_gradients(mixtures, problem)
        elif RESULTS[result].error:
            result, where = _diagnose(problem, propagator, state)
            details |= where
        result = first_of(
            ((result != Result.OK) & (symptoms.wall > 0), Result.WALL),
            (result != Result.OK, result),
            otherwise=symptoms.verdict(tuning.MOST_UNDETECTED - misfit, tuning.MOST_DEFECT),
        )
        details |= {"damped_defect": record.damped_defect}
        error = record.symptoms.undetected + (misfit + tolerances.tau)
        densities = Densities(mixtures, self.assembler.name, record.defect)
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
        if reference:  # otherwise the first size is only there to check the second
            sizes, level = sizes[1:], 1
        for count in sizes[:2]:
            self.check_size(operator.size, count, len(problem.ts))
        while sizes:
            count, *sizes = sizes
            step, saved = self.memory(operator.size, count)
            if not fits_in_memory(step + len(problem.ts) * saved):
                return
            # A size that cannot meet tol is left early, unless it is dear: a few seconds or more.
            cheap = steps * _step_cost(assembler, count) < 1e11
            limit = 500 * tol if cheap and len(sizes) > 1 else tuning.BLOWN_UP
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
                sizes = _skip(sizes, count, float(symptoms.damped_defect) / tol, rank)


_WEIGHT_FAULTS = Result.WEIGHT, Result.STALLED, Result.OUT_OF_STEPS  # which collocation may cure
_distance = eqx.filter_jit(distance)


@jax.jit
def _first_state(t: Array, mixture: Gaussians, step: Array) -> State:
    return State.at(t, mixture, Diagnostics.fresh(), step)


def _diagnose(problem: Problem, propagator: Propagator, state: State) -> tuple[Result, dict]:
    """Look at the model where a plain run failed, which would not be worth compiling into all."""
    result, details = problem.failure(state)
    if state.result in (Result.BAD_START, Result.OUT_OF_STEPS):
        return result, details
    points, target, _ = propagator.collocation.sample(state.t + 10 * state.pace.step, state.y)
    if np.isfinite(target).all():
        return result, details
    where = problem.operator.describe(state.t, points.x[:, np.argmin(np.isfinite(target))])
    return Result.NOT_FINITE, details | {"where": where}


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
        error = distances(mixtures, coarse.value.mixtures, cubature)
        error = np.maximum(error, tuning.LEAST_ERROR_PER_DEFECT * fine.details["damped_defect"])
        error = np.minimum(error + np.asarray(fine.error), 2.0)
    else:
        return fine._replace(error=np.full(len(problem.ts), np.inf))
    return fine._replace(error=np.where(problem.is_point, 0, error), moment_error=moments)


def _at_level(tol: float, level: int, most_defect: float = tuning.BLOWN_UP) -> Tolerances:
    share = tuning.SHARES[min(level, len(tuning.SHARES) - 1)]
    return Tolerances.of(tol / share, tuning.LONG_STEPS, most_defect)


def _sizes(size: int, rank: int, tol: float, fewest: float, bar: Progress) -> list[int]:
    """Those that fit in `size` variables: at least two, and from the first that has a chance."""
    most = 5000 if bar.is_timed else 1400  # unknowns, whose cube a step costs
    sizes = [count for count in tuning.SIZES if count * block_size(size) <= most]
    if len(sizes) < 2:
        return [1, 2]
    usual = 12 if rank > 1 else 8 if size <= DENSE else 6  # the first with a chance at tol = 1e-3
    least = max(fewest, usual * (0.5 if tol >= 3e-2 else 1.5 if tol < 3e-5 else 1))
    return sizes[min(sum(count < least for count in sizes), len(sizes) - 2) :]


def _skip(sizes: list[int], count: int, damped_defect: float, rank: int) -> list[int]:
    """Without the sizes that the damped defect at `count`, in units of tol, rules out."""
    # The error is a tenth of it as a rule, and falls no faster than this power of the size.
    wanted = count * (damped_defect / 10) ** (min(rank, 3) / 5)
    return sizes[max(min(sum(each <= wanted for each in sizes) - 1, len(sizes) - 2), 0) :]


def _step_cost(assembler: Assembler, components: int) -> float:
    size = assembler.operator.size
    sample = Collocation.cost_in(size, components)
    return 2.5 * assembler.cost(components) + sample + 4 * (components * block_size(size)) ** 3
