"""Merging and splitting components in place. Both keep the mixture's mean and covariance."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .gaussians import Gaussians


def merged_with(mixture: Gaussians, m: Int[Array, ""]) -> tuple[Gaussians, Float[Array, " K"]]:
    """Each component merged with number m, and Runnalls' bound on the divergence that costs."""
    log_weights = jnp.logaddexp(mixture.log_weights, mixture.log_weights[m])
    share = jnp.exp(mixture.log_weights[m] - log_weights)[:, None]
    offsets = mixture.means[m] - mixture.means
    outer = (share * offsets)[:, :, None] * offsets[:, None]
    covs = (1 - share[..., None]) * (mixture.covs + outer) + share[..., None] * mixture.covs[m]
    merged = Gaussians(log_weights, mixture.means + share * offsets, jnp.linalg.cholesky(covs))
    own = _entropies(mixture)
    return merged, (_entropies(merged) - own - own[m]).at[m].set(jnp.inf)


def _entropies(mixture: Gaussians) -> Float[Array, " K"]:
    return mixture.weights * (mixture.log_weights - mixture.log_heights)


def halves(mixture: Gaussians, m: Int[Array, ""], offset: Float[Array, " N"]) -> Gaussians:
    """Component m as two, at ±offset in its own variable z. The offset is shorter than 1."""
    factor = mixture.factors[m]
    narrower = factor @ jnp.linalg.cholesky(jnp.eye(len(offset)) - jnp.outer(offset, offset))
    return Gaussians(
        jnp.full(2, mixture.log_weights[m] - jnp.log(2)),
        mixture.means[m] + jnp.outer(jnp.array([1, -1]), factor @ offset),
        jnp.stack([narrower, narrower]),
    )


def put(
    mixture: Gaussians, m: Int[Array, ""], source: Gaussians, k: Int[Array, ""] | int
) -> Gaussians:
    """The mixture with component k of `source` in the place of its own number m."""
    here = jnp.arange(len(mixture.log_weights)) == m
    return Gaussians(
        *(
            jnp.where(here.reshape(-1, *[1] * (old.ndim - 1)), new[k], old)
            for old, new in zip(mixture, source, strict=True)
        )
    )
