"""When the steps fall: evenly between the asked times and the inputs' jumps, at most dt apart."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._ground.checks import is_traced

MAX_STEPS = 2**31 - 2


class Schedule(NamedTuple):
    """The span cut into S legs. Steps are taken two at a time, in strides."""

    starts: Float[Array, " S"]
    lasts: Float[Array, " S"]  # just before each leg's end
    widths: Float[Array, " S"]  # of one step
    steps: Int[Array, " S"]
    strides: Int[Array, " S+1"]  # taken before each leg, and in all
    slots: Int[Array, " S"]  # the asked time that each leg leads up to
    valid: Bool[Array, ""]  # false for traced times that make no sense; no step is then taken


def plan(t0: Any, ts: Any, breaks: Any, dt: Any) -> Schedule:
    # NumPy keeps the widths exact while JAX's float64 is off.
    traced = is_traced(t0, ts, breaks, dt)
    xp: Any = jnp if traced else np
    knots = xp.sort(xp.concatenate([t0[None], ts, xp.clip(breaks, t0, ts[-1])]))
    starts, ends = knots[:-1], knots[1:]
    # Without the allowance for rounding, a leg of exactly ten steps could take eleven.
    steps = xp.where(ends > starts, xp.maximum(xp.ceil((ends - starts) / dt - 1e-4), 1), 0)
    valid = (dt > 0) & (steps.sum() <= MAX_STEPS) & (ts[0] >= t0) & (xp.diff(ts) > 0).all()
    if not traced and not valid:
        raise ValueError(
            f"dt = {dt:g} needs {steps.sum():.3g} steps, past the limit of {MAX_STEPS:.3g}; "
            "take a larger dt or a shorter span"
        )
    steps = xp.where(valid, steps, 0).astype(np.int32)
    return Schedule(
        starts=starts,
        lasts=xp.maximum(starts, ends - jnp.finfo(jnp.result_type(float)).eps * abs(ends)),
        widths=(ends - starts) / xp.maximum(steps, 1),
        steps=steps,
        strides=xp.cumsum(xp.pad((steps + 1) // 2, (1, 0)), dtype=np.int32),
        slots=xp.searchsorted(ts, ends).astype(np.int32),
        valid=valid,
    )
