"""The paper's chaotic drive: the first coordinate of Rössler's system, tabulated once.

    s₁′ = −s₂ − s₃,    s₂′ = s₁ + 0.2 s₂,    s₃′ = 0.2 + s₃ (s₁ − 5.7)

The orbit is found by Taylor's method in Python's floats, whatever JAX is doing at the time.
"""

import math
from functools import lru_cache, partial
from operator import mul
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._ground.checks import check_finite, check_number, is_traced
from .signals import Signal, within

MAX_HORIZON = 20_000.0

_STEP = 1 / 16
_MAX_ORDER = 40
_MATCHED = 4  # Taylor coefficients that the interpolant shares with the orbit at each node
_State = tuple[float, float, float]


def _advance(state: _State) -> tuple[list[float], _State]:
    """The series of s₁ in units of the step, and the state one step on, exact to rounding."""
    x, y, z = ([s] for s in state)
    for k in range(_MAX_ORDER):
        scale = _STEP / (k + 1)
        product = math.fsum(map(mul, x, reversed(z)))
        x.append(scale * (-y[k] - z[k]))
        y.append(scale * (x[k] + 0.2 * y[k]))
        z.append(scale * (product - 5.7 * z[k] + (0.2 if k == 0 else 0.0)))
        if k >= _MATCHED and abs(x[k]) + abs(y[k]) + abs(z[k]) < 1e-16:
            return x, (math.fsum(x), math.fsum(y), math.fsum(z))
    raise ArithmeticError


@lru_cache(maxsize=8)
def _tabulate(start: _State, horizon: float) -> Float[np.ndarray, "steps terms"]:
    """For each step, the coefficients of Hermite's polynomial in the share that has passed."""
    state, ends = start, []
    for _ in range(math.ceil(horizon / _STEP) + 1):
        try:
            series, state = _advance(state)
        except (ArithmeticError, ValueError):
            raise ValueError(
                f"the Rössler orbit from start = {start} runs away; start nearer the attractor"
            ) from None
        ends.append(series[:_MATCHED])
    # Row j holds the Taylor coefficients of uʲ at u = 0 and at u = 1.
    powers = [
        [math.comb(j, k) * u ** max(j - k, 0) for u in (0, 1) for k in range(_MATCHED)]
        for j in range(2 * _MATCHED)
    ]
    return np.hstack([ends[:-1], ends[1:]]) @ np.linalg.inv(powers).round()


@partial(jax.jit, static_argnums=(1, 2))
def _orbit(phase: Array, start: _State, horizon: float) -> Array:
    # The table is a constant and no leaf, so a sweep does not copy it for each member.
    table = _tabulate(start, horizon)
    position = phase / _STEP
    step = jnp.clip(jnp.floor(position), 0, len(table) - 1)
    coefficients = jnp.take(table, step.astype(jnp.int32), axis=0, mode="clip")
    value = coefficients[..., -1]
    for k in reversed(range(2 * _MATCHED - 1)):
        value = value * (position - step) + coefficients[..., k]
    return jnp.where(within(phase, 0.0, horizon), value, jnp.nan)


class Rossler(Signal):
    alpha: Float[Array, ""]
    omega: Float[Array, ""]
    start: _State = eqx.field(static=True)
    horizon: float = eqx.field(static=True)

    def _evaluate(self, t: Array) -> Array:
        return _orbit(t * self.omega, self.start, self.horizon) * self.alpha

    def _check_span(self, t0: float, t1: float) -> None:
        for t in (t0, t1):
            phase = float(self.omega) * t
            if not within(phase, 0.0, self.horizon):
                remedy = "pass a larger horizon" if phase > 0 else "start at a later time"
                raise ValueError(
                    f"the Rössler drive is tabulated for omega·t from 0 to horizon = "
                    f"{self.horizon:g}, but t = {t:g} needs {phase:g}; {remedy}"
                )


def rossler(
    alpha: ArrayLike, omega: ArrayLike, start: Any = (1, 1, 1), horizon: float = 1000.0
) -> Signal:
    """`alpha · s₁(omega · t)`, where s is the orbit of Rössler's system (0.2, 0.2, 5.7).

    The orbit from `start` is tabulated once, for `omega · t` from 0 to `horizon`. A time past
    that is an error, or NaN when traced. `alpha` and `omega` may be traced.
    """
    if is_traced(start, horizon):
        raise TypeError("start and horizon fix the Rössler table, so they cannot be traced")
    start, horizon = check_finite(start, "start"), float(check_number(horizon, "horizon"))
    if start.shape != (3,):
        raise ValueError(f"start must be three numbers, but has shape {start.shape}")
    if not 0 < horizon <= MAX_HORIZON:
        raise ValueError(
            f"horizon must be above 0 and within the limit of {MAX_HORIZON:g}, not {horizon:g}"
        )
    state = tuple(start.tolist())
    signal = Rossler(check_number(alpha, "alpha"), check_number(omega, "omega"), state, horizon)
    _tabulate(state, horizon)
    return signal
