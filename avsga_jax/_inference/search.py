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
    reach: Float[np.ndarray, " p"]  # a change in θ over which the likelihood may be quite another
    faintest: float = tuning.FLAT  # the least eigenvalue of the scores' correlations that is real

    @classmethod
    def failed(cls, theta: Float[np.ndarray, " p"], logs: Float[np.ndarray, " n"]) -> "Iterate":
        return cls(theta, -np.inf, np.zeros_like(theta), logs, None, False, np.ones_like(theta))


Objective = Callable[[Float[np.ndarray, " p"]], Iterate]


class Curvature(NamedTuple):
    cov: Float[np.ndarray, "p p"]  # of θ
    basis: Float[np.ndarray, "p p"]  # columns one standard error long, as far as that is known
    flat: Bool[np.ndarray, " p"]  # the entries that the data cannot tell apart
    concave: bool
    misfit: float  # the share of the gradient's changes that no parabola explains

    @classmethod
    def unmeasured(cls, count: int) -> "Curvature":
        return cls(np.eye(count), np.eye(count), np.zeros(count, bool), False, 0.0)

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


def climb(objective: Objective, here: Iterate, steps: int, top: Optimum | None = None) -> Iterate:
    """So many steps at most, and none within a standard error of a `top` that is known."""

    def arrived(here: Iterate) -> bool:
        if top is None or not top.converged:
            return False
        offset = np.linalg.solve(top.curvature.basis, here.theta - top.iterate.theta)
        return bool(offset @ offset < 1)

    return _lbfgs(objective, here, None, steps, arrived)


def holding(objective: Objective, entry: int) -> Objective:
    """With no slope along one entry, so that a climb leaves it as it is."""

    def held(theta: np.ndarray) -> Iterate:
        here, free = objective(theta), np.arange(len(theta)) != entry
        scores = None if here.scores is None else here.scores * free
        return here._replace(gradient=here.gradient * free, scores=scores)

    return held


def _lbfgs(
    objective: Objective,
    here: Iterate,
    known: Curvature | None,
    steps: int = tuning.ITERATIONS,
    arrived: Callable[[Iterate], bool] = lambda _: False,
) -> Iterate:
    basis = _first_basis(here) if known is None else known.basis
    origin = here.theta
    init, update = _optimizer(min(2 * len(here.theta) + 6, 30), rescale=known is None)
    state = init(here.theta)
    for _ in range(steps):
        if arrived(here):
            break
        if known is None and _is_outworn(basis, here):
            basis, origin, state = _first_basis(here), here.theta, init(here.theta)
        place = np.linalg.solve(basis, here.theta - origin)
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


def _is_outworn(basis: Float[np.ndarray, "p p"], here: Iterate) -> bool:
    """Return whether the scores now give quite another shape than they did for this basis."""
    if here.scores is None:
        return False
    return bool(np.linalg.cond(np.linalg.solve(basis, _first_basis(here))) > 3)


@cache
def _optimizer(memory: int, rescale: bool) -> tuple[Callable[..., Any], Callable[..., Any]]:
    optimizer = optax.scale_by_lbfgs(memory, scale_init_precond=rescale)
    return jax.jit(optimizer.init), jax.jit(optimizer.update)


def _first_basis(here: Iterate) -> Float[np.ndarray, "p p"]:
    """About one standard error along each axis, from the spread of the scores if that is known."""
    if here.scores is None:
        return np.diag(here.reach) / np.sqrt(len(here.logs))
    # The added rows keep it within a few times the reach where the data say little.
    rows = np.vstack([here.scores * here.reach, np.eye(len(here.theta)) / 3])
    _, values, vectors = np.linalg.svd(np.linalg.qr(rows, mode="r"))
    return here.reach[:, None] * vectors.T / values


def _line_search(objective: Objective, here: Iterate, step: np.ndarray) -> Iterate | None:
    """A point that is higher, backing away from any at which the solve fails."""
    step = step / max(np.abs(step / here.reach).max(), 1)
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
    origin = here.theta
    optimizer, n = optax.with_extra_args_support(optimizer), len(here.logs)

    @jax.jit
    def update(gradient: Array, state: Any, theta: Array, value: Array) -> tuple[Array, Any]:
        extras = {"value": value, "grad": gradient, "value_fn": lambda move: loss(origin + move)}
        return optimizer.update(gradient, state, theta - origin, **extras)

    state, best, idle = optimizer.init(0 * origin), here, 0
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
    steps = basis * np.minimum(probe[0], probe[1] / np.abs(basis / here.reach[:, None]).max(axis=0))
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
    norms = np.where(norms * here.reach > 1e-7, norms, 1 / here.reach)
    square = np.linalg.qr(np.vstack([jacobian / norms, 0 * inverse]), mode="r")
    _, values, vectors = np.linalg.svd(square)
    real = values**2 >= here.faintest
    blind, seen = vectors[~real].T, vectors[real].T / norms[:, None] / values[real]
    curvatures, axes = np.linalg.eigh(seen.T @ hessian @ seen)
    errors = seen @ axes / np.sqrt(np.maximum(np.abs(curvatures), 1e-12))
    idle = blind / norms[:, None]
    return Curvature(
        errors @ errors.T,
        np.hstack([errors, 0.01 * idle / np.linalg.norm(idle / here.reach[:, None], axis=0)]),
        np.linalg.norm(blind, axis=1) > 0.02,
        bool((curvatures > 0).all()),
        float(misfit),
    )
