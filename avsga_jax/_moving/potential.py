"""The logarithm of a stationary density, where it follows from the model by a line integral.

There is a potential wherever no current flows, as always in one variable: `∇log P = D⁻¹(f − ∇·D)`.
With constant noise there is also one if `f = (D + Q) ∇log P` for a constant antisymmetric Q, as in
linear models and in a damped particle. Its line integral gives each well its exact weight.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float

from .._control.wells import Landscape, lyapunov
from .._density import moments
from .._density.gaussians import Gaussians
from .._ground.tracing import stop_gradient, with_jacobian
from .._math.quadrature import legendre_rule
from .._model.operator import Operator
from .cubature import Cubature, fit, log_density

_NODES, _WEIGHTS = legendre_rule(24)
_WIDENINGS = 2.5 ** np.arange(6)  # of a mixture, by which its points reach into heavy tails


class Potential(eqx.Module):
    operator: Operator
    wells: Float[Array, "W N"]
    heights: Float[Array, " W"]  # the log density in each, over that in the first
    unsure: Float[Array, ""]  # the error of their line integrals, weighted as the wells are
    mobility: Float[Array, "N N"] | None  # D + Q

    @classmethod
    def of(cls, operator: Operator, landscape: Landscape) -> Self:
        real = jnp.arange(len(landscape.centres)) < landscape.wells
        anchor, mobility = landscape.centres[0], None
        if operator.additive and operator.size > 1:
            diffusion = operator.diffusion(jnp.zeros(()), anchor)
            slope = jax.jacfwd(operator.effective_drift, 1)(jnp.zeros(()), anchor)
            slope = jnp.where(landscape.wells > 0, slope, -jnp.eye(operator.size))
            mobility = -slope @ lyapunov(slope, diffusion)
        wells = jnp.where(real[:, None], landscape.centres, anchor)
        flat = cls(operator, wells, 0.0 * real, jnp.zeros(()), mobility)
        # Two rules, each with its shortest panels at the wells, where a narrow one is steepest.
        edges = np.linspace(-1, 1, 257)
        edges = (1 + np.tanh(np.array([[8], [7]]) * edges) / np.tanh([[8], [7]])) / 2
        heights, others = jax.vmap(flat._rises, (None, None, 0))(anchor, wells, edges)
        shares = jax.nn.softmax(
            jnp.where(real.at[0].set(True), heights + _volumes(landscape), -jnp.inf)
        )
        unsure = 2 * shares @ jnp.abs(heights - others - shares @ (heights - others))
        return cls(operator, wells, heights, stop_gradient(unsure), mobility)

    @property
    def anchor(self) -> Float[Array, " N"]:
        return self.wells[0]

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
        return jnp.all(curls <= 1e-7 * (1 + sizes))  # above rounding, and below any tol

    def __call__(self, points: Float[Array, "N P"], panels: int = 4) -> Float[Array, " P"]:
        """The log density, up to a constant, from the nearest well."""
        nearest = jnp.argmin(jnp.sum((points.T[:, None] - self.wells) ** 2, axis=-1), axis=1)
        rises = self._rises(self.wells[nearest], points.T, np.linspace(0, 1, panels + 1) ** 2)
        return jnp.maximum(self.heights[nearest] + rises, -1e300)

    def _rises(self, starts: Array, ends: Float[Array, "P N"], edges: Any) -> Float[Array, " P"]:
        """Along straight lines, which are cut into panels at these shares."""
        offsets = ends - starts

        def panel(total: Array, span: tuple[Array, Array]) -> tuple[Array, None]:
            along = starts + (span[0] + span[1] * _NODES)[:, None, None] * offsets
            rises = jnp.sum(jax.vmap(jax.vmap(self.score))(along) * offsets, axis=-1)
            return total + span[1] * _WEIGHTS @ rises, None

        spans = edges[:-1], jnp.diff(edges)
        total = jax.lax.scan(jax.checkpoint(panel), jnp.zeros(len(offsets)), spans)[0]
        return jnp.where(jnp.isnan(total), -1e300, jnp.maximum(total, -1e300))

    def log_weights(self, landscape: Landscape) -> Float[Array, " W"]:
        """Of the wells, by Laplace's method."""
        return stop_gradient(self.heights + _volumes(landscape))

    @eqx.filter_jit
    def approximate(
        self, first: Gaussians, cubature: Cubature
    ) -> tuple[Gaussians, Float[Array, ""]]:
        """The mixture that fits it, and its L1 error."""
        mixture = fit(first, self, cubature, jnp.asarray(1e-12), steps=150)
        return mixture, stop_gradient(self)._distance(
            stop_gradient(mixture), cubature
        ) + self.unsure

    def _distance(self, mixture: Gaussians, cubature: Cubature) -> Float[Array, ""]:
        """On the mixture's own points and on wider ones, which see what its tails miss."""
        _, own, true = self._sampled(mixture, cubature, np.array([1, 1 + 2 / self.operator.size]))
        return jnp.sum(jnp.abs(jnp.exp(own - logsumexp(own)) - jnp.exp(true - logsumexp(true))))

    def _sampled(
        self, mixture: Gaussians, cubature: Cubature, widenings: np.ndarray
    ) -> tuple[Float[Array, "N P"], Float[Array, " P"], Float[Array, " P"]]:
        """The points of wider copies, and the log mass at each of the mixture and of the truth."""
        logs, means, factors = jax.tree.map(lambda x: x.repeat(len(widenings), axis=0), mixture)
        factors *= np.tile(widenings, len(mixture.means))[:, None, None]
        copies = Gaussians(logs - np.log(len(widenings)), means, factors)
        points, masses = cubature.place(copies)
        volumes = jnp.log(masses) - log_density(copies, points)
        return points, volumes + log_density(mixture, points), volumes + self(points, 16)

    def moment_errors(self, mixture: Gaussians, cubature: Cubature) -> Float[np.ndarray, "2 N"]:
        """The gaps between the mixture's means and variances and the true ones.

        Both are summed on the points of ever wider copies of it, so the rule's errors cancel.
        """
        if self.operator.is_linear:
            return np.zeros((2, self.operator.size))
        ys, *logs = jax.device_get(self._far_and_near(mixture, cubature))

        def on_points(logs: np.ndarray) -> np.ndarray:
            kept = np.flatnonzero(logs > np.nanmax(logs) - 300)
            shares = logs[kept] - np.logaddexp.reduce(logs[kept])
            points = Gaussians._make([shares, ys.T[kept], np.zeros((len(kept), len(ys), 1))])
            return moments.means_and_variances(points, self.operator.coordinates)

        return 2 * moments.gaps(*map(on_points, logs))

    @eqx.filter_jit
    def _far_and_near(self, mixture: Gaussians, cubature: Cubature) -> tuple[Array, Array, Array]:
        return self._sampled(mixture, cubature, _WIDENINGS)


def _volumes(landscape: Landscape) -> Float[Array, " W"]:
    return jnp.sum(jnp.log(landscape.factors.diagonal(0, 1, 2)), axis=1)
