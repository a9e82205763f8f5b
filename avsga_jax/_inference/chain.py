"""The likelihood of a series in which every variable is seen exactly: a product of transitions."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._control import tuning
from .._control.stops import Stops, stops_of
from .._density.gaussians import Gaussians
from .._ground.batches import chunks, extended, round_length
from .._ground.checks import is_traced
from .._ground.devices import is_accelerated
from .._ground.tracing import stop_gradient
from .._model.operator import Operator
from .._model.rational import is_linear
from .._model.sde import SDE
from .angles import MOST_ANGLES, Wrapped, wrapped
from .data import Series, check_columns, check_domain, first_outside
from .likelihood import OfStates, Resolution, Terms
from .tails import mend_tails
from .transition import Score, Transition, transitions


class Chain(OfStates):
    """Each complete row with the complete row before it."""

    series: Series
    before: Int[Array, " n"]
    after: Int[Array, " n"]
    counts: Bool[Array, " n"]  # false for padding
    table_gaps: int = eqx.field(static=True)
    strays: int = eqx.field(static=True)  # room in the table for starts far from the others

    @classmethod
    def of(cls, model: SDE, series: Series) -> Self:
        size = len(model.names) if isinstance(model, SDE) and model.names else series.xs.shape[1]
        operator = Operator.of(model, size)
        check_domain(operator, MOST_ANGLES)
        check_columns(series.xs.shape[1], operator.names)
        if outside := first_outside(series.xs, operator, range(size)):
            raise ValueError(f"{series.place(outside[0])} {outside[1]}")
        series.check_span(operator)
        before, after, counts = series.pairs()
        if len(after) == 0:
            raise ValueError("there are too few points: a series needs two complete rows")
        if is_traced(series, after):
            return cls(series, before, after, counts, 16, tuning.FEWEST_STRAYS)
        gaps = series.ts[after] - series.ts[before]
        spread = math.log(gaps.max() / gaps.min())
        table_gaps = 1 if spread < 1e-8 else 8 * math.ceil((1 + spread) / 2)
        ys = np.asarray(operator.coordinates.from_user(series.padded().xs))[before, 0]
        strays = int(np.sum(_straying(np, ys) > 0)) * (size == 1)
        spare = 2 ** max(strays - 1, tuning.FEWEST_STRAYS - 1).bit_length() if strays else 0
        return cls(series, before, after, counts, table_gaps, spare)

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
        return replace(self, series=series, before=before, after=after, counts=counts), len(
            self.after
        )

    def exact_size(self, model: SDE) -> int | None:
        return 1 if is_linear(Operator.of(model, self.size)) else None

    def place(self, term: int) -> str:
        return self.series.place(int(self.after[term]))

    def terms(self, model: SDE, resolution: Resolution) -> Terms:
        operator, (ts, xs, _) = Operator.of(model, self.size), self.series
        xs = operator.geometry.circles.wrap(xs)
        starts, ends = (operator.coordinates.from_user(xs[i]) for i in (self.before, self.after))
        t0s, gaps = ts[self.before], ts[self.after] - ts[self.before]
        # One Gaussian needs a solve for each gap, where a mixture passes through them all.
        solves = _count_starts(resolution) * (self.table_gaps if resolution.components == 1 else 1)
        many = round_length(len(gaps)) > 2 * solves
        if many and self.size == 1 and not operator.driven and not resolution.exact:
            scores, ends, others = _from_table(self, operator, starts, gaps, ends, resolution)
        else:
            rows = t0s, starts, gaps, ends
            scores, ends, others = _one_by_one(operator, rows, self.counts, resolution)
        logs = scores.log
        if resolution.components > 1:
            scores = scores._replace(depth=scores.depth * self.counts)
            logs = mend_tails(operator, t0s, starts, gaps, ends, scores, resolution)
        logs += others - jnp.sum(operator.coordinates.log_slope(ends), axis=1)
        symptoms = jax.tree.map(lambda each: jnp.where(self.counts, each, 0), scores.symptoms)
        return Terms(jnp.where(self.counts, logs, 0), scores.cdfs, symptoms)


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
        return wrapped(operator, reached.score, end, *_outline(reached))

    def unless_padding(counts: Array, row: tuple[Array, ...]) -> Wrapped:
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(score, *row))
        return jax.lax.cond(counts, lambda: score(*row), lambda: nothing)

    if resolution.components > 1 and not is_accelerated():
        return jax.lax.map(lambda each: unless_padding(*each), (counts, rows))
    batches = math.ceil(n / tuning.LOCKSTEP[resolution.components > 1])
    picks = chunks(n, math.ceil(n / batches))
    scores = jax.lax.map(lambda batch: jax.vmap(score)(*batch), [leaf[picks] for leaf in rows])
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n], scores)


def _count_starts(resolution: Resolution) -> int:
    return 16 + resolution.components if resolution.components > 1 else tuning.FINE_TABLE


def _from_table(
    chain: Chain,
    operator: Operator,
    starts: Float[Array, "n 1"],
    gaps: Float[Array, " n"],
    ends: Float[Array, "n 1"],
    resolution: Resolution,
) -> Wrapped:
    """Many transitions from a few solves, for an undriven model in one variable.

    The log density is smooth in the start and in the gap, so it is interpolated between a table's
    nodes. Where the density is narrow, each node is asked at the same number of standard deviations
    from its own centre, and not at the same place, which might lie far out in its tail.
    """
    ys, across = _with_strays(starts[:, 0], chain, _count_starts(resolution))
    logs, along = _axis(jnp.log(gaps), chain.table_gaps)

    def solve(y: Array) -> Transition:
        return transitions(operator, jnp.zeros(()), y[None], jnp.exp(logs), Stops(), resolution)

    # On a CPU nothing is gained in lockstep, where all would wait for the slowest.
    table = jax.vmap(solve)(ys) if is_accelerated() else jax.lax.map(solve, ys)
    table = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), table)
    centres, log_widths = (each[:, 0] for each in jax.vmap(_outline)(table))

    def score(across: _Near, along: _Near, end: Float[Array, " 1"]) -> Wrapped:
        near = (across.nodes[:, None] * len(logs) + along.nodes).ravel()
        weights = jnp.outer(across.weights, along.weights).ravel()
        centre, log_width = weights @ centres[near], weights @ log_widths[near]
        sway = jnp.var(centres[near]) + jnp.var(log_widths[near]) * jnp.exp(2 * log_width)
        share = stop_gradient(sway / (sway + jnp.exp(2 * log_width) / 16))
        stretches = share * (log_widths[near] - log_width)
        nodes = jax.tree.map(lambda leaf: leaf[near], table)

        def at(y: Float[Array, " 1"]) -> Score:
            places = centre + share * (centres[near] - centre) + jnp.exp(stretches) * (y - centre)
            scores = jax.vmap(Transition.score)(nodes, places[:, None])
            scores = scores._replace(log=scores.log + stretches)
            blend = jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, 1), scores)
            return blend._replace(
                cdfs=jnp.clip(blend.cdfs, 0, 1), symptoms=jax.tree.map(jnp.abs, blend.symptoms)
            )

        return wrapped(operator, at, end, centre[None], log_width[None])

    return jax.vmap(score)(across, along, ends)


def _outline(transition: Transition) -> tuple[Float[Array, " N"], Float[Array, " N"]]:
    """About the centre and the log width, in the working coordinates."""
    lamperti, mixture = transition.lamperti, transition.mixture
    widths = jnp.sqrt(jnp.diagonal(mixture.cov)) / lamperti.slopes(mixture.mean)[0]
    return lamperti.outwards(mixture.mean), jnp.log(widths)


class _Near(NamedTuple):
    nodes: Int[Array, "*n S"]
    weights: Float[Array, "*n S"]


def _axis(values: Float[Array, " n"], count: int) -> tuple[Float[Array, " count"], _Near]:
    """Even nodes that span the values, and Lagrange's weights on those nearest to each."""
    if count == 1:
        return values[:1], _Near(jnp.zeros((len(values), 1), int), jnp.ones((len(values), 1)))
    low, high = stop_gradient((jnp.min(values), jnp.max(values)))
    spacing = (high - low + 1e-9 * jnp.abs(low) + 1e-200) / (count - 1)
    places, offsets = (values - low) / spacing, np.arange(min(tuning.TABLE_NEIGHBOURS, count))
    first = jnp.clip(jnp.ceil(places - len(offsets) / 2), 0, count - len(offsets)).astype(int)
    others = ~np.eye(len(offsets), dtype=bool)
    factors = ((places - first)[:, None, None] - offsets) / (offsets[:, None] - offsets + ~others)
    weights = jnp.prod(jnp.where(others, factors, 1), axis=2)
    return low + spacing * jnp.arange(count), _Near(first[:, None] + offsets, weights)


