"""The engine of moving Gaussians: one run at a size, and the sizes that error control tries."""

from collections.abc import Iterator
from functools import partial

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._control import tuning
from .._control.engine import Engine, Problem, Run, moment_gaps
from .._control.refine import Ladder, Trial
from .._control.results import RESULTS, Result, first_of
from .._control.stepping import UNLIMITED, State
from .._density.gaussians import Gaussians
from .._density.start import Start
from .._ground.checks import is_traced
from .._ground.memory import fits_in_memory
from .._ground.progress import Progress
from .._ground.tracing import nan_gradients
from .._math.quadrature import DENSE
from .._model.operator import Operator
from .._model.rational import is_linear
from . import monitors, stationary
from .collocation import Assembler, Collocation, count_points
from .cubature import Cubature, distance, distances
from .initial import Initial
from .kramers import kramers_error
from .propagator import Diagnostics, Propagator, Tolerances
from .reseed import FEWEST, reseed_if, reseed_together
from .system import block_size


class Moving(Engine):
    """A mixture whose weights, means and covariances all follow the variational principle."""

    assembler: type[Assembler] = eqx.field(static=True)
    # For likelihoods: a weight that fits the logarithm of the density, and no reseeding, which
    # would make the answer jump as the parameters change.
    for_tails: bool = eqx.field(static=True, default=False)
    provisional: bool = eqx.field(static=True, default=False)  # collocation may take over
    refereed: bool = eqx.field(static=True, default=False)  # another engine will give the error
    in_lockstep: bool = eqx.field(static=True, default=False)  # with a sweep's other members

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
    ) -> Run:
        steps = tuning.SMOOTH_STEPS if tol < tuning.LOOSE_TOL else tuning.LONG_STEPS
        tolerances = Tolerances.of(tol / tuning.FIXED_SHARE, steps)
        return self._run(problem, components, tolerances, adjoint, UNLIMITED, bar)[0]

    def solve_ladder(self, problem: Problem, tol: float, bar: Progress) -> Ladder[Run]:
        initial = Initial.of(problem, tol)
        trials = self._trials(problem, initial, tol, bar)
        error = partial(_error, problem, initial.cubature)
        return Ladder(trials, error, doubt=partial(_doubt, problem))

    def stationary(self, operator: Operator, guess: Start, components: int, tol: float) -> Run:
        search = stationary.Search.of(operator, guess)
        return search.settle(self, components, Tolerances.of(tol / tuning.FIXED_SHARE))

    def stationary_ladder(
        self, operator: Operator, guess: Start, tol: float, bar: Progress
    ) -> Ladder[Run]:
        search = stationary.Search.of(operator, guess)
        wells = max(int(search.landscape.wells), 1)
        fewest = (5 if operator.size == 1 else 2) * wells
        sizes = _sizes(operator.size, int(search.initial.rank), tol, fewest, bar)

        def trials() -> Iterator[Trial[Run]]:
            for level, count in enumerate([1, *sizes] if is_linear(operator) else sizes):
                # Successive sizes start with other weights in the wells, so slow hopping shows.
                run = search.settle(self, count, _on_rung(tol, level), 0.0 if level % 2 else -0.5)
                result = RESULTS[run.result]
                slow = Result.SLOW_HOPPING if wells > 1 and not search.exact else Result.OK
                yield Trial(run, not result.error, result if result.error else slow)
                if search.result:
                    return

        def error(fine: Run, coarse: Run | None) -> float:
            if search.exact:
                return float(fine.error)
            cubature = search.initial.cubature
            gap = (
                _distance(fine.densities.expanded(), coarse.densities.expanded(), cubature)
                if coarse
                else 2.0
            )
            return float(fine.error + gap)

        def doubt(fine: Run, coarse: Run | None) -> np.ndarray:
            if search.exact:
                return search.potential.doubt(fine.densities.expanded(), search.initial.cubature)
            return _doubt(operator, fine, coarse)

        return Ladder(trials(), error, may_stall=not search.exact, doubt=doubt)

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
    ) -> tuple[Run, State]:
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
            otherwise=symptoms.verdict(tuning.MOST_UNDETECTED - misfit, tuning.MOST_STRAIN),
        )
        details |= {"strain": record.strain}
        error = record.symptoms.undetected + (misfit + tolerances.tau)
        return Run(mixtures, self.assembler.name, record.defect, error, result, details), state

    def _trials(
        self, problem: Problem, initial: Initial, tol: float, bar: Progress
    ) -> Iterator[Trial[Run]]:
        """Each rung also steps more finely and regularises less than the one before."""
        operator, rank, exact = problem.operator, int(initial.rank), problem.exact_size
        assembler = self.assembler.beside(Collocation(operator, initial.cubature))
        suspect = self.provisional and assembler.is_weighted
        fewest = 0.6 * problem.start_components
        sizes = [exact] * 4 if exact else _sizes(operator.size, rank, tol, fewest, bar)
        level, steps, farthest = 0, 0, 0.0  # of the rungs that finished, and that were given up
        if self.refereed:  # the first rung is only there to check the second
            sizes, level = sizes[1:], 1
        for count in sizes[:2]:
            self.check_size(operator.size, count, len(problem.ts))
        while sizes:
            count, *sizes = sizes
            step, saved = self.memory(operator.size, count)
            if not fits_in_memory(step + len(problem.ts) * saved):
                return
            work = steps * _step_cost(assembler, count)
            if level > 1 and work > tuning.MOST_WORK and not bar.has_deadline:
                return
            cheap = 30 * work < tuning.MOST_WORK
            limit = tuning.GIVE_UP_STRAIN * tol if cheap and len(sizes) > 1 else tuning.BLOWN_UP
            budget = 20 * steps + 2000 if steps else UNLIMITED
            run, state = self._run(problem, count, _on_rung(tol, level, limit), None, budget, bar)
            reached = float(state.t - problem.t0)
            if state.result == Result.TOO_FEW and reached < tuning.HEADWAY * farthest:
                run, state = self._run(problem, count, _on_rung(tol, level), None, budget, bar)
            symptoms, finished = state.diagnostics.symptoms, state.result == Result.OK
            if finished:
                level, steps = level + 1, int(state.controller.attempts)
                cause = RESULTS[symptoms.verdict(tol / 2, np.inf)]
                if not (exact or self.refereed):
                    run, cause = _with_escapes(problem, initial, run, state.y, cause, tol)
            else:
                farthest, cause = max(farthest, reached), RESULTS[run.result]
            blamed = assembler.is_weighted and cause in (Result.OK, Result.TOO_FEW, Result.BLOWN_UP)
            last = suspect and (not finished or level == tuning.MOST_WEIGHTED)
            cause = Result.WEIGHT if blamed and (suspect or finished) else cause
            yield Trial(run, bool(finished), cause, float(symptoms.undetected))
            doomed = not finished and symptoms.wall > 10 * tol
            if last or doomed or state.result in (Result.BAD_START, Result.BLOWN_UP):
                return
            if cheap and not exact:
                sizes = _skip(sizes, count, float(symptoms.strain) / tol, rank)


