import jax
import numpy as np
from jax.extend.random import threefry_2x32
from scipy import stats

from avsga_jax._montecarlo.normals import normal_pair, threefry

KEY = np.array([123456789, 4000000000], np.uint32)


def test_the_hash_is_jaxs_own():
    counters = np.random.default_rng(0).integers(2**32, size=(2, 50), dtype=np.uint32)
    np.testing.assert_array_equal(jax.jit(threefry)(KEY, *counters), threefry_2x32(KEY, counters))


def test_the_numbers_are_normal_and_independent():
    paths, counters = np.arange(250_000, dtype=np.uint32), np.arange(4, dtype=np.uint32)[:, None]
    z = np.concatenate(jax.jit(normal_pair)(KEY, paths, counters), dtype=float)
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    expected = z.size * stats.norm.sf(4)
    for tail in (z > 4, z < -4):
        assert abs(tail.sum() - expected) < 4 * expected**0.5
    # Within a pair, from step to step and from path to path, in the values and in their squares.
    rows = np.concatenate([z[:, 1:], z[:, :-1]])
    different = np.tile(~np.eye(len(rows), dtype=bool), (2, 2))
    correlations = np.corrcoef(np.concatenate([rows, rows**2]))[different]
    assert abs(correlations).max() < 4.5 / len(paths) ** 0.5
