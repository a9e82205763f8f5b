from math import comb, factorial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf
from scipy.special import binom

import avsga_jax as av
from avsga_jax._math.pade import taylor


@pytest.mark.parametrize(
    ("fn", "m", "n", "numerator", "denominator"),
    [
        (jnp.tanh, 3, 3, [0, 15, 0, 1], [15, 0, 6]),
        (jnp.tanh, 2, 2, [0, 3], [3, 0, 1]),
        (jnp.tanh, 0, 2, [0], [1]),
        (jnp.tanh, 7, 6, [0, 135135, 0, 17325, 0, 378, 0, 1], [135135, 0, 62370, 0, 3150, 0, 28]),
        (jnp.cos, 1, 1, [1], [1]),
        (jnp.sin, 3, 0, [0, 6, 0, -1], [6]),
        (lambda x: 6 * x**2 / (x**2 + 10), 5, 5, [0, 0, 6], [10, 0, 1]),
        (lambda x: 2, 2, 2, [2], [1]),
    ],
)
def test_known_approximants(fn, m, n, numerator, denominator):
    form = av.pade(fn, m, n)
    np.testing.assert_allclose(form.numerator, np.divide(numerator, denominator[0]), rtol=1e-14)
    np.testing.assert_allclose(form.denominator, np.divide(denominator, denominator[0]), rtol=1e-14)


def test_high_order_away_from_zero_matches_the_formula_for_exp():
    m, n, at = 11, 10, 0.7
    form = av.pade(jnp.exp, m, n, at=at)
    top = [np.exp(at) * comb(m, k) / comb(m + n, k) / factorial(k) for k in range(m + 1)]
    bottom = [(-1) ** k * comb(n, k) / comb(m + n, k) / factorial(k) for k in range(n + 1)]
    np.testing.assert_allclose(form.numerator, top, rtol=1e-13)
    np.testing.assert_allclose(form.denominator, bottom, rtol=1e-13)
    assert form(3.0) == pytest.approx(np.exp(3), rel=1e-14)


@pytest.mark.parametrize(
    "fn",
    [jnp.tanh, jnp.tan, jnp.arctan, jnp.log1p, erf, jax.nn.softplus, lambda x: jnp.sin(x) ** 2],
)
def test_approximants_follow_the_function(fn):
    x = jnp.linspace(0.1, 0.7, 5)
    np.testing.assert_allclose(av.pade(fn, 7, 6, at=0.4)(x), fn(x), rtol=1e-9)


def test_series_of_a_power_is_binomial():
    series = np.array(taylor(lambda x: x**1.5, 1.0, 15), float)
    np.testing.assert_allclose(series, binom(1.5, np.arange(15)), rtol=1e-13)


def test_it_is_a_pytree_of_plain_arithmetic():
    form = av.pade(jnp.tanh, 11, 10)
    call = jax.jit(lambda form, x: jax.grad(form)(x))
    assert call(form, 1.0) == pytest.approx(np.cosh(1.0) ** -2, rel=1e-13)
    assert not {"scan", "while"} & {e.primitive.name for e in jax.make_jaxpr(form)(1.0).eqns}


def test_it_is_exact_under_jit_and_with_float64_off():
    with jax.enable_x64(False):
        assert av.pade(lambda x: jnp.exp(0.1 * x), 1, 0).numerator[1] == 0.1
    assert jax.jit(lambda x: av.pade(jnp.exp, 2, 2)(x))(1.0) == pytest.approx(19 / 7)


@pytest.mark.parametrize(
    ("fn", "m", "n", "message"),
    [
        (jnp.tanh, -1, 2, "whole number"),
        (jnp.tanh, 2.5, 2, "whole number"),
        (jnp.tanh, 1000, 1000, "limit"),
        (jnp.log, 2, 2, "not smooth"),
        (jnp.sqrt, 2, 2, "not smooth"),
        (jnp.abs, 2, 2, "not smooth"),
        (lambda x: jnp.where(x == 0, 1, jnp.sin(x) / x), 2, 2, "not smooth"),
        (lambda x: jnp.sum(x * jnp.ones(3)), 2, 2, "single numbers"),
        ("tanh", 2, 2, "must be a function"),
    ],
)
def test_bad_input(fn, m, n, message):
    with pytest.raises((ValueError, TypeError), match=message):
        av.pade(fn, m, n)
