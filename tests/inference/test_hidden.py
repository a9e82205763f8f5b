"""The filter and the smoother on a lattice."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import binom, poisson
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import avsga_jax as av
from tests import series

OU = av.SDE({"x": "-k*x"}, {"x": 1}, params={"k": 1.0, "e": 0.4})
WELLS = av.SDE({"x": "x - x^3"}, {"x": "s"}, params={"s": 0.7, "a": 1.0})
SPIKES, START = [1, 0, 2, 7, 9, 6, 8, 1, 0, 1], av.gaussian(0, 1)


def spiking(y, x, p):
    return poisson.logpmf(y[0], jnp.exp(p["a"] + x[0]))


def regression(ts, ys, k=1.0, e=0.4):
    """Return the log-likelihood, and the smoothed means and variances, of `OU` from `START`."""
    ts, seen = ts - ts[0], ~np.isnan(ys)
    cov = np.exp(-k * abs(ts - ts[:, None])) / (2 * k)
    cov += (1 - 1 / (2 * k)) * np.exp(-k * (ts + ts[:, None]))
    noisy = cov[seen][:, seen] + e**2 * np.eye(seen.sum())
    gain = linalg.solve(noisy, cov[seen]).T
    loglik = stats.multivariate_normal(cov=noisy).logpdf(ys[seen])
    return loglik, gain @ ys[seen], np.diag(cov - gain @ cov[seen])


def noisy_series(seed, rows, equal=True):
    rng = np.random.default_rng(seed)
    ts = np.cumsum(np.full(rows, 0.3) if equal else rng.uniform(0.01, 1, rows))
    return ts, np.where(np.arange(rows) % 9 == seed, np.nan, rng.normal(0, 0.7, rows))


def test_counts_from_a_double_well():
    options = {"observe": spiking, "start": START}
    filtered, smoothed = (f(WELLS, range(10), SPIKES, **options) for f in (av.filter, av.smooth))
    assert filtered.ok and smoothed.ok and smoothed.error.max() < 1e-3
    assert_allclose(av.loglik(WELLS, range(10), SPIKES, **options), -22.939092, atol=1e-3)
    assert_allclose(np.ravel(filtered.mean)[[2, 6]], [-0.746535, 0.986993], atol=3e-4)
    assert_allclose(np.ravel(smoothed.mean)[[0, 2, 6]], [-0.830803, -0.19555, 0.80817], atol=3e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_model_is_smoothed_as_by_gaussian_regression(seed):
    (ts, ys), k, e = noisy_series(seed, 70, equal=seed % 2), 0.3 + seed, 0.5 / (1 + seed)
    found = av.smooth(OU.with_params(k=k, e=e), ts, ys, observe={"x": "e"}, start=START)
    loglik, means, variances = regression(ts, ys, k, e)
    assert found.ok
    assert_allclose(found.loglik, loglik, atol=5e-3)
    assert_allclose(found.mean[:, 0], means, atol=1e-3)
    assert_allclose(found.cov[:, 0, 0], variances, rtol=5e-3)


def test_several_series_each_begin_at_the_start():
    pairs = [noisy_series(1, 12), noisy_series(2, 20, equal=False)]
    found = av.loglik(
        OU, *zip(*pairs, strict=True), observe={"x": 0.4}, start=START, components=(70,)
    )
    assert_allclose(found, sum(regression(*pair)[0] for pair in pairs), atol=1e-3)


@pytest.mark.parametrize(
    ("observe", "chance"),
    [
        ({"n": 0}, np.equal),
        (lambda y, x, p: binom.logpmf(y, x, 0.4), lambda y, n: stats.binom.pmf(y, n, 0.4)),
    ],
)
def test_counts_are_filtered_as_by_the_master_equation(observe, chance):
    jumps = [av.Jump(10, {"n": 1}), av.Jump("n", {"n": -1})]
    model, ys, n = av.SDE({"n": 0}, {}, jumps=jumps, integers=["n"]), [3, 5, 9, 4, 8], np.arange(99)
    rates = np.diag(np.full(98, 10.0), -1) + np.diag(n[1:], 1)
    step, masses = linalg.expm((rates - np.diag(rates.sum(axis=0))) / 2), (n == 3) * chance(3, n)
    for y in ys[1:]:
        masses = step @ masses * chance(y, n)
    found = av.filter(model, np.arange(5) / 2, ys, observe=observe, start=av.point(3))
    assert found.ok
    assert_allclose(found.loglik, np.log(masses.sum()), atol=1e-6)
    assert_allclose(found.mean[-1, 0], masses @ n / masses.sum(), atol=1e-6)


def test_jumps_are_filtered_as_by_a_sum_over_their_number():
    model = av.SDE({"x": 0}, 0.5, jumps=[av.Jump(0.8, {"x": "normal(1, 0.5)"})])
    n = np.arange(20)
    chances = stats.poisson.pmf(n, 0.8) * stats.norm.pdf(2.5, n, np.sqrt(1.25 + n / 4 + 0.09))
    found = av.loglik(model, [0, 1], [np.nan, 2.5], observe={"x": 0.3}, start=START)
    assert_allclose(found, np.log(chances.sum()), atol=1e-4)


def test_killing_counts_the_chance_of_surviving():
    model, (ts, ys) = av.SDE({"x": "-x"}, 1, kill=0.2), noisy_series(1, 12)
    found = av.loglik(model, ts, ys, observe={"x": 0.4}, start=START)
    assert_allclose(found, regression(ts, ys)[0] - 0.2 * np.ptp(ts), atol=1e-3)


def test_a_positive_state_that_comes_near_its_end():
    xs, ys = (np.arange(1600) + 0.5) / 200, [2, 5, 0, 1, 9, 3]
    step = series.cir_law(xs, 0.5, sigma=1.1).pdf(xs[:, None]) / 200
    masses = stats.norm.pdf(xs, 1, 0.15) / 200 * stats.poisson.pmf(ys[0], 3 * xs)
    for y in ys[1:]:
        masses = step @ masses * stats.poisson.pmf(y, 3 * xs)
    options = {"observe": lambda y, x, p: poisson.logpmf(y, 3 * x), "start": av.gaussian(1, 0.0225)}
    found = av.loglik(series.cir_model(sigma=1.1), np.arange(6) / 2, ys, **options)
    assert_allclose(found, np.log(masses.sum()), atol=1e-3)


@pytest.mark.slow
def test_a_row_past_the_lattices_tails_is_flagged():
    ts, ys = noisy_series(1, 8)
    ys[4] = 30
    with pytest.warns(av.AccuracyWarning, match="row [45] is too far out"):
        assert not av.smooth(OU, ts, ys, observe={"x": 0.4}, start=START).ok


def test_a_lattice_that_is_far_too_coarse_makes_up_no_probability():
    """The state falls into a well at ±9.4, and the data are near 0."""
    model, (ts, ys) = av.SDE({"x": "20*x - 0.227*x^3"}, 0.001), noisy_series(1, 100)
    with pytest.warns(av.AccuracyWarning):
        found = av.loglik(model, ts, ys, observe={"x": 0.6}, start=START, components=(111,))
    assert found < np.nansum(stats.norm.logpdf(ys, 0, np.nanstd(ys)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observe": lambda y, x, p: -jnp.sqrt(y - 1) - x**2}, "gives NaN for row 1"),
        ({"observe": lambda y, x, p: jnp.log(1.0 * (y < 8)) - x**2}, "row 4 is impossible"),
        ({"observe": lambda y, x, p: jnp.ones(3)}, "one log density for a row"),
        ({"start": av.point(0)}, "give `start` some spread"),
        ({"observe": {"x": 0}}, "give it an error"),
        ({"model": av.SDE({"x": "-x"}, 1, domain={"x": (None, "9 + t")})}, "no plain number"),
    ],
)
def test_what_cannot_be_smoothed_is_named(changes, message):
    arguments = {"model": WELLS, "observe": spiking, "start": START} | changes
    with pytest.raises(ValueError, match=message):
        av.smooth(ts=range(10), ys=SPIKES, **arguments)


def test_a_smoothed_series_is_saved_and_drawn(tmp_path):
    ts, ys = noisy_series(1, 12)
    av.save(tmp_path / "state.npz", av.smooth(OU, ts, ys, observe={"x": 0.4}, start=START))
    loaded, (loglik, means, _) = av.load(tmp_path / "state.npz"), regression(ts, ys)
    data, median = av.plot.fan(loaded, data=ys, ax=Figure().add_subplot()).lines
    assert_allclose(data.get_ydata(), ys)
    assert_allclose(median.get_ydata(), means, atol=1e-3)
    assert_allclose(loaded.loglik, loglik, atol=1e-3)


@pytest.mark.slow
def test_under_jit_the_gradient_is_that_of_the_formula():
    ts, ys = noisy_series(2, 60, equal=False)

    def loglik(values):
        model = OU.with_params(k=values[0], e=values[1])
        return av.loglik(model, ts, ys, observe={"x": "e"}, start=START, components=(70,))

    exact = optimize.approx_fprime([1.3, 0.5], lambda values: regression(ts, ys, *values)[0])
    assert_allclose(jax.jit(jax.grad(loglik))(np.array([1.3, 0.5])), exact, rtol=1e-3)


@pytest.mark.slow
def test_a_fit_with_a_law_of_the_users(tmp_path):
    ts, ys = noisy_series(3, 100)

    def law(y, x, p):
        return jax.scipy.stats.norm.logpdf(y, x, p["e"])

    fit = av.fit(OU, ts, ys, free=["e"], positive=["e"], observe=law, start=START)
    best = optimize.minimize_scalar(lambda e: -regression(ts, ys, e=e)[0], bounds=(0.1, 2))
    assert fit.ok and fit.residuals.size == 0
    assert_allclose([fit.params["e"], fit.loglik], [best.x, -best.fun], atol=3e-3)
    av.save(tmp_path / "fit.npz", fit)
    assert av.load(tmp_path / "fit.npz").observations == np.isfinite(ys).sum()


@pytest.mark.slow
@pytest.mark.skipif(not series.DATA.exists(), reason="the data folder is absent")
def test_the_ice_core():
    data, options = series.ice_core()
    fit = av.fit(*data, **options)
    estimates = np.array([0.002841, 0.0008908, 0.000089, -41.497, 0.13704, 0.95385])
    errors = np.array([0.00103, 0.000172, 0.00096, 0.106, 0.0067, 0.0159])
    assert fit.ok and abs(fit.loglik + 5171.3565) < 0.01
    assert (abs(list(fit.params.values()) - estimates) < 0.05 * errors).all()
    assert_allclose(list(fit.stderr.values()), errors, rtol=0.02)
    assert stats.kstest(fit.residuals[np.isfinite(fit.residuals)], "uniform").statistic < 0.05


@pytest.mark.parametrize("drive", ["2*sin(3*t)", "I"])
def test_a_driven_state_against_kalmans_smoother(drive):
    steps = av.signals.steps([5.0, 5.7, 5.75, 7.0], [0.0, 20.0, -1.0, 1.0])
    model, ts = av.SDE({"x": f"{drive} - x"}, 0.8, inputs={"I": steps}), 5 + np.arange(8) / 2
    ys, fine = np.sin(ts), np.linspace(5, 8.5, 35_001)[:-1] + 5e-5
    force = 2 * np.sin(3 * fine) if "t" in drive else np.asarray(jax.vmap(steps)(fine))
    means = (np.exp(fine - ts[:, None]) * (fine < ts[:, None])) @ force * 1e-4
    cov = 0.32 * np.exp(-abs(ts - ts[:, None]))  # the start is stationary
    seen = cov + 0.25 * np.eye(8)

    def law(y, x, p):
        return jax.scipy.stats.norm.logpdf(y[0], x[0], 0.5)

    found = av.smooth(model, ts, ys, observe=law, start=av.gaussian(0, 0.32))
    assert_allclose(found.loglik, stats.multivariate_normal.logpdf(ys, means, seen), atol=4e-3)
    assert_allclose(found.mean[:, 0], means + cov @ np.linalg.solve(seen, ys - means), atol=1e-3)


@pytest.mark.parametrize("outlier", [6, 8])
def test_an_outlying_row_has_an_accurate_likelihood(outlier):
    ts, ys = np.arange(6) / 2, np.array([0.9, 1.1, 0.7, outlier, 1.2, 0.8])

    def law(y, x, p):
        return jax.scipy.stats.norm.logpdf(y[0], x[0], 0.4)

    found = av.loglik(av.SDE({"x": "-x"}, 0.8), ts, ys, observe=law, start=av.gaussian(0, 0.32))
    cov = 0.32 * np.exp(-abs(ts - ts[:, None])) + 0.16 * np.eye(6)
    assert_allclose(found, stats.multivariate_normal.logpdf(ys, None, cov), atol=6e-3)
