"""Steps up to one time, which diffrax drives with nothing on the host."""

from operator import itemgetter
from typing import Any, ClassVar, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._control import tuning
from .._control.pace import Controller, Pace, State
from .._control.results import Result
from .._ground.tracing import stop_gradient
from .propagator import ORDER, Diagnostics, Propagator

_HALT = diffrax.RESULTS.max_steps_reached  # any code but OK stops diffrax
_NO_TERM: Any = diffrax.ODETerm(lambda t, y, _: y)  # unused: the propagator has the equation


def integrate(propagator: Propagator, controller: Controller, state: State) -> State:
    """Return the state at the controller's end, or where it stopped, with the last step's code.

    Its diagnostics come and go packed, since diffrax spends a kernel on each leaf.
    """
    adjoint = propagator.adjoint or diffrax.RecursiveCheckpointAdjoint(tuning.CHECKPOINTS)
    unbounded = isinstance(adjoint, diffrax.ForwardMode) or getattr(adjoint, "checkpoints", None)
    # Nothing is saved on the way, since y moves freely where it changes no density, and so cannot
    # be interpolated. `dt0=None` and `throw=False` keep the host out of the program.
    run = diffrax.diffeqsolve(
        _NO_TERM,
        _Solver(),
        t0=state.t,
        t1=controller.end,
        dt0=None,
        y0=state.y,
        args=propagator,
        saveat=diffrax.SaveAt(t1=True, solver_state=True, controller_state=True),
        stepsize_controller=_Controller(controller, state.pace),
        adjoint=adjoint,
        max_steps=None if unbounded else tuning.BOUNDED_STEPS,
        throw=False,
        solver_state=(state.diagnostics, jnp.zeros((), int)),
    )
    t, y = jax.tree.map(itemgetter(0), (run.ts, run.ys))
    (diagnostics, code), pace = stop_gradient((run.solver_state, run.controller_state))
    return State(t, y, diagnostics, pace, code)


class _Solver(diffrax.AbstractAdaptiveSolver[Any]):
    """Hands each step to the propagator, which diffrax carries as its `args`."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return ORDER

    def init(self, *_: Any) -> None:
        """The state is always passed in."""

    def func(self, *_: Any) -> None:
        """Only diffrax's own controllers ask for this."""

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, state: Any, _: Any) -> Any:
        y1, error, packed, result = _step(args, t0, t1, y0, state[0])
        outcome = diffrax.RESULTS.where(result == Result.OK, diffrax.RESULTS.successful, _HALT)
        return y1, error, {"y0": y0, "y1": y1}, (packed, result), outcome


@eqx.filter_jit  # so that diffrax traces it once
def _step(propagator: Propagator, t0: Array, t1: Array, y: Any, packed: Array) -> tuple[Any, ...]:
    before = Diagnostics.unpacked(packed, y.means.shape[1])
    y, error, diagnostics, result = propagator.step(t0, t1, y, before)
    return y, error, diagnostics.packed(), result


class _Controller(diffrax.AbstractStepSizeController[Pace, None]):
    """Our controller, as diffrax wants one."""

    own: Controller
    first: Pace

    def wrap(self, direction: Any) -> Self:
        return self

    def init(self, terms: Any, t0: Any, *_: Any) -> tuple[Float[Array, ""], Pace]:
        # A pause must not hide a crawl, so the mark stays.
        pace = self.own.begun(jnp, t0, self.first)._replace(mark=self.first.mark)
        return self.own.next_time(jnp, t0, pace), jax.tree.map(jnp.asarray, pace)

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, state: Any
    ) -> tuple[Any, Any, Any, Any, Pace, diffrax.RESULTS]:
        keep, t, pace = self.own.judged(jnp, t0, t1, error, order, state)
        outcome = diffrax.RESULTS.where(pace.result == Result.OK, diffrax.RESULTS.successful, _HALT)
        pace = jax.tree.map(jnp.asarray, pace)
        return keep, t, self.own.next_time(jnp, t, pace), False, pace, outcome
