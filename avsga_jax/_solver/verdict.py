"""Turning a run into a solution, and saying what went wrong with it."""

import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._density.point import Point
from .._ground.errors import AccuracyWarning, SolveError
from .evolve import BOUNDED_STEPS, Status
from .problem import Problem, Run
from .solution import Solution

_MOST_STRAIN = 0.5  # past this a size is plainly too small
_MOST_UNSEEN = 0.01

_WALL = (
    "the process can reach an end of its domain, which the solver does not follow; "
    "av.simulate reflects it there"
)
RARE = (
    "the process escapes over a barrier too rarely for the components to follow; ask for a "
    "shorter time, or use av.stationary for the weights that the wells reach in the end"
)
_JUMP = (
    "the drift or the noise has a jump, or a cliff too narrow for the components, which the "
    "solver cannot follow; smooth it (tanh(x/w) for sign(x)) or use av.simulate"
)


def plausible(run: Run) -> Bool[Array, ""]:
    """Whether a run of a fixed size finished with nothing plainly wrong."""
    health = run.state.health
    sound = (health.peak <= _MOST_STRAIN) & (health.unseen + run.misfit <= _MOST_UNSEEN)
    return run.finished & sound


def solution(
    problem: Problem, run: Run, error: Float[np.ndarray, " T"] | None, ok: Any, **settings: Any
) -> Solution:
    dynamics = problem.dynamics
    return Solution(
        problem.ts,
        jax.tree.map(jnp.asarray, run.record.mixture),
        dynamics.coordinates,
        dynamics.names,
        dynamics.model,
        run.method,
        run.record.defect,
        jnp.asarray(np.full(len(problem.ts), np.nan) if error is None else error),
        ok,
        tuple(settings.items()),
    )


def blind_spot(run: Run, tol: float) -> str | None:
    """What the guards found, if it matters at this tolerance."""
    health = run.state.health
    if health.wall > tol / 2 or (health.wall > 0 and not run.finished):
        return _WALL
    return _JUMP if health.leak > tol / 2 else None


def complain_of_size(run: Run) -> None:
    count = run.record.mixture.log_weights.shape[-1]
    few = (
        f"components={count} is plainly too few for this density, and the result may be far off; "
        "use more, or components=None to have the size found"
    )
    also = f". Also, {_WALL}" if run.state.health.wall > 0 else ""
    warn(blind_spot(run, _MOST_UNSEEN) or few + also)


def warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=_user_level())


def _user_level() -> int:
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals["__name__"].partition(".")[0] in ("avsga_jax", "equinox"):
        frame, level = frame.f_back, level + 1
    return level


def failure(problem: Problem, run: Run) -> Exception:
    """The error for a plain run that did not finish."""
    dynamics, state = problem.dynamics, run.state
    if state.status == Status.BAD_INPUT and isinstance(problem.start, Point):
        y = dynamics.coordinates.from_user(problem.start.mean)
        if np.isfinite(dynamics.drift(problem.t0, y) + dynamics.diffusion(problem.t0, y)).all():
            return ValueError(
                "from this point the noise does not spread in every direction, so there is no "
                "density; start from a narrow av.gaussian, add noise, or drop a variable that "
                "the others determine"
            )
    reached = float(problem.t0 if state.status == Status.BAD_INPUT else state.t)
    return SolveError(f"time stepping failed at t = {reached:.6g}: {_cause(problem, run)}")


def _cause(problem: Problem, run: Run) -> str:
    state, flow = run.state, run.flow
    if state.status == Status.BAD_INPUT:
        return "the model is not finite at the start; check its parameters and its `domain`"
    if state.status == Status.OUT_OF_STEPS:
        return (
            f"this adjoint allows {BOUNDED_STEPS} steps between two saved times; "
            "ask for more times, loosen `tol`, or use the default adjoint"
        )
    later = state.t + 10 * state.pace.step
    grid, target, _ = flow.collocation.sample(later, state.mixture)
    if not np.isfinite(target).all():
        x = problem.dynamics.coordinates.to_user(grid.points[:, np.argmin(np.isfinite(target))])
        where = ", ".join(f"{n} = {v:.4g}" for n, v in zip(problem.dynamics.names, x, strict=True))
        return (
            f"the drift or the noise is not finite near {where}; give a `domain` to a variable "
            "that must stay in a range, and check that the process does not blow up"
        )
    if run.blown_up:
        return (
            "the density runs away faster than any mixture can follow. Check that the process "
            "does not blow up; then try more components"
        )
    return blind_spot(run, np.inf) or (
        "the steps became too small. Check that the process does not blow up; then try more "
        'components, a looser `tol`, more saved times or method="collocation"'
    )
