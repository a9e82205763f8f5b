"""Sufficient tests that a polynomial is positive on all of space, in plain array arithmetic."""

from functools import cache
from math import comb

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .polynomials import position

ROUNDING = 1e-14  # the share of a sum's terms that rounding may account for


def centre_of_roots(coefficients: Float[Array, " P"]) -> Float[Array, ""]:
    """The mean of the complex roots of a polynomial in one variable, or 0 for a constant."""
    degree = _actual_degree(coefficients)
    return jnp.where(degree > 0, -coefficients[degree - 1] / (degree * coefficients[degree]), 0)


def is_positive_on_line(coefficients: Float[Array, " P"]) -> Bool[Array, ""]:
    """Whether a polynomial in one variable, centred on its roots, is shown to be positive.

    It is, if on each of many short intervals none of its Bernstein coefficients is negative and
    the first is positive. This misses only roots within about 1% of the real axis.
    """
    powers = np.arange(len(coefficients))
    degree = _actual_degree(coefficients)
    log_radius = jnp.log(jnp.abs(coefficients[0] / coefficients[degree])) / jnp.maximum(degree, 1)
    scaled = coefficients / coefficients[0] * jnp.exp(log_radius * jnp.minimum(powers, degree))
    half_lines = jnp.stack([scaled, scaled * (-1.0) ** powers], axis=-1)
    basis = _bernstein_bases(len(coefficients) - 1)
    least = basis @ (half_lines - ROUNDING * jnp.abs(half_lines))
    return (coefficients[0] > 0) & jnp.all(least >= 0) & jnp.all(least[:, 0] > 0)


def is_positive_quadratic(coefficients: Float[Array, " P"], variables: int) -> Bool[Array, ""]:
    """Whether a quadratic is `(1, x)ᵀ G (1, x)` with G positive definite."""
    units = np.eye(variables + 1, variables, k=-1, dtype=int)
    weights = np.where(np.eye(variables + 1), 1 - ROUNDING, 0.5)
    gram = weights * coefficients[position(units[:, None] + units)]
    return jnp.all(jnp.diagonal(jnp.linalg.cholesky(gram)) > 0)


def _actual_degree(coefficients: Float[Array, " P"]) -> Array:
    return jnp.max(jnp.where(coefficients != 0, jnp.arange(len(coefficients)), 0))


@cache
def _bernstein_bases(degree: int) -> Float[np.ndarray, "intervals P P"]:
    """For intervals [a, b] that cover x ≥ 0, the maps from p to `(1 + s)ᵈ p((a + bs)/(1 + s))`."""
    knots = np.sinh(np.linspace(0, 8, 401)) / 8
    powers = np.arange(degree + 1)
    binomials = np.array([[comb(k, j) for k in powers] for j in powers], float)
    # Shift to a, then stretch the interval to [0, 1]; the last one, [a, ∞), is only shifted.
    shifted = binomials * knots[:, None, None] ** np.maximum(powers - powers[:, None], 0)
    stretched = np.diff(knots)[:, None, None] ** powers[:, None] * shifted[:-1]
    return np.concatenate([binomials[::-1, ::-1] @ stretched, shifted[-1:]])
