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
from .._math.polynomials import (
    contract,
    count_monomials,
    degree_of,
    derivatives,
    monomials,
    pick,
    position,
)

_APART = 1500.0  # a squared Mahalanobis distance past which exp(−d²/2) is 0
_ONE, _ZERO = -1, -2  # places that stand for these numbers
_FEW_MONOMIALS = 64


def gaussian_moments(
    mean: Float[Array, "N A B"], cov: Float[Array, "N N A B"], degree: int
) -> Float[Array, "P A B"]:
    """The moment recursion: `E[x^k]` for every monomial up to a degree, for a table of Gaussians.

    Each degree follows from the two below it: `E[x^(k+eᵢ)] = μᵢ E[x^k] + Σⱼ Σᵢⱼ kⱼ E[x^(k−eⱼ)]`.
    """
    variables = len(mean)
    if variables == 1:  # in a loop, since XLA would compile a kernel for each degree

        def rise(last: tuple[Array, Array], d: Array) -> tuple[tuple[Array, Array], Array]:
            return (last[1], mean[0] * last[1] + d * cov[0, 0] * last[0]), last[1]

        first = jnp.zeros_like(mean[0]), jnp.ones_like(mean[0])
        return jax.lax.scan(rise, first, jnp.arange(degree + 1.0))[1]
    entries = cov.reshape(-1, *cov.shape[2:])
    levels = [jnp.ones_like(mean[:1]), mean]
    for d in range(2, degree + 1):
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


def chain_rule(inverses: Float[Array, "K N N"]) -> Float[Array, "B B K"]:
    """Each of 1, ∂ᵢ and ∂ᵢ∂ⱼ in x in terms of those in z, from `∂/∂x = L⁻ᵀ ∂/∂z`."""
    size = inverses.shape[1]
    matrix = np.arange(size**2).reshape(size, size)
    return _products(inverses.T, *_substitution(np.full(size, _ZERO), matrix))


def _substitution(
    shift: Int[np.ndarray, " N"], matrix: Int[np.ndarray, "N N"]
) -> tuple[Int[np.ndarray, "2 S B B"], Float[np.ndarray, "S B B"]]:
    """Each of 1, yᵢ and yᵢyⱼ in terms of those of x, where `y = shift + matrix · x`.

    The arguments say where those numbers are in a table, and the result is for `_products`.
    """
    top = np.r_[_ONE, np.full(len(shift), _ZERO)]
    affine = np.vstack([top, np.column_stack([shift, matrix])])
    c, d = _index_pairs(len(shift))
    a, b = c[:, None], d[:, None]
    places = np.array([[affine[a, c], affine[a, d]], [affine[b, d], affine[b, c]]])
    return places, np.where(c == d, 0.5, 1.0) * np.all(places != _ZERO, axis=0)


def _products(
    table: Float[Array, "R R *batch"],
    places: Int[np.ndarray, "2 S B B"],
    weights: Float[np.ndarray, "S B B"],
) -> Float[Array, "B B *batch"]:
    """Weighted sums of products of two entries of a table."""
    batch = table.shape[2:]
    places, weights = (a.reshape(*a.shape, *[1] * len(batch)) for a in (places, weights))
    entries = pick(table.reshape(-1, *batch), np.maximum(places, 0).reshape(places.shape[:4]))
    first, second = jnp.where(places == _ONE, 1, entries)
    return contract(weights * first * second)


@cache
def _stein(size: int) -> tuple[Int[np.ndarray, "2 S B B"], Float[np.ndarray, "S B B"]]:
    """The matrix `Overlaps.transfer`, from the inner products of the columns of `_whiten`."""
    gram = np.arange((2 * size + 1) ** 2).reshape(2 * size + 1, -1)
    places, weights = _substitution(gram[:size, -1], gram[:size, size:-1])
    # E[zᵢzⱼ − δᵢⱼ] also has Cov(zᵢ, zⱼ) − δᵢⱼ = −gram[i, j]. Its one product leaves room for that.
    second = slice(size + 1, None)
    weights[:, second, 0] = [[1.0], [-1.0]]
    places[0, 1, second, 0], places[1, 1, second, 0] = gram[np.tril_indices(size)], _ONE
    return places, weights / tangent_norms(size)[:, None]


