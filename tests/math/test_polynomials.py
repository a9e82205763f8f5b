"""Polynomial arithmetic and Gaussian moments, against evaluation at points."""

import jax
import numpy as np
import pytest

from avsga_jax._math.polynomials import add, count_monomials, monomials, multiply, position
from avsga_jax._moving.overlaps import gaussian_moments


def powers_at(points, degree):
    return np.prod(points[:, None] ** monomials(points.shape[1], degree), axis=-1)


@pytest.mark.parametrize("variables", [1, 2, 5])
def test_sums_and_products_agree_at_points(variables):
    rng = np.random.default_rng(variables)
    a, b = (rng.normal(size=(count_monomials(variables, d), 2)) for d in (3, 2))
    points = rng.normal(size=(200, variables))
    found = jax.jit(lambda a, b: add(b, multiply(a, b, variables)))(a, b)
    wanted = (1 + powers_at(points, 3) @ a) * (powers_at(points, 2) @ b)
    np.testing.assert_allclose(powers_at(points, 5) @ found, wanted, atol=1e-9)
    np.testing.assert_array_equal(position(monomials(variables, 5)), np.arange(len(found)))


@pytest.mark.parametrize("variables, degree", [(1, 12), (3, 6)])
def test_gaussian_moments_agree_with_quadrature(variables, degree):
    rng = np.random.default_rng(0)
    mean, factor = rng.normal(size=variables), rng.normal(size=(variables, variables))
    axis, weights = np.polynomial.hermite_e.hermegauss(8)
    grid = np.indices([8] * variables).reshape(variables, -1).T
    chances = (weights / weights.sum())[grid].prod(axis=1)
    moments = jax.jit(gaussian_moments, static_argnums=2)
    found = moments(mean[:, None, None], (factor @ factor.T)[..., None, None], degree)
    wanted = chances @ powers_at(mean + axis[grid] @ factor.T, degree)
    np.testing.assert_allclose(found[:, 0, 0], wanted, rtol=1e-10)
