"""The engine of frozen Gaussians: a solve or a stationary density, on one lattice or to `tol`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._control.adjoint import Adjoint, loop_for
from .._control.engine import Components, Densities, Engine, Problem, Solved, moment_gaps
from .._control.refine import Attempt, refine
from .._control.results import RESULTS, Result, first_of
from .._control.tuning import FIXED_SHARE
from .._control.wells import MOST_WELLS, survey
from .._density.lattice import distances
from .._density.start import Start
from .._ground.checks import under_trace
from .._ground.progress import Progress
from .._ground.tracing import nan_gradients
from .._model.operator import Operator
from . import sizes
from .late import Part, in_parts, in_steps, leakless
from .mixture import to_mixtures
from .sizes import Sites, finer_lattices, sites_for
from .start import Opening, known_opening
from .stationary import Search, Settled
from .stepper import PASSING_ROUGHNESS, Stepper
from .variables import Stretched

T = TypeVar("T")


class Frozen(Engine):
    """Gaussians that stand still on a lattice, in a box that follows the density."""

    def run(
        self, components: Any, tol: float, bar: Progress | None, problem: Problem, adjoint: Adjoint
    ) -> Solved:
        sites = sites_for(problem.operator, components)
        return _judged(on_lattice(problem, sites, tol / FIXED_SHARE, adjoint, bar), tol)

    def refined_solve(self, problem: Problem, tol: float, bar: Progress) -> Solved:
        operator, leaks = problem.operator, False

        def attempt(sites: Sites, tau: float) -> Solved:
            nonlocal leaks
            stepper = Stepper(problem, sites, tau, loop_for(None), bar, elastic=True)
            if operator.exit_names or (operator.driven and operator.size > 1):
                return _solved(stepper, in_steps(stepper))
            if operator.size > 1:  # explicit steps take as long as the time is
                return _solved(stepper, list(in_parts(stepper, 100)))
            if leaks:  # implicit steps do not, but their open box leaks all the while
                return _solved(stepper, leakless(stepper) or in_steps(stepper))
            found = _solved(stepper, in_steps(stepper))
            if found.worst < 3 * tau + 100 * found.details["roughness"].sum():
                return found
            leaks = bool(parts := leakless(stepper))
            return _solved(stepper, parts) if leaks else found

        gaps = partial(compared, problem, tol)
        attempts = finer_lattices(operator, tol, len(problem.ts), attempt, gaps, bar)
        return refine(attempts, tol, bar, may_stall=True)

    def stationary(self, operator: Operator, guess: Start, components: Any, tol: float) -> Solved:
        sites = sites_for(operator, components)
        return _judged(as_one_program(_fixed_stationary, None, (operator, guess), sites, tol), tol)

    def refined_stationary(
        self, operator: Operator, guess: Start, tol: float, bar: Progress
    ) -> Solved:
        gaps = partial(compared, operator, tol)
        return refined_at_rest(operator, guess, tol, _stationary, gaps, bar)

    def memory(self, size: int, components: Components) -> tuple[float, float]:
        even = (round(np.prod(components, dtype=float) ** (1 / size)),) * size
        return sizes.memory(components if isinstance(components, tuple) else even)


def on_lattice(
    problem: Problem, sites: Sites, tau: float, adjoint: Adjoint, bar: Progress | None
) -> Solved:
    """Return the answer of one lattice, with the error that it can show by itself."""
    given = problem, known_opening(problem, sites, tau)
    return as_one_program(_fixed, bar, given, sites, tau, adjoint)


def as_one_program(
    function: Callable[..., T], bar: Progress | None, arrays: Any, *static: Any
) -> T:
    """Call the function with the bar last. Under a trace all its arrays are traced, and no bar."""
    if under_trace(arrays):
        return eqx.filter_jit(function)(arrays, *static, None)
    return function(arrays, *static, bar)


def refined_at_rest(
    operator: Operator,
    guess: Start,
    tol: float,
    answer: Callable[[Search, Settled], Attempt[T]],
    compared: Callable[[Attempt[T], Attempt[T], float], Attempt[T]],
    bar: Progress,
) -> Attempt[T]:
    """Refine an `answer` that the stationary state decides."""
    landscape, box = survey(operator, guess), None

    def attempt(sites: Sites, tau: float) -> Attempt[Any]:
        nonlocal box
        search = Search(operator, landscape, sites, tau, bar, elastic=True)
        details = {"components": sites, "wells": MOST_WELLS, "roughness": np.ones(len(sites))}
        if landscape.result:
            return Attempt(None, landscape.result, np.inf, details, False)
        try:
            settled = search.settle(box)
            box, found = settled.box if settled.fits else None, answer(search, settled)
        except TimeoutError:
            return Attempt(None, Result.TIME_UP, np.inf, details, False)
        result = Result.SLOW_HOPPING if found.finished and landscape.wells > 1 else found.result
        return found._replace(
            result=result,
            details=details
            | found.details
            | {"landscape": landscape, "every_state": settled.grid.exact.all()},
        )

    attempts = finer_lattices(operator, tol, 1, attempt, compared, bar)
    return refine(attempts, tol, bar, may_stall=True)


def _fixed(
    given: tuple[Problem, Opening | None], sites: Sites, tau: float, adjoint: Adjoint, bar: Any
) -> Solved:
    stepper = Stepper(given[0], sites, tau, loop_for(adjoint), bar)
    return _solved(stepper, in_steps(stepper, given[1]))


def _solved(stepper: Stepper, parts: Sequence[Part]) -> Solved:
    """Return the answer that these records make up."""
    xp, problem, tau, state = stepper.xp, stepper.problem, stepper.tau, parts[-1].state
    found = [(r, *to_mixtures(problem.operator, own, r.box, r.c, tau)) for _, own, r, _ in parts]
    if stepper.elastic:
        shape = np.max([mixtures.shape for _, mixtures, _ in found], axis=0)
        found = [(r._replace(c=None), m.padded(shape, stepper.most_sites), e) for r, m, e in found]
    joined = jax.tree.map(lambda *x: xp.concatenate(x), *found) if len(found) > 1 else found[0]
    record, mixtures, misfit = joined
    result, details = state.result, dict[str, Any]()
    if xp is not np:
        mixtures = replace(mixtures, table=nan_gradients(mixtures.table, problem))
    elif RESULTS[result].error:
        result, details = stepper.failure(state)
    # A roughness that the noise has since smoothed away has mostly left no error.
    passed = state.diagnostics.roughest * xp.where(result, 1, PASSING_ROUGHNESS)
    roughness = xp.maximum(xp.nan_to_num(record.roughness).max(axis=0), passed)
    misfit *= 1 if record.survival is None else xp.minimum(record.survival, 1) ** 0.5
    defect = record.roughness.sum(axis=-1)
    densities = Densities(problem.with_point(mixtures), "frozen", defect, record.survival)
    details |= {"components": stepper.most_sites, "roughness": roughness}
    details["every_state"] = stepper.all_exact
    details["hopping"] = parts[-1].slowest
    details["stretched"] = np.array([isinstance(v, Stretched) for v in stepper.variables])
    # What a shrinking box leaves behind lies many standard deviations out, for both lattices alike.
    leverage = xp.minimum((4 * record.shrinkage) ** 2, 1e3)
    dropped = leverage * record.lost[:, None] / 2
    error, moments = tau + record.lost + misfit, xp.stack([0 * dropped, dropped], axis=1)
    return Attempt(densities, result, error, details, result == Result.OK, moments)


def _stationary(search: Search, settled: Settled) -> Solved:
    stack = search.variables, settled.grid.box[None], settled.c[None], search.tau
    mixture, misfit = jax.tree.map(lambda leaf: leaf[0], to_mixtures(search.operator, *stack))
    details = {"components": settled.c.shape, "roughness": settled.roughness, "wells": MOST_WELLS}
    (result, place), error = search.judged(settled), search.tau + settled.lost + misfit
    densities = Densities(mixture, "frozen", settled.roughness.sum())
    details |= place | {"hopping": settled.hopping}
    return Attempt(densities, result, error, details, result == Result.OK)


def _fixed_stationary(given: tuple[Operator, Start], sites: Sites, tol: float, bar: Any) -> Solved:
    landscape = survey(*given)
    search = Search(given[0], landscape, sites, tol / FIXED_SHARE, bar)
    found = _stationary(search, search.settle())
    # One lattice cannot confirm how fast the wells exchange, so ask for a wide margin.
    slow = found.value.defect * found.details["hopping"] > 10 * landscape.slowest
    result = first_of((found.result != Result.OK, found.result), (slow, Result.SLOW_HOPPING))
    return found._replace(result=result)


def _judged(solved: Solved, tol: float) -> Solved:
    result = sizes.verdict(solved.result, solved.details["roughness"], solved.error, tol)
    return solved._replace(result=result, moment_error=None)


def compared(
    problem: Problem | Operator, tol: float, fine: Solved, coarse: Solved, kept: float
) -> Solved:
    """Two lattices differ by about the coarser one's error, of which the finer keeps a part."""
    ours, theirs = fine.value, coarse.value
    weight = np.sqrt(
        np.minimum(1.0 if ours.survival is None else ours.survival, 1)
    )  # few count little
    gaps = kept * weight * distances(ours.mixtures, theirs.mixtures)
    if ours.survival is not None:
        gaps += np.abs(ours.survival - theirs.survival) / np.maximum(ours.survival, 1)
    error = np.minimum(np.maximum(gaps, ours.defect) + fine.error, 2.0)
    # Two lattices may agree on a well that both have emptied, but not on how fast.
    times = [x.details["hopping"] for x in (fine, coarse)]
    if None not in times and not max(times) <= 1.25 * min(times):
        error = np.maximum(error, 1.0)
    if isinstance(problem, Problem):
        error = np.where(problem.is_point, 0, error)
    if not error.max() <= tol:
        return fine._replace(error=error)
    # An L1 error two sds out changes a variance four times as much. Any more is due to the tails,
    # of which each lattice adds only a part of what both lack.
    # Along a power law that holds however smooth the density is.
    gaps = np.maximum(kept, fine.details.get("stretched", 0)) * moment_gaps(problem, fine, coarse)
    gaps += 0.5 * np.maximum(gaps - 4 * error[..., None, None], 0)
    gaps += 0 if fine.moment_error is None else fine.moment_error
    return fine._replace(error=error, moment_error=gaps * weight[..., None, None])
