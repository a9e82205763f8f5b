"""Where one kind of jump takes the density: a small matrix along each axis that it moves.

The draws of a size are independent, so their mean is a product over the axes. Along a window of
integers a move shifts the weights. Along Gaussians it is `S[j, k] = ∫ E φⱼ(x + h) φₖ(x) dx`.
"""

from collections.abc import Sequence
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from .._density.lattice import along
from .._ground.backend import AnyArray, constant, either, gathered, namespace
from .._ground.memory import check_memory
from .._model.jumps import Move
from .._model.operator import Operator
from .box import Grid, Weights
from .integers import Integer
from .variables import OUTWARDS, Variable

_NODES_PER_SITE = 1.5  # of a draw's rule, which has to resolve the functions of an axis
_MOST_DENSE = 128  # values of a lone integer, up to which dense matrices are the quicker


class Bands(NamedTuple):
    """A sparse matrix along an axis: for each source, the rows that it feeds."""

    rows: Int[np.ndarray, "Q ..."]
    weights: Float[np.ndarray, "Q ..."]


class Leg(NamedTuple):
    """One move. Each array ends in the lattice's axes, with length 1 where it does not vary."""

    matrix: Any  # `Bands`, or dense with the rows first
    kept: Float[AnyArray, "..."]  # the share that lands in the box
    absorbed: Float[AnyArray, "2 ..."]  # that passes each wall which absorbs
    places: Float[AnyArray, "Q ..."]  # where each node lands, in z
    weights: Float[AnyArray, "Q ..."]
    spilt: Float[AnyArray, "..."]  # the share that passes a face of the box which is no wall
    strayed: Float[AnyArray, "..."]  # that leaves the domain, or the whole numbers
    mean: Float[AnyArray, "..."]  # of the step, in a box of length 1
    square: Float[AnyArray, "..."]


class Transfer(NamedTuple):
    """The map from what jumps in unit time to ċ."""

    legs: tuple[Leg, ...]
    loss: Float[AnyArray, "..."]  # the share that leaves its site
    whole: Any  # all of it as one sparse matrix, if a leg is sparse

    def apply(self, axes: Sequence[int], flux: Weights) -> Weights:
        if self.whole is not None:
            return (self.whole @ flux.ravel()).reshape(flux.shape)
        moved = flux
        for i, (matrix, *_) in zip(axes, self.legs, strict=True):
            if matrix.size == len(matrix) ** 2:
                moved = along(i, matrix.reshape(len(matrix), -1), moved)
            else:
                moved = namespace(matrix, moved).moveaxis((matrix * moved).sum(axis=1 + i), 0, i)
        return moved - self.loss * flux

    def pulled_back(self, axes: Sequence[int], u: Weights) -> Weights:
        """Return how much one jump from each site changes u on average: `apply`, transposed."""
        if self.whole is not None:
            return (self.whole.T @ u.ravel()).reshape(u.shape)
        moved = u
        for i, (matrix, *_) in reversed(list(zip(axes, self.legs, strict=True))):
            xp = namespace(matrix, moved)
            if matrix.size == len(matrix) ** 2:
                moved = along(i, matrix.reshape(len(matrix), -1).T, moved)
            else:
                moved = (matrix * xp.expand_dims(xp.moveaxis(moved, i, 0), 1 + i)).sum(axis=0)
        return moved - self.loss * u

    def sparse(self, axes: Sequence[int], shape: tuple[int, ...]) -> Any:
        if self.whole is not None:
            return self.whole
        matrices = {i: leg.matrix for i, leg in zip(axes, self.legs, strict=True)}
        return sparse_matrix(matrices, shape, self.loss)


def sparse_matrix(matrices: dict[int, Any], shape: tuple[int, ...], loss: Any = 0.0) -> Any:
    """Return the product of matrices along some axes, less a diagonal, over all the sites."""
    sites = np.arange(np.prod(shape)).reshape(shape)
    rows, weights = sites[None], np.ones((1, *shape))
    for i, matrix in matrices.items():
        places = np.arange(shape[i]).reshape(-1, *[1] * (len(shape) - 1 - i))
        own = (
            matrix
            if isinstance(matrix, Bands)
            else Bands(places.reshape(-1, *[1] * len(shape)), matrix)
        )
        what = f"the jumps on a lattice of {sites.size:,} sites"
        check_memory(40.0 * rows.size * len(own.weights), what, "use av.simulate")
        rows = rows[:, None] + (own.rows - places) * np.prod(shape[i + 1 :], dtype=int)
        rows, weights = (
            rows.reshape(-1, *shape),
            (weights[:, None] * own.weights).reshape(-1, *shape),
        )
    rows = np.concatenate([rows, sites[None]]).reshape(-1, sites.size)
    weights = np.concatenate([weights, -np.broadcast_to(loss, (1, *shape))]).reshape(rows.shape)
    kind = np.int32 if rows.size < 2**31 else np.int64  # a product is bound by memory
    rows, starts = rows.astype(kind), len(rows) * np.arange(sites.size + 1, dtype=kind)
    whole = scipy.sparse.csc_array((weights.T.ravel(), rows.T.ravel(), starts), (sites.size,) * 2)
    whole.eliminate_zeros()
    return whole


