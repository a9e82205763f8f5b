"""The one place where an engine is chosen.

At a fixed size the choice reads the model's formula and never a parameter's value, so `jit`, `vmap`
and `grad` run the algorithm that a plain call runs. Error control is only for plain calls, and may
look at values and try one engine after another.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from .._control import narrow, tuning
from .._control.engine import Engine, Problem, Run, moment_gaps
from .._control.refine import Estimate, Ladder, Trial, refine
from .._control.results import RESULTS, Result
from .._density.gaussians import Gaussians
from .._density.lattice import Lattice, Size, distances
from .._density.start import Start
from .._frozen.engine import Frozen
from .._frozen.scope import MOST_VARIABLES, check_lattice
from .._ground.checks import suggest
from .._ground.memory import fits_in_memory
from .._ground.progress import Progress
from .._model import ends
from .._model.operator import Operator
from .._model.rational_algebra import NotRational
from .._moving import linear
from .._moving.collocation import Collocation
from .._moving.engine import Moving
from .._moving.initial import Initial
from .._moving.moments import Moments
from .._moving.stationary import Search
from .._moving.system import block_size
from .reduction import Reduction

METHODS = ("auto", "moments", "collocation", "frozen")

# The model's own fault, or the start's, which no other engine would cure.
_FINAL = (Result.NO_SPREAD, Result.BLOWN_UP, Result.ESCAPES, Result.UNCONFINED, Result.HELD)
_CURABLE = tuple(result for result in RESULTS if result not in (*_FINAL, Result.MOMENTS))


def choose(method: str, operator: Operator, components: int | None = None) -> Engine:
    """The engine for a method, and for a fixed size if there is one."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"there is no method {method!r}{suggest(method, METHODS)}")
    if operator.special:
        check_lattice(operator, method)
        return Frozen()
    if method == "auto" and components:
        method = _meant_by(components, operator)
    if method == "frozen":
        if operator.size > MOST_VARIABLES:
            raise ValueError(
                f'method="frozen" is for up to {MOST_VARIABLES} variables, and this model has '
                f'{operator.size}; use method="auto", or av.simulate'
            )
        return Frozen()
    # Before the formula is read, which in hundreds of variables is itself past the memory.
    Moving(Collocation).check_size(operator.size, 1)
    if method == "collocation":
        return Moving(Collocation)
    try:
        moments = Moments.of(operator)
        if moments.form.has_pole:
            raise NotRational("has a denominator that vanishes (a real pole)")
    except NotRational as reason:
        if method == "auto":
            return Moving(Collocation)
        raise ValueError(
            'method="moments" needs a polynomial or rational model without real poles, and this '
            f'one {reason}; use method="collocation", or replace a function by av.pade'
        ) from None
    if method == "moments":
        return Moving(Moments)
    dearest = tuning.DEAREST_MOMENTS * Collocation.cost_in(operator.size, tuning.TYPICAL_SIZE)
    steep = moments.form.weight.degree > tuning.STEEPEST_WEIGHT
    if steep or moments.cost(tuning.TYPICAL_SIZE) > dearest:
        return Moving(Collocation)
    return Moving(Moments, provisional=not moments.form.is_linear)


def _meant_by(components: int, operator: Operator) -> str:
    """A result's size knows its method. A huge number was worked out from a lattice's size."""
    if isinstance(components, Size):
        return components.plan.method
    too_many = components * block_size(operator.size) > tuning.FAR_TOO_MANY
    return "frozen" if too_many and operator.size <= MOST_VARIABLES else "auto"


def controlled(
    method: str, problem: Problem, tol: float, bar: Progress, *, few: bool = False
) -> Estimate[Run]:
    """The answer that meets `tol`, or else the best. With `few` components, if those can."""
    best = _by_parts(method, problem, tol, bar) if method != "frozen" else None
    best = best or refine(_solve_ladders(method, problem, tol, bar, few), tol, bar)
    return narrow.checked(best, problem.operator, problem.ts[-1], tol)


def _by_parts(method: str, problem: Problem, tol: float, bar: Progress) -> Estimate[Run] | None:
    """A failure is left to the whole problem, which can name its cause in the user's variables."""
    if (parts := Reduction.of(problem)) is None:
        return None
    share = tuning.REST_SHARE * tol
    rest = refine(_solve_ladders("auto", parts.rest, share, bar), share, bar)
    core = rest if rest.result else controlled(method, parts.core, tol - 2 * share, bar, few=True)
    if core.result is Result.OUT_OF_TIME:
        return core
    return parts.joined(core, rest, tol) if core.trial.finished and not rest.result else None


