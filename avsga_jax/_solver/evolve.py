"""The time loop. It is plain JAX: traceable, differentiable, and with nothing on the host."""

from enum import IntEnum
from typing import NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._density.arguments import poison
from .._density.gaussians import Gaussians
from .._ground.derivatives import frozen
from .._variational.frame import Frame
from .controller import Controller, Pace
from .flow import Flow, Setting
from .health import Health
from .stepper import STRAINED, Stepper
from .stops import Stops

BOUNDED_STEPS = 4096  # between two saved times, for the adjoints that need a bound
UNLIMITED = 2**62
_CHECKPOINTS = 64


class Status(IntEnum):
    RUNNING = 0
    STALLED = 1
    OUT_OF_STEPS = 2
    GAVE_UP = 3  # on a size that is plainly too small
    BAD_INPUT = 4


class State(NamedTuple):
    """All that is needed to go on."""

    t: Float[Array, ""]
    mixture: Gaussians
    health: Health
    pace: Pace
    status: Int[Array, ""]

    @classmethod
    def at(cls, t: Float[Array, ""], mixture: Gaussians, step: Float[Array, ""]) -> Self:
        """A fresh start that first tries a step of this size."""
        sound = jnp.isfinite(t + step + sum(map(jnp.sum, mixture[1:]))) & (step > 0)
        pace = Pace(frozen(step), jnp.zeros((), int), jnp.array(jnp.nan, float))
        status = jnp.where(sound, Status.RUNNING, Status.BAD_INPUT).astype(int)
        return cls(t, mixture, Health.fresh(), pace, status)


class Record(NamedTuple):
    """What is kept of a saved time. All is NaN if it was not reached."""

    mixture: Gaussians
    defect: Float[Array, "*T"]  # its mean since the saved time before
    strain: Float[Array, "*T"]
    unseen: Float[Array, "*T"]


def advance(
    flow: Flow,
    state: State,
    t1: Float[Array, ""],
    stops: Stops = (),
    adjoint: diffrax.AbstractAdjoint | None = None,
    budget: Int[Array, ""] | int = UNLIMITED,
) -> State:
    """The state at t1, or where it failed. A state that has failed, or is past t1, stays."""
    running = state.status == Status.RUNNING
    t1 = jnp.where(running & (t1 > state.t), t1, state.t)
    adjoint = adjoint or diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS)
    unbounded = isinstance(adjoint, diffrax.ForwardMode) or getattr(adjoint, "checkpoints", None)
    # Each saved time ends a solve, since θ moves freely where it changes nothing, and so cannot
    # be interpolated. `dt0=None` and `throw=False` keep callbacks to the host out of the program.
    run = diffrax.diffeqsolve(
        flow,
        Stepper(adjoint),
        state.t,
        t1,
        None,
        state.mixture,
        Setting(Frame.at_rest(state.mixture.means.shape[1]), *flow.knobs[:2]),
        saveat=diffrax.SaveAt(t1=True, solver_state=True, controller_state=True),
        stepsize_controller=Controller(state.t, t1, stops, state.pace, jnp.asarray(budget)),
        adjoint=adjoint,
        max_steps=None if unbounded else BOUNDED_STEPS,
        throw=False,
        solver_state=state.health,
    )
    failure = jnp.where(
        run.result == diffrax.RESULTS.max_steps_reached, Status.OUT_OF_STEPS, Status.STALLED
    )
    failure = jnp.where(run.result == STRAINED, Status.GAVE_UP, failure)
    t, mixture = jax.tree.map(lambda leaf: leaf[0], (run.ts, run.ys))
    status = jnp.where(running & (t < t1), failure, state.status)
    return State(t, mixture, *frozen((run.solver_state, run.controller_state)), status)


@eqx.filter_jit
def evolve(
    flow: Flow,
    state: State,
    ts: Float[Array, " T"],
    stops: Stops,
    adjoint: diffrax.AbstractAdjoint | None,
    budget: Int[Array, ""],
) -> tuple[State, Record]:
    """`advance` to each of the times in turn."""

    def interval(before: State, t1: Float[Array, ""]) -> tuple[State, Record]:
        after = advance(flow, before, t1, stops, adjoint, budget)
        gap, dose = frozen(after.t - before.t), after.health.dose - before.health.dose
        defect = jnp.where(gap > 0, dose / gap, after.health.defect)
        record = Record(after.mixture, defect, after.health.strain, after.health.unseen)
        return after, jax.tree.map(lambda x: poison(x, after.status == Status.RUNNING), record)

    return jax.lax.scan(interval, state, ts)
