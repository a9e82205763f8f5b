"""The bare Gaussian mixture that the solver moves: arrays only, with no names and no checks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Float

from .._math.triangular import invert_lower


class Gaussians(NamedTuple):
    """`P = Σₘ wₘ N(μₘ, Lₘ Lₘᵀ)` with weights that sum to 1 and lower triangular factors L.

    Results stack these along leading axes; the methods are for a single mixture.
    """

    log_weights: Float[Array, "*batch K"]
    means: Float[Array, "*batch K N"]
    factors: Float[Array, "*batch K N N"]

    @property
    def weights(self) -> Float[Array, "*batch K"]:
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
