"""The mean of a user's function, under mixtures that are stacked along any leading axes.

Nothing that calls the function is jitted, or it would keep the old values of the globals it reads.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import count, islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from .._ground.batches import map_leading
from .._ground.checks import is_traced
from .._ground.errors import warn
from .._math.quadrature import normal_rule, other_normal_rule
from .._model.coordinates import Coordinates, Frame, outwards
from .gaussians import Gaussians
from .lattice import AnyMixture, Lattice
from .pointwise import to_interior

_GRID_POINTS, _FINEST = 2**22, 64  # on a lattice: in all, and for each site
_AGREED, _ALLOWED = 5e-4, 1e-2  # of the function's spread: between two rules, and in the end
_COPIES, _DRAWS = 8, (2**12, 2**17, 2**25)  # shifted sets of points; in one, at least and most; all


class _Integrand(NamedTuple):
    fn: Callable[[Array], Any]
    coordinates: Coordinates
    outputs: int  # the numbers that it gives


def expect(
    mixture: AnyMixture, coordinates: Coordinates, frame: Frame | None, fn: Callable[[Array], Any]
) -> Any:
    """`fn(x)` may be an array or a pytree of arrays. A plain call checks its rule by another."""
    size, dtype = len(coordinates.bounds), jax.tree.leaves(mixture)[0].dtype
    outputs = jax.tree.leaves(jax.eval_shape(lambda x: fn(x), jax.ShapeDtypeStruct((size,), dtype)))
    if not outputs:
        raise TypeError("expect(fn) needs a function that returns a number or an array, not None")
    integrand = _Integrand(fn, coordinates, sum(output.size for output in outputs))
    by_rule = _on_grid if isinstance(mixture, Lattice) else _by_components
    first = by_rule(integrand, mixture, frame, other=False)
    if is_traced(first):
        return first

    def with_square(x: Array) -> Any:
        values = fn(x)
        return values, jax.tree.map(lambda each: jnp.abs(1.0 * each) ** 2, values)

    both = _Integrand(with_square, coordinates, 2 * integrand.outputs)
    second, squares = jax.device_get(by_rule(both, mixture, frame, other=True))
    spreads = jax.tree.map(_spread, second, squares)
    unsure = jax.tree.map(
        lambda a, b, s: abs(np.asarray(a) - b) > _AGREED * s, first, second, spreads
    )
    if not any(map(np.any, jax.tree.leaves(unsure))):
        return first
    copies = jax.device_get(_by_points(integrand, mixture, frame))
    errors = jax.tree.map(
        lambda c, s, u: u * 3 * c.std(axis=0, ddof=1) / _COPIES**0.5 / s, copies, spreads, unsure
    )
    if (worst := max(np.max(np.nan_to_num(each)) for each in jax.tree.leaves(errors))) > _ALLOWED:
        warn(
            f"this expectation may be off by {worst:.2g} of the function's spread, as no rule "
            "resolves it; take the `marginal` of the variables that it needs, or fewer times"
        )
    return jax.tree.map(lambda a, c, u: jnp.where(u, c.mean(axis=0), a), first, copies, unsure)


def _spread(mean: np.ndarray, square: np.ndarray) -> np.ndarray:
    """Never less than rounding leaves."""
    least = np.finfo(square.dtype).eps ** 0.5 * np.abs(square) + np.finfo(square.dtype).tiny
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.maximum(square - np.abs(mean) ** 2, least))


def _by_components(integrand: _Integrand, gaussians: Any, frame: Frame | None, other: bool) -> Any:
    """Only a lattice has a frame."""
    fn, coordinates, outputs = integrand
    nodes, weights = (other_normal_rule if other else normal_rule)(len(coordinates.bounds))
    axes = gaussians.log_weights.ndim

    def share(component: Gaussians) -> Any:
        values = jax.vmap(fn)(_place(component, coordinates, nodes))
        return jax.tree.map(partial(_weigh, component, weights), values)

    shares = map_leading(share, gaussians, axes, nodes.size + len(nodes) * outputs)
    return jax.tree.map(lambda leaf: leaf.sum(axis=axes - 1), shares)


def _on_grid(integrand: _Integrand, lattice: Any, frame: Frame | None, other: bool) -> Any:
    """The finest that can be afforded, a row at a time. The other lies between its points."""
    fn, coordinates, outputs = integrand
    size = len(lattice.shape)
    finer = int(np.clip((_GRID_POINTS / lattice.count) ** (1 / size), 1, _FINEST))

    def at_one_time(member: tuple[Lattice, Frame | None]) -> Any:
        one, own = member
        ys, volumes = one.grid(finer, offset=0.0 if other else 0.5)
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


def _by_points(integrand: _Integrand, mixture: AnyMixture, frame: Frame | None) -> Any:
    """Several estimates, each on Richtmyer's evenly spread points under a shift of its own."""
    fn, coordinates, outputs = integrand
    size, (fewest, most, total) = len(coordinates.bounds), _DRAWS
    draws = int(np.clip(total / _COPIES / math.prod(mixture.batch), fewest, most))
    primes = (n for n in count(2) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    cube = np.outer(np.arange(draws), np.sqrt(list(islice(primes, size + 1)))) % 1
    shifts = np.random.default_rng(0).random((_COPIES, size + 1))

    def estimate(member: tuple[AnyMixture, Frame | None], shift: Array) -> Any:
        y = _carried(member[0], (shift + cube) % 1)
        values = jax.vmap(fn)(outwards(member[1], to_interior(coordinates, y)))
        return jax.tree.map(lambda leaf: jnp.mean(1.0 * leaf, axis=0), values)

    def at_all_times(shift: Array) -> Any:
        cost = draws * (outputs + size**2)
        return map_leading(
            partial(estimate, shift=shift), (mixture, frame), len(mixture.batch), cost
        )

    return jax.lax.map(at_all_times, shifts)


def _carried(mixture: AnyMixture, cube: Float[Array, "Q _"]) -> Float[Array, "Q N"]:
    """Points of the unit cube as points of the mixture. The first coordinate picks a component."""
    picks = jnp.searchsorted(jnp.cumsum(mixture.weights)[:-1], cube[:, 0])
    z = ndtri(jnp.clip(cube[:, 1:], 1e-12, 1 - jnp.finfo(cube.dtype).eps))
    if isinstance(mixture, Lattice):
        return mixture.placed(picks, z.T)
    return mixture.means[picks] + jnp.sum(mixture.factors[picks] * z[:, None], axis=-1)
