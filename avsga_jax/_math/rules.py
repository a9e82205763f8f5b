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
_SPINES = {1: (0.85, 4.2), 2: (1.25, 3.5)}


@cache
def collocation_rules(size: int) -> Rule:
    """Stacked rules: number r suits a model that is non-linear in r + 1 directions.

    Those directions come first, and the last rule suits any model. The length grows as `size²`,
    and a shorter rule ends in nodes of no weight.
    """
    if size <= DENSE:
        rules = [_lattice(size, *_LATTICES[size])]
    else:
        rules = [*(_spine(size, rank) for rank in _SPINES), _cloud(size)]
    length = max(len(rule.weights) for rule in rules)
    nodes, weights = zip(*map(_standardised, rules), strict=True)
    return Rule(
        np.stack([np.pad(x, [(0, length - len(x)), (0, 0)]) for x in nodes]),
        np.stack([np.pad(w, (0, length - len(w))) for w in weights]),
    )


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


def _spine(size: int, rank: int) -> Rule:
    """A lattice in `rank` directions, and about each node a turned cross in the n others.

    The node itself takes weight too, since on one sphere a change of scale could not be seen.
    """
    rest = size - rank
    spine, masses = _lattice(rank, *_SPINES[rank])
    turns = np.linalg.qr(np.random.default_rng(0).standard_normal((len(spine), rest, rest)))[0]
    arms = np.sqrt(rest + 2) * np.concatenate([0 * turns[:, :1], turns, -turns], axis=1)
    nodes = np.hstack([spine.repeat(2 * rest + 1, axis=0), arms.reshape(-1, rest)])
    return Rule(nodes, np.outer(masses, [4] + [1] * 2 * rest).ravel())


def _cloud(size: int) -> Rule:
    """Opposite pairs of fixed random points, drawn a little wide and weighted back."""
    variance = 1 + 1.5 / np.sqrt(size)
    pairs = max(3 * (size + 1) * (size + 2) // 4, 18 * size)
    half = np.random.default_rng(0).standard_normal((pairs, size))
    nodes = np.sqrt(variance) * np.vstack([half, -half])
    return Rule(nodes, np.exp((1 / variance - 1) * np.sum(nodes**2, axis=1) / 2))


def _standardised(rule: Rule) -> tuple[Float[np.ndarray, "Q N"], Float[np.ndarray, " Q"]]:
    weights = rule.weights / rule.weights.sum()
    nodes = rule.nodes - weights @ rule.nodes
    factor = np.linalg.cholesky(nodes.T @ (weights[:, None] * nodes))
    return np.linalg.solve(factor, nodes.T).T, weights
