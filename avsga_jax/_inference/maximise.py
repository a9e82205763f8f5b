"""From a likelihood to a `Fit`: climb, refine if the top shows the need, and report."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array

from .._control import tuning
from .._control.results import Result, explain
from .._density.start import Origin, start_of
from .._ground.errors import SolveError, warn
from .._ground.progress import Progress, progress_bar
from . import search, starts
from .chain import Chain
from .likelihood import Checked, Likelihood, disagreement, total
from .parameters import Parameters
from .profiles import Profiles
from .regression import Guess
from .result import Fit
from .search import Curvature, Iterate, Optimum
from .surface import Surface


def maximise(
    likelihood: Likelihood,
    start: Origin | None,
    parameters: Parameters,
    flat: bool,
    optimizer: optax.GradientTransformation | None,
    tol: float,
    components: int | tuple[int, ...] | None,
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
    tried = []
    with progress_bar(progress, None, "fit", max_seconds) as bar:
        guess = None if optimizer else starts.first_guess(likelihood, parameters)
        for method in likelihood.methods:
            resolutions = method.resolutions(parameters.model, tol, components, adjoint)
            surface = Surface.of(method, parameters, resolutions, tol)
            try:
                tried.append((surface, *_climb(surface, guess, optimizer, bar)))
            except SolveError:
                if not (tried or method.fallback):
                    raise
                continue
            if bar.expired or not _needs_fallback(*tried[-1]):
                break

    surface, optimum, checked = min(reversed(tried), key=lambda each: each[2].rank[:2])
    theta, curvature = optimum.iterate.theta, optimum.curvature
    unknown = starts.unknown(optimum, parameters)
    values, slopes = parameters.values(theta), parameters.slopes(theta)
    cov = np.where(unknown | unknown[:, None], np.nan, np.outer(slopes, slopes) * curvature.cov)
    cov[unknown, unknown] = np.inf
    if checked.result is Result.TIME_UP:
        cov[...] = np.nan
    if message := _complaints(optimum, unknown, parameters, checked):
        warn(message)
    residuals = np.asarray(checked.terms.residuals)
    if not residuals.size:  # a law of the user's gives none, but its rows still count
        residuals, flat = np.empty((count, 0)), False
    return Fit(
        params=_plain(parameters.by_name(values)),
        stderr=_plain(parameters.by_name(np.sqrt(np.diag(cov)))),
        cov=cov,
        loglik=float(np.sum(checked.terms.logs)),
        residuals=residuals[:, 0] if flat else residuals,
        names=likelihood.names(parameters.model),
        model=parameters.at(theta),
        ok=not message,
        message=message,
        components=surface.resolutions[checked.level].components,
        _settings=(("tol", tol), ("components", components)),
        _profiles=Profiles(surface._replace(level=checked.level), optimum),
    )


def _needs_fallback(surface: Surface, optimum: Optimum, checked: Checked) -> bool:
    """Exact gradients of a whole series also tell apart values that differences cannot."""
    is_flat = isinstance(surface.likelihood.fallback, Chain) and optimum.curvature.flat.any()
    return bool(checked.result or not optimum.converged or is_flat)


def _has_forward_mode(start: Origin | None, parameters: Parameters) -> bool:
    """A start that is a function may hold a solve of its own, whose default adjoint has none."""
    if not callable(start):
        return True

    def mean(theta: Array) -> Array:
        return start_of(start, parameters.at(theta)).mean

    try:
        jax.eval_shape(jax.jacfwd(mean), parameters.origin)
    except TypeError:
        return False
    return True


def _climb(
    surface: Surface,
    guess: Guess | None,
    optimizer: optax.GradientTransformation | None,
    bar: Progress,
) -> tuple[Optimum, Checked]:
    """Climb at the least effort that will do, and again at a greater if the top shows it must."""
    likelihood, parameters = surface.likelihood, surface.parameters
    highest = Iterate.failed(parameters.origin, np.zeros(1))  # of the points tried at this level

    def objective(theta: np.ndarray) -> Iterate:
        nonlocal highest
        iterate = surface.at(theta)
        highest = max(highest, iterate, key=lambda each: each.value)
        if np.isfinite(iterate.value):
            bar.show(loglik=f"{iterate.value:.3f}", components=surface.resolution.components)
            bar.update()
        return iterate

    def in_time(theta: np.ndarray) -> Iterate:
        """Once the time is up every trial fails at once, so the search ends where it is."""
        return Iterate.failed(theta, np.zeros(1)) if bar.expired else objective(theta)

    def loss(theta: Array) -> Array:
        value = total(likelihood, parameters.at(theta), surface.resolution)
        return -value / likelihood.observations

    def top(theta: np.ndarray) -> Optimum | None:
        if known is None and optimizer is None:
            found = starts.find_top(in_time, likelihood.size, parameters, guess)
            if found or not bar.expired:
                return found
        if not np.isfinite((here := objective(theta)).value):
            return None
        if known and known.concave and shift < tuning.SLIGHT_ERROR:
            return search.polish(in_time, here, known)
        if optimizer is None:
            return search.maximise(in_time, here, known)
        here = search.follow(optimizer, in_time, here, loss)
        return Optimum(here, search.measure(in_time, here))

    theta, known, shift = parameters.origin, None, np.inf
    if guess and surface.by_differences:  # it is cheap to learn there what effort is needed
        pilot = surface.check(guess.theta)
        surface = surface if pilot.result else surface._replace(level=pilot.level)
    while True:
        try:
            optimum = top(theta)
        except KeyboardInterrupt:
            if not np.isfinite(highest.value):
                raise
            optimum, bar.deadline = Optimum(highest, Curvature.unmeasured(len(theta))), -np.inf
        if optimum:
            theta, known = optimum.iterate.theta, optimum.curvature
        stopped = bar.expired
        checked = surface.check(theta)  # even when the time is up, so that the value is true
        explain(checked.result, **checked.details)  # raises if no level has a likelihood here
        if optimum and (stopped or (bar.expired and checked.level > surface.level)):
            return optimum, checked._replace(result=Result.TIME_UP, context="the fit was stopped")
        if checked.level > surface.level:
            shift = disagreement(surface.terms(theta), checked.terms)
            surface, highest = surface._replace(level=checked.level), Iterate.failed(theta, theta)
        elif optimum:
            return optimum, checked
        else:
            raise ValueError(
                "the likelihood has no finite gradient at these values; start from others, away "
                "from any at which a root or a power in the model has no slope"
            )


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