class Overlaps(NamedTuple):
    """What the integrals need to know of each product `wₘNₘ wₙNₙ`, up to one common factor.

    The product is a constant times one Gaussian, under which zₘ and zₙ are jointly normal. By
    Stein's identity `E[pᵢ(zₘ) F(zₙ)] = Σ_γ transfer[i, γ] E[∂^γ F(zₙ)]` with |γ| ≤ 2, so only the
    moments of zₙ are needed, and no polynomial is ever moved to another centre.
    """

    size: int
    transfer: Float[Array, "B B K K"]  # times the constant
    moments: Float[Array, "P K K"]

    @classmethod
    def of(cls, mixture: Gaussians, degree: int) -> Self:
        size = mixture.means.shape[1]
        whitened, volume = _whiten(mixture)
        gram = contract(whitened[:, :, None] * whitened[:, None])
        distance, own = gram[-1, -1], slice(size, -1)
        mass = jnp.exp(mixture.log_weights + mixture.log_weights[:, None] - distance / 2)
        # The moments of a far pair could overflow, and would count for nothing.
        mean = jnp.where(distance > _APART, 0, -gram[own, -1])
        cov = jnp.eye(size)[..., None, None] - gram[own, own]
        transfer = mass / volume * _products(gram, *_stein(size))
        return cls(size, transfer, gaussian_moments(mean, cov, degree))

    def against(self, polynomials: Float[Array, "K J P"]) -> Float[Array, "K J B K"]:
        """`∫ Tₘᵢ · wₙNₙ Fₙⱼ(zₙ)`, indexed (n, j, i, m)."""
        means = self._mean_derivatives(polynomials)
        if self.size == 1:
            return contract(
                self.transfer.transpose(2, 0, 1, 3)[:, None] * means[:, :, None], axis=3
            )

        # A loop, since XLA is slow at many tiny matrix products, and would recompute both
        # operands for every entry of a sum that was written out.
        def accumulate(total: Array, order: tuple[Array, Array]) -> tuple[Array, None]:
            transfer, g = order
            return total + transfer[:, None] * means[:, :, g, None], None

        orders = self.transfer.transpose(1, 2, 0, 3), jnp.arange(len(self.transfer), dtype="uint32")
        return jax.lax.scan(accumulate, jnp.zeros_like(means), orders)[0]

    def _mean_derivatives(self, polynomials: Float[Array, "K J P"]) -> Float[Array, "K J B K"]:
        """`E[∂^γ Fₙⱼ]`, differentiating short polynomials themselves, or else the monomials."""
        length = polynomials.shape[-1]
        factors, places = derivatives(tangent_orders(self.size), degree_of(length, self.size))
        if length > _FEW_MONOMIALS:
            lowered = factors[..., None, None] * pick(self.moments, places)
            return jnp.einsum("njp,gpnm->njgm", polynomials, lowered)
        matrix = factors[..., None] * np.eye(length)[places]
        differentiated = jnp.einsum("njp,pgq->njgq", polynomials, matrix.swapaxes(0, 1))
        return jnp.einsum("njgq,qnm->njgm", differentiated, self.moments[:length])


def _whiten(mixture: Gaussians) -> tuple[Float[Array, "N R K K"], Float[Array, "K K"]]:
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
        norm = jnp.sqrt(contract(rest[0, :-1] ** 2))
        rows.append(rest[0] / norm)
        shadows = contract((rest[1:, :-1] * rows[i][:-1]).swapaxes(0, 1))[:, None]
        rest = rest[1:] - shadows * rows[i]
        volume *= norm / jax.lax.stop_gradient(factors[i, i, 0])
    return jnp.stack(rows), volume
