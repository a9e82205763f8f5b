"""Times on which the solver must land, so that it cannot step over what a drive does."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._density.gaussians import Gaussians
from .._ground.derivatives import frozen
from .._math.triangular import invert_lower
from .._model.dynamics import Dynamics

SAMPLES = 4096

Stops = tuple[Float[Array, " _"], ...]


def jump_stops(dynamics: Dynamics) -> Stops:
    """The jumps and kinks that the signals declare."""
    breaks = dynamics.breaks()
    return (jnp.append(breaks, jnp.inf),) if len(breaks) else ()


def turn_stops(dynamics: Dynamics, mixture: Gaussians, t0: Array, t1: Array) -> Stops:
    """The times at which the drive turns round, so that a pulse written as a formula is seen."""
    if not dynamics.driven:
        return ()
    dynamics, mixture, t0, t1 = frozen((dynamics, mixture, t0, t1))
    factor = jnp.linalg.cholesky(mixture.cov)
    generic = np.sqrt(np.arange(2, dynamics.size + 2) / (dynamics.size + 2))
    x, along = mixture.mean + factor @ generic, generic @ invert_lower(factor)

    def drive(t: Float[Array, ""]) -> Float[Array, ""]:
        return along @ (dynamics.drift(t, x) + dynamics.diffusion(t, x) @ along)

    times = jnp.linspace(t0, t1, SAMPLES)
    values = jax.vmap(drive)(times)
    changes = jnp.diff(values)
    noticeable = jnp.abs(changes) > 1e-11 * jnp.max(jnp.abs(values))
    trends = jnp.where(noticeable, jnp.sign(changes), 0)
    turns = jnp.where(trends[1:] != trends[:-1], times[1:-1], jnp.inf)
    return (jax.lax.cummin(jnp.append(turns, jnp.inf), reverse=True),)
