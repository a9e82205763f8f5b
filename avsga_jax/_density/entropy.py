"""The rate at which a density produces entropy, `∫ JᵀD⁻¹J / P dx`.

With `g = f − ∇·D` and the velocity `v = J/P = g − D∇log P`, that is the mean of `vᵀD⁻¹v`. In a
stationary state it is also the mean of `vᵀD⁻¹g`, the heat given to the surroundings. That is linear
in P, so a lattice's ripple averages out of it.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._ground.batches import map_leading
from .._math.quadrature import normal_rule
from .._math.triangular import apply, cholesky, invert_lower
from .._model.coordinates import Coordinates, Frame, outwards
from .._model.sde import SDE
from .gaussians import Gaussians
from .lattice import AnyMixture, Lattice
from .pointwise import effective_drift, to_interior

NEAR_EQUILIBRIUM = 1e-3  # of the mean of gᵀD⁻¹g, below which a production is judged against that

_FAINT = 1e-5  # of the heaviest point, below which a mixture's slope is mostly its ripple
_AGAINST_WALL = 1e-3  # of the mean distance from a wall, within which that is so too


class Production(NamedTuple):
    total: Float[Array, "*batch"]
    heat: Float[Array, "*batch"]
    scale: Float[Array, "*batch"]  # the mean of gᵀD⁻¹g; NaN if D is singular
    tails: Float[Array, "*batch"]  # the part of the total that comes from the faint tails


@eqx.filter_jit
def production(
    mixture: AnyMixture, coordinates: Coordinates, frame: Frame | None, model: SDE, t: Array
) -> Production:
    masses, y, scores = (
        _on_lattice(mixture) if isinstance(mixture, Lattice) else _scattered(mixture)
    )

    def at(place: tuple[Array, Array]) -> Float[Array, " 3"]:
        y, score = place
        x = outwards(frame, to_interior(coordinates, y))
        score = (score - coordinates.bend(y)) * jnp.exp(-coordinates.log_slope(y))
        diffusion = model.diffusion(t, x)
        factor = cholesky(diffusion[None])
        regular = jnp.all(jnp.diagonal(factor[0]) ** 2 > 1e-12 * jnp.diagonal(diffusion))
        g = apply(invert_lower(factor), effective_drift(model, t, x)[None])[0]
        v = g - (score if frame is None else score / frame.scale) @ factor[0]
        return jnp.where(regular, jnp.stack([v @ v, v @ g, g @ g]), jnp.nan)

    values = map_leading(at, (y, scores), 1, y.shape[1] ** 3)
    values = masses[:, None] * jnp.where(jnp.abs(masses[:, None]) > 1e-20, values, 0)
    stretches = jnp.exp(coordinates.log_slope(y))
    clear = jnp.all(stretches > _AGAINST_WALL * masses @ stretches, axis=1)
    faint = jnp.abs(masses) < _FAINT * masses.max()
    totals = clear * values[:, 0]
    return Production(totals.sum(), values[:, 1].sum(), values[:, 2].sum(), faint @ totals)


def _on_lattice(lattice: Lattice) -> tuple[Float[Array, " P"], Float[Array, "P N"], Array]:
    """Return the masses of a quadrature rule, its points, and `∇log P` there."""
    ys, volumes = lattice.grid(2 if len(lattice.shape) < 3 else 1)
    values, linear = jax.linearize(lattice.on_grid, ys)
    ones = [[jnp.full_like(y, i == k) for k, y in enumerate(ys)] for i in range(len(ys))]
    scores = jnp.stack([jnp.ravel(linear(each) / (values + 1e-300)) for each in ones], axis=1)
    points = jnp.stack(jnp.meshgrid(*ys, indexing="ij"), axis=-1).reshape(scores.shape)
    return jnp.ravel(values * volumes) / jnp.sum(values * volumes), points, scores


def _scattered(mixture: Gaussians) -> tuple[Float[Array, " P"], Float[Array, "P N"], Array]:
    nodes, weights = normal_rule(mixture.means.shape[1])
    points = mixture.place(nodes).reshape(-1, nodes.shape[1])
    scores = map_leading(jax.grad(mixture.logpdf), points, 1, mixture.factors.size)
    return (mixture.weights[:, None] * weights).ravel(), points, scores
