"""Whether a model keeps to what its domain says: its walls stay apart, and its angles wrap."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._ground.backend import AnyArray, Namespace, constant, namespace, quietly
from .._ground.checks import is_traced
from .._math.vectorised import Vectorised
from . import sde

if TYPE_CHECKING:
    from .operator import Operator

_TIMES, _STATES = 2048, 64  # at which the walls and the periods are looked at
_SAME = 1e-3  # of a field's size, which lets 6.2832 stand for 2π

_COMPLAINTS = (
    "an end of the domain of {name} is not finite at t = {t:.4g}; check its expression",
    "the walls of {name} have met or crossed by t = {t:.4g}; keep them apart, or stop sooner",
    "a wall of {name} is discontinuous near t = {t:.4g}; use a steep ramp in its place",
    "the model is not periodic in {name}: its drift or its noise changes over one period. Give "
    "`domain` a whole period, and write the model by functions such as sin({name})",
)


def check_walls(operator: "Operator", t0: AnyArray, t1: AnyArray) -> bool | Bool[Array, ""]:
    """Raise if anything is wrong from t0 until just before t1. A traced call says whether it is."""
    names, geometry = operator.names, operator.geometry
    if not (geometry.floats or geometry.periodic):
        return True
    times = _first_faults(operator, t0, t1)
    if is_traced(times):
        return jnp.isinf(times).all()
    for kind, i in np.argwhere(np.isfinite(times)):
        raise ValueError(_COMPLAINTS[kind].format(name=names[i], t=times[kind, i]))
    return True


@quietly
def before_walls_meet(operator: "Operator", t0: AnyArray, t1: AnyArray) -> AnyArray:
    """Return t1, or a time just before two absorbing walls meet. No path is left by then."""
    closing = operator.geometry.absorbing.all(axis=1)
    if not (operator.geometry.floats and closing.any()):
        return t1
    xp = namespace(operator, t0, t1)
    operator, start, last = constant(xp, (operator, t0, t1))
    for _ in range(3):  # each round looks closer, if the walls meet early in the span
        ts = start + (last - start) * np.linspace(0, 1, _TIMES)
        frame: Any = operator.frame(ts)
        met = (frame.scale[:, closing] <= 0).any(axis=1)
        first = xp.argmax(met)
        last = xp.where(first > 0, ts[first], last)
    return xp.where(first > 0, ts[first - 1], t1)


@quietly
def _first_faults(operator: "Operator", t0: AnyArray, t1: AnyArray) -> Float[AnyArray, "4 N"]:
    """Return when each complaint first holds of each variable, or infinity."""
    xp = namespace(operator, t0, t1)
    operator, t0, t1 = constant(xp, (operator, t0, t1))
    ts = t0 + (t1 - t0) * np.linspace(0, 1 - 1e-6, _TIMES)
    found = Vectorised(_places_and_speeds, operator, 1)(ts, np.zeros((1, 1)))
    places, speeds = (xp.broadcast_to(x[..., 0], (2, operator.size, _TIMES)) for x in found)
    # A change that no nearby speed explains, with room for rounding.
    bound = 4 * (ts[1] - ts[0]) * xp.maximum(abs(speeds[..., 1:]), abs(speeds[..., :-1]))
    bound += 1e-4 * xp.ptp(places, axis=-1, keepdims=True)
    bound += 100 * np.finfo(places.dtype).eps * abs(places[..., 1:])
    leaps = (abs(xp.diff(places)) > bound).any(axis=0)
    faults = (
        ~xp.isfinite(places).all(axis=0),
        places[1] <= 0,
        xp.pad(leaps, [(0, 0), (1, 0)]),
        _aperiodic(xp, operator, ts[:: _TIMES // _STATES])[:, None],
    )
    return xp.stack([xp.where(each, ts, np.inf).min(axis=1) for each in faults])


def _places_and_speeds(operator: "Operator", t: Array, _: Array) -> tuple[Array, Array]:
    def places(t: Array) -> Float[Array, "2 N"]:
        return jnp.stack(sde.frame(operator.model, operator.geometry, t))

    return jax.jvp(places, (t,), (jnp.ones_like(t),))


def _aperiodic(xp: Namespace, operator: "Operator", ts: AnyArray) -> Bool[AnyArray, " N"]:
    """Return, for each variable, whether the model changes over one period of it."""
    circles, rng = operator.geometry.circles, np.random.default_rng(0)
    ys = np.where(circles.periods, circles.periods, 1) * rng.normal(size=(_STATES, operator.size))
    us = circles.wrap(operator.coordinates.to_user(ys))
    fields = operator.in_user_variables().fields()

    def drift_and_diffusion(us: np.ndarray) -> tuple[AnyArray, AnyArray]:
        drift, noise = fields(ts, us.T)
        return drift, xp.einsum("im...,km...->ik...", noise, noise)

    def differs(shift: np.ndarray) -> AnyArray:
        found = False
        for here, there in zip(*map(drift_and_diffusion, (us, us + shift)), strict=True):
            size = xp.nan_to_num(abs(here)).max(axis=(-2, -1), keepdims=True)
            found |= xp.any(abs(there - here) > _SAME * size)
        return found

    return xp.array([shift.any() and differs(shift) for shift in np.diag(circles.periods)])
