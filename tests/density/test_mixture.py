import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av


@pytest.mark.parametrize("cov", [2, [2.0, 2.0], [[2, 0], [0, 2]]])
def test_forms_of_a_covariance(cov):
    assert_allclose(av.gaussian([0, 1], cov).cov, 2 * np.eye(2))


def test_weights_are_scaled_and_may_be_zero():
    mixture = av.Mixture([2, 0, 6], [0, 1, 2], [1, 2, 3])
    assert_allclose(mixture.weights, [0.25, 0, 0.75], atol=1e-300)
    assert_allclose(mixture.means, [[0], [1], [2]])
    assert_allclose(mixture.covs, [[[1]], [[2]], [[3]]])
    assert (mixture.components, mixture.names, mixture.t) == (3, None, None)


def test_float32_rounding_is_forgiven():
    cov = np.array([[1, 0.3], [0.3 + 1e-7, 1]], np.float32)
    density = av.gaussian(np.zeros(2, np.float32), cov)
    assert density.cov.dtype == np.float64
    assert_allclose(density.cov, cov, rtol=1e-6)


def test_definiteness_has_no_units():
    cov = np.array([[1e-18, 0.5], [0.5, 1e18]])
    assert_allclose(av.gaussian([0, 0], cov).cov, cov)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: av.gaussian(0, 0), "positive definite.*av.point"),
        (lambda: av.gaussian([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: av.gaussian([0, 0], np.outer([0.1, 0.7], [0.1, 0.7])), "positive definite"),
        (lambda: av.gaussian([0, 0], [[1, 0], [0.5, 1]]), "not symmetric"),
        (lambda: av.gaussian([0, 0], [1, 1, 1]), "length 2"),
        (lambda: av.gaussian(np.nan, 1), "mean is not finite"),
        (lambda: av.gaussian(0, np.inf), "covariance is not finite"),
        (lambda: av.Mixture([1, 1, -1], [0, 1, 2], [1, 1, 1]), "component 2 is negative"),
        (lambda: av.Mixture([0, 0, 0], [0, 1, 2], [1, 1, 1]), "all 0"),
        (lambda: av.Mixture([1, 1], [0, 1, 2], 1), "2 weights"),
        (lambda: av.Mixture([1, 1], [0, 1], [1, 1, 1]), "covs has shape"),
        (lambda: av.point([0, np.inf]), "finite"),
        (lambda: av.point(np.eye(2)), "from_samples"),
        (lambda: av.Mixture.from_samples([0, 1, np.nan], 1), "row 2"),
        (lambda: av.Mixture.from_samples([0, 1], 3), "too few"),
        (lambda: av.Mixture.from_samples([[0, 1], [1, 3], [2, 5]], 1), "linear function"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_bad_traced_values_give_nan_to_their_member_alone():
    def evaluate(variance):
        density = av.gaussian(0.0, variance)
        return density.mean[0], density.pdf(0.0), density.expect(lambda x: x[0] > 0)

    found = np.array(jax.jit(jax.vmap(evaluate))(np.array([1.0, -1.0])))
    assert_allclose(found.T, [[0, (2 * np.pi) ** -0.5, 0.5], [np.nan] * 3])


def test_point():
    start = av.point([1, 2])
    assert_allclose(start.sample(jax.random.key(0), 3), [[1, 2]] * 3)
    assert_allclose(start.cov, np.zeros((2, 2)))
    assert start.expect(lambda x: x[1] ** 2) == 4
    assert repr(start.marginal("x1")) == "Point(mean=[2])"


def test_from_samples_finds_the_clusters_in_any_units():
    rng = np.random.default_rng(0)
    weights, sds = np.array([0.6, 0.05, 0.35]), np.array([1.0, 0.05, 0.5])
    means = np.array([[-4.0, 0.0], [1.0, 5.0], [4.0, -1.0]])
    picks = rng.choice(3, 4000, p=weights)
    samples = means[picks] + sds[picks, None] * rng.normal(size=(4000, 2))
    found = av.Mixture.from_samples(samples, 3)
    order = np.argsort(np.asarray(found.means)[:, 0])
    assert_allclose(found.weights[order], weights, atol=0.02)
    assert_allclose(found.means[order], means, atol=0.06)
    assert_allclose(found.covs[order, 0, 0] ** 0.5, sds, rtol=0.15)
    assert_allclose(found.cov, np.cov(samples.T, bias=True), rtol=1e-4)
    scale = np.array([1e-9, 3e4])
    moved = av.Mixture.from_samples((samples + 3000) * scale, 3)
    assert_allclose(moved.means / scale - 3000, found.means, atol=1e-7)

    counts = av.Mixture.from_samples(rng.integers(0, 2, (4000, 2)), 3)
    assert np.diagonal(counts.covs, axis1=1, axis2=2).min() > 0.08  # a bin's own 1/12
