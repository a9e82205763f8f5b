"""Exact integrals of a tangent function of one component against a polynomial times another.

The tangent polynomials are indexed by pairs (a, b) of entries of `(1, z)`, and so are the
derivatives of order up to two. Tables over pairs of components end in the axes (n, m).
"""

from functools import cache
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._density.gaussians import Gaussians
from .._math.moments import gaussian_moments
from .._math.polynomials import differentiate, pick

_APART = 1400.0  # a squared Mahalanobis distance past which exp(−d²/2) underflows


@cache
def _index_pairs(size: int) -> Int[np.ndarray, "2 B"]:
    linear = [np.arange(size + 1), np.zeros(size + 1, int)]
    return np.concatenate([linear, np.add(np.tril_indices(size), 1)], axis=1)


@cache
def tangent_orders(size: int) -> Int[np.ndarray, "B N"]:
    """The α for which the tangent polynomials are `He_α / √α!`."""
    return np.eye(size + 1, size, k=-1, dtype=int)[_index_pairs(size)].sum(axis=0)


def tangent_norms(size: int) -> Float[np.ndarray, " B"]:
    """`√α!` for each of `tangent_orders`."""
    return np.sqrt(np.maximum(tangent_orders(size), 1).prod(axis=1))


def substitute(
    shift: Float[Array, "N *batch"], matrix: Float[Array, "N N *batch"]
) -> Float[Array, "B B *batch"]:
    """Each of the monomials 1, yᵢ, yᵢyⱼ in terms of those of x, where `y = shift + matrix · x`."""
    size, batch = len(shift), shift.shape[1:]
    top = jnp.zeros((size + 1, *batch)).at[0].set(1)
    rows = jnp.concatenate([shift[:, None], matrix], axis=1).reshape(-1, *batch)
    affine = jnp.concatenate([top, rows])
    c, d = _index_pairs(size)
    a, b = c[:, None] * (size + 1), d[:, None] * (size + 1)
    both = pick(affine, a + c) * pick(affine, b + d) + pick(affine, a + d) * pick(affine, b + c)
    return both * np.where(c == d, 0.5, 1.0).reshape(-1, *[1] * len(batch))


class Overlaps(NamedTuple):
    """What the integrals need to know of each product `wₘNₘ wₙNₙ`, up to one common factor.

    By Stein's identity `E[pᵢ(zₘ) F(zₙ)] = Σ_γ transfer[i, γ] E[∂^γ F(zₙ)]` with |γ| ≤ 2, so only
    the moments of zₙ are needed, and no polynomial is ever moved to another centre.
    """

    transfer: Float[Array, "B B K K"]  # includes the product's mass
    moments: Float[Array, "P K K"]

    @classmethod
    def of(cls, mixture: Gaussians, degree: int) -> Self:
        size = mixture.means.shape[1]
        whitened, volume = _whiten(mixture)
        gram = jnp.sum(whitened[:, :, None] * whitened[:, None], axis=0)
        m, n = slice(size), slice(size, -1)
        apart = gram[-1, -1] > _APART  # their moments could overflow, and would count for nothing
        log_mass = mixture.log_weights + mixture.log_weights[:, None] - gram[-1, -1] / 2
        mass = jnp.where(apart, 0, jnp.exp(log_mass) / volume)
        mean_m, mean_n = jnp.where(apart, 0, gram[m, -1]), jnp.where(apart, 0, -gram[n, -1])
        cov_n = np.eye(size)[..., None, None] - gram[n, n]

        # E[zᵢzⱼ − δᵢⱼ] has the covariance of zₘ less the identity as well, which is −gram[m, m].
        a, b = _index_pairs(size) - 1
        spread = pick(gram.reshape(-1, *mass.shape), np.maximum(a * len(gram) + b, 0))
        corner = np.outer(b >= 0, a < 0)[..., None, None]
        transfer = substitute(mean_m, gram[m, n]) - corner * spread[:, None]
        scale = mass / tangent_norms(size)[:, None, None, None]
        return cls(scale * transfer, gaussian_moments(mean_n, cov_n, degree))

    def against(self, polynomials: Float[Array, "J P K"], size: int) -> Float[Array, "B J K K"]:
        """`∫ Tₘᵢ · wₙNₙ Fₙⱼ(zₙ)`, indexed (i, j, n, m)."""
        derivatives = differentiate(polynomials, tangent_orders(size))
        means = jnp.einsum("jgpn,pnm->gjnm", derivatives, self.moments[: polynomials.shape[1]])
        return jnp.einsum("ignm,gjnm->ijnm", self.transfer, means)


def _whiten(mixture: Gaussians) -> tuple[Float[Array, "N 2*N+1 K K"], Float[Array, "K K"]]:
    """`R⁻¹ [Lₘ, Lₙ, μₙ − μₘ]` where `R Rᵀ = Σₘ + Σₙ`, and `det R` up to a common factor.

    Gram–Schmidt on the rows of `[Lₘ, Lₙ]` finds R without forming the covariances, which would
    square their condition number.
    """
    means, factors = mixture.means.T, jnp.moveaxis(mixture.factors, 0, -1)
    offsets = means[:, None, :, None] - means[:, None, None, :]
    sides = jnp.broadcast_arrays(factors[:, :, None, :], factors[:, :, :, None])
    rest = jnp.concatenate([*sides, offsets], axis=1)
    rows, volume = [], jnp.ones(())
    for i in range(len(means)):
        norm = jnp.sqrt(jnp.sum(rest[0, :-1] ** 2, axis=0))
        rows.append(rest[0] / norm)
        shadows = jnp.sum(rest[1:, :-1] * rows[i][:-1], axis=1, keepdims=True)
        rest = rest[1:] - shadows * rows[i]
        volume *= norm / jax.lax.stop_gradient(factors[i, i, 0])
    return jnp.stack(rows), volume
