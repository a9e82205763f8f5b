"""`first_passage`: when a process is absorbed, and where."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from .._control.adjoint import Adjoint, by_cheaper_mode
from .._control.engine import Components
from .._control.refine import Attempt
from .._control.results import report
from .._density.passage import Passage
from .._density.start import Origin, start_of, start_time
from .._frozen import passage as engine
from .._frozen.engine import Frozen
from .._frozen.scope import passage_problem
from .._ground.backend import quietly
from .._ground.checks import as_floats, check_adjoint, check_number, check_tol, under_trace
from .._ground.progress import progress_bar
from .._model.sde import SDE
from .._model.vary import Vary
from . import varying
from .gradient import with_checked_gradient
from .solve import check_size

if TYPE_CHECKING:
    from diffrax import AbstractAdjoint


@quietly
def first_passage(
    model: SDE,
    start: Origin,
    *,
    vary: Mapping[str, str] | None = None,
    until: ArrayLike | None = None,
    t0: ArrayLike | None = None,
    tol: float = 1e-3,
    components: Components | None = None,
    adjoint: "AbstractAdjoint | None" = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Passage:
    """The law of the time at which the process reaches one of the ends in the model's `absorb`.

    Args:
        start: a point or a density, or a function of the model that gives one.
        vary: `{parameter: law}`, as in `{"v": "normal(mu, sv)"}`. These parameters are drawn anew
            for each trial, and the result is the average over them.
        until: the last time that counts. It is needed only if the model depends on time.
        tol: the wanted L1 error of the density over time, and relative error of the mean time.
        components: None finds the lattice that meets `tol`. A result's own `components`, or about
            so many sites, fixes it, and is the form for `jit` and `vmap`.

    The other arguments are as for `solve`.

    Warns:
        AccuracyWarning: `tol` was missed, or a fixed size is plainly too small. `ok` is false.

    Raises:
        SolveError: time stepping failed. A traced call gives `ok` false and NaN instead.
    """
    tol, count = check_tol(tol), check_size(components, "frozen")
    check_adjoint(adjoint)
    origin, start = start, start_of(start, model)
    problem, endless = passage_problem(model, start, until, t0), until is None
    t0, laws = check_number(start_time(start, t0), "t0"), Vary.of(vary, model)
    traced = under_trace(problem, t0)
    if count is None and traced:
        until = None if endless else as_floats(until, "until")
        arguments = {"model": problem.operator.model, "start": start, "until": until, "t0": t0}
        options: dict[str, Any] = {
            "adjoint": adjoint,
            "progress": progress,
            "max_seconds": max_seconds,
        }
        if laws.laws:
            options |= {"vary": laws} | ({"start": origin} if callable(origin) else {})
            arguments = {key: each for key, each in arguments.items() if key not in options}
        return with_checked_gradient(first_passage, arguments, tol, **options)

    def checked(own: SDE) -> Attempt[engine.Answer]:
        problem = passage_problem(own, start_of(origin, own), until, t0)
        return engine.refined(problem, endless, tol / 3, bar)

    def fixed(given: Any, adjoint: Adjoint) -> Attempt[engine.Answer]:
        assert count is not None
        run = partial(engine.fixed, endless, count, tol, bar, adjoint=adjoint)
        if not laws.laws:
            return run(given)
        model, origin, *times = given

        def member(own: SDE) -> Attempt[engine.Answer]:
            return run(passage_problem(own, start_of(origin, own), *times))

        return varying.averaged(member, model, laws, varying.FIXED_NODES, traced)

    with progress_bar(not traced and progress, None, "first passage", max_seconds) as bar:
        if count is None:
            if laws.laws:
                found = varying.refined(checked, model, laws, tol, bar.limited())
            else:
                found = engine.refined(problem, endless, tol, bar.limited())
            error = found.worst
            reached = f"is about {error:.2g}" if np.isfinite(error) else "could not be estimated"
            context = f"tol = {tol:g} was missed: the passage's error {reached}"
        else:
            Frozen().check_size(problem.operator.size, count, 0)
            given = (problem.operator.model, origin, until, t0) if laws.laws else problem
            found, error, context = by_cheaper_mode(fixed, given, adjoint), np.nan, ""
    (hazards, tail, _, mean_errors), operator = found.value, problem.operator
    ok = report(found.result, hazards, context, **found.details)
    arrays: Any = hazards, t0, tail, mean_errors, error, ok
    last = None if endless or traced else as_floats(until, "until").item()
    settings = ("tol", tol), ("components", count), ("until", last)
    facts: Any = model, operator.exit_names, found.details["components"], settings
    return Passage(*arrays, *facts)
