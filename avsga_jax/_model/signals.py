"""Signals that know where they jump and where they are defined."""

from dataclasses import fields
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._ground.checks import as_floats, check_finite, check_increasing, check_number, is_traced
from .leaves import brief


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
        """The times of jumps and kinks."""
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
    slack = 8 * jnp.finfo(jnp.result_type(float)).eps * (abs(first) + abs(last))
    return (t >= first - slack) & (t <= last + slack)


class Constant(Signal):
    value: Float[Array, ""]

    def _evaluate(self, t: Array) -> Array:
        return jnp.broadcast_to(self.value, t.shape + jnp.shape(self.value))


class Sine(Signal):
    amplitude: Float[Array, ""]
    omega: Float[Array, ""]
    phase: Float[Array, ""]

    def _evaluate(self, t: Array) -> Array:
        return jnp.sin(t * self.omega + self.phase) * self.amplitude


class Steps(Signal):
    times: Float[Array, " J"]
    values: Float[Array, " J"]

    def _evaluate(self, t: Array) -> Array:
        passed = _count_up_to(self.times, t)
        return jnp.where(passed > 0, jnp.asarray(self.values)[passed - 1], 0.0)

    def _breaks(self) -> Any:
        return self.times


class Sampled(Signal):
    times: Float[Array, " J"]
    values: Float[Array, " J"]

    def _evaluate(self, t: Array) -> Array:
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        i = jnp.clip(_count_up_to(times, t), 1, len(times) - 1)
        share = (t - times[i - 1]) / (times[i] - times[i - 1])
        value = (1 - share) * values[i - 1] + share * values[i]
        return jnp.where(within(t, times[0], times[-1]), value, jnp.nan)

    def _breaks(self) -> Any:
        return self.times

    def _check_span(self, t0: float, t1: float) -> None:
        first, last = np.asarray(self.times)[[0, -1]]
        for t in (t0, t1):
            if not within(t, first, last):
                raise ValueError(
                    f"the signal is sampled from t = {first:g} to {last:g}, and t = {t:g} is "
                    "outside that range; give samples that cover the whole span"
                )


def _count_up_to(times: Array, t: Array) -> Array:
    # Comparing with every time is one fused loop, which beats a search in a short table.
    method = "compare_all" if len(times) <= 64 else "scan"
    return jnp.searchsorted(times, t, side="right", method=method)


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
    """`amplitude · sin(omega · t + phase)`."""
    return Sine(
        check_number(amplitude, "amplitude"),
        check_number(omega, "omega"),
        check_number(phase, "phase"),
    )


def steps(times: Any, values: Any) -> Signal:
    """`values[i]` from `times[i]` on, and 0 before the first. Solvers land on every jump."""
    return Steps(*_table(times, values))


def sampled(times: Any, values: Any) -> Signal:
    """Straight lines between samples. A time outside them is an error, or NaN when traced."""
    times, values = _table(times, values)
    if len(times) < 2:
        raise ValueError("sampled needs at least two samples; pass a number for a constant input")
    return Sampled(times, values)