_distance = eqx.filter_jit(distance)


@jax.jit
def _first_state(t: Array, mixture: Gaussians, step: Array) -> State:
    return State.at(t, mixture, Diagnostics.fresh(), step)


def _diagnose(problem: Problem, propagator: Propagator, state: State) -> tuple[Result, dict]:
    """Look at the model where a plain run failed, which would not be worth compiling into all."""
    result, details = problem.failure(state)
    if state.result in (Result.BAD_START, Result.OUT_OF_STEPS):
        return result, details
    points, target, _ = propagator.collocation.sample(state.t + 10 * state.controller.step, state.y)
    if np.isfinite(target).all():
        return result, details
    where = problem.operator.describe(state.t, points.x[:, np.argmin(np.isfinite(target))])
    return Result.NOT_FINITE, details | {"where": where}


def _with_escapes(
    problem: Problem, initial: Initial, run: Run, last: Gaussians, cause: Result, tol: float
) -> tuple[Run, Result]:
    """A finished rung with its missed escapes added, and what would be to blame for a miss."""
    t0, ts = jax.device_get((problem.t0, problem.ts))
    if ts[-1] == t0:
        return run, cause
    covectors = np.asarray(initial.directions)[: int(initial.rank)]
    escaped = kramers_error(problem.operator, float(t0), float(ts[-1]), last, covectors)
    run = run._replace(error=run.error + escaped * (ts - t0) / (ts[-1] - t0))
    return run, cause or (Result.RARE_ESCAPE if escaped > tol / 2 else Result.OK)


def _error(
    problem: Problem, cubature: Cubature, fine: Run, coarse: Run | None
) -> Float[np.ndarray, " T"]:
    """The distance between two rungs is about the error of the lower, so it is on the safe side."""
    if coarse is None:
        return np.full(len(problem.ts), np.inf)
    gaps = distances(fine.densities.expanded(), coarse.densities.expanded(), cubature)
    gaps = np.where(problem.is_point, 0, gaps)
    least = tuning.LEAST_ERROR_PER_STRAIN * fine.details["strain"]
    return np.minimum(np.maximum(gaps, least) + np.asarray(fine.error), 2.0)


def _doubt(problem: Problem | Operator, fine: Run, coarse: Run | None) -> np.ndarray:
    assert coarse is not None
    return tuning.TAIL_DOUBT * moment_gaps(problem, fine, coarse)


def _on_rung(tol: float, level: int, most_strain: float = tuning.BLOWN_UP) -> Tolerances:
    share = tuning.SHARES[min(level, len(tuning.SHARES) - 1)]
    return Tolerances.of(tol / share, tuning.LONG_STEPS, most_strain)


def _sizes(size: int, rank: int, tol: float, fewest: float, bar: Progress) -> list[int]:
    """Those that fit in `size` variables: at least two, and from the first that has a chance."""
    most = tuning.FAR_TOO_MANY if bar.has_deadline else tuning.MOST_UNKNOWNS
    sizes = [count for count in tuning.SIZES if count * block_size(size) <= most]
    if len(sizes) < 2:
        return [1, 2]
    usual = tuning.FIRST_SIZE if size <= DENSE else tuning.FIRST_SIZE_IN_MANY
    usual = usual if rank == 1 else tuning.FIRST_SIZE_IF_SEVERAL
    least = max(fewest, usual * (0.5 if tol >= 3e-2 else 1.5 if tol < 3e-5 else 1))
    return sizes[min(sum(count < least for count in sizes), len(sizes) - 2) :]


def _skip(sizes: list[int], count: int, strain: float, rank: int) -> list[int]:
    """Without the sizes that the strain at `count`, in units of tol, shows to be too small."""
    # The error falls no faster than this power of the size.
    wanted = count * (tuning.ERROR_PER_STRAIN * strain) ** (min(rank, 3) / 5)
    return sizes[max(min(sum(each <= wanted for each in sizes) - 1, len(sizes) - 2), 0) :]


def _step_cost(assembler: Assembler, components: int) -> float:
    size = assembler.operator.size
    sample = Collocation.cost_in(size, components)
    return 2.5 * assembler.cost(components) + sample + 4 * (components * block_size(size)) ** 3
