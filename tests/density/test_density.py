import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import avsga_jax as av
from avsga_jax._model.coordinates import Coordinates

INF = np.inf
WEIGHTS, MEANS, SDS = np.array([0.3, 0.7]), np.array([-1.0, 2.0]), np.array([0.5, 1.5])
COV = np.array([[1.0, 0.6, -0.2], [0.6, 2.0, 0.3], [-0.2, 0.3, 0.5]])


def two_peaks(means=MEANS):
    return av.Mixture(WEIGHTS, means, SDS**2)


def bounded(mixture, *bounds, model=None):
    """The density whose working coordinates have the law `mixture`."""
    return av.Density(mixture._gaussians, Coordinates(bounds), None, 0.0, model)


def test_one_variable_against_scipy():
    density, x = two_peaks(), np.linspace(-4, 6, 7)
    laws = stats.norm(MEANS, SDS)
    assert_allclose(density.pdf(x), laws.pdf(x[:, None]) @ WEIGHTS, rtol=1e-12)
    assert_allclose(density.cdf(x), laws.cdf(x[:, None]) @ WEIGHTS, rtol=1e-12)
    assert_allclose(density.logpdf(300), np.log(0.7) + laws.logpdf(300)[1])
    assert_allclose(density.mean, [1.1])
    assert_allclose(density.cov, [[WEIGHTS @ (SDS**2 + MEANS**2) - 1.21]])
    assert density.pdf(x[:, None]).shape == (7,)
    assert density.pdf([1.0]).shape == (1,)


def test_quantile_inverts_cdf_far_into_both_tails():
    q = np.array([1e-200, 1e-9, 0.1, 0.5, 0.9, 1 - 2.0**-50, 0.3])
    x = np.asarray(two_peaks().quantile(q))[:, None]
    assert_allclose(stats.norm.cdf(x, MEANS, SDS) @ WEIGHTS, q, rtol=1e-11)
    assert_allclose(stats.norm.sf(x, MEANS, SDS) @ WEIGHTS, 1 - q, rtol=1e-11)


def test_quantile_has_first_and_second_derivatives():
    z = stats.norm.ppf(0.9)
    slope = jax.grad(lambda variance: av.gaussian(1.0, variance).quantile(0.9))
    assert_allclose(jax.jit(jax.value_and_grad(slope))(4.0), (z / 4, -z / 32))


def test_several_variables_and_marginals_in_the_order_asked():
    mean, x = np.array([1.0, 2.0, 3000.0]), np.random.default_rng(0).normal(size=(2, 4, 3))
    density = av.gaussian(mean, COV)
    assert_allclose(density.logpdf(mean + x), stats.multivariate_normal(cov=COV).logpdf(x))
    pair = density.marginal("x2", 0)
    assert_allclose(pair.mean, [3000, 1])
    assert_allclose(pair.cov, COV[np.ix_([2, 0], [2, 0])])
    assert_allclose(pair.pdf([3000, 1]), 1 / (2 * np.pi * np.sqrt(0.46)))


def test_expect_takes_arrays_jumps_and_fresh_globals():
    density = av.gaussian([1.0, 2.0, 3.0], COV)
    assert_allclose(density.expect(lambda x: jnp.outer(x, x)), COV + np.outer([1, 2, 3], [1, 2, 3]))
    assert_allclose(two_peaks().expect(lambda x: x[0] > 0), 1 - two_peaks().cdf(0), atol=5e-4)
    scale = [1.0]

    def scaled(x):
        return scale[0] * x[0]

    assert_allclose(two_peaks().expect(scaled), 1.1)
    scale[0] = 2.0
    assert_allclose(two_peaks().expect(scaled), 2.2)


def test_samples_follow_the_density():
    draws = two_peaks().sample(jax.random.key(0), 20_000)
    assert draws.shape == (20_000, 1)
    assert stats.kstest(draws[:, 0], lambda x: np.asarray(two_peaks().cdf(x))).pvalue > 0.01


@pytest.mark.parametrize("sd", [1e-6, 0.5, 6.0])
def test_half_line_is_log_normal(sd):
    density, law = bounded(av.gaussian(0.3, sd**2), (0.0, INF)), stats.lognorm(sd, 0, np.exp(0.3))
    assert_allclose(density.mean[0], law.mean(), rtol=1e-10)
    assert_allclose(density.cov[0, 0], np.expm1(sd**2) * law.mean() ** 2, rtol=1e-8)
    x = np.array([-INF, -1.0, 0.0, np.exp(0.3 + sd), INF, np.nan])
    assert_allclose(density.logpdf(x), [-INF, -INF, -INF, law.logpdf(x[3]), -INF, np.nan])
    assert_allclose(density.cdf(x), law.cdf(x))
    assert_allclose(density.quantile([0, 0.2, 1]), law.ppf([0, 0.2, 1]))


