"""The conditions of trials, as few solves as will do.

Trials with equal conditions share a solve. A condition with many values is interpolated between
Chebyshev's nodes, since a trial's log density is smooth in it.
"""

from collections.abc import Collection
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import chebyshev

from .._ground.backend import Namespace
from .._ground.batches import chunks

_FEW_VALUES = 24  # of a condition, up to which each has a solve of its own

Columns = dict[str, Float[np.ndarray, " _"]]


class Conditions(NamedTuple):
    """The trials are dealt into batches of one length, which share the discrete conditions."""

    batches: Int[np.ndarray, "B L"]  # of trials, filled up with copies
    discrete: Columns  # for each batch
    continuous: Columns  # for each trial

    @classmethod
    def of(cls, columns: Columns, count: int, interpolated: Collection[str]) -> Self:
        discrete = {name: each for name, each in columns.items() if name not in interpolated}
        batches = _dealt(np.column_stack([np.zeros(count), *discrete.values()]))
        return cls(
            batches,
            {name: each[batches[:, 0]] for name, each in discrete.items()},
            {name: columns[name] for name in interpolated},
        )


def worth_interpolating(columns: Columns) -> list[str]:
    """Return the conditions for which a table of solves is smaller than a solve for each value."""
    many = [name for name, each in columns.items() if len(np.unique(each)) > _FEW_VALUES]
    if not many:
        return []
    distinct = len(np.unique(np.column_stack([columns[name] for name in many]), axis=0))
    return many if distinct > _FEW_VALUES * 10 ** (len(many) - 1) else []


def table(xp: Namespace, columns: Columns, count: int) -> tuple[Columns, Float[np.ndarray, "M n"]]:
    """Return the values at a table's nodes, and each node's weight in each trial."""
    nodes, axes, weights = chebyshev.chebpts1(count), [], [np.ones((1, 1))]
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    for values in columns.values():
        middle, half = (values.max() + values.min()) / 2, (values.max() - values.min()) / 2
        axes.append(middle + half * nodes)
        powers = [xp.ones(len(values)), (values - middle) / half]
        for _ in range(count - 2):
            powers.append(2 * powers[1] * powers[-1] - powers[-2])
        weights.append(inverse.T @ xp.stack(powers))
    grids = [each.ravel() for each in xp.meshgrid(*axes, indexing="ij")] if axes else []
    product = reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[-1]), weights)
    return dict(zip(columns, grids, strict=True)), product


def _dealt(conditions: Float[np.ndarray, "n columns"]) -> Int[np.ndarray, "B L"]:
    """A set of conditions that is far commoner than the others takes several batches."""
    _, groups, counts = np.unique(conditions, axis=0, return_inverse=True, return_counts=True)
    length = min(counts.max(), 4 * int(counts.mean()))
    members = np.split(np.argsort(groups.ravel(), kind="stable"), np.cumsum(counts)[:-1])
    return np.vstack([each[chunks(len(each), length)] for each in members])
