"""Means and covariances of the user's variables, under mixtures in the working coordinates.

Every function here takes mixtures stacked along any leading axes.
"""

from functools import partial
from math import isfinite

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._ground.batches import map_leading
from .._model.coordinates import Coordinates
from .gaussians import Gaussians
from .lattice import AnyMixture, Lattice

# Trapezoid nodes over ±9σ. The logistic map's poles then cost under 1e-10 up to σ = 8.
_NODES = 193
_REACH = 9.0


@partial(jax.jit, static_argnames="coordinates")
def mean(gaussians: AnyMixture, coordinates: Coordinates) -> Float[Array, "*batch N"]:
    if isinstance(gaussians, Lattice):
        singles = _singles(gaussians.matched(), coordinates)
        return jnp.concatenate([mean(*single) for single in singles], -1)
    return gaussians._replace(means=_component_means(gaussians, coordinates)).mean


@partial(jax.jit, static_argnames="coordinates")
def cov(gaussians: AnyMixture, coordinates: Coordinates) -> Float[Array, "*batch N N"]:
    if isinstance(gaussians, Lattice):
        return _lattice_cov(gaussians.matched(), coordinates)
    if coordinates.is_identity:
        return gaussians.cov
    centres = _component_means(gaussians, coordinates)
    within = map_leading(
        lambda component: _component_cov(coordinates, *component),
        (gaussians.means, gaussians.covs, centres),
        axes=gaussians.log_weights.ndim,
        cost=_NODES**2 * centres.shape[-1],
    )
    between = Gaussians(gaussians.log_weights, centres, jnp.zeros_like(within)).cov
    return between + jnp.sum(gaussians.weights[..., None, None] * within, axis=-3)


def _singles(lattice: Lattice, coordinates: Coordinates) -> list[tuple[Gaussians, Coordinates]]:
    variables = range(len(lattice.shape))
    return [(lattice.select((i,)).expanded(), coordinates.select((i,))) for i in variables]


def _lattice_cov(lattice: Lattice, coordinates: Coordinates) -> Float[Array, "*batch N N"]:
    """Within a component the variables are independent."""
    singles = _singles(lattice, coordinates)
    offsets = [_component_means(*single)[..., 0] - mean(*single) for single in singles]

    def entry(i: int, j: int) -> Float[Array, "*batch"]:
        if i == j:
            return cov(*singles[i])[..., 0, 0]
        i, j = sorted((i, j))
        return jnp.einsum("...a,...ab,...b", offsets[i], lattice.select((i, j)).table, offsets[j])

    variables = range(len(singles))
    return jnp.stack([jnp.stack([entry(i, j) for j in variables], -1) for i in variables], -2)


def _component_means(gaussians: Gaussians, coordinates: Coordinates) -> Float[Array, "*batch K N"]:
    if coordinates.is_identity:
        return gaussians.means
    variances = jnp.sum(gaussians.factors**2, axis=-1)
    columns = [
        _average(coordinates.select((i,)), gaussians.means[..., i], variances[..., i])
        for i in range(len(coordinates.bounds))
    ]
    return jnp.stack(columns, axis=-1)


def _average(coordinate: Coordinates, mean: Array, variance: Array) -> Array:
    """`E x(y)` for normal y in one variable, elementwise."""
    ends = [end for end in coordinate.bounds[0] if isfinite(end)]
    if not ends:
        return mean
    if len(ends) == 1:  # the distance from the end is log-normal
        median = coordinate.to_user(mean[..., None])[..., 0]
        return median + (median - ends[0]) * jnp.expm1(variance / 2)
    z, weights = _trapezoid(_REACH)
    y = mean[..., None] + jnp.sqrt(variance)[..., None] * z
    return coordinate.to_user(y[..., None])[..., 0] @ weights


def _component_cov(
    coordinates: Coordinates,
    mean: Float[Array, " N"],
    cov: Float[Array, "N N"],
    centre: Float[Array, " N"],
) -> Float[Array, "N N"]:
    """`Cov(xᵢ, xⱼ) = E[(xᵢ − E xᵢ)(E[xⱼ | yᵢ] − E xⱼ)]`, one integral over yᵢ for each pair."""
    sd = jnp.sqrt(jnp.diagonal(cov))
    # exp(2σz) moves the peak of the integrand out to z = 2σ.
    half_line = np.isfinite(coordinates.bounds).sum(axis=1) == 1
    z, weights = _trapezoid(_REACH + 2 * jnp.max(jnp.where(half_line, sd, 0.0)))
    offsets = coordinates.to_user(mean + sd * z[:, None]) - centre
    below = jnp.zeros_like(cov)
    for j in range(1, len(mean)):
        slopes = cov[j, :j] / sd[:j]
        left = jnp.maximum(cov[j, j] - slopes**2, jnp.finfo(cov.dtype).eps * cov[j, j])
        given = _average(coordinates.select((j,)), mean[j] + slopes * z[:, None], left)
        below = below.at[j, :j].set(weights @ (offsets[:, :j] * (given - centre[j])))
    return below + below.T + jnp.diag(weights @ offsets**2)


def _trapezoid(reach: float | Array) -> tuple[Float[Array, " Q"], Float[Array, " Q"]]:
    z = reach * jnp.linspace(-1, 1, _NODES)
    return z, jax.nn.softmax(-(z**2) / 2)
