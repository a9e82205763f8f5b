"""A smooth density from samples of one or two variables, with an estimate of its L1 error.

The samples are counted in cells, and the counts are fitted by Poisson regression. The log density
is a sum of products of each axis's features: a few that make the common families exact, and waves.
Features come in groups, and each group is shrunk by as much as the counts allow, or dropped.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from .._model.coordinates import Circles, Coordinates, nearest_image
from .lattice import Lattice, along_each, outer, summed

Vector = Float[np.ndarray, " _"]
Table = Float[np.ndarray, "*cells"]

FEWEST_SAMPLES = 100
_CELLS = {1: 320, 2: 128}  # along each axis, by the number of variables
_OCTAVES = {1: (4, 8, 16, 32, 64), 2: (4, 8, 16, 32)}  # the last wave of each group
_MIXED_WAVES = 16  # in a product of two axes' features
_LOOSE, _FIRM = 1e-3, 1.0  # precisions of a coefficient's prior
_WIDTH = 0.7  # of a cell's Gaussian, in cells; the ripple of their sum is then 1e-4


class _Group(NamedTuple):
    """Functions on an axis's cells, whose coefficients are shrunk together."""

    features: Sequence[Vector]
    most: float = math.inf  # of the prior's precision; a group with a limit is never dropped
    mixes: bool = True  # whether it is multiplied by the other axis's features


class _Axis(NamedTuple):
    """Cells in the working coordinate."""

    edges: Float[np.ndarray, " cells+1"]
    picks: Int[np.ndarray, " samples"]  # the cell of each sample
    groups: list[_Group]  # the first is the constant
    blur: Float[np.ndarray, "cells cells"]  # the mass in each cell of each cell's Gaussian


def smoothed(
    samples: Float[np.ndarray, "samples N"], coordinates: Coordinates, circles: Circles
) -> tuple[Lattice, float]:
    """Return the density of the samples, and about its L1 error."""
    count, size = samples.shape
    axes = []
    for i, x in enumerate(samples.T):
        own = coordinates.select([i])
        axes.append(_axis(_working(x, own, seed=i), own, circles.period(i), size))
    counts = np.zeros((_CELLS[size],) * size)
    np.add.at(counts, tuple(axis.picks for axis in axes), 1)
    masses, spread = _regression(counts, axes)
    weights, blurs = masses, [axis.blur for axis in axes]
    for _ in range(20):  # Richardson–Lucy steps undo the Gaussians' own width
        ratios = masses / (along_each(blurs, weights) + 1e-300)
        weights = weights * along_each([blur.T for blur in blurs], ratios)
    weights = np.maximum(weights / weights.sum(), 1e-30)  # so that `logpdf` is finite
    centres, widths = zip(*(_gaussians(axis.edges) for axis in axes), strict=True)
    lattice = Lattice(weights, centres, widths, np.zeros((size, 2)), counts.shape, circles)
    limits = [
        _limits(axis.edges, summed(lattice, (i,)), count, coordinates.bounds[i])
        for i, axis in enumerate(axes)
    ]
    error = spread + _misfit(counts, count * along_each(blurs, weights))
    return replace(lattice, limits=np.array(limits)), error


def _axis(y: Vector, coordinate: Coordinates, period: float, size: int) -> _Axis:
    cells, sides = _CELLS[size], np.array([-1, 1])
    ends = np.array([y.min(), y.max()]) + 0.05 * np.ptp(y) * sides
    if period:  # centred on the samples
        middle = np.angle(np.exp(1j * math.tau * y / period).mean()) * period / math.tau
        y, ends = nearest_image(y, middle, period), middle + period * sides / 2
    elif coordinate.is_identity and y.min() * y.max() > 0:  # zero may be an end that is not stated
        ends = np.where(ends * y[0] > 0, ends, 0)
    edges = _edges(y, ends, period, cells)
    picks, (centres, widths) = np.searchsorted(edges[1:-1], y), _gaussians(edges)
    shares = np.bincount(picks, minlength=cells) / len(y)
    images = centres + period * np.array([-1, 0, 1] if period else [0])[:, None, None]
    blur = np.diff(special.ndtr((edges[:, None] - images) / widths).sum(axis=0), axis=0).clip(0)
    groups = [_Group([np.ones(cells)], _LOOSE)]
    for feature in _families(centres, shares, coordinate, period):
        groups.append(_Group([_standardised(feature, shares)], _LOOSE))
    if not period:
        z = _standardised(centres, shares)
        for family in _two_modes(z, shares), [z**3, z**4]:  # the second is a double well's
            groups.append(_Group([_standardised(feature, shares) for feature in family]))
    return _Axis(edges, picks, groups + _waves(size, bool(period)), blur)


