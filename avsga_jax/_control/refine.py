"""Error control: try finer and finer resolutions until one is shown to meet `tol`.

Solves, stationary densities and likelihoods all come through `refine`. Each gives it the trials to
make and a distance between two of them.
"""

from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from jaxtyping import ArrayLike, Float

from .._ground.progress import Progress
from . import tuning
from .results import RESULTS, Result

T = TypeVar("T")


@dataclass(frozen=True)
class Trial(Generic[T]):
    """A computation at one resolution."""

    value: T
    finished: bool
    cause: Result = Result.OK  # what it shows to be to blame, should `tol` be missed
    undetected: float = 0.0  # an error that a finer trial may share, and so not show


@dataclass(frozen=True)
class Ladder(Generic[T]):
    """Trials that are made as they are asked for, so that each can learn from those before."""

    trials: Iterable[Trial[T]]
    error: Callable[[T, T | None], Float[ArrayLike, "..."]]  # of a value, given the one before
    cures: Container[Result] = RESULTS  # the misses of another ladder after which to try this one
    may_stall: bool = False  # an error that has stopped falling will not fall again
    # The relative errors of the moments, given the value before, once the L1 error is within tol.
    doubt: Callable[[T, T | None], Float[np.ndarray, "..."]] | None = None


@dataclass(frozen=True)
class Estimate(Generic[T]):
    trial: Trial[T]
    coarser: T | None
    error: Float[np.ndarray, "..."]
    result: Result
    doubt: Float[np.ndarray, "..."] | None = None  # only if some moment is past what is allowed

    @property
    def rank(self) -> tuple[Any, ...]:
        """The lower the better."""
        if self.doubt is not None:
            return 0, np.sum(np.log1p(np.minimum(self.doubt, 1e100)))
        return 1 + (not self.trial.finished), self.worst

    @property
    def worst(self) -> float:
        return float(np.nan_to_num(np.max(self.error), nan=np.inf, posinf=np.inf))


def refine(ladders: Iterable[Ladder[T]], tol: float, bar: Progress | None = None) -> Estimate[T]:
    """The first estimate that meets `tol`, in its moments too, or else the best of the ladders."""
    best: Estimate[T] | None = None
    last = Result.OK
    for ladder in ladders:
        if best and last not in ladder.cures:
            continue
        for estimate in _climb(ladder, tol):
            if estimate.result is Result.OK and estimate.doubt is None:
                return estimate
            best = min(estimate, best or estimate, key=lambda each: each.rank)
            last = estimate.result if best.result else Result.MOMENTS
            if bar is not None:
                bar.show(error=f"{best.worst:.1e}")
                if bar.expired:
                    return _late(best) if best.result else best
    assert best is not None
    return best


def _late(estimate: Estimate[T]) -> Estimate[T]:
    if estimate.trial.finished:
        return replace(estimate, result=Result.TIME_UP)
    return estimate if estimate.result.error else replace(estimate, result=Result.OUT_OF_TIME)


def _climb(ladder: Ladder[T], tol: float) -> Iterator[Estimate[T]]:
    """Until the trials keep failing, or their error or one that they share stops falling."""
    before: Trial[T] | None = None
    failures, doubted, errors = 0, 0, [np.inf]
    for trial in ladder.trials:
        coarser = before.value if before else None
        error = np.asarray(ladder.error(trial.value, coarser) if trial.finished else np.inf)
        met = np.max(error) <= tol
        doubt = ladder.doubt(trial.value, coarser) if met and ladder.doubt else np.zeros(())
        doubt = np.where(doubt > tuning.MOMENT_SHARE * tol, doubt, 0)
        result = Result.OK if met else trial.cause or Result.EFFORT
        yield Estimate(trial, coarser, error, result, doubt if doubt.any() else None)
        if (doubted := doubted + met) == tuning.MOST_DOUBTED:
            return
        failures = failures + 1 if trial.cause.error else 0
        if failures == tuning.MOST_FAILURES:
            return
        if trial.finished:
            errors += [np.max(error)] if before else []
            recent, earlier = errors[-tuning.PATIENCE :], errors[: -tuning.PATIENCE]
            if ladder.may_stall and earlier and min(recent) > tuning.GAIN * min(earlier):
                return
            if before and trial.undetected > max(tol, before.undetected / 2):
                return
            before = trial
