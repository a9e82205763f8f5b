"""A linear model, whose Gaussians stay Gaussian, so that the variational system reduces to

    ṁ = f(m),    Ċ = F C + C Fᵀ + 2D,    F = ∂f/∂x.

This is for plain calls, and runs on NumPy. It works in each Gaussian's own variable z, in which an
error in m or C is about one in L1.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._control import runge_kutta
from .._control.engine import Densities, Problem, Solved
from .._control.pace import Controller, State, stage_times, timed
from .._control.refine import Attempt, refine
from .._control.results import Result
from .._control.stops import Time, stops_of
from .._density.gaussians import Gaussians
from .._ground.backend import cholesky, inverse, scan
from .._ground.progress import Progress
from .._math.vectorised import Vectorised
from .._model.operator import Operator

_METHOD = "moments"  # of which this is the special case
_EPS = np.finfo(float).eps
_MOST_STEPS = 20_000  # explicit ones, a few seconds: then the model is stiff


def refined_solve(problem: Problem, tol: float, bar: Progress) -> Solved:
    """Solve exactly if there is no drive, and otherwise by explicit steps."""

    def attempts() -> Iterator[Solved]:
        # The steps' errors are added up. Below 1e-14, rounding would reject every step.
        for tau in np.maximum(tol / np.array([1e4, 1e7]), 1e-14):
            t, first, step = problem.first_mixture(tau)
            state = State.at(t, first.expanded(), np.zeros(()), step)
            exact = not (problem.operator.driven or state.result)
            mixtures, error = _exactly(problem, t, state.y) if exact else (first, np.array(np.nan))
            if not np.max(error) < tol:
                state, (mixtures, error) = _in_steps(problem, state, tau, bar)
            result, details = problem.failure(state)
            densities = Densities(problem.with_point(mixtures), _METHOD, np.zeros(error.shape))
            yield Attempt(
                densities, result, error + tau, details | {"components": first.count}, not result
            )
            if result:
                return

    return refine(attempts(), tol, bar)


def stationary(operator: Operator, tol: float) -> Solved:
    """Return the one Gaussian. The attempt is not finished if there is none."""
    fields, unit = operator.fields(), np.eye(operator.size)
    mixture = Gaussians(np.zeros(1), 0 * unit[:1], unit[None])
    error: Any = np.inf
    for _ in range(3):  # each round starts from better units, and the last shows the rounding
        drift, slope, diffusion = (x[0, 0] for x in _in_z(fields, np.zeros(1), mixture))
        if not (np.isfinite(slope).all() and np.linalg.eigvals(slope).real.max() < 0):
            error = np.inf
            break
        mean, cov = (
            -np.linalg.solve(slope, drift),
            scipy.linalg.solve_continuous_lyapunov(slope, -2 * diffusion),
        )
        mixture, error = (
            _moved(mixture, mean[None], cov[None]),
            np.linalg.norm([*(cov - unit), mean]),
        )
    densities = Densities(mixture, _METHOD, np.zeros(()))
    found = Attempt(
        densities, Result.NOT_FOUND, error + _rounding(mixture), {"components": 1}, error < tol
    )
    return refine([found], tol, None)


def _in_z(
    fields: Vectorised, ts: Float[np.ndarray, " S"], mixture: Gaussians
) -> tuple[Float[np.ndarray, "S K N"], Float[np.ndarray, "S K N N"], Float[np.ndarray, "S K N N"]]:
    """Return f, F and D at each Gaussian's mean. Differences give F exactly, as f is linear."""
    (count, size), whiten = mixture.means.shape, inverse(np, mixture.factors)
    points = mixture.means[:, None] + np.eye(size + 1, size, -1) @ mixture.factors.mT
    drifts, noise = fields(ts, points.reshape(-1, size).T)
    drifts = np.broadcast_to(drifts, (size, len(ts), count * (size + 1)))
    drifts = whiten @ drifts.reshape(size, len(ts), count, -1).transpose(1, 2, 0, 3)
    noise = whiten @ noise[..., :1].transpose(2, 3, 0, 1)
    diffusion = np.broadcast_to(noise @ noise.mT / 2, (len(ts), count, size, size))
    return drifts[..., 0], drifts[..., 1:] - drifts[..., :1], diffusion


def _moved(mixture: Gaussians, means: np.ndarray, covs: np.ndarray) -> Gaussians:
    """Return the Gaussians that have these moments in z."""
    logs, origins, factors = mixture
    means = origins + (factors @ means[..., None])[..., 0]
    return Gaussians(np.broadcast_to(logs, means.shape[:-1]), means, factors @ cholesky(np, covs))


