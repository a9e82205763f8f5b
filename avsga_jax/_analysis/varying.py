"""The passage of a process whose parameters are drawn anew for each trial."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._control.refine import Attempt, refine
from .._control.results import RESULTS, Result
from .._density.hazards import mixed, stacked
from .._frozen.passage import Answer, compared
from .._ground.backend import namespace
from .._ground.progress import Progress
from .._model.sde import SDE
from .._model.vary import Vary

NODES = 6, 9, 13, 19, 28, 42, 64  # for a normal draw, at each level
FIXED_NODES = 16


def averaged(
    solve: Callable[[SDE], Attempt[Answer]], model: SDE, vary: Vary, count: int, is_traced: bool
) -> Attempt[Answer]:
    """Return the mixture of the passages at the nodes of one rule."""
    values, weights = vary.rule(model, vary.names, count)

    def member(own: dict[str, Any]) -> Attempt[Answer]:
        return solve(model.with_params(**own))

    def arrays(found: Attempt[Answer]) -> tuple[Any, ...]:
        return found.value.hazards, found.value.tail, found.error, found.result

    if is_traced:
        details: dict[str, Any] = {}

        def traced(own: dict[str, Any]) -> tuple[Any, ...]:
            details["components"] = (found := member(own)).details["components"]
            return arrays(found)

        hazards, tails, errors, results = jax.lax.map(traced, values)
    else:
        members = []
        for q in range(len(weights)):
            members.append(found := member({name: each[q] for name, each in values.items()}))
            if RESULTS[found.result].error or not found.finished:
                return found
        own, *rest = zip(*map(arrays, members), strict=True)
        hazards, (tails, errors, results) = stacked(own), map(np.array, rest)
        sites = np.max([each.details["components"] for each in members], axis=0)
        details = members[np.argmax(weights * errors)].details | {
            "components": tuple(sites.tolist())
        }
    xp = namespace(hazards, weights)
    result = results[xp.argmax(weights * (results != Result.OK))]
    unknown = np.full(hazards.rates.shape[-1] + 1, np.nan)
    answer = Answer(mixed(hazards, weights), tails.max(), [], unknown)
    return Attempt(answer, result if is_traced else RESULTS[result], weights @ errors, details)


def refined(
    solve: Callable[[SDE], Attempt[Answer]], model: SDE, vary: Vary, tol: float, bar: Progress
) -> Attempt[Answer]:
    """Take finer and finer rules, until two agree. `solve` has an error control of its own."""

    def attempts() -> Iterator[Attempt[Answer]]:
        coarse: Attempt[Answer] | None = None
        for count in NODES:
            bar.show(nodes=count)
            own = averaged(solve, model, vary, count, is_traced=False)
            yield (
                compared(own, coarse, 1) if own.finished and coarse else own._replace(error=np.inf)
            )
            if not own.finished:
                return
            coarse = own

    return refine(attempts(), tol, bar, may_stall=True)
