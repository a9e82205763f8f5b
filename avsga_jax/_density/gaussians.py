"""The bare Gaussian mixture, with no names and no checks."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._ground.backend import AnyArray, constant, namespace
from .._ground.host import hosted
from .._math.triangular import UNROLLED, invert_lower


class Gaussians(NamedTuple):
    """`P = Σₘ wₘ N(μₘ, Lₘ Lₘᵀ)` with weights that sum to 1 and lower triangular factors L.

    Results stack these along leading axes, which broadcast against the axes of points.
    """

    log_weights: Float[AnyArray, "*batch K"]
    means: Float[AnyArray, "*batch K N"]
    factors: Float[AnyArray, "*batch K N N"]

    @property
    def batch(self) -> tuple[int, ...]:
        return self.log_weights.shape[:-1]

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.log_weights.shape[-1]

    @property
    @hosted
    def weights(self) -> Float[AnyArray, "*components"]:
        return namespace(self.log_weights).exp(self.log_weights)

    @property
    @hosted
    def covs(self) -> Float[AnyArray, "*batch K N N"]:
        return self.factors @ self.factors.mT

    @property
    @hosted
    def mean(self) -> Float[AnyArray, "*batch N"]:
        return (self.weights[..., None] * self.means).sum(axis=-2)

    @property
    @hosted
    def cov(self) -> Float[AnyArray, "*batch N N"]:
        offsets = self.means - self.mean[..., None, :]
        about_mean = self.covs + offsets[..., :, None] * offsets[..., None, :]
        return (self.weights[..., None, None] * about_mean).sum(axis=-3)

    @property
    @hosted
    def log_heights(self) -> Float[AnyArray, "*batch K"]:
        """The logarithm of each weighted component at its own centre."""
        diagonals = self.factors.diagonal(axis1=-2, axis2=-1)
        return self.log_weights - namespace(self).log(math.tau**0.5 * diagonals).sum(axis=-1)

    def place(self, nodes: Float[AnyArray, "Q N"]) -> Float[AnyArray, "K Q N"]:
        """Carry points of the standard normal over to every component."""
        return self.means[:, None] + nodes @ self.factors.mT

    @hosted
    def log_terms(self, x: Float[AnyArray, "*#points N"]) -> Float[AnyArray, "*#points K"]:
        """Return `log(wₘ Nₘ(x))` for every component."""
        factors, size = self.factors, x.shape[-1]
        if size > UNROLLED and namespace(self, x) is jnp:  # a loop would be slow to compile
            z = (invert_lower(factors) * (x[..., None, :] - self.means)[..., None, :]).sum(axis=-1)
            return self.log_heights - (z**2).sum(axis=-1) / 2
        zs: list[AnyArray] = []
        for i in range(size):
            centres = sum((factors[..., i, j] * z for j, z in enumerate(zs)), self.means[..., i])
            zs.append((x[..., i, None] - centres) / factors[..., i, i])
        return self.log_heights - 0.5 * sum((z**2 for z in zs[1:]), zs[0] ** 2)

    @hosted
    def logpdf(self, x: Float[AnyArray, "*#points N"]) -> Float[AnyArray, "*#points"]:
        return log_sum_exp(self.log_terms(x))

    def draw(self, key: PRNGKeyArray, n: int) -> Float[Array, "n N"]:
        pick_key, normal_key = jax.random.split(key)
        picks = jax.random.choice(pick_key, self.count, (n,), p=self.weights)
        z = jax.random.normal(normal_key, (n, 1, self.means.shape[1]), self.means.dtype)
        return self.means[picks] + jnp.sum(self.factors[picks] * z, axis=-1)

    @hosted
    def select(self, kept: tuple[int, ...]) -> "Gaussians":
        """Return the marginal of these variables."""
        # QR of the factor's rows: forming the covariance would square a thin component's condition.
        xp = namespace(self.factors)
        lower = xp.linalg.qr(self.factors[..., kept, :].mT, mode="r").mT
        signs = xp.sign(lower.diagonal(axis1=-2, axis2=-1))
        return self._replace(means=self.means[..., kept], factors=lower * signs[..., None, :])

    @hosted
    def stretched(self, shift: Float[AnyArray, " N"], scale: Float[AnyArray, " N"]) -> "Gaussians":
        """Return the mixture of `shift + scale·y`."""
        return self._replace(
            means=shift + scale * self.means, factors=scale[:, None] * self.factors
        )

    @hosted
    def shrunk(self, y: Float[AnyArray, " N"], scale: float) -> "Gaussians":
        """Return the mixture with every component at y, and `scale` times as wide."""
        return self._replace(means=y + np.zeros(self.means.shape), factors=scale * self.factors)

    def expanded(self) -> "Gaussians":
        """Return the mixture itself, whose components are already written out."""
        return self

    def rough(self) -> "Gaussians":
        """Return the mixture itself, whose components are few enough to look at each."""
        return self


def log_sum_exp(logs: Float[AnyArray, "*batch K"]) -> Float[AnyArray, "*batch"]:
    """Return `log Σ exp` over the last axis. SciPy's own is several times slower."""
    xp = namespace(logs)
    top = constant(xp, logs.max(axis=-1))
    top = xp.where(xp.isfinite(top), top, 0)
    return xp.log(xp.exp(logs - top[..., None]).sum(axis=-1)) + top