def _rounding(mixture: Gaussians) -> Float[np.ndarray, "*T"]:
    return _EPS * np.max(abs(mixture.means) / mixture.factors.diagonal(0, -2, -1), axis=(-2, -1))


def _exactly(problem: Problem, t: Time, first: Gaussians) -> tuple[Gaussians, np.ndarray]:
    """Return the Gaussians at every time, and their error, by doubling a very short span."""
    drift, slope, diffusion = (x[0] for x in _in_z(problem.operator.fields(), t[None], first))
    spans, size = np.maximum(problem.ts - t, 0)[:, None, None, None], drift.shape[-1]
    doublings = max(np.frexp(2**12 * spans.max() * abs(slope).sum(axis=-1).max())[1], 0)
    h = spans / 2.0**doublings
    # Taylor's series give `exp(hF) − 1`, the mean and the covariance that the noise adds.
    terms = sums = [h * slope, h * drift[..., None], 2 * h * diffusion]
    for k in range(2, 6):
        terms = [h / k * slope @ term for term in terms]
        terms[2] = terms[2] + terms[2].mT
        sums = [total + term for total, term in zip(sums, terms, strict=True)]
    change, mean, added = sums
    for _ in range(doublings):
        flow = change + np.eye(size)
        change, mean, added = (
            change + flow @ change,
            mean + flow @ mean,
            added + flow @ added @ flow.mT,
        )
    flow = change + np.eye(size)
    covs = flow @ flow.mT + added
    mixtures, thinness = _moved(first, mean[..., 0], covs), inverse(np, cholesky(np, covs)) ** 2
    # Rounding in F counts for more, the farther a Gaussian goes and the thinner it gets.
    spread = np.einsum("tkij,tkjj->tk", thinness, covs).max(axis=1)
    stiffness = (
        1
        + np.minimum(spans.ravel(), 1 / abs(np.linalg.eigvals(slope)).min())
        * abs(np.linalg.eigvals(slope)).max()
    )
    return mixtures, _rounding(mixtures) + (_EPS * spread + _rounding(first)) * stiffness


def _in_steps(
    problem: Problem, state: State, tau: float, bar: Progress
) -> tuple[State, tuple[Gaussians, np.ndarray]]:
    """Return the last state, and the Gaussians at every time with the sum of the steps' errors."""
    step = partial(_step, problem.operator.fields(), tau)
    stops = stops_of(problem.operator, state.y, problem.t0, problem.ts[-1])
    slopes = np.nan_to_num(_in_z(problem.operator.fields(), state.t[None], state.y)[1])
    if (
        not state.result
        and abs(np.linalg.eigvals(slopes)).max() * (problem.ts[-1] - state.t) > _MOST_STEPS
    ):
        state = state._replace(result=Result.OUT_OF_STEPS)

    def interval(state: State, t: Time) -> tuple[State, tuple[Gaussians, np.ndarray]]:
        controller = Controller(problem.t0, t, stops, _MOST_STEPS + 10 * len(problem.ts))
        state = state._replace(pace=controller.begun(np, state.t, state.pace))
        while state.t < t and not state.result:
            state = timed(controller.attempted(np, state, step, runge_kutta.ORDER), bar)
        mixture = Gaussians(*(np.nan * x for x in state.y)) if state.result else state.y
        return state, (mixture, state.diagnostics)

    return scan(np, interval, state, problem.ts)


def _step(
    fields: Vectorised, tau: float, t0: Time, t1: Time, mixture: Gaussians, total: np.ndarray
) -> tuple[Gaussians, np.ndarray, np.ndarray, Result]:
    times = stage_times(runge_kutta.SHARES, t0, t1)
    (count, size), (drift, slope, diffusion) = mixture.means.shape, _in_z(fields, times, mixture)

    def rate(stage: int, moments: Float[np.ndarray, "K N _"]) -> tuple[np.ndarray, None]:
        pulled = slope[stage] @ moments
        half = pulled[..., 1:] + diffusion[stage]
        return np.concatenate([drift[stage, ..., None] + pulled[..., :1], half + half.mT], -1), None

    first = np.broadcast_to(np.eye(size, size + 1, 1), (count, size, size + 1))
    moments, errors, _ = runge_kutta.explicit_step(np, rate, t1 - t0, first)
    moved = _moved(mixture, moments[..., 0], moments[..., 1:])
    error = np.sqrt((errors**2).sum(axis=(1, 2)).max()) + 0 * moved.factors.sum()
    return moved, error / tau, total + error + _rounding(mixture), Result.OK
