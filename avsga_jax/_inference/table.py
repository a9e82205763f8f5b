"""Many transitions from a few solves, for an undriven model in one variable.

The log density is smooth in the start and in the gap, so it is interpolated between a table's
nodes. Where the density is narrow, each node is asked at the same number of standard deviations
from its own centre, and not at the same place, which might lie far out in its tail.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._ground.derivatives import frozen
from .._model.dynamics import Dynamics
from .effort import Effort
from .transition import Score, Transition, transitions

_NEIGHBOURS = 6


def count_starts(effort: Effort) -> int:
    return 16 + effort.components


def from_table(
    dynamics: Dynamics,
    starts: Float[Array, "n 1"],
    gaps: Float[Array, " n"],
    ends: Float[Array, "n 1"],
    count_gaps: int,
    effort: Effort,
) -> Score:
    ys, across = _axis(starts[:, 0], count_starts(effort))
    logs, along = _axis(jnp.log(gaps), count_gaps)

    def solve(y: Array) -> Transition:
        return transitions(dynamics, jnp.zeros(()), y[None], jnp.exp(logs), (), effort)

    table = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), jax.vmap(solve)(ys))
    centres, log_widths = jax.vmap(_outline)(table)

    def score(across: _Near, along: _Near, y: Float[Array, " 1"]) -> Score:
        near = (across.nodes[:, None] * len(logs) + along.nodes).ravel()
        weights = jnp.outer(across.weights, along.weights).ravel()
        centre, log_width = weights @ centres[near], weights @ log_widths[near]
        sway = jnp.var(centres[near]) + jnp.var(log_widths[near]) * jnp.exp(2 * log_width)
        share = frozen(sway / (sway + jnp.exp(2 * log_width) / 16))
        stretches = share * (log_widths[near] - log_width)
        places = centre + share * (centres[near] - centre) + jnp.exp(stretches) * (y - centre)
        nodes = jax.tree.map(lambda leaf: leaf[near], table)
        scores = jax.vmap(Transition.score)(nodes, places[:, None])
        scores = scores._replace(log=scores.log + stretches)
        blend = jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, 1), scores)
        return blend._replace(cdfs=jnp.clip(blend.cdfs, 0, 1), unseen=jnp.abs(blend.unseen))

    return jax.vmap(score)(across, along, ends)


def _outline(transition: Transition) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """About the centre and the log width, in the working coordinate."""
    lens, mean, variance = transition.lens, transition.mixture.mean, transition.mixture.cov[0]
    return lens.outwards(mean)[0], jnp.log(jnp.sqrt(variance) / lens.slopes(mean)[0])[0]


class _Near(NamedTuple):
    nodes: Int[Array, "*n S"]
    weights: Float[Array, "*n S"]


def _axis(values: Float[Array, " n"], count: int) -> tuple[Float[Array, " count"], _Near]:
    """Even nodes that span the values, and Lagrange's weights on those nearest to each."""
    if count == 1:
        return values[:1], _Near(jnp.zeros((len(values), 1), int), jnp.ones((len(values), 1)))
    low, high = frozen((jnp.min(values), jnp.max(values)))
    spacing = (high - low + 1e-9 * jnp.abs(low) + 1e-200) / (count - 1)
    places, offsets = (values - low) / spacing, np.arange(min(_NEIGHBOURS, count))
    first = jnp.clip(jnp.ceil(places - len(offsets) / 2), 0, count - len(offsets)).astype(int)
    others = ~np.eye(len(offsets), dtype=bool)
    factors = ((places - first)[:, None, None] - offsets) / (offsets[:, None] - offsets + ~others)
    weights = jnp.prod(jnp.where(others, factors, 1), axis=2)
    return low + spacing * jnp.arange(count), _Near(first[:, None] + offsets, weights)
