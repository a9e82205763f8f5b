"""Many transitions from a few solves, for an undriven model in one variable.

The log density is smooth in the start and in the gap, so it is interpolated between a table's
nodes. Where the density is narrow, each node is asked at the same number of standard deviations
from its own centre, and not at the same place, which might lie far out in its tail.
"""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._control import tuning
from .._control.stops import Stops
from .._ground.backend import namespace
from .._ground.batches import round_length
from .._ground.devices import is_accelerated
from .._ground.tracing import stop_gradient
from .._model.operator import Operator
from .angles import Wrapped, wrapped
from .likelihood import Resolution
from .transition import Score, Transition, transitions


class Table(eqx.Module):
    """The shape of one."""

    gaps: int = eqx.field(static=True)
    strays: int = eqx.field(static=True)  # room for starts far from the others

    @classmethod
    def fitting(cls, gaps: Float[Any, " n"], starts: Float[Any, "n N"]) -> Self:
        spread = math.log(gaps.max() / gaps.min())
        strays = int(np.sum(_straying(starts[:, 0]) > 0)) * (starts.shape[1] == 1)
        room = 2 ** max(strays - 1, tuning.FEWEST_STRAYS - 1).bit_length() if strays else 0
        return cls(1 if spread < 1e-8 else 8 * math.ceil((1 + spread) / 2), room)

    def pays(self, rows: int, resolution: Resolution) -> bool:
        """One Gaussian needs a solve for each gap, where a mixture passes through them all."""
        solves = _count_starts(resolution) * (self.gaps if resolution.components == 1 else 1)
        return round_length(rows) > 2 * solves and not resolution.exact


def _count_starts(resolution: Resolution) -> int:
    return 16 + resolution.components if resolution.components > 1 else tuning.FINE_TABLE


def from_table(
    shape: Table,
    operator: Operator,
    rows: tuple[Float[Array, "n 1"], Float[Array, " n"], Float[Array, "n 1"]],
    counts: Bool[Array, " n"],
    resolution: Resolution,
) -> Wrapped:
    starts, gaps, ends = rows
    ys, across = _with_strays(starts[:, 0], counts, _count_starts(resolution), shape.strays)
    logs, along = _axis(jnp.log(gaps), shape.gaps)

    def solve(y: Array) -> Transition:
        return transitions(operator, jnp.zeros(()), y[None], jnp.exp(logs), Stops(), resolution)

    # On a CPU nothing is gained in lockstep, where all would wait for the slowest.
    table = jax.vmap(solve)(ys) if is_accelerated() else jax.lax.map(solve, ys)
    table = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), table)
    centres, log_widths = (each[:, 0] for each in jax.vmap(Transition.outline)(table))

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


def _straying(ys: Float[Any, " n"]) -> Float[Any, " n"]:
    """How far each lies outside the range that a table would still resolve. NaN is padding."""
    xp = namespace(ys)
    low, high = xp.nanquantile(ys, np.array([0.05, 0.95]))
    return xp.abs(ys - (low + high) / 2) - tuning.TABLE_REACH * (high - low)


def _with_strays(
    ys: Float[Array, " n"], counts: Bool[Array, " n"], count: int, strays: int
) -> tuple[Array, _Near]:
    """`_axis`, with a node of its own for each stray, which would leave too few for the rest."""
    if not strays:
        return _axis(ys, count)
    beyond = _straying(stop_gradient(jnp.where(counts, ys, jnp.nan)))
    beyond, rows = jax.lax.top_k(jnp.nan_to_num(beyond, nan=-jnp.inf), min(strays, len(ys)))
    own = jnp.zeros(len(ys), int).at[rows].set((beyond > 0) * (count + np.arange(len(rows))))
    usual = jnp.nanmedian(jnp.where(counts, ys, jnp.nan))
    nodes, near = _axis(jnp.where((own > 0) | ~counts, usual, ys), count)
    near = near._replace(nodes=jnp.where(own[:, None] > 0, own[:, None], near.nodes))
    return jnp.append(nodes, ys[rows]), near
