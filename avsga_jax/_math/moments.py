"""Moments of Gaussians, by Stein's identity."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .polynomials import contract, count_monomials, monomials, pick, position


def gaussian_moments(
    mean: Float[Array, "N A B"], cov: Float[Array, "N N A B"], degree: int
) -> Float[Array, "P A B"]:
    """`E[x^k]` for every monomial up to a degree, for a table of Gaussians.

    Each degree follows from the two below it: `E[x^(k+eᵢ)] = μᵢ E[x^k] + Σⱼ Σᵢⱼ kⱼ E[x^(k−eⱼ)]`.
    """
    variables = len(mean)
    entries = cov.reshape(-1, *cov.shape[2:])
    levels = [jnp.ones_like(mean[:1]), mean]
    for d in range(2, degree + 1):
        if variables == 1:
            levels.append(mean * levels[-1] + (d - 1) * entries * levels[-2])
            continue
        i, k, ij, kj, below = _recursion(variables, d)
        spread = kj[..., None, None] * pick(entries, ij) * pick(levels[-2], below)
        levels.append(pick(mean, i) * pick(levels[-1], k) + contract(spread))
    return jnp.concatenate(levels[: degree + 1])


@cache
def _recursion(variables: int, degree: int) -> tuple[np.ndarray, ...]:
    """For each monomial of a degree: i and k, then (i, j), kⱼ and k − eⱼ for each j that k has."""
    starts = [
        count_monomials(variables, degree - back) if back <= degree else 0 for back in (1, 2, 3)
    ]
    unit = np.eye(variables, dtype=int)
    level = monomials(variables, degree)[starts[0] :]
    i = np.argmax(level > 0, axis=1)
    k = level - unit[i]
    j = np.argsort(k == 0, axis=1, kind="stable")[:, : degree - 1].T
    kj = k[np.arange(len(k)), j]
    below = np.where(kj > 0, position(np.maximum(k - unit[j], 0)) - starts[2], 0)
    return i, position(k) - starts[1], i * variables + j, kj.astype(float), below
