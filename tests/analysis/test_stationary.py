import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from tests.cases import case

CUBIC = av.SDE(
    {"x": "a + b*x + c*x^3"}, {"x": "s"}, params={"a": 0.0, "b": 0.0, "c": 0.0, "s": 1.0}
)


def test_gene_has_the_right_weight_in_its_rare_well():
    density = av.stationary(av.models.gene(D=0.05))
    assert density.ok and density.t is None
    assert_allclose([density.mean[0], density.cov[0, 0]], [4.228807, 0.159065], rtol=1e-3)


@pytest.mark.parametrize("name", ["gene-0.1", "gene-1-i0.1", "cir", "duffing"])
def test_against_formulas(name):
    density = av.stationary(case(name).model)
    assert density.ok and case(name).stationary_l1(density) < min(1e-3, 3 * density.error + 1e-6)


def test_hopping_far_too_slow_to_follow():
    density = av.stationary(CUBIC.with_params(a=1e-3, b=1.0, c=-1.0, s=0.05))
    x = np.linspace(-2, 2, 40_001)
    exact = np.exp((1e-3 * x + x**2 / 2 - x**4 / 4 - 0.25) / 0.00125)
    assert_allclose(density.cdf(0.0), exact[x < 0].sum() / exact.sum(), atol=1e-4)


def test_a_flat_bottomed_well_and_a_far_narrow_one():
    assert_allclose(av.stationary(CUBIC.with_params(c=-1.0)).cov[0, 0], 0.477989, rtol=1e-3)
    far = av.stationary(CUBIC.with_params(a=3e9, b=-1e6))
    assert_allclose([far.mean[0], far.cov[0, 0]], [3000, 5e-7], rtol=1e-4)


@pytest.mark.parametrize("params", [{}, {"a": 1.0}, {"b": 1.0}, {"b": -1.0, "c": 1.0, "s": 0.1}])
def test_a_model_without_one_says_so(params):
    with pytest.raises(ValueError, match="has no stationary density"):
        av.stationary(CUBIC.with_params(**params))


def test_a_drive_is_frozen_at_a_time():
    model = av.SDE({"x": "-x + sin(t)"}, {"x": 1})
    with pytest.raises(ValueError, match="pass at=t"):
        av.stationary(model)
    density = av.stationary(model, at=1.0)
    assert_allclose([density.t, density.mean[0], density.cov[0, 0]], [1, np.sin(1), 0.5], rtol=1e-6)


@pytest.mark.slow
def test_a_current_without_a_potential():
    """y follows x² and does not act back, so the moments obey linear equations."""
    model = av.SDE({"x": "-x", "y": "x^2/2 - y"}, {"x": 1, "y": 1})
    density = av.stationary(model, components=12, tol=1e-2)
    assert density.ok and np.abs(density.current([1.0, 0.0])).max() > 1e-3
    assert_allclose(density.mean, [0, 1 / 4], atol=3e-3)
    assert_allclose(density.cov, np.diag([1 / 2, 1 / 2 + 1 / 24]), atol=3e-3)


@pytest.mark.slow
def test_traced_it_has_the_derivatives_of_the_formula_in_both_modes():
    """This one has no potential. y follows c·x², so its mean is c/2k."""
    model = av.SDE({"x": "-x", "y": "c*x^2 - k*y"}, {"x": 1, "y": 1}, params={"c": 0.0, "k": 1.0})

    def mean(v):
        density = av.stationary(model.with_params(c=v[0], k=v[1]), components=8, tol=1e-2)
        return density.mean[1], density.ok

    @jax.jit
    def both(v):
        value, forward, ok = jax.linearize(mean, v, has_aux=True)
        return value, ok, jax.vmap(forward)(np.eye(2)), jax.linear_transpose(forward, v)(1.0)[0]

    value, ok, *slopes = both(np.array([0.3, 1.5]))
    assert ok and abs(value - 0.1) < 1e-3
    assert_allclose(slopes, [[1 / 3, -1 / 15]] * 2, rtol=0.02)
