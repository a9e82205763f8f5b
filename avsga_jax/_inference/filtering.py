"""The likelihood of a series that is seen in part or with error: propagate, then update."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._control import tuning
from .._control.engine import Problem
from .._control.pace import State
from .._control.results import Result
from .._density.gaussians import Gaussians
from .._density.start import Origin, start_of, start_size
from .._ground.checks import is_traced
from .._ground.tracing import nan_unless, select, stop_gradient
from .._model.operator import Operator
from .._model.sde import SDE
from .._moving.merging import relocate
from .data import Observation, Series, check_columns, check_domain, first_outside
from .likelihood import OfStates, Resolution, Terms, require_start


class Filtering(OfStates):
    series: Series
    observation: Observation
    start: Origin
    variables: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: SDE, series: Series, observe: Mapping[str, Any] | None, start: Origin | None
    ) -> Self:
        start = require_start(start)
        operator = Operator.of(model, start_size(start_of(start, model)))
        check_domain(operator)
        observation = Observation.of(observe, operator)
        check_columns(series.xs.shape[1], [operator.names[i] for i in observation.variables])
        if outside := first_outside(series.xs, operator, observation.exact):
            raise ValueError(f"{series.place(outside[0])} {outside[1]}")
        if not is_traced(series.xs) and np.isnan(series.xs).all():
            raise ValueError("there are too few points: every value is missing")
        series.check_span(operator)
        return cls(series, observation, start, operator.size)

    @property
    def size(self) -> int:
        return self.variables

    @property
    def seen(self) -> tuple[int, ...]:
        return self.observation.variables

    @property
    def observations(self) -> int:
        return int(np.sum(~np.isnan(self.series.xs)))

    @property
    def whole_series(self) -> Series | None:
        return self.series if len(self.seen) == self.size else None

    def padded(self) -> tuple[Self, int]:
        return replace(self, series=self.series.padded()), len(self.series.ts)

    def exact_size(self, model: SDE) -> int | None:
        return self._problem(model).exact_size

    def place(self, term: int) -> str:
        return self.series.place(term)

    def terms(self, model: SDE, resolution: Resolution) -> Terms:
        return self.run(model, resolution)[0]

    def run(
        self, model: SDE, resolution: Resolution
    ) -> tuple[Terms, Gaussians, Float[Array, " T"]]:
        """Also the mixture after each row, and the defect before it."""
        problem = self._problem(model)
        stepper, first, initial = resolution.launch(problem, tuning.ROW_STEPS)
        coordinates = problem.operator.coordinates

        def absorb(before: State, entry: tuple[Any, ...]) -> tuple[State, Any]:
            t, row, number = entry
            before = select(number == 0, first._replace(t=t), before)
            # Each row has its own budget of steps, and its own symptoms.
            pace = before.pace._replace(attempts=first.pace.attempts)
            diagnostics = before.diagnostics._replace(symptoms=first.diagnostics.symptoms)
            before = before._replace(pace=pace, diagnostics=diagnostics)
            state = stepper.advance(before, t)
            mixture, log, cdfs = self.observation.update(model, coordinates, state.y, row)
            kept = Terms(log, cdfs, state.diagnostics.symptoms), mixture, state.diagnostics.defect
            if resolution.components > 2 and not resolution.exact:
                mixture = _recycle(mixture, initial.directions, resolution.tolerances.tau)
            reached = state.result == Result.OK
            return state._replace(y=mixture), jax.tree.map(lambda x: nan_unless(x, reached), kept)

        return jax.lax.scan(absorb, first, tuple(self.series))[1]

    def _problem(self, model: SDE) -> Problem:
        """Over the whole span of the series, with a first gap that is typical of them."""
        ts = self.series.ts
        t0, span = ts.min(), ts.max() - ts.min() + (len(ts) == 1)
        times = t0 + span * np.array([1 / (len(ts) + 1), 1])
        return Problem.of(model, start_of(self.start, model), times, t0)


def _recycle(mixture: Gaussians, directions: Float[Array, "N N"], tau: Array) -> Gaussians:
    """Merge components that an observation has ruled out, and split the heaviest in their place."""
    count = len(mixture.log_weights)

    def once(mixture: Gaussians, turn: Array) -> tuple[Gaussians, None]:
        lightest, heaviest = jnp.argmin(mixture.log_weights), jnp.argmax(mixture.log_weights)
        axis = stop_gradient(directions[turn % min(len(directions), 3)] @ mixture.factors[heaviest])
        offset = (4 * tau) ** 0.25 * axis / jnp.linalg.norm(axis)
        changed, cost = relocate(mixture, lightest, heaviest, offset)
        spare = (mixture.weights[lightest] < 1e-2 / count) & (cost < tau)
        return select(spare, changed, mixture), None

    return jax.lax.scan(once, mixture, jnp.arange(count // 2))[0]
