"""The one place where an engine is chosen.

At a fixed size the choice reads the model's formula and never a parameter's value, so `jit`, `vmap`
and `grad` run the algorithm that a plain call runs. Error control takes the quickest engine that
can answer, by the table in `_methods`, and one other if that misses `tol`.

The moving engine is imported only when it is needed, since it brings in diffrax.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._control import narrow
from .._control.engine import Components, Engine, Problem, Solved
from .._control.results import Result
from .._control.wells import survey
from .._density.start import Start, rough_mixture
from .._frozen.engine import Frozen
from .._frozen.scope import check_lattice
from .._frozen.sizes import MOST_VARIABLES, first_sites, memory_needed
from .._frozen.tails import Line
from .._ground.checks import suggest
from .._ground.memory import fits_in_memory
from .._ground.progress import Progress
from .._model import ends
from .._model.operator import Operator
from .._moving import linear
from .reduction import REST_SHARE, Reduction

if TYPE_CHECKING:
    from .._moving.engine import Moving

METHODS = ("auto", "moments", "collocation", "frozen")
_COMPILING_SECONDS = 30  # that must be left for a fallback, since compiling cannot be stopped
# The model's own fault, or the start's, which no other engine would cure.
_FINAL = (
    *(Result.NO_SPREAD, Result.BAD_START, Result.NOT_FINITE, Result.BLOWN_UP, Result.HELD),
    *(Result.ESCAPES, Result.UNCONFINED, Result.MANY_WELLS),
)


def check_method(method: str, operator: Operator) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"there is no method {method!r}{suggest(method, METHODS)}")
    if operator.special:
        check_lattice(operator, method)


def engine_for(method: str, operator: Operator, components: Components | None = None) -> Engine:
    """Return the engine for a method, and for a fixed size if there is one."""
    if not (method == "frozen" or operator.special or isinstance(components, tuple)):
        return _moving(method, operator)
    if operator.size > MOST_VARIABLES and not operator.special:
        raise ValueError(
            f'method="frozen" is for up to {MOST_VARIABLES} variables, and this model has '
            f'{operator.size}; use method="auto", or av.simulate'
        )
    return Frozen()


def _moving(method: str, operator: Operator) -> "Moving":
    from .._moving.engine import Moving

    return Moving.of(method, operator)


def _methods(method: str, operator: Operator, tol: float, times: int) -> tuple[str, ...]:
    """Return the method to try first, and the fallback if there is one."""
    few = operator.size <= MOST_VARIABLES
    lattice_fits = few and fits_in_memory(
        memory_needed(operator, first_sites(operator, tol), times)
    )
    table = [
        (method != "auto", (method,)),
        (bool(operator.special), ("frozen",)),
        (not lattice_fits, ("auto",)),
        (True, ("frozen", "auto")),
    ]
    return next(methods for applies, methods in table if applies)


def _first_sound(
    by: Callable[[str], Solved],
    methods: tuple[str, ...],
    operator: Operator,
    behaviour: ends.Behaviour,
    bar: Progress,
) -> Solved:
    """Return the first method's answer if it meets `tol`, or else the better of the two."""
    if len(methods) == 1:
        return by(methods[0])
    # A lattice that takes a third of the time leaves too little for the finer one that checks it.
    bar.hurry(1 / 3 if operator.size > 2 else np.inf)
    best = by(methods[0])
    bar.hurry()
    # Moving Gaussians follow no discontinuity and no end, but are better than no answer.
    is_rough = any(ends.count_discontinuities(operator)) or behaviour.reached.any()
    suits = not is_rough or (operator.size > 2 and not best.finished)
    in_time = bar.seconds_left > (0 if bar.is_timed else _COMPILING_SECONDS)
    # Nor do they follow a power law, so they cannot mend the moments that one spoils.
    enough = not best.result if np.any(best.details.get("stretched")) else best.is_sound
    if suits and in_time and not enough and best.result not in _FINAL:
        return min(by(methods[1]), best, key=lambda each: each.rank)
    return best


def refined_solve(method: str, problem: Problem, tol: float, bar: Progress) -> Solved:
    """Return the densities that meet `tol`, or else the best that were found."""
    operator = problem.operator

    def by(method: str, checked: bool) -> Solved:
        if not checked:
            return engine_for(method, operator).refined_solve(problem, tol, bar)
        # In one variable a lattice gives the true error of moving Gaussians, at next to no cost.
        engine = _moving(method, operator)
        reference = Frozen().refined_solve(problem, tol / 3, bar)
        return engine.refined_solve(problem, tol, bar, reference)

    is_linear = problem.exact_size and not operator.special
    if is_linear and method == "auto":
        if (best := linear.refined_solve(problem, tol, bar)).finished or best.result in _FINAL:
            return best
    elif not is_linear and method != "frozen" and (parts := _by_parts(method, problem, tol, bar)):
        return parts
    checked = method in ("moments", "collocation") and operator.size == 1 and not is_linear
    methods = _methods(method, operator, tol, len(problem.ts))
    best = _first_sound(partial(by, checked=checked), methods, operator, problem.behaviour(), bar)
    return narrow.checked(best, operator, problem.ts[-1], tol)


def _by_parts(method: str, problem: Problem, tol: float, bar: Progress) -> Solved | None:
    """Solve a core and an independent linear part, if there are such and both succeed.

    A failure is left to the whole problem, which can name its cause in the user's variables.
    """
    if (parts := Reduction.of(problem)) is None:
        return None
    if (rest := linear.refined_solve(parts.rest, REST_SHARE * tol, bar)).result:
        return None
    core = refined_solve(method, parts.core, (1 - 2 * REST_SHARE) * tol, bar)
    return parts.joined(core, rest, tol) if core.finished else None


def heavy_line(operator: Operator, guess: Start) -> Line | None:
    """Return the stationary density by quadrature, if it is of one variable and has heavy tails."""
    if operator.size > 1:
        return None
    rough = Line.of(operator, rough_mixture(guess, operator.coordinates), refined=False)
    if not (rough and rough.is_heavy):
        return None
    return Line.of(operator, survey(operator, guess).mixture())


def _against_quadrature(found: Solved, operator: Operator, tol: float) -> Solved:
    """Return a lattice's stationary density, or the quadrature's if that is better.

    Between wells that exchange slowly, two lattices may agree on the wrong weights.
    """
    if found.value is None or (found.is_sound and not found.details["hopping"]):
        return found
    if found.result in _FINAL or not (
        line := Line.of(operator, found.details["landscape"].mixture())
    ):
        return found
    if found.is_sound and line.distance(found.value.mixtures) < tol / 2:
        return found
    return found if (exact := line.stationary(tol)).result and found.result else exact


def refined_stationary(
    method: str, operator: Operator, guess: Start, tol: float, bar: Progress
) -> Solved:
    """Return the stationary density that meets `tol`, or else the best that was found."""
    is_linear = method == "auto" and operator.is_linear and not operator.special
    if is_linear and not (exact := linear.stationary(operator, tol)).result:
        return exact

    line = heavy_line(operator, guess) if method in ("auto", "frozen") else None
    if line and not (exact := line.stationary(tol)).result:
        return narrow.checked(exact, operator, np.zeros(()), tol)

    def by(method: str) -> Solved:
        found = engine_for(method, operator).refined_stationary(operator, guess, tol, bar)
        return _against_quadrature(found, operator, tol) if method == "frozen" else found

    behaviour = ends.behaviour(operator, np.zeros(()), guess.mean)
    best = _first_sound(by, _methods(method, operator, tol, 1), operator, behaviour, bar)
    return narrow.checked(best, operator, np.zeros(()), tol)
