"""Densities fitted to paths, against the densities from which those were drawn."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import avsga_jax as av
from avsga_jax._model.coordinates import Circles, Coordinates

LINE, POSITIVE, TURN = (-np.inf, np.inf), (0.0, np.inf), (-np.pi, np.pi)


def given(samples, bounds=None, circle=None):
    """Return a simulation that holds these samples `(T, paths, N)`."""
    times, _, size = samples.shape
    moments = samples.mean(axis=1), np.ones((times, size, size)), np.ones((times, size))
    verdict = np.zeros(times, int), np.array(True)
    domain = {"_coordinates": bounds and Coordinates(bounds), "_circles": Circles((circle,) * size)}
    ts, names = np.arange(times, dtype=float), tuple("xyz"[:size])
    return av.Simulation(ts, samples, *moments, *verdict, names, **domain)


def tabulated(log_density, low, high):
    x = np.linspace(low, high, 20_001)
    values = np.exp(log_density(x)) / np.trapezoid(np.exp(log_density(x)), x)
    below = np.cumsum(values) / values.sum()
    return SimpleNamespace(
        pdf=lambda y: np.interp(y, x, values), ppf=lambda q: np.interp(q, below, x)
    )


@pytest.mark.parametrize(
    ("truth", "bounds", "circle"),
    [
        (stats.norm(1e3, 2), LINE, None),
        (tabulated(stats.skewnorm(5).logpdf, -2, 6), LINE, None),
        (stats.t(3), LINE, None),
        (stats.lognorm(1), LINE, None),
        (stats.gamma(0.5), POSITIVE, None),
        (tabulated(stats.foldnorm(1).logpdf, 0, 7), POSITIVE, None),
        (stats.beta(1, 3), (0.0, 1.0), None),
        (tabulated(lambda x: 5 * x**2 - 2.5 * x**4 + x / 2, -3, 3), LINE, None),
        (tabulated(lambda x: 2 * np.cos(2 * x) + np.sin(x), *TURN), LINE, TURN),
        (tabulated(lambda x: -300 * np.cos(x), *TURN), LINE, TURN),
    ],
)
def test_the_error_is_small_and_known(truth, bounds, circle):
    samples = truth.ppf(np.random.default_rng(1).random((1, 100_000, 1)))
    found = given(samples, (bounds,), circle).marginal("x")
    x = truth.ppf((np.arange(2000) + 0.5) / 2000)
    error = np.mean(abs(np.asarray(found.pdf(x)) / truth.pdf(x) - 1))
    assert error < 0.015 and 1 / 3 < np.asarray(found.error)[0] / error < 3


def test_two_variables_along_a_curve():
    def draw(seed, count):
        x, z = np.random.default_rng(seed).normal(size=(2, count))
        return np.stack([x**2 / 2 + z / 2, z, x], -1), 2 * stats.norm.pdf(x) * stats.norm.pdf(z)

    found, (points, truth) = given(draw(0, 100_000)[0][None]).marginal("z", "x"), draw(1, 2000)
    error = np.mean(abs(np.asarray(found.pdf(points[:, [2, 0]])) / truth - 1))
    assert found.names == ("z", "x") and error < 0.015
    assert 1 / 3 < np.asarray(found.error)[0] / error < 3
    assert av.plot.contours(found, ax=Figure().add_subplot()).get_xlabel() == "z"


def test_what_the_cells_cannot_resolve_is_in_the_error():
    x = np.random.default_rng(0).normal(size=(1, 20_000, 1))
    assert np.asarray(given(x.round()).marginal("x").error) > 0.05


@pytest.mark.slow
def test_the_domain_is_kept_and_saved(tmp_path):
    domain = {"x": (0, None), "angle": (0, 1), "y": ("-t", 1)}
    options = {"domain": domain, "periodic": "angle", "absorb": {"y": "high"}}
    model = av.SDE({"x": 0, "angle": 0, "y": 0}, 1, **options)
    start, key = av.point([0.1, 0.5, 0.5]), jax.random.key(0)
    run = av.simulate(model, start, [0, 1, 30], key=key, paths=8000, dt=0.02)
    av.save(tmp_path / "run.npz", run)
    loaded, found = av.load(tmp_path / "run.npz"), run.marginal("x")
    assert found.ok and found[0]._is_point
    assert_allclose(found.survival, run.survival)
    assert_allclose(found[1].pdf([-0.1, 0, 1]), stats.foldnorm(0.1).pdf([-0.1, 0, 1]), rtol=0.2)
    assert_allclose(run.marginal("angle")[1].pdf([0, 0.5, 0.999]), 1, rtol=0.2)
    assert_allclose(run.marginal("y")[1].quantile([0, 1]), [-1, 1])
    for name in domain:
        assert_array_equal(loaded.marginal(name).mean, run.marginal(name).mean)
    av.save(tmp_path / "x.npz", found)
    assert_array_equal(av.load(tmp_path / "x.npz").error, found.error)
    assert av.plot.compare(found[1], run, ax=Figure().add_subplot()).lines


def test_a_time_with_lost_paths_is_nan():
    samples = np.random.default_rng(0).normal(size=(2, 200, 1))
    samples[1, 0] = np.nan
    found = given(samples).marginal(0)
    assert np.isnan(found.error).tolist() == np.isnan(found.pdf(0.0)).tolist() == [False, True]


@pytest.mark.parametrize(
    ("paths", "names", "message"),
    [
        (100, ["w"], "no variable 'w'"),
        (100, [], "at least one"),
        (100, "xyz", "one or two variables"),
        (99, ["y"], "of y needs at least 100 paths, but paths = 99"),
    ],
)
def test_bad_input(paths, names, message):
    with pytest.raises(ValueError, match=message):
        given(np.zeros((1, paths, 3))).marginal(*names)
