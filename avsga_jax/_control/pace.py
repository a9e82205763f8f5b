"""Choosing time steps: their size, landing on the drive's stops, and giving up.

Every engine paces its steps by this `Controller`, on NumPy or on JAX.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from .._ground.backend import AnyArray, Namespace, choose, constant, namespace, when
from .._ground.progress import Progress
from .results import Code, Result, first_of
from .stops import Stops, Time

UNLIMITED = 2**62
_EPS = np.finfo(float).eps
# A solve has stalled if this many attempts cover less than this share of the way to a saved time.
_CRAWL_STEPS, _CRAWL_SHARE = 500, 2e-3


class Pace(NamedTuple):
    step: Time  # the size wanted next
    attempts: Int[AnyArray, ""]
    mark: Time  # the time at the last check on progress, or NaN after a stop
    feature: Time  # the time of the drive's next one, once that has been sought
    result: Code


class State(NamedTuple):
    """All that time stepping needs to go on."""

    t: Time
    y: PyTree  # the engine's density
    diagnostics: PyTree  # what its accepted steps have shown; never differentiated
    pace: Pace
    result: Code

    @classmethod
    def at(cls, t: Time, y: PyTree, diagnostics: PyTree, step: Time) -> Self:
        """Return a fresh start that first tries a step of this size."""
        xp = namespace(t, y, step)
        finite = xp.isfinite(t + step + sum(xp.sum(0 * leaf) for leaf in jax.tree.leaves(y)))
        result = first_of((finite & (step > 0), Result.OK), otherwise=Result.BAD_START)
        none, unmarked = xp.zeros((), int), xp.array(np.nan, float)
        pace = Pace(constant(xp, step), none, unmarked, unmarked, none)
        return cls(t, y, diagnostics, pace, result)


class Controller(NamedTuple):
    """Paces the way from `begin` to `end`. It lands on every stop, and gives up on a crawl."""

    begin: Time
    end: Time
    stops: Stops
    budget: Any  # of attempted steps, since the state was new

    def begun(self, xp: Namespace, t: Time, pace: Pace) -> Pace:
        feature = self.stops.watched(xp, t, pace.feature)
        return pace._replace(mark=np.float64(np.nan), feature=feature)

    def next_time(self, xp: Namespace, t: Time, pace: Pace) -> Time:
        """Return the end of the next of equal steps up to a stop, which alone has a derivative."""
        stop = self._stop(xp, t, pace.feature)
        now, left = constant(xp, (t, stop - t))
        count = xp.ceil(left / pace.step - 0.05)
        return choose(xp, count <= 1, stop, now + left / xp.maximum(count, 1))

    def judged(
        self, xp: Namespace, t0: Time, t1: Time, error: Float[AnyArray, ""], order: Any, pace: Pace
    ) -> tuple[Any, Time, Pace]:
        """Return whether to keep a step with this error, the time then, and the new pace."""
        keep, h = error <= 1, constant(xp, t1 - t0)
        factor = xp.maximum(0.9 * error ** (-1 / order), 0.2)
        # A step that a stop cut short is no reason to slow down.
        step = choose(xp, factor >= 5, xp.maximum(pace.step, 5 * h), factor * h)
        t = choose(xp, keep, t1, t0)
        now, begin, end = constant(xp, (t, self.begin, self.end))
        checking = (pace.attempts + 1) % _CRAWL_STEPS == 0
        least = xp.minimum(_CRAWL_SHARE * (end - begin), (now - begin) / 10)
        crawling = checking & (now - pace.mark <= least)
        landed = keep & (t1 >= self._stop(xp, t0, pace.feature))
        mark = choose(xp, landed, np.float64(np.nan), choose(xp, checking, now, pace.mark))
        vanished = ~keep & (step <= 8 * _EPS * abs(now) + 1e-60 * (end - begin))
        result = first_of(
            (crawling | vanished, Result.STALLED),
            (pace.attempts >= self.budget, Result.OUT_OF_STEPS),
        )
        feature = self.stops.watched(xp, t, pace.feature)
        return keep, t, Pace(step, pace.attempts + 1, mark, feature, result)

    def attempted(self, xp: Namespace, state: State, step: "Step", order: int) -> State:
        """Return the state after one more attempt, whether or not that was kept."""
        t1 = self.next_time(xp, state.t, state.pace)
        y, error, diagnostics, own = step(state.t, t1, state.y, state.diagnostics)
        error = constant(xp, choose(xp, xp.isnan(error), np.float64(np.inf), error))
        keep, t, pace = self.judged(xp, state.t, t1, error, order, state.pace)
        after = y, constant(xp, diagnostics)
        kept = when(xp, keep, lambda _: after, (state.y, state.diagnostics))
        result = first_of((keep & (own != Result.OK), own), otherwise=pace.result)
        return State(t, *kept, pace, result)

    def _stop(self, xp: Namespace, t: Time, feature: Time) -> Time:
        feature = self.stops.differentiable(feature)
        return self.stops.listed(xp, t, choose(xp, feature < self.end, feature, self.end))


# From t0, t1, y and the diagnostics: the new y, its error over that allowed, the new diagnostics,
# and any reason to stop.
Step = Callable[[Time, Time, PyTree, PyTree], tuple[PyTree, Float[AnyArray, ""], PyTree, Code]]


def timed(state: State, bar: Progress | None) -> State:
    """Return the state, which has failed if a plain call's time is up."""
    late = bar is not None and bar.expired and not state.result
    return state._replace(result=Result.OUT_OF_TIME) if late else state


def stage_times(shares: AnyArray, t0: AnyArray, t1: AnyArray) -> Float[AnyArray, "*S"]:
    """Return those shares of a step, just within it: a drive may be discontinuous at either end.

    A step as short as rounding sees the drive before its end, since a switch lies there.
    """
    xp, h = namespace(shares, t0, t1), t1 - t0
    margin = constant(xp, 1e-11 * h + 8 * _EPS * abs(t1))
    return xp.minimum(t0 + shares * h + margin * (shares == 0), t1 - margin)
