"""`first_passage`: when a process is absorbed, and where."""

import math
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._control.adjoint import by_cheaper_mode
from .._control.results import report
from .._density.lattice import Size
from .._density.passage import Passage
from .._density.start import Start
from .._frozen import passage as engine
from .._frozen.engine import Frozen
from .._frozen.scope import passage_problem
from .._ground.checks import check_adjoint, check_tol, under_trace
from .._ground.progress import progress_bar
from .._model.sde import SDE
from .solve import check_components, check_fixed_if_traced


def first_passage(
    model: SDE,
    start: Start,
    *,
    until: ArrayLike | None = None,
    t0: ArrayLike | None = None,
    tol: float = 1e-3,
    components: int | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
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
    check_adjoint(adjoint)
    problem, endless = passage_problem(model, start, until, t0), until is None
    traced = under_trace(problem)
    check_fixed_if_traced(count, traced, "passage")
    doubts, error = np.full(len(problem.operator.exit_names) + 1, np.nan), np.nan
    with progress_bar(not traced and progress, None, "first passage", max_seconds) as bar:
        if count is None:
            best = engine.refined(problem, endless, tol, bar)
            answer, result, error = best.trial.value.value, best.result, best.worst
            doubts = engine.doubts(answer, best.coarser.value) if best.coarser else doubts
            reached = f"is about {error:.2g}" if np.isfinite(error) else "could not be estimated"
            context = f"tol = {tol:g} was missed: the passage's error {reached}"
        else:
            Frozen().check_size(problem.operator.size, count, 0)
            fixed = partial(engine.fixed, endless, count, tol, bar)
            answer, result, *_ = by_cheaper_mode(fixed, problem, adjoint)
            context = ""
    ok = report(result, answer.hazards, context, **answer.details)
    arrays = jax.tree.map(
        jnp.asarray, (answer.hazards, problem.t0, answer.tail, doubts, np.float64(error), ok)
    )
    size = Size(math.prod(answer.plan.sites), answer.plan)
    last = None if endless or traced else float(problem.ts[-1])
    settings = ("tol", tol), ("components", count and int(count)), ("until", last)
    return Passage(*arrays, model, problem.operator.exit_names, size, settings)  # type: ignore[call-arg]
