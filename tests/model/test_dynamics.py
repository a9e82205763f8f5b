import jax
import jax.numpy as jnp
import numpy as np
import pytest

import avsga_jax as av
from avsga_jax._model.coordinates import Coordinates
from avsga_jax._model.operator import Operator

RANGES = ((-np.inf, np.inf), (2.0, np.inf), (-np.inf, -1.0), (1.0, 4.0))
Y = np.array([0.3, -0.7, 1.1, 0.5])


def test_coordinates_are_increasing_maps_onto_the_domain():
    chart = Coordinates(RANGES)

    @jax.jit
    def look(y):
        x = chart.to_user(y)
        slope = jnp.diag(jax.jacfwd(chart.to_user)(y))
        return chart.from_user(x), chart.contains(x), slope, chart.log_slope(y)

    back, inside, slope, log_slope = look(Y)
    np.testing.assert_allclose(back, Y)
    np.testing.assert_allclose(slope, np.exp(log_slope))
    assert inside
    assert not chart.contains(np.array([0, 2, -2, 2]))
    assert chart.select([0]) == Coordinates.free(1)


@pytest.mark.parametrize("matrix", [False, True])
def test_working_coordinates_follow_itos_formula(matrix):
    def noise(t, x, p):
        return jnp.outer(x, jnp.array([1, 2])) + x[0] if matrix else jnp.cos(x)

    names = ["a", "b", "c", "d"]
    domain = dict(zip(names, RANGES, strict=True))
    model = av.SDE(lambda t, x, p: t - x[::-1], noise, calculus="ito", domain=domain, names=names)
    operator = Operator.of(model, 4)

    @jax.jit
    def both(t, y):
        x, to_y = operator.coordinates.to_user(y), operator.coordinates.from_user
        slope, curvature = jax.jacfwd(to_y)(x), jax.jacfwd(jax.jacfwd(to_y))(x)
        D, g = model.diffusion(t, x), operator.noise(t, y)
        drift = slope @ model.drift(t, x) + jnp.einsum("ijk,jk", curvature, D)
        spread = slope @ D @ slope.T
        return (operator.drift(t, y), operator.diffusion(t, y), g @ g.T / 2), (
            drift,
            spread,
            spread,
        )

    for got, expected in zip(*both(0.2, Y), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("drift", "noise", "driven", "additive"),
    [
        ("-x + c", "1", False, True),
        ("-x + I", "1", True, True),
        ("-x", "2 + sin(t)", True, True),
        ("-x", "x", False, False),
    ],
)
def test_structure(drift, noise, driven, additive):
    inputs = {"c": 0.5, "I": jnp.sin}
    operator = Operator.of(av.SDE({"x": drift}, noise, inputs=inputs, calculus="ito"), 1)
    assert (operator.driven, operator.additive) == (driven, additive)


def test_size_comes_from_the_start_when_there_are_no_names():
    operator = Operator.of(av.SDE(jax.jit(lambda t, x, p: -x), 1), 3)
    assert operator.names == ("x0", "x1", "x2")
    assert not operator.driven
    with pytest.raises(ValueError, match=r"1 variable.*has 2"):
        Operator.of(av.models.gene(1), 2)


def test_breaks_and_span():
    inputs = {"a": av.signals.steps([1.5, 3], [1, 2]), "b": av.signals.sampled([0, 2], [0, 1])}
    operator = Operator.of(av.SDE({"x": "a + b"}, 1, inputs=inputs), 1)
    np.testing.assert_array_equal(operator.breaks(), [0, 1.5, 2, 3])
    np.testing.assert_array_equal(jax.jit(Operator.breaks)(operator), [0, 1.5, 2, 3])
    operator.check_span(0, 2)
    with pytest.raises(ValueError, match=r"input 'b'.*outside"):
        operator.check_span(0, 2.1)
