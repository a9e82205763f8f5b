"""The first mixture: a start split into K components, along the non-linear directions."""

import math
from functools import cache, partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._control import tuning
from .._control.engine import Problem
from .._control.stops import Stops, stops_of
from .._density.gaussians import Gaussians, merged_with, put
from .._density.lattice import AnyMixture, Lattice
from .._density.mixture import fit_mixture
from .._density.start import carry_over
from .._ground.checks import as_floats, is_traced
from .._ground.tracing import stop_gradient
from .._math.quadrature import DENSE
from .._math.triangular import invert_lower
from .._model.coordinates import Coordinates
from .._model.operator import Operator
from .cubature import Cubature, Points, align, fit, surplus

_ROUNDING = 1e-20


class Split(NamedTuple):
    """`N(0, I) ≈ Σ weights · N(centres, diag(widths²))`, with exactly its mean and covariance."""

    weights: Float[np.ndarray, " K"]
    centres: Float[np.ndarray, "K N"]
    widths: Float[np.ndarray, "K N"]


def _grid_shape(count: int, directions: int) -> list[int]:
    """The most even grid that has at most `count` cells, longest side first."""
    shape = [1] * directions
    while True:
        for axis in np.argsort(shape, kind="stable"):
            if math.prod(shape) // shape[axis] * (shape[axis] + 1) <= count:
                shape[axis] += 1
                break
        else:
            return sorted(shape, reverse=True)


@cache
def split_normal(count: int, size: int, directions: int, error: float) -> Split:
    """`count` pieces in `size` variables, spread along the first few, within about `error`."""
    shape = _grid_shape(count, directions) + [1] * (size - directions)
    lines = [_split_line(side, error / directions) for side in shape]
    cells = np.indices(shape).reshape(size, -1)
    weights, centres, widths = (
        np.stack([line[field][cell] for line, cell in zip(lines, cells, strict=True)], axis=-1)
        for field in range(3)
    )
    weights = weights.prod(axis=-1)

    # A count that fills no grid is made up by halving the heaviest cells.
    _, (_, offset), (narrowing, _) = _split_line(2, error)
    for turn in range(count - len(weights)):
        heaviest, axis = np.argmax(weights), (directions - 1 - turn) % directions
        step = np.eye(size)[axis] * offset * widths[heaviest, axis]
        weights[heaviest] /= 2
        widths[heaviest, axis] *= narrowing
        weights = np.append(weights, weights[heaviest])
        widths = np.vstack([widths, widths[heaviest]])
        centres = np.vstack([centres, centres[heaviest] + step])
        centres[heaviest] -= step
    return Split(weights, centres, widths)


@cache
def _split_line(count: int, error: float) -> tuple[Float[np.ndarray, " K"], ...]:
    """Weights, centres and widths of the narrowest evenly spaced pieces that are within `error`."""
    if count == 1:
        return np.ones(1), np.zeros(1), np.ones(1)
    narrow, wide = tuning.NARROWEST_PIECE, 1.0
    for _ in range(12):
        width = (narrow + wide) / 2
        if _best_spacing(count, width)[0] <= error:
            wide = width
        else:
            narrow = width
    width = min(wide, 0.9998)
    _, weights, centres = _best_spacing(count, width)
    return weights, centres, np.full(count, width)


