"""The integer variables in a lattice's own terms: without conserved totals, and in unit steps.

The state is `x = lift · z`. Along each axis of z every jump takes whole steps, with no common
divisor. An axis that no jump moves holds a conserved total, and needs only one site.
"""

from collections.abc import Sequence
from functools import lru_cache

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .._ground.backend import AnyArray
from .domain import Geometry
from .jumps import Move

Lift = tuple[tuple[float, ...], ...]
Jumps = tuple[tuple[Move, ...], ...]
NO_END = 1e18  # stands for infinity, and is past every count


class Counts(eqx.Module):
    """Where the integer variables can go, from one start."""

    origin: Float[AnyArray, " N"]  # a z that they can take
    ends: Float[AnyArray, "N 2"]  # the first and the last x that the domain allows
    walls: Float[AnyArray, "N 2"]  # the first and the last z that they can reach
    holds: Bool[AnyArray, "N 2"]  # no jump leads back from this wall
    takes: Bool[AnyArray, " E"]  # each absorbing end is what lies past its wall
    exits: tuple[tuple[int, int], ...] = eqx.field(static=True)  # the axis and side of that wall
    lift: Lift | None = eqx.field(static=True)

    def distances(self, z: Float[AnyArray, "*P N"]) -> Float[AnyArray, "*P E"]:
        """Return how far inside each absorbing end a place lies."""
        axes, sides = np.reshape(self.exits, (-1, 2)).astype(int).T
        return (self.walls[axes, sides] - z[..., axes]) * (2 * sides - 1)


@lru_cache(maxsize=256)
def lift_for(jumps: Jumps, geometry: Geometry) -> Lift | None:
    """Return the lift, or None if z is x. Its moving columns are in Hermite's normal form."""
    size, leaving = len(geometry.positions), [i for i, _ in geometry.count_exits]
    varied = {move.i for moves in jumps for move in moves if move.fixed is None}
    # A variable that absorbs comes first, so that its end stays a wall of one axis.
    plain = [i for i in dict.fromkeys([*leaving, *geometry.integers]) if i not in varied]
    steps = [_fixed_step(moves, size) * np.isin(np.arange(size), plain) for moves in jumps]
    matrix, pivots = np.eye(size), list[int]()
    for i in plain:
        if (column := _pivot(steps, i)) is not None:
            for k in pivots:
                matrix[:, k] -= matrix[i, k] // column[i] * column
            matrix[:, i] = column
            pivots.append(i)
    slanted = any(np.count_nonzero(matrix[i, pivots]) > 1 for i in leaving)
    if slanted or (matrix == np.eye(size)).all():
        return None
    return tuple(map(tuple, matrix.tolist()))


def _pivot(steps: list[np.ndarray], i: int) -> np.ndarray | None:
    """Take out of the steps the least combination that raises variable i, by Euclid's method."""
    while len(moving := sorted((s for s in steps if s[i]), key=lambda s: abs(s[i]))) > 1:
        for step in moving[1:]:
            step -= step[i] // moving[0][i] * moving[0]
    if not moving:
        return None
    column = moving[0] * np.sign(moving[0][i])
    moving[0][:] = 0
    return column


def _fixed_step(moves: Sequence[Move], size: int) -> Float[np.ndarray, " N"]:
    fixed = {move.i: move.fixed or 0.0 for move in moves}
    return np.array([fixed.get(i, 0.0) for i in range(size)])


@lru_cache(maxsize=256)
def along_axes(jumps: Jumps, lift: Lift | None) -> Jumps:
    """Return the moves in z."""
    if lift is None:
        return jumps
    matrix = np.array(lift)

    def converted(moves: Sequence[Move]) -> tuple[Move, ...]:
        steps = np.linalg.solve(matrix, _fixed_step(moves, len(matrix)))
        steps = np.where(abs(steps - steps.round()) < 1e-9, steps.round(), steps)
        fixed = [Move(i, step) for i, step in enumerate(steps.tolist()) if step]
        varied = [
            move._replace(reads=tuple(np.flatnonzero(matrix[list(move.reads)].any(0)).tolist()))
            for move in moves
            if move.fixed is None
        ]
        return *fixed, *varied

    return tuple(map(converted, jumps))
