"""Means of functions of the user's variables, under mixtures in the working coordinates.

Every function here takes mixtures stacked along any leading axes.
"""

from collections.abc import Callable
from functools import partial
from math import isfinite
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._ground.batches import map_leading
from .._math.quadrature import normal_rule
from .._model.coordinates import Coordinates, Frame, outwards
from .gaussians import Gaussians
from .lattice import AnyMixture, Lattice
from .pointwise import to_interior

# Trapezoid nodes over ±9σ. The logistic map's poles then cost under 1e-10 up to σ = 8.
_NODES = 193
_REACH = 9.0
_GRID_POINTS, _FINEST = 2**22, 64  # for `expect` on a lattice: in all, and for each site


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


def expect(
    gaussians: AnyMixture, coordinates: Coordinates, frame: Frame | None, fn: Callable[[Array], Any]
) -> Any:
    """The mean of `fn(x)`, which may be an array or a pytree of arrays.

    This is not jitted: a compiled `fn` would keep the old values of the globals that it reads.
    """
    size, dtype = len(coordinates.bounds), jax.tree.leaves(gaussians)[0].dtype
    outputs = jax.tree.leaves(jax.eval_shape(lambda x: fn(x), jax.ShapeDtypeStruct((size,), dtype)))
    if not outputs:
        raise TypeError("expect(fn) needs a function that returns a number or an array, not None")
    if isinstance(gaussians, Lattice):
        return _lattice_expect(
            gaussians, coordinates, frame, fn, sum(output.size for output in outputs)
        )
    nodes, weights = normal_rule(size)
    axes = gaussians.log_weights.ndim

    def share(component: Gaussians) -> Any:
        values = jax.vmap(fn)(_place(component, coordinates, nodes))
        return jax.tree.map(partial(_weigh, component, weights), values)

    cost = nodes.size + len(nodes) * sum(output.size for output in outputs)
    shares = map_leading(share, gaussians, axes, cost)
    return jax.tree.map(lambda leaf: leaf.sum(axis=axes - 1), shares)


def _lattice_expect(
    lattice: Lattice,
    coordinates: Coordinates,
    frame: Frame | None,
    fn: Callable[[Array], Any],
    outputs: int,
) -> Any:
    """On the finest grid that can be afforded, a row at a time. Only a lattice has a frame."""
    size = len(lattice.shape)
    finer = int(np.clip((_GRID_POINTS / lattice.count) ** (1 / size), 1, _FINEST))

    def at_one_time(member: tuple[Lattice, Frame | None]) -> Any:
        one, own = member
        ys, volumes = one.grid(finer)
        masses = one.on_grid(ys) * volumes

        def row(part: tuple[Array, Array]) -> Any:
            y = jnp.stack(jnp.meshgrid(part[0][None], *ys[1:], indexing="ij"), axis=-1)
            values = jax.vmap(fn)(outwards(own, to_interior(coordinates, y.reshape(-1, size))))
            return jax.tree.map(lambda leaf: jnp.tensordot(part[1].ravel(), leaf, 1), values)

        rows = map_leading(
            row, (ys[0], masses / masses.sum()), 1, masses[0].size * (outputs + size)
        )
        return jax.tree.map(lambda leaf: leaf.sum(axis=0), rows)

    cost = lattice.count * finer**size * (outputs + size)
    return map_leading(at_one_time, (lattice, frame), len(lattice.batch), cost)


@partial(jax.jit, static_argnames="coordinates")
def _place(
    component: Gaussians, coordinates: Coordinates, nodes: Float[Array, "Q N"]
) -> Float[Array, "Q N"]:
    return to_interior(coordinates, component.means + nodes @ component.factors.T)


@jax.jit
def _weigh(component: Gaussians, weights: Float[Array, " Q"], values: Array) -> Array:
    # A comparison such as x > 0 would turn a failed solve's NaN into a plausible number.
    weight = jnp.where(jnp.isnan(component.means).any(), jnp.nan, component.weights)
    return weight * jnp.tensordot(weights, values, axes=1)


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
