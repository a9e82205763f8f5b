"""Time stepping in a box that follows the density."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._control import tuning
from .._control.engine import Problem
from .._control.results import Code, Result, first_of
from .._control.runge_kutta import explicit
from .._control.stepping import AbstractPropagator, State, just_before
from .._density.lattice import Lattice
from .._ground.tracing import attempt, stop_gradient
from .._model.operator import Operator
from . import box as boxes
from .axes import Box, Variable
from .mixture import Conversion
from .steps import exponential, implicit
from .streams import Streams
from .weak_form import WeakForm, Weights, l1_norm, site_masses


class Drain(NamedTuple):
    """What the absorbing ends have taken. The weights are then those of the survivors."""

    log_survival: Float[Array, ""]
    hazards: Float[Array, " E"]  # the share of the survivors that each end takes in unit time
    leaked: Float[Array, ""]  # the mass that has left by no such end, which is an error
    streams: Streams

    @classmethod
    def fresh(cls, operator: Operator) -> Self:
        hazards = jnp.zeros(len(operator.geometry.exits))
        return cls(jnp.zeros(()), hazards, jnp.zeros(()), Streams.none(operator.size))


class Boxed(NamedTuple):
    box: Box
    c: Weights
    drain: Drain | None

    @property
    def importance(self) -> Any:
        """The weight of an error in c. As the survival's root, it keeps late times in sight."""
        return 1.0 if self.drain is None else stop_gradient(jnp.exp(self.drain.log_survival / 2))


class Diagnostics(NamedTuple):
    """What the accepted steps have shown."""

    roughest: Float[Array, " N"]  # the largest roughness along each axis
    held: Float[Array, ""]  # the most mass against an end that the process cannot leave

    @classmethod
    def fresh(cls, size: int) -> Self:
        return cls(jnp.zeros(size), jnp.zeros(()))


class Record(NamedTuple):
    """What is kept of a saved time."""

    mixture: Lattice
    roughness: Float[Array, "*T N"]
    lost: Float[Array, "*T"]  # the L1 error from the mass that has left the box
    misfit: Float[Array, "*T"]  # the L1 error of going back to a mixture
    survival: Float[Array, "*T"] | None = None


class Stepper(AbstractPropagator):
    operator: Operator  # in the user's variables
    variables: tuple[Variable, ...]
    tau: Float[Any, ""]  # about the L1 error that stepping may add in all

    @property
    def order(self) -> int:
        return 5 if self.operator.size == 1 or self.operator.driven else tuning.FABER_TERMS // 2

    @property
    def chunk(self) -> int:
        return tuning.FROZEN_CHUNK if self.operator.size == 1 else 1

    def step(
        self, t0: Float[Array, ""], t1: Float[Array, ""], y: Boxed, diagnostics: Diagnostics
    ) -> tuple[Boxed, Float[Array, ""], Diagnostics, Code]:
        variables, faintest = self.variables, tuning.FAINTEST * self.tau
        outline = boxes.Outline.of(boxes.axes_in(variables, y.box), y.c, faintest)
        if y.drain is not None:
            outline = y.drain.streams.added_to(outline, variables, y.box)
        box, c = boxes.follow(variables, y.box, y.c, outline)
        arguments = self, t0, t1, Boxed(box, c, y.drain), outline
        (y, error, undefined), _ = attempt(_stepped, arguments, self.adjoint)

        variables, still = stop_gradient((variables, y.c))
        roughness = y.importance * boxes.roughness(boxes.axes_in(variables, box), still)
        held = diagnostics.held
        if not all(v.coordinate.is_identity for v in variables):
            holds = jnp.stack([v.holds & v.touches(e) for v, e in zip(variables, box, strict=True)])
            held = jnp.maximum(held, jnp.abs(holds * boxes.at_faces(variables, box, still)).sum())
        result = first_of(
            (undefined > self.tau, Result.NOT_FINITE),
            (held > tuning.MOST_HELD, Result.HELD),
            (roughness.max() > tuning.MOST_ROUGHNESS, Result.TOO_COARSE),
        )
        diagnostics = Diagnostics(jnp.maximum(diagnostics.roughest, roughness), held)
        return y, stop_gradient(error), diagnostics, result


