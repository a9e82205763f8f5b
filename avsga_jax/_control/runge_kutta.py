"""Steps from diffrax's tableaus, with the stages in a scan, so that a rate is compiled once."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .stepping import just_before


def lower_rows(tableau: Any) -> Float[np.ndarray, "stages stages"]:
    """The part of a Butcher tableau below its diagonal."""
    count = tableau.num_stages
    return np.array([np.zeros(count), *(np.pad(r, (0, count - len(r))) for r in tableau.a_lower)])


def stage_times(tableau: Any, t0: Array, t1: Array) -> Float[Array, " stages"]:
    return jnp.minimum(t0 + np.append(0, tableau.c) * (t1 - t0), just_before(t1, t1 - t0))


def explicit(rate: Callable[[Array], Any], t0: Array, t1: Array, y: Array) -> tuple[Array, Array]:
    """The new y of `ẏ = rate(t)(y)` and its error, by Tsitouras's method of order 5."""
    tableau, h = diffrax.Tsit5.tableau, t1 - t0

    def stage(ks: Array, row: Any) -> tuple[Array, None]:
        i, weights, t = row
        return ks.at[i].set(rate(t)(y + h * jnp.tensordot(weights, ks, 1))), None

    rows = np.arange(tableau.num_stages), lower_rows(tableau), stage_times(tableau, t0, t1)
    ks, _ = jax.lax.scan(stage, jnp.zeros((tableau.num_stages, *y.shape)), rows)
    return y + h * jnp.tensordot(tableau.b_sol, ks, 1), h * jnp.tensordot(tableau.b_error, ks, 1)
