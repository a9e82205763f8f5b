"""What the analyses of a stationary state share."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._control.results import Result, explain
from .._density.counted import counted, needs_totals
from .._density.placing import check_start
from .._density.start import Point, Start
from .._frozen import questions
from .._ground.backend import namespace, quietly, to_host
from .._ground.checks import check_number
from .._ground.errors import SolveError, warn
from .._ground.progress import progress_bar
from .._ground.tracing import nan_unless
from .._model.operator import Operator
from .._model.reach import count_ends
from .._model.sde import SDE


def at_rest(model: SDE, size: int, at: Any) -> tuple[Operator, Any]:
    """The operator with any drive frozen, and the checked time of that."""
    operator, at = to_host(Operator.of(model, size)), None if at is None else check_number(at, "at")
    if operator.driven and at is None:
        raise ValueError(
            "this model depends on time, so it has no stationary density; pass at=t to freeze its "
            "drive at that time, or use av.solve"
        )
    t = np.zeros(()) if at is None else at
    if (sound := operator.check_span(t, t)) is not True:
        spoilt = jax.tree.map(
            lambda x: nan_unless(x, sound) if eqx.is_inexact_array(x) else x, model
        )
        operator = Operator.of(spoilt, size)
    return operator.at_time(t) if operator.driven else operator, at


def check_lasts(operator: Operator, wanted: str) -> None:
    if operator.exit_names:
        what = "killing" if operator.exit_names == ("kill",) else "an absorbing end"
        raise ValueError(
            f"a model with {what} has no {wanted}; use av.solve for the survivors, "
            "av.rates for how fast they leave, or av.first_passage"
        )


def with_guess(operator: Operator, start: Start | None) -> tuple[Operator, Start]:
    """Return the operator and a checked start, from which the search for wells can begin."""
    if needs_totals(operator, start):
        raise ValueError(
            "the jumps conserve a total, or take steps of more than one, so the stationary state "
            "depends on where they begin; pass start=av.point(...)"
        )
    if start is None:
        x = operator.coordinates.to_user(np.zeros(operator.size))
        start = Point(
            namespace(operator).clip(x, *count_ends(operator).T)
            if operator.geometry.integers
            else x
        )
    else:
        start = check_start(to_host(start), operator)
    return counted(operator, start, np.zeros(()), np.zeros(()))


@quietly
def ask(
    name: str, operator: Operator, question: questions.Question, tol: float, guess: Start
) -> np.ndarray:
    """The answer, with a warning if it may miss `tol`."""
    with progress_bar(None, None, name) as bar:
        best = questions.answered(operator, guess, question, tol, bar.limited())
    effort = Result.EFFORT, Result.TOO_COARSE, Result.TIME_UP, Result.OUT_OF_TIME
    result = Result.UNRESOLVED if best.result in effort else best.result
    if (value := best.value) is None:
        raise SolveError(explain(result, f"no {name} could be found", **best.details))
    if message := explain(result, f"the {name} may be off by {best.worst:.2g}, with tol = {tol:g}"):
        warn(message)
    return value
