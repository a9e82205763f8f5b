import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from avsga_jax._density.placing import check_start
from avsga_jax._density.start import start_time
from avsga_jax._model.coordinates import Coordinates
from avsga_jax._model.operator import Operator


@pytest.fixture(scope="module")
def operator():
    return Operator.of(av.SDE({"x": "1 - x", "y": "-y"}, {"x": 1}, domain={"x": (0, None)}), 2)


def result(names, bounds=(-np.inf, np.inf)):
    coordinates = Coordinates((bounds, (-np.inf, np.inf)))
    return av.Density(av.gaussian([0.0, 0.0], 9.0)._gaussians, coordinates, names, t=3.0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: av.gaussian([3.8, 0], 1),  # 7e-5 lies outside
        lambda: av.point([1e-9, -1]),
        lambda: result(("x", "y"), (0.0, np.inf)),
        lambda: result(("x", "y"), (0.0, 1.0)),
    ],
)
def test_accepted(make, operator):
    assert_allclose(check_start(make(), operator).mean, make().mean)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: av.gaussian([3.6, 0], 1), ValueError, r"0.0159% .* outside .* of x"),
        (lambda: result(("x", "y"), (-1.0, 1.0)), ValueError, "50%"),
        (lambda: av.point([-1, 0]), ValueError, "x = -1 is not inside"),
        (lambda: av.point(1), ValueError, "the model has 2"),
        (lambda: result(("y", "x")), ValueError, r"marginal\('x', 'y'\)"),
        (lambda: jax.tree.map(lambda a: a * np.nan, result(None)), ValueError, "not finite"),
        (lambda: [1.0, 0.0], TypeError, "av.point"),
    ],
)
def test_refused(make, error, message, operator):
    with pytest.raises(error, match=message):
        check_start(make(), operator)


@pytest.mark.parametrize("make", [av.point, lambda x: av.gaussian(x, 0.01)])
def test_a_traced_start_outside_becomes_nan(make, operator):
    places = np.array([[1.0, 0.0], [-1.0, 1.0]])
    means = jax.jit(jax.vmap(lambda x: check_start(make(x), operator).mean))(places)
    assert_allclose(means, [[1, 0], [np.nan, np.nan]])


def test_start_time():
    assert start_time(av.point(0), None) == 0
    assert start_time(result(None), None) == 3
    assert start_time(result(None), 0.0) == 0
