"""The first mixture: a start split into K components, along the non-linear directions."""

import math
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._control.engine import Problem
from .._control.stops import Stops, Time, stops_of
from .._density.gaussians import Gaussians
from .._density.lattice import AnyMixture, Lattice
from .._density.mixture import fit_mixture
from .._density.start import carry_over
from .._ground.backend import AnyArray, namespace, scan, to_host
from .._ground.host import run_once
from .._ground.tracing import stop_gradient
from .._math.triangular import cholesky, invert_lower
from .._math.vectorised import Vectorised
from .._model.coordinates import Coordinates
from .._model.operator import Operator
from .cubature import Cubature, Points, align, fit, surplus
from .merging import merged_with, put

_MOST_DIRECTIONS = 4  # along which a start is split; more leave under two pieces along each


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
    narrow, wide = 0.45, 1.0  # overlap makes a mixture flexible, so narrower pieces gain nothing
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

    t: Time
    mixture: AnyMixture  # in the start's own coordinates
    step: Time
    directions: Float[AnyArray, "N N"]
    rank: Int[AnyArray, ""]
    stops: Stops

    @classmethod
    def at(
        cls, operator: Operator, t: Time, mixture: Gaussians, step: Time, span: tuple[Time, Time]
    ) -> Self:
        """Return it with the directions in which the model is non-linear within the span."""
        found = _nonlinear_directions(*stop_gradient((operator, mixture, *span)))
        return cls(t, mixture, step, *found, Stops())

    @staticmethod
    def of(problem: Problem, tau: Any) -> "Initial":
        return run_once(0, _initial, problem, tau + np.zeros(()))

    @property
    def cubature(self) -> Cubature:
        return Cubature.of(self.directions, self.rank)

    def resized(
        self, problem: Problem, components: int, epsilon: Any, error: Any
    ) -> tuple[Gaussians, Float[AnyArray, ""]]:
        """Return the start in so many components, split within `error`, and any other misfit."""
        within = 2.0 ** math.floor(math.log2(max(error, 1e-12)))  # so that few tables are made
        layout = Layout.of(problem.start_components, components, problem.operator.size, within)
        own, wanted = problem.start_coordinates, problem.operator.coordinates
        return run_once(0, _resize, self._replace(stops=Stops()), own, wanted, layout, epsilon)


def _initial(problem: Problem, tau: Float[AnyArray, ""]) -> Initial:
    operator, span = problem.operator, (problem.t0, problem.ts[-1])
    t, mixture, step = problem.first_mixture(tau)
    rough = stop_gradient(mixture).rough()
    rough = carry_over(rough, problem.start_coordinates, operator.coordinates)
    initial = Initial.at(operator, t, rough, step, span)
    return initial._replace(mixture=mixture, stops=stops_of(operator, rough, *span))


def _slopes(operator: Operator, _: Array, event: Array) -> tuple[Array, ...]:
    """Return the drift's Jacobian, and any of the diffusion. `event` is a time and a place."""
    t, x = event[0], event[1:]
    fields = operator.drift, operator.diffusion
    return tuple(jax.jacfwd(field, 1)(t, x) for field in fields[: 2 - operator.additive])