def in_order(moves: Sequence[Move]) -> tuple[Move, ...]:
    """Return the moves so that each comes before those of the variables that its size reads."""
    before = {m.i: [k.i for k in moves if m.i in k.reads and k.i != m.i] for m in moves}
    try:
        order = list(TopologicalSorter(before).static_order())
    except CycleError:
        raise ValueError(
            "in one jump two variables' sizes depend on each other, which a lattice cannot follow; "
            "use av.simulate"
        ) from None
    return tuple(sorted(moves, key=lambda move: order.index(move.i)))


class Transfers:
    """Makes those of one model on any grid. In a `closed` box a jump that would leave it waits."""

    def __init__(self, operator: Operator, variables: Sequence[Variable], closed: bool) -> None:
        self._operator, self._variables, self._closed = operator, variables, closed
        self.moves = tuple(map(in_order, operator.jumps))

    def __call__(self, grid: Grid, t: Float[AnyArray, ""]) -> tuple[Transfer, ...]:
        known = dict[Move, Leg]()  # many reactions share a fixed move

        def leg(j: int, move: Move) -> Leg:
            if move.fixed is None or move not in known:
                known[move] = self._leg(grid, t, j, move)
            return known[move]

        return tuple(
            self._joined(moves, tuple(leg(j, move) for move in moves), grid.masses.shape)
            for j, moves in enumerate(self.moves)
        )

    def _joined(self, moves: Sequence[Move], legs: tuple[Leg, ...], shape: Any) -> Transfer:
        kept: Any = np.ones([1] * len(shape))
        alive = kept
        for leg in legs if self._closed else ():
            kept, alive = kept * leg.kept, alive * (1 - leg.absorbed.sum(axis=0))
        matrices, loss = (
            {m.i: leg.matrix for m, leg in zip(moves, legs, strict=True)},
            kept + (1 - alive),
        )
        is_sparse = any(isinstance(each, Bands) for each in matrices.values())
        return Transfer(legs, loss, sparse_matrix(matrices, shape, loss) if is_sparse else None)

    def _leg(self, grid: Grid, t: AnyArray, j: int, move: Move) -> Leg:
        i, (variable, axis), ends = (
            move.i,
            (self._variables[move.i], grid.axes[move.i]),
            grid.box[move.i],
        )
        xp, (walls, absorbs), length = namespace(grid.box, t), variable.barriers(), grid.lengths[i]
        steps_at, is_integer = partial(self._steps, grid, t, j, move), isinstance(variable, Integer)
        steps, weights = steps_at(axis.nodes)
        places = _along(i, axis.nodes, grid) + steps
        past, outside = (_past(places, each, 1e-9 * length) for each in (walls, ends))

        def on_values() -> tuple[Any, AnyArray, AnyArray]:
            inside = ~(past | outside).any(axis=0)
            rows = xp.where(inside, xp.floor(places - ends[0]), 0).astype(int)
            matrix: Any = Bands(rows, inside * weights)
            if xp is not np or len(axis.nodes) == grid.masses.size <= _MOST_DENSE:
                matrix = gathered(xp, len(axis.nodes), rows, matrix.weights, dense=True)
            return matrix, (inside * weights).sum(axis=0), (past * weights).sum(axis=1)

        smooth = partial(_on_gaussians, variable, grid, i, steps_at)
        matrix, kept, passed = either(variable.is_exact(ends), on_values, smooth)
        absorbs = absorbs.reshape(2, *[1] * kept.ndim)
        strays = (past & ~absorbs[:, None]).any(axis=0)
        if is_integer:  # the far nodes of a draw are not whole, but they lie outside a window
            lands = axis.exact & ~outside.any(axis=0) if move.draws else axis.exact
            strays |= lands & (abs(steps - xp.round(steps)) > 1e-6)
        spills = (outside & axis.free.reshape(absorbs[:, None].shape)).any(axis=0) & ~past.any(
            axis=0
        )
        near = xp.clip(steps / length, -2, 2)
        shares = ((each * weights).sum(axis=0) for each in (spills, strays, near, near**2))
        rest = xp.clip(places, *walls), weights * ~past.any(axis=0), *shares
        return Leg(matrix, kept, passed * absorbs, *constant(xp, rest))

    def _steps(
        self, grid: Grid, t: AnyArray, j: int, move: Move, z: Float[AnyArray, " P"]
    ) -> tuple[Float[AnyArray, "Q ..."], Float[AnyArray, "Q ..."]]:
        """Return the steps in z and their weights, from these places along the move's own axis."""
        xp, variable, xs = namespace(grid.box, t), self._variables[move.i], []
        if move.fixed is not None and isinstance(variable, Integer):
            return np.full([1] * (1 + len(grid.axes)), move.fixed), np.ones(
                [1] * (1 + len(grid.axes))
            )
        for k, (each, axis) in enumerate(zip(self._variables, grid.axes, strict=True)):
            places = z if k == move.i else axis.nodes
            xs.append(_along(k, each.chart(places if k in move.reads else places[:1])[0], grid))
        points, count = xp.stack(xp.broadcast_arrays(*xs)), len(grid.axes[move.i].nodes)
        # Few different counts are traced, however a window grows.
        count = (
            2 ** count.bit_length()
            if isinstance(variable, Integer)
            else int(_NODES_PER_SITE * count)
        )
        found = self._operator.sizes(j, move, count, t.reshape(1), points.reshape(len(xs), -1))
        sizes, weights = (
            each.reshape(len(each), *(points.shape[1:] if each.shape[-1] > 1 else [1] * len(xs)))
            for each in found
        )
        if xp is np:
            counts = ~(weights.reshape(len(weights), -1).max(axis=1) < 1e-16)
            sizes, weights = sizes[counts], weights[counts]
        return variable.stepped(_along(move.i, z, grid), sizes), weights


