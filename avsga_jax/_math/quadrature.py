"""Rules for the mean of a function under the standard normal density.

`normal_rule` knows nothing of the function, so it spends some thousands of nodes, and keeps them
off any grid that is aligned with the axes: a step such as `x > 0` then costs little accuracy.

`collocation_rules` are small, and have exactly the normal's mean and covariance. Even spacing beats
Gauss–Hermite there: the integrands hold other components, so are smooth but far from polynomial.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.hermite_e import hermegauss

from .._ground.backend import AnyArray, namespace

_NODES = 20_000
_RADII = 5
DENSE = 3  # up to this many variables, a rule covers the whole space evenly

# Spacing and radius of the lattice in one, two and three variables.
_LATTICES = {1: (0.65, 4.3), 2: (1.05, 3.9), 3: (1.5, 3.8)}
# The same for the lattice that carries a cross in each of the remaining directions.
_SPINES = {1: (0.85, 4.2), 2: (1.25, 3.5)}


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
        case 4 | 5 | 6:  # degree 21 in four variables, 9 in six
            nodes, weights = hermite_rule(n, int(_NODES ** (1 / n)))
            nodes = nodes @ _rotations(1, n)[0]
        case _:
            nodes, weights = _spherical_radial(n)
    return Rule(nodes, weights / weights.sum())


@cache
def other_normal_rule(n: int) -> Rule:
    """One nearly as good, to check it by. Its nodes lie at other radii and in other directions."""
    if n > DENSE:
        lower = n <= 6 and hermite_rule(n, int(_NODES ** (1 / n)) - 1)
        nodes, weights = lower or _spherical_radial(n, _RADII - 1)
    else:
        nodes, weights = normal_rule(n)
        nodes, weights = 1.1 * nodes, weights * np.exp((1 - 1.1**2) * np.sum(nodes**2, 1) / 2)
    return Rule(nodes @ _rotations(2, n)[1], weights / weights.sum())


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


def hermite_rule(size: int, side: int) -> Rule:
    """The product of Gauss–Hermite rules with `side` nodes each."""
    points, weights = hermegauss(side)
    picks = np.indices((side,) * size).reshape(size, -1).T
    return Rule(points[picks], (weights / weights.sum())[picks].prod(axis=1))


@cache
def legendre_rule(count: int) -> tuple[Float[np.ndarray, " Q"], Float[np.ndarray, " Q"]]:
    """Gauss–Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _spherical_radial(n: int, count: int = _RADII) -> Rule:
    """Rotated copies of a rule on the sphere, at Gaussian radii (Genz and Monahan, 1999)."""
    directions, shares = _sphere(n)
    radii, masses = _radii(n, count)
    copies = max(4, _NODES // (len(shares) * count))
    turned = directions @ _rotations(copies * count, n).reshape(copies, count, n, n)
    nodes = radii[:, None, None] * turned
    return Rule(nodes.reshape(-1, n), np.tile(np.outer(masses, shares).ravel(), copies))


def _sphere(n: int) -> Rule:
    """Degree 5 on the unit sphere, from the points `±eᵢ` and `(±eᵢ ± eⱼ)/√2`."""
    axes = np.eye(n)
    pairs = [(a + sign * b) / np.sqrt(2) for a, b in combinations(axes, 2) for sign in (1, -1)]
    half = np.vstack([axes, pairs])
    weights = np.concatenate([np.full(n, (4 - n) / 2), np.ones(len(pairs))])
    return Rule(np.vstack([half, -half]), np.tile(weights, 2))


def _radii(n: int, count: int) -> tuple[Float[np.ndarray, " R"], Float[np.ndarray, " R"]]:
    """Gauss–Laguerre in `|z|²/2`, which is Gamma(n/2), by Golub and Welsch's eigenproblem."""
    k = np.arange(count)
    beside = np.sqrt(k[1:] * (k[1:] + n / 2 - 1))
    values, vectors = np.linalg.eigh(np.diag(2 * k + n / 2) + np.diag(beside, -1))
    return np.sqrt(2 * values), vectors[0] ** 2


def _rotations(count: int, n: int) -> Float[np.ndarray, "count N N"]:
    return np.linalg.qr(np.random.default_rng(0).standard_normal((count, n, n)))[0]


@cache
def collocation_rules(size: int) -> Rule:
    """Stacked rules: number r suits a model that is non-linear in r + 1 directions.

    Those directions come first, and the last rule suits any model. The length grows as `size²`,
    and a shorter rule ends in nodes of no weight.
    """
    if size <= DENSE:
        rules = [_ball(size, *_LATTICES[size])]
    else:
        rules = [*(_spine(size, rank) for rank in _SPINES), _cloud(size)]
    length = max(len(rule.weights) for rule in rules)
    nodes, weights = zip(*map(_standardised, rules), strict=True)
    return Rule(
        np.stack([np.pad(x, [(0, length - len(x)), (0, 0)]) for x in nodes]),
        np.stack([np.pad(w, (0, length - len(w))) for w in weights]),
    )


def _ball(size: int, spacing: float, radius: float) -> Rule:
    """The trapezoid rule on a ball: hexagonal in the plane, body-centred in space."""
    cells = {
        1: [[1.0]],
        2: [[1.0, 0.0], [0.5, np.sqrt(0.75)]],
        3: np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]]) / np.sqrt(3),
    }
    steps = np.indices((17,) * size).reshape(size, -1).T - (8.5 if size == 1 else 8)
    nodes = spacing * steps @ cells[size]
    nodes = nodes[np.linalg.norm(nodes, axis=1) <= radius]
    return Rule(nodes, np.exp(-np.sum(nodes**2, axis=1) / 2))


