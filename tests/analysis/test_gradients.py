"""`jax.grad` with no size, and derivatives in the time at which an input switches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av

WELLS = av.SDE({"x": "a + x - x^3"}, "sqrt(2*D)", params={"a": 0.1, "D": 0.2})
START = av.gaussian(-1.0, 0.05)
slow = pytest.mark.slow


def differences(function, x, h=1e-3):
    steps = h * np.eye(len(x))
    return np.array([function(x + step) - function(x - step) for step in steps]) / (2 * h)


@slow
def test_the_value_is_the_plain_calls_and_the_gradient_is_that_of_differences():
    def loss(p, tol=1e-3):
        solution = av.solve(WELLS.with_params(a=p[0], D=p[1]), av.point(p[2]), [0, 1, 3], tol=tol)
        return solution.mean[:, 0].sum() + 5 * solution[-1].logpdf(0.3) + solution.cdf(-1.2)[1]

    p = np.array([0.1, 0.2, -1.0])
    value, gradient = jax.value_and_grad(loss)(p)
    assert_allclose(value, loss(p), rtol=1e-9)
    assert_allclose(gradient, differences(lambda p: loss(p, 1e-7), p), rtol=2e-3)


@slow
def test_a_stationary_densitys_jacobian_is_boltzmanns_and_a_zero_does_not_warn():
    def moments(D):
        density = av.stationary(WELLS.with_params(a=0.0, D=D))
        return jnp.array([density.mean[0], density.cov[0, 0]])

    x = np.linspace(-4, 4, 4001)
    energy = x**4 / 4 - x**2 / 2
    exact = np.cov(x**2, energy, aweights=np.exp(-energy / 0.2), bias=True)[0, 1] / 0.2**2
    assert_allclose(jax.jacrev(moments)(0.2), [0, exact], atol=1e-3 * abs(exact))
    assert abs(jax.grad(lambda D: moments(D)[0])(0.2)) < 1e-5


@slow
def test_a_passages_gradient_is_walds():
    model = av.SDE(
        {"x": "v"}, 1, params={"v": 1.0, "b": 1.0}, domain={"x": ("-b", "b")}, absorb={"x": "both"}
    )

    def found(p):
        passage = av.first_passage(model.with_params(v=p[0], b=p[1]), av.point(0.0))
        return passage.mean() + 3 * passage.probability("high")

    def exact(p):
        return p[1] / p[0] * jnp.tanh(p[0] * p[1]) + 3 / (1 + jnp.exp(-2 * p[0] * p[1]))

    p = np.array([0.8, 1.2])
    assert_allclose(jax.grad(found)(p), jax.grad(exact)(p), rtol=2e-3)


@slow
def test_a_passage_has_derivatives_in_a_switch_and_in_its_last_time():
    walls = {"domain": {"x": (None, 1)}, "absorb": {"x": "high"}}
    model = av.SDE({"x": "-x + 2*heaviside(t - tau)"}, 0.5, params={"tau": 1.0}, **walls)

    def found(p, tol=1e-3):
        passage = av.first_passage(model.with_params(tau=p[0]), av.point(0.0), until=p[1], tol=tol)
        return passage.probability() + passage.mean()

    p = np.array([1.0, 1.8])
    assert_allclose(jax.grad(found)(p), differences(lambda p: found(p, 1e-6), p), rtol=3e-3)


@slow
def test_a_linear_model_has_a_derivative_in_the_time_of_its_switch():
    model = av.SDE({"x": "-x + 2*heaviside(t - tau)"}, 0.5, params={"tau": 1.0})
    slope = jax.grad(lambda tau: av.solve(model.with_params(tau=tau), START, [2.0]).mean[0, 0])
    assert_allclose(slope(1.0), -2 / np.e, rtol=1e-3)


@slow
def test_so_has_a_square_wave_that_a_function_closes_over():
    def mean(omega):
        model = av.SDE(lambda t, x, p: jnp.where(jnp.sin(omega * t) > 0, 1.0, -1.0) - x, 0.5)
        return av.solve(model, START, [7.0], method="frozen").mean[0, 0]

    switches = np.pi * np.arange(1, 3) / 1.1
    exact = np.sum([-2, 2] * np.exp(switches - 7) * switches / 1.1)
    assert_allclose(jax.grad(mean)(1.1), exact, rtol=2e-3)


@slow
def test_moving_gaussians_take_the_size_that_the_gradient_needs():
    def mean(D, **settings):
        return av.solve(WELLS.with_params(D=D), START, [2.0], **settings).mean[0, 0]

    exact = differences(lambda D: mean(D[0], tol=1e-7), np.array([0.2]))[0]
    assert_allclose(jax.grad(mean)(0.2, method="moments"), exact, rtol=1e-2)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, lambda f: jax.jit(jax.grad(f))])
def test_jit_and_vmap_still_need_a_size(transform):
    def mean(D):
        return av.solve(WELLS.with_params(D=D), START, [1.0]).mean.sum()

    with pytest.raises(ValueError, match="not under jit or vmap"):
        transform(mean)(np.ones(1) if transform is jax.vmap else 1.0)


@slow
def test_gradients_that_far_tails_a_pile_or_a_high_barrier_decide():
    student = av.SDE({"x": "-k*x"}, "sqrt(1 + x^2)", params={"k": 1.0}, calculus="ito")
    variance = jax.grad(lambda k: av.stationary(student.with_params(k=k)).cov[0, 0])
    assert_allclose([variance(1.0), variance(0.6)], [-2, -50], rtol=1e-3)
    gamma = av.SDE(
        {"x": "a - x"}, "sqrt(2*x)", params={"a": 1.0}, calculus="ito", domain={"x": (0, None)}
    )
    mean = jax.grad(lambda a: av.stationary(gamma.with_params(a=a)).mean[0])
    assert_allclose([mean(0.02), mean(0.4)], 1, rtol=1e-2)
    x = np.linspace(-2, 2, 4001)
    exact = np.cov(x, aweights=np.exp((0.002 * x + x**2 / 2 - x**4 / 4) / 0.01), bias=True) / 0.01
    found = jax.grad(lambda a: av.stationary(WELLS.with_params(a=a, D=0.01)).mean[0])(0.002)
    assert_allclose(found, exact, rtol=1e-3)
