"""Means and covariances of the user's variables, under mixtures in the working coordinates.

Every function here takes mixtures stacked along any leading axes.
"""

from functools import partial
from math import isfinite

import numpy as np
from jaxtyping import Float

from .._ground.backend import AnyArray, namespace, special
from .._ground.batches import flattened
from .._ground.host import changes, hosted, in_pieces, run_once
from .._model.coordinates import Coordinates, Frame, outwards
from .gaussians import Gaussians
from .lattice import AnyMixture, Lattice, circles_of, integers_of, marginal, summed

# Trapezoid nodes over ±9σ. The logistic map's poles then cost under 1e-10 up to σ = 8.
_Z = np.linspace(-9, 9, 193)
_WEIGHTS = np.exp(-(_Z**2) / 2) / np.exp(-(_Z**2) / 2).sum()

_Bounds = tuple[float, float]


def mean(
    mixture: AnyMixture, coordinates: Coordinates, frame: Frame | None
) -> Float[AnyArray, "*batch N"]:
    return run_once(_cost(mixture, coordinates, 1), _mean, mixture, coordinates, frame)


def cov(
    mixture: AnyMixture, coordinates: Coordinates, frame: Frame | None
) -> Float[AnyArray, "*batch N N"]:
    return run_once(_cost(mixture, coordinates, 2), _cov, mixture, coordinates, frame)


@hosted
def means_and_variances(mixture: AnyMixture, coordinates: Coordinates) -> Float[AnyArray, "*T 2 N"]:
    """Return each variable's mean and variance. A periodic one has no tails, and gets ones.

    They are for judging errors, so an integer's are along its axis, and never quite without spread.
    """
    xp, found = namespace(mixture), []
    for i, bounds in enumerate(coordinates.bounds):
        weights, *axis = marginal(mixture, i)
        pair = xp.stack(_pooled(weights, *_of_normals(bounds, *axis)), axis=-1)
        pair += np.array([0, 1e-6]) * integers_of(mixture, len(coordinates.bounds))[i]
        found.append(xp.ones_like(pair) if circles_of(mixture)[i] else pair)
    return xp.stack(found, axis=-1)


@hosted
def gaps(
    ours: Float[AnyArray, "*T 2 N"], theirs: Float[AnyArray, "*T 2 N"]
) -> Float[AnyArray, "*T 2 N"]:
    """Return the gaps between two `means_and_variances`, in units of the smaller spread, or inf."""
    xp = namespace(ours, theirs)
    found = xp.abs(ours - theirs) / xp.fmin(ours, theirs)[..., 1:, :] ** np.array([[0.5], [1]])
    return xp.where(xp.isnan(found), xp.inf, found)


