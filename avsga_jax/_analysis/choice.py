"""The one place where an engine is chosen.

The choice reads the model's formula and never a parameter's value, so `jit`, `vmap` and `grad`
run the algorithm that a plain call runs.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

from .._control import tuning
from .._control.engine import Engine, Run
from .._control.refine import Ladder
from .._control.results import Result
from .._ground.checks import suggest
from .._model.operator import Operator
from .._model.rational_algebra import NotRational
from .._moving.collocation import Collocation
from .._moving.engine import Moving
from .._moving.moments import Moments

METHODS = ("auto", "moments", "collocation")


def choose(method: str, operator: Operator) -> Engine:
    """The engine for a fixed size, which is also the first that error control tries."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"there is no method {method!r}{suggest(method, METHODS)}")
    if method == "collocation":
        return Moving(Collocation)
    try:
        moments = Moments.of(operator)
        if moments.form.has_pole:
            raise NotRational("has a denominator that vanishes (a real pole)")
    except NotRational as reason:
        if method == "auto":
            return Moving(Collocation)
        raise ValueError(
            'method="moments" needs a polynomial or rational model without real poles, and this '
            f'one {reason}; use method="collocation", or replace a function by av.pade'
        ) from None
    if method == "moments":
        return Moving(Moments)
    dearest = tuning.DEAREST_MOMENTS * Collocation.cost_in(operator.size, tuning.TYPICAL_SIZE)
    steep = moments.form.weight.degree > tuning.STEEPEST_WEIGHT
    if steep or moments.cost(tuning.TYPICAL_SIZE) > dearest:
        return Moving(Collocation)
    return Moving(Moments, provisional=not moments.form.is_linear)


def ladders(
    method: str, operator: Operator, ladder: Callable[[Engine], Ladder[Run]]
) -> Iterator[Ladder[Run]]:
    """The chosen engine's ladder, and then that of any which might cure its miss."""
    engine = choose(method, operator)
    yield ladder(engine)
    if isinstance(engine, Moving) and engine.provisional:
        yield replace(ladder(Moving(Collocation)), cures=(Result.WEIGHT, Result.STALLED))
