"""Exactly observed series in one variable, by the expansion and by a lattice."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import avsga_jax as av
from avsga_jax._inference.surface import Surface
from tests import series


def cir_series(gap, sigma, rows=300):
    rng, xs = np.random.default_rng(0), [1.0]
    for _ in range(rows - 1):
        xs.append(series.cir_law(xs[-1], gap, sigma=sigma).rvs(random_state=rng))
    return gap * np.arange(rows), np.array(xs)


@pytest.mark.parametrize("sigma", [0.3, 1.1, 2.5])
@pytest.mark.parametrize("gap", [0.004, 0.1, 3])
def test_cir_at_any_gap_whether_or_not_it_reaches_zero(gap, sigma):
    data = cir_series(gap, sigma)
    found = av.loglik(series.cir_model(sigma=sigma), *data)
    assert_allclose(found, series.cir_loglik(*data, sigma=sigma), atol=0.01)


def test_one_step_near_an_end():
    assert_allclose(av.loglik(series.cir_model(sigma=1.1), [0, 0.5], [1, 0.6]), -0.3184, atol=1e-4)


@pytest.mark.slow
def test_traced_it_follows_an_end_that_is_reached():
    data = cir_series(0.5, 1.8, rows=20)

    def loglik(sigma):
        return av.loglik(series.cir_model().with_params(sigma=sigma), *data)

    value, slope = jax.jit(jax.value_and_grad(loglik))(1.8)
    low, exact, high = (series.cir_loglik(*data, sigma=1.8 + h) for h in (-1e-5, 0, 1e-5))
    assert_allclose([value, slope], [exact, (high - low) / 2e-5], atol=5e-3)


def test_a_row_forty_deviations_out_is_accurate():
    ts, xs = [0, 0.004, 0.008], np.array([1, 1.01, 2.0])
    assert_allclose(av.loglik(series.cir_model(), ts, xs), series.cir_loglik(ts, xs), atol=1e-3)


@pytest.mark.parametrize("gap", [0.01, 1.0])
def test_a_reflecting_wall_by_its_image(gap):
    xs = abs(0.1 + np.cumsum(np.random.default_rng(1).normal(0, gap**0.5, 50)))
    exact = np.log(sum(stats.norm.pdf(xs[1:], side * xs[:-1], gap**0.5) for side in (1, -1)))
    model = av.SDE({"x": 0}, 1, domain={"x": (0, None)})
    assert_allclose(av.loglik(model, gap * np.arange(50), xs), exact.sum(), atol=2e-3)


def test_jumps_against_mertons_sum():
    model = av.SDE({"x": 0.1}, 0.5, jumps=[av.Jump(1, {"x": "normal(0, 1)"})])
    xs, counts = np.array([0, 0.2, -1.5, -1.4, 0.7]), np.arange(20)[:, None]
    parts = stats.poisson.pmf(counts, 0.5) * stats.norm.pdf(
        np.diff(xs), 0.05, (0.125 + counts) ** 0.5
    )
    assert_allclose(av.loglik(model, np.arange(5) / 2, xs), np.log(parts.sum(0)).sum(), atol=4e-3)


def test_a_fit_at_long_uneven_gaps_has_the_exact_top_and_uniform_residuals():
    ts = np.cumsum(np.random.default_rng(2).uniform(0.2, 2, 200))
    xs, free = series.cir_series(ts), ["kappa", "mu", "sigma"]
    fit = av.fit(series.cir_model(0.3, 2.0, 1.0), ts, xs, free=free, positive=free)
    assert fit.ok and abs(fit.loglik - series.cir_loglik(ts, xs, **fit.params)) < 0.01
    for name in free:
        for side in (-0.3, 0.3):
            moved = fit.params | {name: fit.params[name] + side * fit.stderr[name]}
            assert series.cir_loglik(ts, xs, **moved) < fit.loglik
    exact = series.cir_law(xs[:-1], np.diff(ts), **fit.params).cdf(xs[1:])
    assert_allclose(fit.residuals, exact, atol=0.01)


def test_a_fit_from_a_poor_guess_starts_only_once(monkeypatch):
    (model, ts, xs, exact), visited, at = series.gompertz(), [], Surface.at
    monkeypatch.setattr(Surface, "at", lambda *both: visited.append(both[1]) or at(*both))
    fit = av.fit(model, ts, xs, free=["k", "m", "s"], positive=["k", "s"])
    errors = np.array(list(fit.stderr.values()))
    assert fit.ok and (abs(np.subtract(list(fit.params.values()), exact)) < 0.03 * errors).all()
    assert max(theta[0] for theta in visited) < np.log(0.01)  # never back near the guess of 1


def test_an_interrupted_fit_keeps_its_best_point(monkeypatch):
    values, at = [], Surface.at

    def interrupted(surface, theta):
        if len(values) == 3:
            raise KeyboardInterrupt
        values.append((here := at(surface, theta)).value)
        return here

    monkeypatch.setattr(Surface, "at", interrupted)
    data = cir_series(1.0, 0.5)
    with pytest.warns(av.AccuracyWarning, match="the fit was stopped"):
        fit = av.fit(series.cir_model(), *data, free=["kappa", "sigma"])
    assert not fit.ok and np.isnan(fit.stderr["sigma"])
    assert_allclose([max(values), series.cir_loglik(*data, **fit.params)], fit.loglik, atol=0.01)


def test_a_parameter_that_is_a_pytree_is_printed_by_its_numbers():
    def drift(t, x, p):
        return p["w"]["a"] - p["w"]["b"] * x

    model = av.SDE(drift, 0.5, params={"w": {"a": 0.5, "b": 0.5}})
    fit = av.fit(model, *cir_series(0.1, 0.5), free=["w"])
    assert fit.ok and "dict" not in str(fit) and f"{fit.params['w']['b']:.3g}"[:3] in str(fit)
