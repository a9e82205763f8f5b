"""`first_passage`: when a process is absorbed, and where."""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._control import tuning
from .._control.engine import Problem
from .._control.refine import refine
from .._control.results import report
from .._density.lattice import Size
from .._density.passage import Passage
from .._density.start import Start, start_size, start_time
from .._frozen import passage as engine
from .._frozen.engine import Frozen
from .._ground.checks import check_number, check_tol, is_traced, require_x64
from .._ground.progress import progress_bar
from .._model.operator import Operator
from .._model.sde import SDE
from .choice import check_lattice
from .solve import check_components


def first_passage(
    model: SDE,
    start: Start,
    *,
    until: ArrayLike | None = None,
    t0: ArrayLike | None = None,
    tol: float = 1e-3,
    components: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Passage:
    """The law of the time at which the process reaches one of the ends in the model's `absorb`.

    Args:
        until: the last time that counts. It is needed only if the model depends on time.
        tol: the wanted L1 error of the density over time, and relative error of the mean time.
        components: None finds the lattice that meets `tol`. A result's own `components`, or about
            so many sites, fixes it, and is the form for `jit`, `vmap` and `grad`.

    The other arguments are as for `solve`.

    Warns:
        AccuracyWarning: `tol` was missed, or a fixed size is plainly too small. `ok` is false.

    Raises:
        SolveError: time stepping failed. A traced call gives `ok` false and NaN instead.
    """
    tol, count = check_tol(tol), check_components(components, "frozen")
    problem, endless = passage_problem(model, start, until, t0), until is None
    traced = is_traced(problem, jnp.zeros(()))
    if count is None and traced:
        raise ValueError(
            "components=None finds the size by trial, which cannot be done under jit, vmap or "
            "grad; call once without them, and pass components=passage.components"
        )
    doubts, error = np.full(len(problem.operator.exit_names) + 1, np.nan), np.nan
    with progress_bar(not traced and progress, None, "first passage", max_seconds) as bar:
        if count is None:
            best = refine([engine.ladder(problem, endless, tol, bar)], tol, bar)
            answer, result, error = best.trial.value.value, best.result, best.worst
            doubts = engine.doubts(answer, best.coarser.value) if best.coarser else doubts
            reached = f"is about {error:.2g}" if np.isfinite(error) else "could not be estimated"
            context = f"tol = {tol:g} was missed: the passage's error {reached}"
        else:
            Frozen().check_size(problem.operator.size, count, 0)
            (answer, result, *_), context = engine.fixed(problem, endless, count, tol, bar=bar), ""
    ok = report(result, answer.hazards, context, **answer.details)
    arrays = jax.tree.map(
        jnp.asarray, (answer.hazards, problem.t0, answer.tail, doubts, np.float64(error), ok)
    )
    size = Size(math.prod(answer.plan.sites), answer.plan)
    settings = ("tol", tol), ("components", count and int(count))
    return Passage(*arrays, model, problem.operator.exit_names, size, settings)  # type: ignore[call-arg]


def passage_problem(model: SDE, start: Start, until: Any, t0: Any) -> Problem:
    """Its times are one by which the nearest end may be reached, and the last that counts."""
    require_x64()
    operator, t0 = Operator.of(model, start_size(start)), check_number(start_time(start, t0), "t0")
    if not operator.geometry.exits:
        raise ValueError(
            "this model has no absorbing end; give its place in `domain` and name it in `absorb`, "
            'as in domain={"x": (None, 1)}, absorb={"x": "high"}'
        )
    check_lattice(operator)
    if until is None and operator.driven:
        raise ValueError("this model depends on time, so give `until`, the last time that counts")
    last = t0 + 1 + abs(t0) if until is None else check_number(until, "until")
    if not is_traced(last, t0) and last <= t0:
        raise ValueError(f"until = {last:g} must come after the start's time, {t0:g}")
    problem = Problem.of(model, start, last, t0)
    soon = _soonest(problem)
    xp: Any = jnp if is_traced(soon, last) else np
    soon = xp.asarray(soon)
    last = t0 + tuning.HORIZON * soon if until is None else last
    return replace(problem, ts=xp.stack([t0 + xp.minimum(soon, (last - t0) / 2), last]))


@eqx.filter_jit
def _soonest(problem: Problem) -> Float[Array, ""]:
    """About when the noise or the drift carries the start to an absorbing end."""
    operator, x, t0 = problem.operator, problem.start.mean, problem.t0
    plain, bounds = operator.in_user_variables(), np.array(operator.coordinates.bounds)
    drift, diffusion = plain.drift(t0, x), jnp.diagonal(plain.diffusion(t0, x))
    exiting = np.nonzero(operator.geometry.absorbing)
    gaps = jnp.abs(bounds[exiting] - x[exiting[0]])
    rates = jnp.abs(drift[exiting[0]]) / gaps + 2 * diffusion[exiting[0]] / gaps**2
    return jax.lax.stop_gradient(1 / jnp.where(rates.max() > 0, rates.max(), 1))
