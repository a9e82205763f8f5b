"""Climbing a log-likelihood, and measuring its curvature at the top.

Adaptive steps leave a little noise in the values, far more than in the gradient. So steps are
judged by both, and the curvature comes from differences of gradients over a part of a standard
error, and not from derivatives at a point.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from .._control import tuning


class Iterate(NamedTuple):
    theta: Float[np.ndarray, " p"]
    value: float  # −inf where a solve failed
    gradient: Float[np.ndarray, " p"]
    logs: Float[np.ndarray, " n"]
    scores: Float[np.ndarray, "n p"] | None  # their gradients, which forward mode gives free
    noisy: bool  # a mixture's gradient has noise of some hundredths of a standard error

    @classmethod
    def failed(cls, theta: Float[np.ndarray, " p"], logs: Float[np.ndarray, " n"]) -> "Iterate":
        return cls(theta, -np.inf, np.zeros_like(theta), logs, None, False)


Objective = Callable[[Float[np.ndarray, " p"]], Iterate]


class Curvature(NamedTuple):
    cov: Float[np.ndarray, "p p"]  # of θ
    basis: Float[np.ndarray, "p p"]  # columns one standard error long, as far as that is known
    flat: Bool[np.ndarray, " p"]  # the entries that the data cannot tell apart
    concave: bool
    misfit: float  # the share of the gradient's changes that no parabola explains

    @property
    def rough(self) -> bool:
        return self.misfit > tuning.USELESS_PARABOLA

    def distance(self, here: Iterate) -> float:
        """From the top, in standard errors."""
        return float(np.sqrt(abs(here.gradient @ self.cov @ here.gradient)))


class Optimum(NamedTuple):
    iterate: Iterate
    curvature: Curvature

    @property
    def converged(self) -> bool:
        return (
            self.curvature.concave and self.curvature.distance(self.iterate) < 5 * tuning.NEAR_TOP
        )


def maximise(objective: Objective, here: Iterate, known: Curvature | None = None) -> Optimum:
    """Rounds of L-BFGS, each in the coordinates that the last one's curvature gives."""
    for _ in range(tuning.ROUNDS):
        before, here = here, _lbfgs(objective, here, known)
        known = measure(objective, here, known)
        if (known.concave and known.distance(here) < tuning.NEAR_TOP) or here is before:
            break
    assert known is not None
    return Optimum(here, known)


def polish(objective: Objective, here: Iterate, known: Curvature) -> Optimum:
    """The top of a likelihood that differs too little from another to change its curvature."""
    return Optimum(_lbfgs(objective, here, known), known)


def _lbfgs(objective: Objective, here: Iterate, known: Curvature | None) -> Iterate:
    basis = _first_basis(here) if known is None else known.basis
    init, update = _optimizer(min(2 * len(here.theta) + 6, 30), rescale=known is None)
    state = init(here.theta)
    for _ in range(tuning.ITERATIONS):
        place = np.linalg.solve(basis, here.theta)
        descent, state = update(-here.gradient @ basis, state, place)
        step = -basis @ np.asarray(descent)
        if not here.gradient @ step > 0:  # the memory holds a stretch that is not concave
            descent, state = update(-here.gradient @ basis, init(place), place)
            step = -basis @ np.asarray(descent)
        elif here.gradient @ step < tuning.SETTLED_GAIN:
            break
        if (better := _line_search(objective, here, step)) is None:
            break
        here = better
    return here


@cache
def _optimizer(memory: int, rescale: bool) -> tuple[Callable[..., Any], Callable[..., Any]]:
    optimizer = optax.scale_by_lbfgs(memory, scale_init_precond=rescale)
    return jax.jit(optimizer.init), jax.jit(optimizer.update)


def _first_basis(here: Iterate) -> Float[np.ndarray, "p p"]:
    """About one standard error along each axis, from the spread of the scores if that is known."""
    if here.scores is None:
        return np.eye(len(here.theta)) / np.sqrt(len(here.logs))
    norms = np.linalg.norm(here.scores, axis=0)
    norms = np.where(norms > 1e-7, norms, 1.0)
    values, vectors = np.linalg.eigh((here.scores / norms).T @ (here.scores / norms))
    return vectors / norms[:, None] / np.sqrt(np.maximum(values, 1e-6))


