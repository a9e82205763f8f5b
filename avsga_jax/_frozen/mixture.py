"""From the lattice's own weights, which are signed, to a true mixture.

Each axis is fitted by least squares with Gaussians that are more and narrower, in the working
coordinate. Those weights are nearly the density itself, so little is lost by clipping them at 0.
Towards a wall or a joint the Gaussians crowd together, to follow the kink or the power there.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._density.lattice import Lattice, along
from .._density.lifted import EXACT_WIDTH
from .._ground import backend
from .._ground.backend import (
    AnyArray,
    choose,
    constant,
    identity,
    inverse,
    namespace,
    run_sized,
    scan,
)
from .._model.coordinates import Circles, nearest_image
from .._model.operator import Operator
from .box import Box
from .integers import Integer
from .layout import count_joints
from .tables import circle, table
from .variables import FAR, OUTWARDS, Open, Pair, Periodic, Stretched, Variable, Walled

# Gaussians for each site at τ = 1e-4, in one to four variables. With fewer the weights swing below
# zero, and at 1.35 clipping them was most of toggle's error; but memory grows as the N-th power.
OVERSAMPLING = (1.7, 1.7, 1.5, 1.35)
_SAMPLES = 3  # points of the fit for each Gaussian


class Fit(NamedTuple):
    """The Gaussians along one axis, and linear maps of the lattice's weights along it."""

    weights: Float[AnyArray, "m n"]  # gives those of the Gaussians
    misfit: Float[AnyArray, "samples n"]  # gives the mass that they misplace, in each small cell
    masses: Float[AnyArray, " n"]  # gives the mass
    centres: Float[AnyArray, " m"]
    widths: Float[AnyArray, " m"]
    limits: Pair  # as a `Lattice`'s


def to_mixtures(
    operator: Operator, variables: Sequence[Variable], boxes: AnyArray, cs: AnyArray, tau: float
) -> tuple[Lattice, Float[AnyArray, " T"]]:
    """Return the mixture for each box and weights of mass 1, and about its error in L1."""
    xp, sites = namespace(boxes, cs), cs.shape[1:]
    counts = shape_for(operator, [variable.count for variable in variables], tau)

    def in_box(box: Box, cs: AnyArray) -> tuple[Any, ...]:
        fits = [_fit_of(v, box[i], counts[i], tau) for i, v in enumerate(variables)]
        weights, error = run_sized(cs[0].size, _weighted, fits, cs)
        centres, widths, limits = zip(*(fit[3:] for fit in fits), strict=True)
        shared = centres, widths, xp.array(limits)
        shared = jax.tree.map(lambda x: xp.broadcast_to(x, (len(cs), *x.shape)), shared)
        return weights, *shared, error

    weights, centres, widths, limits, error = backend.map_by_key(xp, in_box, boxes, cs)
    circles = Circles(tuple(v.circle if isinstance(v, Periodic) else None for v in variables))
    mixtures = Lattice(weights, centres, widths, limits, sites, circles)
    if (own := operator.counts) is not None:
        origin = constant(xp, xp.broadcast_to(own.origin, (len(cs), operator.size)))
        integers = operator.geometry.integers
        mixtures = replace(mixtures, integers=integers, origin=origin, lift=own.lift)
    return mixtures, constant(xp, error)


def _weighted(fits: Sequence[Fit], cs: AnyArray) -> tuple[AnyArray, Float[AnyArray, " T"]]:
    xp, signed, error, axes = namespace(cs), cs, 0, tuple(range(1, cs.ndim))
    for i, fit in enumerate(fits):
        signed, marginal = along(i + 1, fit.weights, signed), cs
        for k, other in enumerate(fits):
            marginal = along(k + 1, other.masses[None], marginal) if k != i else marginal
        error += abs(marginal.reshape(len(cs), -1) @ fit.misfit.T).sum(axis=1)
    # A ripple is a few sites long. The least weight keeps `logpdf` finite.
    is_smooth = any(fit.misfit.shape[0] > 1 for fit in fits)
    weights = scan(xp, _cancelled, signed, np.arange(8))[0] if is_smooth else signed
    weights = xp.maximum(weights, 1e-30)
    error += abs(weights - signed).sum(axes) + abs(1 - signed.sum(axes))
    return weights / weights.sum(axes, keepdims=True), error


