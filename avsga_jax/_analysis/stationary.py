"""`stationary`: the density that a model settles to."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._control.refine import refine
from .._control.results import report
from .._density.density import Stationary
from .._density.start import Point, Start, check_start, start_size
from .._ground.checks import check_number, check_tol, is_traced, require_x64
from .._ground.progress import progress_bar
from .._model.operator import Operator
from .._model.sde import SDE, count_variables
from .choice import choose, stationary_ladders
from .solve import check_components, check_size


def stationary(
    model: SDE,
    start: Start | None = None,
    *,
    at: ArrayLike | None = None,
    tol: float = 1e-3,
    components: int | None = None,
    method: str = "auto",
    max_seconds: float | None = None,
) -> Stationary:
    """The stationary density, with its estimated L1 `error` and `ok`.

    Args:
        model: the equation.
        start: a first guess at where the density lies. Wells are also sought far from it.
        at: the time at which a driven model is frozen.
        tol: the wanted L1 error.
        components: None finds the size that meets `tol`. A number fixes it, and is the form for
            `jit`, `vmap` and `grad`; then `ok` does not certify the accuracy.
        method: as for `solve`. Moving Gaussians are fitted to a potential, or else relaxed in time;
            frozen ones come from a linear solve.
        max_seconds: as for `solve`, but a size that has begun is finished.

    Warns:
        AccuracyWarning: `tol` was missed, or a fixed size is plainly too small. `ok` is false.

    Raises:
        ValueError: the model has no stationary density, or has a drive and no `at`.
    """
    require_x64()
    tol = check_tol(tol)
    count = check_components(components, method)
    at = None if at is None else check_number(at, "at")
    size = count_variables(model) if start is None else start_size(start)
    operator = _at_rest(Operator.of(model, size), at)
    engine = choose(method, operator, count)
    if count is None and is_traced(operator, start, jnp.zeros(())):
        raise ValueError("under jit, vmap or grad the size cannot be found; pass `components`")
    middle = Point(jnp.asarray(operator.coordinates.to_user(np.zeros(size))))  # type: ignore[arg-type]
    guess = middle if start is None else check_start(start, operator)

    if count is None:
        with progress_bar(None, None, "stationary", max_seconds) as bar:
            best = refine(stationary_ladders(method, operator, guess, tol, bar), tol, bar)
        run, result, error = best.trial.value, best.result, best.worst
        context = f"the stationary density may be off by {error:.2g} in L1, with tol = {tol:g}"
    else:
        check_size(engine, size, count)
        run = engine.stationary(operator, guess, count, tol)
        result, context = run.result, ""
        error = jnp.where(run.details.get("exact", False), run.error, jnp.nan)  # type: ignore[assignment]
    return Stationary(
        *(run.densities, operator.coordinates, operator.names, at, model),
        method=run.method,
        error=error,
        ok=report(result, (operator, run.densities), context, **run.details),
        settings=(("tol", tol), ("components", count and int(count)), ("method", method)),
    )


def _at_rest(operator: Operator, at: Any) -> Operator:
    if not operator.driven:
        return operator
    if at is None:
        raise ValueError(
            "this model depends on time, so it has no stationary density; pass at=t to freeze its "
            "drive at that time, or use av.solve"
        )
    operator.check_span(at, at)
    return operator.at_time(at)
