"""The time loop, which diffrax drives. It is plain JAX, with nothing on the host.

An engine says how to take one step. Choosing the steps, landing on saved times and on the drive's
jumps, giving up, and the adjoint are the same for all.
"""

import time
from abc import abstractmethod
from dataclasses import replace
from operator import itemgetter
from typing import Any, ClassVar, NamedTuple, Self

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
from .results import Code, Result, first_of
from .stops import Stops

UNLIMITED = 2**62

_BOUNDED_STEPS = 4096  # between two saved times, for the adjoints that need a bound
_HALT = diffrax.RESULTS.max_steps_reached  # any failure stops diffrax; the cause is in our code


class ControllerState(NamedTuple):
    step: Float[Array, ""]  # the size wanted next
    attempts: Int[Array, ""]
    mark: Float[Array, ""]  # the time at the last check on progress, or NaN after a stop
    feature: Float[Array, ""]  # the time of the drive's next one, once that has been sought
    result: Code


class State(NamedTuple):
    """All that is needed to go on."""

    t: Float[Array, ""]
    y: PyTree  # the engine's density
    diagnostics: PyTree  # what its accepted steps have shown; never differentiated
    controller: ControllerState
    result: Code

    @classmethod
    def at(cls, t: Float[Array, ""], y: PyTree, diagnostics: PyTree, step: Array) -> Self:
        """A fresh start that first tries a step of this size."""
        finite = jnp.all(jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves((t, y, step))]))
        result = jnp.where(finite & (step > 0), Result.OK, Result.BAD_START).astype(int)
        none, unmarked = jnp.zeros((), int), jnp.array(jnp.nan, float)
        controller = ControllerState(stop_gradient(step), none, unmarked, unmarked, none)
        return cls(t, y, diagnostics, controller, result)


class AbstractPropagator(eqx.Module):
    """One engine at one resolution: the only way into time stepping."""

    stops: Stops
    budget: Int[Any, ""]  # of attempted steps, since the state was new
    adjoint: diffrax.AbstractAdjoint | None

    @property
    @abstractmethod
    def order(self) -> int:
        """The power of the step's size with which its error grows."""

    @property
    def chunk(self) -> int:
        """The saved times that a plain call takes at once."""
        return tuning.CHUNK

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
        return self._integrate(state, t1, None)[0]

    def trail(self, state: State, t1: Float[Array, ""], steps: int) -> tuple[State, PyTree]:
        """The same for at most so many attempts, and the `mark` of each step that was accepted.

        The rows after the last such step are infinite.
        """
        state, (marks,) = self._integrate(state, t1, steps)
        return state, marks

    def mark(self, t: Float[Array, ""], y: PyTree) -> PyTree:
        """What a trail keeps of a step."""
        return t

    def _integrate(self, state: State, t1: Array, steps: int | None) -> tuple[State, PyTree]:
        running = state.result == Result.OK
        t1 = jnp.where(running & (t1 > state.t), t1, state.t)
        # diffrax rounds t1 down 100 times, and under vmap XLA complains of simplifying so much.
        t1 = jax.lax.optimization_barrier(t1)
        adjoint = self.adjoint or diffrax.RecursiveCheckpointAdjoint(tuning.CHECKPOINTS)
        unbounded = isinstance(adjoint, diffrax.ForwardMode) or getattr(
            adjoint, "checkpoints", None
        )
        saves = [diffrax.SubSaveAt(t1=True)]
        saves += [diffrax.SubSaveAt(steps=True, fn=_mark)] if steps else []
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
            saveat=diffrax.SaveAt(subs=saves, solver_state=True, controller_state=True),
            stepsize_controller=_Controller(state.t, t1, self.stops, state.controller, self.budget),
            adjoint=adjoint,
            max_steps=steps or (None if unbounded else _BOUNDED_STEPS),
            throw=False,
            solver_state=(state.diagnostics, jnp.zeros((), int)),
        )
        t, y = jax.tree.map(lambda leaf: leaf[0], (run.ts[0], run.ys[0]))
        (diagnostics, own), controller = stop_gradient((run.solver_state, run.controller_state))
        result = first_of(
            (~running | (t >= t1), state.result),
            *((code != Result.OK, code) for code in (own, controller.result)),
            otherwise=Result.OUT_OF_STEPS,
        )
        return State(t, y, diagnostics, controller, result), run.ys[1:]

    def evolve(
        self, state: State, ts: Float[Array, " T"], bar: Progress | None = None
    ) -> tuple[State, PyTree]:
        """The last state, and the record of each of the times: NaN at those not reached.

        A plain call takes the times in chunks, so that their number compiles nothing. Under a
        deadline it also pauses after a slice of steps, to look at the clock.
        """
        if under_trace(self, state, ts):
            return evolve(self, state, ts)
        propagator = jax.device_put(self) if len(ts) > self.chunk else self
        steps, records, done = 1 if bar is not None and bar.has_deadline else UNLIMITED, [], 0
        while done < len(ts):
            chunk, began = ts[done + chunks(len(ts) - done, self.chunk)[0]], time.monotonic()
            pause = np.int64(min(int(state.controller.attempts) + steps, int(self.budget)))
            state, record = evolve(replace(propagator, budget=pause), state, chunk)
            paused = pause < self.budget and int(state.result) == Result.OUT_OF_STEPS
            if paused and bar is not None:
                state, chunk = _resumed(state, bar), chunk[chunk <= float(state.t)]
                steps *= 1 + (time.monotonic() - began < tuning.SLICE_SECONDS)
            records.append(jax.tree.map(itemgetter(slice(len(chunk))), jax.device_get(record)))
            done += len(chunk)
            if bar is not None and not bar.disable:
                bar.update(np.searchsorted(ts, float(state.t), "right") - bar.n)
        whole = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(ts)], *records)
        return jax.device_get(state), whole