def _along(i: int, values: Float[AnyArray, " P"], grid: Grid) -> Float[AnyArray, "..."]:
    return values.reshape([-1 if k == i else 1 for k in range(len(grid.axes))])


def _past(places: AnyArray, ends: AnyArray, margin: AnyArray) -> AnyArray:
    """Return whether each place is past the low end, and past the high one. NaN is past both."""
    return ~namespace(places, ends).stack([places >= ends[0] - margin, places <= ends[1] + margin])


def _on_gaussians(
    variable: Variable, grid: Grid, i: int, steps_at: Any
) -> tuple[Float[AnyArray, "n ..."], Float[AnyArray, "..."], Float[AnyArray, "2 ..."]]:
    """Return a move's matrix, the share that stays in the box, and that which passes each wall."""
    ends, masses, (walls, absorbs) = grid.box[i], grid.axes[i].masses, variable.barriers()
    offsets, cells, volumes = variable.quadrature(ends)
    unmoved = variable.tested(ends, offsets[None], 1.0)
    sources = volumes[:, None] * unmoved
    xp, found = namespace(ends, sources), steps_at(ends[0] + offsets)
    steps, weights = (xp.moveaxis(each, 1 + i, -1) for each in found)
    landings, passed = offsets + steps, []
    for side, outwards in enumerate(OUTWARDS):
        if namespace(absorbs) is np and not absorbs[side]:
            passed.append(np.zeros(landings.shape))
            continue
        # A point stands for its cell, of which a part may pass. So the share has a derivative.
        depths = outwards * (landings - (walls[side] - ends[0]))
        part = xp.clip(xp.clip(depths, -cells, cells) / cells + 0.5, 0, 1) * (outwards * steps > 0)
        passed.append(absorbs[side] * xp.where(abs(depths) < 1e-6 * cells, 1, part))
    inside = weights * (1 - passed[0] - passed[1])
    landings = xp.where(absorbs[0], xp.maximum(landings, walls[0] - ends[0]), landings)
    landings = xp.where(absorbs[1], xp.minimum(landings, walls[1] - ends[0]), landings)
    # The identity is kept out of the quadrature, or its error would swamp a very small step.
    changes = variable.tested(ends, landings, inside) - unmoved
    matrix = np.eye(len(masses)) + changes.mT @ sources
    over = (xp.stack(passed) * weights).sum(axis=1) @ sources / masses
    # Open ends let a little out in any case, and to put that back would make them rough.
    shares = masses @ matrix / masses if variable.cut else 1 - over.sum(axis=0), over
    matrix = xp.moveaxis(xp.moveaxis(matrix, -2, 0), -1, 1 + i)
    return matrix, xp.moveaxis(shares[0], -1, i), xp.moveaxis(shares[1], -1, 1 + i)