def _line_search(objective: Objective, here: Iterate, step: np.ndarray) -> Iterate | None:
    """A point that is higher, backing away from any at which the solve fails."""
    step = step * tuning.LONGEST_STEP / max(np.abs(step).max(), tuning.LONGEST_STEP)
    for _ in range(tuning.BACKTRACKS):
        trial, promise = objective(here.theta + step), here.gradient @ step
        if not promise > tuning.SETTLED_GAIN / 100:
            return None
        gain, level = trial.value - here.value, abs(trial.gradient @ step) < 0.9 * promise
        if gain > 1e-4 * promise or (
            gain > -tuning.LOGLIK_NOISE and level and promise < tuning.LOGLIK_NOISE
        ):
            return trial
        # The top of the parabola through what is known, within bounds.
        step = step * np.clip(np.nan_to_num(promise / (2 * (promise - gain))), 0.1, 0.5)
    return None


def follow(
    optimizer: optax.GradientTransformation,
    objective: Objective,
    here: Iterate,
    loss: Callable[[Array], Array],
) -> Iterate:
    """A user's optimiser on the mean negative log-likelihood, until it makes no more progress."""
    optimizer, n = optax.with_extra_args_support(optimizer), len(here.logs)

    @jax.jit
    def update(gradient: Array, state: Any, theta: Array, value: Array) -> tuple[Array, Any]:
        return optimizer.update(gradient, state, theta, value=value, grad=gradient, value_fn=loss)

    state, best, idle = optimizer.init(here.theta), here, 0
    for _ in range(tuning.OWN_ITERATIONS):
        step, state = update(-here.gradient / n, state, here.theta, np.float64(-here.value / n))
        trials = (objective(here.theta + np.asarray(step) / 2**i) for i in range(tuning.BACKTRACKS))
        here = next((trial for trial in trials if np.isfinite(trial.value)), here)
        idle = 0 if here.value > best.value + 1e-4 else idle + 1
        best = here if here.value > best.value else best
        if idle > 40 or np.abs(step).max() < 1e-7:
            break
    return best


def measure(objective: Objective, here: Iterate, known: Curvature | None = None) -> Curvature:
    """The curvature, by differences along the principal axes of an earlier estimate."""
    basis = _first_basis(here)
    if here.scores is None:
        basis = (known or _differences(objective, here, basis, tuning.SHORT_PROBE)).basis
    probe, other = (
        (tuning.LONG_PROBE, tuning.SHORT_PROBE)
        if here.noisy
        else (tuning.SHORT_PROBE, tuning.LONG_PROBE)
    )
    found = _differences(objective, here, basis, probe)
    if found.misfit <= (2 if here.noisy else 1) * tuning.GOOD_PARABOLA or (
        found.flat.any() and not here.noisy
    ):
        return found
    return min(found, _differences(objective, here, basis, other), key=lambda c: c.misfit)


def _differences(
    objective: Objective, here: Iterate, basis: np.ndarray, probe: tuple[float, float]
) -> Curvature:
    steps = basis * np.minimum(probe[0], probe[1] / np.abs(basis).max(axis=0))
    bends, kinks, scores = [], [], []
    for step in steps.T:
        sides = [objective(here.theta + sign * step) for sign in (1, -1)]
        failed = [not np.isfinite(side.value) for side in sides]
        ahead, behind = (here if bad else side for side, bad in zip(sides, failed, strict=True))
        span = 1 if any(failed) else 2
        bends.append((behind.gradient - ahead.gradient) / span)
        kinks.append((behind.gradient + ahead.gradient - 2 * here.gradient) / 2 * (span - 1))
        scores.append((ahead.logs - behind.logs) / span)
    inverse = np.linalg.inv(steps)
    local = np.array(bends) @ steps
    hessian = inverse.T @ (local + local.T) / 2 @ inverse
    scale = np.sqrt(np.abs(np.outer(np.diag(local), np.diag(local)))) + 1e-100
    kink, skew = (np.abs(m / scale).max() for m in (kinks @ steps, local - local.T))
    # Over a long probe a kink is the likelihood's own, and central differences feel its square.
    misfit = max(skew / 2, kink**2 / 2 if probe == tuning.LONG_PROBE else kink)

    # Along a direction that changes no observation's density, the parameters cannot be told apart.
    jacobian = np.transpose(scores) @ inverse if here.scores is None else here.scores
    norms = np.linalg.norm(jacobian, axis=0)
    norms = np.where(norms > 1e-7, norms, 1.0)
    values, vectors = np.linalg.eigh((jacobian / norms).T @ (jacobian / norms))
    blind, seen = (
        vectors[:, values < tuning.FLAT],
        vectors[:, values >= tuning.FLAT] / norms[:, None],
    )
    curvatures, axes = np.linalg.eigh(seen.T @ hessian @ seen)
    errors = seen @ axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-12))
    idle = blind / norms[:, None]
    return Curvature(
        errors @ errors.T,
        np.hstack([errors, 0.01 * idle / np.linalg.norm(idle, axis=0)]),
        np.linalg.norm(blind, axis=1) > 0.02,
        bool((curvatures > 0).all()),
        float(misfit),
    )