def _straying(xp: Any, ys: Float[Any, " n"]) -> Float[Any, " n"]:
    """How far each lies outside the range that a table would still resolve. NaN is padding."""
    low, high = xp.nanquantile(ys, np.array([0.05, 0.95]))
    return xp.abs(ys - (low + high) / 2) - tuning.TABLE_REACH * (high - low)


def _with_strays(ys: Float[Array, " n"], chain: Chain, count: int) -> tuple[Array, _Near]:
    """`_axis`, with a node of its own for each stray, which would leave too few for the rest."""
    if not chain.strays:
        return _axis(ys, count)
    beyond = _straying(jnp, stop_gradient(jnp.where(chain.counts, ys, jnp.nan)))
    beyond, rows = jax.lax.top_k(jnp.nan_to_num(beyond, nan=-jnp.inf), min(chain.strays, len(ys)))
    own = jnp.zeros(len(ys), int).at[rows].set((beyond > 0) * (count + np.arange(len(rows))))
    usual = jnp.nanmedian(jnp.where(chain.counts, ys, jnp.nan))
    nodes, near = _axis(jnp.where((own > 0) | ~chain.counts, usual, ys), count)
    near = near._replace(nodes=jnp.where(own[:, None] > 0, own[:, None], near.nodes))
    return jnp.append(nodes, ys[rows]), near
