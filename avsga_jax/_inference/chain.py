"""The likelihood of a series in which every variable is seen exactly: a product of transitions."""

import math
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._control import tuning
from .._control.stops import stops_of
from .._density.gaussians import Gaussians
from .._ground.batches import chunks, extended, round_length
from .._ground.checks import is_traced
from .._ground.devices import is_accelerated
from .._model.operator import Operator
from .._model.sde import SDE
from .angles import MOST_ANGLES, Wrapped, wrapped
from .data import Series, check_columns, check_domain, first_outside
from .likelihood import OfStates, Resolution, Terms
from .table import Table, from_table
from .tails import mend_tails
from .transition import transitions


class Chain(OfStates):
    """Each complete row with the complete row before it."""

    series: Series
    before: Int[Array, " n"]
    after: Int[Array, " n"]
    counts: Bool[Array, " n"]  # false for padding
    table: Table

    @classmethod
    def of(cls, operator: Operator, series: Series) -> Self:
        check_domain(operator, MOST_ANGLES)
        before, after, counts = series.pairs()
        if is_traced(series, after):
            return cls(series, before, after, counts, Table(16, tuning.FEWEST_STRAYS))
        starts = np.asarray(operator.coordinates.from_user(series.padded().xs))[before]
        table = Table.fitting(series.ts[after] - series.ts[before], starts)
        return cls(series, before, after, counts, table)

    @property
    def size(self) -> int:
        return self.series.xs.shape[1]

    @property
    def seen(self) -> tuple[int, ...]:
        return tuple(range(self.size))

    @property
    def observations(self) -> int:
        return len(self.after) * self.size

    @property
    def whole_series(self) -> Series:
        return self.series

    def padded(self) -> tuple[Self, int]:
        series, length = self.series.padded(), round_length(len(self.after))
        before, after = extended(self.before, length), extended(self.after, length)
        counts = extended(self.counts, length, constant_values=False)
        padded = replace(self, series=series, before=before, after=after, counts=counts)
        return padded, len(self.after)

    def exact_size(self, model: SDE) -> int | None:
        return 1 if Operator.of(model, self.size).is_linear else None

    def place(self, term: int) -> str:
        return self.series.place(int(self.after[term]))

    def terms(self, model: SDE, resolution: Resolution) -> Terms:
        operator, (ts, xs, _) = Operator.of(model, self.size), self.series
        xs = operator.geometry.circles.wrap(xs)
        starts, ends = (operator.coordinates.from_user(xs[i]) for i in (self.before, self.after))
        t0s, gaps = ts[self.before], ts[self.after] - ts[self.before]
        if self.size == 1 and not operator.driven and self.table.pays(len(gaps), resolution):
            found = from_table(self.table, operator, (starts, gaps, ends), self.counts, resolution)
        else:
            found = _one_by_one(operator, (t0s, starts, gaps, ends), self.counts, resolution)
        scores, ends, others = found
        logs = scores.log
        if resolution.components > 1:
            scores = scores._replace(depth=scores.depth * self.counts)
            logs = mend_tails(operator, t0s, starts, gaps, ends, scores, resolution)
        logs += others - jnp.sum(operator.coordinates.log_slope(ends), axis=1)
        symptoms = jax.tree.map(lambda each: jnp.where(self.counts, each, 0), scores.symptoms)
        return Terms(jnp.where(self.counts, logs, 0), scores.cdfs, symptoms)


def checked_operator(model: SDE, series: Series) -> Operator:
    """Return the model's operator, if the series has two rows and lies in its domain."""
    size = len(model.names) if isinstance(model, SDE) and model.names else series.xs.shape[1]
    operator = Operator.of(model, size)
    check_columns(series.xs.shape[1], operator.names)
    if not operator.geometry.floats and (
        outside := first_outside(series.xs, operator, range(size))
    ):
        raise ValueError(f"{series.place(outside[0])} {outside[1]}")
    series.check_span(operator)
    if len(series.pairs()[1]) == 0:
        raise ValueError("there are too few points: a series needs two complete rows")
    return operator


def _one_by_one(
    operator: Operator, rows: tuple[Array, ...], counts: Bool[Array, " n"], resolution: Resolution
) -> Wrapped:
    (t0s, starts, gaps, ends), n = rows, len(counts)
    spread = jnp.diag(jnp.std(jnp.concatenate([starts, ends]), axis=0) + 1e-100)
    usual = Gaussians(jnp.zeros(1), jnp.mean(starts, axis=0)[None], spread[None])
    stops = stops_of(operator, usual, t0s.min(), jnp.max(t0s + gaps))

    @jax.jit
    def score(t0: Array, start: Array, gap: Array, end: Float[Array, " N"]) -> Wrapped:
        reached = transitions(operator, t0, start, gap[None], stops, resolution)
        reached = jax.tree.map(lambda leaf: leaf[0], reached)
        return wrapped(operator, reached.score, end, *reached.outline())

    def unless_padding(counts: Array, row: tuple[Array, ...]) -> Wrapped:
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(score, *row))
        return jax.lax.cond(counts, lambda: score(*row), lambda: nothing)

    if resolution.components > 1 and not is_accelerated():
        return jax.lax.map(lambda each: unless_padding(*each), (counts, rows))
    batches = math.ceil(n / tuning.LOCKSTEP[resolution.components > 1])
    picks = chunks(n, math.ceil(n / batches))
    scores = jax.lax.map(lambda batch: jax.vmap(score)(*batch), [leaf[picks] for leaf in rows])
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n], scores)
