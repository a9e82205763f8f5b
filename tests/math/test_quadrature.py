import numpy as np
import pytest
from scipy import stats

from avsga_jax._math.quadrature import normal_rule

SIZES = [1, 2, 3, 4, 6, 7, 8, 12, 30]


def directions(n):
    oblique = np.random.default_rng(n).standard_normal((4, n))
    return np.vstack([np.eye(n)[:4], oblique / np.linalg.norm(oblique, axis=1, keepdims=True)])


@pytest.mark.parametrize("n", SIZES)
def test_exact_to_degree_five(n):
    nodes, weights = normal_rule(n)
    along = nodes @ directions(n).T
    for degree, moment in enumerate([1, 0, 1, 0, 3, 0]):
        assert weights @ along**degree == pytest.approx(moment, abs=1e-11)
    assert len(nodes) < 40_000


@pytest.mark.parametrize("n", SIZES)
def test_smooth_function(n):
    nodes, weights = normal_rule(n)
    found = weights @ np.cos(nodes @ directions(n).T)
    assert found == pytest.approx(np.exp(-0.5), abs=1e-12 if n <= 3 else 1e-3 if n <= 12 else 2e-3)


@pytest.mark.parametrize("n", [1, 2])
def test_jump(n):
    nodes, weights = normal_rule(n)
    for level in (0.0, 0.3, -1.1, 2.0):
        found = weights @ (nodes @ directions(n).T > level)
        assert found == pytest.approx(stats.norm.sf(level), abs=1e-3)
