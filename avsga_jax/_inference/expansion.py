"""Transition densities over a short gap, in one variable and with no solve.

In Lamperti's coordinate w the noise is 1 and the drift is μ. By Girsanov's theorem the density is
that of Brownian motion, times `exp(∫μ dw)`, times the mean of `exp(∫λ dt)` over Brownian bridges,
where `λ = −(μ² + μ′)/2`. The logarithm of that mean is expanded in the gap Δ:

    Δ⟨λ⟩ + Δ²⟨λ″⟩/12 + Δ³⟨λ′⟩²/24,

with ⟨⟩ the mean over the straight way from start to end. This holds far out in the tails too. The
derivatives are those of a polynomial through the model's values about each row.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev, polynomial

from .._ground.backend import AnyArray, constant, namespace, special
from .._model.operator import Operator

_NODES = chebyshev.chebpts1(11)
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_NODES, 10))
_SLOPES = polynomial.polyvander(_NODES, 9) @ polynomial.polyder(_TO_POWERS)
_MEANS = _TO_POWERS[::2] / np.arange(1, 12, 2)[:, None]  # over (−ρ, ρ), from the even powers of ρ
_HIGHEST = np.linalg.inv(chebyshev.chebvander(_NODES, 10))[-2:]
_REACH = 1.75  # of the polynomial, in the gap's standard deviations: 3.5 of a bridge's


class Expanded(NamedTuple):
    logs: Float[AnyArray, " n"]  # of the densities, in the working coordinate
    cdfs: Float[AnyArray, " n"]
    errors: Float[AnyArray, " n"]  # of the logs, from the terms that are left out


def expanded(
    operator: Operator,
    starts: Float[AnyArray, " n"],
    gaps: Float[AnyArray, " n"],
    ends: Float[AnyArray, " n"],
) -> Expanded:
    """Return the expansion for each row. The starts and the ends are in the working coordinate."""
    xp, moves, middles = namespace(operator, starts, gaps), ends - starts, (starts + ends) / 2
    noises = drift_and_noise(operator, xp.stack([starts, ends]))[1]
    spreads = constant(xp, noises.max(axis=0) * xp.sqrt(gaps))
    # Next to an end the coordinate is a logarithm, in which a long reach would overflow.
    halves = xp.hypot(moves / 2, xp.minimum(_REACH * spreads, 3 if operator.ends else np.inf))
    drift, noise = drift_and_noise(operator, middles + halves * _NODES[:, None])
    scale = noise / halves

    def slope(values: AnyArray) -> AnyArray:
        return scale * (_SLOPES @ values)

    mu = drift / noise - _SLOPES @ noise / (2 * halves)
    potential = -(mu**2 + slope(mu)) / 2
    tilts = slope(potential)
    bends = gaps**2 / 12 * slope(tilts)
    squares = (moves / (2 * halves)) ** 2
    weights = _MEANS.T @ xp.cumprod(xp.stack([1 + 0 * squares, *[squares] * 5]), axis=0) / noise
    lengths = weights.sum(axis=0)
    drifted, first, second, tilt = (
        (weights * each).sum(axis=0) / lengths for each in (mu, potential, bends, tilts)
    )
    distances, third = moves * lengths, gaps**3 * tilt**2 / 24
    logs = -(distances**2) / (2 * gaps) - xp.log(xp.sqrt(math.tau * gaps) * noises[1])
    logs += distances * drifted + gaps * first + second + third

    z = (distances - gaps * drifted) / xp.sqrt(gaps)
    errors = third * xp.sqrt(abs(second)) + second**2 * (1 + distances**2 / (10 * gaps))
    errors += abs(bends[3] - 2 * bends[5] + bends[7]) / 20
    unfitted = _HIGHEST @ (mu * xp.sqrt(gaps)), _HIGHEST @ noise / noise[5]
    errors += (1 + z**2) * sum(abs(each).sum(axis=0) for each in unfitted)
    if operator.ends:  # the paths that touch an end, which lies one unit of the logarithm away
        errors += xp.exp(-2 / (gaps * noises.prod(axis=0)))
    errors = xp.where(xp.isfinite(logs + errors), errors, np.inf)
    return Expanded(logs, *constant(xp, (special(xp).ndtr(z), errors)))


def of_linear(
    operator: Operator,
    starts: Float[AnyArray, " n"],
    gaps: Float[AnyArray, " n"],
    ends: Float[AnyArray, " n"],
) -> Expanded:
    """Return the exact Gaussians of a linear model, at any gap."""
    xp = namespace(operator, starts, gaps)
    far = 1 + abs(starts[:1])
    drift, noise = drift_and_noise(operator, xp.concatenate([starts, starts[:1] + far]))
    rates = (drift[-1] - drift[0]) / far * gaps

    def grown(rates: AnyArray) -> AnyArray:
        is_small = abs(rates) < 1e-6
        return xp.where(is_small, 1 + rates / 2, xp.expm1(rates) / xp.where(is_small, 1, rates))

    spreads = noise[0] * xp.sqrt(gaps * grown(2 * rates))
    z = (ends - starts - drift[:-1] * gaps * grown(rates)) / spreads
    logs = -(z**2) / 2 - xp.log(math.tau**0.5 * spreads)
    return Expanded(logs, constant(xp, special(xp).ndtr(z)), xp.zeros(len(z)))


def drift_and_noise(operator: Operator, ys: Float[AnyArray, "..."]) -> tuple[AnyArray, AnyArray]:
    """Return the drift and the size of the noise."""
    xp, (drift, noise) = namespace(operator, ys), operator.fields()(np.zeros(1), ys.reshape(1, -1))
    both = drift[0, 0], xp.sqrt((noise[0, :, 0] ** 2).sum(axis=0))
    drift, noise = (xp.broadcast_to(each, (ys.size,)).reshape(ys.shape) for each in both)
    return drift, noise
