"""`sweep`, `sweep_stationary` and `sweep_passages`: one call for each of many parameter sets."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from .._control.engine import Components, Problem
from .._density.hazards import NODES
from .._density.passage import Passage
from .._density.solution import Solution
from .._density.start import Start, start_size
from .._frozen.engine import Frozen
from .._frozen.passage import TRACED_STEPS
from .._frozen.scope import passage_problem
from .._ground.backend import quietly
from .._ground.checks import as_floats, check_adjoint, check_tol, is_traced, require_x64
from .._model.sde import SDE, count_variables
from .at_rest import at_rest, check_lasts
from .choice import check_method, engine_for
from .passage import first_passage
from .shared_lattices import on_shared_lattices
from .shared_panels import on_shared_panels
from .solve import check_size, solve
from .stationary import Stationary, stationary
from .sweep_driver import Job, read_table, swept

if TYPE_CHECKING:
    from diffrax import AbstractAdjoint


@quietly
def sweep(
    model: SDE,
    start: Start,
    ts: Any,
    *,
    params: Mapping[str, ArrayLike],
    components: Components | None = None,
    t0: ArrayLike | None = None,
    tol: float = 1e-3,
    method: str = "auto",
    adjoint: "AbstractAdjoint | None" = None,
    progress: bool | None = None,
) -> Solution:
    """Call `solve` for B sets of parameters.

    `params` is `{name: array}`, with arrays of one length B; member b takes entry b of each. Every
    field of the result gains a leading axis B, and `result[b]` is a solution. A member that fails
    has `ok` false and NaN at the times not reached, and does not affect the others.

    With no `components`, each member is held to `tol` at a size of its own. With a fixed size, one
    compiled program solves all members, on all devices. The other arguments are as for `solve`.
    """
    tol, count, table = check_tol(tol), check_size(components, method), read_table(params, model)
    check_adjoint(adjoint)
    problem = Problem.of(model, start, ts, t0)
    operator, needs = problem.operator, (0.0, 0.0)
    check_method(method, operator)
    if count is not None:
        engine = engine_for(method, operator, count)
        engine.check_size(operator.size, count)
        workspace, saved = engine.memory(operator.size, count)
        needs = workspace, saved * len(problem.ts)
    settings = {"tol": tol, "components": count, "method": method, "adjoint": adjoint}
    keywords = {"start": start, "ts": problem.ts, "t0": problem.t0, "progress": False} | settings
    shortcut = on_shared_lattices if count is None and method in ("auto", "frozen") else None
    return swept(Job(solve, operator, keywords, needs, shortcut), table, progress)


@quietly
def sweep_stationary(
    model: SDE,
    start: Start | None = None,
    *,
    params: Mapping[str, ArrayLike],
    at: ArrayLike | None = None,
    tol: float = 1e-3,
    components: Components | None = None,
    progress: bool | None = None,
) -> Stationary:
    """Call `stationary` for B sets of parameters, as for a bifurcation diagram.

    A member that has no stationary density has `ok` false, and is NaN. The rest is as for `sweep`.
    """
    require_x64()
    tol, count, table = check_tol(tol), check_size(components, "auto"), read_table(params, model)
    operator, at = at_rest(
        model, count_variables(model) if start is None else start_size(start), at
    )
    check_lasts(operator, "stationary density")
    check_method("auto", operator)
    needs = (0.0, 0.0)
    if count is not None:
        needs = engine_for("auto", operator, count).memory(operator.size, count)
    keywords = {"start": start, "at": at, "tol": tol, "components": count}
    return swept(
        Job(stationary, operator, keywords, needs, on_shared_panels if count is None else None),
        table,
        progress,
    )


@quietly
def sweep_passages(
    model: SDE,
    start: Start,
    *,
    params: Mapping[str, ArrayLike],
    until: ArrayLike | None = None,
    t0: ArrayLike | None = None,
    tol: float = 1e-3,
    components: Components | None = None,
    progress: bool | None = None,
) -> Passage:
    """Call `first_passage` for B sets of parameters, as for curves of accuracy and mean time.

    The rest is as for `sweep`.
    """
    tol, count, table = check_tol(tol), check_size(components, "frozen"), read_table(params, model)
    operator, needs = passage_problem(model, start, until, t0).operator, (0.0, 0.0)
    if count is not None:
        saved = 8.0 * TRACED_STEPS[operator.size > 1] * len(NODES) * len(operator.exit_names)
        needs = Frozen().memory(operator.size, count)[0], saved
    until, t0 = (None if t is None else as_floats(t, "a time") for t in (until, t0))
    keywords = {"start": start, "until": until, "t0": t0, "tol": tol, "components": count}
    job = Job(first_passage, operator, keywords | {"progress": False}, needs)
    found = swept(job, table, progress)
    last = None if until is None or is_traced(until) else np.asarray(until).item()
    return replace(found, _settings=tuple((dict(found._settings) | {"until": last}).items()))
