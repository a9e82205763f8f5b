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
_RADII = 5


class Rule(NamedTuple):
    """`E g(z) ≈ Σ weights · g(nodes)`."""

    nodes: Float[np.ndarray, "Q N"]
    weights: Float[np.ndarray, " Q"]


@cache
def normal_rule(n: int) -> Rule:
    """A rule in n variables that is exact to degree 5 at least, with O(n²) nodes for large n."""
    match n:
        case 1:
            nodes, weights = _stretched(_lattice(4096, (1,)), reach=12.0)
        case 2:  # Fibonacci numbers
            nodes, weights = _sunflower(_lattice(28_657, (1, 17_711)))
        case 3:  # of the generators (1, g, g²), the one whose planes of points are closest
            nodes, weights = _stretched(_lattice(32_768, (1, 11_567, 11_567**2)), reach=9.0)
        case 4 | 5 | 6:
            nodes, weights = _hermite_product(n)
        case _:
            nodes, weights = _spherical_radial(n)
    return Rule(nodes, weights / weights.sum())


def _lattice(count: int, generator: tuple[int, ...]) -> Float[np.ndarray, "Q N"]:
    """Points of the unit cube whose plain average converges exponentially on periodic functions."""
    return (np.outer(np.arange(count), generator) % count + 0.5) / count


def _stretched(cube: Float[np.ndarray, "Q N"], reach: float) -> Rule:
    """Even in `u = asinh(z/2)`, and so densest where the mass is."""
    u = np.arcsinh(reach / 2) * (2 * cube - 1)
    nodes = 2 * np.sinh(u)
    return Rule(nodes, np.prod(np.cosh(u) * np.exp(-(nodes**2) / 2), axis=1))


def _sunflower(square: Float[np.ndarray, "Q 2"]) -> Rule:
    """Even in the angle and in s, where `|z|²/2 = exp(s − exp(−s))`: no straight rows of nodes."""
    s, angle = -3.5 + 7.5 * square[:, 0], 2 * np.pi * square[:, 1]
    energy = np.exp(s - np.exp(-s))
    nodes = np.sqrt(2 * energy)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return Rule(nodes, (1 + np.exp(-s)) * energy * np.exp(-energy))


def _hermite_product(n: int) -> Rule:
    """A rotated product of Gauss–Hermite rules: degree 21 in four variables, 9 in six."""
    points, weights = hermegauss(int(_NODES ** (1 / n)))
    picks = np.indices((len(points),) * n).reshape(n, -1).T
    return Rule(points[picks] @ _rotations(1, n)[0], weights[picks].prod(axis=1))


def _spherical_radial(n: int) -> Rule:
    """Rotated copies of a rule on the sphere, at Gaussian radii (Genz and Monahan, 1999)."""
    directions, shares = _sphere(n)
    radii, masses = _radii(n)
    copies = max(4, _NODES // (len(shares) * _RADII))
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
