"""The time loop of moving Gaussians.

A traced call is one program. A plain call compiles the steps alone, and does the rest on the host:
it finds the stops, reseeds, changes the assembler, tabulates the model and looks at the clock.
"""

import time
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._control.pace import UNLIMITED, Controller, State, timed
from .._control.results import Result, first_of
from .._control.stops import Stops, Time
from .._density.gaussians import Gaussians
from .._ground.backend import AnyArray, collect, namespace
from .._ground.batches import extended
from .._ground.checks import under_trace
from .._ground.host import run_once
from .._ground.progress import Progress
from .collocation import Collocation
from .integrate import integrate
from .monitors import Symptoms
from .polynomials import Formulas, Table, panels
from .propagator import Diagnostics, Propagator
from .reseed import reseed

_BLOCK = 64  # saved times that the compiled steps may pass before they return to the host


class Record(NamedTuple):
    """What is kept of a saved time. It is NaN if that was not reached."""

    mixture: Gaussians
    integrated_defect: Float[AnyArray, "*T"]
    damped_defect: Float[AnyArray, "*T"]
    symptoms: Symptoms

    @staticmethod
    def of(y: Gaussians, seen: Diagnostics, reached: AnyArray) -> "Record":
        record = Record(y, seen.integrated_defect, seen.damped_defect, seen.symptoms)
        mask = namespace(reached).where(reached, 1, np.nan)
        return jax.tree.map(lambda leaf: (leaf.T * mask).T, record)


class Stepper(NamedTuple):
    """A propagator, with the times that it must land on and the steps that it may attempt."""

    propagator: Propagator
    stops: Stops
    budget: Int[Any, ""] = np.int64(UNLIMITED)

    def start(self, t: Time, mixture: Gaussians, step: Time) -> State:
        """Return the first state, which tries a step of this size."""
        underflowed = self.propagator.underflows(t, mixture)
        return State.at(t, mixture, Diagnostics.fresh(mixture.means.shape[1], underflowed), step)

    def advance(self, state: State, t1: Time) -> State:
        """Return the state at t1, in a trace. A state that has failed, or is past t1, stays."""
        running = state.result == Result.OK
        # diffrax rounds t1 down 100 times, and under vmap XLA complains of simplifying so much.
        t1 = jax.lax.optimization_barrier(jnp.where(running & (t1 > state.t), t1, state.t))
        controller = Controller(state.t, t1, self.stops, self.budget)
        after = _unpacked(integrate(self.propagator, controller, _packed(state)))
        result = first_of(
            (~jnp.asarray(running) | (after.t >= t1), state.result),
            *((code != Result.OK, code) for code in (after.result, after.pace.result)),
            otherwise=Result.OUT_OF_STEPS,
        )
        return after._replace(result=result)

    def evolve(
        self, state: State, ts: Float[AnyArray, " T"], bar: Progress | None = None
    ) -> tuple[State, Record]:
        """Return the last state, and the record of each of the times."""
        if under_trace(self, state, ts):
            return _evolve(self, state, ts)
        return _PlainCall(self, ts, bar).evolve(_packed(state))


@eqx.filter_jit
def _evolve(stepper: Stepper, state: State, ts: Float[Array, " T"]) -> tuple[State, Record]:
    def interval(state: State, t1: Time) -> tuple[State, Record]:
        state = stepper.advance(state, t1)
        return state, Record.of(state.y, state.diagnostics, state.result == Result.OK)

    return jax.lax.scan(interval, state, ts)


def _packed(state: State) -> State:
    return state._replace(diagnostics=state.diagnostics.packed())


def _unpacked(state: State) -> State:
    size = state.y.means.shape[-1]
    return state._replace(diagnostics=Diagnostics.unpacked(state.diagnostics, size))


@jax.jit
def _steps(
    propagator: Propagator, times: Float[Array, " _"], pause: Int[Array, ""], state: State
) -> tuple[State, Int[Array, ""], Any]:
    """Step to each of the times after the first, until one repeats or the host is needed.

    Return the last state, the number of times that were left behind, and the rows of those.
    """

    def interval(carry: Any) -> tuple[Any, Any, Any]:
        state, count, _ = carry
        begin, end, following = jax.lax.dynamic_slice_in_dim(times, count, 3)
        state = integrate(propagator, Controller(begin, end, Stops(), pause), state)
        goes_on = (state.result == Result.OK) & (state.pace.result == Result.OK) & (following > end)
        return (state, count + goes_on, goes_on), (state.y, state.diagnostics), goes_on

    blank, loop = jax.tree.map(jnp.zeros_like, (state.y, state.diagnostics)), jax.lax.while_loop
    last, rows = collect(jnp, itemgetter(2), interval, (state, 0, True), blank, _BLOCK, loop)
    return last[0], jnp.asarray(last[1]), rows


