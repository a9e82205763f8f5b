"""One variable at rest: tails that fall as a power, piles at an end, and small currents."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import avsga_jax as av
from tests.pitfalls import feller, l1, logistic, lomax, student, wealth, wright

LEVELS = np.array([1e-6, 1e-4, 0.02, 0.5, 0.98, 1 - 1e-4, 1 - 1e-6])


def check(model, law):
    density = av.stationary(model)
    assert density.ok and l1(density, law) < 1e-3
    x = law.ppf(LEVELS)
    inside = x < (1 - 1e-12) * law.support()[1]  # x has digits left
    found = np.asarray(density.cdf(x))
    tails = np.minimum(found, 1 - found) / np.minimum(LEVELS, 1 - LEVELS)
    assert_allclose(tails[inside], 1, atol=1e-2)
    mean, variance = law.stats()
    if np.isfinite(variance):
        assert abs(density.mean[0] - mean) < 1e-3 * variance**0.5
        assert_allclose(density.cov[0, 0], variance, rtol=2e-3)
    else:
        assert density.cov[0, 0] == np.inf and np.isfinite(density.mean[0]) == np.isfinite(mean)


@pytest.mark.parametrize(
    "case",
    [
        *((student, k) for k in (3, 1, 0.6, 0.5, 0.2, 0, -0.2)),
        *((student, 1, 1e3, 1e-2), (student, 0.8, -3e-6, 1e-6), (logistic, 1.35), (feller, 0.15)),
        *((feller, 0.03, 1e4), (wealth, 2.3), (wealth, 0.8, 1e5), (wright, 0.1, 0.2), (lomax, 2.5)),
    ],
    ids=lambda case: "-".join([case[0].__name__, *map(str, case[1:])]),
)
def test_the_density_its_far_quantiles_and_its_moments_are_the_formulas(case):
    check(*case[0](*case[1:]))


def test_a_moment_that_does_not_exist_stays_so_in_a_file_a_table_and_print(tmp_path):
    av.save(tmp_path / "wealth.npz", av.stationary(wealth(0.8)[0]))
    density = av.load(tmp_path / "wealth.npz")
    assert density.mean[0] == density.to_pandas()["sd x"][0] == np.inf
    assert "mean=[inf], sd=[inf]" in repr(density)
    assert np.isnan(av.stationary(student(0)[0]).mean[0])


@pytest.mark.parametrize(
    "sde, rates",
    [
        (student(3)[0], [3, 5, 6, 6.125]),  # the last is where the continuum begins
        (wealth(7)[0], [6, 10, 12]),
        (feller(0.15, 2)[0], [2, 4, 6]),
    ],
)
def test_the_rates_are_those_of_pearsons_diffusions(sde, rates):
    assert_allclose(av.rates(sde, len(rates)), rates, rtol=1e-3)


@pytest.mark.parametrize("D", [0.004, 0.001])
def test_wells_that_exchange_too_slowly_for_a_lattice_have_their_weights(D):
    density = av.stationary(av.SDE({"x": f"{D} + x - x^3"}, f"sqrt(2*{D})"))
    x = np.linspace(-2, 2, 40_000)
    exact = np.exp((D * x + x**2 / 2 - x**4 / 4) / D)
    assert density.ok and abs(density.cdf(0.0) - exact[x < 0].sum() / exact.sum()) < 5e-4


@pytest.mark.parametrize("force, D", [(0.5, 0.05), (0.5, 0.03), (-0.5, 0.01), (1e-6, 1), (-2, 0.1)])
def test_a_small_current_round_a_ring_has_all_its_digits(force, D):
    ring = {"domain": {"p": (0, "2*pi")}, "periodic": ["p"]}
    density = av.stationary(av.SDE({"p": f"{force} - sin(p)"}, f"sqrt(2*{D})", **ring))

    def barrier(z):  # Stratonovich's formula
        return special.i0(2 * np.sin(z / 2) / D) * np.exp(-abs(force) * z / D)

    total = 2 * np.pi * integrate.quad(barrier, 0, 2 * np.pi, limit=200)[0]
    current = -np.sign(force) * D * np.expm1(-2 * np.pi * abs(force) / D) / total
    assert_allclose(density.current([0.3, 4.0]), np.full((2, 1), current), rtol=1e-6)
    assert_allclose(density.entropy_production, 2 * np.pi * force * current / D, rtol=1e-6)


@pytest.mark.parametrize("k, centre, scale", [(1, 0, 1), (1.5, 40, 0.01), (3, -2e5, 1e4)])
def test_a_power_law_forms_over_time_with_its_variance(k, centre, scale):
    (sde, law), ts = student(k, centre, scale), np.array([1, 3, 50])
    solution, x = av.solve(sde, av.point(centre), ts), law.ppf([1e-4, 0.3, 0.999])
    assert solution.ok
    variances = scale**2 * -np.expm1((1 - 2 * k) * ts) / (2 * k - 1)
    assert_allclose(solution.cov[:, 0, 0], variances, rtol=5e-3)
    assert_allclose(solution[-1].pdf(x), law.pdf(x), rtol=1e-2)


def test_it_does_so_beside_another_variable_and_in_a_correlation():
    sde = av.SDE({"x": "-x", "y": "-y"}, {"x": "sqrt(1 + x^2)", "y": 1}, calculus="ito")
    assert_allclose(av.solve(sde, av.point([0, 0]), [3]).cov[0, 0, 0], 1 - np.exp(-3), rtol=3e-3)
    assert_allclose(av.correlation(student(1)[0], [0, 1])[:, 0, 0], np.exp([0, -1]), atol=1e-3)


def test_an_expectation_that_does_not_exist_is_not_a_number():
    def powers(x):
        return {"even": x[0] ** np.array([2, 4, 6, 10]), "odd": x[0] ** 7, "step": x[0] > 1e4}

    model = av.SDE({"x": "-3*x"}, "sqrt(1 + x^2)", calculus="ito")  # Student's, of order 7
    found = av.stationary(model).expect(powers)
    assert_allclose(found["even"], [0.2, 0.2, 1, np.inf], rtol=0.02)
    assert np.isnan(found["odd"]) and found["step"] < 1e-20
    gamma = av.SDE(
        {"x": "a - x"}, "sqrt(2*x)", params={"a": 1.0}, calculus="ito", domain={"x": (0, None)}
    )
    swept = av.sweep_stationary(gamma, params={"a": [0.5, 3.0]})
    assert_allclose(swept.expect(lambda x: -1 / x[0]), [-np.inf, -0.5], rtol=2e-3)


@pytest.mark.parametrize("k", [0.6, 0.8, 1.0])
def test_a_variance_that_a_power_law_builds_up_is_right_or_is_doubted(k):
    model = av.SDE({"x": "-k*x"}, "sqrt(1 + x^2)", params={"k": k}, calculus="ito")
    solution, rate = av.solve(model, av.gaussian(0, 1), [3.0]), 2 * k - 1
    exact = 1 / rate + (1 - 1 / rate) * np.exp(-3 * rate)
    assert solution.ok and solution.method == "frozen"
    assert "unsure" in repr(solution) or abs(solution.cov[0, 0, 0] / exact - 1) < 0.01
