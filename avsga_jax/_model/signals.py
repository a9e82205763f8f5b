"""Signals that know where they are discontinuous, and where they are defined.

The paper's chaotic drive is the first coordinate of Rössler's system, tabulated once:

    s₁′ = −s₂ − s₃,    s₂′ = s₁ + 0.2 s₂,    s₃′ = 0.2 + s₃ (s₁ − 5.7)

The orbit is found by Taylor's method in Python's floats, whatever JAX is doing at the time.
"""

import math
from dataclasses import fields
from functools import lru_cache
from operator import mul
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._ground.backend import AnyArray, count_up_to, namespace
from .._ground.checks import (
    as_floats,
    check_finite,
    check_increasing,
    check_number,
    float_type,
    is_traced,
)
from .._math.numpy_rules import table_lookup
from .leaves import brief

MAX_HORIZON = 20_000.0

_STEP = 1 / 16
_MAX_ORDER = 40
_MATCHED = 4  # Taylor coefficients that the interpolant shares with the orbit at each node
_State = tuple[float, float, float]


class Signal(eqx.Module):
    """A function of time whose numbers are leaves. It takes an array of times of any shape."""

    def __call__(self, t: ArrayLike) -> Array:
        t = as_floats(t, "t")
        if not is_traced(self, t) and t.size:
            self._check_span(t.min(), t.max())
        return self._evaluate(jnp.asarray(t))

    def __repr__(self) -> str:
        name, keywords = recipe(self)
        return f"{name}({', '.join(f'{k}={brief(v)}' for k, v in keywords.items())})"

    def _evaluate(self, t: Array) -> Array:
        raise NotImplementedError

    def _breaks(self) -> Any:
        """The times of discontinuities and kinks."""
        return np.empty(0)

    def _check_span(self, t0: float, t1: float) -> None:
        """Raise where `_evaluate` would give NaN. All values are concrete."""


def recipe(signal: Signal) -> tuple[str, dict[str, Any]]:
    """The function of `avsga_jax.signals` and the keywords that build a signal again.

    A number given as an input is `("constant", {"value": number})`.
    """
    keywords = {field.name: getattr(signal, field.name) for field in fields(signal)}
    return type(signal).__name__.lower(), keywords


def within(t: Any, first: Any, last: Any) -> Any:
    """`first ≤ t ≤ last` but for rounding, by which the last stage of a step may overshoot."""
    slack = 8 * np.finfo(float_type()).eps * (abs(first) + abs(last))
    return (t >= first - slack) & (t <= last + slack)


class Constant(Signal):
    value: Float[Array, "*#batch"]

    def _evaluate(self, t: Array) -> Array:
        return jnp.broadcast_to(self.value, t.shape + jnp.shape(self.value))


class Sine(Signal):
    amplitude: Float[Array, "*#batch"]
    omega: Float[Array, "*#batch"]
    phase: Float[Array, "*#batch"]

    def _evaluate(self, t: Array) -> Array:
        return jnp.sin(t * self.omega + self.phase) * self.amplitude


class _Tabulated(Signal):
    times: Float[Array, "*#batch J"]
    values: Float[Array, "*#batch J"]

    def _breaks(self) -> Any:
        return self.times


class Steps(_Tabulated):
    def _evaluate(self, t: Array) -> Array:
        return _in_steps(t, self.times, self.values)


class Sampled(_Tabulated):
    def _evaluate(self, t: Array) -> Array:
        return _in_lines(t, self.times, self.values)

    def _check_span(self, t0: float, t1: float) -> None:
        first, last = np.asarray(self.times)[[0, -1]]
        for t in (t0, t1):
            if not within(t, first, last):
                raise ValueError(
                    f"the signal is sampled from t = {first:g} to {last:g}, and t = {t:g} is "
                    "outside that range; give samples that cover the whole span"
                )


@table_lookup
def _in_steps(t: AnyArray, times: Float[AnyArray, " J"], values: Float[AnyArray, " J"]) -> AnyArray:
    passed = count_up_to(times, t)
    return namespace(t).where(passed > 0, values[passed - 1], 0.0)


@table_lookup
def _in_lines(t: AnyArray, times: Float[AnyArray, " J"], values: Float[AnyArray, " J"]) -> AnyArray:
    xp = namespace(t)
    i = xp.clip(count_up_to(times, t), 1, len(times) - 1)
    share = (t - times[i - 1]) / (times[i] - times[i - 1])
    value = (1 - share) * values[i - 1] + share * values[i]
    return xp.where(within(t, times[0], times[-1]), value, np.nan)


def _table(times: Any, values: Any) -> tuple[Array, Array]:
    times, values = check_increasing(times, "times"), check_finite(values, "values")
    if values.ndim > 1 or values.size != times.size:
        raise ValueError(
            f"values must have the shape of times, {times.shape}, but has shape {values.shape}"
        )
    values = values.reshape(-1)
    if is_traced(times):
        values = jnp.where(jnp.all(jnp.diff(times) > 0), values, jnp.nan)
    return times, values


def sine(amplitude: ArrayLike, omega: ArrayLike, phase: ArrayLike = 0.0) -> Signal:
    """Return the signal `amplitude · sin(omega · t + phase)`."""
    return Sine(
        check_number(amplitude, "amplitude"),
        check_number(omega, "omega"),
        check_number(phase, "phase"),
    )


def steps(times: Any, values: Any) -> Signal:
    """Return a signal that is `values[i]` from `times[i]` on, and 0 before the first time.

    Time steps land on every discontinuity.
    """
    return Steps(*_table(times, values))


def sampled(times: Any, values: Any) -> Signal:
    """Return the samples' linear interpolant. A time outside them is an error, or NaN if traced."""
    times, values = _table(times, values)
    if len(times) < 2:
        raise ValueError("sampled needs at least two samples; pass a number for a constant input")
    return Sampled(times, values)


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


@table_lookup
def _on_orbit(
    phase: AnyArray, table: Float[AnyArray, "steps terms"], horizon: AnyArray
) -> AnyArray:
    xp, position = namespace(phase), phase / _STEP
    step = xp.fmin(xp.fmax(xp.floor(position), 0), len(table) - 1)
    coefficients, share = table[step.astype(np.int32)], position - step
    value = coefficients[..., -1]
    for k in reversed(range(2 * _MATCHED - 1)):
        value = value * share + coefficients[..., k]
    return xp.where(within(phase, 0.0, horizon), value, np.nan)


class Rossler(Signal):
    alpha: Float[Array, "*#batch"]
    omega: Float[Array, "*#batch"]
    start: _State = eqx.field(static=True)
    horizon: float = eqx.field(static=True)

    def _evaluate(self, t: Array) -> Array:
        # The table is a constant and no leaf, so a sweep does not copy it for each member.
        table = _tabulate(self.start, self.horizon)
        return _on_orbit(t * self.omega, table, self.horizon) * self.alpha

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
    """Return the signal `alpha · s₁(omega · t)`, where s solves Rössler's system (0.2, 0.2, 5.7).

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
