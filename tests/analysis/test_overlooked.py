"""What a solver might step over or never see: pulses, narrow wells, slow escapes and far tails."""

from contextlib import nullcontext

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import avsga_jax as av
from avsga_jax._model.features import Watch
from avsga_jax._model.operator import Operator
from avsga_jax._moving.kramers import kramers_error
from tests import landscapes

POSITIVE = {"calculus": "ito", "domain": {"x": (0, None)}}
PULSE = "exp(-((t - c)/w)^2)/(w*sqrt(pi))"


@pytest.mark.parametrize("method", ["auto", "frozen"])
@pytest.mark.parametrize("w", [0.03, 1e-4])
def test_a_brief_pulse_in_the_drift_and_one_in_the_noise(w, method):
    drift, noise = {"x": f"-x + 0.3*sin(0.05*t) + 2*{PULSE}"}, f"sqrt(0.25 + {PULSE})"
    model = av.SDE(drift, noise, params={"c": 498.77, "w": w})
    solution = av.solve(model, av.gaussian(0, 0.125), np.linspace(10, 1000, 100), method=method)
    mean = 0.3 * (np.sin(25) - 0.05 * np.cos(25)) / 1.0025 + 2 * np.exp(-1.23 + w**2 / 4)
    assert solution.ok
    assert_allclose(solution.mean[49], mean, atol=1e-3)
    assert_allclose(solution.cov[49], 0.125 + np.exp(-2.46 + w**2), rtol=3e-3)


@pytest.mark.parametrize(
    "drive, peaks, width",
    [
        ("sign(t - 700) - sign(t - 700.001)", [700.0005], 5.1e-4),
        ("1/(1 + ((t - 3)/1e-5)^2) + 1/cosh((t - 3.01)/1e-5)^2", [3, 3.01], 6e-5),
        ("exp(-(sin(t/100 - 1)/1e-6)^2)", 100 + 100 * np.pi * np.arange(3), 2e-4),
        ("tanh((t - 5)/1e-4) - tanh((t - 5.002)/1e-4)", [5.001], 1e-3),
        ("softplus(1e5*(t - 8)) - 2*softplus(1e5*(t - 8.001))", [8, 8.001], 1e-5),
    ],
)
def test_steps_land_within_every_kind_of_pulse(drive, peaks, width):
    stops = watch_of(drive).first(np.float64(0), 60)
    assert np.abs(stops[:, None] - peaks).min(axis=0).max() <= width and stops[-1] == np.inf


def test_where_the_bounds_say_nothing_the_stops_still_advance():
    stops = watch_of("abs(t - t) + sign(t - t)").first(np.float64(0), 8)
    assert np.diff(stops).min() > 0.1 and stops[-1] < 10


def watch_of(drive):
    return Watch(Operator.of(av.SDE({"x": drive}, 1), 1), np.zeros(1), *np.full(2, 1e3))


@pytest.mark.slow
def test_a_likelihood_and_paths_feel_a_pulse_between_two_rows():
    drift = {"x": "(sign(t - 0.3) - sign(t - 0.3001))*1e4"}
    model, key = av.SDE(drift, 1), jax.random.key(0)
    assert_allclose(av.loglik(model, [0, 1], [0, 2]), -np.log(2 * np.pi) / 2, atol=1e-4)
    assert_allclose(av.simulate(model, av.point(0), [1], key=key, dt=0.013).mean, 2, atol=0.02)


@pytest.mark.parametrize("c, w, depth", [(20, 0.3, 205), (-7, 0.004, 30.5), (300, 0.05, 45_006)])
def test_a_narrow_well_far_away(c, w, depth):
    drift = {"x": "-x - 2*depth*(x - c)/w^2*exp(-((x - c)/w)^2)"}
    density = av.stationary(av.SDE(drift, 1, params={"c": c, "w": w, "depth": depth}))
    x = np.sort(np.append(np.linspace(-6, 6, 2001), c + w * np.linspace(-3, 3, 60_001)))
    pdf = special.softmax(-(x**2) + 2 * depth * np.exp(-(((x - c) / w) ** 2)))
    parts = [np.trapezoid(pdf[near], x[near]) for near in (abs(x) <= 6, abs(x - c) <= 3 * w)]
    assert density.ok
    assert_allclose(density.mean, c * parts[1] / sum(parts), atol=abs(c) * 1e-3)


