"""The stationary density by a line integral, where its logarithm's gradient has a formula.

That is so wherever no current flows, as always in one variable: `∇log P = D⁻¹(f − ∇·D)`. With
constant noise it is also so if `f = (D + Q) ∇log P` for a constant antisymmetric Q, as in linear
models and in a damped particle. Then each well has its exact weight, however slow the hopping.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float

from .._control import tuning
from .._control.wells import Landscape, lyapunov
from .._density.gaussians import Gaussians
from .._ground.tracing import stop_gradient, with_jacobian
from .._math.quadrature import legendre_rule
from .._model.operator import Operator
from .cubature import Cubature, fit, log_density

_NODES, _WEIGHTS = legendre_rule(24)


class Potential(eqx.Module):
    operator: Operator
    anchor: Float[Array, " N"]
    mobility: Float[Array, "N N"] | None  # D + Q

    @classmethod
    def of(cls, operator: Operator, landscape: Landscape) -> Self:
        anchor = landscape.centres[0]
        if not operator.additive or operator.size == 1:
            return cls(operator, anchor, None)
        diffusion = operator.diffusion(jnp.zeros(()), anchor)
        slope = jax.jacfwd(operator.effective_drift, 1)(jnp.zeros(()), anchor)
        slope = jnp.where(landscape.wells > 0, slope, -jnp.eye(operator.size))
        return cls(operator, anchor, -slope @ lyapunov(slope, diffusion))

    def score(self, y: Float[Array, " N"]) -> Float[Array, " N"]:
        force = self.operator.effective_drift(jnp.zeros(()), y)
        if self.mobility is not None:
            return jnp.linalg.inv(self.mobility) @ force
        diffusion = self.operator.diffusion(jnp.zeros(()), y)
        return force / diffusion[0] if len(y) == 1 else jnp.linalg.solve(diffusion, force)

    @eqx.filter_jit
    def exists(self, landscape: Landscape) -> Bool[Array, ""]:
        """Whether the score is free of curl, at points in and between the wells."""
        z = np.random.default_rng(0).standard_normal((*landscape.centres.shape, 2)) * [1, 4]
        near = landscape.centres[..., None] + landscape.factors @ z
        points = jnp.concatenate([near[..., 0], near[..., 1], (near[..., 0] + self.anchor) / 2])
        slopes, _ = jax.vmap(lambda y: with_jacobian(stop_gradient(self).score, y))(points)
        slopes = landscape.factors[0].T @ slopes @ landscape.factors[0]
        curls, sizes = (jnp.linalg.norm(m, axis=(1, 2)) for m in (slopes - slopes.mT, slopes))
        return jnp.all(curls <= tuning.MOST_CURL * (1 + sizes))

    def __call__(self, points: Float[Array, "N P"], panels: int = 4) -> Float[Array, " P"]:
        """The log density, up to a constant."""
        offsets = points.T - self.anchor

        def panel(total: Array, i: Array) -> tuple[Array, None]:
            along = self.anchor + ((i + _NODES) / panels)[:, None, None] * offsets
            rises = jnp.sum(jax.vmap(jax.vmap(self.score))(along) * offsets, axis=-1)
            return total + _WEIGHTS @ rises / panels, None

        total = jax.lax.scan(jax.checkpoint(panel), jnp.zeros(len(offsets)), jnp.arange(panels))[0]
        return jnp.where(jnp.isnan(total), -1e300, jnp.maximum(total, -1e300))

    def log_weights(self, landscape: Landscape) -> Float[Array, " W"]:
        """Of the wells, by Laplace's method."""
        volumes = jnp.sum(jnp.log(landscape.factors.diagonal(0, 1, 2)), axis=1)
        return stop_gradient(self(landscape.centres.T, 32) + volumes)

    @eqx.filter_jit
    def confines(self, landscape: Landscape) -> Bool[Array, ""]:
        """In one variable: whether the density falls faster than 1/|y| on both sides."""
        if self.operator.coordinates.is_identity:
            extent = jnp.ptp(landscape.centres) + landscape.factors.max()
            far = np.geomspace(1, 1e-30, 31) * jnp.minimum(1e7 * extent, 1e30)
        else:
            far = np.linspace(30, 7, 24) + jnp.ptp(landscape.centres)

        def falls(offsets: Float[Array, "F 1"]) -> Bool[Array, ""]:
            powers = (jax.vmap(self.score)(self.anchor + offsets) * offsets)[:, 0]
            return ~(powers[jnp.argmin(jnp.isnan(powers))] >= -1)  # the farthest that is a number

        return jnp.all(jax.vmap(falls)(np.array([-1, 1])[:, None, None] * far[:, None]))

    @eqx.filter_jit
    def approximate(
        self, first: Gaussians, cubature: Cubature
    ) -> tuple[Gaussians, Float[Array, ""]]:
        """The mixture that fits it, and its L1 error."""
        mixture = fit(first, self, cubature, jnp.asarray(1e-12), tuning.STATIONARY_FITS)
        return mixture, stop_gradient(self)._distance(stop_gradient(mixture), cubature)

    def _distance(self, mixture: Gaussians, cubature: Cubature) -> Float[Array, ""]:
        """On the mixture's own points and on wider ones, which see what its tails miss."""
        wider = mixture._replace(factors=mixture.factors * (1 + 2 / self.operator.size))
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), mixture, wider)
        both = both._replace(log_weights=both.log_weights - np.log(2))
        points, masses = cubature.place(both)
        volumes = jnp.log(masses) - log_density(both, points)
        own, true = (volumes + logs for logs in (log_density(mixture, points), self(points, 16)))
        return jnp.sum(jnp.abs(jnp.exp(own - logsumexp(own)) - jnp.exp(true - logsumexp(true))))
