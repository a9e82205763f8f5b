"""Polynomial arithmetic, Gaussian moments and positivity, against evaluation at points."""

import jax
import numpy as np
import pytest
from numpy.polynomial import polynomial

from avsga_jax._math.moments import gaussian_moments
from avsga_jax._math.polynomials import add, count_monomials, monomials, multiply, position
from avsga_jax._math.positivity import is_positive_on_line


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


@pytest.mark.parametrize("real_roots", ["none", "simple", "close", "double"])
def test_positivity_on_the_line_is_sound_and_rarely_undecided(real_roots):
    rng = np.random.default_rng(1)

    def draw():
        roots = rng.normal(size=3) + 1j * rng.uniform(0.1, 2, 3)
        roots = np.r_[roots, roots.conj()]
        if real_roots != "none":
            gap = {"simple": 1, "close": 1e-6, "double": 0}[real_roots]
            roots[[0, 3]] = roots[0].real, roots[0].real + gap
        return polynomial.polyfromroots((roots - roots.mean()) * 10 ** rng.uniform(-9, 9)).real

    shown = jax.jit(jax.vmap(is_positive_on_line))(np.array([draw() for _ in range(300)]))
    assert np.all(shown == (real_roots == "none"))
