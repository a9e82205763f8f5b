"""Rules for the mean of an arbitrary function under the standard normal density.

Nothing is known of the function, so each rule spends some thousands of nodes, and keeps them off
any grid that is aligned with the axes: a jump such as `x > 0` then costs little accuracy.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.hermite_e import hermegauss

_NODES = 20_000
# Variables: (points, generator, reach in standard deviations) of a Korobov lattice.
_LATTICES = {1: (4096, 1, 12.0), 2: (10_946, 6765, 10.5), 3: (32_768, 11_567, 9.0)}
_LARGEST_PRODUCT = 7
_RADII = 5


class Rule(NamedTuple):
    """`E g(z) ≈ Σ weights · g(nodes)`."""

    nodes: Float[np.ndarray, "Q N"]
    weights: Float[np.ndarray, " Q"]


@cache
def normal_rule(n: int) -> Rule:
    """A rule in n variables that is exact to degree 5 at least, with O(n²) nodes for large n."""
    if n in _LATTICES:
        nodes, weights = _lattice(n)
    elif n <= _LARGEST_PRODUCT:
        nodes, weights = _hermite_product(n)
    else:
        nodes, weights = _spherical_radial(n)
    return Rule(nodes, weights / weights.sum())


def _lattice(n: int) -> Rule:
    """The trapezoid rule in `u = asinh(z/2)`, which converges exponentially for smooth g."""
    count, generator, reach = _LATTICES[n]
    cells = np.arange(count)[:, None] * generator ** np.arange(n) % count
    u = np.arcsinh(reach / 2) * ((2 * cells + 1) / count - 1)
    nodes = 2 * np.sinh(u)
    return Rule(nodes, np.prod(np.cosh(u) * np.exp(-(nodes**2) / 2), axis=1))


def _hermite_product(n: int) -> Rule:
    """A rotated product of Gauss–Hermite rules: degree 21 in four variables, 7 in seven."""
    points, weights = hermegauss(int(_NODES ** (1 / n)))
    picks = np.indices((len(points),) * n).reshape(n, -1).T
    return Rule(points[picks] @ _rotations(1, n)[0], weights[picks].prod(axis=1))


def _spherical_radial(n: int) -> Rule:
    """Rotated copies of a rule on the sphere, at Gaussian radii (Genz and Monahan, 1999)."""
    directions, shares = _sphere(n)
    radii, masses = _radii(n)
    copies = max(1, _NODES // (len(shares) * _RADII))
    turned = directions @ _rotations(copies * _RADII, n).reshape(copies, _RADII, n, n)
    nodes = radii[:, None, None] * turned
    return Rule(nodes.reshape(-1, n), np.tile(np.outer(masses, shares).ravel(), copies))


def _sphere(n: int) -> Rule:
    """Degree 5 on the unit sphere, from the points `±eᵢ` and `(±eᵢ ± eⱼ)/√2`."""
    axes = np.eye(n)
    pairs = [(a + sign * b) / np.sqrt(2) for a, b in combinations(axes, 2) for sign in (1, -1)]
    half = np.vstack([axes, pairs])
    weights = np.concatenate([np.full(n, (4 - n) / 2), np.ones(len(pairs))])
    return Rule(np.vstack([half, -half]), np.tile(weights, 2))


def _radii(n: int) -> tuple[Float[np.ndarray, " R"], Float[np.ndarray, " R"]]:
    """Gauss–Laguerre in `|z|²/2`, which is Gamma(n/2), by Golub and Welsch's eigenproblem."""
    k = np.arange(_RADII)
    beside = np.sqrt(k[1:] * (k[1:] + n / 2 - 1))
    values, vectors = np.linalg.eigh(np.diag(2 * k + n / 2) + np.diag(beside, -1))
    return np.sqrt(2 * values), vectors[0] ** 2


def _rotations(count: int, n: int) -> Float[np.ndarray, "count N N"]:
    return np.linalg.qr(np.random.default_rng(0).standard_normal((count, n, n)))[0]
