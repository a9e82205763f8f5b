import jax
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import avsga_jax as av
from avsga_jax._inference.line_chain import LineChain
from tests import series

OU = av.SDE({"x": "-k*c*(x - m)"}, {"x": "s"}, params={"k": 0.3, "c": 1.0, "m": 0.0, "s": 1.0})
GAP = 0.5


def ou_series(n=400):
    rng, xs = np.random.default_rng(0), [2.0]
    for _ in range(n):
        xs.append(2 + 0.6 * (xs[-1] - 2) + 0.4 * rng.standard_normal())
    return GAP * np.arange(n + 1), np.array(xs)


def test_the_estimates_of_a_linear_model_are_those_of_regression():
    ts, xs = ou_series()
    fit = av.fit(OU, ts, xs, free=["k", "m", "s"], positive=["k", "s"])
    (slope, offset), cov = np.polyfit(xs[:-1], xs[1:], 1, cov=True)
    errors = xs[1:] - slope * xs[:-1] - offset
    k = -np.log(slope) / GAP
    exact = [k, offset / (1 - slope), errors.std() * np.sqrt(2 * k / (1 - slope**2))]
    assert fit.ok and list(fit.params) == ["k", "m", "s"]
    assert np.all(
        np.abs(np.subtract(list(fit.params.values()), exact)) < 0.05 * np.sqrt(np.diag(fit.cov))
    )
    assert_allclose(fit.stderr["k"], np.sqrt(cov[0, 0]) / slope / GAP, rtol=0.02)
    assert_allclose(fit.loglik, stats.norm.logpdf(errors, 0, errors.std()).sum(), atol=2e-3)
    assert_allclose([fit.aic, fit.bic], np.array([6, 3 * np.log(400)]) - 2 * fit.loglik)
    assert_allclose(fit.residuals, stats.norm.cdf(errors / errors.std()), atol=2e-3)
    assert fit.model.params["m"] == fit.params["m"] and "AIC" in str(fit)
    ax = av.plot.residuals(fit, ax=Figure().add_subplot())
    assert np.abs(np.subtract(*ax.lines[0].get_data()))[20:-20].max() < 0.3


@pytest.mark.slow
def test_parameters_that_the_data_cannot_tell_apart_are_named():
    with pytest.warns(av.AccuracyWarning, match="cannot determine k, c:"):
        fit = av.fit(OU.with_params(m=2.0), *ou_series(), free=["k", "c", "s"], positive=["k", "s"])
    assert not fit.ok and fit.stderr["c"] == np.inf and fit.stderr["s"] < 0.1


@pytest.mark.slow
def test_another_optimiser_reaches_the_same_top():
    settings = {"free": ["m", "s"], "positive": ["s"], "components": 1}
    fit = av.fit(OU.with_params(k=1.0), *ou_series(), optimizer=optax.adam(0.1), **settings)
    xs, decay = ou_series()[1], np.exp(-GAP)
    assert fit.ok
    assert_allclose(fit.params["m"], np.mean(xs[1:] - decay * xs[:-1]) / (1 - decay), atol=5e-3)


@pytest.mark.slow
def test_three_parameters_of_gene_from_snapshots():
    truth = {"a": 6.0, "b": 0.4, "D": 0.5}
    model = av.SDE({"x": "a*x^2/(x^2 + 10) - x + b"}, {"x": "sqrt(2*D)"}, params=truth)
    start, ts = av.gaussian(2.0, 1.0), [1.0, 3.0, 8.0]
    samples = av.simulate(model, start, ts, key=jax.random.key(0), paths=1500, dt=4e-3).samples
    samples = [samples[i, i::3] for i in range(3)]
    first = model.with_params(a=5.0, b=0.6, D=0.8)
    fit = av.fit_snapshots(first, start, ts, samples, free=truth, positive=truth, components=8)
    assert fit.ok and all(
        abs(fit.params[k] - truth[k]) < 3 * fit.stderr[k] < truth[k] for k in truth
    )


@pytest.mark.skipif(not series.DATA.exists(), reason="needs the data folder")
@pytest.mark.slow
def test_cir_on_the_treasury_rates():
    ts, xs = av.read_series(
        series.DATA / "10yrCMrate.csv", time="Date", columns="Rate", step=1 / 252
    )
    names = ["kappa", "mu", "sigma"]
    fit = av.fit(series.cir_model(0.5, 4.0, 0.3), ts, xs, free=names, positive=names, components=1)
    exact, errors = np.array([0.04055, 4.991, 0.433984]), np.array([0.0435, 2.99, 0.00252])
    assert fit.ok and abs(fit.loglik - 20047.090) < 0.05
    assert np.all(np.abs(list(fit.params.values()) - exact) < 0.05 * errors)
    assert_allclose(list(fit.stderr.values()), errors, rtol=0.05)


@pytest.mark.parametrize(
    "settings, rows, message",
    [
        ({"free": ["kk"]}, 9, "did you mean 'k'"),
        ({"free": []}, 9, "at least one parameter"),
        ({"free": ["m"], "positive": ["m"]}, 9, "'m' is in `positive`"),
        ({"free": ["k", "m", "s"]}, 3, "too few points"),
    ],
)
def test_bad_requests_are_named(settings, rows, message):
    with pytest.raises(ValueError, match=message):
        av.fit(OU, *ou_series(rows), **settings)


@pytest.mark.slow
def test_snapshots_may_start_from_the_models_stationary_density():
    model = av.SDE({"x": "-k*x", "y": "x - y"}, {"x": 1, "y": 1}, params={"k": 1.0})
    x = np.random.default_rng(0).normal(0, 0.5, 400)
    settings = {"free": ["k"], "positive": ["k"], "observe": {"x": 0}, "components": 1}
    fit = av.fit_snapshots(model, lambda m: av.stationary(m, components=1), [0.5], [x], **settings)
    assert fit.ok and abs(fit.params["k"] - 0.5 / np.mean(x**2)) < 0.05 * fit.stderr["k"]


@pytest.mark.slow
def test_a_fit_is_promoted_to_more_components_where_one_will_not_do(monkeypatch):
    monkeypatch.setattr(LineChain, "serves", lambda *_: False)  # which would be exact here
    ts, xs = series.benes_pairs(100, 2.0)
    fit = av.fit(series.benes_model(), ts, xs, free=["a"], tol=1e-2)
    assert fit.ok and fit.components == 8 and abs(fit.params["a"] - 1) < 3 * fit.stderr["a"] < 0.5
    assert -0.2 < fit.loglik - series.benes_loglik(ts, xs) < 4.5  # the truth is within 3 errors


def test_when_the_time_is_up_the_best_so_far_comes_back():
    with pytest.warns(av.AccuracyWarning, match="the fit was stopped; the time was up"):
        fit = av.fit(OU, *ou_series(), free=["k", "m", "s"], positive=["k", "s"], max_seconds=1e-6)
    assert not fit.ok and fit.params["k"] == 0.3 and np.isnan(fit.stderr["k"])
