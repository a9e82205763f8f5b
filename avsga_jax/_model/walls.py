"""Whether a model keeps to what its domain says: its walls stay apart, and its angles wrap."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._ground.checks import is_traced
from .._ground.tracing import stop_gradient
from . import sde
from .domain import Geometry

_TIMES, _STATES = 2048, 64  # at which the walls and the periods are looked at
_SAME = 1e-3  # of a field's size, which lets 6.2832 stand for 2π

_COMPLAINTS = (
    "an end of the domain of {name} is not finite at t = {t:.4g}; check its expression",
    "the walls of {name} have met or crossed by t = {t:.4g}; keep them apart, or stop sooner",
    "a wall of {name} jumps near t = {t:.4g}; make it continuous, by a steep ramp if need be",
    "the model is not periodic in {name}: its drift or its noise changes over one period. Give "
    "`domain` a whole period, and write the model by functions such as sin({name})",
)


def check_walls(model: sde.SDE, size: int, t0: Any, t1: Any) -> bool | Bool[Array, ""]:
    """Raise if anything is wrong from t0 until just before t1. A traced call says whether it is."""
    names, geometry, *_ = sde.examine(model, size)
    if not (geometry.floats or geometry.periodic):
        return True
    times = _first_faults(model, geometry, t0, t1)
    if is_traced(times):
        return jnp.isinf(times).all()
    for kind, i in np.argwhere(np.isfinite(times)):
        raise ValueError(_COMPLAINTS[kind].format(name=names[i], t=times[kind, i]))
    return True


@eqx.filter_jit
def _first_faults(model: sde.SDE, geometry: Geometry, t0: Array, t1: Array) -> Float[Array, "4 N"]:
    """For each complaint and each variable, when it first holds, or infinity."""
    model, t0, t1 = stop_gradient((model, t0, t1))
    ts = t0 + (t1 - t0) * jnp.linspace(0, 1 - 1e-6, _TIMES)

    def walls(t: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda t: jnp.stack(sde.frame(model, geometry, t)), (t,), (jnp.ones(()),))

    places, speeds = jax.vmap(walls)(ts)
    # A change that no nearby speed explains, with room for rounding.
    bound = 4 * (ts[1] - ts[0]) * jnp.maximum(jnp.abs(speeds[1:]), jnp.abs(speeds[:-1]))
    bound += 1e-4 * jnp.ptp(places, axis=0) + 100 * jnp.spacing(jnp.abs(places[1:]))
    leaps = (jnp.abs(jnp.diff(places, axis=0)) > bound).any(axis=1)
    faults = (
        ~jnp.isfinite(places).all(axis=1),
        places[:, 1] <= 0,
        jnp.pad(leaps, [(1, 0), (0, 0)]),
        _aperiodic(model, geometry, ts[:: _TIMES // _STATES])[None],
    )
    return jnp.stack([jnp.where(each, ts[:, None], jnp.inf).min(axis=0) for each in faults])


def _aperiodic(model: sde.SDE, geometry: Geometry, ts: Float[Array, " S"]) -> Bool[Array, " N"]:
    circles, normals = geometry.circles, np.random.default_rng(0).standard_normal
    shifts, scales = np.diag(circles.periods), np.where(circles.periods, circles.periods, 1)
    ys = jnp.asarray(scales * normals((len(ts), len(shifts))))
    us = circles.wrap(geometry.coordinates.to_user(ys))

    def fields(t: Array, u: Array) -> Array:
        diffusion = sde.half_square(sde.pinned_noise(model, geometry, t, u))
        return jnp.append(sde.pinned_drift(model, geometry, t, u), diffusion)

    def differs(shift: np.ndarray) -> Array:
        here, there = (jax.vmap(fields)(ts, u) for u in (us, us + shift))
        return jnp.any(jnp.abs(there - here) > _SAME * jnp.nanmax(jnp.abs(here), axis=0))

    return jnp.stack([differs(shift) if shift.any() else jnp.array(False) for shift in shifts])