def _cost(mixture: AnyMixture, coordinates: Coordinates, order: int) -> int:
    """Return about how many numbers a moment of this order takes. A lattice's are plain sums."""
    if isinstance(mixture, Lattice):
        return mixture.table.size // 16
    if coordinates.is_identity:
        return mixture.factors.size
    intervals = int(np.isfinite(coordinates.bounds).all(axis=1).sum())
    pairs = (order - 1) * (len(coordinates.bounds) - 1)
    return mixture.log_weights.size * len(_Z) * (intervals + pairs * (1 + intervals * len(_Z) // 2))


def _mean(mixture: AnyMixture, coordinates: Coordinates, frame: Frame | None) -> AnyArray:
    if isinstance(mixture, Gaussians) and coordinates.is_identity:
        return outwards(frame, mixture.mean)
    mixture, means = _unwrapped(mixture), []
    for i, bounds in enumerate(coordinates.bounds):
        weights, *axis = marginal(mixture, i)
        means.append((weights * _of_normals(bounds, *axis)[0]).sum(axis=-1))
    mean = namespace(means).stack(means, axis=-1)
    return outwards(frame, mixture.lifted(mean) if isinstance(mixture, Lattice) else mean)


def _cov(mixture: AnyMixture, coordinates: Coordinates, frame: Frame | None) -> AnyArray:
    if isinstance(mixture, Lattice) or len(coordinates.bounds) == 1:
        cov = _cov_of_products(_unwrapped(mixture), coordinates)
        cov = mixture.lifted(mixture.lifted(cov).mT) if isinstance(mixture, Lattice) else cov
    else:
        cov = mixture.cov if coordinates.is_identity else _cov_of_bounded(mixture, coordinates)
    return cov if frame is None else cov * frame.scale[..., None] * frame.scale[..., None, :]


def _unwrapped(mixture: AnyMixture) -> AnyMixture:
    return mixture.matched() if isinstance(mixture, Lattice) and mixture.circles else mixture


def _pooled(weights: AnyArray, means: AnyArray, variances: AnyArray) -> tuple[AnyArray, AnyArray]:
    mean = (weights * means).sum(axis=-1)
    return mean, (weights * (variances + (means - mean[..., None]) ** 2)).sum(axis=-1)


def _of_normals(bounds: _Bounds, centres: AnyArray, widths: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the mean and variance of `x(y)` for normal y, elementwise."""
    xp, (low, high) = namespace(centres, widths), bounds
    if not isfinite(low) and not isfinite(high):
        return centres, widths**2
    if not isfinite(low) or not isfinite(high):  # the distance from the end is log-normal
        end, side = (low, 1) if isfinite(low) else (high, -1)
        distance = xp.exp(side * centres + widths**2 / 2)
        return end + side * distance, distance**2 * xp.expm1(widths**2)

    def integrate(normals: Float[AnyArray, "C 2"]) -> Float[AnyArray, "C 2"]:
        shares = special(xp).expit(normals[:, :1] + normals[:, 1:] * _Z)
        means = shares @ _WEIGHTS
        return xp.stack([means, (shares - means[:, None]) ** 2 @ _WEIGHTS], axis=-1)

    normals = xp.stack(xp.broadcast_arrays(centres, widths), axis=-1)
    rows, picks = flattened(normals, normals.ndim - 2), slice(None)
    if xp is np:  # a lattice's Gaussians seldom change from one time to the next
        firsts = changes(rows)
        rows, picks = rows[firsts], firsts.cumsum() - 1
    found = in_pieces(xp, integrate, flattened(rows, 2), len(_Z)).reshape(rows.shape)
    found = found[picks].reshape(normals.shape)
    return low + (high - low) * found[..., 0], (high - low) ** 2 * found[..., 1]


def _cov_of_products(mixture: AnyMixture, coordinates: Coordinates) -> AnyArray:
    """Return the covariance where the variables are independent within each component."""
    xp, offsets, entries = namespace(mixture), [], {}
    for i, bounds in enumerate(coordinates.bounds):
        weights, *axis = marginal(mixture, i)
        means, variances = _of_normals(bounds, *axis)
        mean, entries[i, i] = _pooled(weights, means, variances)
        offsets.append(means - mean[..., None])
        for j in range(i):
            assert isinstance(mixture, Lattice)
            given = (summed(mixture, (j, i)) @ offsets[i][..., None])[..., 0]
            entries[i, j] = entries[j, i] = (offsets[j] * given).sum(axis=-1)
    variables = range(len(offsets))
    return xp.stack([xp.stack([entries[i, j] for j in variables], -1) for i in variables], -2)


def _cov_of_bounded(gaussians: Gaussians, coordinates: Coordinates) -> AnyArray:
    xp, each = namespace(gaussians), enumerate(coordinates.bounds)
    centres = xp.stack([_of_normals(ends, *marginal(gaussians, i)[1:])[0] for i, ends in each], -1)
    parts = flattened((gaussians.means, gaussians.covs, centres), centres.ndim - 1)
    within = in_pieces(xp, partial(_within, coordinates), parts, len(_Z) * centres.shape[-1] * 8)
    within = within.reshape(gaussians.factors.shape)
    between = Gaussians(gaussians.log_weights, centres, xp.zeros_like(within)).cov
    return between + (gaussians.weights[..., None, None] * within).sum(axis=-3)


def _within(coordinates: Coordinates, components: tuple[AnyArray, ...]) -> Float[AnyArray, "C N N"]:
    """`Cov(xᵢ, xⱼ) = E[(xᵢ − E xᵢ)(E[xⱼ | yᵢ] − E xⱼ)]`, one integral over yᵢ for each pair."""
    xp, (mean, cov, centre) = namespace(components), (each[:, None] for each in components)
    sd, size = xp.sqrt(xp.diagonal(cov, axis1=2, axis2=3)), len(coordinates.bounds)
    # exp(2σz) moves the peak of the integrand out to z = 2σ.
    half_line = np.isfinite(coordinates.bounds).sum(axis=1) == 1
    z = _Z[:, None] * (1 + 2 / _Z[-1] * xp.where(half_line, sd, 0).max(axis=2, keepdims=True))
    weights = xp.exp(-(z**2) / 2)
    offsets = coordinates.to_user(mean + sd * z) - centre
    weighted = offsets * weights / weights.sum(axis=1, keepdims=True)
    halves = (weighted * offsets).sum(axis=1)[..., None] * np.eye(size) / 2
    for j in range(1, size):
        slopes, variance = cov[..., j, :j] / sd[..., :j], cov[..., j, j, None]
        left = xp.sqrt(xp.maximum(variance - slopes**2, xp.finfo(cov.dtype).eps * variance))
        given = _of_normals(coordinates.bounds[j], mean[..., j, None] + slopes * z, left)[0]
        row = (weighted[..., :j] * (given - centre[..., j, None])).sum(axis=1)
        halves += xp.pad(row[:, None], [(0, 0), (j, size - j - 1), (0, size - j)])
    return halves + halves.mT
