"""A diffusion that stands in for the jumps. It says roughly where the density lies, and no more."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import sde
from .operator import Operator

_NODES = 16  # for a draw's first two moments


def force_and_diffusion(
    operator: Operator, t: Float[Array, ""], y: Float[Array, " N"]
) -> tuple[Float[Array, " N"], Float[Array, "N N"]]:
    """Return `f − ∇·D` and D, with each jump's mean and variance in unit time added."""
    if not operator.jumps and operator.counts is None:
        return operator.effective_drift(t, y), operator.diffusion(t, y)
    counts = operator.counts
    inside = y if counts is None else jnp.clip(y, counts.walls[:, 0], counts.walls[:, 1])
    rates = operator.rates(t, inside)[: len(operator.jumps)] if operator.jumps else jnp.zeros(0)
    rates = jnp.maximum(rates, 0)
    means, variances = _moments(operator, t, inside)
    force = operator.effective_drift(t, inside) + rates @ means
    spread = means.T * rates @ means + sde.diagonal(rates @ variances)
    diffusion = operator.diffusion(t, inside) + spread / 2
    if counts is None:
        return force, diffusion
    # A pull brings a probe back from past a wall, and holds it on a conserved total.
    pull, conserved = jnp.where(rates.sum() > 0, rates.sum(), 1), operator.conserved
    beyond = jnp.where(conserved, y - counts.origin, y - inside)
    return force - pull * beyond, diffusion + 0.01 * pull * np.diag(conserved)


def _moments(operator: Operator, t: Array, y: Array) -> tuple[Float[Any, "J N"], Float[Any, "J N"]]:
    """Return the mean and the variance of each jump's step in y."""
    fixed = np.zeros((len(operator.jumps), operator.size))
    means, variances = np.zeros_like(fixed), np.zeros_like(fixed)
    for j, move in ((j, move) for j, moves in enumerate(operator.jumps) for move in moves):
        if move.fixed is not None and not operator.geometry.floats:
            fixed[j, move.i] = move.fixed
            continue
        (sizes, weights), place = operator.size_rule(j, move, _NODES, t, y), np.zeros_like(fixed)
        place[j, move.i], mean = 1, (weights * sizes).sum()
        means = means + place * mean
        variances = variances + place * (weights * (sizes - mean) ** 2).sum()
    if operator.coordinates.is_identity:
        return fixed + means, variances
    slopes = jnp.exp(operator.coordinates.log_slope(y))
    return (fixed + means) / slopes, variances / slopes**2