def _spine(size: int, rank: int) -> Rule:
    """A lattice in `rank` directions, and about each node a turned cross in the n others.

    The node itself takes weight too, since on one sphere a change of scale could not be seen.
    """
    rest = size - rank
    spine, masses = _ball(rank, *_SPINES[rank])
    turns = np.linalg.qr(np.random.default_rng(0).standard_normal((len(spine), rest, rest)))[0]
    arms = np.sqrt(rest + 2) * np.concatenate([0 * turns[:, :1], turns, -turns], axis=1)
    nodes = np.hstack([spine.repeat(2 * rest + 1, axis=0), arms.reshape(-1, rest)])
    return Rule(nodes, np.outer(masses, [4] + [1] * 2 * rest).ravel())


def _cloud(size: int) -> Rule:
    """Opposite pairs of fixed random points, drawn a little wide and weighted back."""
    variance = 1 + 1.5 / np.sqrt(size)
    half = np.random.default_rng(0).standard_normal((_pairs(size), size))
    nodes = np.sqrt(variance) * np.vstack([half, -half])
    return Rule(nodes, np.exp((1 / variance - 1) * np.sum(nodes**2, axis=1) / 2))


def _pairs(size: int) -> int:
    return max(3 * (size + 1) * (size + 2) // 4, 18 * size)


def collocation_length(size: int) -> int:
    """Of those rules. In many variables it is the cloud's, which would take long to make."""
    return 2 * _pairs(size) if size > 60 else collocation_rules(size).weights.shape[1]


def _standardised(rule: Rule) -> tuple[Float[np.ndarray, "Q N"], Float[np.ndarray, " Q"]]:
    weights = rule.weights / rule.weights.sum()
    nodes = rule.nodes - weights @ rule.nodes
    factor = np.linalg.cholesky(nodes.T @ (weights[:, None] * nodes))
    return np.linalg.solve(factor, nodes.T).T, weights


def small_rule(size: int) -> Rule:
    """Few nodes, for a nearly linear function: Gauss–Hermite, or in many variables a cross."""
    if size > DENSE:
        cross = np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)])
        return Rule(cross, np.full(2 * size, 0.5 / size))
    return hermite_rule(size, 5 if size == 1 else 3)


def integer_panels(
    edges: Float[AnyArray, " E"], order: int
) -> tuple[Float[AnyArray, " Q"], Float[AnyArray, " Q"]]:
    """Return whole numbers and weights that sum a function over `range(edges[0], edges[-1])`.

    Each panel has `order` nodes, at most six, near Gauss's. It is exact for polynomials of a lower
    degree, and for any function if it holds no more numbers than nodes.
    """
    xp = namespace(edges)
    m = xp.diff(edges)[:, None]
    width, powers = xp.maximum(m, order), np.arange(order)
    steps = powers + xp.round((width - order) * legendre_rule(order)[0])
    # The sums of the powers of m consecutive numbers, measured from their middle.
    second = m * (m**2 - 1) / 12
    sums = xp.hstack([m, 0 * m, second, 0 * m, second * (3 * m**2 - 7) / 20, 0 * m])[:, :order]
    vandermonde = ((steps - (m - 1) / 2) / width)[:, None] ** powers[:, None]
    weights = xp.linalg.solve(vandermonde, (sums / width**powers)[..., None])
    return (edges[:-1, None] + steps).ravel(), weights.ravel()
