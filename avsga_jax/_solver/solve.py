"""`solve`: the density of an SDE over time."""

from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._density.start import Start
from .._ground.checks import check_count, check_number, is_traced
from .._ground.progress import progress_bar
from .._model.sde import SDE
from .flow import Knobs
from .problem import Problem, Run
from .refine import refine
from .solution import Solution
from .verdict import RARE, blind_spot, complain_of_size, failure, plausible, solution, warn

_TIGHTEST = 1e-12
_SOUND = 0.1  # a strain
_ROUGH = 0.03  # from this `tol` on, a plain call need not agree closely with a traced one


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
            and `ok` does not certify the accuracy.
        method: `"moments"` for exact integrals (polynomial and rational models), `"collocation"`
            for any smooth model, or `"auto"`.
        adjoint: a diffrax adjoint. The default serves `grad`, `diffrax.ForwardMode()` serves
            `jacfwd`, and `diffrax.DirectAdjoint()` serves both, and second derivatives.
        progress: show a bar. By default only on a long plain call in a terminal or a notebook.

    Warns:
        AccuracyWarning: `tol` was missed, or a fixed size is plainly too small. `ok` is false.

    Raises:
        SolveError: time stepping failed. A traced call gives `ok` false and NaN instead.
    """
    tol = check_tol(tol)
    check_adjoint(adjoint)
    count = None if components is None else check_count(components, "components")
    problem = Problem.of(model, start, ts, t0, method)
    settings = {"tol": tol, "components": count, "method": method}
    traced = is_traced(problem, jnp.zeros(()))
    if count is None and traced:
        raise ValueError(
            "components=None finds the size by trial, which cannot be done under jit, vmap or "
            "grad; solve once without them, and pass components=solution.components"
        )
    with progress_bar(not traced and progress, len(problem.ts), "solve") as bar:
        if count is None:
            run, error, escaped = refine(problem, tol, bar)
        else:
            knobs = Knobs.of(tol / 10, differentiable=traced or tol < _ROUGH)
            run = problem.run(count, knobs, adjoint, bar=bar)
            if not traced and problem.may_switch and _spoilt(run, tol):
                other = problem.by_collocation().run(count, knobs, bar=bar)
                run = _better(run, other)

    if count is None:
        if not (ok := bool(np.max(error) <= tol)):
            cause = blind_spot(run, tol) or (RARE if escaped > tol / 2 else None)
            warn(_missed(run.components, np.max(error), tol, cause))
        return solution(problem, run, error, ok, **settings)
    if not traced and not plausible(run):
        if not run.finished and not blind_spot(run, np.inf):
            raise failure(problem, run)
        complain_of_size(run)
    return solution(problem, run, None, plausible(run), **settings)


def _spoilt(run: Run, tol: float) -> bool:
    """Whether exact moments failed, or their weight H² may be to blame for a large strain."""
    weighted = run.flow.moments is not None and not run.flow.moments.is_polynomial
    return not run.finished or (weighted and bool(run.state.health.peak > 50 * max(tol, 1e-3)))


def _better(first: Run, second: Run) -> Run:
    """The less strained. But only a clearly sound run overrules one that was plainly too small."""
    if first.finished and not plausible(first) and second.state.health.peak > _SOUND:
        return first
    return min(first, second, key=lambda run: (not run.finished, run.state.health.peak))


def check_tol(tol: Any) -> float:
    if is_traced(tol):
        raise TypeError("tol cannot be traced; pass a Python float")
    value = float(check_number(tol, "tol"))
    if not _TIGHTEST <= value <= 1:
        raise ValueError(f"tol is an L1 error, between {_TIGHTEST:g} and 1, and not {value:g}")
    return value


def check_adjoint(adjoint: Any) -> None:
    usable = diffrax.RecursiveCheckpointAdjoint, diffrax.ForwardMode, diffrax.DirectAdjoint
    if adjoint is not None and not isinstance(adjoint, usable):
        names = ", ".join(f"diffrax.{kind.__name__}()" for kind in usable)
        raise TypeError(f"adjoint must be None or one of {names}, not {adjoint!r}")


def _missed(components: int, error: float, tol: float, cause: str | None) -> str:
    reached = f"is about {error:.2g}" if np.isfinite(error) else "could not be estimated"
    remedy = "that is the most effort allowed; loosen `tol`, or compare larger fixed `components`"
    missed = f"tol = {tol:g} was missed: with {components} components the L1 error {reached}"
    return f"{missed}; {cause or remedy}"
