"""The time loop of moving Gaussians, which diffrax drives with nothing on the host.

An engine says how to take one step, and `pace.py` chooses the steps.
"""

import time
from abc import abstractmethod
from dataclasses import replace
from operator import itemgetter
from typing import Any, ClassVar, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._ground.batches import chunks
from .._ground.checks import under_trace
from .._ground.progress import Progress
from .._ground.tracing import nan_unless, stop_gradient
from . import tuning
from .pace import UNLIMITED, Controller, Pace, State
from .results import Code, Result, first_of
from .stops import Stops

_CHUNK = 32  # saved times in a plain call's one program: more wastes padding, fewer visits the host
_SLICE_SECONDS = 0.2  # that steps may run between two looks at the clock
_HALT = diffrax.RESULTS.max_steps_reached  # any failure stops diffrax; the cause is in our code


class AbstractPropagator(eqx.Module):
    """One engine at one resolution: the only way into time stepping."""

    stops: Stops
    budget: Int[Any, ""]  # of attempted steps, since the state was new
    adjoint: diffrax.AbstractAdjoint | None

    @property
    @abstractmethod
    def order(self) -> int:
        """The power of the step's size with which its error grows."""

    @abstractmethod
    def step(
        self, t0: Float[Array, ""], t1: Float[Array, ""], y: PyTree, diagnostics: PyTree
    ) -> tuple[PyTree, Float[Array, ""], PyTree, Code]:
        """The new y, its error over that allowed, the new diagnostics, and any reason to stop."""

    def record(self, before: State, after: State) -> PyTree:
        """What is kept of a saved time, as real arrays."""
        return after.y

    def advance(self, state: State, t1: Float[Array, ""]) -> State:
        """The state at t1, or where it failed. A state that has failed, or is past t1, stays."""
        running = state.result == Result.OK
        t1 = jnp.where(running & (t1 > state.t), t1, state.t)
        # diffrax rounds t1 down 100 times, and under vmap XLA complains of simplifying so much.
        t1 = jax.lax.optimization_barrier(t1)
        adjoint = self.adjoint or diffrax.RecursiveCheckpointAdjoint(tuning.CHECKPOINTS)
        unbounded = isinstance(adjoint, diffrax.ForwardMode) or getattr(
            adjoint, "checkpoints", None
        )
        # Each saved time ends a solve, since y moves freely where it changes no density, and so
        # cannot be interpolated. `dt0=None` and `throw=False` keep the host out of the program.
        run = diffrax.diffeqsolve(
            _NO_TERM,
            _Solver(self.order),
            state.t,
            t1,
            None,
            state.y,
            self,
            saveat=diffrax.SaveAt(t1=True, solver_state=True, controller_state=True),
            stepsize_controller=_Controller(
                Controller(state.t, t1, self.stops, self.budget), state.pace
            ),
            adjoint=adjoint,
            max_steps=None if unbounded else tuning.BOUNDED_STEPS,
            throw=False,
            solver_state=(state.diagnostics, jnp.zeros((), int)),
        )
        t, y = jax.tree.map(lambda leaf: leaf[0], (run.ts, run.ys))
        (diagnostics, own), pace = stop_gradient((run.solver_state, run.controller_state))
        result = first_of(
            (~running | (t >= t1), state.result),
            *((code != Result.OK, code) for code in (own, pace.result)),
            otherwise=Result.OUT_OF_STEPS,
        )
        return State(t, y, diagnostics, pace, result)

    def evolve(
        self, state: State, ts: Float[Array, " T"], bar: Progress | None = None
    ) -> tuple[State, PyTree]:
        """The last state, and the record of each of the times: NaN at those not reached.

        A plain call takes the times in chunks, so that their number compiles nothing. It also
        pauses after a slice of steps, to look at the clock and to hear Ctrl-C.
        """
        if under_trace(self, state, ts):
            return evolve(self, state, ts)
        propagator = jax.device_put(self) if len(ts) > _CHUNK else self
        steps, records, done = 64 if bar is not None else UNLIMITED, [], 0
        while done < len(ts):
            chunk, began = ts[done + chunks(len(ts) - done, _CHUNK)[0]], time.monotonic()
            pause = np.int64(min(int(state.pace.attempts) + steps, int(self.budget)))
            state, record = evolve(replace(propagator, budget=pause), state, chunk)
            paused = pause < self.budget and int(state.result) == Result.OUT_OF_STEPS
            if paused and bar is not None:
                state, chunk = _resumed(state, bar), chunk[chunk <= float(state.t)]
                steps *= 1 + 3 * (time.monotonic() - began < _SLICE_SECONDS)
            records.append(jax.tree.map(itemgetter(slice(len(chunk))), jax.device_get(record)))
            done += len(chunk)
            if bar is not None and not bar.disable:
                bar.update(np.searchsorted(ts, float(state.t), "right") - bar.n)
        whole = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(ts)], *records)
        return jax.device_get(state), whole


def _resumed(state: State, bar: Progress) -> State:
    result = Result.OUT_OF_TIME if bar.expired else Result.OK
    return state._replace(result=jnp.asarray(np.int64(result)))


@eqx.filter_jit
def evolve(
    propagator: AbstractPropagator, state: State, ts: Float[Array, " T"]
) -> tuple[State, PyTree]:
    def interval(before: State, t1: Float[Array, ""]) -> tuple[State, PyTree]:
        after = propagator.advance(before, t1)
        record = propagator.record(before, after)
        return after, jax.tree.map(lambda x: nan_unless(x, after.result == Result.OK), record)

    return jax.lax.scan(interval, state, ts)


_NO_TERM: Any = diffrax.ODETerm(lambda t, y, _: y)  # unused: the propagator has the equation


class _Solver(diffrax.AbstractAdaptiveSolver[Any]):
    """Hands each step to the propagator, which diffrax carries as its `args`."""

    power: int

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return self.power

    def init(self, *_: Any) -> None:
        """The state is always passed in."""

    def func(self, *_: Any) -> None:
        """Only diffrax's own controllers ask for this."""

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, state: Any, _: Any) -> Any:
        y1, error, diagnostics, result = _step(args, t0, t1, y0, state[0])
        outcome = diffrax.RESULTS.where(result == Result.OK, diffrax.RESULTS.successful, _HALT)
        return y1, error, {"y0": y0, "y1": y1}, (diagnostics, result), outcome


@eqx.filter_jit  # so that diffrax traces it once
def _step(propagator: AbstractPropagator, *arguments: Any) -> Any:
    return propagator.step(*arguments)


class _Controller(diffrax.AbstractStepSizeController[Pace, None]):
    """Our controller, as diffrax wants one."""

    own: Controller
    first: Pace

    def wrap(self, direction: Any) -> Self:
        return self

    def init(self, terms: Any, t0: Any, *_: Any) -> tuple[Float[Array, ""], Pace]:
        pace = self.own.begun(jnp, t0, self.first)
        return self.own.next_time(jnp, t0, pace), jax.tree.map(jnp.asarray, pace)

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, state: Any
    ) -> tuple[Any, Any, Any, Any, Pace, diffrax.RESULTS]:
        keep, t, pace = self.own.judged(jnp, t0, t1, error, order, state)
        outcome = diffrax.RESULTS.where(pace.result == Result.OK, diffrax.RESULTS.successful, _HALT)
        pace = jax.tree.map(jnp.asarray, pace)
        return keep, t, self.own.next_time(jnp, t, pace), False, pace, outcome
