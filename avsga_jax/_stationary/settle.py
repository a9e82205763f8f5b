"""A stationary mixture of one size: fitted to a potential if there is one, or else relaxed to."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax, logsumexp
from jaxtyping import Array, Bool, Float

from .._density.gaussians import Gaussians
from .._ground.checks import is_traced
from .._model.dynamics import Dynamics
from .._solver.directions import nonlinear_directions
from .._solver.evolve import State, evolve
from .._solver.flow import Flow, Knobs
from .._solver.guards import leak_rate, mass_at_walls
from .._solver.resize import Layout, split_up
from .._variational.collocation import Collocation
from .._variational.fitting import distance
from .._variational.grid import Stencil
from .._variational.moments import Moments
from .potential import Potential
from .wells import Landscape, survey

_DOUBLINGS = 15  # of the slowest time within a well: hopping slower than that is not followed
_MOST_STEPS = 1500
_LIGHTEST = -25.0  # the log weight of a well that gets components


class Settled(NamedTuple):
    mixture: Gaussians
    error: Float[Array, ""]  # as far as this size alone shows it
    growth: Float[Array, ""]  # of the spread, in the last doubling of time


class Search(eqx.Module):
    """What every size shares."""

    dynamics: Dynamics
    moments: Moments | None
    landscape: Landscape
    potential: Potential
    exact: Bool[Array, ""] | bool
    directions: Float[Array, "N N"]
    rank: Array

    @classmethod
    def of(cls, dynamics: Dynamics, moments: Moments | None, guess: Gaussians) -> Self:
        landscape = survey(dynamics, guess)
        potential, directions, rank = _examine(dynamics, landscape)
        exact: Array | bool = dynamics.size == 1 or potential.exists(landscape)
        exact = exact if is_traced(exact) else bool(exact)
        return cls(dynamics, moments, landscape, potential, exact, directions, rank)

    @property
    def stencil(self) -> Stencil:
        return Stencil.of(self.directions, self.rank)

    def settle(self, components: int, knobs: Knobs, tilt: float = 0.0) -> Settled:
        """A relaxation starts with each well `exp(tilt)` times as heavy as the one before."""
        layout = Layout.of(1, components, self.dynamics.size, 2.0**-7)
        first = _first(self, layout, np.float64(tilt))

        def fitted() -> Settled:
            fisher = eqx.tree_at(lambda s: s.alpha, self.stencil, self.stencil.alpha / 3)
            return Settled(*self.potential.approximate(first, fisher), jnp.ones(()))

        def relaxed() -> Settled:
            flow = Flow(
                Collocation(self.dynamics, self.stencil), self.moments, knobs, guarded=False
            )
            return _relax(flow, first, self.landscape.slowest)

        if isinstance(self.exact, bool):
            return fitted() if self.exact else relaxed()
        return jax.lax.cond(self.exact, fitted, relaxed)


@eqx.filter_jit
def _examine(dynamics: Dynamics, landscape: Landscape) -> tuple[Potential, Array, Array]:
    wells = Gaussians(jnp.zeros(1), landscape.centres[:1], landscape.factors[:1])
    zero = jnp.zeros(())
    return Potential.of(dynamics, landscape), *nonlinear_directions(dynamics, wells, zero, zero)


@eqx.filter_jit
def _first(search: Search, layout: Layout, tilt: np.float64) -> Gaussians:
    """The pieces of a split, dealt out in turn among the wells that matter."""
    landscape, count = search.landscape, len(layout.owners)
    slots = jnp.arange(len(landscape.centres))
    logs = jnp.where(search.exact, search.potential.log_weights(landscape), tilt * slots)
    logs = log_softmax(jnp.where(slots < jnp.maximum(landscape.wells, 1), logs, -jnp.inf))
    wells = jnp.argsort(-logs)[jnp.arange(count) % jnp.sum(logs > _LIGHTEST)]

    def piece(well: Array, k: Array) -> Gaussians:
        whole = Gaussians(
            jnp.zeros(1), landscape.centres[well, None], landscape.factors[well, None]
        )
        pieces = split_up(whole, layout, search.directions, search.rank)
        return jax.tree.map(lambda leaf: leaf[k], pieces)

    pieces = jax.vmap(piece)(wells, jnp.arange(count))
    totals = logsumexp(jnp.where(wells[:, None] == wells, pieces.log_weights, -jnp.inf), axis=1)
    return pieces._replace(log_weights=log_softmax(pieces.log_weights - totals + logs[wells]))


@eqx.filter_jit
def _relax(flow: Flow, first: Gaussians, slowest: Float[Array, ""]) -> Settled:
    zero, ts = jnp.zeros(()), slowest * 2.0 ** np.arange(_DOUBLINGS + 1)
    state = State.at(zero, first, slowest / 100)
    _, record = evolve(flow, state, ts, (), None, jnp.asarray(_MOST_STEPS))
    reached = jnp.sum(jnp.isfinite(record.defect))
    before, last = (
        jax.tree.map(lambda x, i=i: x[i], record.mixture) for i in (reached - 2, reached - 1)
    )
    dynamics, stencil = flow.collocation.dynamics, flow.collocation.stencil
    unseen = slowest * leak_rate(dynamics, zero, last) + mass_at_walls(dynamics, zero, last)
    offset = last.mean - before.mean
    growth = jnp.max((jnp.diagonal(last.cov) + offset**2) / jnp.diagonal(before.cov))
    error = distance(before, last, stencil) + unseen + 0.02 * record.strain[reached - 1]
    return Settled(last, *jax.lax.stop_gradient((error, growth)))
