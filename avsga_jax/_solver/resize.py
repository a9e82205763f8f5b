"""A start as exactly K components in the solver's coordinates."""

from functools import partial
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._density.gaussians import Gaussians
from .._density.surgery import merged_with, put
from .._ground.derivatives import frozen
from .._math.splits import Split, split_normal
from .._model.coordinates import Coordinates
from .._variational.fitting import fit, surplus
from .._variational.grid import Grid, Stencil, align, log_density
from .flow import Knobs

_MOST_DIRECTIONS = 4
_FITS = 25


class Layout(NamedTuple):
    """Where a start's components go: K pieces, in a table for each number of directions."""

    owners: Int[np.ndarray, " K"]  # the rank by weight of the component that a piece comes from
    pieces: Split

    @classmethod
    def of(cls, given: int, wanted: int, size: int, error: float) -> Self:
        counts = [len(part) for part in np.array_split(np.arange(wanted), min(given, wanted))]
        tables = [
            map(
                np.concatenate,
                zip(*(split_normal(n, size, rank, error) for n in counts), strict=True),
            )
            for rank in range(1, min(size, _MOST_DIRECTIONS) + 1)
        ]
        owners = np.repeat(np.arange(len(counts)), counts)
        return cls(owners, Split(*map(np.stack, zip(*tables, strict=True))))


@eqx.filter_jit
def resize(
    start: Gaussians,
    own: Coordinates,
    wanted: Coordinates,
    layout: Layout,
    directions: Float[Array, "N N"],
    rank: Int[Array, ""],
    knobs: Knobs,
) -> tuple[Gaussians, Float[Array, ""]]:
    """The new mixture, and the L1 error of a fit where one was needed."""
    given, count = len(start.log_weights), len(layout.owners)
    mixture = start
    if given > count:
        mixture = _merge_down(start, count)
    elif given < count:
        mixture = split_up(start, layout, directions, rank)
    if own == wanted and given <= count:
        return mixture, jnp.zeros(())

    stencil = Stencil.of(directions, rank)
    target = partial(_log_density_in, wanted, start, own)
    mixture = fit(carry_over(mixture, own, wanted), target, stencil, knobs.epsilon, _FITS)
    return mixture, frozen(surplus(Grid.of(mixture, stencil), target))


def split_up(start: Gaussians, layout: Layout, directions: Array, rank: Array) -> Gaussians:
    choice = jnp.minimum(rank, len(layout.pieces.weights)) - 1
    weights, centres, widths = (table[choice] for table in layout.pieces)
    owners = jnp.argsort(-frozen(start.log_weights))[layout.owners]
    log_weights, means, factors = (leaf[owners] for leaf in start)
    turns = align(frozen(factors), directions) if len(directions) > 1 else jnp.ones_like(factors)
    return Gaussians(
        log_weights + jnp.log(weights),
        means + jnp.einsum("kij,kjl,kl->ki", factors, turns, centres),
        factors @ jnp.linalg.cholesky((turns * widths[:, None] ** 2) @ turns.mT),
    )


def _merge_down(start: Gaussians, count: int) -> Gaussians:
    """Merge the cheapest pair, again and again."""
    given = len(start.log_weights)

    def merge(carry: tuple[Gaussians, Array], _: None) -> tuple[tuple[Gaussians, Array], None]:
        mixture, alive = carry
        costs = jax.vmap(merged_with, (None, 0))(frozen(mixture), jnp.arange(given))[1]
        costs = jnp.where(alive & alive[:, None], costs, jnp.inf)
        gone, kept = jnp.divmod(jnp.argmin(costs), given)
        return (
            put(mixture, kept, merged_with(mixture, gone)[0], kept),
            alive.at[gone].set(False),
        ), None

    (mixture, alive), _ = jax.lax.scan(merge, (start, jnp.ones(given, bool)), length=given - count)
    return jax.tree.map(lambda leaf: leaf[jnp.flatnonzero(alive, size=count)], mixture)


def carry_over(mixture: Gaussians, own: Coordinates, wanted: Coordinates) -> Gaussians:
    """Each component through the tangent of the change of coordinate: a guess for `fit`."""
    if own == wanted:
        return mixture
    low, high = np.transpose(wanted.bounds)
    slopes = jnp.exp(own.log_slope(mixture.means))
    margins = jnp.minimum(slopes * jnp.linalg.norm(mixture.factors, axis=-1), (high - low) / 4)
    means = wanted.from_user(jnp.clip(own.to_user(mixture.means), low + margins, high - margins))
    slopes *= jnp.exp(-wanted.log_slope(means))
    return Gaussians(mixture.log_weights, means, slopes[..., None] * mixture.factors)


def _log_density_in(
    wanted: Coordinates, mixture: Gaussians, own: Coordinates, points: Float[Array, "N P"]
) -> Float[Array, " P"]:
    if own == wanted:
        return log_density(mixture, points)
    x = wanted.to_user(points.T)
    inside = own.contains(x)
    y = own.from_user(jnp.where(inside[:, None], x, own.to_user(mixture.means[0])))
    stretch = jnp.sum(wanted.log_slope(points.T) - own.log_slope(y), axis=1)
    return jnp.where(inside, log_density(mixture, y.T) + stretch, -1e300)