def _solve_ladders(
    method: str, problem: Problem, tol: float, bar: Progress, few: bool = False
) -> Iterator[Ladder[Run]]:
    """In the order in which to try them."""
    operator = problem.operator
    if method == "auto" and not operator.special and problem.exact_size:
        yield linear.ladder(problem, tol, bar)
    engine = choose(method, operator)
    moving = (
        replace(each.solve_ladder(problem, tol, bar), cures=cures) for each, cures in _tries(engine)
    )
    if (
        method != "auto"
        or operator.special
        or problem.exact_size
        or not _lattice_fits(problem, tol)
    ):
        yield from moving
    elif _lattice_first(problem, tol, few):
        yield Frozen().solve_ladder(problem, tol, bar)
        yield from moving
    elif operator.size > 1:
        yield from moving
        yield replace(Frozen().solve_ladder(problem, tol, bar), cures=_CURABLE)
    else:
        finer = tol / tuning.REFEREE_SHARE
        referee = refine([Frozen(referee=True).solve_ladder(problem, finer, bar)], finer, bar)
        own = np.zeros(()) if referee.doubt is None else referee.doubt
        if referee.worst <= tol / 2:
            yield _refereed(engine, problem, tol, bar, referee, own)
        elif not (bar.expired and referee.trial.finished):
            yield from moving
        if referee.trial.finished:
            yield Ladder([referee.trial], lambda *_: referee.error, _CURABLE, doubt=lambda *_: own)


def _lattice_fits(problem: Problem, tol: float) -> bool:
    few = problem.operator.size <= MOST_VARIABLES
    return few and fits_in_memory(Frozen().first_memory(problem.operator, tol, len(problem.ts)))


def _lattice_first(problem: Problem, tol: float, few: bool) -> bool:
    operator = problem.operator
    if _needs_lattice(operator, problem.behaviour()) or tol < tuning.TIGHTEST_MOVING:
        return True
    if few or operator.size == 1:
        return False
    # A lattice pays for every variable, and moving Gaussians only for the non-linear directions.
    return operator.size == 2 or operator.size - int(Initial.of(problem, tol).rank) < 2


def _needs_lattice(operator: Operator, behaviour: ends.Behaviour) -> bool:
    return any(ends.count_jumps(operator)) or bool(behaviour.reached.any())


def _refereed(
    engine: Engine,
    problem: Problem,
    tol: float,
    bar: Progress,
    referee: Estimate[Run],
    own: np.ndarray,
) -> Ladder[Run]:
    """Moving Gaussians, with their true error from a lattice and its `own` doubt."""
    assert isinstance(engine, Moving)
    ladder = replace(engine, refereed=True).solve_ladder(problem, tol, bar)

    def error(run: Run, _: Run | None) -> np.ndarray:
        if (truth := referee.trial.value.densities) is run.densities:
            return referee.error
        assert isinstance(truth, Lattice) and isinstance(run.densities, Gaussians)
        gaps = distances(truth, Lattice.of(run.densities))
        return np.where(problem.is_point, 0, gaps + referee.error)

    def doubt(run: Run, coarse: Run | None) -> np.ndarray:
        """Two sizes may agree on tails that the lattice's box cuts off."""
        gaps = own + moment_gaps(problem, run, referee.trial.value)
        if coarse is None or run is referee.trial.value:
            return gaps
        by_sizes = tuning.TAIL_DOUBT * moment_gaps(problem, run, coarse)
        return np.where(own > 0, np.minimum(gaps, by_sizes), gaps)

    def trials() -> Iterator[Trial[Run]]:
        """If the time is up, the referee's own answer is the best there is."""
        sizes = islice(ladder.trials, tuning.MOST_REFEREED)
        while not bar.expired and (trial := next(sizes, None)) and not bar.expired:
            yield trial
        yield referee.trial

    return Ladder(trials(), error, doubt=doubt)


def stationary_ladders(
    method: str, operator: Operator, guess: Start, tol: float, bar: Progress
) -> Iterator[Ladder[Run]]:
    """A potential gives each well its exact weight, so a mixture is fitted to one if it can be."""
    tries = list(_tries(choose(method, operator)))
    if method == "auto" and not operator.special and operator.size <= MOST_VARIABLES:
        needed = _needs_lattice(operator, ends.behaviour(operator, np.zeros(()), guess.mean))  # type: ignore[arg-type]
        search = Search.of(operator, guess)
        first = not search.result and (needed or not search.exact)
        # A lattice is cheap in few variables, and its tails are not Gaussian.
        cures = _CURABLE + (Result.MOMENTS,) * (operator.size < 3)
        tries.insert(0 if first else len(tries), (Frozen(), cures))
    for engine, cures in tries:
        yield replace(engine.stationary_ladder(operator, guess, tol, bar), cures=cures)


def _tries(engine: Engine) -> Iterator[tuple[Engine, tuple[Result, ...]]]:
    """It, and collocation if that may take over; each with the misses that it might cure."""
    yield engine, _CURABLE
    if isinstance(engine, Moving) and engine.provisional:
        yield Moving(Collocation), (Result.WEIGHT, Result.STALLED, Result.OUT_OF_STEPS)