def _cancelled(weights: AnyArray, _: Any) -> tuple[AnyArray, None]:
    """Pass each negative weight on to its neighbours. Clipping alone would bias the moments."""
    xp = namespace(weights)
    debts = xp.minimum(weights, 0)
    weights, shared = weights - debts, debts / (2 * weights.ndim - 2)
    for i in range(1, weights.ndim):
        first, last, but_last, but_first = (
            shared[(slice(None),) * i + (slice(*ends),)]
            for ends in [(1,), (-1, None), (-1,), (1, None)]
        )
        weights += xp.concatenate([first, but_last], i) + xp.concatenate([but_first, last], i)
    return weights, None


def shape_for(operator: Operator, sites: Sequence[int], tau: float) -> tuple[int, ...]:
    """Return the number of Gaussians along each axis. A tighter τ needs wider ones, and so more."""
    finer = OVERSAMPLING[min(operator.size, 4) - 1] * max(_width(tau) / _width(1e-4), 1) ** 2
    ends = np.isfinite(operator.coordinates.bounds).sum(axis=1) + 2 * count_joints(operator)
    return tuple(math.ceil(finer * n + k * _crowd(tau)) for n, k in zip(sites, ends, strict=True))


def _width(tau: float) -> float:
    """Return it in spacings. Even Gaussians add up to a ripple of `2 exp(−2π² width²)`, or τ/10."""
    return math.sqrt(math.log(20 / tau) / 2) / math.pi


def _crowd(tau: float) -> float:
    """Return how many Gaussians are added towards a wall, or on one side of a joint."""
    return 1.8 * math.log(1 / tau)


def _fit_of(variable: Variable, ends: Pair, count: int, tau: float) -> Fit:
    if isinstance(variable, Integer):
        return _integer_fit(variable, ends, count, tau)
    if isinstance(variable, Walled):
        return _graded_fit(variable, ends, count, tau)
    if isinstance(variable, Stretched):
        return _stretched_fit(variable, ends, count, _width(tau))
    even = partial(_even_fit, variable.count, count, _width(tau), variable.cut)
    fit, length = even(False), ends[1] - ends[0]
    if isinstance(variable, Periodic):
        fit = choose(namespace(ends), variable.touches(ends)[0], even(True), fit)
    return fit._replace(centres=ends[0] + length * fit.centres, widths=length * fit.widths)


def _integer_fit(variable: Integer, ends: Pair, count: int, tau: float) -> Fit:
    """Return a Gaussian with no width for each value of a window, or else the even fit."""
    xp, exact = variable.xp, variable.is_exact(ends)
    smooth = partial(_fit_of, Open(variable.count, False, False), ends, count, tau)
    if xp is np and variable.widest and not exact:
        return smooth()
    sites, alone = variable.window(ends), variable.widest is not None or exact is True
    count = sites if alone else count  # at a fixed size both kinds have one shape
    weights = identity(xp, sites) if alone else np.eye(count, sites)
    misfit = np.zeros((1 if alone else _SAMPLES * count, sites))
    gaussians = ends[0] + 0.5 + np.arange(count), np.full(count, EXACT_WIDTH)
    window = Fit(weights, misfit, np.ones(sites), *gaussians, FAR * OUTWARDS)
    return window if alone else choose(xp, exact, window, smooth())


@lru_cache(maxsize=64)
def _even_fit(sites: int, count: int, width: float, cut: bool, around: bool) -> Fit:
    """Return the fit on the unit interval, where the box makes no difference."""
    xi = (np.arange(_SAMPLES * count) + 0.5) / (_SAMPLES * count)
    centres, widths = (np.arange(count) + 0.5) / count, np.full(count, width / count)
    own = circle(sites) if around else table(sites, (cut, cut))
    offsets = nearest_image(xi[:, None] - centres, 0, float(around))
    maps = _least_squares(offsets, widths, np.full_like(xi, 1 / len(xi)), own.values(xi, 1 - xi))
    return Fit(*maps, own.masses, centres, widths, FAR * OUTWARDS)


