"""Error control: try finer and finer resolutions until one is shown to meet `tol`.

Solves, stationary densities, passages, rates and likelihoods all come through `refine`.
"""

from collections.abc import Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from .._ground.backend import AnyArray
from .._ground.progress import Progress
from .results import RESULTS, Code, Result

T = TypeVar("T")

_MOMENT_SHARE = 10  # times tol: the error allowed in a mean or a variance, relative to the spread
_GAIN = 0.7  # the error has stalled if two attempts in a row fail to cut it to this share


class Attempt(NamedTuple, Generic[T]):
    """A computation at one resolution."""

    value: T
    # At a fixed size, the verdict. Under error control, what is to blame should `tol` be missed.
    result: Code
    error: Float[AnyArray, "..."]
    details: dict[str, Any]  # for the result's message
    finished: bool = True  # it ran to its end
    moment_error: Float[AnyArray, "..."] | None = None  # of each mean and variance, relative

    @property
    def worst(self) -> float:
        return float(np.nan_to_num(np.max(self.error), nan=np.inf, posinf=np.inf))

    @property
    def is_sound(self) -> bool:
        """Whether `refine` found that it meets `tol`, in its moments too."""
        return not self.result and self.moment_error is None

    @property
    def rank(self) -> tuple[int, float]:
        """A key that sorts the results of `refine` from the best to the worst."""
        if self.result:
            return 1 + (not self.finished), self.worst
        moments = 0 if self.moment_error is None else self.moment_error
        return 0, np.sum(np.log1p(np.minimum(moments, 1e100)))


def refine(
    attempts: Iterable[Attempt[T]], tol: float, bar: Progress | None, may_stall: bool = False
) -> Attempt[T]:
    """Return the first attempt that meets `tol`, in its moments too, or else the best.

    Attempts are made as they are asked for, so each can learn from those before, and measure its
    error against them. If they `may_stall`, an error that has stopped falling will not fall again.
    """
    best: Attempt[T] | None = None
    failures, successes, errors = 0, 0, [np.inf]
    for attempt in (_judged(each, tol) for each in attempts):
        best = min(attempt, best or attempt, key=lambda each: each.rank)
        if best.is_sound:
            break
        if bar is not None:
            if attempt.finished:
                bar.hurry()
            bar.show(error=f"{best.worst:.1e}")
            if bar.expired:
                return _late(best)
        # One failure may be the size's fault. Heavy tails spoil the moments at every size.
        failures = failures + 1 if RESULTS[attempt.result].error else 0
        successes += not attempt.result
        errors += [attempt.worst] if np.isfinite(attempt.worst) else []
        # Errors scatter by a factor of two as they fall, so a near miss is no reason to stop.
        stalled = len(errors) > 2 and min(errors[-2:]) > max(_GAIN * min(errors[:-2]), 2 * tol)
        if failures == 2 or successes == 2 + may_stall or (may_stall and stalled):
            break
    assert best is not None
    return best


def _judged(attempt: Attempt[T], tol: float) -> Attempt[T]:
    """Return it with its verdict, and with only those moment errors that are too large."""
    if not attempt.finished:
        attempt = attempt._replace(error=np.full(np.shape(attempt.error), np.inf))
    if attempt.worst > tol:
        return attempt._replace(result=RESULTS[attempt.result] or Result.EFFORT, moment_error=None)
    moments = np.asarray(0 if attempt.moment_error is None else attempt.moment_error)
    moments = np.where(moments > _MOMENT_SHARE * tol, moments, 0)
    return attempt._replace(result=Result.OK, moment_error=moments if moments.any() else None)


def _late(attempt: Attempt[T]) -> Attempt[T]:
    if not attempt.result or RESULTS[attempt.result].error:
        return attempt
    return attempt._replace(result=Result.TIME_UP if attempt.finished else Result.OUT_OF_TIME)