def _families(y: Vector, shares: Vector, coordinate: Coordinates, period: float) -> list[Vector]:
    """Return the features of von Mises's family, or of the normal, log-normal, gamma and beta."""
    if period:
        angles = math.tau * y / period
        angles -= np.angle(shares @ np.exp(1j * angles))
        return [np.cos(angles), np.sin(angles)]
    variables, more = [y], []
    if not coordinate.is_identity:
        variables.append(coordinate.to_user(y[:, None])[:, 0])
    elif y[0] * y[-1] > 0:
        variables.append(np.log(abs(y)))
    if np.isfinite(coordinate.bounds).all():
        more.append(coordinate.log_slope(y[:, None])[:, 0])
    return [(each - shares @ each) ** power for each in variables for power in (1, 2)] + more


def _two_modes(z: Vector, shares: Vector) -> list[Vector]:
    """Return the log density of the best mixture of two Gaussians, and its derivatives."""
    floor, parts = np.diff(z).min() ** 2 + 1e-12, np.stack([z < 0, z >= 0])
    for _ in range(50):  # expectation–maximisation
        weights = (parts @ shares)[:, None] + 1e-12
        offsets = z - (parts @ (shares * z))[:, None] / weights
        variances = ((parts * offsets**2) @ shares)[:, None] / weights + floor
        logs = np.log(weights) - (offsets**2 / variances + np.log(variances)) / 2
        parts = special.softmax(logs, axis=0)
    return [np.logaddexp(*logs), parts[0], parts[0] * z, parts[0] * z**2]


def _waves(size: int, periodic: bool) -> list[_Group]:
    """Return Fourier's or Chebyshev's functions of a cell's number, by octaves."""
    octaves, places = _OCTAVES[size], (np.arange(_CELLS[size]) + 0.5) / _CELLS[size]
    k = np.arange(1, octaves[-1] + 1)[:, None]
    turns = (k + 1) // 2 * places + k % 2 / 4
    waves = list(np.cos(math.tau * turns if periodic else k * np.arccos(2 * places - 1)))
    # The first stay in any case, so that the error allows for a slight change of shape.
    later = [_Group(waves[a:b], mixes=b <= _MIXED_WAVES) for a, b in pairwise(octaves)]
    return [_Group(waves[: octaves[0]], _FIRM), *later]


def _standardised(feature: Vector, shares: Vector) -> Vector:
    offsets = feature - shares @ feature
    return offsets / max(math.sqrt(shares @ offsets**2), 1e-4 * np.ptp(offsets), 1e-300)


def _working(x: Vector, coordinate: Coordinates, seed: int) -> Vector:
    """Return the working coordinate. Samples on a wall, or all at one point, get a little room."""
    y = coordinate.from_user(x.clip(*coordinate.bounds[0])[:, None])[:, 0]
    if (walls := np.isfinite(coordinate.bounds[0])).any():
        y = y.clip(-100, 100)
        farthest = 0 if walls.all() else y.max() if walls[0] else y.min()
        y = y.clip(farthest - 30, farthest + 30)
    if np.ptp(y):
        return y
    levels = np.random.default_rng(seed).permutation(np.arange(len(y)) + 0.5) / len(y)
    return y + 1e-12 * max(abs(y[0]), 1) * special.ndtri(levels)


def _edges(y: Vector, ends: Vector, period: float, cells: int) -> Vector:
    """Return edges that crowd smoothly where the samples do, and thin out in tails and gaps."""
    marks = np.quantile(y, (np.arange(64) + 0.5) / 64, method="nearest")

    def distances(points: Vector) -> Float[np.ndarray, "points marks"]:
        gaps = points[:, None] - marks
        return abs(np.sin(math.pi * gaps / period) * period / math.pi if period else gaps)

    neighbourhoods = np.sort(distances(marks))[:, 8]  # each holds an eighth of the samples
    reach = np.maximum(6 * neighbourhoods, 1e-3 * (np.ptp(marks) or np.ptp(y)))
    edges = np.linspace(ends[0], ends[1], cells + 1)
    for _ in range(12):
        crowding = (1 / np.hypot(distances(_gaussians(edges)[0]), reach)).sum(axis=1)
        total = np.append(0, np.cumsum(crowding * np.diff(edges)))
        edges = np.interp(np.linspace(0, total[-1], cells + 1), total, edges)
    return edges


def _gaussians(edges: Vector) -> tuple[Vector, Vector]:
    return (edges[1:] + edges[:-1]) / 2, _WIDTH * np.diff(edges)


