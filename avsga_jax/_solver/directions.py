"""The directions in which a model is non-linear. Only along those does a density need splitting."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._density.gaussians import Gaussians
from .._ground.derivatives import frozen
from .._math.triangular import invert_lower
from .._model.dynamics import Dynamics

_REACHES = (1.0, 3.0, 30.0)  # of the probes, in the start's standard deviations
_MATTERS = 1e-4  # a direction's squared share of the non-linearity
_ROUNDING = 1e-20


def nonlinear_directions(
    dynamics: Dynamics, mixture: Gaussians, t0: Float[Array, ""], t1: Float[Array, ""]
) -> tuple[Float[Array, "N N"], Int[Array, ""]]:
    """Covectors as rows, the most non-linear first, and how many of them matter."""
    dynamics, mixture, t0, t1 = frozen((dynamics, mixture, t0, t1))
    size = dynamics.size
    if size == 1:
        return jnp.ones((1, 1)), jnp.ones((), int)
    factor = jnp.linalg.cholesky(mixture.cov)
    inverse = invert_lower(factor)

    def whitened(z: Float[Array, " N"], t: Float[Array, ""]) -> tuple[Array, Array]:
        x = mixture.mean + factor @ z
        return inverse @ dynamics.drift(t, x), inverse @ dynamics.diffusion(t, x) @ inverse.T

    rng = np.random.default_rng(0)
    count = 2 * size + 4
    probes = np.multiply.outer(_REACHES, rng.standard_normal((count, size))).reshape(-1, size)
    times = t0 + (t1 - t0) * rng.random(count // 2).repeat(2)
    slopes = jax.vmap(jax.jacfwd(whitened))(probes, jnp.tile(times, len(_REACHES)))
    drift, noise = (jnp.where(jnp.isfinite(slope), slope, 0) for slope in slopes)

    # Probes come in pairs that share a time, so that a drive does not count as non-linearity.
    bends = jnp.concatenate(
        [drift[::2] - drift[1::2], noise[::2].reshape(len(noise) // 2, -1, size)], 1
    )
    grams = (bends.mT @ bends).reshape(len(_REACHES), -1, size, size).sum(axis=1)
    scales = jnp.trace(grams, axis1=1, axis2=2) + _ROUNDING * jnp.sum(drift**2) + 1e-300
    gram = jnp.tensordot(np.array([1, 0.3, 0.01]) / scales, grams, 1)

    # What feeds a non-linear direction, as a velocity does a position, is bent with it.
    linear = jnp.mean(drift[:count], axis=0)
    linear /= jnp.linalg.norm(linear) + 1e-300
    gram = jax.lax.fori_loop(1, size, lambda _, g: g + linear.T @ g @ linear, gram)
    values, vectors = jnp.linalg.eigh(gram)
    signs = jnp.where(probes[0] @ vectors < 0, -1, 1)
    return (vectors * signs).T[::-1] @ inverse, jnp.maximum(
        jnp.sum(values > _MATTERS * values[-1]), 1
    )
