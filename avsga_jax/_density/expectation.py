"""The mean of a user's function, under mixtures that are stacked along any leading axes.

Nothing that calls the function is jitted, or it would keep the old values of the globals it reads.
For a known mixture the rules are summed on NumPy, and only the function itself runs on JAX.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import count, islice
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from .._ground.backend import AnyArray, Namespace, namespace, quietly, to_device, to_host
from .._ground.batches import flattened, map_leading
from .._ground.checks import under_trace
from .._ground.errors import warn
from .._ground.host import compiles_once, hosted, in_pieces
from .._ground.tracing import traced_on_state
from .._math.quadrature import normal_rule, other_normal_rule
from .._math.steps import with_deltas
from .._model.coordinates import Coordinates, Frame, outwards
from .gaussians import Gaussians
from .lattice import AnyMixture, Lattice, runs
from .pointwise import to_interior

_AGREED, _ALLOWED = 5e-4, 1e-2  # of the function's spread: between two rules, and in the end
_COPIES = 8  # shifted sets of points


class _Integrand(NamedTuple):
    fn: Callable[[Array], Any]
    coordinates: Coordinates
    outputs: int  # the numbers that it gives
    traced: bool  # whether they are

    def at(self, y: Float[AnyArray, "Q N"], frame: Frame | None, widths: Any = None) -> Any:
        """Return the values. `widths()` gives a length that the rule resolves, at each point."""

        def placed(y: AnyArray) -> AnyArray:
            return outwards(frame, to_interior(self.coordinates, y))

        if self.traced:
            return jax.vmap(partial(with_deltas, lambda y: self.fn(placed(y))))(y, widths())
        return to_host(jax.vmap(self.fn)(to_device(placed(y))))

    def library(self, cost: int) -> Namespace:
        return jnp if self.traced or compiles_once(cost, ()) else np


@quietly
def expect(
    mixture: AnyMixture, coordinates: Coordinates, frame: Frame | None, fn: Callable[[Array], Any]
) -> Any:
    """Return the mean of `fn(x)`, an array or a pytree. A plain call checks its rule by another."""
    program = traced_on_state(lambda x: fn(x), len(coordinates.bounds))
    outputs, traced = program.out_avals, under_trace(mixture, frame, program.consts)
    if not outputs:
        raise TypeError("expect(fn) needs a function that returns a number or an array, not None")
    integrand = _Integrand(fn, coordinates, sum(output.size for output in outputs), traced)
    by_rule = _on_grid if isinstance(mixture, Lattice) else _by_components
    first = to_host(by_rule(integrand, mixture, frame, other=False))
    if traced:
        return to_device(first)

    def with_square(x: Array) -> Any:
        values = fn(x)
        return values, jax.tree.map(lambda each: jnp.abs(1.0 * each) ** 2, values)

    both = _Integrand(with_square, coordinates, 2 * integrand.outputs, False)
    second, squares = jax.device_get(by_rule(both, mixture, frame, other=True))
    spreads = jax.tree.map(_spread, second, squares)
    unsure = jax.tree.map(lambda a, b, s: abs(a - b) > _AGREED * s, first, second, spreads)
    if not any(map(np.any, jax.tree.leaves(unsure))):
        return to_device(first)
    copies = jax.device_get(_by_points(integrand, mixture, frame))
    errors = jax.tree.map(
        lambda c, s, u: u * 3 * c.std(axis=0, ddof=1) / _COPIES**0.5 / s, copies, spreads, unsure
    )
    if (worst := max(np.max(np.nan_to_num(each)) for each in jax.tree.leaves(errors))) > _ALLOWED:
        warn(
            f"this expectation may be off by {min(worst, 1):.0%} of the function's spread, as no "
            "rule resolves it; take the `marginal` of the variables that it needs, or fewer times"
        )
    best = jax.tree.map(lambda a, c, u: np.where(u, c.mean(axis=0), a), first, copies, unsure)
    return to_device(best)


def _spread(mean: np.ndarray, square: np.ndarray) -> np.ndarray:
    """Return the standard deviation, or what rounding leaves if that is more."""
    least = np.finfo(square.dtype).eps ** 0.5 * np.abs(square) + np.finfo(square.dtype).tiny
    return np.sqrt(np.maximum(square - np.abs(mean) ** 2, least))


@hosted
def _by_components(integrand: _Integrand, gaussians: Any, frame: Frame | None, other: bool) -> Any:
    """Sum a rule over each component. Only a lattice has a frame."""
    size, shape = len(integrand.coordinates.bounds), gaussians.log_weights.shape
    nodes, weights = (other_normal_rule if other else normal_rule)(size)

    def share(leaves: tuple[AnyArray, ...]) -> Any:
        some = Gaussians(*leaves)
        fine = min(0.01 * size**2, 0.25)  # standard deviations
        points = some.place(nodes).reshape(-1, size)
        values = integrand.at(points, None, lambda: (fine * some.factors).repeat(len(nodes), 0))
        xp = namespace(values, some)
        # A comparison such as x > 0 would turn a failed solve's NaN into a plausible number.
        masses = xp.where(xp.isnan(some.means).any(axis=1), xp.nan, some.weights)[:, None] * weights

        def weigh(leaf: AnyArray) -> AnyArray:
            return xp.einsum("cq,cq...->c...", masses, leaf.reshape(masses.shape + leaf.shape[1:]))

        return jax.tree.map(weigh, values)

    cost = nodes.size + len(nodes) * integrand.outputs
    xp = integrand.library(math.prod(shape) * len(nodes))
    shares = in_pieces(xp, share, tuple(flattened(gaussians, len(shape))), cost)
    return jax.tree.map(
        lambda leaf: leaf.reshape(shape + leaf.shape[1:]).sum(len(shape) - 1), shares
    )


@hosted
def _on_grid(integrand: _Integrand, stack: Any, frame: Frame | None, other: bool) -> Any:
    """Sum over the finest grid that can be afforded. The other lies between its points."""
    size, batch = len(stack.shape), stack.batch
    finer = int(np.clip((2**22 / stack.count) ** (1 / size), 1, 64))
    points, width = stack.count * finer**size, integrand.outputs + size
    xp = integrand.library(math.prod(batch) * points)

    def over(lattice: Lattice, own: Frame | None) -> Any:
        ys, volumes = lattice.grid(finer, offset=0.0 if other else 0.5)
        cells = [
            xp.minimum(abs(xp.gradient(y)) if len(y) > 1 else xp.ones(1), w.max())
            for y, w in zip(ys, lattice.widths, strict=True)
        ]
        masses = (lattice.on_grid(ys) * volumes).reshape(-1, len(ys[0]), volumes[0].size)
        masses = (masses / masses.sum(axis=(1, 2), keepdims=True)).swapaxes(0, 1)

        def rows(part: tuple[AnyArray, ...]) -> Any:
            y = xp.stack(xp.meshgrid(part[0], *ys[1:], indexing="ij"), axis=-1)

            def widths() -> Float[Array, "Q N N"]:
                each = jnp.stack(jnp.meshgrid(part[2], *cells[1:], indexing="ij"), axis=-1)
                return 1.5 * each.reshape(-1, size, 1) * np.eye(size)

            values = integrand.at(lattice.variables_at(y.reshape(-1, size)), own, widths)

            def weigh(leaf: AnyArray) -> AnyArray:
                leaf = leaf.reshape(len(part[0]), volumes[0].size, *leaf.shape[1:])
                if lattice.integers:  # a function need not be finite at values that never occur
                    occurs = ~(part[1].max(axis=1) < 1e-20)
                    leaf = xp.where(xp.expand_dims(occurs, tuple(range(2, leaf.ndim))), leaf, 0)
                return xp.einsum("rmq,rq...->rm...", part[1], leaf)

            return jax.tree.map(weigh, values)

        sums = in_pieces(xp, rows, (ys[0], masses, cells[0]), volumes[0].size * width)
        return jax.tree.map(lambda v: v.sum(axis=0).reshape(lattice.batch + v.shape[2:]), sums)

    if xp is jnp or not math.prod(batch):
        return map_leading(lambda one: over(*one), (stack, frame), len(batch), points * width)
    stack, frame = flattened((stack, frame), len(batch))
    parts = [
        over(part, jax.tree.map(itemgetter(run.start), frame)) for run, part in runs(stack, frame)
    ]
    return jax.tree.map(lambda *v: np.concatenate(v).reshape(batch + v[0].shape[1:]), *parts)


def _by_points(integrand: _Integrand, mixture: AnyMixture, frame: Frame | None) -> Any:
    """Return several estimates on Richtmyer's evenly spread points, each under its own shift."""
    size = len(integrand.coordinates.bounds)
    draws = int(np.clip(2**25 / _COPIES / math.prod(mixture.batch), 2**12, 2**17))
    primes = (n for n in count(2) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    cube = np.outer(np.arange(draws), np.sqrt(list(islice(primes, size + 1)))) % 1
    shifts = np.random.default_rng(0).random((_COPIES, size + 1))

    def estimate(member: tuple[AnyMixture, Frame | None], shift: Array) -> Any:
        values = integrand.at(_carried(member[0], (shift + cube) % 1), member[1])
        return jax.tree.map(lambda leaf: jnp.mean(1.0 * leaf, axis=0), values)

    def at_all_times(shift: Array) -> Any:
        axes, cost = len(mixture.batch), draws * (integrand.outputs + size**2)
        return map_leading(partial(estimate, shift=shift), (mixture, frame), axes, cost)

    return jax.lax.map(at_all_times, shifts)


def _carried(mixture: AnyMixture, cube: Float[Array, "Q _"]) -> Float[Array, "Q N"]:
    """Carry points of the unit cube onto the mixture. The first coordinate picks a component."""
    mixture = jax.tree.map(jnp.asarray, mixture)
    picks = jnp.searchsorted(jnp.cumsum(mixture.weights)[:-1], cube[:, 0])
    z = ndtri(jnp.clip(cube[:, 1:], 1e-12, 1 - jnp.finfo(cube.dtype).eps))
    if isinstance(mixture, Lattice):
        return mixture.placed(picks, z.T)
    return mixture.means[picks] + jnp.sum(mixture.factors[picks] * z[:, None], axis=-1)
