"""One axis of a lattice in a given box: its nodes, and the matrices of the weak form along it.

Where the model is discontinuous, two cut lattices are joined by the interior penalty method.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from .._ground.backend import AnyArray, Namespace, namespace
from .tables import Table


class Axis(NamedTuple):
    """The matrices are those of a `Table`: for a box of length 1. The nodes are in z."""

    nodes: Float[AnyArray, " n"]
    masses: Float[AnyArray, " n"]
    from_values: Float[AnyArray, "n n"]
    divergence: Float[AnyArray, "n n"]
    gradient: Float[AnyArray, "n n"]
    laplacian: Float[AnyArray, "n n"]
    rough: Float[AnyArray, "n n"]
    outflow: Float[AnyArray, "2 2 n"]
    at_ends: Float[AnyArray, "2 n"]  # the test functions, at the low end and at the high
    free: Bool[AnyArray, " 2"]  # this end of the box is no wall
    faces: Float[AnyArray, "2 n"]  # 1 at the nodes in the outermost spacing
    # Along an axis that jumps the density may be rough for a while, as when it starts as a point.
    # This gives its masses with the ripple of that smoothed away.
    blur: Float[AnyArray, "n n"] | None = None
    exact: Bool[AnyArray, ""] = np.False_  # it has a site for each integer
    softening: Float[AnyArray, "n n"] | None = None  # the inverse inertia of its slowed modes

    @property
    def wavenumbers(self) -> Float[AnyArray, " n"]:
        """The highest that it resolves near each node."""
        return abs(self.laplacian).sum(axis=0) ** 0.5 + self.exact * np.pi * len(self.masses)

    @classmethod
    def of(
        cls, knots: Float[AnyArray, " _"], tables: list[Table], free: AnyArray, soft: bool
    ) -> Self:
        """Return the axis with one table between each two knots. `soft` slows stiff modes."""
        length, count = knots[-1] - knots[0], len(tables)
        edges = np.arange(2.0) if count == 1 else (knots - knots[0]) / length
        xp, lengths = namespace(edges, tables), edges[1:] - edges[:-1]

        def blocks(name: str, power: int) -> Float[AnyArray, "n n"]:
            if count == 1:
                return getattr(tables[0], name)
            parts = (getattr(t, name) * lengths[p] ** power for p, t in enumerate(tables))
            return xp.concatenate([_spread(xp, m, p, count) for p, m in enumerate(parts)])

        def pair(rows: Float[AnyArray, "2 m"], p: int, power: int) -> Float[AnyArray, "2 n"]:
            """Scale two rows of piece p. The second holds one more derivative than the first."""
            return _spread(xp, rows * lengths[p] ** np.array([[power], [power - 1.0]]), p, count)

        divergence, gradient = blocks("divergence", -1), blocks("gradient", -1)
        laplacian = blocks("laplacian", -2)
        for p in range(1, count):
            # Test functions and their slopes, on the left and on the right of the joint.
            a, da = pair(tables[p - 1].edges[:, 1], p - 1, 0)
            b, db = pair(tables[p].edges[:, 0], p, 0)
            left, right = lengths[p - 1], lengths[p]
            leap, penalty = a / left - b / right, a @ a / left + b @ b / right
            divergence += xp.outer(b - a, (a / left + b / right) / 2)
            gradient -= xp.outer((a + b) / 2, leap)
            laplacian += xp.outer(b - a, penalty * leap - (da / left + db / right) / 2)
            laplacian += xp.outer((da + db) / 2, leap)
        if (softening := blocks("softening", 0) if soft else None) is not None:
            divergence, laplacian = softening @ divergence, softening @ laplacian
        nodes = xp.concatenate([edges[p] + lengths[p] * t.nodes for p, t in enumerate(tables)])
        outer = list(enumerate([0, count - 1]))
        return cls(
            knots[0] + length * nodes,
            *(xp.concatenate([t.masses for t in tables]), blocks("from_values", 1)),
            *(divergence, gradient, laplacian, blocks("rough", 0)),
            xp.array([pair(tables[p].outflow[side], p, -1) for side, p in outer]),
            xp.array([_spread(xp, tables[p].edges[0, side], p, count) for side, p in outer]),
            free,
            1.0 * (abs(nodes - np.arange(2)[:, None]) < 1 / len(nodes)),
            softening=softening,
        )


def _spread(xp: Namespace, own: AnyArray, p: int, pieces: int) -> AnyArray:
    """Return the columns of piece p among those of all the pieces."""
    if pieces == 1:
        return own
    return xp.concatenate([own if q == p else np.zeros(own.shape) for q in range(pieces)], axis=-1)
