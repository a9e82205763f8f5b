"""`loglik` and `loglik_snapshots`."""

from collections.abc import Mapping
from typing import Any

import diffrax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._density.start import Origin
from .._ground.checks import require_x64, under_trace
from .._model.ends import count_discontinuities
from .._model.sde import SDE
from .chain import Chain, checked_operator
from .data import Series
from .filter import of_hidden
from .laws import Law
from .likelihood import Likelihood, value
from .line_chain import LineChain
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
    return value(likelihood, model, tol, components, adjoint)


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
    return value(likelihood, model, tol, components, adjoint)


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
    return _of_whole(model, Series.of(ts, xs), components)


def _of_whole(model: SDE, series: Series, components: int | tuple[int, ...] | None) -> Likelihood:
    """Take moving Gaussians for several variables, for a whole number of them, or as a fallback."""
    operator = checked_operator(model, series)
    if not LineChain.serves(operator, series):
        return Chain.of(operator, series)
    if operator.special or isinstance(components, tuple):
        return LineChain.of(operator, series, None)
    moving = Chain.of(operator, series)
    if under_trace(model):  # a fallback is then compiled too, so it has to be worth that
        is_hard = bool(operator.ends) or any(count_discontinuities(operator))
        return LineChain.of(operator, series, moving) if is_hard and not components else moving
    return moving if components else LineChain.of(operator, series, moving)