def _stretched_fit(variable: Stretched, ends: Pair, count: int, width: float) -> Fit:
    """Return the fit by Gaussians that are even in z, and so widen along the tails."""
    xi, length = (np.arange(_SAMPLES * count) + 0.5) / (_SAMPLES * count), ends[1] - ends[0]
    (x, slopes, _), (own,) = variable.chart(ends[0] + length * xi), variable.pieces(ends)[1]
    slopes, middles = length * slopes, slice(_SAMPLES // 2, None, _SAMPLES)
    centres, widths = x[middles], slopes[middles] * width / count
    values = own.values(xi, 1 - xi, 1 / slopes)
    maps = _least_squares(x[:, None] - centres, widths, slopes / len(xi), values)
    return Fit(*maps, own.masses, centres, widths, FAR * OUTWARDS)


def _least_squares(
    offsets: AnyArray, widths: AnyArray, volumes: AnyArray, values: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Fit the masses in cells that lie at these offsets from each Gaussian."""
    xp = namespace(offsets, values)
    gaussians = xp.exp(-xp.minimum((offsets / widths) ** 2, 200) / 2) / (widths * math.tau**0.5)
    design, masses = volumes[:, None] * gaussians, volumes[:, None] * values
    weights = inverse(xp, design.T @ design) @ (design.T @ masses)
    return weights, design @ weights - masses


def _graded_fit(variable: Walled, ends: Pair, count: int, tau: float) -> Fit:
    xp, (knots, tables) = namespace(ends), variable.pieces(ends)
    knots, powers = constant(xp, (knots, xp.array([tables[0].powers[0], tables[-1].powers[1]])))
    length, touches = knots[-1] - knots[0], variable.touches(ends)
    # The working coordinate never reaches a wall, so stop where the mass beyond is negligible.
    # Past a depth of 60, wider components would spoil the moments.
    gaps = length * xp.exp(xp.maximum(math.log(tau / 30) / (powers + 1), -60))
    inner = ends - OUTWARDS * touches * xp.maximum(gaps, 1e-14 * abs(ends))
    low, high, middle = constant(xp, variable.to_working(xp.append(inner, ends.mean())))

    def gradings(y: Float[AnyArray, " P"]) -> Float[AnyArray, "P _"]:
        """Return coordinates that are even in z, and that stretch near each wall and joint."""
        z = constant(xp, variable.from_working(y[:, None]))
        walls = xp.arcsinh((y[:, None] - middle - 3 * OUTWARDS) / 2)
        joints = xp.arcsinh((z - knots[1:-1]) / (length * tau**0.5 / 4))
        return xp.concatenate([z, walls, joints], axis=1)

    shares = max(_crowd(tau), count / 5) * xp.append(touches, np.full(len(knots) - 2, 2))
    shares *= xp.minimum(1, 0.6 * count / (shares.sum() + 1e-300))
    first, last = gradings(xp.array([low, high]))
    slopes = xp.append(count - shares.sum(), shares) / (last - first)
    wanted = np.arange(2 * _SAMPLES * count + 1) / (2 * _SAMPLES)

    def evened(y: AnyArray, _: Any) -> tuple[AnyArray, None]:
        return xp.interp(wanted, (gradings(y) - first) @ slopes, y), None

    marks = scan(xp, evened, low + (high - low) * wanted / count, np.arange(6))[0]
    y, volumes, centres = marks[1::2], xp.diff(marks[::2]), marks[_SAMPLES :: 2 * _SAMPLES]
    widths, z = _width(tau) * xp.diff(marks[:: 2 * _SAMPLES]), variable.from_working(y)
    stretch = xp.exp(variable.coordinate.log_slope(y[:, None])[:, 0]) / variable.chart(z)[1]
    values = variable.values(ends, z, stretch)
    level = touches & (abs(powers) < 1e-3) & ~variable.vanishes
    limits = xp.where(level, centres[np.array([2, -3])], FAR * OUTWARDS)
    maps = _least_squares(y[:, None] - centres, widths, volumes, values)
    return Fit(*maps, xp.concatenate([t.masses for t in tables]), centres, widths, limits)
