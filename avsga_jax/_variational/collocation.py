"""The variational system of any smooth model, by least squares on the mixture's own points.

    L = c + v·∇ + D:∇∇,    vᵢ = −fᵢ + 2 ∂ⱼDᵢⱼ,    c = −∂ᵢfᵢ + ∂ᵢ∂ⱼDᵢⱼ

In a component's variable z, with v and D carried over, a polynomial p times its Gaussian N gives

    L(Np)/N = ℓ p + u·∇p + D:∇∇p,    u = v − 2Dz,    ℓ = c − v·z + zᵀDz − tr D.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._density.gaussians import Gaussians
from .._ground.derivatives import with_jacobian
from .._math.polynomials import contract, pick
from .._math.triangular import invert_lower
from .._model.dynamics import Dynamics
from .frame import Frame
from .grid import Grid, Stencil, basis, pair, transform
from .system import System


class Collocation(eqx.Module):
    """Builds the system from values and derivatives of the drift and the noise alone."""

    dynamics: Dynamics
    stencil: Stencil

    def __call__(
        self, t: Float[Array, ""], mixture: Gaussians, frame: Frame, *, full: bool
    ) -> System:
        grid, action = self._act(t, mixture, frame)
        images = grid.over_density(action.on_tangents(grid)) if full else None
        return grid.project(action.on_density(grid), images)

    def sample(
        self, t: Float[Array, ""], mixture: Gaussians, frame: Frame | None = None
    ) -> "Sample":
        grid, action = self._act(t, mixture, frame)
        squares = jnp.sum(grid.shares * action.growth**2, axis=0)
        return Sample(grid, action.on_density(grid), jnp.sqrt(grid.weights @ squares))

    @eqx.filter_jit
    def _act(self, t: Array, mixture: Gaussians, frame: Frame | None) -> tuple[Grid, "_Action"]:
        grid = Grid.of(mixture, self.stencil)
        inverses = invert_lower(mixture.factors)
        c, v, diffusion = _coefficients(self.dynamics, t, grid.points)
        if frame is not None:
            c, v = c + jnp.trace(frame.slope), v + frame.flow(grid.points)
        v = transform(inverses, v[None])

        local = _both_sides(inverses, diffusion)
        spread = contract(jnp.moveaxis(local * grid.z[:, None], 2, 0))
        trace = contract(jnp.moveaxis(jnp.diagonal(local, axis1=1, axis2=2), -1, 0))
        growth = c + contract((grid.z * (spread - v)).swapaxes(0, 1)) - trace
        return grid, _Action(growth, v - 2 * spread, local)


class Sample(NamedTuple):
    """The equation at a mixture's own points."""

    grid: Grid
    target: Float[Array, " P"]  # LP/P
    rate: Float[Array, ""]  # at which a component would change if it were alone


class _Action(NamedTuple):
    """ℓ, u and D of each component at each point."""

    growth: Float[Array, "K P"]
    flow: Float[Array, "K N P"]
    diffusion: Float[Array, "K N N #P"]

    def on_density(self, grid: Grid) -> Float[Array, " P"]:
        return jnp.sum(grid.shares * self.growth, axis=0)

    def on_tangents(self, grid: Grid) -> Float[Array, "K B P"]:
        (count, size, _), z, u = self.flow.shape, grid.z, self.flow
        entries = self.diffusion.reshape(count, size**2, -1)

        def quadratic(i: np.ndarray, j: np.ndarray) -> Float[Array, "K S P"]:
            return pair(u, i, z, j) + pair(z, i, u, j) + 2 * pick(entries, i * size + j, axis=1)

        return self.growth[:, None] * grid.polynomials + basis(0.0, u, quadratic)


@eqx.filter_jit
def _coefficients(
    dynamics: Dynamics, t: Float[Array, ""], points: Float[Array, "N P"]
) -> tuple[Float[Array, " P"], Float[Array, "N P"], Float[Array, "N N #P"]]:
    """c, v and D."""

    def flux(x: Array) -> tuple[Array, tuple[Array, Array | None]]:
        drift = dynamics.drift(t, x)
        if dynamics.additive:
            return -drift, (-drift, None)
        slopes, diffusion = with_jacobian(lambda x: dynamics.diffusion(t, x), x)
        slope = jnp.trace(slopes, axis1=1, axis2=2)
        return slope - drift, (2 * slope - drift, diffusion)

    jacobian, (v, diffusion) = jax.vmap(jax.jacfwd(flux, has_aux=True), 1, -1)(points)
    if diffusion is None:
        diffusion = dynamics.diffusion(t, points[:, 0])[..., None]
    return contract(jnp.diagonal(jacobian).T), v, diffusion


def _both_sides(
    inverses: Float[Array, "K N N"], matrices: Float[Array, "N N P"]
) -> Float[Array, "K N N P"]:
    """`L⁻¹ D L⁻ᵀ` for symmetric D."""
    (count, size, _), shape = inverses.shape, matrices.shape
    once = transform(inverses, matrices.reshape(1, size, -1)).reshape(count, *shape)
    return transform(inverses, once.swapaxes(1, 2).reshape(count, size, -1)).reshape(count, *shape)
