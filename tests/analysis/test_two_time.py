"""Rates, correlations, spectra and entropy production."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from tests import cases, walls

WELL = av.SDE({"x": "x - x^3"}, "sqrt(2*D)", params={"D": 0.2})
# Noise on both variables, so that its entropy production is finite.
WHIRL = av.SDE({"x": "w*y - x", "y": "-w*x - y"}, 1, params={"w": 2.0})


def test_a_double_well():
    assert_allclose(av.rates(WELL), [0.134778, 1.312581, 2.531934], rtol=1e-4)
    correlation = av.correlation(WELL, [0, 1, -10])
    assert_allclose(correlation, np.reshape([0.830895, 0.699378, 0.207187], (3, 1, 1)), rtol=1e-4)
    spectrum = av.spectrum(WELL, [0.1, 1, 5], of=lambda x: 2 * x[0] + 7)
    assert_allclose(spectrum / 4, [7.65730, 0.233193, 0.0140617], rtol=1e-4)


@pytest.mark.parametrize("D, rate, tol", [(0.05, 2.776141e-3, 1e-3), (0.02, 1.623215e-6, 1e-3)])
def test_slow_hopping(D, rate, tol):
    assert_allclose(av.rates(WELL.with_params(D=D), 1, tol=tol), [rate], rtol=tol)


def test_a_rate_that_rounding_decides_is_flagged():
    with pytest.warns(av.AccuracyWarning, match="the rates may be off"):
        av.rates(WELL.with_params(D=0.006), 1)


def test_between_absorbing_ends_the_first_is_the_rate_of_escape():
    rates = av.rates(walls.collapse(leak=0.0), at=1.0)
    width = 1.6 * np.exp(-0.8)
    assert_allclose(rates, 1.2**2 / 2 + (np.pi * np.arange(1, 4) / width) ** 2 / 2, rtol=1e-4)


@pytest.mark.slow
def test_a_toggle_switch_in_molecules():
    assert_allclose(av.rates(cases.counts()[0]), [0.0277396, 0.177149, 0.338142], rtol=1e-3)


@pytest.mark.slow
def test_a_rotation_and_equal_rates():
    assert_allclose(av.rates(WHIRL, 5), [1 + 2j, 1 - 2j, 2, 2 + 4j, 2 - 4j], rtol=1e-3)
    assert_allclose(av.rates(WHIRL.with_params(w=0), 5), [1, 1, 2, 2, 2], rtol=1e-3)
    lags, omegas = np.array([0, 0.01, 0.4, -0.4, 50]), np.array([0, 2, 40])
    c, s = np.exp(-abs(lags)) * [np.cos(2 * lags), np.sin(2 * lags)] / 2
    assert_allclose(av.correlation(WHIRL, lags), np.transpose([[c, -s], [s, c]]), atol=1e-4)
    peaks = sum(0.5 / (1 + (omegas + w) ** 2) for w in (2, -2))
    assert_allclose(av.spectrum(WHIRL, omegas), np.stack([peaks, peaks], axis=1), rtol=1e-3)


def test_a_phase_that_diffuses():
    model, lags = walls.washboard(1.5, 0, 0.2), np.array([0, 1, 3])
    assert_allclose(av.rates(model), [0.2 + 1.5j, 0.2 - 1.5j, 0.8 + 3j], rtol=1e-4)
    found = av.correlation(model, lags, of=lambda x: jnp.cos(x[0]))
    assert_allclose(found, np.exp(-0.2 * lags) * np.cos(1.5 * lags) / 2, atol=1e-5)


def test_entropy_production():
    assert_allclose(av.stationary(walls.washboard()).entropy_production, 4 * 0.2133837771, 1e-6)
    assert_allclose(av.stationary(WHIRL).entropy_production, 8, rtol=1e-3)
    assert 0 <= av.stationary(walls.washboard(force=0)).entropy_production < 1e-7
    # A Gaussian of variance v about the origin has 8·2v from the rotation, and relaxes besides.
    relaxing = av.solve(WHIRL, av.gaussian([0, 0], 2.0), [0.0])[0]
    assert_allclose(relaxing.entropy_production, 32 + 8 * (1 - 0.25) ** 2, rtol=1e-6)
    spring = av.SDE({"x": "v", "v": "-x - v"}, {"v": 1})
    with pytest.raises(ValueError, match="singular"):
        av.solve(spring, av.gaussian([0, 0], 1.0), [0.0])[0].entropy_production  # noqa: B018


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: av.rates(walls.collapse()), "pass at=t"),
        (lambda: av.rates(WELL, 0), "at least 1"),
        (lambda: av.rates(WELL, 10**6), "past the limit"),
        (lambda: av.spectrum(walls.wiener(), [1]), "absorbing end has no stationary spectrum"),
        (lambda: av.correlation(WELL, [np.nan]), "must be finite"),
        (lambda: av.correlation(WELL, [1], of=lambda x: jnp.log(x[0])), "not finite"),
        (lambda: av.rates(av.SDE(dict.fromkeys("abcde", 0), 1)), "up to 4 variables"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
