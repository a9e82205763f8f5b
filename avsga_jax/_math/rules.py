"""Small rules for the standard normal, whose nodes serve as a component's collocation points.

Even spacing beats Gauss–Hermite here: the integrands hold the other components, so they are
smooth but far from polynomial. Every rule has exactly the normal's mean and covariance.
"""

from functools import cache

import numpy as np
from jaxtyping import Float

from .quadrature import Rule

DENSE = 3  # up to this many variables, a rule covers the whole space evenly

# Spacing and radius of the lattice in one, two and three variables.
_LATTICES = {1: (0.65, 4.3), 2: (1.05, 3.9), 3: (1.5, 3.8)}
# The same for the lattice that carries a cross in each of the remaining directions.
_SPINES = {1: (0.75, 4.2), 2: (1.2, 3.7)}


@cache
def collocation_rules(size: int) -> Rule:
    """Stacked rules of one length: number r suits a model that is non-linear in r + 1 directions.

    Those directions come first, and the last rule suits any model. The length grows as `size²`.
    """
    if size <= DENSE:
        rules = [_lattice(size, *_LATTICES[size])]
    else:
        length = max(3 * (size + 1) * (size + 2) // 4, 36 * size // 2) * 2
        rules = [*(_spine(size, rank, length) for rank in _SPINES), _cloud(size, length)]
    nodes, weights = zip(*map(_standardised, rules), strict=True)
    return Rule(np.stack(nodes), np.stack(weights))


def _lattice(size: int, spacing: float, radius: float) -> Rule:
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


def _spine(size: int, rank: int, length: int) -> Rule:
    """A lattice in `rank` directions; at each node, turned crosses ±√n·eᵢ in the n others."""
    rest = size - rank
    spine, masses = _lattice(rank, *_SPINES[rank])
    heaviest = np.argsort(-masses, kind="stable")
    crosses = np.resize(heaviest, length // (2 * rest))
    turns = np.linalg.qr(np.random.default_rng(0).standard_normal((len(crosses), rest, rest)))[0]
    arms = np.sqrt(rest) * np.concatenate([turns, -turns], axis=1).reshape(-1, rest)
    owners = np.repeat(crosses, 2 * rest)
    nodes = np.hstack([spine[owners], arms])
    weights = masses[owners] / np.bincount(owners)[owners]
    spare = length - len(nodes)
    return Rule(np.pad(nodes, [(0, spare), (0, 0)]), np.pad(weights, (0, spare)))


def _cloud(size: int, length: int) -> Rule:
    """Opposite pairs of fixed random points, drawn a little wide and weighted back."""
    variance = 1 + 1.5 / np.sqrt(size)
    half = np.random.default_rng(0).standard_normal((length // 2, size))
    nodes = np.sqrt(variance) * np.vstack([half, -half])
    return Rule(nodes, np.exp((1 / variance - 1) * np.sum(nodes**2, axis=1) / 2))


def _standardised(rule: Rule) -> tuple[Float[np.ndarray, "Q N"], Float[np.ndarray, " Q"]]:
    weights = rule.weights / rule.weights.sum()
    nodes = rule.nodes - weights @ rule.nodes
    factor = np.linalg.cholesky(nodes.T @ (weights[:, None] * nodes))
    return np.linalg.solve(factor, nodes.T).T, weights
