"""Long times, brief pulses, weak noise and steep spikes, all at default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import avsga_jax as av
from avsga_jax._ground import progress
from tests import cases


def mean_time(drift, D, low, start, high):
    """Solve `D T″ + f T′ = −1`, with f constant in each small cell."""
    x, h = np.linspace(low, high, 200_001, retstep=True)
    rises, slopes = drift(x[1:] - h / 2) * h / D, [0.0]
    for kept, added in zip(np.exp(-rises), special.exprel(-rises) * h / D, strict=True):
        slopes.append(slopes[-1] * kept + added)
    times = integrate.cumulative_trapezoid(slopes[::-1], dx=h, initial=0)[::-1]
    return np.interp(start, x, times)


@pytest.mark.parametrize("method", ["auto", "frozen"])
def test_a_pulse_in_a_long_quiet_time(method):
    model = av.SDE({"x": "-0.2*x + 40*sech((t - 2500.3)/0.01)"}, 0.4)
    solution = av.solve(model, av.gaussian(0, 0.4), [2502, 4000], method=method)
    assert solution.ok
    assert_allclose(solution.mean[:, 0], [0.4 * np.pi * np.exp(-0.34), 0], atol=2e-4)


@pytest.mark.parametrize("t", [1e4, 1e10])
def test_a_long_time_gives_the_stationary_density(t):
    solution = av.solve(av.SDE({"x": "x - x^3"}, "sqrt(0.2)"), av.gaussian(-1, 0.05), [1, t])
    x = np.linspace(-3, 3, 2001)
    true = special.softmax((x**2 / 2 - x**4 / 4) / 0.1) / (x[1] - x[0])
    assert solution.ok and np.trapezoid(abs(solution[1].pdf(x) - true), x) < 1e-3


def test_a_long_time_in_two_variables():
    problem = cases.case("duffing")
    solution = av.solve(problem.model, problem.start, [*problem.ts, 1e5])
    assert solution.ok and problem.stationary_l1(solution[-1]) < 1e-3
    assert problem.l1(solution[:-1]).max() < 1e-3


@pytest.mark.parametrize("t", [1e5, 1e6])
def test_slow_hopping_is_followed(t):
    """The mean decays at the slowest rate, once the start has relaxed within its well."""
    solution = av.solve(av.SDE({"x": "x - x^3"}, 0.2), av.gaussian(-1, 0.01), [20, t])
    assert solution.ok
    assert_allclose(solution.mean[1] / solution.mean[0], np.exp(-1.623215e-6 * t), atol=1e-3)


@pytest.mark.parametrize(
    "drift, D, t, share",
    [
        ("x - x^3", "0.012 + 0.004*cos(2*pi*t/4e5)", 2e6, 0.0141),
        ("x - x^3 + 0.1*sin(2*pi*t/2e6)", "0.01", 1e7, 0.0377),
    ],
)
def test_rare_escapes_under_a_slow_drive(drift, D, t, share):
    solution = av.solve(av.SDE({"x": drift}, f"sqrt(2*({D}))"), av.gaussian(-1, 0.005), [1, t])
    assert solution.ok
    assert_allclose(1 - solution.cdf(0), [0, share], atol=2e-4)


@pytest.mark.parametrize("mu, sigma", [(100, 0.1), (40, 0.1), (16, 0.1), (100, 1)])
def test_weak_noise_on_the_way_to_a_wall(mu, sigma):
    walls = {"domain": {"V": (None, 15)}, "absorb": {"V": "high"}}
    passage = av.first_passage(
        av.SDE({"V": f"({mu} - V)/10"}, sigma / 10**0.5, **walls), av.point(0)
    )
    assert passage.ok
    true = mean_time(lambda v: (mu - v) / 10, sigma**2 / 20, -2, 0, 15)
    assert_allclose(passage.mean(), true, rtol=1e-4)


def test_a_narrow_density_travels_far():
    solution = av.solve(av.SDE({"x": "1 + x^2"}, 1e-3), av.point(0), [0.5, 1.2])
    # To first order in the noise, the time of arrival at x has the variance σ² ∫dx/f³.
    x = np.tan(solution.ts)
    lateness = [integrate.quad(lambda y: 1e-6 / (1 + y**2) ** 3, 0, end)[0] for end in x]
    assert solution.ok
    assert_allclose(solution.mean[:, 0], x, rtol=1e-5)
    assert_allclose(solution.cov[:, 0, 0], lateness * (1 + x**2) ** 2, rtol=2e-3)


@pytest.mark.parametrize(
    "mu, sigma, sharpness, peak", [(12, 4, 2, 0), (20, 2, 2, 20), (8, 3, 1, 20), (10, 5, 0.5, 20)]
)
def test_a_spike_is_followed_to_its_peak(mu, sigma, sharpness, peak):
    drift = {"V": "(mu - (V + 65) + d*exp((V + 50)/d))/20"}
    options = {"domain": {"V": (None, peak)}, "absorb": {"V": "high"}}
    model = av.SDE(drift, sigma * 0.1**0.5, params={"mu": mu, "d": sharpness}, **options)
    passage = av.first_passage(model, av.point(-65))

    def force(v):
        return (mu - (v + 65) + sharpness * np.exp((v + 50) / sharpness)) / 20

    assert passage.ok
    assert_allclose(passage.mean(), mean_time(force, sigma**2 / 20, -110, -65, peak), rtol=1e-3)


def test_a_flat_well_with_noise_on_the_velocity_alone():
    density = av.stationary(av.SDE({"x": "v", "v": "-4*x^3 - v"}, {"v": "sqrt(2)"}))
    assert density.ok
    assert_allclose(np.diag(density.cov), [special.gamma(0.75) / special.gamma(0.25), 1], rtol=1e-3)


def test_the_integral_of_a_short_rate_prices_a_bond():
    options = {"calculus": "ito", "domain": {"r": (0, None)}}
    model = av.SDE({"r": "0.3*(0.04 - r)", "I": "r"}, {"r": "0.1*sqrt(r)"}, **options)
    solution, x = av.solve(model, av.point([0.03, 0]), [30]), np.linspace(-1, 8, 2001)
    assert solution.ok
    price = np.trapezoid(np.exp(-x) * solution[0].marginal("I").pdf(x), x)
    assert_allclose(price, 0.327112, atol=5e-4)


def test_a_default_call_ends_with_what_it_has(monkeypatch):
    monkeypatch.setattr(progress, "USUAL_SECONDS", 2.0)
    model = av.SDE({"x": "x - x^3 + sin(t)", "y": "x - y"}, 1)
    with pytest.warns(av.AccuracyWarning, match="time was up.*`max_seconds`"):
        solution = av.solve(model, av.gaussian([0, 0], 0.3), [0.01, 1e4])
    assert not solution.ok and np.isnan(solution.mean).any(axis=1).tolist() == [False, True]


def test_a_passage_keeps_its_digits_on_a_late_clock():
    walls = {"domain": {"x": (None, 1.5)}, "absorb": {"x": "high"}}
    passage = av.first_passage(
        av.SDE({"x": "-1000*x"}, "sqrt(1000)", **walls), av.point(0), t0=1.7e9
    )
    assert passage.ok
    assert_allclose(passage.mean() - 1.7e9, 0.01293, rtol=1e-3)


@pytest.mark.parametrize("until", [2, 16, 1e6])
def test_a_passage_ends_when_its_walls_meet(until):
    model = av.SDE({"x": 1}, 1.34, domain={"x": ("t - 2", "2 - t")}, absorb={"x": "both"})
    passage = av.first_passage(model, av.point(0), until=until)
    assert passage.ok and passage.survival(until) < 1e-6
    assert_allclose([passage.probability("high"), passage.mean()], [0.79238, 0.76323], rtol=1e-4)


@pytest.mark.parametrize("a, low, mean", [(2, 0.01677, 154.243), (1.5, 0.01299, 151.497)])
def test_a_drive_may_have_no_value_at_the_start(a, low, mean):
    drift = "0.5 - 20*exp(-t/30)*(t*exp(1)/((a-1)*30))^(a-1)*((a-1)/t - 1/30)"
    walls = {"domain": {"x": (-75, 75)}, "absorb": {"x": "both"}}
    passage = av.first_passage(
        av.SDE({"x": drift}, 4, params={"a": a}, **walls), av.point(0), until=1500
    )
    assert passage.ok and abs(passage.probability("low") - low) < 2e-5
    assert_allclose(passage.mean(), mean, rtol=2e-4)


@pytest.mark.parametrize("method", ["auto", "frozen"])
@pytest.mark.parametrize("start", [av.point(0), av.gaussian(0, 0.1)])
def test_so_may_that_of_a_solve(start, method):
    solution = av.solve(av.SDE({"x": "1/sqrt(t)"}, 1), start, [0, 1, 4], method=method)
    assert solution.ok
    assert_allclose(solution.mean[:, 0], [0, 2, 4], atol=1e-3)


@pytest.mark.parametrize(
    "clock, when, slope",
    [
        (lambda t: jnp.log2(1 + t) - 2, 3, 1 / (4 * np.log(2))),
        (lambda t: jnp.polyval(jnp.array([1.0, 0, -9]), t), 3, 6),
        (lambda t: jnp.tan(t / 4) - 1, np.pi, 0.5),
        (lambda t: jax.lax.lgamma(t + 2) - np.log(24), 3, special.digamma(5)),
    ],
)
def test_a_pulse_is_found_whatever_function_times_it(clock, when, slope):
    model = av.SDE(lambda t, x, p: -x + 1e6 * jnp.exp(-((clock(t) / 1e-7) ** 2)), 1)
    mean = av.solve(model, av.gaussian(0, 1), [4.3]).mean[0, 0]
    assert_allclose(mean, 0.1 * np.pi**0.5 / slope * np.exp(when - 4.3), rtol=1e-3)


@pytest.mark.parametrize("method", ["auto", "frozen"])
def test_one_variable_may_be_known_and_the_other_not(method):
    model, start = av.SDE({"x": "y - x", "y": "-y"}, 1), av.gaussian([1, 1], [0, 1])
    solution = av.solve(model, start, [0, 1], method=method)
    assert solution.ok
    exact = [
        np.diag([0, 1]),
        [[0.75 - 0.75 / np.e**2, 0.25 + 0.25 / np.e**2], [0, 0.5 + 0.5 / np.e**2]],
    ]
    assert_allclose(np.triu(solution.cov), exact, atol=1e-3)
    with pytest.raises(ValueError, match="a variance is 0"):
        start.pdf([1, 1])
    with pytest.raises(ValueError, match="x starts with the variance 0"):
        av.solve(av.SDE({"x": "-x", "y": "-y"}, {"y": 1}), start, [1])