def _best_spacing(
    count: int, width: float
) -> tuple[float, Float[np.ndarray, " K"], Float[np.ndarray, " K"]]:
    """The L1 error, weights and centres of the best trapezoid rule for `N(0, 1−w²) ∗ N(0, w²)`."""
    reaches = np.linspace(0.5, 7.0, 66)[:, None]
    centres = reaches * np.linspace(-1, 1, count)
    weights = np.exp(-(centres**2) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    centres *= np.sqrt((1 - width**2) / np.sum(weights * centres**2, axis=1, keepdims=True))

    x, dx = np.linspace(0.0, 8.0, 161, retstep=True)
    pieces = np.exp(-(((x[:, None, None] - centres) / width) ** 2) / 2) / width
    gaps = np.sum(weights * pieces, axis=-1) - np.exp(-(x[:, None] ** 2) / 2)
    errors = 2 * dx * np.abs(gaps).sum(axis=0) / np.sqrt(2 * np.pi)
    best = np.argmin(errors)
    return errors[best], weights[best], centres[best]


class Initial(NamedTuple):
    """What a run needs of its start, whatever its size."""

    t: Float[Array, ""]
    mixture: AnyMixture  # in the start's own coordinates
    step: Float[Array, ""]
    directions: Float[Array, "N N"]
    rank: Int[Array, ""]
    cubature: Cubature
    stops: Stops

    @classmethod
    def at(
        cls,
        operator: Operator,
        t: Array,
        mixture: Gaussians,
        step: Array,
        span: tuple[Array, Array],
    ) -> Self:
        """With the directions in which the model is non-linear at times within the span."""
        directions, rank = _nonlinear_directions(operator, mixture, *span)
        return cls(t, mixture, step, directions, rank, Cubature.of(directions, rank), Stops())

    @staticmethod
    def of(problem: Problem, tau: ArrayLike) -> "Initial":
        initial = _initial(problem.outline(), as_floats(tau, "tau"))
        if problem.operator.size <= DENSE or is_traced(initial):
            return initial
        return initial._replace(cubature=initial.cubature.trimmed())

    def resized(
        self, problem: Problem, components: int, epsilon: Any, error: Any
    ) -> tuple[Gaussians, Float[Array, ""]]:
        """The start in this many components, split within `error`, and any further misfit."""
        within = 2.0 ** math.floor(math.log2(max(error, 1e-12)))  # so that few tables are made
        layout = Layout.of(problem.start_components, components, problem.operator.size, within)
        own, wanted = problem.start_coordinates, problem.operator.coordinates
        return _resize(self.mixture, own, wanted, layout, self.directions, self.rank, epsilon)


@eqx.filter_jit
def _initial(problem: Problem, tau: Float[Array, ""]) -> Initial:
    operator, span = problem.operator, (problem.t0, problem.ts[-1])
    t, mixture, step = problem.first_mixture(tau)
    rough = carry_over(
        stop_gradient(mixture).rough(), problem.start_coordinates, operator.coordinates
    )
    initial = Initial.at(operator, t, rough, step, span)
    return initial._replace(mixture=mixture, stops=stops_of(operator, rough, *span))


def _nonlinear_directions(
    operator: Operator, mixture: Gaussians, t0: Float[Array, ""], t1: Float[Array, ""]
) -> tuple[Float[Array, "N N"], Int[Array, ""]]:
    """Covectors as rows, the most non-linear first, and how many of them matter."""
    operator, mixture, t0, t1 = stop_gradient((operator, mixture, t0, t1))
    size = operator.size
    if size == 1:
        return jnp.ones((1, 1)), jnp.ones((), int)
    factor = jnp.linalg.cholesky(mixture.cov)
    inverse = invert_lower(factor)

    def whitened(z: Float[Array, " N"], t: Float[Array, ""]) -> tuple[Array, Array]:
        x = mixture.mean + factor @ z
        return inverse @ operator.drift(t, x), inverse @ operator.diffusion(t, x) @ inverse.T

    rng = np.random.default_rng(0)
    count = 2 * size + 4
    probes = np.multiply.outer(tuning.PROBE_REACHES, rng.standard_normal((count, size))).reshape(
        -1, size
    )
    times = t0 + (t1 - t0) * rng.random(count // 2).repeat(2)
    slopes = jax.vmap(jax.jacfwd(whitened))(probes, jnp.tile(times, len(tuning.PROBE_REACHES)))
    drift, noise = (jnp.where(jnp.isfinite(slope), slope, 0) for slope in slopes)

    # Probes come in pairs that share a time, so that a drive does not count as non-linearity.
    bends = jnp.concatenate(
        [drift[::2] - drift[1::2], noise[::2].reshape(len(noise) // 2, -1, size)], 1
    )
    grams = (bends.mT @ bends).reshape(len(tuning.PROBE_REACHES), -1, size, size).sum(axis=1)
    scales = jnp.trace(grams, axis1=1, axis2=2) + _ROUNDING * jnp.sum(drift**2) + 1e-300
    gram = jnp.tensordot(np.array([1, 0.3, 0.01]) / scales, grams, 1)

    # What feeds a non-linear direction, as a velocity does a position, is transformed with it.
    linear = jnp.mean(drift[:count], axis=0)
    linear /= jnp.linalg.norm(linear) + 1e-300
    gram = jax.lax.fori_loop(1, size, lambda _, g: g + linear.T @ g @ linear, gram)
    values, vectors = jnp.linalg.eigh(gram)
    signs = jnp.where(probes[0] @ vectors < 0, -1, 1)
    return (vectors * signs).T[::-1] @ inverse, jnp.maximum(
        jnp.sum(values > tuning.LEAST_NONLINEARITY * values[-1]), 1
    )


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
            for rank in range(1, min(size, tuning.MOST_DIRECTIONS) + 1)
        ]
        owners = np.repeat(np.arange(len(counts)), counts)
        return cls(owners, Split(*map(np.stack, zip(*tables, strict=True))))


@eqx.filter_jit
def _resize(
    start: AnyMixture,
    own: Coordinates,
    wanted: Coordinates,
    layout: Layout,
    directions: Float[Array, "N N"],
    rank: Int[Array, ""],
    epsilon: Float[Array, ""],
) -> tuple[Gaussians, Float[Array, ""]]:
    """The new mixture, and the L1 error of a fit where one was needed."""
    count = len(layout.owners)
    if isinstance(start, Lattice):
        draws = stop_gradient(start).draw(jax.random.key(0), tuning.DRAWS * (count + 20))
        mixture = fit_mixture(draws, count)
    elif start.count > count:
        mixture = _merge_down(start, count)
    else:
        mixture = split_up(start, layout, directions, rank) if start.count < count else start
        if own == wanted:
            return mixture, jnp.zeros(())

    cubature = Cubature.of(directions, rank)
    target = partial(_log_density_in, wanted, start, own)
    mixture = fit(carry_over(mixture, own, wanted), target, cubature, epsilon, tuning.START_FITS)
    return mixture, stop_gradient(surplus(Points.of(mixture, cubature), target))


def split_up(start: Gaussians, layout: Layout, directions: Array, rank: Array) -> Gaussians:
    choice = jnp.minimum(rank, len(layout.pieces.weights)) - 1
    weights, centres, widths = (table[choice] for table in layout.pieces)
    owners = jnp.argsort(-stop_gradient(start.log_weights))[layout.owners]
    log_weights, means, factors = (leaf[owners] for leaf in start)
    turns = (
        align(stop_gradient(factors), directions) if len(directions) > 1 else jnp.ones_like(factors)
    )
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
        costs = jax.vmap(merged_with, (None, 0))(stop_gradient(mixture), jnp.arange(given))[1]
        costs = jnp.where(alive & alive[:, None], costs, jnp.inf)
        gone, kept = jnp.divmod(jnp.argmin(costs), given)
        return (
            put(mixture, kept, merged_with(mixture, gone)[0], kept),
            alive.at[gone].set(False),
        ), None

    (mixture, alive), _ = jax.lax.scan(merge, (start, jnp.ones(given, bool)), length=given - count)
    return jax.tree.map(lambda leaf: leaf[jnp.flatnonzero(alive, size=count)], mixture)


def _log_density_in(
    wanted: Coordinates, mixture: AnyMixture, own: Coordinates, points: Float[Array, "N P"]
) -> Float[Array, " P"]:
    if own == wanted:
        return mixture.logpdf(points.T)
    x = wanted.to_user(points.T)
    inside = own.contains(x)
    y = own.from_user(jnp.where(inside[:, None], x, own.to_user(jnp.zeros(len(points)))))
    stretch = jnp.sum(wanted.log_slope(points.T) - own.log_slope(y), axis=1)
    return jnp.where(inside, mixture.logpdf(y) + stretch, -1e300)