class _PlainCall:
    """Runs the compiled steps from one pause to the next. Its states are packed."""

    def __init__(self, stepper: Stepper, ts: Float[np.ndarray, " T"], bar: Progress | None) -> None:
        self.propagator, self.stops, self.budget = stepper
        self.ts, self.bar = ts, bar
        self.program: Any = None  # the propagator that is compiled
        self.table: Table | None = None
        self.stop = -np.inf  # the next time to land on
        self.steps = 0  # between two looks at the clock
        self.rows: list[Any] = []  # stacks of the mixtures and diagnostics at the saved times
        self.reached = 0  # of those times

    def evolve(self, state: State) -> tuple[State, Record]:
        """Do as `Stepper.evolve` does."""
        begins = np.append(state.t, self.ts)
        while self.reached < len(self.ts) and not state.result:
            if state.t >= self.ts[self.reached]:
                self._save(jax.tree.map(lambda leaf: leaf[None], (state.y, state.diagnostics)), 1)
            elif not (state := timed(state, self.bar)).result:
                if self.program is None or (self.table and state.t >= self.table.end):
                    self.program = jax.device_put(self._program(_unpacked(state)))
                state = self._stretch(state, begins[self.reached])

        def whole(last: np.ndarray, *stacks: np.ndarray) -> np.ndarray:
            return np.concatenate([*stacks, np.repeat([last], len(self.ts) - self.reached, 0)])

        y, seen = jax.tree.map(whole, (state.y, state.diagnostics), *self.rows)
        seen = Diagnostics.unpacked(seen, y.means.shape[-1])
        return _unpacked(state), Record.of(y, seen, np.arange(len(self.ts)) < self.reached)

    def _save(self, rows: Any, count: int) -> None:
        self.rows.append(jax.tree.map(lambda leaf: leaf[:count], rows))
        self.reached += count
        if self.bar is not None:
            self.bar.update(count)

    def _stretch(self, state: State, since: Time) -> State:
        """Return the state at the next stop or pause, and save the times on the way."""
        if state.t >= self.stop:
            self.stop = self.stops.first(state.t, 1)[0] if self.stops else np.inf
        limit = min(self.stop, self.table.end if self.table else np.inf)
        ends = extended(self.ts[self.reached :][:_BLOCK], _BLOCK + 1)
        times = np.append(since, np.minimum(ends, limit))
        pause, began = min(state.pace.attempts + self.steps, self.budget), time.monotonic()
        found = _steps(self.program, times, np.int64(pause), state._replace(result=np.int64(0)))
        state, count, rows = jax.tree.map(np.asarray, found)
        self._save(rows, int(count))
        if state.pace.attempts > pause and time.monotonic() - began < 0.2:
            self.steps = 4 * self.steps + 3
        if state.result == Result.PAUSED:
            state = _packed(self._tended(_unpacked(state)))
        if state.t >= self.ts[self.reached]:
            return state._replace(result=Result.OK)
        result = first_of(
            (state.result != Result.OK, state.result),
            (state.pace.result == Result.STALLED, Result.STALLED),
            (state.pace.attempts > self.budget, Result.OUT_OF_STEPS),
        )
        return state._replace(result=result)

    def _tended(self, state: State) -> State:
        """Do what the steps have paused for."""
        y, seen, collocation = state.y, state.diagnostics, self.propagator.collocation
        if seen.stale or (seen.underflowed and self.program.assembler is not Collocation):
            self.program = None
        reseeding = seen.reseeding
        if reseeding.due:
            cost = int(collocation.cost(y.count)) // 100
            y, reseeding = run_once(cost, reseed, collocation, state.t, y, reseeding)
        seen = seen._replace(stale=np.False_, reseeding=reseeding)
        return state._replace(y=y, diagnostics=seen, result=Result.OK)

    def _program(self, state: State) -> Propagator:
        """Return the propagator with one assembler. Exact moments get a table for their model."""
        own = self.propagator
        program = replace(own, adjoint=diffrax.ForwardMode(), pauses=True)
        before, self.table = self.table, None
        if own.assembler is Collocation or state.diagnostics.underflowed:
            return replace(program, assembler=Collocation)
        formulas = Formulas.of(own.collocation.operator)
        if before and state.t < before.end:
            edges = before.edges
        else:
            edges = panels(formulas, state.y, self.stops, state.t, self.ts[-1])
            # A drive so long or so rough repays the compiling of the model itself.
            if edges[-1] - state.t < (self.ts[-1] - state.t) / 20:
                return program
        self.table = Table.of(formulas, edges, state.y)
        return replace(program, collocation=replace(own.collocation, operator=self.table))
