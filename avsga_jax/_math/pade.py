"""Padé approximants: the rational function that shares a function's first derivatives."""

from collections.abc import Callable
from fractions import Fraction
from itertools import zip_longest
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._ground.checks import check_count, check_number, is_traced
from .taylor import Series, taylor

MAX_ORDER = 40


class Pade(eqx.Module):
    """`numerator / denominator`, both with ascending coefficients in powers of `x − at`."""

    numerator: Float[np.ndarray, " m"]
    denominator: Float[np.ndarray, " n"]
    at: Float[np.ndarray, ""]

    def __call__(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x)
        u = x - jnp.asarray(self.at, jnp.result_type(x, float))
        return _horner(self.numerator, u) / _horner(self.denominator, u)

    def __repr__(self) -> str:
        return f"Pade(numerator={self.numerator}, denominator={self.denominator}, at={self.at})"


def _horner(coefficients: Any, u: Array) -> Array:
    coefficients = coefficients.astype(u.dtype)
    value = jnp.broadcast_to(coefficients[-1], u.shape)
    for k in reversed(range(len(coefficients) - 1)):
        value = value * u + coefficients[k]
    return value


def pade(fn: Callable[[Any], Any], m: int, n: int, at: float = 0.0) -> Pade:
    """The [m/n] Padé approximant of `fn`, a function of one number written with `jax.numpy`.

    The result is callable, and keeps a model rational when used in its drift. Its `numerator`
    and `denominator` are ascending coefficients in powers of `x − at`, in lowest terms and with
    the denominator's first equal to 1. Their degrees may be below m and n: [3/3] of tanh is [3/2].
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, such as jnp.tanh, not {fn!r}")
    m, n = check_count(m, "the order m", least=0), check_count(n, "the order n", least=0)
    if m + n > MAX_ORDER:
        raise ValueError(f"the order m + n = {m + n} is past the limit of {MAX_ORDER}")
    if is_traced(at):
        raise TypeError("at cannot be traced; expand about a fixed point and shift the argument")
    centre = check_number(at, "at")
    try:
        series = taylor(fn, float(centre), m + n + 1)
    except ValueError as error:
        raise ValueError(f"no Padé approximant at {at}: {error}; choose another `at`") from None
    numerator, denominator = _rational_form(series, m)
    return Pade(np.array(numerator, float), np.array(denominator, float), centre)


def _rational_form(series: Series, m: int) -> tuple[Series, Series]:
    """Euclid's algorithm on `x^(m+n+1)` and the series, stopped at a remainder of degree m.

    Each remainder p comes with a q for which `p ≡ q · series`. Unlike the usual linear system,
    this needs no special case where the Padé table is degenerate.
    """
    zero, one = Fraction(0), Fraction(1)
    p_before, q_before = [*[zero] * len(series), one], [zero]
    p, q = _trimmed(series), [one]
    while len(p) > m + 1:
        while (shift := len(p_before) - len(p)) >= 0:
            factor = p_before[-1] / p[-1]
            p_before = _subtract(p_before, factor, [zero] * shift + p)
            q_before = _subtract(q_before, factor, [zero] * shift + q)
        # Scaling keeps the fractions short.
        scale = q_before[-1]
        p, q, p_before, q_before = (
            [c / scale for c in p_before],
            [c / scale for c in q_before],
            p,
            q,
        )
    if not p:
        return [zero], [one]
    # The only factor that p and q can share is a power of x.
    shared = next(k for k, c in enumerate(q) if c)
    return [c / q[shared] for c in p[shared:]], [c / q[shared] for c in q[shared:]]


def _subtract(a: Series, factor: Fraction, b: Series) -> Series:
    return _trimmed([p - factor * q for p, q in zip_longest(a, b, fillvalue=Fraction(0))])


def _trimmed(polynomial: Series) -> Series:
    return polynomial[: max((k + 1 for k, c in enumerate(polynomial) if c), default=0)]
