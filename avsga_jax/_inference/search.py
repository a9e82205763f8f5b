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

_NOISE = 0.05  # in the log-likelihood
_SETTLED = 2e-4  # the gain that a step promises, below which the climb ends
_NEAR = 0.03  # the distance from the top, in standard errors, that counts as converged
_LONGEST = 1.0  # of a step in θ
_BACKTRACKS = 14
_ROUNDS, _ITERATIONS, _OWN_ITERATIONS = 6, 40, 1000
# The longest difference, in standard errors and in θ: one for curved valleys, one against noise.
_SHORT_PROBE, _LONG_PROBE = (0.3, 0.02), (1.0, 0.35)
_SMOOTH, _ROUGH = 0.07, 0.3  # misfits of a parabola: one that is good, and one that is useless
_FLAT = 1e-9  # the least eigenvalue of the scores' correlation matrix


class Spot(NamedTuple):
    theta: Float[np.ndarray, " p"]
    value: float  # −inf where a solve failed
    slope: Float[np.ndarray, " p"]
    logs: Float[np.ndarray, " n"]
    scores: Float[np.ndarray, "n p"] | None  # their gradients, which forward mode gives free
    noisy: bool  # a mixture's gradient has noise of some hundredths of a standard error


Objective = Callable[[Float[np.ndarray, " p"]], Spot]


class Curvature(NamedTuple):
    cov: Float[np.ndarray, "p p"]  # of θ
    basis: Float[np.ndarray, "p p"]  # columns one standard error long, as far as that is known
    flat: Bool[np.ndarray, " p"]  # the entries that the data cannot tell apart
    concave: bool
    misfit: float  # the share of the gradient's changes that no parabola explains

    @property
    def rough(self) -> bool:
        return self.misfit > _ROUGH

    def distance(self, spot: Spot) -> float:
        """From the top, in standard errors."""
        return float(np.sqrt(abs(spot.slope @ self.cov @ spot.slope)))


class Summit(NamedTuple):
    spot: Spot
    curvature: Curvature

    @property
    def converged(self) -> bool:
        return self.curvature.concave and self.curvature.distance(self.spot) < 5 * _NEAR


def maximise(objective: Objective, spot: Spot, known: Curvature | None = None) -> Summit:
    """Rounds of L-BFGS, each in the coordinates that the last one's curvature gives."""
    for _ in range(_ROUNDS):
        before, spot = spot, _lbfgs(objective, spot, known)
        known = measure(objective, spot, known)
        if (known.concave and known.distance(spot) < _NEAR) or spot is before:
            break
    assert known is not None
    return Summit(spot, known)


def polish(objective: Objective, spot: Spot, known: Curvature) -> Summit:
    """The top of a likelihood that differs too little from another to change its curvature."""
    return Summit(_lbfgs(objective, spot, known), known)


def _lbfgs(objective: Objective, spot: Spot, known: Curvature | None) -> Spot:
    basis = _first_basis(spot) if known is None else known.basis
    init, update = _optimizer(min(2 * len(spot.theta) + 6, 30), rescale=known is None)
    state = init(spot.theta)
    for _ in range(_ITERATIONS):
        place = np.linalg.solve(basis, spot.theta)
        descent, state = update(-spot.slope @ basis, state, place)
        step = -basis @ np.asarray(descent)
        if not spot.slope @ step > 0:  # the memory holds a stretch that is not concave
            descent, state = update(-spot.slope @ basis, init(place), place)
            step = -basis @ np.asarray(descent)
        elif spot.slope @ step < _SETTLED:
            break
        if (better := _line_search(objective, spot, step)) is None:
            break
        spot = better
    return spot


@cache
def _optimizer(memory: int, rescale: bool) -> tuple[Callable[..., Any], Callable[..., Any]]:
    optimizer = optax.scale_by_lbfgs(memory, scale_init_precond=rescale)
    return jax.jit(optimizer.init), jax.jit(optimizer.update)


def _first_basis(spot: Spot) -> Float[np.ndarray, "p p"]:
    """About one standard error along each axis, from the spread of the scores if that is known."""
    if spot.scores is None:
        return np.eye(len(spot.theta)) / np.sqrt(len(spot.logs))
    norms = np.linalg.norm(spot.scores, axis=0)
    norms = np.where(norms > 1e-7, norms, 1.0)
    values, vectors = np.linalg.eigh((spot.scores / norms).T @ (spot.scores / norms))
    return vectors / norms[:, None] / np.sqrt(np.maximum(values, 1e-6))


