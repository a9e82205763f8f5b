"""The short-time Gaussian: what a point has become, a short while later."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._ground.tracing import stop_gradient
from .._model.operator import Operator
from .gaussians import Gaussians

_SUBSTEPS = 8


def short_time_gaussian(
    operator: Operator, t0: Array, y: Float[Array, " N"], gap: Array, share: Array
) -> tuple[Float[Array, ""], Gaussians]:
    """How long the while is, and the Gaussian then; NaN if the noise misses some direction.

    The while is this `share` of the `gap` and of the model's own time scale. Leaving out the
    skewness of so short a time costs about `share²` in L1 later on.
    """

    def shorten(span: Array, _: None) -> tuple[Array, None]:
        still, now, origin = stop_gradient((operator, t0, y))
        ends = _ensemble(still, now, origin, span)
        slopes = jax.vmap(jax.jacfwd(still.drift, 1), (None, 0))(now, ends[:: len(ends) // 16])
        first, second = jnp.trace(slopes, axis1=1, axis2=2), jnp.sum(slopes * slopes.mT, (1, 2))
        rate = jnp.max(jnp.abs(first) + jnp.sqrt(jnp.abs(second)))  # bounds that have no units
        return span * jnp.clip(jnp.nan_to_num(share / (rate * span)), 1e-2, 1), None

    span, _ = jax.lax.scan(shorten, stop_gradient(share * gap), length=5)
    ends = _ensemble(operator, t0, y, span)
    offsets = ends - ends[0] - jnp.mean(ends - ends[0], axis=0)
    cov = offsets.T @ offsets / len(ends)
    factor = jnp.linalg.cholesky(cov)
    spread = jnp.all(jnp.diagonal(factor) ** 2 > 1e-13 * jnp.diagonal(cov))
    return span, Gaussians(
        jnp.zeros(1), ends.mean(0)[None], jnp.where(spread, factor, jnp.nan)[None]
    )


def _ensemble(operator: Operator, t0: Array, y: Array, span: Array) -> Float[Array, "paths N"]:
    """Fixed paths by Heun's rule. Unlike a linearisation they follow noise through any coupling."""
    steps = max(_SUBSTEPS, 2 * operator.size)
    h = span / steps
    kicks = _increments(steps, jax.eval_shape(operator.noise, t0, y).shape[1])

    def step(y: Array, t: Array, kick: Array) -> Array:
        shaken, drift = y + jnp.sqrt(h) * operator.noise(t, y) @ kick, operator.drift(t, y)
        return shaken + h * (drift + operator.drift(t + h, shaken + h * drift)) / 2

    def all_step(ys: Array, now: tuple[Array, Array]) -> tuple[Array, None]:
        return jax.vmap(step, (0, None, 0))(ys, *now), None

    ys = jnp.broadcast_to(y, (kicks.shape[1], len(y)))
    return jax.lax.scan(all_step, ys, (t0 + h * jnp.arange(steps), jnp.asarray(kicks)))[0]


@cache
def _increments(steps: int, noises: int) -> Float[np.ndarray, "steps paths M"]:
    """Opposite pairs of paths whose increments have exactly unit covariance."""
    half = 2 * steps * noises
    draws = np.linalg.qr(np.random.default_rng(0).standard_normal((half, steps * noises)))[0]
    return np.sqrt(half) * np.vstack([draws, -draws]).reshape(-1, steps, noises).swapaxes(0, 1)