def test_moments_with_every_kind_of_bound():
    root = np.random.default_rng(1).normal(size=(5, 5)) * np.array([[1.5, 0.3, 1, 1.2, 0.4]]).T
    mean, cov = np.array([0.5, -0.3, 2.0, 1.0, 0.2]), root @ root.T
    bounds = (0.0, 1.0), (2.0, INF), (-INF, INF), (-1.0, 3.0), (-INF, 0.0)
    maps = (
        special.expit,
        lambda y: 2 + np.exp(y),
        lambda y: y,
        lambda y: 4 * special.expit(y) - 1,
        lambda y: -np.exp(-y),
    )
    density = bounded(av.gaussian(mean, cov), *bounds)
    found_mean, found_cov = density.mean, density.cov
    z = np.stack(np.meshgrid(*[np.linspace(-12, 12, 401)] * 2)).reshape(2, -1)
    weights = special.softmax(-(z**2).sum(axis=0) / 2)
    for pair in map(list, zip(*np.triu_indices(5, 1), strict=True)):
        y = mean[pair, None] + np.linalg.cholesky(cov[np.ix_(pair, pair)]) @ z
        x = np.array([maps[i](row) for i, row in zip(pair, y, strict=True)])
        assert_allclose(np.asarray(found_mean)[pair], x @ weights, rtol=1e-9)
        exact = np.cov(x, aweights=weights, bias=True)
        assert_allclose(np.asarray(found_cov)[np.ix_(pair, pair)], exact, rtol=1e-8)


def test_interval_has_unit_mass_and_finite_logarithms_and_gradients():
    density = bounded(two_peaks(), (0.0, 1.0))
    x = np.linspace(0, 1, 20_001)
    assert_allclose(integrate.trapezoid(density.pdf(x), x), 1, atol=1e-5)
    assert_allclose(density.expect(lambda x: x[0] ** 2), density.cov[0, 0] + density.mean[0] ** 2)
    wide = bounded(av.gaussian(0.0, 16.0), (0.0, 1.0))
    assert_allclose(wide.expect(lambda x: jnp.log(x / (1 - x))), 0, atol=1e-9)
    outside = jax.jit(jax.grad(lambda means: bounded(two_peaks(means), (0.0, 1.0)).pdf(1.5)))
    assert_allclose(outside(MEANS), 0)
    assert not hasattr(density, "means")


def test_current_of_a_rotating_steady_state():
    """N(0, I) is stationary under `f = −x + (y, −x)` with D = 1, and `J = (y, −x) P`."""
    model = av.SDE({"x": "y - x", "y": "-x - y"}, {"x": "sqrt(2)", "y": "sqrt(2)"})
    density = bounded(av.gaussian([0, 0], 1), (-INF, INF), (-INF, INF), model=model)
    x = np.random.default_rng(0).normal(size=(2, 3, 2))
    exact = x[..., ::-1] * [1, -1] * stats.norm.pdf(x).prod(axis=-1, keepdims=True)
    assert_allclose(density.current(x), exact, atol=1e-15)
    with pytest.raises(ValueError, match="needs the model"):
        density.marginal(0).current(0.0)


def test_current_of_a_bounded_variable_with_its_own_noise():
    """`ln X` is a steady N(0, 1) here, and the extra drift x carries `J = xP`."""
    drift, noise = {"x": "x*(1 - log(x)) + x"}, {"x": "sqrt(2)*x"}
    model = av.SDE(drift, noise, calculus="ito", domain={"x": (0, None)})
    x = np.array([-1.0, 0.0, 0.5, 2.0])
    found = bounded(av.gaussian(0, 1), (0.0, INF), model=model).current(x)
    assert_allclose(found, (x * stats.lognorm.pdf(x, 1))[:, None])


def test_stationary_is_a_density_with_a_verdict():
    start = two_peaks()
    found = av.Stationary(
        start._gaussians, start._coordinates, ("x",), method="moments", error=2e-4, ok=True
    )
    assert found.ok is True
    assert repr(found.marginal("x")) == (
        "Stationary(names=[x], mean=[1.1], sd=[1.8815], components=2, method=moments, "
        "error=0.0002, ok=True)"
    )


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda d: d.pdf([1.0, 2.0]), ValueError, "3 variables"),
        (lambda d: d.cdf(0.0), ValueError, "marginal"),
        (lambda d: d.marginal("X1"), ValueError, "did you mean 'x1'"),
        (lambda d: d.marginal(), ValueError, "at least one"),
        (lambda d: d.marginal("x0", 0), ValueError, "twice"),
        (lambda d: d.marginal(["x0"]), TypeError, "one by one"),
        (lambda d: d.expect(3.0), TypeError, "needs a function"),
        (lambda d: d.sample(jax.random.key(0), -1), ValueError, "at least 0"),
        (lambda d: two_peaks().quantile(95), ValueError, "between 0 and 1"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call(av.gaussian([1.0, 2.0, 3.0], COV))
