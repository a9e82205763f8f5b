"""`loglik`, `loglik_snapshots` and `filter`."""

from collections.abc import Mapping
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._control.results import report
from .._density.gaussians import Gaussians
from .._ground.checks import require_x64
from .._model.operator import Operator
from .._model.sde import SDE
from .._moving.cubature import Cubature, distance
from .chain import Chain
from .data import Series
from .filtering import Filtering
from .likelihood import (
    Likelihood,
    Origin,
    Resolution,
    Terms,
    compiled,
    confirm,
    value,
)
from .result import Filtered
from .snapshots import Snapshots


def loglik(
    model: SDE,
    ts: Any,
    xs: Any,
    *,
    observe: Mapping[str, Any] | None = None,
    start: Origin | None = None,
    tol: float = 1e-3,
    components: int | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> Float[Array, ""]:
    """The log-likelihood of a series: the sum of its log transition densities, given the first row.

    Args:
        model: the equation.
        ts: increasing times `(T,)`, or a list of such arrays for independent series.
        xs: `(T,)` or `(T, columns)`, or a list of them. Columns follow the model's order of
            variables, and NaN is missing. Without `observe`, a row with a NaN is skipped whole.
        observe: `{variable: sd}`. Only these variables are seen, each with Gaussian error of that
            standard deviation: a number, which may be 0, or a parameter's name.
        start: with `observe`, the density at `ts[0]` before that row is seen, or a function of the
            model that gives it. The first row then counts too.
        tol: the wanted error in the log-likelihood, for each observation.
        components: fixes the size. By default a plain call checks its result against a finer
            solve and refines it if need be, and a traced call takes the first size unchecked.
        adjoint: as for `solve`.

    Warns:
        AccuracyWarning: `tol` was missed.

    Raises:
        SolveError: a solve failed. A traced call gives −inf with zero gradient instead.
    """
    likelihood = of_series(model, ts, xs, observe, start)
    return value(likelihood, model, likelihood.resolutions(model, tol, components, adjoint), tol)


def loglik_snapshots(
    model: SDE,
    start: Origin,
    ts: Any,
    samples: Any,
    *,
    observe: Mapping[str, Any] | None = None,
    t0: ArrayLike | None = None,
    tol: float = 1e-3,
    components: int | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> Float[Array, ""]:
    """The log-likelihood of independent samples from a population that began as `start` at `t0`.

    `samples` holds one array `(nᵢ, columns)` for each of `ts`. The rest is as for `loglik`.
    """
    require_x64()
    likelihood = Snapshots.of(model, start, ts, samples, observe, t0)
    return value(likelihood, model, likelihood.resolutions(model, tol, components, adjoint), tol)


def filter(
    model: SDE,
    ts: Any,
    ys: Any,
    *,
    observe: Mapping[str, Any],
    start: Origin,
    tol: float = 1e-3,
    components: int | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> Filtered | list[Filtered]:
    """The density of the whole state after each row of `ys`, as a solution with `loglik`.

    The arguments are as for `loglik`, and a list of series gives a list. `ok` says that `tol` was
    met by the log-likelihood; `error` is the densities' L1 distance from those of another size.
    """
    require_x64()
    settings = {"observe": observe, "start": start, "tol": tol, "components": components}
    series = Series.of(ts, ys)
    if Series.is_list(ts):
        pairs = zip(ts, ys, strict=True)
        return [filter(model, *pair, adjoint=adjoint, **settings) for pair in pairs]  # type: ignore[arg-type, misc]
    likelihood = Filtering.of(model, series, observe, start)
    resolutions = likelihood.resolutions(model, tol, components, adjoint)
    runs: dict[int, tuple[Terms, Gaussians, Array]] = {}

    def terms_at(level: int) -> Terms:
        runs[level] = compiled(_run, likelihood, model, resolutions[level])
        return runs[level][0]

    # Each row's density is a result, so one that is plainly wrong counts however good the rest.
    level, _, result, context, details = confirm(
        likelihood, resolutions, terms_at, tol, pool=np.max
    )
    ok, (terms, mixtures, defect) = report(result, runs[level], context, **details), runs[level]
    error = np.full(len(series.ts), np.nan)
    if other := runs.get(level + 1, runs.get(level - 1)):
        cubature = Cubature.of(np.eye(likelihood.size), np.asarray(likelihood.size))
        error = distance(mixtures, other[1], cubature)
    operator = Operator.of(model, likelihood.size)
    # Unlike `jnp.asarray`, this compiles nothing for a new length.
    times, mixtures, defect, error = jax.device_put((series.ts, mixtures, defect, error))
    fields = times, mixtures, operator.coordinates, operator.names, model, "collocation"
    total = jnp.nan_to_num(terms.logs.sum(), nan=-jnp.inf, neginf=-jnp.inf)
    kept = ("tol", tol), ("components", components)
    return Filtered(*fields, defect, error, ok, kept, loglik=total)


@eqx.filter_jit
def _run(
    likelihood: Filtering, model: SDE, resolution: Resolution
) -> tuple[Terms, Gaussians, Array]:
    return likelihood.run(model, resolution)


def of_series(
    model: SDE, ts: Any, xs: Any, observe: Mapping[str, Any] | None, start: Origin | None
) -> Likelihood:
    require_x64()
    if observe is not None:
        return Filtering.of(model, Series.of(ts, xs), observe, start)
    if start is not None:
        raise ValueError(
            "without `observe` the likelihood is given the first row, so `start` has no use; "
            "leave it out, or pass observe={variable: 0} to count the first row too"
        )
    return Chain.of(model, Series.of(ts, xs))
