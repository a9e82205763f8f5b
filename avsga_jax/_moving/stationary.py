"""A stationary mixture of one size: fitted to a potential if there is one, or else relaxed to."""

from dataclasses import replace
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax, logsumexp
from jaxtyping import Array, Bool, Float

from .._control import tuning
from .._control.engine import Densities, Solved
from .._control.refine import Attempt
from .._control.results import Code, Result, first_of
from .._control.stops import Stops
from .._control.wells import MOST_WELLS, Landscape, survey
from .._density.gaussians import Gaussians
from .._density.start import Start
from .._ground.backend import AnyArray, namespace, to_host
from .._ground.checks import is_traced
from .._ground.tracing import stop_gradient
from .._model.operator import Operator
from . import monitors
from .cubature import distance
from .frame import Frame
from .initial import Initial, Layout, split_up
from .potential import Potential
from .propagator import Propagator, Tolerances
from .stepping import Stepper
from .system import move

if TYPE_CHECKING:
    from .engine import Moving

_LIGHTEST_WELL = -25.0  # the log weight below which a well gets no components
_Settled = tuple[Gaussians, Float[Array, ""], Bool[Array, ""]]  # its error, and if it still spreads


class Search(eqx.Module):
    """What every size shares."""

    operator: Operator
    landscape: Landscape
    potential: Potential
    initial: Initial
    exact: Bool[Array, ""] | bool  # there is a potential
    result: Code  # whether the landscape allows a stationary density

    @classmethod
    def of(cls, operator: Operator, guess: Start) -> Self:
        landscape = survey(operator, guess)
        potential, initial, exact = _examine(operator, landscape)
        exact = operator.size == 1 or (exact if is_traced(exact) else bool(exact))
        return cls(operator, landscape, potential, initial, exact, landscape.result)

    def settle(
        self, engine: "Moving", components: int, tolerances: Tolerances, tilt: float = 0.0
    ) -> Solved:
        """A relaxation starts with each well `exp(tilt)` times as heavy as the one before."""
        details = {"components": components, "wells": MOST_WELLS}
        if isinstance(self.result, Result) and self.result:
            nan = jnp.full((), jnp.nan)
            return Attempt(
                Densities(self.initial.mixture, "collocation", nan), self.result, nan, details
            )
        layout = Layout.of(1, components, self.operator.size, 2.0**-7)
        first = _first(self, layout, np.float64(tilt))

        def fitted() -> _Settled:
            cubature = self.initial.cubature.for_tails()
            return *self.potential.approximate(first, cubature), jnp.array(False)

        def relaxed() -> _Settled:
            # The way there is never differentiated, and forward mode compiles soonest.
            cubature, adjoint = self.initial.cubature, diffrax.ForwardMode()
            own = engine.propagator(self.operator, cubature, components, tolerances, adjoint)
            return _relax(self.operator, replace(own, monitors=()), first, self.landscape.slowest)

        if isinstance(self.exact, bool):
            mixture, error, spreads = fitted() if self.exact else relaxed()
        else:
            mixture, error, spreads = jax.lax.cond(self.exact, fitted, relaxed)
        result = first_of(
            (self.result != Result.OK, self.result),
            (spreads & ~(error <= tuning.MOST_STATIONARY_ERROR), Result.SPREADS),
            (jnp.isnan(error), Result.NOT_FOUND),
            (error > tuning.MOST_STATIONARY_ERROR, Result.TOO_FEW),
        )
        method = "collocation" if self.exact is True else engine.assembler.name
        return Attempt(
            Densities(mixture, method, np.zeros(())), result, error, details | {"exact": self.exact}
        )


@eqx.filter_jit
def _examine(operator: Operator, landscape: Landscape) -> tuple[Potential, Initial, Any]:
    well = Gaussians(jnp.zeros(1), landscape.centres[:1], landscape.factors[:1])
    zero, potential = jnp.zeros(()), Potential.of(operator, landscape)
    initial = Initial.at(operator, zero, well, landscape.slowest / 100, (zero, zero))
    return potential, initial, operator.size == 1 or potential.exists(landscape)


