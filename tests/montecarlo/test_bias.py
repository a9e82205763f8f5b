"""Euler's bias: small at an end where the noise vanishes, and measured everywhere."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import avsga_jax as av
from tests import walls

KEY = jax.random.key(0)
SPRING = av.SDE({"x": "v", "v": "-k*x - v"}, {"v": 100}, params={"k": 1e4})


@pytest.mark.parametrize("side", [1, -1])
def test_a_square_root_that_reaches_its_end(side):
    domain = {"x": (0, None)[::side]}
    model = av.SDE({"x": f"{side}*0.04 - x"}, f"sqrt({side}*x)", calculus="ito", domain=domain)
    run = av.simulate(model, av.point(0.04 * side), [5], key=KEY, paths=40_000, dt=2e-3)
    x, levels = side * np.asarray(run.samples).ravel(), np.array([0.01, 0.1])
    assert run.ok and x.min() > 0 and abs(x.mean() - 0.04) < 3 * run.mean_stderr[0, 0]
    assert_allclose((x[:, None] < levels).mean(0), stats.gamma(0.08, 0, 0.5).cdf(levels), atol=0.01)


def test_the_extinct_stay_so():
    run = av.simulate(walls.extinction(None), av.point(10), [20], key=KEY, paths=20_000, dt=2e-3)
    assert run.ok and abs(np.mean(run.samples < 0.1) - 0.104) < 0.007


def test_a_fast_rotation_is_unstable_under_a_trace_too():
    def run(k):
        return av.simulate(SPRING.with_params(k=k), av.point([0, 0]), [2], key=KEY, paths=500)

    with pytest.warns(av.AccuracyWarning, match="unstable"):
        assert not run(1e4).ok
    assert jax.jit(jax.vmap(run))(np.array([1e4, 10])).ok.tolist() == [False, True]


@pytest.mark.parametrize("mean, what", [(0, "variance of x"), (30, "mean of x")])
def test_a_bias_well_past_the_sampling_error_is_flagged(mean, what):
    """At a step of 0.2 the variance is 11% too high, and a far start decays too fast."""
    model, start = av.SDE({"x": "-x"}, 1), av.gaussian(mean, 0.5)
    with pytest.warns(av.AccuracyWarning, match=f"{what} at t = 2 shows a bias"):
        assert not av.simulate(model, start, [2], key=KEY, dt=0.2).ok
    assert av.simulate(model, start, [2], key=KEY, dt=1e-3).ok
