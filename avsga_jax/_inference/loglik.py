"""`loglik` and `loglik_snapshots`."""

from collections.abc import Mapping
from typing import Any

import diffrax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._ground.checks import require_x64
from .._model.sde import SDE
from .chain import Chain
from .data import Series
from .filter import of_hidden
from .laws import Law
from .likelihood import (
    Likelihood,
    Origin,
    value,
)
from .snapshots import Snapshots


def loglik(
    model: SDE,
    ts: Any,
    xs: Any,
    *,
    observe: Mapping[str, Any] | Law | None = None,
    start: Origin | None = None,
    tol: float = 1e-3,
    components: int | tuple[int, ...] | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> Float[Array, ""]:
    """The log-likelihood of a series: the sum of its log transition densities, given the first row.

    Args:
        model: the equation.
        ts: increasing times `(T,)`, or a list of such arrays for independent series.
        xs: `(T,)` or `(T, columns)`, or a list of them. Columns follow the model's order of
            variables, and NaN is missing. Without `observe`, a row with a NaN is skipped whole.
        observe: `{variable: sd}`. Only these variables are seen, each with Gaussian error of that
            standard deviation: a number, which may be 0, or a parameter's name. Or a function
            `(y, x, p)`, the log density of a row given the state; a row with a NaN is then skipped.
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
    likelihood = of_series(model, ts, xs, observe, start, tol, components)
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


def of_series(
    model: SDE,
    ts: Any,
    xs: Any,
    observe: Mapping[str, Any] | Law | None,
    start: Origin | None,
    tol: float,
    components: int | tuple[int, ...] | None,
) -> Likelihood:
    require_x64()
    if observe is not None:
        return of_hidden(model, Series.of(ts, xs), observe, start, tol, components)
    if start is not None:
        raise ValueError(
            "without `observe` the likelihood is given the first row, so `start` has no use; "
            "leave it out, or pass observe={variable: 0} to count the first row too"
        )
    return Chain.of(model, Series.of(ts, xs))
