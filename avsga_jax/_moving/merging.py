"""Merging two components of a mixture and splitting one, which keeps its mean and covariance."""

import numpy as np
from jaxtyping import Float, Int

from .._density.gaussians import Gaussians
from .._ground.backend import AnyArray, namespace
from .._ground.tracing import stop_gradient
from .._math.triangular import cholesky

Index = Int[AnyArray, ""]


def merged_with(mixture: Gaussians, m: Index) -> tuple[Gaussians, Float[AnyArray, " K"]]:
    """Return each component merged with number m, and Runnalls' bound on the divergence added."""
    xp, (logs, means, _), covs = namespace(mixture, m), mixture, mixture.covs
    log_weights = xp.logaddexp(logs, logs[m])
    share, offsets = xp.exp(logs[m] - log_weights)[:, None], means[m] - means
    outer = (share * offsets)[:, :, None] * offsets[:, None]
    covs = (1 - share[..., None]) * (covs + outer) + share[..., None] * covs[m]
    merged = Gaussians(log_weights, means + share * offsets, cholesky(covs))
    own, joint = (
        each.weights * (each.log_weights - each.log_heights) for each in (mixture, merged)
    )
    return merged, xp.where(np.arange(len(logs)) == m, np.inf, joint - own - own[m])


def _halves(mixture: Gaussians, m: Index, offset: Float[AnyArray, " N"]) -> Gaussians:
    """Split component m in two, at ±offset in its own variable z. The offset is shorter than 1."""
    xp, factor = namespace(mixture, m, offset), mixture.factors[m]
    narrower = factor @ cholesky(np.eye(len(offset)) - xp.outer(offset, offset))
    return Gaussians(
        xp.full(2, mixture.log_weights[m] - np.log(2)),
        mixture.means[m] + np.array([[1], [-1]]) * (factor @ offset),
        xp.stack([narrower, narrower]),
    )


def put(mixture: Gaussians, m: Index, source: Gaussians, k: Index | int) -> Gaussians:
    """Return the mixture with component k of `source` in the place of its own number m."""
    xp, here = namespace(mixture, m, source, k), np.arange(mixture.count) == m
    return Gaussians._make(
        xp.where(here.reshape(-1, *[1] * (old.ndim - 1)), new[k], old)
        for old, new in zip(mixture, source, strict=True)
    )


def least(values: Float[AnyArray, " K"], place: Index | int = 0) -> Index:
    """Return where the smallest or second smallest is. Position, not rounding, settles a tie."""
    xp, positions = namespace(values, place), np.arange(len(values))
    values = values + 1e-6 * abs(values) * (1 + positions)
    return xp.where((positions == values.argmin()) & (place != 0), np.inf, values).argmin()


def relocate(
    mixture: Gaussians, spare: Index, parent: Index, offset: Float[AnyArray, " N"]
) -> tuple[Gaussians, Float[AnyArray, ""]]:
    """Merge `spare` into its nearest, and split `parent` in its place. Return the cost too."""
    merged, costs = merged_with(mixture, spare)
    partner = least(stop_gradient(costs))
    mixture = put(mixture, partner, merged, partner)
    children = _halves(mixture, parent, offset)
    return put(put(mixture, parent, children, 0), spare, children, 1), costs[partner]