@pytest.mark.parametrize("period, missed", [(2e6, 2 * 0.0377), (0.1, 0)])
def test_escapes_under_a_drive_are_counted_at_their_own_rates(period, missed):
    """A slow drive lowers the barrier for long enough, and a fast one does not."""
    model = av.SDE({"x": "x - x^3 + 0.1*sin(2*pi*t/T)"}, "sqrt(0.02)", params={"T": period})
    stayed = av.gaussian(-1, 0.005)._gaussians
    error = kramers_error(Operator.of(model, 1), 0.0, 1e7, stayed, np.eye(1))
    assert_allclose(error, missed, rtol=0.2, atol=5e-4)


@pytest.mark.parametrize("s", [1.3, 1.15])
def test_moments_that_one_wide_component_would_spoil(s):
    density = av.stationary(av.SDE({"x": "x*(1 - x)"}, "s*x", params={"s": s}, **POSITIVE))
    mean = 1 - s**2 / 2
    assert density.ok
    assert_allclose([density.mean[0], density.cov[0, 0]], [mean, mean * s**2 / 2], rtol=1e-2)


@pytest.mark.slow
def test_an_infinite_variance_stays_infinite_in_a_marginal_and_a_file(tmp_path):
    density = av.stationary(av.SDE({"x": "-0.25*x"}, "sqrt(1 + x^2)", calculus="ito"))
    assert density.ok and abs(density.mean[0]) < 0.01 and "sd=[inf]" in repr(density)
    av.save(tmp_path / "heavy.npz", density)
    for same in density, density.marginal("x"), av.load(tmp_path / "heavy.npz"):
        assert same.cov[0, 0] == np.inf


@pytest.mark.parametrize("size", [3, 6, 9])
def test_expect_refines_its_quadrature(size):
    normal = av.gaussian(np.zeros(size), np.eye(size))
    found = normal.expect(lambda x: (jax.numpy.cos(3 * x[-1]), x[0] > 0.3, x[0] ** 4))
    assert_allclose(found[:2], [np.exp(-4.5), special.ndtr(-0.3)], atol=1e-3)
    assert_allclose(found[2], 3, rtol=1e-12)


def test_expect_says_when_no_rule_will_do():
    many = jax.vmap(lambda mean: av.gaussian(mean, np.eye(4)))(np.zeros((1000, 4)))
    with pytest.warns(av.AccuracyWarning, match="no rule resolves it"):
        many.expect(lambda x: jax.numpy.sin(1e4 * x @ x))


@pytest.mark.parametrize(
    "well, step, c, ok",
    [(4, 0, 1.03, False), (-4, 0, 0.52, False), (0, 0.2, 0.52, False), (4, 0, 9, True)],
)
def test_a_feature_between_the_points_is_flagged_where_the_density_meets_it(well, step, c, ok):
    drift = {"x": "-x + (step/w - 2*well*(x - c)/w^2)*exp(-((x - c)/w)^2)"}
    model = av.SDE(drift, 1, params={"well": well, "step": step, "c": c, "w": 1e-5})
    with nullcontext() if ok else pytest.warns(av.AccuracyWarning, match="too narrow"):
        assert av.solve(model, av.gaussian(0, 0.5), [1, 5], method="frozen").ok == ok


@pytest.mark.parametrize("seed", [65, 216])
def test_a_well_as_wide_as_the_density_is_not_taken_for_a_narrow_one(seed):
    case = landscapes.one_variable(seed)
    solution = av.solve(case.model, case.start, case.ts)
    assert solution.ok and case.l1(solution).max() < 1e-3


def test_a_barrier_between_the_points_is_flagged_in_a_passage_and_in_rates():
    drift = {"x": "1 - x + h*(x - 0.613)/w^2*exp(-(x - 0.613)^2/(2*w^2))"}
    walls = {"domain": {"x": (0, 1.5)}, "absorb": {"x": "high"}}
    model = av.SDE(drift, 1, params={"h": 2.0, "w": 1e-4}, **walls)
    with pytest.warns(av.AccuracyWarning, match="too narrow"):
        assert not av.first_passage(model, av.point(0.2)).ok
    with pytest.warns(av.AccuracyWarning, match="too narrow"):
        av.rates(model, 1)
    assert av.first_passage(model.with_params(w=0.05), av.point(0.2)).ok