def _mark(t: Any, y: PyTree, propagator: AbstractPropagator) -> PyTree:
    return propagator.mark(t, y)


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


class _Controller(diffrax.AbstractStepSizeController[ControllerState, None]):
    """For the way from `begin` to `end`. It lands on every stop, and gives up on a crawl."""

    begin: Float[Array, ""]
    end: Float[Array, ""]
    stops: Stops
    first: ControllerState
    budget: Int[Array, ""]

    def wrap(self, direction: Any) -> Self:
        return self

    def init(self, terms: Any, t0: Any, *_: Any) -> tuple[Float[Array, ""], ControllerState]:
        feature = self.stops.watched(t0, self.first.feature)
        state = self.first._replace(mark=jnp.array(jnp.nan), feature=feature)
        return self._next(t0, state), state

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, state: Any
    ) -> tuple[Any, Any, Any, Any, ControllerState, diffrax.RESULTS]:
        wanted, attempts, mark, feature, _ = state
        keep, h = error <= 1, stop_gradient(t1 - t0)
        factor = jnp.clip(0.9 * error ** (-1 / order), 0.2, 5.0)
        # A step that a stop cut short is no reason to slow down.
        step = jnp.where(factor >= 5, jnp.maximum(wanted, 5 * h), factor * h)
        t = jnp.where(keep, t1, t0)

        now, begin, end = stop_gradient((t, self.begin, self.end))
        checking = (attempts + 1) % tuning.CRAWL_STEPS == 0
        least = jnp.minimum(tuning.CRAWL_SHARE * (end - begin), (now - begin) / 10)
        crawling = checking & (now - mark <= least)
        landed = keep & (t1 >= self._stop(t0, feature))
        mark = jnp.where(landed, jnp.nan, jnp.where(checking, now, mark))
        vanished = ~keep & (step <= 8 * jnp.finfo(float).eps * jnp.abs(now) + 1e-60 * (end - begin))

        result = first_of(
            (crawling | vanished, Result.STALLED), (attempts >= self.budget, Result.OUT_OF_STEPS)
        )
        outcome = diffrax.RESULTS.where(result == Result.OK, diffrax.RESULTS.successful, _HALT)
        state = ControllerState(step, attempts + 1, mark, self.stops.watched(t, feature), result)
        return keep, t, self._next(t, state), False, state, outcome

    def _next(self, t: Float[Array, ""], state: ControllerState) -> Float[Array, ""]:
        """Equal steps up to the next stop, which alone carries a derivative."""
        stop = self._stop(t, state.feature)
        now, left = stop_gradient((t, stop - t))
        count = jnp.ceil(left / state.step - 0.05)
        return jnp.where(count <= 1, stop, now + left / jnp.maximum(count, 1))

    def _stop(self, t: Float[Array, ""], feature: Float[Array, ""]) -> Float[Array, ""]:
        return self.stops.listed(t, jnp.where(feature < self.end, feature, self.end))


def just_before(t1: Float[Array, ""], h: Float[Array, ""]) -> Float[Array, ""]:
    """The time for a step's last stage, since a drive may jump at t1 itself."""
    return t1 - stop_gradient(1e-13 * h + 2 * jnp.finfo(float).eps * jnp.abs(t1))