def _nonlinear_directions(
    operator: Operator, mixture: Gaussians, t0: Time, t1: Time
) -> tuple[Float[AnyArray, "N N"], Int[AnyArray, ""]]:
    """Return covectors as rows, the most non-linear first, and how many of them matter."""
    xp, size = namespace(operator, mixture, t0, t1), operator.size
    if size == 1:
        return np.ones((1, 1)), np.ones((), int)
    factor = cholesky(mixture.cov)
    inverse, rng, count = invert_lower(factor), np.random.default_rng(0), 2 * size + 4
    # Non-linearity may lie far from a start, but counts for less there.
    reaches, shares = np.array([[1, 3, 30], [1, 0.3, 0.01]])
    probes = np.multiply.outer(reaches, rng.standard_normal((count, size))).reshape(-1, size)
    times = t0 + (t1 - t0) * np.tile(rng.random(count // 2).repeat(2), len(reaches))
    events = xp.column_stack([times, mixture.mean + probes @ factor.T])
    drift, *noise = Vectorised(_slopes, operator, size + 1).at(np.zeros(()), events)
    drift = xp.where(xp.isfinite(drift := inverse @ drift @ factor), drift, 0)
    # Probes come in pairs that share a time, so that a drive does not count as non-linearity.
    bends = drift[::2] - drift[1::2]
    if noise:
        slopes = inverse @ (noise[0][::2] @ factor).transpose(0, 3, 1, 2) @ inverse.T
        slopes = xp.where(xp.isfinite(slopes), slopes, 0).reshape(len(slopes), size, -1)
        bends = xp.hstack([bends, slopes.mT])
    grams = (bends.mT @ bends).reshape(len(reaches), -1, size, size).sum(axis=1)
    rounding = 1e-20 * (drift**2).sum() + 1e-300
    gram = xp.tensordot(shares / (grams.trace(0, 1, 2) + rounding), grams, 1)

    # What feeds a non-linear direction, as a velocity does a position, is transformed with it.
    linear = drift[:count].mean(axis=0)
    linear /= xp.linalg.norm(linear) + 1e-300
    gram = scan(xp, lambda g, _: (g + linear.T @ g @ linear, None), gram, np.arange(size - 1))[0]
    values, vectors = xp.linalg.eigh(xp.nan_to_num(gram))
    directions = (vectors * xp.where(probes[0] @ vectors < 0, -1, 1)).T[::-1] @ inverse
    return directions, xp.maximum((values > 1e-4 * values[-1]).sum(), 1)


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


def _resize(
    initial: Initial, own: Coordinates, wanted: Coordinates, layout: Layout, epsilon: AnyArray
) -> tuple[Gaussians, Float[AnyArray, ""]]:
    """Return the new mixture, and the L1 error of a fit where one was needed."""
    start, cubature, count = initial.mixture, initial.cubature, len(layout.owners)
    if isinstance(start, Lattice):
        mixture = to_host(_from_draws(stop_gradient(start), count))
    elif start.count > count:
        mixture = _merge_down(start, count)
    else:
        mixture = split_up(start, layout, initial) if start.count < count else start
        if own == wanted:
            return mixture, np.zeros(())
    target = partial(_log_density_in, wanted, start, own)
    mixture = fit(carry_over(mixture, own, wanted), target, cubature, epsilon, steps=25)
    return mixture, stop_gradient(surplus(Points.of(mixture, cubature), target))


@partial(jax.jit, static_argnums=1)
def _from_draws(start: Lattice, count: int) -> Gaussians:
    return fit_mixture(start.draw(jax.random.key(0), 100 * (count + 20)), count)


def split_up(start: Gaussians, layout: Layout, initial: Initial) -> Gaussians:
    """Return the start in the layout's pieces, which lie along the non-linear directions."""
    xp, directions = namespace(start, layout, initial), initial.directions
    choice = xp.minimum(initial.rank, len(layout.pieces.weights)) - 1
    weights, centres, widths = (xp.asarray(table)[choice] for table in layout.pieces)
    owners = xp.argsort(-stop_gradient(start.log_weights), stable=True)[layout.owners]
    log_weights, means, factors = (xp.asarray(leaf)[owners] for leaf in start)
    turns = align(stop_gradient(factors), directions) if len(directions) > 1 else np.ones((1, 1))
    return Gaussians(
        log_weights + xp.log(weights),
        means + (factors @ turns @ centres[..., None])[..., 0],
        factors @ cholesky((turns * widths[:, None] ** 2) @ turns.mT),
    )


def _merge_down(start: Gaussians, count: int) -> Gaussians:
    """Merge the cheapest pair, again and again."""
    xp, places = namespace(start), np.arange(start.count)

    def merge(carry: tuple[Gaussians, AnyArray], _: Any) -> tuple[Any, None]:
        mixture, alive = carry
        costs = scan(
            xp, lambda _, m: (None, merged_with(stop_gradient(mixture), m)[1]), None, places
        )
        gone, kept = xp.divmod(
            xp.where(alive & alive[:, None], costs[1], np.inf).argmin(), len(places)
        )
        return (
            put(mixture, kept, merged_with(mixture, gone)[0], kept),
            alive & (places != gone),
        ), None

    mixture, alive = scan(xp, merge, (start, places >= 0), places[count:])[0]
    return jax.tree.map(itemgetter(xp.argsort(~alive, stable=True)[:count]), mixture)


def _log_density_in(
    wanted: Coordinates, mixture: AnyMixture, own: Coordinates, points: Float[AnyArray, "N P"]
) -> Float[AnyArray, " P"]:
    if own == wanted:
        return mixture.logpdf(points.T)
    xp, x = namespace(mixture, points), wanted.to_user(points.T)
    inside = own.contains(x)
    y = own.from_user(xp.where(inside[:, None], x, own.to_user(np.zeros(len(points)))))
    stretch = (wanted.log_slope(points.T) - own.log_slope(y)).sum(axis=1)
    return xp.where(inside, mixture.logpdf(y) + stretch, -1e300)
