"""`loglik_passages` and `fit_passages`."""

from collections.abc import Iterable, Mapping
from typing import Any

import diffrax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._density.start import Origin
from .._ground.checks import is_traced, require_x64
from .._ground.tracing import by_forward_mode
from .._model.sde import SDE, current
from .likelihood import value
from .maximise import maximise
from .parameters import Parameters
from .result import Fit
from .trials import Trials


def loglik_passages(
    model: SDE,
    start: Origin,
    times: Any,
    ends: Any = None,
    *,
    conditions: Mapping[str, Any] | None = None,
    delay: ArrayLike | str = 0.0,
    outliers: tuple[ArrayLike, ArrayLike] | None = None,
    vary: Mapping[str, str] | None = None,
    tol: float = 1e-3,
    components: int | tuple[int, ...] | None = None,
) -> Float[Array, ""]:
    """The log-likelihood of independent trials, each from `start` until an end absorbs it.

    Args:
        start: a point or a density, or a function of the model that gives one.
        times: `(trials,)`, each counted from its own start.
        ends: an end's name for each trial, or `"none"` if it was still inside at its time. None
            means that every trial ended, at whichever end.
        conditions: `{parameter: (trials,)}`, a value of its own for each trial.
        delay: a number or a parameter's name, which is added to every passage time.
        outliers: `(share, longest)`. That share is uniform up to that time, even among the ends.
        vary: `{parameter: law}`, as in `{"v": "normal(mu, sv)"}`. These parameters are drawn anew
            for each trial. A `start` that is a function, and `delay`, may use them.
        tol: the wanted error in the log-likelihood, for each trial.
        components: a lattice's sites, or about so many.
            By default a plain call checks its result against a finer
            lattice and refines it if need be, and a traced call takes the first unchecked.

    Warns:
        AccuracyWarning: `tol` was missed.

    Raises:
        SolveError: a solve failed. A traced call gives −inf with zero gradient instead.
    """
    require_x64()
    trials = Trials.of(
        model, start, (times, ends, conditions), (delay, outliers, vary), tol, components
    )
    model = current(model, trials.size)
    if not is_traced(trials, model) and trials.too_soon(model).size:
        return jnp.asarray(-jnp.inf)
    options = tol, components, diffrax.ForwardMode()
    return by_forward_mode(lambda pair: value(pair[0], pair[1], *options), (trials, model))


def fit_passages(
    model: SDE,
    start: Origin,
    times: Any,
    ends: Any = None,
    *,
    free: Iterable[str],
    positive: Iterable[str] = (),
    conditions: Mapping[str, Any] | None = None,
    delay: ArrayLike | str = 0.0,
    outliers: tuple[ArrayLike, ArrayLike] | None = None,
    vary: Mapping[str, str] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    tol: float = 1e-3,
    components: int | tuple[int, ...] | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Fit:
    """Maximise `loglik_passages`. The other arguments are as for `fit`."""
    require_x64()
    trials = Trials.of(
        model, start, (times, ends, conditions), (delay, outliers, vary), tol, components
    )
    parameters = Parameters.of(model, free, positive)
    if both := [name for name in parameters.free if conditions is not None and name in conditions]:
        raise ValueError(f"{both[0]!r} is set by `conditions`, so it cannot be free too")
    if both := [n for n in parameters.free if n in trials.vary.names and not trials.vary.uses(n)]:
        raise ValueError(f"{both[0]!r} is drawn by `vary`; free the parameters of its law instead")
    if isinstance(delay, str) and delay in parameters.free and trials.too_soon(model).size:
        model = model.with_params(
            **{delay: trials.times[trials.too_soon(model)].min() / 2 + 1e-300}
        )
        parameters = Parameters.of(model, parameters.free, positive)
    if (rows := trials.too_soon(model)).size:
        raise ValueError(
            f"row {rows[0]} ends at {trials.times[rows[0]]:g}, within the delay; shorten the "
            "delay, or allow for `outliers`"
        )
    return maximise(
        trials, start, parameters, True, optimizer, tol, components, progress, max_seconds
    )
