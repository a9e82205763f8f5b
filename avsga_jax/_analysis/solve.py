"""`solve`: the density of an SDE over time."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from .._control.engine import Components, Problem, Solved
from .._control.results import Result, report
from .._density import pointwise
from .._density.solution import Solution
from .._density.start import Start
from .._ground.backend import quietly, to_device
from .._ground.checks import check_adjoint, check_components, check_tol, is_traced, under_trace
from .._ground.errors import SolveError
from .._ground.progress import progress_bar
from .._model.operator import Operator
from .._model.sde import SDE
from .choice import check_method, engine_for, refined_solve
from .gradient import with_checked_gradient

if TYPE_CHECKING:
    from diffrax import AbstractAdjoint


_USE_PATHS = "In so many variables av.simulate and its `marginal` may do better"
_NEAR_ZERO = 0.01  # the probability of less than one molecule at which a Langevin equation fails


@quietly
def solve(
    model: SDE,
    start: Start,
    ts: Any,
    *,
    t0: ArrayLike | None = None,
    tol: float = 1e-3,
    components: Components | None = None,
    method: str = "auto",
    adjoint: "AbstractAdjoint | None" = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> Solution:
    """Return the probability density of `model` at the times `ts`.

    Args:
        model: the equation.
        start: `av.gaussian`, `av.point`, an `av.Mixture`, or a density that a solve returned.
        ts: increasing times, none before `t0`.
        t0: the time of the start. By default the start's own time if it has one, otherwise 0.
        tol: the wanted L1 error at each time.
        components: None finds the size that meets `tol`, and under `jax.grad` holds the gradient
            to ten times that, relative to its norm. A whole number is that many moving
            Gaussians, and a tuple is a lattice's sites along each axis. `jit` and `vmap` need
            such a fixed size, for example an earlier result's `components`. Then `tol` sets only
            the stepping and the regularisation, and `ok` does not certify the accuracy.
        method: `"moments"` for exact integrals (polynomial and rational models), `"collocation"`
            for any smooth model, `"frozen"` for a lattice in up to four variables, or `"auto"`.
        adjoint: a diffrax adjoint. The default serves `grad`, `diffrax.ForwardMode()` serves
            `jacfwd`, and `diffrax.DirectAdjoint()` serves both, and second derivatives.
        progress: show a bar. By default only on a long plain call in a terminal or a notebook.
        max_seconds: replaces the usual limit of 100 s. When the time is up, the best result so far
            comes back with `ok` false. A compilation that has begun may finish.

    Warns:
        AccuracyWarning: `tol` was missed, or a fixed size is plainly too small. `ok` is false.

    Raises:
        SolveError: time stepping failed. A traced call gives `ok` false and NaN instead.
    """
    tol = check_tol(tol)
    check_adjoint(adjoint)
    count = check_size(components, method)
    problem = Problem.of(model, start, ts, t0)
    operator, traced, settings = (
        problem.operator,
        under_trace(problem),
        Settings(tol, count, method),
    )
    check_method(method, operator)
    if count is None and traced:
        arguments = {"model": operator.model, "start": start, "ts": problem.ts, "t0": problem.t0}
        options = {"adjoint": adjoint, "progress": progress, "max_seconds": max_seconds}
        return with_checked_gradient(solve, arguments, tol, method=method, **options)
    with progress_bar(not traced and progress, len(problem.ts), "solve", max_seconds) as bar:
        if count is None:
            solved = refined_solve(method, problem, tol, bar.limited())
        else:
            engine = engine_for(method, operator, count)
            engine.check_size(operator.size, count, len(problem.ts))
            solved = engine.solve(problem, count, tol, adjoint, bar)
    late = bar.is_timed and not traced and solved.result == Result.OUT_OF_TIME
    if late and np.isnan(solved.value.defect + solved.value.mixtures.weights[:, 0]).all():
        raise SolveError("the time was up before there was any result; allow more by `max_seconds`")
    return solution_of(problem, solved, settings)


class Settings(NamedTuple):
    """The settings with which a solve was called."""

    tol: float
    components: Components | None
    method: str

    def pairs(self) -> tuple[tuple[str, Any], ...]:
        return tuple(self._asdict().items())


def solution_of(problem: Problem, solved: Solved, settings: Settings) -> Solution:
    """Return an engine's answer as a solution, with its warning or its error."""
    operator, densities, error, context = problem.operator, solved.value, np.nan, ""
    if settings.components is None:
        error, worst = solved.error, solved.worst
        reached = f"is about {worst:.2g}" if np.isfinite(worst) else "could not be estimated"
        size = "×".join(map(str, np.ravel(solved.details["components"]))) + " components"
        context = f"tol = {settings.tol:g} was missed: with {size} the L1 error {reached}"
    if lacks_molecules(operator, solved, ~problem.is_point):
        solved, context = solved._replace(result=Result.FEW_MOLECULES), ""
    advice = _USE_PATHS if operator.size > 2 else ""
    return Solution(
        problem.ts,
        to_device(densities.mixtures),
        *(operator.coordinates, operator.names, operator.model),
        method=densities.method,
        defect=densities.defect,
        error=np.broadcast_to(error, problem.ts.shape),
        ok=report(solved.result, densities.mixtures, context, advice=advice, **solved.details),
        settings=settings.pairs(),
        frame=operator.frame(problem.ts),
        survival=densities.survival,
        moment_error=solved.moment_error,
    )


def lacks_molecules(operator: Operator, solved: Solved, counted: Any = True) -> bool:
    """Return whether an untraced Langevin solution often has less than one molecule."""
    if (
        not operator.model._langevin
        or is_traced(solved.result, solved.value.mixtures)
        or solved.result
    ):
        return False
    mixtures, absorbing = solved.value.mixtures, operator.geometry.absorbing

    def share(i: int) -> Any:
        own = mixtures.select((i,)), operator.coordinates.select((i,))
        return np.asarray(pointwise.for_each(pointwise.cdf, *own, np.ones(1), None))

    walls = [
        i for i, side, place in operator.ends if (side, place) == (-1, 0) and not absorbing[i, 0]
    ]
    return any(np.any(counted & (share(i) > _NEAR_ZERO)) for i in walls)


def check_size(components: Any, method: str) -> Components | None:
    """Return `components`, which must suit the method."""
    size = None if components is None else check_components(components)
    if isinstance(size, tuple) and method in ("moments", "collocation"):
        raise ValueError(
            f"these components are a lattice's, and method={method!r} is for moving Gaussians; "
            "leave `method` out, or give a small number"
        )
    return size
