"""`solve`: the density of an SDE over time."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._control.engine import Problem, Run
from .._control.refine import Estimate
from .._control.results import report
from .._density.lattice import Size
from .._density.solution import Solution
from .._density.start import Start
from .._ground.checks import check_adjoint, check_count, check_tol, under_trace
from .._ground.progress import progress_bar
from .._model.sde import SDE
from .choice import choose, controlled


def solve(
    model: SDE,
    start: Start,
    ts: Any,
    *,
    t0: ArrayLike | None = None,
    tol: float = 1e-3,
    components: int | None = None,
    method: str = "auto",
    adjoint: diffrax.AbstractAdjoint | None = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> Solution:
    """The probability density of `model` at the times `ts`.

    Args:
        model: the equation.
        start: `av.gaussian`, `av.point`, an `av.Mixture`, or a density that a solve returned.
        ts: increasing times, none before `t0`.
        t0: when the start holds. By default the start's own time if it has one, otherwise 0.
        tol: the wanted L1 error at each time.
        components: None finds the size that meets `tol`. A number fixes it, and is the form for
            `jit`, `vmap` and `grad`; then `tol` sets only the stepping and the regularisation,
            and `ok` does not certify the accuracy. A result's own `components` also brings back
            its method and its lattice.
        method: `"moments"` for exact integrals (polynomial and rational models), `"collocation"`
            for any smooth model, `"frozen"` for a lattice in up to four variables, or `"auto"`.
        adjoint: a diffrax adjoint. The default serves `grad`, `diffrax.ForwardMode()` serves
            `jacfwd`, and `diffrax.DirectAdjoint()` serves both, and second derivatives.
        progress: show a bar. By default only on a long plain call in a terminal or a notebook.
        max_seconds: replaces the usual cap on effort. When the time is up, the best result so far
            comes back with `ok` false. A compilation that has begun may finish.

    Warns:
        AccuracyWarning: `tol` was missed, or a fixed size is plainly too small. `ok` is false.

    Raises:
        SolveError: time stepping failed. A traced call gives `ok` false and NaN instead.
    """
    tol = check_tol(tol)
    check_adjoint(adjoint)
    count = check_components(components, method)
    problem = Problem.of(model, start, ts, t0)
    operator, traced = problem.operator, under_trace(problem)
    engine, settings = choose(method, operator, count), Settings(tol, count, method)
    check_fixed_if_traced(count, traced, "solution")
    with progress_bar(not traced and progress, len(problem.ts), "solve", max_seconds) as bar:
        if count is not None:
            engine.check_size(operator.size, count, len(problem.ts))
            return solution_of(problem, engine.solve(problem, count, tol, adjoint, bar), settings)
        best = controlled(method, problem, tol, bar)
    return solution_of(problem, best.trial.value, settings, best)


class Settings(NamedTuple):
    """What was asked for."""

    tol: float
    components: int | None
    method: str


def solution_of(
    problem: Problem, run: Run, settings: Settings, checked: Estimate[Run] | None = None
) -> Solution:
    """With its warning or its error. Unless the run was `checked` it has its own verdict."""
    operator, (tol, count, method) = problem.operator, settings
    result, error, context, doubt = run.result, np.array(np.nan), "", None
    if checked is not None:
        result, error, doubt = checked.result, checked.error, checked.doubt
        context = _missed(tol, run.details["components"], checked.worst)
    return Solution(
        problem.ts,
        jax.tree.map(jnp.asarray, run.densities),
        *(operator.coordinates, operator.names, operator.model),
        method=run.method,
        defect=run.defect,
        error=jnp.asarray(np.broadcast_to(error, problem.ts.shape)),
        ok=report(result, run.densities, context, **run.details),
        settings=(("tol", tol), ("components", count and int(count)), ("method", method)),
        frame=operator.frame(problem.ts),
        survival=run.survival,
        doubt=doubt,
    )


def check_components(components: Any, method: str) -> int | None:
    """A lattice's size keeps its plan, unless moving Gaussians are asked for by name."""
    if isinstance(components, Size):
        if components.plan.sites and method in ("moments", "collocation"):
            raise ValueError(
                f"these components are a lattice's, and method={method!r} is for moving Gaussians; "
                "leave `method` out, or give a small number"
            )
        return components
    return None if components is None else check_count(components, "components")


def check_fixed_if_traced(components: int | None, traced: bool, result: str) -> None:
    if components is None and traced:
        raise ValueError(
            "components=None finds the size by trial, which cannot be done under jit, vmap or "
            f"grad; call once without them, and pass components={result}.components"
        )


def _missed(tol: float, components: int, error: float) -> str:
    reached = f"is about {error:.2g}" if np.isfinite(error) else "could not be estimated"
    return f"tol = {tol:g} was missed: with {components} components the L1 error {reached}"
