"""The density a given time after a point, and what it says of an observation."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from .._density.arguments import poison
from .._density.gaussians import Gaussians
from .._ground.derivatives import frozen
from .._math.triangular import apply, invert_lower
from .._model.dynamics import Dynamics
from .._solver.directions import nonlinear_directions
from .._solver.evolve import State, Status, advance
from .._solver.flow import Flow
from .._solver.resize import Layout, split_up
from .._solver.spark import spark
from .._solver.stops import Stops
from .._variational.collocation import Collocation
from .._variational.grid import Stencil
from .closure import closure
from .effort import Effort
from .lens import EARLY, Bent, Lens, Magnified
from .likelihood import unseen

_MOST_STEPS = 3000  # in one transition
_MOST_STOPS = 24  # the same; past these, error control alone finds a drive's jumps
_SPLIT = 1e-6  # in L1. Wide pieces keep the tails.


class Score(NamedTuple):
    log: Float[Array, "*batch"]  # of the density, in the working coordinates
    depth: Float[Array, "*batch"]  # how far that is below its peak
    cdfs: Float[Array, "*batch N"]  # of each variable, given those before it
    unseen: Float[Array, "*batch"]


class Transition(NamedTuple):
    """A mixture in a lens's coordinates. It is NaN if its solve failed."""

    lens: Lens
    mixture: Gaussians
    unseen: Float[Array, "*batch"]

    def score(self, y: Float[Array, " N"]) -> Score:
        u, mixture = self.lens.inwards(y), self.mixture
        z = apply(invert_lower(mixture.factors), u - mixture.means)
        logs = -(z**2) / 2 - jnp.log(jnp.sqrt(2 * jnp.pi) * mixture.factors.diagonal(0, 1, 2))
        so_far = mixture.log_weights[:, None] + jnp.cumsum(logs, axis=1)
        cdfs = jnp.sum(jax.nn.softmax(so_far - logs, axis=0) * ndtr(z), axis=0)
        log = logsumexp(so_far[:, -1])
        stretch = jnp.sum(jnp.log(self.lens.slopes(u)[0]))
        return Score(log + stretch, logsumexp(mixture.log_heights) - log, frozen(cdfs), self.unseen)


def transitions(
    dynamics: Dynamics,
    t0: Float[Array, ""],
    y: Float[Array, " N"],
    gaps: Float[Array, " G"],
    stops: Stops,
    effort: Effort,
) -> Transition:
    """From y at t0, after each of the increasing gaps."""
    lens = Lens.at(dynamics, t0, y, jnp.sqrt(gaps[0] * gaps[-1]))
    bent = Bent.through(lens, dynamics)
    if effort.components == 1:
        mixtures = jax.vmap(lambda gap: closure(bent, t0, gap, stops, effort))(gaps)
    else:
        mixtures = _mixtures(bent, t0, gaps, stops, effort)

    def seen(mixture: Gaussians, gap: Array) -> Transition:
        factors = mixture.factors / lens.slopes(mixture.means)[0][..., None]
        outside = Gaussians(mixture.log_weights, lens.outwards(mixture.means), factors)
        return Transition(lens, mixture, unseen(dynamics, t0 + gap, outside, gap))

    return jax.vmap(seen)(mixtures, gaps)


def _mixtures(bent: Bent, t0: Array, gaps: Array, stops: Stops, effort: Effort) -> Gaussians:
    magnified, size = Magnified.over(bent, t0, gaps[-1]), bent.size
    span, first = spark(bent, t0, jnp.zeros(size), gaps[0], effort.knobs.tau**0.75)
    s0, ends = jnp.log(span / gaps[-1]), jnp.log(gaps / gaps[-1])
    first = _scaled(first, jnp.exp(-s0 / 2))
    directions, rank = nonlinear_directions(magnified, first, ends[-1], ends[-1])
    layout = jax.tree.map(jnp.asarray, Layout.of(1, effort.components, size, _SPLIT))
    collocation = Collocation(magnified, for_tails(Stencil.of(directions, rank)))
    flow = Flow(collocation, None, effort.knobs, reseeds=False, guarded=False)
    stops = tuple(_in_log_time(table, t0, gaps[-1]) for table in stops)

    def onwards(state: State, s: Array) -> tuple[State, Gaussians]:
        state = advance(flow, state, s, stops, effort.adjoint, _MOST_STEPS)
        return state, _scaled(state.mixture, poison(jnp.exp(s / 2), state.status == Status.RUNNING))

    state = State.at(s0, split_up(first, layout, directions, rank), jnp.ones(()))
    return jax.lax.scan(onwards, state, ends)[1]


def for_tails(stencil: Stencil) -> Stencil:
    """With a weight nearer to Fisher's, which fits the logarithm of the density."""
    return eqx.tree_at(lambda s: s.alpha, stencil, stencil.alpha / 3)


def _scaled(mixture: Gaussians, factor: Float[Array, ""]) -> Gaussians:
    return mixture._replace(means=factor * mixture.means, factors=factor * mixture.factors)


def _in_log_time(table: Float[Array, " _"], t0: Array, gap: Array) -> Float[Array, " _"]:
    """The next few stops, each as a pair that brackets it whatever the rounding."""

    def following(t: Array, _: None) -> tuple[Array, Array]:
        place = jnp.searchsorted(*frozen((table, t)), side="right")
        ahead = table[jnp.minimum(place, len(table) - 1)]
        return ahead, ahead

    ahead = jax.lax.scan(following, t0, length=_MOST_STOPS)[1]
    within = ahead - t0 < gap * (1 - 4 * EARLY)
    s = jnp.where(within, jnp.log(jnp.where(within, ahead - t0, gap) / gap), jnp.inf)
    return jnp.append((s[:, None] + jnp.array([0, 2 * EARLY])).ravel(), jnp.inf)
