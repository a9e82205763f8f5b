"""The times on which steps must land, so that nothing in a drive is stepped over."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._density.gaussians import Gaussians
from .._ground.tracing import stop_gradient
from .._math.triangular import invert_lower
from .._model.features import Watch
from .._model.operator import Operator
from . import tuning


class Stops(NamedTuple):
    tables: tuple[Float[Array, " _"], ...] = ()  # each is sorted, and ends in infinity
    watch: Watch | None = None  # whose times may be too many for a table

    def __bool__(self) -> bool:
        return bool(self.tables) or self.watch is not None

    def watched(self, t: Float[Array, ""], known: Any = -np.inf) -> Float[Array, ""]:
        """The watch's next time."""
        if self.watch is None:
            return jnp.array(jnp.inf, float)
        return self.watch.after(*stop_gradient((t, known)))

    def listed(self, t: Float[Array, ""], stop: Float[Array, ""]) -> Float[Array, ""]:
        """The tables' next time, if that comes before `stop`."""
        for table in self.tables:
            method = "compare_all" if len(table) <= 64 else "scan"
            ahead = table[jnp.searchsorted(*stop_gradient((table, t)), "right", method=method)]
            stop = jnp.where(ahead < stop, ahead, stop)
        return stop

    def first(self, t: Float[Array, ""], count: int) -> Float[Array, " count"]:
        """So many of those that follow t."""
        return jax.lax.scan(lambda t, _: (self.listed(t, self.watched(t)),) * 2, t, length=count)[1]


def stops_of(operator: Operator, mixture: Gaussians, t0: Array, t1: Array) -> Stops:
    """Where signals jump, where the formula has a feature, and where samples of the drive turn."""
    if not operator.driven:
        return Stops(operator.jumps())
    jumps = operator.jumps()
    operator, mixture, t0, t1 = stop_gradient((operator, mixture, t0, t1))
    factor = jnp.linalg.cholesky(mixture.cov)
    generic = np.sqrt(np.arange(2, operator.size + 2) / (operator.size + 2))
    x, along = mixture.mean + factor @ generic, generic @ invert_lower(factor)

    def drive(t: Float[Array, ""]) -> Float[Array, ""]:
        return along @ (operator.drift(t, x) + operator.diffusion(t, x) @ along)

    times = jnp.linspace(t0, t1, tuning.DRIVE_SAMPLES)
    values = jax.vmap(drive)(times)
    changes = jnp.diff(values)
    noticeable = jnp.abs(changes) > 1e-11 * jnp.max(jnp.abs(values))
    trends = jnp.where(noticeable, jnp.sign(changes), 0)
    turns = jnp.where(trends[1:] != trends[:-1], times[1:-1], jnp.inf)
    turns, watch = jnp.append(turns, jnp.inf), Watch(operator, x, t1, t1 - t0)
    return Stops((*jumps, jax.lax.cummin(turns, reverse=True)), watch if watch.is_needed else None)
