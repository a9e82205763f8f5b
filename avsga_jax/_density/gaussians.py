"""The bare Gaussian mixture, with no names and no checks, and merging and splitting its parts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._ground.tracing import stop_gradient
from .._math.triangular import invert_lower


class Gaussians(NamedTuple):
    """`P = Σₘ wₘ N(μₘ, Lₘ Lₘᵀ)` with weights that sum to 1 and lower triangular factors L.

    Results stack these along leading axes; the methods are for a single mixture.
    """

    log_weights: Float[Array, "*batch K"]
    means: Float[Array, "*batch K N"]
    factors: Float[Array, "*batch K N N"]

    @property
    def batch(self) -> tuple[int, ...]:
        return self.log_weights.shape[:-1]

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.log_weights.shape[-1]

    @property
    def weights(self) -> Float[Array, "*components"]:
        return jnp.exp(self.log_weights)

    @property
    def covs(self) -> Float[Array, "*batch K N N"]:
        return self.factors @ self.factors.mT

    @property
    def mean(self) -> Float[Array, "*batch N"]:
        return jnp.sum(self.weights[..., None] * self.means, axis=-2)

    @property
    def cov(self) -> Float[Array, "*batch N N"]:
        offsets = self.means - self.mean[..., None, :]
        about_mean = self.covs + offsets[..., :, None] * offsets[..., None, :]
        return jnp.sum(self.weights[..., None, None] * about_mean, axis=-3)

    @property
    def log_heights(self) -> Float[Array, "*batch K"]:
        """The logarithm of each weighted component at its own centre."""
        diagonals = jnp.diagonal(self.factors, axis1=-2, axis2=-1)
        return self.log_weights - jnp.sum(jnp.log(jnp.sqrt(2 * jnp.pi) * diagonals), axis=-1)

    def place(self, nodes: Float[Array, "Q N"]) -> Float[Array, "K Q N"]:
        """Carry points of the standard normal over to every component."""
        return self.means[:, None] + nodes @ self.factors.mT

    def log_terms(self, x: Float[Array, "*points N"]) -> Float[Array, "*points K"]:
        """`log(wₘ Nₘ(x))` for every component."""
        offsets = x[..., None, :] - self.means
        z = jnp.sum(invert_lower(self.factors) * offsets[..., None, :], axis=-1)
        return self.log_heights - jnp.sum(z**2, axis=-1) / 2

    def logpdf(self, x: Float[Array, "*points N"]) -> Float[Array, "*points"]:
        return logsumexp(self.log_terms(x), axis=-1)

    def draw(self, key: PRNGKeyArray, n: int) -> Float[Array, "n N"]:
        pick_key, normal_key = jax.random.split(key)
        picks = jax.random.choice(pick_key, self.count, (n,), p=self.weights)
        z = jax.random.normal(normal_key, (n, 1, self.means.shape[1]), self.means.dtype)
        return self.means[picks] + jnp.sum(self.factors[picks] * z, axis=-1)

    def select(self, kept: tuple[int, ...]) -> "Gaussians":
        """The marginal of these variables."""
        # QR of the factor's rows: forming the covariance would square a thin component's condition.
        lower = jnp.linalg.qr(self.factors[..., kept, :].mT, mode="r").mT
        signs = jnp.sign(jnp.diagonal(lower, axis1=-2, axis2=-1))
        return self._replace(means=self.means[..., kept], factors=lower * signs[..., None, :])

    def stretched(self, shift: Float[Array, " N"], scale: Float[Array, " N"]) -> "Gaussians":
        """The mixture of `shift + scale·y`."""
        return Gaussians(
            self.log_weights, shift + scale * self.means, scale[:, None] * self.factors
        )

    def shrunk(self, y: Float[Array, " N"], scale: float) -> "Gaussians":
        """At y, and this much as wide."""
        return Gaussians(self.log_weights, jnp.zeros_like(self.means) + y, scale * self.factors)

    def expanded(self) -> "Gaussians":
        """As a lattice can be, and this already is: with each component written out."""
        return self

    def rough(self) -> "Gaussians":
        """Few enough components to look at each."""
        return self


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


def _halves(mixture: Gaussians, m: Int[Array, ""], offset: Float[Array, " N"]) -> Gaussians:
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


def least(values: Float[Array, " K"], place: Int[Array, ""] | int = 0) -> Int[Array, ""]:
    """The smallest, or the second smallest. Position settles near ties, so rounding does not."""
    values += 1e-6 * jnp.abs(values) * np.arange(1, len(values) + 1)
    first = jnp.argmin(values)
    return jnp.where(place == 0, first, jnp.argmin(values.at[first].set(jnp.inf)))


def relocate(
    mixture: Gaussians, spare: Int[Array, ""], parent: Int[Array, ""], offset: Float[Array, " N"]
) -> tuple[Gaussians, Float[Array, ""]]:
    """Merge `spare` into its nearest and split `parent` in its place; and what the merge cost.

    Like each of its two halves, this keeps the mixture's mean and covariance.
    """
    merged, costs = merged_with(mixture, spare)
    partner = least(stop_gradient(costs))
    mixture = put(mixture, partner, merged, partner)
    children = _halves(mixture, parent, offset)
    return put(put(mixture, parent, children, 0), spare, children, 1), costs[partner]
