"""A frozen result serves wherever a mixture of moving Gaussians did."""

import pickle

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import avsga_jax as av
from tests import reference
from tests.cases import case

POINTS = np.random.default_rng(0).normal(1.3, 1.0, (20, 2))


@pytest.fixture(scope="module")
def toggle():
    problem = case("toggle")
    return av.solve(problem.model, problem.start, problem.ts)


def test_the_default_solve_meets_its_tolerance(toggle):
    assert toggle.ok and toggle.method == "frozen" and toggle.defect.shape == toggle.ts.shape
    assert case("toggle").l1(toggle).max() < min(1e-3, 3 * toggle.error.max())


def test_it_is_a_true_mixture(toggle):
    last = toggle[-1]
    weights, means, covs = map(np.asarray, (last.weights, last.means, last.covs))
    assert len(toggle.components) == 2 and all(type(n) is int for n in toggle.components)
    assert weights.shape == (len(means),) and weights.min() >= 0
    same = av.Mixture(weights, means, covs)
    assert_allclose(weights.sum(), 1)
    assert_allclose(last.logpdf(POINTS), same.logpdf(POINTS), rtol=1e-9)
    assert_allclose(last.mean, same.mean)
    assert_allclose(last.cov, same.cov)
    assert_allclose(last.marginal("v").cdf(POINTS[:, 1]), same.marginal(1).cdf(POINTS[:, 1]))
    assert_allclose(last.marginal("v", "u").pdf(POINTS[:, ::-1]), same.pdf(POINTS), rtol=1e-9)
    assert np.isfinite(last.logpdf([1e3, -1e3]))


def test_expectations_samples_and_pictures(toggle):
    last = toggle[-1]
    assert_allclose(toggle.expect(lambda x: x), toggle.mean, rtol=1e-7)
    assert_allclose(last.expect(lambda x: x[0] < 1.0), last.marginal("u").cdf(1.0), atol=1e-3)
    samples = last.sample(jax.random.key(0), 5000)
    assert stats.kstest(samples[:, 1], last.marginal("v").cdf).pvalue > 1e-3
    assert_allclose(np.cov(samples.T), last.cov, rtol=0.06)
    assert av.plot.current(toggle, ax=Figure().add_subplot()).collections
    assert len(av.plot.density(toggle, "u", ax=Figure().add_subplot()).lines) == 1


def test_it_is_saved_with_its_lattice(toggle, tmp_path):
    av.save(tmp_path / "a.npz", toggle)
    loaded = av.load(tmp_path / "a.npz")
    assert_array_equal(loaded.pdf(POINTS), toggle.pdf(POINTS))
    for size in loaded.components, pickle.loads(pickle.dumps(toggle.components)):
        assert size == toggle.components


def test_its_size_brings_back_its_accuracy_in_a_sweep_or_says_that_it_cannot(toggle):
    problem, table = case("toggle"), {"D": np.array([0.1, 0.002])}
    with pytest.warns(av.AccuracyWarning, match="1 of 2 members"):
        swept = av.sweep(
            problem.model, problem.start, problem.ts, params=table, components=toggle.components
        )
    assert swept.ok.tolist() == [True, False] and swept.components == toggle.components
    assert problem.l1(swept[0]).max() < 1e-3


@pytest.mark.slow
def test_it_starts_a_solve_of_either_kind(toggle):
    problem = case("toggle")
    frozen = av.solve(problem.model, toggle[0], problem.ts[1:])
    assert frozen.ok and reference.l1(frozen[-1], problem.truth, -1) < 1e-3
    moving = av.solve(problem.model, toggle[0], [2.0], components=8, method="collocation")
    assert moving.components == 8 and reference.l1(moving[0], problem.truth, 1) < 2e-2
