"""Transition densities far out in the tails, where no mixture follows them.

There the process nearly always takes its most likely path, so Laplace's method about that path
gives the density. The path is cut into short steps by the implicit midpoint rule.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from .._control import tuning
from .._ground.batches import round_length
from .._ground.tracing import attempt, stop_gradient, with_jacobian
from .._math.triangular import cholesky, invert_lower
from .._model.operator import Operator
from .likelihood import Resolution
from .transition import Score

_MOST_ITERATIONS = 40
_STRIDES = 0.5 ** np.arange(0, 12, 1.5)


def mend_tails(
    operator: Operator,
    t0s: Float[Array, " n"],
    starts: Float[Array, "n N"],
    gaps: Float[Array, " n"],
    ends: Float[Array, "n N"],
    scores: Score,
    resolution: Resolution,
) -> Float[Array, " n"]:
    """The log densities, with those of the most surprising observations by Laplace's method."""
    n, size = starts.shape
    count = (24 + round_length(n) // 100) * (1 + resolution.components // 10)
    steps = 16 + resolution.components
    depths = jnp.append(scores.depth - 1.5 * (size - 1), 0)
    worst = jnp.argsort(-stop_gradient(depths))[: min(count, n) + 1]
    # If too many are deep, the hand-over moves out, so that the sum stays continuous.
    worst, shallow = worst[:-1], jnp.maximum(tuning.SHALLOW, depths[worst[-1]])
    rise = jnp.clip((depths[worst] - shallow) / (tuning.DEEP - tuning.SHALLOW), 0, 1)

    def mended(t0: Array, start: Array, gap: Array, end: Array, log: Array, rise: Array) -> Array:
        arguments = operator, t0, start, gap, end, rise > 0, steps
        far, found = attempt(_laplace, arguments, resolution.adjoint)
        return log + rise**2 * (3 - 2 * rise) * (jnp.where(found, far, log) - log)

    picked = [leaf[worst] for leaf in (t0s, starts, gaps, ends, scores.log)] + [rise]
    return scores.log.at[worst].set(jax.vmap(mended)(*picked), mode="drop")


def _laplace(
    operator: Operator, t0: Array, start: Array, gap: Array, end: Array, wanted: Array, steps: int
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The log density, and whether a most likely path was found."""
    # Steps are shortest at the ends, where the path leaves and climbs fastest.
    shares = np.linspace(0, 1, steps + 1)
    shares -= 0.8 * np.sin(2 * np.pi * shares) / (2 * np.pi)
    action = _Action(operator, t0 + gap * shares[:-1], gap * np.diff(shares), start, end)
    straight = start + shares[1:-1, None] * (end - start)
    path, lower, settled = _most_likely(*stop_gradient((action, straight)), wanted)
    # One more of Newton's steps carries the path's derivative.
    path -= cho_solve((lower, True), action.expand(path).slope).reshape(path.shape)
    at = action.expand(path)
    width = jnp.sum(jnp.log(np.sqrt(2 * np.pi) / jnp.diagonal(jnp.linalg.cholesky(at.hessian))))
    log = at.log_amplitude - at.value + width
    return log, settled & jnp.isfinite(log)


class _Expansion(NamedTuple):
    value: Float[Array, ""]
    slope: Float[Array, " m"]
    hessian: Float[Array, "m m"]
    log_amplitude: Float[Array, ""]  # the factor that makes exp(−action) the path's density


class _Action(eqx.Module):
    """Half the squared noise that a path needs, as a function of its inner points."""

    operator: Operator
    ts: Float[Array, " S"]
    hs: Float[Array, " S"]
    start: Float[Array, " N"]
    end: Float[Array, " N"]

    def __call__(self, path: Float[Array, "inner N"]) -> Float[Array, ""]:
        return jnp.sum(jax.vmap(self._kick)(self._pairs(path), self.ts, self.hs) ** 2) / 2

    @eqx.filter_jit
    def expand(self, path: Float[Array, "inner N"]) -> _Expansion:
        def step(pair: Array, t: Array, h: Array) -> tuple[Array, tuple[Array, ...]]:
            jacobian, kick = with_jacobian(lambda pair: self._kick(pair, t, h), pair)
            slope = jnp.tensordot(kick, jacobian, 1)
            return slope, (slope, kick, jacobian[:, 1])

        every = jax.vmap(jax.jacfwd(step, has_aux=True))
        blocks, (slopes, kicks, jacobians) = every(self._pairs(path), self.ts, self.hs)
        ends = np.eye(len(path) + 2, len(path), k=-1)[np.add.outer(range(len(self.ts)), [0, 1])]
        hessian = jnp.einsum("sap,saibj,sbq->piqj", ends, blocks, ends).reshape(path.size, -1)
        slope = (slopes[:-1, 1] + slopes[1:, 0]).ravel()
        logs = jnp.linalg.slogdet(jacobians / np.sqrt(2 * np.pi))[1]
        return _Expansion(jnp.sum(kicks**2) / 2, slope, hessian, jnp.sum(logs))

    def _pairs(self, path: Float[Array, "inner N"]) -> Float[Array, "S 2 N"]:
        whole = jnp.concatenate([self.start[None], path, self.end[None]])
        return jnp.stack([whole[:-1], whole[1:]], axis=1)

    def _kick(self, pair: Float[Array, "2 N"], t: Array, h: Array) -> Float[Array, " N"]:
        """The standard normal that takes a step. The rule reads the noise as Stratonovich does."""
        middle = (pair[0] + pair[1]) / 2
        slopes, g = with_jacobian(
            lambda y: cholesky(2 * self.operator.diffusion(t + h / 2, y)), middle
        )
        drift = self.operator.drift(t + h / 2, middle) - jnp.sum(slopes * g.T, axis=(1, 2)) / 2
        return jnp.sum(invert_lower(g) * (pair[1] - pair[0] - h * drift), axis=1) / jnp.sqrt(h)


def _most_likely(
    action: _Action, path: Float[Array, "inner N"], wanted: Bool[Array, ""]
) -> tuple[Float[Array, "inner N"], Float[Array, "m m"], Bool[Array, ""]]:
    """Newton's method, damped where the action is not convex. Also gives the Hessian's factor."""

    def unsettled(state: tuple[Array, ...]) -> Bool[Array, ""]:
        *_, decrement, iterations = state
        return wanted & ~(decrement < 1e-10) & (iterations < _MOST_ITERATIONS)

    def improve(state: Any) -> Any:
        path, _, damping, _, iterations = state
        _, slope, hessian, _ = action.expand(path)
        lower = jnp.linalg.cholesky(hessian + damping * jnp.diag(jnp.abs(jnp.diagonal(hessian))))
        step = cho_solve((lower, True), slope)
        trials = path - _STRIDES[:, None, None] * step.reshape(path.shape)
        values = jnp.nan_to_num(jax.vmap(action)(trials), nan=jnp.inf, posinf=jnp.inf)
        convex = jnp.isfinite(jnp.min(values))
        decrement = jnp.where(damping == 0, slope @ step, jnp.inf)
        damping = jnp.where(convex, jnp.where(damping > 2e-3, damping / 4, 0), 4 * damping + 1e-3)
        path = jnp.where(convex, trials[jnp.argmin(values)], path)
        return path, lower, damping, decrement, iterations + 1

    first = path, jnp.eye(path.size), jnp.zeros(()), jnp.array(jnp.inf), jnp.zeros((), int)
    path, lower, _, decrement, _ = jax.lax.while_loop(unsettled, improve, first)
    return path, lower, decrement < 1e-10
