"""Time steps in a box that stays, forwards for a density or backwards for a reading.

A traced run first finds its steps with no derivatives, and then takes those steps again, so that it
has derivatives in every mode.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._control.pace import UNLIMITED, Controller, State, stage_times, timed
from .._control.results import Result, first_of
from .._control.stops import Stops, Time
from .._ground.backend import (
    AnyArray,
    collect,
    constant,
    namespace,
    run_sized,
    scan,
    still,
    when,
)
from .._ground.progress import Progress
from .._ground.tracing import nan_unless
from . import steps
from .backward import (
    FULL,
    Crowding,
    Lattices,
    crowding_of,
)
from .box import Grid, Weights
from .linear import MOST_DENSE, is_banded
from .passage import TRACED_STEPS


class Marcher:
    """Going `backward`, the clock shows minus the time. `factorises=None` lets the cost decide."""

    def __init__(
        self,
        lattices: Lattices,
        grid: Grid,
        bar: Progress | None,
        backward: bool,
        span: Time,
        factorises: bool | None,
    ) -> None:
        operator = lattices.starts.operator
        self.lattices, self.grid, self.bar, self.backward = lattices, grid, bar, backward
        explicit = steps.EXPLICIT if operator.driven else steps.EXPONENTIAL
        self.method = steps.IMPLICIT if operator.size == 1 else explicit
        self.planner: Marcher | None = None  # its twin, with no derivatives
        self._steady: Any = None if operator.driven else self._form(np.zeros(1))
        if self.method is steps.EXPONENTIAL and (
            factorises or (factorises is None and self._is_stiff(span))
        ):
            self.method = steps.STIFF
        self._source = constant(namespace(grid), lattices.source(grid))

    def run(
        self, c: Weights, begin: Time, ends: Float[AnyArray, " T"], stops: Stops
    ) -> tuple[AnyArray, Crowding, Any]:
        """Return the weights at the ends, the worst crowding on the way, and the result."""
        stops = Stops((*stops.tables, namespace(ends).append(ends, np.inf)))
        if self.planner is None:
            state, _ = self._planned(c, begin, ends, stops)
            return state.y[1], state.diagnostics, state.result
        state, times = self.planner._planned(*still((c, begin, ends, stops)))
        xp = namespace(c, self.grid, begin, ends)
        # A step that ends on a stop moves with it.
        anchors = xp.concatenate([begin[None], *stops.tables])
        known, times = constant(xp, anchors), xp.append(still(begin), times)
        places = xp.argmin(abs(times[:, None] - xp.where(known < np.inf, known, 1e300)), axis=1)
        moves = xp.where(known < np.inf, anchors, 0) - xp.where(known < np.inf, known, 0)
        times = times + xp.where(known[places] == times, moves[places], 0)

        @jax.checkpoint
        def step(y: Any, span: tuple[Time, Time]) -> tuple[Any, None]:
            def taken(y: Any) -> Any:
                return self._landed(self._step(*span, y[0])[0], span[1], ends, y[1])

            return when(xp, span[1] < np.inf, taken, y), None

        y = scan(xp, step, self._landed(c, begin, ends, 0 * c), (times[:-1], times[1:]))[0]
        return nan_unless(y[1], state.result == Result.OK), state.diagnostics, state.result

    def _planned(
        self, c: Weights, begin: Time, ends: AnyArray, stops: Stops
    ) -> tuple[State, Float[AnyArray, " _"]]:
        """Take adaptive steps. Return the final state, and the time after each accepted step."""
        xp, grid = namespace(c, self.grid, begin, ends, stops), self.grid
        controller = Controller(begin, ends[-1], stops, UNLIMITED)

        def step(t0: Time, t1: Time, y: Any, highest: Crowding) -> tuple[Any, ...]:
            c, error = self._step(t0, t1, y[0])
            if not self.backward:
                highest = xp.maximum(highest, crowding_of(grid, grid.masses * c))
            return self._landed(c, t1, ends, y[1]), error, highest, Result.OK

        def more(state: State) -> Any:
            has_room = self.backward | ~(grid.free & (state.diagnostics[0] > 3 * FULL)).any()
            return (state.result == Result.OK) & (state.t < ends[-1]) & has_room

        def attempt(before: State) -> tuple[State, Time, Any]:
            state = timed(controller.attempted(xp, before, step, self.method.order), self.bar)
            return state, state.t, state.t > before.t

        y, span = self._landed(c, begin, ends, 0 * c), ends[-1] - begin
        first = State.at(begin, y, crowding_of(grid, grid.masses * c), 1e-4 * span + 1e-300)
        most, blank = TRACED_STEPS[c.ndim > 1], np.float64(np.inf)
        state, times = collect(xp, more, attempt, first, blank, most, jax.lax.while_loop)
        result = first_of((more(state), Result.OUT_OF_STEPS), otherwise=state.result)
        return state._replace(result=result), times

    def _is_stiff(self, span: Time) -> bool:
        """Return whether a dozen factorisations take less time than the exponential's series."""
        sites, (damping, turning) = self.grid.masses.size, steps.spectrum(self._steady.at(0))
        is_sparse = self.grid.exact.all() and is_banded(self.grid)
        products = (
            30 * len(self.grid.axes) if is_sparse else 50 + sites**3 / (2e4 * (100 + sites / 10))
        )
        steps_needed = 12 + min(turning * span / 30, 100)
        return (
            is_sparse or sites <= MOST_DENSE[1]
        ) and damping * span / 2 > products * steps_needed

    def _landed(self, c: Weights, t: Time, ends: AnyArray, saved: AnyArray) -> tuple[Weights, Any]:
        xp = namespace(c, t, ends, saved)
        return c, xp.where((ends == t).reshape(-1, *[1] * c.ndim), c, saved)

    def _form(self, ts: Float[AnyArray, " stages"]) -> Any:
        form = self.lattices.form(self.grid, -ts if self.backward else ts, not self.backward)
        return (form.transposed() if self.backward else form.in_full())._replace(probes=None)

    def _step(self, t0: Time, t1: Time, c: Weights) -> tuple[Weights, Float[AnyArray, ""]]:
        """The error is relative to the value at the starts, or else to a part of the whole."""
        xp, grid = namespace(c, self.grid, t0, t1), self.grid
        form = self._steady or self._form(stage_times(self.method.stages, t0, t1))
        scale = grid.l1_norm(c) + 1e-300
        if self.backward:
            scale = xp.clip(constant(xp, abs((self._source * c).sum())), 1e-6 * scale, scale)
        arguments = form, grid, t1 - t0, c / scale, self.lattices.tau, np.zeros(())
        path, error, _ = run_sized(c.size, self.method.step, *arguments)
        return scale * path[-1], error
