"""The likelihood of a series in which every variable is seen exactly: a product of transitions."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._density.gaussians import Gaussians
from .._ground.checks import is_traced
from .._model.dynamics import Dynamics
from .._model.rational import is_linear
from .._model.sde import SDE
from .._solver.stops import jump_stops, turn_stops
from .data import Series, check_columns, first_outside
from .effort import Effort
from .likelihood import Likelihood, Terms
from .table import count_starts, from_table
from .tails import mend_tails
from .transition import Score, transitions

_GAUSSIANS, _MIXTURES = 1024, 256  # transitions in lockstep; a CPU gains nothing on mixtures


class Chain(Likelihood):
    """Each complete row with the complete row before it."""

    series: Series
    before: Int[Array, " n"]
    after: Int[Array, " n"]
    counts: Bool[Array, " n"]  # false for padding, which only traced data need
    table_gaps: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: SDE, series: Series) -> Self:
        size = len(model.names) if isinstance(model, SDE) and model.names else series.xs.shape[1]
        dynamics = Dynamics.of(model, size)
        check_columns(series.xs.shape[1], dynamics.names)
        if outside := first_outside(series.xs, dynamics, range(size)):
            raise ValueError(f"{series.place(outside[0])} {outside[1]}")
        series.check_span(dynamics)
        before, after, counts = _pairs(series)
        if len(after) == 0:
            raise ValueError("there are too few points: a series needs two complete rows")
        if is_traced(series.ts, after):
            return cls(series, before, after, counts, 16)
        gaps = series.ts[after] - series.ts[before]
        spread = math.log(gaps.max() / gaps.min())
        return cls(series, before, after, counts, 1 if spread < 1e-8 else 4 + math.ceil(4 * spread))

    @property
    def size(self) -> int:
        return self.series.xs.shape[1]

    @property
    def seen(self) -> tuple[int, ...]:
        return tuple(range(self.size))

    @property
    def observations(self) -> int:
        return len(self.after) * self.size

    def exact_size(self, model: SDE) -> int | None:
        return 1 if is_linear(Dynamics.of(model, self.size)) else None

    def place(self, term: int) -> str:
        return self.series.place(int(self.after[term]))

    def terms(self, model: SDE, effort: Effort) -> Terms:
        dynamics, (ts, xs, _) = Dynamics.of(model, self.size), self.series
        starts, ends = (dynamics.coordinates.from_user(xs[i]) for i in (self.before, self.after))
        t0s, gaps = ts[self.before], ts[self.after] - ts[self.before]
        many = effort.components > 1 and len(gaps) > 2 * count_starts(effort)
        if many and self.size == 1 and not dynamics.driven:
            scores = from_table(dynamics, starts, gaps, ends, self.table_gaps, effort)
        else:
            scores = _one_by_one(dynamics, t0s, starts, gaps, ends, effort)
        logs = scores.log
        if effort.components > 1:
            logs = mend_tails(dynamics, t0s, starts, gaps, ends, scores, effort)
        logs -= jnp.sum(dynamics.coordinates.log_slope(ends), axis=1)
        return Terms(jnp.where(self.counts, logs, 0), scores.cdfs, scores.unseen)


def _pairs(series: Series) -> tuple[Any, Any, Any]:
    library: Any = jnp if is_traced(series.xs) else np
    index, complete = np.arange(len(series.rows)), ~library.isnan(series.xs).any(axis=1)
    before = library.maximum.accumulate(library.where(complete, index, -1))[:-1]
    after, counts = index[1:], complete[1:] & (before >= (index - series.rows)[1:])
    if library is np:
        return before[counts], after[counts], counts[counts]
    stand_in = jnp.where(counts, index[:-1], jnp.argmax(counts))
    return before[stand_in], stand_in + 1, counts


def _one_by_one(
    dynamics: Dynamics, t0s: Array, starts: Array, gaps: Array, ends: Array, effort: Effort
) -> Score:
    spread = jnp.diag(jnp.std(jnp.concatenate([starts, ends]), axis=0) + 1e-100)
    usual = Gaussians(jnp.zeros(1), jnp.mean(starts, axis=0)[None], spread[None])
    stops = jump_stops(dynamics) + turn_stops(dynamics, usual, t0s.min(), jnp.max(t0s + gaps))

    def score(t0: Array, start: Array, gap: Array, end: Float[Array, " N"]) -> Score:
        reached = transitions(dynamics, t0, start, gap[None], stops, effort)
        return jax.tree.map(lambda leaf: leaf[0], reached).score(end)

    rows, n = (t0s, starts, gaps, ends), len(gaps)
    if effort.components > 1 and jax.default_backend() == "cpu":
        return jax.lax.map(lambda row: score(*row), rows)
    # Equal batches, since a last short one would be compiled apart.
    batches = math.ceil(n / (_GAUSSIANS if effort.components == 1 else _MIXTURES))
    picks = np.minimum(np.arange(batches * math.ceil(n / batches)), n - 1).reshape(batches, -1)
    scores = jax.lax.map(lambda batch: jax.vmap(score)(*batch), [leaf[picks] for leaf in rows])
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n], scores)
