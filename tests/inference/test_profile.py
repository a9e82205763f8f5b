import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq

import avsga_jax as av
from tests import autoregression

OU = av.SDE({"x": "-k*(x - m)"}, {"x": "s"}, params={"k": 0.3, "m": 0.0, "s": 1.0})
FREE = {"free": ["k", "m", "s"], "positive": ["k", "s"]}


def fitted(seed, rows=60, decay=0.6):
    xs = autoregression.series(seed, rows, decay)
    return xs, av.fit(OU, autoregression.GAP * np.arange(rows), xs, **FREE)


@pytest.mark.parametrize("seed", range(3))
def test_intervals_end_where_the_exact_profile_does(seed):
    xs, fit = fitted(seed)
    for name in FREE["free"]:
        exact = autoregression.interval(xs, name)
        offsets = np.subtract([fit.interval(name), exact], fit.params[name])
        assert_allclose(*offsets, rtol=0.01)


def test_a_profile_is_the_exact_one_at_values_in_any_order():
    xs, fit = fitted(0)
    given = [2.5, 0.3, fit.params["k"], 0.3, 1.5]
    for values, logliks in fit.profile("k"), fit.profile("k", given):
        assert_allclose(logliks, [autoregression.profile(xs, "k", k) for k in values], atol=5e-3)
    assert values.tolist() == given


def test_a_side_that_does_not_close_reaches_the_bound():
    with pytest.warns(av.AccuracyWarning, match="far from a parabola"):
        xs, fit = fitted(0, decay=0.97)
    assert autoregression.profile(xs, "k", 1e-6) > fit.loglik - 1.92
    low, high = fit.interval("k")
    assert low == 0 and fit.interval("m") == (-np.inf, np.inf)
    assert_allclose(autoregression.profile(xs, "k", high), fit.loglik - 1.9207, atol=0.02)


def test_the_plot_shades_the_interval():
    _, fit = fitted(0)
    ax = av.plot.profile(fit, "s", level=0.68, ax=Figure().add_subplot())
    (band,) = ax.patches
    assert_allclose([band.get_x(), band.get_x() + band.get_width()], fit.interval("s", 0.68))
    assert_allclose(ax.lines[0].get_ydata().max(), fit.loglik, atol=1e-3)


def test_bad_requests_are_named(tmp_path):
    _, fit = fitted(0)
    with pytest.raises(ValueError, match=r"'K' is not one of .* k, m, s"):
        fit.interval("K")
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.interval("k", 95)
    with pytest.raises(ValueError, match="must be above 0"):
        fit.profile("k", [0.0, 1.0])
    av.save(tmp_path / "fit.npz", fit)
    for copy in av.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit)):
        assert copy.params == fit.params
        with pytest.raises(ValueError, match="has no data"):
            copy.profile("k")


@pytest.mark.slow
def test_the_interval_of_a_drift_from_passage_times():
    times = stats.invgauss.rvs(0.5, size=80, random_state=0)
    model = av.SDE(
        {"x": "v"}, 1, params={"v": 1.0}, domain={"x": (-np.inf, 1.0)}, absorb={"x": "high"}
    )
    fit = av.fit_passages(model, av.point(0.0), times, free=["v"])
    half = stats.norm.ppf(0.975) / np.sqrt(times.sum())
    assert_allclose(fit.interval("v"), 1 / times.mean() + np.array([-half, half]), atol=0.02 * half)


@pytest.mark.slow
def test_the_interval_of_a_model_that_needs_a_mixture():
    def law(x, s):  # of CIR with k = m = 1, a time of 1/2 after x
        scale = s**2 * (1 - np.exp(-0.5)) / 4
        return stats.ncx2(4 / s**2, x * np.exp(-0.5) / scale, scale=scale)

    rng, xs = np.random.default_rng(0), [1.0]
    for _ in range(60):
        xs.append(law(xs[-1], 0.5).rvs(random_state=rng))
    xs = np.array(xs)
    positive = {"domain": {"x": (0, np.inf)}, "calculus": "ito"}
    model = av.SDE({"x": "1 - x"}, {"x": "s*sqrt(x)"}, params={"s": 0.4}, **positive)
    fit = av.fit(model, np.arange(61) / 2, xs, free=["s"], positive=["s"])

    def excess(s):
        return law(xs[:-1], s).logpdf(xs[1:]).sum() - fit.loglik + 1.9207

    exact = [brentq(excess, fit.params["s"], far) for far in (0.2, 1.0)]
    assert_allclose(fit.interval("s"), exact, atol=0.05 * fit.stderr["s"])

    with pytest.warns(av.AccuracyWarning, match="stopped"):
        stopped = av.fit(model, np.arange(61) / 2, xs, free=["s"], max_seconds=1e-6)
    true = law(xs[:-1], stopped.params["s"]).logpdf(xs[1:]).sum()
    assert_allclose(stopped.loglik, true, atol=60 * 1e-3)
