"""A fit finds its maximum from a poor guess, and in any units."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from tests import series
from tests.inference.test_fit import OU, ou_series

FREE = {"free": ["k", "m", "s"], "positive": ["k", "s"]}
ONES = OU.with_params(k=1.0, m=1.0, s=1.0)


def assert_near(fit, estimates, errors):
    assert fit.ok
    assert_allclose(np.subtract(list(fit.params.values()), estimates) / errors, 0, atol=0.05)
    assert_allclose(list(fit.stderr.values()), errors, rtol=0.02)


@pytest.mark.slow
@pytest.mark.skipif(not series.DATA.exists(), reason="needs the data folder")
@pytest.mark.parametrize("guess", [(1, 50, 10), (0.03, 7000, 0.5), (200, 0.8, 4000), (0.1, 1, 1)])
def test_oil_prices(guess):
    ts, xs = series.oil()
    fit = av.fit(OU.with_params(**dict(zip("kms", map(float, guess), strict=True))), ts, xs, **FREE)
    assert_near(fit, [2.43080, 71.8336, 45.0650], [0.980, 8.30, 0.905])
    assert abs(fit.loglik + 2996.979) < 5e-3


def test_a_guess_near_zero_does_not_shorten_the_steps():
    fit = av.fit(OU.with_params(k=1.0, m=1e-3), *ou_series(), free=["m"])
    assert fit.ok and abs(fit.params["m"] - 2) < 0.1


@cache
def plain_fit():
    return av.fit(ONES, *ou_series(), **FREE)


def units(seed):
    """A shift and a scale of the values, and of the times."""
    rng = np.random.default_rng(seed)
    scale, tick = 10 ** rng.uniform([-10, -6], [8, 6])
    return scale * rng.normal() * 10 ** rng.uniform(0, 5), scale, tick * rng.uniform(0, 1e5), tick


@pytest.mark.slow
@pytest.mark.parametrize(
    "shift, scale, origin, tick",
    [(0, 1e-9, 0, 1), (101_325, 1, 0, 1), (0, 1, 1.7e9, 172_800), *map(units, range(40))],
)
def test_other_units_change_a_fit_only_by_those_units(shift, scale, origin, tick):
    ts, xs = ou_series()
    plain, factors = plain_fit(), np.array([1 / tick, scale, scale / tick**0.5])
    fit = av.fit(ONES, origin + tick * ts, shift + scale * xs, **FREE)
    estimates, errors = (factors * list(each.values()) for each in (plain.params, plain.stderr))
    assert_near(fit, estimates + np.array([0, shift, 0]), errors)
    assert abs(fit.loglik + 400 * np.log(scale) - plain.loglik) < 5e-3


@pytest.mark.slow
def test_values_that_are_nearly_confounded_are_still_determined():
    ts, xs = ou_series()
    model = av.SDE({"x": "a - k*x"}, {"x": "s"}, params={"a": 1.0, "k": 1.0, "s": 1.0})
    plain, fit = plain_fit(), av.fit(model, ts, xs + 101_325, free=model.params)
    assert fit.ok and abs(fit.params["k"] - plain.params["k"]) < 0.05 * plain.stderr["k"]
    assert_allclose(fit.stderr["k"], plain.stderr["k"], rtol=0.02)


@cache
def snapshots_and_their_fit():
    rng, ts = np.random.default_rng(0), np.array([0.3, 1, 4])
    samples = [rng.normal(2 - 2 * np.exp(-t), np.sqrt(0.125), 300) for t in ts]
    data = av.gaussian(0, 0.125), ts, samples
    return data, av.fit_snapshots(OU.with_params(k=1.0, m=2.0, s=0.5), *data, **FREE)


@pytest.mark.slow
@pytest.mark.parametrize("guess", [(0.02, 150, 0.01), (50, -100, 30), (1e-3, 1e-3, 1e-3)])
def test_with_no_series_to_regress_on(guess):
    data, best = snapshots_and_their_fit()
    first = OU.with_params(**dict(zip("kms", map(float, guess), strict=True)))
    fit = av.fit_snapshots(first, *data, **FREE)
    assert_near(fit, list(best.params.values()), list(best.stderr.values()))
    assert abs(best.params["k"] - 1) < 3 * best.stderr["k"]


@pytest.mark.slow
def test_series_of_many_lengths_share_their_programs(compilations):
    ts, xs = ou_series()
    seen = {"observe": {"x": 0.1}, "start": av.gaussian(2, 1)}
    for length in 300, 266, 333, 401:
        compilations.clear()
        value = av.loglik(OU, ts[:length], xs[:length])
        filtered = av.filter(OU, ts[:length], xs[:length], **seen)
    assert not compilations and len(filtered) == 401 and value < 0


@pytest.mark.slow
def test_a_guess_picks_among_the_peaks_that_sparse_data_have():
    """A turn of 4 in a gap looks like one of −2.28, but for the gaps that are a little longer."""
    rng, zs = np.random.default_rng(0), [1.0 + 0j]
    for gap in (gaps := rng.choice([1.0, 1.1], 200)):
        noise = 0.3 * np.sqrt(-np.expm1(-0.4 * gap) / 0.4) * rng.standard_normal(2) @ [1, 1j]
        zs.append(zs[-1] * np.exp((4j - 0.2) * gap) + noise)
    drift = {"x": "-k*x - w*y", "y": "w*x - k*y"}
    model = av.SDE(drift, "s", params={"k": 0.5, "w": 3.5, "s": 1.0})
    xs = np.column_stack([np.real(zs), np.imag(zs)])
    fit = av.fit(model, np.cumsum([0, *gaps]), xs, free=model.params, positive=["k", "s"])
    assert fit.ok and abs(fit.params["w"] - 4) < 3 * fit.stderr["w"] < 0.2
