"""Propagators over the gaps of a series, `exp(gap·A)`, which rows with equal gaps share."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from .._ground.backend import AnyArray, constant, namespace, scan, when

_MOST_DISTINCT = 48  # gaps that each get a propagator; more are put together from their digits
_BASE, _PRECISION = 4, 1e-7  # of those digits, and of the shortest gap
_SMALL_NORM, _MOST_SQUARINGS = 1 / 64, 48
_GAUSS = 0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6

MatrixAt = Callable[[AnyArray], Float[AnyArray, "n n"]]  # A at a time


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

    def propagators(self, matrix_at: MatrixAt, tau: float) -> Float[AnyArray, "K n n"]:
        matrix = matrix_at(np.zeros(()))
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


class DrivenGaps(NamedTuple):
    """Under a drive each row has a propagator of its own, by Magnus's steps of order 4."""

    knots: Float[np.ndarray, "K _"]  # each gap's ends, and between them where the drive breaks
    parts: Int[np.ndarray, "K 1"]

    @property
    def durations(self) -> Float[np.ndarray, " K"]:
        return self.knots[:, -1] - self.knots[:, 0]

    @classmethod
    def of(cls, ends: np.ndarray, gaps: np.ndarray, breaks: Float[np.ndarray, " _"]) -> Self:
        breaks, slack = np.append(np.unique(breaks), np.inf), _PRECISION * gaps
        firsts, lasts = np.searchsorted(breaks, [ends - gaps + slack, ends - slack])
        picks = np.minimum(firsts[:, None] + np.arange((lasts - firsts).max()), len(breaks) - 1)
        inner = np.minimum(breaks[picks], ends[:, None])
        return cls(np.column_stack([ends - gaps, inner, ends]), np.arange(len(ends))[:, None])

    def propagators(self, matrix_at: MatrixAt, tau: float) -> Float[AnyArray, "K n n"]:
        """The steps in each gap are more for a smaller τ, so that finer levels check them."""
        first = matrix_at(self.knots[0, -1])
        xp, count = namespace(first, self.knots), max(round(0.15 * tau**-0.25), 1)
        spans = xp.repeat(xp.diff(self.knots) / count, count, axis=1)
        begins = self.knots[:, :1] + xp.cumsum(spans, axis=1) - spans

        def step(total: AnyArray, piece: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, None]:
            def taken(total: AnyArray) -> AnyArray:
                early, late = (piece[1] * matrix_at(piece[0] + s * piece[1]) for s in _GAUSS)
                mean, lean = (early + late) / 4, (late - early) * 3**0.5 / 6
                return _exponential(mean + lean) @ _exponential(mean - lean) @ total

            return when(xp, piece[1] > 0, taken, total), None

        def row(_: None, pieces: tuple[AnyArray, AnyArray]) -> tuple[None, AnyArray]:
            return None, scan(xp, step, xp.eye(len(first)), pieces)[0]

        return scan(xp, row, None, (begins, spans))[1]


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