@eqx.filter_jit
def _first(search: Search, layout: Layout, tilt: np.float64) -> Gaussians:
    """The pieces of a split, dealt out in turn among the wells that matter."""
    landscape, count = search.landscape, len(layout.owners)
    slots = jnp.arange(len(landscape.centres))
    logs = jnp.where(search.exact, search.potential.log_weights(landscape), tilt * slots)
    logs = log_softmax(jnp.where(slots < jnp.maximum(landscape.wells, 1), logs, -jnp.inf))
    wells = jnp.argsort(-logs)[jnp.arange(count) % jnp.sum(logs > _LIGHTEST_WELL)]

    def piece(well: Array, k: Array) -> Gaussians:
        centre, factor = landscape.centres[well, None], landscape.factors[well, None]
        whole = Gaussians(jnp.zeros(1), centre, factor)
        pieces = split_up(whole, layout, search.initial)
        return jax.tree.map(lambda leaf: leaf[k], pieces)

    pieces = jax.vmap(piece)(wells, jnp.arange(count))
    totals = logsumexp(jnp.where(wells[:, None] == wells, pieces.log_weights, -jnp.inf), axis=1)
    return pieces._replace(log_weights=log_softmax(pieces.log_weights - totals + logs[wells]))


def _relax(
    operator: Operator, propagator: Propagator, first: Gaussians, slowest: Float[AnyArray, ""]
) -> _Settled:
    """Follow the mixture for 2¹⁵ times the slowest time within a well, or for 1,500 steps."""
    still, first, slowest = to_host(stop_gradient((propagator, first, slowest)))
    stepper, ts = Stepper(still, Stops(), np.int64(1500)), slowest * 2.0 ** np.arange(16)
    state, record = stepper.evolve(stepper.start(np.zeros(()), first, slowest / 100), ts)
    xp, cubature = namespace(record), still.collocation.cubature
    reached = xp.isfinite(record.damped_defect).sum()
    before, last = (jax.tree.map(itemgetter(reached - back), record.mixture) for back in (2, 1))
    error = (
        distance(before, last, cubature)
        + monitors.at_once(operator, np.zeros(()), last, slowest).undetected
        + tuning.LEAST_ERROR_PER_DEFECT * record.damped_defect[reached - 1]
    )
    growth = ((last.cov.diagonal() + (last.mean - before.mean) ** 2) / before.cov.diagonal()).max()
    if is_traced(propagator):
        last = _as_root(
            propagator, last, xp.asarray(ts)[reached - 1], state.diagnostics.underflowed
        )
    return last, error, growth > 1.4  # free diffusion has 2


@eqx.filter_jit
def _as_root(
    propagator: Propagator, mixture: Gaussians, span: Array, underflowed: Array
) -> Gaussians:
    """The same mixture, with the derivatives of a root of b, in forward and reverse mode alike.

    Along the directions that change no density the root is not unique, so the response is that of
    one implicit Euler step over the `span` that it was relaxed for.
    """
    t, frame = jnp.zeros(()), Frame.at_rest(mixture.means.shape[1])
    system = stop_gradient(propagator).system(t, mixture, frame, underflowed).conserving(mixture)
    metric = system.regularised(mixture, stop_gradient(propagator.tolerances.epsilon))

    def residual(displacement: Float[Array, " n"]) -> Float[Array, " n"]:
        moved = move(mixture, displacement)
        load = propagator.system(t, moved, frame, underflowed).conserving(moved).load
        return load - metric @ displacement / span

    displacement = jax.lax.custom_root(
        residual,
        jnp.zeros_like(system.load),
        solve=lambda _, root: root,
        tangent_solve=lambda linear, b: jnp.linalg.solve(jax.jacfwd(linear)(b), b),
    )
    return move(mixture, displacement)
