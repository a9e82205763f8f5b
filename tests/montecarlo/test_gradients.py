"""Derivatives through the paths, against formulas."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import avsga_jax as av
from avsga_jax._ground.loops import counted_loop
from tests import walls

KEY = jax.random.key(0)
OU = av.SDE({"x": "-k*x"}, "s", params={"k": 1.0, "s": 1.0})


def test_the_loop_has_every_derivative_at_any_length():
    def looped(a, n):
        return counted_loop(lambda a, i, x: x + a * jnp.sin(x + i), jnp.int32(2), n, a, a)

    def unrolled(a, n):
        return reduce(lambda x, i: x + a * np.sin(x + i), range(2, n), a)

    def by_differences(a, n, h=1e-4):
        low, middle, high = (unrolled(a + k * h, n) for k in (-1, 0, 1))
        return (high - low) / (2 * h), (high - 2 * middle + low) / h**2

    @jax.jit
    def derivatives(a, n):
        first = jax.grad(lambda a: jax.vmap(looped)(a, n).sum())(a)
        return first, jax.vmap(jax.jacfwd(jax.jacfwd(looped)))(a, n)

    a, n = np.array([0.1, 0.2, 0.3]), np.array([103, 18, 2], np.int32)
    assert_allclose(derivatives(a, n), np.vectorize(by_differences)(a, n), 1e-4, 1e-6)


def test_a_gradient_in_the_params_the_start_and_the_time():
    def square(k, s, m, t):
        model, ts = OU.with_params(k=k, s=s), jnp.array([0, t / 3, t])
        run = av.simulate(model, av.point(m), ts, key=KEY, paths=20_000, dt=0.003)
        return run.cov[-1, 0, 0] + run.mean[-1, 0] ** 2

    def formula(k, s, m, t):
        return (m**2 - s**2 / (2 * k)) * jnp.exp(-2 * k * t) + s**2 / (2 * k)

    found, wanted = (jax.jit(jax.grad(f, range(4)))(0.7, 0.6, 1.5, 1.0) for f in (square, formula))
    assert_allclose(found, wanted, rtol=0.03)


def test_a_gradient_at_a_moving_mirror_and_at_a_root():
    domain = {"x": ("a", None), "y": (0, None)}
    params = {"a": 0.0, "s": 1.0, "b": 0.3}
    drift, noise = {"x": 0, "y": "b - y"}, {"x": "s", "y": "sqrt(y)"}
    model = av.SDE(drift, noise, params=params, domain=domain, calculus="ito")

    def total(params):
        options = {"key": KEY, "paths": 20_000, "dt": 0.005}
        return av.simulate(
            model.with_params(**params), av.point([0.5, 1]), [1], **options
        ).mean.sum()

    # x is a + |N(0.5 − a, s²)|, and the mean of y relaxes to b.
    wanted = {"a": 2 * stats.norm.sf(0.5), "s": 2 * stats.norm.pdf(0.5), "b": 1 - np.exp(-1)}
    assert jax.jit(jax.grad(total))(params) == pytest.approx(wanted, abs=0.03)


def test_the_memory_of_a_gradient_does_not_grow_with_the_steps():
    def mean(k):
        return av.simulate(OU.with_params(k=k), av.point(1), [1], key=KEY, dt=1e-6).mean.sum()

    states = jax.jit(jax.grad(mean)).lower(1.0).compile().memory_analysis().temp_size_in_bytes / 8e5
    assert states < 60


def test_an_absorbing_end_has_no_derivative():
    def survival(x):
        return av.simulate(walls.wiener(), av.point(x), [1], key=KEY, paths=10).survival[0]

    with pytest.raises(TypeError, match=r"absorbing end.*first_passage"):
        jax.make_jaxpr(jax.grad(survival))(0.1)
