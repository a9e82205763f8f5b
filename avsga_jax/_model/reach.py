"""The reachable range of each integer variable, bounded by its domain or by rates that vanish."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._ground.backend import AnyArray, Namespace, constant, namespace, put, quietly
from .._math.vectorised import Vectorised
from . import sde
from .counts import NO_END, Counts, Lift
from .operator import Operator

_OUTWARDS = np.array([-1.0, 1.0])
_LINE = np.arange(-16.0, 17)  # offsets from the start and from 0 at which rates are probed
_OTHERS = 12  # sampled states of the other variables; a rate must vanish at all of them


def count_ends(operator: Operator) -> Float[AnyArray, "N 2"]:
    """Return the least and the greatest value of each integer, excluding values that absorb."""
    if all(isinstance(end, float) for ends in operator.geometry.count_ends for end in ends):
        ends = np.array(operator.geometry.count_ends)
    else:
        ends = Vectorised(_ends, operator, 1).at(np.zeros(()), np.zeros((1, 1)))[0][0]
    xp, absorbing = namespace(ends), np.zeros(ends.shape, bool)
    for place in operator.geometry.count_exits:
        absorbing[place] = True
    outwards = _OUTWARDS * constant(xp, xp.clip(ends, -NO_END, NO_END))
    return _OUTWARDS * xp.where(absorbing, xp.ceil(outwards - 1e-9) - 1, xp.floor(outwards + 1e-9))


def _ends(operator: Operator, t: Array, _: Array) -> tuple[Float[Array, "N 2"]]:
    rows = operator.geometry.count_ends
    return (jnp.array([[sde.position(operator.model, end, t) for end in row] for row in rows]),)


@quietly
def with_counts(
    operator: Operator,
    lift: Lift | None,
    support: Float[AnyArray, "N 2"],
    usual: Float[AnyArray, " N"],
    ts: Float[AnyArray, " S"],
) -> Operator:
    """Return the operator with `counts` set to the range that is reachable from a start.

    `support` is the start's range in the lattice's coordinates z, and `usual` is a typical z in it.
    """
    ends, size = count_ends(operator), operator.size
    xp, matrix = namespace(ends, support, usual, operator), np.array(lift or np.eye(size))
    blank: Any = np.zeros((size, 2))
    operator = replace(operator, counts=Counts(usual, ends, blank, blank, np.zeros(0), (), lift))
    still, support, usual, ts = constant(xp, (operator, support, usual, ts))
    moved = np.isin(np.arange(size), [move.i for moves in operator.jumps for move in moves])
    moved &= operator.integers

    walls = xp.where((operator.integers & ~moved)[:, None], support, NO_END * _OUTWARDS)
    own = _bounds(xp, matrix, ends, walls, usual)
    for _ in range(2):  # a total bounds each of its parts, once the others are bounded
        walls = _tightest(
            xp, xp.concatenate([_bounds(xp, matrix, ends, walls, usual), walls[None]])
        )
    holds = xp.zeros((size, 2), bool)
    coupled = ((matrix != 0) & (np.count_nonzero(matrix * moved, axis=1) > 1)[:, None]).any(axis=0)
    for i in np.flatnonzero(moved).tolist():
        found, held = _probed(xp, still, i, (walls, support[i], usual, ts), not coupled[i])
        walls, holds = put(xp, walls, i, found), put(xp, holds, i, held)

    exits, takes = list[tuple[int, int]](), list[Any]()
    for row, side in operator.geometry.count_exits:
        i = int(np.argmax(abs(matrix[row]) * (moved + 1e-9)))
        place = i, side if matrix[row, i] > 0 else 1 - side
        taken = sum(each for each, other in zip(takes, exits, strict=True) if other == place)
        takes.append((own[row][place] == walls[place]) & (taken == 0))
        exits.append(place)
    counts = Counts(usual, ends, walls, holds, xp.array(takes, bool), tuple(exits), lift)
    return replace(operator, counts=counts)


def _bounds(
    xp: Namespace, matrix: np.ndarray, ends: AnyArray, walls: AnyArray, origin: AnyArray
) -> Float[AnyArray, "rows N 2"]:
    """Return the bounds that each variable's domain puts on each z, given the other axes' walls."""
    parts = xp.sort(matrix[..., None] * walls, axis=-1)
    others = xp.einsum("ik,rks->ris", 1 - np.eye(len(matrix)), parts)
    bounds = ends[:, None] - others[..., ::-1]
    bounds = xp.sort(bounds / np.where(matrix, matrix, 1)[..., None], axis=-1) - origin[:, None]
    bounds = origin[:, None] + _OUTWARDS * xp.floor(_OUTWARDS * bounds + 1e-6)
    counted = (matrix != 0)[..., None] & (abs(bounds) < 1e-3 * NO_END)
    counted &= (abs(ends) < NO_END).any(axis=1)[:, None, None]
    return xp.where(counted, bounds, NO_END * _OUTWARDS)


def _tightest(xp: Namespace, ranges: Float[AnyArray, "_ ... 2"]) -> Float[AnyArray, "... 2"]:
    return _OUTWARDS * xp.min(_OUTWARDS * ranges, axis=0)


def _probed(
    xp: Namespace, operator: Operator, i: int, known: tuple[AnyArray, ...], may_tighten: bool
) -> tuple[Float[AnyArray, " 2"], Bool[AnyArray, " 2"]]:
    """Return the nearest walls along axis i that no jump crosses, and whether each is a trap.

    A wall is a trap if no jump leads back from it.
    """
    walls, support, usual, ts = known
    finite = xp.where(abs(walls[i]) < NO_END, walls[i], usual[i])
    line = xp.concatenate([usual[i] + _LINE, usual[i] - xp.round(usual[i]) + _LINE, finite])

    scales = np.geomspace(1, 300, _OTHERS)[:, None] * np.where(operator.integers, 1, 0.03)
    offsets = scales * np.random.default_rng(0).standard_normal((_OTHERS, operator.size))
    others = xp.clip(usual + offsets, walls[:, 0], walls[:, 1])
    points = xp.where(np.arange(operator.size) == i, line[:, None, None], others)
    points = points.reshape(-1, operator.size).T

    def by_place(values: AnyArray) -> Float[AnyArray, "_ line others"]:
        shape = (*values.shape[:-1], points.shape[1])
        return xp.broadcast_to(values, shape).reshape(-1, len(line), _OTHERS)

    rates, steps = operator.rate_fields()(ts, points)[0], xp.zeros((len(line), 2))
    for j, move in ((j, m) for j, moves in enumerate(operator.jumps) for m in moves if m.i == i):
        fires = (by_place(rates[j]) != 0).any(axis=(0, 2))
        fires |= ~fires.any()  # it may fire only at a time or a state that was not probed
        sizes = by_place(operator.sizes(j, move, 0, ts, points)[0])
        farthest = (_OUTWARDS * sizes[..., None]).max(axis=(0, 2))
        farthest = xp.where(bool(move.draws) & (farthest > 0), np.inf, farthest)
        steps = xp.maximum(steps, xp.where(fires[:, None], farthest, 0))

    ahead = _OUTWARDS * (line[:, None] - line)[..., None]  # from each source to each place
    crossed = ((ahead > -0.5) & ~(steps < ahead + 0.5)).any(axis=1)
    closes = may_tighten & ~crossed & (_OUTWARDS * (line[:, None] - support) > -0.5)
    found = _tightest(xp, xp.where(closes, line[:, None], walls[i]))
    found = _tightest(xp, xp.stack([found, walls[i]]))
    on_wall = abs(line[:, None] - found) < 0.5
    return found, (on_wall & (steps[:, ::-1] == 0)).any(axis=0)
