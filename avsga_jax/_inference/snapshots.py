"""The likelihood of independent samples from a population at several times."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._control import tuning
from .._control.engine import Problem
from .._density.start import Origin, start_of, start_size, start_time
from .._ground.backend import namespace
from .._ground.checks import check_times
from .._model.operator import Operator
from .._model.sde import SDE
from .data import Observation, as_table, check_columns, check_domain, first_outside
from .likelihood import OfStates, Resolution, Terms


class Snapshots(OfStates):
    ts: Float[Array, " T"]
    t0: Float[Array, ""]
    samples: Float[Array, "n columns"]
    times: Int[np.ndarray, " n"]  # each sample's place in ts
    observation: Observation
    start: Origin
    variables: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: SDE,
        origin: Origin,
        ts: Any,
        samples: Any,
        observe: Mapping[str, Any] | None,
        t0: Any,
    ) -> "Snapshots":
        start = start_of(origin, model)
        operator = Operator.of(model, start_size(start))
        ts, t0 = check_times(ts, start_time(start, t0))
        if not (needs_lattice := operator.has_rates or operator.geometry.integers):
            check_domain(operator)
        observation = Observation.of(observe, operator)
        if not hasattr(samples, "__len__") or len(samples) != len(ts):
            raise ValueError(f"there are {len(ts)} times, so samples must be {len(ts)} arrays")
        tables = [as_table(each, f"samples[{i}]") for i, each in enumerate(samples)]
        for i, table in enumerate(tables):
            check_columns(table.shape[1], [operator.names[j] for j in observation.variables])
            if outside := first_outside(table, operator, observation.exact):
                raise ValueError(f"row {outside[0]} of samples[{i}] {outside[1]}")
        times = np.repeat(np.arange(len(ts)), [len(table) for table in tables])
        if len(times) == 0:
            raise ValueError("there are too few points: every snapshot is empty")
        rows = namespace(tables).concatenate(tables)
        fields: Any = ts, t0, rows, times, observation, origin, operator.size
        if needs_lattice:
            from .lattice_snapshots import LatticeSnapshots  # which is a subclass of this

            return LatticeSnapshots(*fields, counts=tuple(map(len, tables)))
        return cls(*fields)

    @property
    def size(self) -> int:
        return self.variables

    @property
    def seen(self) -> tuple[int, ...]:
        return self.observation.variables

    @property
    def observations(self) -> int:
        return int(np.sum(~np.isnan(self.samples)))

    def exact_size(self, model: SDE) -> int | None:
        return self._problem(model).exact_size

    def place(self, term: int) -> str:
        return f"t = {self.ts[self.times[term]]:g}"

    def terms(self, model: SDE, resolution: Resolution) -> Terms:
        problem = self._problem(model)
        stepper, state, _ = resolution.launch(problem, tuning.SNAPSHOT_STEPS)
        operator, (_, record) = problem.operator, stepper.evolve(state, self.ts)

        def score(time: Array, row: Float[Array, " columns"]) -> tuple[Array, Array]:
            mixture = jax.tree.map(lambda leaf: leaf[time], record.mixture)
            return self.observation.update(model, operator.coordinates, mixture, row)[1:]

        logs, cdfs = jax.vmap(score)(jnp.asarray(self.times), self.samples)
        return Terms(logs, cdfs, jax.tree.map(lambda each: each[self.times], record.symptoms))

    def _problem(self, model: SDE) -> Problem:
        return Problem.of(model, start_of(self.start, model), self.ts, self.t0)
