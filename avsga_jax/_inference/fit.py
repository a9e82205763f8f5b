"""`fit` and `fit_snapshots`."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from tqdm import tqdm

from .._ground.checks import require_x64
from .._ground.progress import progress_bar
from .._model.dynamics import Dynamics
from .._model.sde import SDE
from .._solver.verdict import warn
from . import search
from .data import Series
from .effort import Effort
from .launch import Origin
from .likelihood import Checked, Likelihood, Terms, confirm, disagreement, evaluate, missed, total
from .loglik import efforts_for, of_series
from .parameters import Parameters
from .result import Fit
from .search import Spot, Summit
from .snapshots import Snapshots

_SLIGHT = 3e-3  # an error in the terms that still leaves the curvature as it is
_MOST_FORWARD = 10  # parameters; forward mode compiles in a third of the time
_WIDEST = 5.0  # the standard error of a logarithm, past which its parameter is unknown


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
) -> Fit:
    """Maximise `loglik` over the parameters in `free`, from the model's values.

    Args:
        free: the parameters to estimate.
        positive: those among them that must stay above 0.
        optimizer: any optax optimiser, in place of L-BFGS. It minimises the mean negative
            log-likelihood over each parameter's relative change, or its logarithm if positive.
        progress: show a bar. By default only in a terminal or a notebook.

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
    return _fit(likelihood, parameters, flat, optimizer, tol, components, progress)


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
) -> Fit:
    """Maximise `loglik_snapshots`. The other arguments are as for `fit`."""
    require_x64()
    likelihood = Snapshots.of(model, start, ts, samples, observe, t0)
    parameters, flat = Parameters.of(model, free, positive), np.ndim(samples[0]) == 1
    return _fit(likelihood, parameters, flat, optimizer, tol, components, progress)


def _fit(
    likelihood: Likelihood,
    parameters: Parameters,
    flat: bool,
    optimizer: optax.GradientTransformation | None,
    tol: float,
    components: int | None,
    progress: bool | None,
) -> Fit:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be like optax.adam(0.05), not {optimizer!r:.60}")
    if (count := likelihood.observations) <= len(parameters.first):
        raise ValueError(
            f"there are too few points: {count} observation(s) for {len(parameters.first)} free "
            "number(s); give more data, or free fewer parameters"
        )
    # A line search of the user's may take gradients itself, which needs reverse mode.
    forward = optimizer is None and len(parameters.first) <= _MOST_FORWARD
    adjoint = diffrax.ForwardMode() if forward else None
    efforts = efforts_for(likelihood, parameters.model, tol, components, adjoint)
    with progress_bar(progress, None, "fit") as bar:
        summit, checked = _climb(likelihood, parameters, efforts, optimizer, tol, bar)

    theta, curvature = summit.spot.theta, summit.curvature
    unknown = curvature.flat | (parameters.positive & (np.diag(curvature.cov) > _WIDEST**2))
    values, slopes = jax.jvp(parameters.values, (theta,), (np.ones_like(theta),))
    cov = np.where(unknown | unknown[:, None], np.nan, np.outer(slopes, slopes) * curvature.cov)
    cov[unknown, unknown] = np.inf
    if message := _complaints(summit, unknown, parameters, checked, tol):
        warn(message)
    residuals = np.asarray(checked.terms.residuals)
    return Fit(
        params=_plain(parameters.by_name(values)),
        stderr=_plain(parameters.by_name(jnp.sqrt(np.diag(cov)))),
        cov=cov,
        loglik=float(np.sum(checked.terms.logs)),
        residuals=residuals[:, 0] if flat else residuals,
        names=tuple(
            Dynamics.of(parameters.model, likelihood.size).names[i] for i in likelihood.seen
        ),
        model=parameters.at(theta),
        ok=not message,
        message=message,
        components=efforts[checked.level].components,
        _settings=(("tol", tol), ("components", components)),
    )