class Propagator(Stepper):
    conversion: Conversion

    def record(self, before: State, after: State) -> Record:
        box, c, drain = after.y
        axes = boxes.axes_in(self.variables, box)
        mass = jnp.sum(site_masses(axes, c))
        mixture, misfit = self.conversion(self.variables, axes, c / mass)
        roughness, weight = boxes.roughness(axes, c), after.y.importance
        # What has left is missing from the tails, and as much again is added to the rest.
        lost = 2 * abs(1 - mass) if drain is None else drain.leaked
        errors = stop_gradient((weight * roughness, lost, weight * misfit))
        return Record(mixture, *errors, drain and jnp.exp(drain.log_survival))


def _stepped(
    propagator: Stepper, t0: Array, t1: Array, y: Boxed, outline: boxes.Outline
) -> tuple[tuple[Boxed, Float[Array, ""], Float[Array, ""]], Array]:
    """The new y, its error over that allowed, and the mass at which the model is not finite."""
    operator, variables, tau = propagator.operator, propagator.variables, propagator.tau
    box, c, drain = y
    axes = boxes.axes_in(variables, box)
    first = WeakForm.of(operator, variables, axes, t0)
    masses = stop_gradient(site_masses(axes, c))
    bearable = outline.level[:, None] + boxes.escaping(variables, box, c)

    def form(t: Array) -> WeakForm:
        return WeakForm.of(operator, variables, axes, t) if operator.driven else first

    growth: Any = 0.0
    if operator.size == 1:
        growth = growth if drain is None else stop_gradient(jnp.maximum(drain.hazards.sum(), 0))
        c, e = implicit(form, t0, t1, c, growth, operator.driven and bool(operator.special))
        error = l1_norm(axes, e) / (tuning.IMPLICIT_SHARE * tau)
    else:
        occupied = masses > jnp.maximum(tuning.OCCUPIED * tau * masses.max(), -2 * masses.min())

        def slowed(t: Array) -> WeakForm:
            whole = form(t)
            return whole.slowed(tuning.HEADROOM * jnp.max(occupied * whole.rates()[0]) + 1e-300)

        if operator.driven:
            c, e = explicit(slowed, t0, t1, c)
        else:
            c, e = exponential(slowed(t0), t1 - t0, c)
        error = l1_norm(axes, e) / (tuning.EXPLICIT_SHARE * tau)
    if drain is not None:
        mass = jnp.sum(site_masses(axes, c))
        c, last = c / mass, form(just_before(t1, t1 - t0))
        hazards = last.outflows(operator.geometry.exits, c)
        leak = (t1 - t0) * jnp.abs(jnp.sum(site_masses(axes, last(c))) + hazards.sum())
        log = drain.log_survival + jnp.log(mass) - growth * (t1 - t0)
        leaked = drain.leaked + stop_gradient(leak * jnp.exp(log))
        drain = Drain(log, hazards, leaked, Streams.of(variables, box, last, c))
        error *= jnp.where(mass > 0, jnp.maximum(y.importance, tuning.LEAST_IMPORTANCE), jnp.inf)
    overflow = jnp.max(boxes.escaping(variables, box, c) / bearable)
    error = jnp.maximum(error, (overflow / tuning.MOST_OVERFLOW) ** (propagator.order / 4))
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    return (Boxed(box, c, drain), error, jnp.abs(jnp.sum(first.undefined * masses))), error <= 1


def diagnose(problem: Problem, propagator: Stepper, state: State) -> tuple[Result, dict]:
    result, details = problem.failure(state)
    if result is Result.NOT_FINITE:
        details["where"] = propagator.operator.describe(state.t, _undefined_at(propagator, state))
    return result, details


@eqx.filter_jit
def _undefined_at(propagator: Stepper, state: State) -> Float[Array, " N"]:
    lattice, axes = propagator.variables, boxes.axes_in(propagator.variables, state.y.box)
    undefined = WeakForm.of(propagator.operator, lattice, axes, state.t).undefined
    masses = jnp.where(undefined, site_masses(axes, state.y.c), -1)
    site = jnp.unravel_index(jnp.argmax(masses), masses.shape)
    return jnp.stack(
        [v.to_user(a.nodes[i])[0] for v, a, i in zip(lattice, axes, site, strict=True)]
    )
