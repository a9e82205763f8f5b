import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import avsga_jax as av
from avsga_jax._density.gaussians import Gaussians
from avsga_jax._ground import batches
from avsga_jax._model.coordinates import Coordinates

TS = np.array([1.0, 2.0, 4.0])


@jax.jit
def drifting(speed):
    """The exact solution N(speed·t, t) of `dX = speed dt + dW`."""
    model = av.SDE({"x": "v"}, {"x": 1}, params={"v": speed})
    gaussians = Gaussians(
        jnp.zeros((3, 1)), speed * TS[:, None, None], TS.reshape(3, 1, 1, 1) ** 0.5
    )
    free, ok = Coordinates.free(1), jnp.isfinite(speed)
    return av.Solution(TS, gaussians, free, ("x",), model, "moments", 0 * TS, 1e-4 * TS, ok)


def test_a_leading_axis_for_time():
    solution, x = drifting(2.0), np.linspace(0, 9, 5)
    law = stats.norm(2 * TS[:, None], TS[:, None] ** 0.5)
    assert_allclose(solution.pdf(x), law.pdf(x))
    assert_allclose(solution.cdf(x), law.cdf(x))
    assert_allclose(solution.quantile([0.1, 0.8]), law.ppf([0.1, 0.8]))
    assert_allclose(solution.expect(lambda x: x**2), law.moment(2))
    assert_allclose(solution.marginal("x").cov, TS[:, None, None])
    assert (solution.ok, solution.components) == (True, 1)
    assert repr(solution) == (
        "Solution(names=[x], times=3, ts=[1, 2, 4], components=1, method=moments, error=0.0004, "
        "ok=True)"
    )


def test_indexing():
    solution = drifting(2.0)
    assert [density.t for density in solution] == [1, 2, 4]
    assert repr(solution[-1]) == "Density(names=[x], t=4, mean=[8], sd=[2], components=1)"
    assert_allclose(solution[::-2].error, [4e-4, 1e-4])
    assert_allclose(solution[TS > 1].mean, [[4], [8]])
    traced = jax.jit(jax.vmap(lambda i: solution[i].mean[0]))(np.array([-1, 0, 3]))
    assert_allclose(traced, [8, 2, np.nan])
    with pytest.raises(IndexError):
        solution[3]
    with pytest.raises(TypeError, match="position"):
        solution[2.0]


def test_a_batch_in_which_one_member_failed():
    result = jax.vmap(drifting)(np.array([np.nan, 3.0]))
    assert_allclose(result.mean[..., 0], [np.nan * TS, 3 * TS])
    assert_allclose(result.expect(lambda x: x[0] > -50), [np.nan * TS, TS**0])
    assert result.pdf([0.0]).shape == (2, 3, 1)
    assert [member.ok for member in result] == [False, True]
    assert "members=2, times=3" in repr(result) and "ok=1 of 2" in repr(result)
    assert_allclose(result[1][0].current(3.0), [3 / np.sqrt(2 * np.pi)])


def test_a_subclass_keeps_its_fields():
    class Filtered(av.Solution):
        loglik: jax.Array

        def __init__(self, *fields, loglik):
            super().__init__(*fields)
            self.loglik = loglik

    plain = drifting(2.0)
    fields = TS, plain._gaussians, plain._coordinates, ("x",), None, "moments", TS, TS, True
    assert Filtered(*fields, loglik=-3.0)[1:].marginal("x").loglik == -3


def test_large_stacks_are_mapped_in_pieces():
    items = np.arange(14.0).reshape(7, 1, 2)
    assert_allclose(batches.map_leading(jnp.sum, items, axes=2, cost=2**21), items.sum(axis=-1))
