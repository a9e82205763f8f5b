"""Fitting a mixture to a given density, and measuring how far apart two densities are."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._density.gaussians import Gaussians
from .chart import move
from .grid import Grid, Stencil, log_density

LogDensity = Callable[[Float[Array, "N P"]], Float[Array, " P"]]

_DAMPING = 0.1


def fit(
    mixture: Gaussians, target: LogDensity, stencil: Stencil, epsilon: Float[Array, ""], steps: int
) -> Gaussians:
    """Gauss–Newton steps towards a multiple of a density, damped while it is far away."""

    def step(mixture: Gaussians, _: None) -> tuple[Gaussians, None]:
        grid = Grid.of(mixture, stencil)
        logs = target(grid.points) - grid.logpdf
        gap = jnp.expm1(jnp.minimum(logs - _level(logs, grid.masses), 2.0))
        damping = epsilon + _DAMPING * jax.lax.stop_gradient(grid.norm(gap))
        return move(mixture, grid.project(gap).conserving(mixture).solve(mixture, damping)), None

    return jax.lax.scan(step, mixture, length=steps)[0]


def _level(logs: Float[Array, " P"], masses: Float[Array, " P"]) -> Float[Array, ""]:
    """The log of the mean ratio, in which no far point may outweigh the rest."""
    usual = masses @ jnp.maximum(logs, masses @ jnp.maximum(logs, -1e6) - 5)
    return usual + jnp.log(masses @ jnp.exp(jnp.minimum(logs - usual, 3.0)))


def surplus(grid: Grid, target: LogDensity) -> Float[Array, ""]:
    """The L1 distance to a normalised density, as `2∫(P − target)₊`, which P's points cover."""
    return -2 * grid.masses @ jnp.expm1(jnp.minimum(target(grid.points) - grid.logpdf, 0.0))


def distance(a: Gaussians, b: Gaussians, stencil: Stencil) -> Float[Array, ""]:
    """`∫|a − b| = ∫(a + b) |tanh(½ log(a/b))|`, on the points of both."""

    def half(own: Gaussians, other: Gaussians) -> Float[Array, ""]:
        points, masses = stencil.place(own)
        return masses @ jnp.abs(
            jnp.tanh((log_density(own, points) - log_density(other, points)) / 2)
        )

    return half(a, b) + half(b, a)
