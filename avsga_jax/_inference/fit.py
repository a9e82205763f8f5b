"""`fit` and `fit_snapshots`."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._control import tuning
from .._control.results import Result, explain
from .._ground.checks import is_traced, require_x64, suggest
from .._ground.errors import warn
from .._ground.progress import Progress, progress_bar
from .._model.operator import Operator
from .._model.sde import SDE
from . import search
from .data import Series
from .likelihood import (
    Checked,
    Likelihood,
    Origin,
    Resolution,
    Terms,
    confirm,
    disagreement,
    evaluate,
    resolutions_for,
    start_of,
    total,
)
from .loglik import of_series
from .result import Fit
from .search import Iterate, Optimum
from .snapshots import Snapshots


class Parameters(eqx.Module):
    """A value is `first · exp(θ)` if it must be positive, and else `first + |first| · θ`."""

    model: SDE
    free: tuple[str, ...] = eqx.field(static=True)
    first: Float[np.ndarray, " p"]
    positive: Bool[np.ndarray, " p"]

    @classmethod
    def of(cls, model: SDE, free: Iterable[str], positive: Iterable[str]) -> Self:
        if is_traced(model, jnp.zeros(())):
            raise TypeError("a fit cannot be traced; use `loglik` under jit, vmap and grad")
        free, positive = (_names(each, model) for each in (free, positive))
        if not free or len(set(free)) < len(free):
            raise ValueError(f"`free` must name at least one parameter, and each once, not {free}")
        values = [np.asarray(_flat(model.params[name])) for name in free]
        for name, value in zip(free, values, strict=True):
            if name in positive and not (value > 0).all():
                raise ValueError(f"{name!r} is in `positive`, so its first value must be above 0")
        signs = np.repeat([name in positive for name in free], [len(value) for value in values])
        return cls(model, free, np.concatenate(values), signs)

    @property
    def owners(self) -> list[str]:
        """The name of the parameter to which each entry belongs."""
        return [name for name in self.free for _ in range(len(_flat(self.model.params[name])))]

    def values(self, theta: Float[Array, " p"]) -> Float[Array, " p"]:
        grown = self.first * jnp.exp(jnp.where(self.positive, theta, 0))
        unit = jnp.where(self.first == 0, 1, jnp.abs(self.first))
        return jnp.where(self.positive, grown, self.first + unit * theta)

    def by_name(self, vector: Float[Array, " p"]) -> dict[str, Any]:
        """A vector in the shapes of the parameters."""
        arrays, rest = eqx.partition(
            [self.model.params[n] for n in self.free], eqx.is_inexact_array
        )
        return dict(zip(self.free, eqx.combine(ravel_pytree(arrays)[1](vector), rest), strict=True))

    def at(self, theta: Float[Any, " p"]) -> SDE:
        return self.model.with_params(**self.by_name(self.values(theta)))


def fit(
    model: SDE,
    ts: Any,
    xs: Any,
    *,
    free: Iterable[str],
    positive: Iterable[str] = (),
    observe: Mapping[str, Any] | None = None,
    start: Origin | None = None,
    optimizer: optax.GradientTransformation | None = None,
    tol: float = 1e-3,
    components: int | None = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> Fit:
    """Maximise `loglik` over the parameters in `free`, from the model's values.

    Args:
        free: the parameters to estimate.
        positive: those among them that must stay above 0.
        optimizer: any optax optimiser, in place of L-BFGS. It minimises the mean negative
            log-likelihood over each parameter's relative change, or its logarithm if positive.
        progress: show a bar. By default only in a terminal or a notebook.
        max_seconds: when this time is up the best values so far come back, with `ok` false and no
            standard errors. A compilation that has begun may finish.

    The other arguments are as for `loglik`. Unless `components` is given, the fit confirms at its
    optimum that a finer solve agrees to `tol`, and refines if not.

    Warns:
        AccuracyWarning: the fit did not converge, the data cannot tell some parameters apart, or
            `tol` was missed. `ok` is false.

    Raises:
        SolveError: a solve fails at the first values.
    """
    likelihood = of_series(model, ts, xs, observe, start)
    flat = np.ndim(xs[0] if Series.is_list(ts) else xs) == 1
    parameters = Parameters.of(model, free, positive)
    return _fit(
        likelihood, start, parameters, flat, optimizer, tol, components, progress, max_seconds
    )


def fit_snapshots(
    model: SDE,
    start: Origin,
    ts: Any,
    samples: Any,
    *,
    free: Iterable[str],
    positive: Iterable[str] = (),
    observe: Mapping[str, Any] | None = None,
    t0: ArrayLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
    tol: float = 1e-3,
    components: int | None = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> Fit:
    """Maximise `loglik_snapshots`. The other arguments are as for `fit`."""
    require_x64()
    likelihood = Snapshots.of(model, start, ts, samples, observe, t0)
    parameters, flat = Parameters.of(model, free, positive), np.ndim(samples[0]) == 1
    return _fit(
        likelihood, start, parameters, flat, optimizer, tol, components, progress, max_seconds
    )


def _fit(
    likelihood: Likelihood,
    start: Origin | None,
    parameters: Parameters,
    flat: bool,
    optimizer: optax.GradientTransformation | None,
    tol: float,
    components: int | None,
    progress: bool | None,
    max_seconds: float | None,
) -> Fit:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be like optax.adam(0.05), not {optimizer!r:.60}")
    if (count := likelihood.observations) <= len(parameters.first):
        raise ValueError(
            f"there are too few points: {count} observation(s) for {len(parameters.first)} free "
            "number(s); give more data, or free fewer parameters"
        )
    # A line search of the user's may take gradients itself, which needs reverse mode.
    few = optimizer is None and len(parameters.first) <= tuning.MOST_FORWARD
    forward = _has_forward_mode(start, parameters) if few else False
    adjoint = diffrax.ForwardMode() if forward else None
    resolutions = resolutions_for(likelihood, parameters.model, tol, components, adjoint)
    with progress_bar(progress, None, "fit", max_seconds) as bar:
        optimum, checked = _climb(likelihood, parameters, resolutions, optimizer, tol, bar)

    theta, curvature = optimum.iterate.theta, optimum.curvature
    unknown = curvature.flat | (
        parameters.positive & (np.diag(curvature.cov) > tuning.WIDEST_ERROR**2)
    )
    values, slopes = jax.jvp(parameters.values, (theta,), (np.ones_like(theta),))
    cov = np.where(unknown | unknown[:, None], np.nan, np.outer(slopes, slopes) * curvature.cov)
    cov[unknown, unknown] = np.inf
    if checked.result is Result.TIME_UP:
        cov[...] = np.nan
    if message := _complaints(optimum, unknown, parameters, checked):
        warn(message)
    residuals = np.asarray(checked.terms.residuals)
    return Fit(
        params=_plain(parameters.by_name(values)),
        stderr=_plain(parameters.by_name(jnp.sqrt(np.diag(cov)))),
        cov=cov,
        loglik=float(np.sum(checked.terms.logs)),
        residuals=residuals[:, 0] if flat else residuals,
        names=tuple(
            Operator.of(parameters.model, likelihood.size).names[i] for i in likelihood.seen
        ),
        model=parameters.at(theta),
        ok=not message,
        message=message,
        components=resolutions[checked.level].components,
        _settings=(("tol", tol), ("components", components)),
    )


def _has_forward_mode(start: Origin | None, parameters: Parameters) -> bool:
    """A start that is a function may hold a solve of its own, whose default adjoint has none."""
    if not callable(start):
        return True

    def mean(theta: Array) -> Array:
        return start_of(start, parameters.at(theta)).mean

    try:
        jax.eval_shape(jax.jacfwd(mean), parameters.first)
    except TypeError:
        return False
    return True


def _climb(
    likelihood: Likelihood,
    parameters: Parameters,
    resolutions: list[Resolution],
    optimizer: optax.GradientTransformation | None,
    tol: float,
    bar: Progress,
) -> tuple[Optimum, Checked]:
    """Climb at the least effort that will do, and again at a greater if the top shows it must."""

    def terms(theta: np.ndarray, level: int) -> Terms:
        if level == climbing:  # its program is compiled in any case
            return _gradient(theta, parameters, likelihood, resolutions[level])[1]
        return evaluate(likelihood, parameters.at(theta), resolutions[level])

    def objective(level: int, theta: np.ndarray) -> Iterate:
        gradient, (logs, *_) = jax.device_get(
            _gradient(theta, parameters, likelihood, resolutions[level])
        )
        value, scores = logs.sum(), gradient if gradient.ndim > 1 else None
        gradient = gradient if scores is None else scores.sum(axis=0)
        if not np.isfinite(value + gradient.sum()):
            return Iterate.failed(theta, logs)
        bar.show(loglik=f"{value:.3f}", components=resolutions[level].components)
        bar.update()
        return Iterate(
            theta, float(value), gradient, logs, scores, resolutions[level].components > 1
        )

    def at_level(theta: np.ndarray) -> Iterate:
        """Once the time is up every trial fails at once, so the search ends where it is."""
        return Iterate.failed(theta, iterate.logs) if bar.expired else objective(climbing, theta)

    def loss(theta: Array) -> Array:
        return (
            -total(likelihood, parameters.at(theta), resolutions[climbing])
            / likelihood.observations
        )

    theta, climbing, known, shift = np.zeros(len(parameters.first)), 0, None, np.inf
    while True:
        iterate = objective(climbing, theta)
        if np.isfinite(iterate.value):
            if known and known.concave and shift < tuning.SLIGHT_ERROR:
                optimum = search.polish(at_level, iterate, known)
            elif optimizer is None:
                optimum = search.maximise(at_level, iterate, known)
            else:
                iterate = search.follow(optimizer, at_level, iterate, loss)
                optimum = Optimum(iterate, search.measure(at_level, iterate))
            theta, known = optimum.iterate.theta, optimum.curvature
        checked = confirm(likelihood, resolutions, partial(terms, theta), tol, climbing, bar=bar)
        explain(checked.result, **checked.details)  # raises if no level has a likelihood here
        if bar.expired and np.isfinite(iterate.value):
            return optimum, checked._replace(result=Result.TIME_UP, context="the fit was stopped")
        if checked.level > climbing:
            shift = disagreement(terms(theta, climbing), checked.terms)
            climbing = checked.level
        elif np.isfinite(iterate.value):
            return optimum, checked
        else:
            raise ValueError(
                "the likelihood has no finite gradient at these values; start from others, away "
                "from any at which a root or a power in the model has no slope"
            )


@eqx.filter_jit
def _gradient(
    theta: Float[Any, " p"], parameters: Parameters, likelihood: Likelihood, resolution: Resolution
) -> tuple[Float[Array, "*n p"], Terms]:
    """The gradient: of each term in forward mode, and else of their sum."""
    forward = isinstance(resolution.adjoint, diffrax.ForwardMode)

    def logs(theta: Array) -> tuple[Array, Terms]:
        terms = likelihood.terms(parameters.at(theta), resolution)
        return terms.logs if forward else jnp.sum(terms.logs), terms

    return (jax.jacfwd if forward else jax.grad)(logs, has_aux=True)(theta)


def _complaints(
    optimum: Optimum, unknown: np.ndarray, parameters: Parameters, checked: Checked
) -> str:
    def named(mask: np.ndarray) -> str:
        return ", ".join(dict.fromkeys(np.array(parameters.owners)[mask]))

    complaints = [explain(checked.result, checked.context, **checked.details)]
    if checked.result is Result.TIME_UP:
        return complaints[0]
    if unknown.any():
        complaints.append(
            f"the data cannot determine {named(unknown)}: other values, or other combinations of "
            "them, fit as well; hold one fixed"
        )
    elif not optimum.converged:
        cov = optimum.curvature.cov
        ahead = np.abs(cov @ optimum.iterate.gradient) / np.sqrt(np.diag(cov))
        complaints.append(
            f"the fit did not converge in {named(ahead >= ahead.max() / 2)}; start from other "
            "values, or from this fit's model"
        )
    elif optimum.curvature.rough:
        complaints.append(
            "the standard errors are unreliable, since the likelihood is rough or far from a "
            "parabola at its top; tighten `tol`, or hold a poorly known parameter fixed"
        )
    return ". Also, ".join(filter(None, complaints))


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """Python floats for single numbers."""
    return {k: float(v) if eqx.is_array(v) and not v.ndim else v for k, v in values.items()}


def _flat(value: Any) -> Float[np.ndarray, " size"]:
    leaves = jax.tree.leaves(eqx.filter(value, eqx.is_inexact_array))
    return np.concatenate([np.empty(0), *map(np.ravel, leaves)])


def _names(given: Iterable[str], model: SDE) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else tuple(given)
    for name in names:
        if name not in model.params:
            raise ValueError(f"the model has no parameter {name!r}{suggest(name, model.params)}")
    return names
