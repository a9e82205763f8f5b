"""The directions in which a model is non-linear, and all that are coupled to them: its core.

Take variables z in which the start has unit covariance. The core is the least subspace that holds
every bend of the drift and the noise and every feature of the start, and that ∂f/∂z, its transpose
and D all keep. What is orthogonal to it is then Gaussian, linear and independent of it for ever.

It is found from the model's values, in NumPy, so only a plain call can find it.
"""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from .._control.engine import Problem
from .._density.start import Point
from .._ground.tracing import with_jacobian
from .._math.vectorised import Vectorised
from .._model.operator import Operator

PROBES = 1024
LEAST_COUPLING = 1e-7  # of the model's terms: well above their rounding


class Fields(NamedTuple):
    """The model at some times and places."""

    drift: Float[Any, "P N"]
    slope: Float[Any, "P N N"]
    diffusion: Float[Any, "P N N"]
    gradient: Float[Any, "P N"]  # of one blend of the diffusion's entries

    @classmethod
    def at(cls, operator: Operator, ts: Float[Any, " P"], xs: Float[Any, "P N"]) -> Self:
        fields = Vectorised(_fields, operator, operator.size + 1)
        return cls(*fields.at(np.zeros(()), np.column_stack([ts, xs])))


def _fields(operator: Operator, _: Array, event: Float[Array, " _"]) -> tuple[Array, ...]:
    """Return the fields at a time and a place, which `event` holds in that order."""
    t, x, blend = event[0], event[1:], np.random.default_rng(0).standard_normal(operator.size)
    slope, drift = with_jacobian(lambda x: operator.drift(t, x), x)
    gradient = jax.jacfwd(lambda x: blend @ operator.diffusion(t, x) @ blend)(x)
    return drift, slope, operator.diffusion(t, x), gradient


class Subspace(NamedTuple):
    """With the variables `u = covectors @ (x − origin)`, which move x by `vectors @ u`."""

    origin: Float[Any, " N"]
    vectors: Float[Any, "N R"]
    covectors: Float[Any, "R N"]


@np.errstate(all="ignore")
def core_and_rest(problem: Problem) -> tuple[Subspace, Subspace] | None:
    """None unless both have a direction. The start is a point, or Gaussians that are free."""
    origin, cov = _first_spread(problem)
    try:
        factor = np.linalg.cholesky(cov)
        inverse = np.linalg.inv(factor)
        bends, maps = _probed(problem, origin, factor, inverse)
        turn, rank = _closure(np.vstack([bends, _features(problem, origin, inverse)]), maps)
    except np.linalg.LinAlgError:
        return None
    if not 0 < rank < len(origin):
        return None
    core, rest = (
        Subspace(origin, factor @ each.T, each @ inverse) for each in np.split(turn, [rank])
    )
    return core, rest


def _first_spread(problem: Problem) -> tuple[Float[np.ndarray, " N"], Float[np.ndarray, "N N"]]:
    """The start's mean and covariance. A point's is about what the noise will first give it."""
    if not isinstance(problem.start, Point):
        weights, means, covs = _components(problem)
        offsets = means - weights @ means
        return weights @ means, np.tensordot(weights, covs, 1) + weights * offsets.T @ offsets
    origin, span = np.asarray(problem.start.mean), problem.ts[-1] - problem.t0
    _, (slope,), (diffusion,), _ = Fields.at(problem.operator, problem.t0[None], origin[None])
    h = 1 / (np.abs(np.linalg.eigvals(np.nan_to_num(slope))).max() + 1 / span)
    cov = 2 * h * diffusion
    for _ in origin:
        cov = 2 * h * diffusion + h * slope @ cov @ slope.T * h / 4
    return origin, cov


def _components(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    log_weights, means, factors = jax.device_get(problem.start._gaussians)  # type: ignore[union-attr]
    return np.exp(log_weights), means, factors @ factors.swapaxes(1, 2)


def _features(
    problem: Problem, origin: np.ndarray, inverse: np.ndarray
) -> Float[np.ndarray, "_ N"]:
    """The directions in which the start's components differ from the unit Gaussian."""
    if isinstance(problem.start, Point):
        return np.zeros((0, len(origin)))
    _, means, covs = _components(problem)
    shapes = inverse @ covs @ inverse.T - np.eye(len(origin))
    return np.vstack([(means - origin) @ inverse.T, *shapes])


def _probed(
    problem: Problem, origin: np.ndarray, factor: np.ndarray, inverse: np.ndarray
) -> tuple[Float[np.ndarray, "_ N"], Float[np.ndarray, "_ N N"]]:
    """The directions of the model's bends, and the matrices that the core has to be kept by."""
    # Each probe has N² entries. What fewer of them miss, the check of the two parts finds.
    rng, pairs = np.random.default_rng(0), min(PROBES // 2, 2**21 // len(origin) ** 2)
    # The two probes of a pair share a time, so that a drive does not count as a bend.
    ts = rng.uniform(problem.t0, problem.ts[-1], pairs).repeat(2)
    reaches = np.geomspace(0.1, 1e6, len(ts))  # in standard deviations: a bend may be far
    z = reaches[:, None] * rng.normal(size=(len(ts), len(origin)))
    drift, slope, diffusion, gradient = Fields.at(problem.operator, ts, origin + z @ factor.T)
    drift, slope = drift @ inverse.T, inverse @ slope @ factor
    diffusion = inverse @ diffusion @ inverse.T

    tangent = np.einsum("pij,pj->pi", slope[::2], z[1::2] - z[::2])
    bends = [
        _relative(drift[1::2], -drift[::2], -tangent),
        *_relative(diffusion[1::2], -diffusion[::2]),
        _relative(gradient @ factor),
    ]
    maps = np.concatenate([slope, slope.swapaxes(1, 2), diffusion])
    return np.vstack(bends), _relative(maps)


def _relative(*terms: np.ndarray) -> np.ndarray:
    """At each probe, their sum over their size, so that rounding is the same in all; or else 0."""
    size = sum(np.abs(each).max(tuple(range(1, each.ndim)), keepdims=True) for each in terms)
    return np.nan_to_num(sum(terms) / size)


def _closure(
    seeds: Float[np.ndarray, "_ N"], maps: Float[np.ndarray, "_ N N"]
) -> tuple[Float[np.ndarray, "N N"], int]:
    """Orthonormal rows, and how many of them span the seeds and all that the maps make of those."""
    turn, rank = np.eye(seeds.shape[1]), 0
    while rank < len(turn):
        _, sizes, axes = np.linalg.svd(seeds @ turn[rank:].T, full_matrices=False)
        turn[rank:] = axes @ turn[rank:]
        if not (added := int(np.sum(sizes > LEAST_COUPLING))):
            break
        seeds, rank = np.vstack(turn[rank : rank + added] @ maps.swapaxes(1, 2)), rank + added
    return turn, rank