def _regression(counts: Table, axes: Sequence[_Axis]) -> tuple[Table, float]:
    """Return each cell's probability, and the L1 error that their posterior spread implies."""
    features = [np.column_stack([f for g in axis.groups for f in g.features]) for axis in axes]
    shape = [each.shape[1] for each in features]
    squares = [(each[:, :, None] * each[:, None]).reshape(len(each), -1) for each in features]
    offset = np.log(outer([np.diff(axis.edges) / np.ptp(axis.edges) for axis in axes]) + 1e-300)
    terms, groups, most = _terms(axes)
    precisions = np.minimum(most, _FIRM)

    def logs(theta: Vector) -> Table:
        table = np.zeros(shape)
        table[*terms] = theta
        return offset + along_each(features, table)

    def projected(values: Table) -> Vector:
        return along_each([each.T for each in features], values)[*terms]

    def pairs() -> tuple[np.ndarray, ...]:
        return tuple(n * each[:, None] + each for n, each in zip(shape, terms, strict=True))

    def covariance(means: Table) -> Float[np.ndarray, "terms terms"]:
        information = along_each([each.T for each in squares], means)[pairs()]
        return np.linalg.inv(information + np.diag(precisions))

    def score(theta: Vector) -> float:
        values = logs(theta)
        return (counts * values - np.exp(values)).sum() - precisions @ theta**2 / 2

    theta, rounds = np.zeros(len(groups)), 0
    theta[0] = math.log(counts.sum())
    for _ in range(200):
        means = np.exp(logs(theta))
        slope, cov = projected(counts - means) - precisions * theta, covariance(means)
        step, before = cov @ slope, score(theta)
        while not score(theta + step) >= before and step.any():
            step = step / 2 * (abs(step).max() > 1e-12)
        theta = theta + step
        if score(theta) - before > 3:  # Newton's steps have yet to converge
            continue
        if (rounds := rounds + 1) > 15:
            break
        # MacKay's rule, made stricter so that noise alone seldom keeps a group.
        freedom = np.bincount(groups, 1 - precisions * cov.diagonal()).clip(1e-9)[groups]
        freedom += 1.5 * np.minimum(freedom, freedom**0.5)
        precisions = (freedom / np.bincount(groups, theta**2)[groups]).clip(_LOOSE, most)
        kept = precisions < 100 * counts.sum()
        terms, groups, most, precisions, theta = (
            each[..., kept] for each in (terms, groups, most, precisions, theta)
        )
    means, table = np.exp(logs(theta)), np.zeros(np.square(shape))
    table[pairs()] = covariance(means)
    masses, variances = means / means.sum(), along_each(squares, table) - 1 / counts.sum()
    return masses, float((masses * np.sqrt(2 / math.pi * variances.clip(0)).clip(0, 2)).sum())


def _terms(
    axes: Sequence[_Axis],
) -> tuple[Int[np.ndarray, "N terms"], Int[np.ndarray, " terms"], Vector]:
    """Return each term's feature along each axis, its group, and the limit of its precision."""
    rows = []
    starts = [np.cumsum([0, *(len(group.features) for group in axis.groups)]) for axis in axes]
    for number, picks in enumerate(product(*(range(len(axis.groups)) for axis in axes))):
        factors = [axis.groups[k] for axis, k in zip(axes, picks, strict=True)]
        alone = np.count_nonzero(picks) < 2
        if alone or all(factor.mixes for factor in factors):
            most = max(factor.most for factor in factors) if alone else math.inf
            spans = (range(own[k], own[k + 1]) for own, k in zip(starts, picks, strict=True))
            rows += [(term, number, most) for term in product(*spans)]
    terms, groups, limits = map(np.array, zip(*rows, strict=True))
    return terms.T, groups, limits


def _misfit(counts: Table, means: Table) -> float:
    """Return the L1 distance from the counts that is surely more than their own noise."""
    whole = np.floor(means)
    noise = 2 * np.exp(special.xlogy(whole + 1, means) - means - special.gammaln(whole + 1))
    excess = abs(counts - means).sum() - noise.sum() - 2 * math.sqrt((means - noise**2).sum())
    return max(float(excess / counts.sum()), 0)


def _limits(edges: Vector, masses: Vector, count: int, bounds: tuple[float, float]) -> Vector:
    """Return the places from which the density is level up to each wall, where it is so."""
    limits = np.array([-np.inf, np.inf])
    for side in np.flatnonzero(np.isfinite(bounds)):
        own, marks = masses[:: 1 - 2 * side], edges[:: 1 - 2 * side]
        k = int(np.searchsorted(np.cumsum(own), 2 / math.sqrt(count)))
        # Near a wall y is the log of the distance, so a level density is its own integral.
        if 0.8 < own[k] / abs(marks[k + 1] - marks[k]) / (own[:k].sum() + own[k] / 2) < 1.25:
            limits[side] = marks[k]
    return limits.clip(-1e30, 1e30)