def _climb(
    likelihood: Likelihood,
    parameters: Parameters,
    efforts: list[Effort],
    optimizer: optax.GradientTransformation | None,
    tol: float,
    bar: tqdm,
) -> tuple[Summit, Checked]:
    """Climb at the least effort that will do, and again at a greater if the top shows it must."""

    def terms(theta: np.ndarray, level: int) -> Terms:
        if level == climbing:  # its program is compiled in any case
            return _slope(theta, parameters, likelihood, efforts[level])[1]
        return evaluate(likelihood, parameters.at(theta), efforts[level])

    def objective(level: int, theta: np.ndarray) -> Spot:
        slope, (logs, *_) = jax.device_get(_slope(theta, parameters, likelihood, efforts[level]))
        value, scores = logs.sum(), slope if slope.ndim > 1 else None
        slope = slope if scores is None else scores.sum(axis=0)
        if not np.isfinite(value + slope.sum()):
            return Spot(theta, -np.inf, np.zeros_like(theta), logs, None, False)
        bar.set_postfix(loglik=f"{value:.3f}", components=efforts[level].components, refresh=False)
        bar.update()
        return Spot(theta, float(value), slope, logs, scores, efforts[level].components > 1)

    def loss(theta: Array) -> Array:
        return -total(likelihood, parameters.at(theta), efforts[climbing]) / likelihood.observations

    theta, climbing, known, shift = np.zeros(len(parameters.first)), 0, None, np.inf
    while True:
        spot = objective(climbing, theta)
        if np.isfinite(spot.value):
            at_level = partial(objective, climbing)
            if known and known.concave and shift < _SLIGHT:
                summit = search.polish(at_level, spot, known)
            elif optimizer is None:
                summit = search.maximise(at_level, spot, known)
            else:
                spot = search.follow(optimizer, at_level, spot, loss)
                summit = Summit(spot, search.measure(at_level, spot))
            theta, known = summit.spot.theta, summit.curvature
        checked = confirm(partial(terms, theta), len(efforts), tol, likelihood.place, climbing)
        if checked.level > climbing:
            shift = disagreement(terms(theta, climbing), checked.terms)
            climbing = checked.level
        elif np.isfinite(spot.value):
            return summit, checked
        else:
            raise ValueError(
                "the likelihood has no finite gradient at these values; start from others, away "
                "from any at which a root or a power in the model has no slope"
            )


@eqx.filter_jit
def _slope(
    theta: Float[Any, " p"], parameters: Parameters, likelihood: Likelihood, effort: Effort
) -> tuple[Float[Array, "*n p"], Terms]:
    """The gradient: of each term in forward mode, and else of their sum."""
    forward = isinstance(effort.adjoint, diffrax.ForwardMode)

    def logs(theta: Array) -> tuple[Array, Terms]:
        terms = likelihood.terms(parameters.at(theta), effort)
        return terms.logs if forward else jnp.sum(terms.logs), terms

    return (jax.jacfwd if forward else jax.grad)(logs, has_aux=True)(theta)


def _complaints(
    summit: Summit, unknown: np.ndarray, parameters: Parameters, checked: Checked, tol: float
) -> str:
    def named(mask: np.ndarray) -> str:
        return ", ".join(dict.fromkeys(np.array(parameters.owners)[mask]))

    complaints = [missed(checked, tol)] if checked.error > tol else []
    if unknown.any():
        complaints.append(
            f"the data cannot determine {named(unknown)}: other values, or other combinations of "
            "them, fit as well; hold one fixed"
        )
    elif not summit.converged:
        cov = summit.curvature.cov
        ahead = np.abs(cov @ summit.spot.slope) / np.sqrt(np.diag(cov))
        complaints.append(
            f"the fit did not converge in {named(ahead >= ahead.max() / 2)}; start from other "
            "values, or from this fit's model"
        )
    elif summit.curvature.rough:
        complaints.append(
            "the standard errors are unreliable, since the likelihood is rough or far from a "
            "parabola at its top; tighten `tol`, or hold a poorly known parameter fixed"
        )
    return ". Also, ".join(complaints)


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """Python floats for single numbers."""
    return {k: float(v) if eqx.is_array(v) and not v.ndim else v for k, v in values.items()}
