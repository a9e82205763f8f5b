"""The diffrax step-size controller: it lands on every stop, and gives up on a crawl."""

from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._ground.derivatives import frozen

WINDOW = 500  # attempts between checks on progress
_LEAST_ADVANCE = 2e-3  # of the way between two saved times, in one window


class Pace(NamedTuple):
    step: Float[Array, ""]  # the size wanted next
    attempts: Int[Array, ""]
    mark: Float[Array, ""]  # the time at the last check, or NaN after a stop


class Controller(diffrax.AbstractStepSizeController[Pace, None]):
    """For the way from `begin` to `end`. Each table of `stops` is sorted, and ends in infinity."""

    begin: Float[Array, ""]
    end: Float[Array, ""]
    stops: tuple[Float[Array, " _"], ...]
    pace: Pace
    budget: Int[Array, ""]  # of attempts, over the whole solve

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(self, terms: Any, t0: Any, *_: Any) -> tuple[Float[Array, ""], Pace]:
        return self._next(t0, self.pace.step), self.pace._replace(mark=jnp.array(jnp.nan))

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Pace,
    ) -> tuple[Any, Any, Any, Any, Pace, diffrax.RESULTS]:
        wanted, attempts, mark = controller_state
        keep, h = y_error <= 1, frozen(t1 - t0)
        factor = jnp.clip(0.9 * y_error ** (-1 / error_order), 0.2, 5.0)
        # A step that a stop cut short is no reason to slow down.
        step = jnp.where(factor >= 5, jnp.maximum(wanted, 5 * h), factor * h)
        t = jnp.where(keep, t1, t0)

        now, begin, end = frozen((t, self.begin, self.end))
        checking = (attempts + 1) % WINDOW == 0
        least = jnp.minimum(_LEAST_ADVANCE * (end - begin), (now - begin) / 10)
        crawling = checking & (now - mark <= least)
        mark = jnp.where(keep & (t1 >= self._stop(t0)), jnp.nan, jnp.where(checking, now, mark))
        vanished = ~keep & (step <= 8 * jnp.finfo(float).eps * jnp.abs(now) + 1e-30 * (end - begin))

        results = diffrax.RESULTS
        result = results.where(crawling | vanished, results.dt_min_reached, results.successful)
        result = results.where(attempts >= self.budget, results.max_steps_reached, result)
        return keep, t, self._next(t, step), False, Pace(step, attempts + 1, mark), result

    def _next(self, t: Float[Array, ""], step: Float[Array, ""]) -> Float[Array, ""]:
        """Equal steps up to the next stop, which alone carries a derivative."""
        stop = self._stop(t)
        now, left = frozen((t, stop - t))
        count = jnp.ceil(left / step - 0.05)
        return jnp.where(count <= 1, stop, now + left / jnp.maximum(count, 1))

    def _stop(self, t: Float[Array, ""]) -> Float[Array, ""]:
        stop = self.end
        for table in self.stops:
            method = "compare_all" if len(table) <= 64 else "scan"
            ahead = table[jnp.searchsorted(*frozen((table, t)), side="right", method=method)]
            stop = jnp.where(ahead < stop, ahead, stop)
        return stop
