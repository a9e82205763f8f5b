"""Marginals of a lattice whose axes are not its variables, since a total is conserved."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from .._ground.backend import AnyArray, namespace
from .._ground.checks import is_traced

if TYPE_CHECKING:
    from .lattice import Lattice

EXACT_WIDTH = 1e-12  # of the Gaussian that stands for one whole number


class _Axis(NamedTuple):
    column: Float[np.ndarray, " K"]  # what a step along it adds to each kept variable
    centres: Float[AnyArray, "*batch _"]
    widths: Float[AnyArray, "*batch _"]
    origin: Float[AnyArray, "*batch"]


def is_exact(widths: AnyArray) -> AnyArray:
    """Return whether each Gaussian of an integer axis stands for one whole number."""
    return widths < 0.01


def selected(lattice: "Lattice", kept: tuple[int, ...]) -> dict[str, Any]:
    """Return the fields of these variables' marginal. Axes that move them alike are merged."""
    assert lattice.lift is not None and lattice.origin is not None
    xp, rows, first = namespace(lattice), np.array(lattice.lift)[list(kept)], len(lattice.batch)
    moving = [i for i, n in enumerate(lattice.shape) if n > 1 and rows[:, i].any()]
    fixed = np.array(lattice.shape) == 1
    offset = (lattice.origin * fixed) @ rows.T
    table = xp.einsum(lattice.table, [..., *range(len(lattice.shape))], [..., *moving])
    axes = [
        _Axis(rows[:, i], lattice.centres[i], lattice.widths[i], lattice.origin[..., i])
        for i in moving
    ]
    for b in reversed(range(len(axes))):
        pairs = ((a, np.stack([axes[a].column, axes[b].column])) for a in range(b))
        if (
            a := next((a for a, two in pairs if np.linalg.matrix_rank(two) == 1), None)
        ) is not None:
            table = xp.moveaxis(table, (first + a, first + b), (first, first + 1))
            axes[a], table = _merged(axes[a], axes.pop(b), table)
            table = xp.moveaxis(table, first, first + a)

    places, zeros = _places([axis.column for axis in axes]), xp.zeros((*lattice.batch, 1))
    for i in sorted(set(range(len(kept))) - set(places)):  # the others determine this variable
        axes.append(_Axis(np.eye(len(kept))[i], zeros, zeros + EXACT_WIDTH, zeros[..., 0]))
        table, places = table[..., None], [*places, i]
    table = xp.moveaxis(table, range(first, table.ndim), [first + i for i in places])
    axes = [axes[places.index(i)] for i in range(len(kept))]
    for i, (column, centres, widths, origin) in enumerate(axes):
        if column[i] < 0:
            axes[i] = _Axis(-column, -centres[..., ::-1], widths[..., ::-1], -origin)
            table = xp.flip(table, first + i)
    matrix = np.stack([axis.column for axis in axes], axis=1) + 0.0
    shifts = offset @ np.linalg.inv(matrix).T
    return dict(  # noqa: C408
        table=table,
        centres=tuple(axis.centres + shifts[..., i, None] for i, axis in enumerate(axes)),
        widths=tuple(axis.widths for axis in axes),
        origin=xp.stack([axis.origin for axis in axes], axis=-1) + shifts,
        lift=None if (matrix == np.eye(len(kept))).all() else tuple(map(tuple, matrix.tolist())),
    )


def _places(columns: list[np.ndarray]) -> list[int]:
    """Return for each column a variable of its own, by Gauss's elimination."""
    places = list[int]()
    for a, column in enumerate(columns := list(columns)):
        if not (moves := abs(column) > 1e-9).any():
            raise ValueError(
                "conserved totals tie these variables to several others, so they have no joint "
                "marginal here; take one at a time, or use `expect` or `sample`"
            )
        places.append(i := int(moves.argmax()))
        columns[a + 1 :] = [each - each[i] / column[i] * column for each in columns[a + 1 :]]
    return places


def _merged(a: _Axis, b: _Axis, table: AnyArray) -> tuple[_Axis, np.ndarray]:
    """Return the axis of a sum, and the table with that in place of its first two axes."""
    if is_traced(table):
        raise TypeError(
            "under jit, vmap or grad there is no marginal of a variable that a conserved total "
            "ties to several others; use `mean`, `cov`, `pdf` or `expect` of the whole density"
        )
    row, batch = np.flatnonzero(a.column)[0], a.origin.shape
    unit = math.gcd(round(a.column[row]), round(b.column[row]))
    p, q = a.column[row] / unit, b.column[row] / unit
    found = {
        member: _gathered(
            np.add.outer(p * a.centres[member], q * b.centres[member]).ravel(),
            np.hypot(p * a.widths[member][0], q * b.widths[member][0]),
        )
        for member in np.ndindex(batch)
    }
    count, rest = max(each[2].shape[0] for each in found.values()), table.shape[len(batch) + 2 :]
    centres, widths = np.empty((2, *batch, count))
    merged = np.full((*batch, count, *rest), 1e-30)
    for member, (low, width, shares) in found.items():
        centres[member], widths[member] = (
            low + (1 if is_exact(width) else width) * np.arange(count),
            width,
        )
        own = shares @ table[member].reshape(shares.shape[1], -1)
        merged[member][: len(own)] += own.reshape(-1, *rest)
    return _Axis(a.column / p, centres, widths, p * a.origin + q * b.origin), merged


def _gathered(places: Float[np.ndarray, " P"], width: float) -> tuple[float, float, Any]:
    """Return the first centre and the width of even Gaussians, and their shares in those given."""
    places = np.nan_to_num(places)
    if not width > 0.01:
        rows = np.round(places - places.min()).astype(int)
        shares = np.ones(len(rows)), (rows, np.arange(len(rows)))
        return places.min(), EXACT_WIDTH, scipy.sparse.csr_array(shares)
    # Gaussians of a third of the variance, one width apart, are weighted by the other two thirds.
    own = width / 3**0.5
    centres = np.arange(places.min() - 8 * own, places.max() + 8 * own, own)
    kernel = np.exp(-(((centres[:, None] - places) / own) ** 2) / 4)
    return centres[0], own, kernel / kernel.sum(axis=0)
