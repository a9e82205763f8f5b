"""The likelihood of a series that is seen in part or with error: propagate, then update."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._density.arguments import poison
from .._density.gaussians import Gaussians
from .._density.start import start_size
from .._density.surgery import halves, merged_with, put
from .._ground.checks import is_traced
from .._ground.derivatives import frozen, select
from .._model.dynamics import Dynamics
from .._model.sde import SDE
from .._solver.evolve import State, Status, advance
from .._solver.problem import Problem
from .data import Series, check_columns, first_outside
from .effort import Effort
from .launch import Origin, exact_size, launch, start_of
from .likelihood import Likelihood, Terms, unseen
from .observe import Observation

_MOST_STEPS = 3000  # between two rows


class Filtering(Likelihood):
    series: Series
    observation: Observation
    start: Origin
    variables: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: SDE, series: Series, observe: Mapping[str, Any] | None, start: Origin | None
    ) -> Self:
        if start is None:
            raise ValueError(
                "with `observe` the state is never known, so give `start`, its density at ts[0]"
            )
        dynamics = Dynamics.of(model, start_size(start_of(start, model)))
        observation = Observation.of(observe, dynamics)
        check_columns(series.xs.shape[1], [dynamics.names[i] for i in observation.variables])
        if outside := first_outside(series.xs, dynamics, observation.exact):
            raise ValueError(f"{series.place(outside[0])} {outside[1]}")
        if not is_traced(series.xs) and np.isnan(series.xs).all():
            raise ValueError("there are too few points: every value is missing")
        series.check_span(dynamics)
        return cls(series, observation, start, dynamics.size)

    @property
    def size(self) -> int:
        return self.variables

    @property
    def seen(self) -> tuple[int, ...]:
        return self.observation.variables

    @property
    def observations(self) -> int:
        return int(np.sum(~np.isnan(self.series.xs)))

    def exact_size(self, model: SDE) -> int | None:
        return exact_size(self._problem(model))

    def place(self, term: int) -> str:
        return self.series.place(term)

    def terms(self, model: SDE, effort: Effort) -> Terms:
        return self.run(model, effort)[0]

    def run(self, model: SDE, effort: Effort) -> tuple[Terms, Gaussians, Float[Array, " T"]]:
        """Also the mixture after each row, and the defect before it."""
        problem = self._problem(model)
        dynamics, (flow, first, step, stops, directions) = problem.dynamics, launch(problem, effort)

        def absorb(before: State, entry: tuple[Any, ...]) -> tuple[State, Any]:
            t, row, number = entry
            before = select(number == 0, State.at(t, first, step), before)
            budget = before.pace.attempts + _MOST_STEPS
            state = advance(flow, before, t, stops, effort.adjoint, budget)
            mixture, log, cdfs = self.observation.update(
                model, dynamics.coordinates, state.mixture, row
            )
            terms = Terms(log, cdfs, unseen(dynamics, t, state.mixture, t - before.t))
            kept = terms, mixture, state.health.defect
            if effort.components > 2 and not effort.exact:
                mixture = _recycle(mixture, directions, effort.knobs.tau)
            reached = state.status == Status.RUNNING
            return state._replace(mixture=mixture), jax.tree.map(lambda x: poison(x, reached), kept)

        return jax.lax.scan(absorb, State.at(problem.t0, first, step), tuple(self.series))[1]

    def _problem(self, model: SDE) -> Problem:
        """Over the whole span of the series, with a first gap that is typical of them."""
        ts = self.series.ts
        t0, span = ts.min(), ts.max() - ts.min() + (len(ts) == 1)
        times = t0 + span * np.array([1 / (len(ts) + 1), 1])
        return Problem.of(model, start_of(self.start, model), times, t0, "collocation")


def _recycle(mixture: Gaussians, directions: Float[Array, "N N"], tau: Array) -> Gaussians:
    """Merge components that an observation has ruled out, and split the heaviest in their place."""
    count = len(mixture.log_weights)

    def once(mixture: Gaussians, turn: Array) -> tuple[Gaussians, None]:
        lightest, heaviest = jnp.argmin(mixture.log_weights), jnp.argmax(mixture.log_weights)
        merged, costs = merged_with(mixture, lightest)
        partner = jnp.argmin(frozen(costs))
        changed = put(mixture, partner, merged, partner)
        axis = frozen(directions[turn % min(len(directions), 3)] @ changed.factors[heaviest])
        children = halves(changed, heaviest, (4 * tau) ** 0.25 * axis / jnp.linalg.norm(axis))
        changed = put(put(changed, heaviest, children, 0), lightest, children, 1)
        spare = (mixture.weights[lightest] < 1e-2 / count) & (costs[partner] < tau)
        return select(spare, changed, mixture), None

    return jax.lax.scan(once, mixture, jnp.arange(count // 2))[0]
