"""Propagators over the gaps of a series, `exp(gap·A)`, which rows with equal gaps share."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from .._ground.backend import AnyArray, constant, namespace, scan, when

_MOST_DISTINCT = 48  # gaps that each get a propagator; more are put together from their digits
_BASE, _PRECISION = 4, 1e-7  # of those digits, and of the shortest gap
_SMALL_NORM, _MOST_SQUARINGS = 1 / 64, 48


class Gaps(NamedTuple):
    """Each row's gap is the sum of a few of the `durations`."""

    durations: Float[np.ndarray, " K"]
    parts: Int[np.ndarray, "T J"]

    @classmethod
    def of(cls, gaps: Float[np.ndarray, " T"]) -> Self:
        unit = _PRECISION * gaps[gaps > 0].min(initial=gaps.max() + 1)
        _, firsts, parts = np.unique(np.round(gaps / unit), return_index=True, return_inverse=True)
        if len(firsts) <= _MOST_DISTINCT:
            return cls(gaps[firsts], parts[:, None])
        powers = float(_BASE) ** np.arange(np.log(gaps.max() / unit + 1) // np.log(_BASE) + 1)
        pieces = np.round(gaps / unit)[:, None] // powers % _BASE * powers
        durations, parts = np.unique(pieces, return_inverse=True)
        return cls(unit * durations, parts.reshape(pieces.shape))

    def propagators(self, matrix: Float[AnyArray, "n n"]) -> Float[AnyArray, "K n n"]:
        xp = namespace(matrix, self.durations)

        def each(_: None, duration: AnyArray) -> tuple[None, AnyArray]:
            return None, _exponential(duration * matrix)

        return scan(xp, each, None, self.durations)[1]

    def carried(
        self,
        matrix: Float[AnyArray, "n n"],
        parts: Int[AnyArray, "R J"],
        cs: Float[AnyArray, "R n"],
    ) -> Float[AnyArray, "R n"]:
        """Carry independent rows of weights, each over the gap that has these `parts`."""
        xp = namespace(matrix, self.durations)

        def each(cs: AnyArray, k: Any) -> tuple[AnyArray, None]:
            takes = (parts == k).any(axis=1, keepdims=True)

            def carry(cs: AnyArray) -> AnyArray:
                return xp.where(
                    takes, cs @ _exponential(xp.asarray(self.durations)[k] * matrix).T, cs
                )

            return when(xp, takes.any(), carry, cs), None

        return scan(xp, each, cs, np.arange(len(self.durations)))[0]


def advance(
    propagators: Float[AnyArray, "K n n"], parts: Int[AnyArray, " J"], c: Float[AnyArray, " n"]
) -> Float[AnyArray, " n"]:
    """Carry the weights over one row's gap. The propagators commute, so any order will do."""
    for j in range(len(parts)):
        c = propagators[parts[j]] @ c
    return c


def _exponential(matrix: Float[AnyArray, "n n"]) -> Float[AnyArray, "n n"]:
    """Scale and square. Squaring `exp − 1` keeps the digits of slow modes beside stiff ones."""
    xp = namespace(matrix)
    norm = constant(xp, abs(matrix).sum(axis=0).max())
    squarings = xp.ceil(xp.log2(xp.maximum(norm / _SMALL_NORM, 1)))
    x = matrix / 2**squarings
    square = x @ x
    excess = x + square / 2 + square @ (x / 6 + square / 24)

    def once(excess: AnyArray, turn: AnyArray) -> tuple[AnyArray, None]:
        return when(xp, turn < squarings, lambda e: 2 * e + e @ e, excess), None

    excess = scan(xp, once, excess, np.arange(_MOST_SQUARINGS))[0]
    return xp.where(squarings > _MOST_SQUARINGS, np.nan, excess + xp.eye(len(matrix)))