def _line_search(objective: Objective, spot: Spot, step: np.ndarray) -> Spot | None:
    """A point that is higher, backing away from any at which the solve fails."""
    step = step * _LONGEST / max(np.abs(step).max(), _LONGEST)
    for _ in range(_BACKTRACKS):
        trial, promise = objective(spot.theta + step), spot.slope @ step
        if not promise > _SETTLED / 100:
            return None
        gain, level = trial.value - spot.value, abs(trial.slope @ step) < 0.9 * promise
        if gain > 1e-4 * promise or (gain > -_NOISE and level and promise < _NOISE):
            return trial
        # The top of the parabola through what is known, within bounds.
        step = step * np.clip(np.nan_to_num(promise / (2 * (promise - gain))), 0.1, 0.5)
    return None


def follow(
    optimizer: optax.GradientTransformation,
    objective: Objective,
    spot: Spot,
    loss: Callable[[Array], Array],
) -> Spot:
    """A user's optimiser on the mean negative log-likelihood, until it makes no more progress."""
    optimizer, n = optax.with_extra_args_support(optimizer), len(spot.logs)

    @jax.jit
    def update(slope: Array, state: Any, theta: Array, value: Array) -> tuple[Array, Any]:
        return optimizer.update(slope, state, theta, value=value, grad=slope, value_fn=loss)

    state, best, idle = optimizer.init(spot.theta), spot, 0
    for _ in range(_OWN_ITERATIONS):
        step, state = update(-spot.slope / n, state, spot.theta, np.float64(-spot.value / n))
        trials = (objective(spot.theta + np.asarray(step) / 2**i) for i in range(_BACKTRACKS))
        spot = next((trial for trial in trials if np.isfinite(trial.value)), spot)
        idle = 0 if spot.value > best.value + 1e-4 else idle + 1
        best = spot if spot.value > best.value else best
        if idle > 40 or np.abs(step).max() < 1e-7:
            break
    return best


def measure(objective: Objective, spot: Spot, known: Curvature | None = None) -> Curvature:
    """The curvature, by differences along the principal axes of an earlier estimate."""
    basis = _first_basis(spot)
    if spot.scores is None:
        basis = (known or _differences(objective, spot, basis, _SHORT_PROBE)).basis
    probe, other = (_LONG_PROBE, _SHORT_PROBE) if spot.noisy else (_SHORT_PROBE, _LONG_PROBE)
    found = _differences(objective, spot, basis, probe)
    if found.misfit <= (2 if spot.noisy else 1) * _SMOOTH or (found.flat.any() and not spot.noisy):
        return found
    return min(found, _differences(objective, spot, basis, other), key=lambda c: c.misfit)


def _differences(
    objective: Objective, spot: Spot, basis: np.ndarray, probe: tuple[float, float]
) -> Curvature:
    steps = basis * np.minimum(probe[0], probe[1] / np.abs(basis).max(axis=0))
    bends, kinks, scores = [], [], []
    for step in steps.T:
        sides = [objective(spot.theta + sign * step) for sign in (1, -1)]
        failed = [not np.isfinite(side.value) for side in sides]
        ahead, behind = (spot if bad else side for side, bad in zip(sides, failed, strict=True))
        span = 1 if any(failed) else 2
        bends.append((behind.slope - ahead.slope) / span)
        kinks.append((behind.slope + ahead.slope - 2 * spot.slope) / 2 * (span - 1))
        scores.append((ahead.logs - behind.logs) / span)
    inverse = np.linalg.inv(steps)
    local = np.array(bends) @ steps
    hessian = inverse.T @ (local + local.T) / 2 @ inverse
    scale = np.sqrt(np.abs(np.outer(np.diag(local), np.diag(local)))) + 1e-100
    kink, skew = (np.abs(m / scale).max() for m in (kinks @ steps, local - local.T))
    # Over a long probe a kink is the likelihood's own, and central differences feel its square.
    misfit = max(skew / 2, kink**2 / 2 if probe == _LONG_PROBE else kink)

    # Along a direction that changes no observation's density, the parameters cannot be told apart.
    jacobian = np.transpose(scores) @ inverse if spot.scores is None else spot.scores
    norms = np.linalg.norm(jacobian, axis=0)
    norms = np.where(norms > 1e-7, norms, 1.0)
    values, vectors = np.linalg.eigh((jacobian / norms).T @ (jacobian / norms))
    blind, seen = vectors[:, values < _FLAT], vectors[:, values >= _FLAT] / norms[:, None]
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
