"""The reference solver against formulas, and against figures from a separate converged solve."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from tests import reference
from tests.cases import case, trap_moments


@pytest.mark.parametrize(
    ("name", "stationary", "mean", "variance"),
    [
        ("gene-0.1", True, 4.0925923, 0.5621620),
        ("soft-0.1-i0.1-pade", True, 2.0579127, 0.5810658),
        ("gene-0.5-w0.5", False, 3.1287655, 3.1005380),
        ("soft-0.2-w0.25", False, 0.2774876, 3.6348665),
        ("escape", False, -0.7236569, 0.9368339 - 0.7236569**2),
        ("unstable", False, 0.0, 8.929346),
        ("plateau", False, 17.04445, 149.3186),
        ("student", False, 0.0, 5 / 3 - 2 / 3 * np.exp(-7.5)),
        ("jacobi", False, 0.5, 1 / 28),
    ],
)
def test_moments_in_one_variable(name, stationary, mean, variance):
    truth = case(name).stationary if stationary else case(name).truth[-1]
    found = truth.expect(lambda x: x), truth.expect(lambda x: (x - mean) ** 2)
    assert found == pytest.approx((mean, variance), rel=5e-7, abs=2e-7)


def test_moments_in_two_variables():
    found = case("toggle").truth[-1].expect(lambda u, v: np.array([u, v, u**2, v**2]))
    assert found == pytest.approx([1.518164, 1.279933, 3.268380, 2.567959], abs=2e-6)


def test_point_start_drive_and_state_dependent_noise():
    """`dX = X cos t dt + 0.3X dW` stays log-normal."""
    t, box = 0.3, (0.1, 4.5, 301)
    truth = reference.solve_1d(
        lambda t, x: x * np.cos(t), lambda t, x: 0.045 * x**2, reference.spike(1.0), [t], box
    )
    law = stats.lognorm(0.3 * np.sqrt(t), scale=np.exp(np.sin(t) - 0.045 * t))
    assert reference.l1(SimpleNamespace(pdf=lambda x: law.pdf(x[:, 0])), truth, 0) < 1e-8


def test_matrix_noise_against_the_banana_formula():
    (truth,) = reference.solve_nd(
        lambda t, x, y: (-x, 1 - y - x**2),
        lambda t, x, y: [[0.5, x], [x, 2 * x**2 + 0.125]],
        reference.normal([1.0, 1.0], 0.1),
        [0.02],
        [(-1.2, 3.2, 45), (-2.5, 5.5, 81)],
    )
    assert truth.expect(lambda x, y: y - x**2) == pytest.approx(-0.1 * np.exp(-0.02), abs=1e-6)
    exact = case("banana").truth[0]
    assert exact.expect(lambda x, y: y - x**2) == pytest.approx(-0.1 * np.exp(-0.5), abs=1e-6)


def test_l1_by_sampling_between_two_normal_densities():
    mean, cov = trap_moments(8.0)
    assert (mean.mean(), *cov[0, :2]) == pytest.approx((1.5138645, 0.00825, 0.00025), abs=1e-7)
    moved = stats.multivariate_normal(mean + 0.1 * np.linalg.cholesky(cov)[:, 0], cov)
    exact = 4 * stats.norm.cdf(0.05) - 2
    assert reference.l1(moved, case("trap").truth, -1) == pytest.approx(exact, rel=0.02)
