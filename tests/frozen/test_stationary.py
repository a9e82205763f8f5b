"""Stationary densities from a linear solve."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from tests import cases
from tests.cases import case


def test_a_toggle_switch_in_molecules():
    density = av.stationary(cases.counts()[0])
    assert density.ok and density.method == "frozen"
    assert_allclose(density.mean, 39.10539, rtol=1e-3)
    assert_allclose(density.cov, [[481.875, -446.008], [-446.008, 481.875]], rtol=1e-3)


def test_a_jump():
    density = av.stationary(case("friction").model, tol=1e-4)
    assert density.ok and case("friction").stationary_l1(density) < 1e-4


def test_a_steep_well_with_noise_on_the_velocity_alone():
    density = av.stationary(av.SDE({"x": "v", "v": "-6*x^5 - v"}, {"v": "sqrt(2)"}))
    assert density.ok
    assert_allclose(np.diag(density.cov), [0.3184249, 1], rtol=2e-3)


@pytest.mark.parametrize("centre, friction", [(0, 1), (3, 0.3), (-0.7, 10)])
def test_a_flat_well_with_inertia_is_given_its_width_wherever_it_lies(centre, friction):
    model = av.SDE({"x": "v", "v": f"-4*(x - {centre})^3 - {friction}*v"}, {"v": "sqrt(2)"})
    density = av.stationary(model)
    assert density.ok
    assert_allclose(np.diag(density.cov), [0.337989 / friction**0.5, 1 / friction], rtol=2e-3)


def test_wells_have_their_weights_however_slow_the_hopping_or_a_flag():
    model = av.SDE({"x": "a + x - x^3"}, {"x": "sqrt(2*D)"}, params={"a": 0.01, "D": 0.02})
    x = np.linspace(-2, 2, 40_000)
    exact = np.exp((0.01 * x + x**2 / 2 - x**4 / 4) / 0.02)
    density = av.stationary(model, method="frozen")
    assert density.ok and abs(density.cdf(0.0) - exact[x < 0].sum() / exact.sum()) < 5e-4
    with pytest.warns(av.AccuracyWarning, match="hopping"):
        assert not av.stationary(model.with_params(D=0.004), method="frozen", components=80).ok


@pytest.mark.slow
def test_past_the_size_of_a_dense_solve_it_is_still_differentiable():
    """y follows c·x², so its mean is c/2k."""
    model = av.SDE({"x": "-x", "y": "c*x^2 - k*y"}, {"x": 1, "y": 1}, params={"c": 0.0, "k": 1.0})

    def mean(v):
        own = model.with_params(c=v[0], k=v[1])
        density = av.stationary(own, method="frozen", components=50**2, tol=1e-4)
        return density.mean[1], density.ok

    (value, ok), slopes = jax.jit(jax.value_and_grad(mean, has_aux=True))(np.array([0.3, 1.5]))
    assert ok
    assert_allclose([value, *slopes], [0.1, 1 / 3, -1 / 15], rtol=1e-4)
