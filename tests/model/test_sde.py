import pickle
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import avsga_jax as av
from avsga_jax._model.sde import source

X = np.array([0.5, -2.0])


def decay(t, x, p):
    return -x


def gene(D=0.5, amplitude=1):
    return av.SDE(
        {"x": "6*x^2/(x^2 + K) - x + 0.4 + I"},
        {"x": "sqrt(2*D)"},
        params={"K": 10, "D": D},
        inputs={"I": av.signals.sine(amplitude, 2)},
    )


@jax.jit
def evaluate(model, x):
    return model.drift(0.3, x), model.diffusion(0.3, x)


def test_text_is_evaluated_at_one_point_or_many():
    x = np.array([[1.0], [2.0], [3.0]])
    f, D = evaluate(gene(), x)
    np.testing.assert_allclose(f, 6 * x**2 / (x**2 + 10) - x + 0.4 + np.sin(0.6))
    np.testing.assert_allclose(D, np.full((3, 1, 1), 0.5))
    np.testing.assert_allclose(gene().drift(0.3, 2), f[1])


def test_variables_and_parameters_keep_their_order():
    model = av.SDE({"z": "b", "a": "z*t"}, {"a": "c"}, params={"c": 2, "b": 1})
    model = jax.tree.map(lambda leaf: leaf, model)
    assert (model.names, list(model.params)) == (("z", "a"), ["c", "b"])
    f, D = evaluate(model, X)
    np.testing.assert_allclose(f, [1, 0.15])
    np.testing.assert_allclose(D, [[0, 0], [0, 2]])


@pytest.mark.parametrize(
    ("noise", "g"),
    [
        (3, 3 * np.eye(2)),
        ({}, np.zeros((2, 1))),
        ({"y": "y", "x": 2}, np.diag([2, -2])),
        ({"x": [1, 0, "t"], "y": ["2*x", 0.5, 0]}, np.array([[1, 0, 0.3], [1, 0.5, 0]])),
        ({"y": [1, 2]}, np.array([[0, 0], [1, 2]])),
        (lambda t, x, p: 3, 3 * np.eye(2)),
        (lambda t, x, p: x, np.diag(X)),
        (lambda t, x, p: [[1], [x[0]]], np.array([[1], [0.5]])),
    ],
)
def test_every_form_of_noise(noise, g):
    model = av.SDE({"x": 0, "y": 0}, noise, calculus="ito")
    np.testing.assert_allclose(evaluate(model, X)[1], g @ g.T / 2)


def test_the_stratonovich_correction():
    model = av.SDE({"x": 1, "y": 0}, {"x": ["x*y", 1], "y": ["y", "x^2"]}, calculus="stratonovich")
    x, y = X
    expected = [1 + (x * y * y + y * x) / 2, (y + 2 * x) / 2]
    np.testing.assert_allclose(evaluate(model, X)[0], expected)


@pytest.mark.parametrize(
    ("noise", "needed"),
    [
        ({"x": "s", "y": "sin(t)"}, False),
        ({"y": "1 + x^2"}, False),
        ({"x": "y", "y": "x"}, False),
        ({"x": [1, 0], "y": [0, "x"]}, False),
        ({"x": [1, 0], "y": ["2*x", 0.5]}, True),
        ({"y": "1 + s*y"}, True),
        ({"x": ["s"], "y": ["x"]}, True),
        ({"x": "2 + sign(x)"}, True),
        ({"x": "1 + max(x - 1e6, 0)"}, True),
        (lambda t, x, p: jnp.ones_like(x) * p["s"], False),
        (lambda t, x, p: jnp.zeros(2).at[1].set(jnp.exp(x[0])), False),
        (lambda t, x, p: jnp.array([0, 1]) * x[0], False),
        (lambda t, x, p: np.array([[0, 0], [1, 0]]) @ jnp.cos(x), False),
        (lambda t, x, p: np.array([[0, 0], [1, 1]]) @ jnp.cos(x), True),
        (lambda t, x, p: x[0], True),
        (lambda t, x, p: jnp.sort(x), True),
        (lambda t, x, p: jax.lax.cond(x[0] > 0, lambda: 1.0, lambda: 2.0), True),
    ],
)
def test_calculus_is_required_just_when_it_matters_for_some_parameter_value(noise, needed):
    def build(**keywords):
        return av.SDE({"x": "y", "y": "-x"}, noise, params={"s": 0.0}, **keywords)

    if needed:
        with pytest.raises(ValueError, match="calculus"):
            build()
    else:
        assert build().calculus is None
        f = evaluate(build(calculus="stratonovich").with_params(s=2), X)[0]
        np.testing.assert_allclose(f, [X[1], -X[0]])


def test_without_names_the_calculus_is_checked_at_first_use():
    model = av.SDE(decay, lambda t, x, p: x)
    with pytest.raises(ValueError, match="calculus"):
        model.drift(0, X)


def test_new_values_compile_nothing():
    traces = []

    @jax.jit
    def spread(model):
        traces.append(model)
        return model.diffusion(0, 1.0)[0, 0]

    values = [1, 0.25, np.float32(2), jnp.array(3), jnp.asarray(0.5), np.int64(4)]
    for value in values:
        assert spread(gene(value, amplitude=value)) == pytest.approx(float(value))
        assert spread(gene().with_params(D=value)) == pytest.approx(float(value))
    assert spread(gene().with_inputs(I=av.signals.sine(5, 6.0))) == pytest.approx(0.5)
    assert len(traces) == 1


def test_a_model_built_with_float64_off_keeps_its_digits():
    with jax.enable_x64(False):
        model = av.SDE(
            {"x": "0.1 + a + I"}, {}, params={"a": 0.1}, inputs={"I": av.signals.steps([0], [0.1])}
        )
    assert evaluate(model, np.zeros(1))[0] == 0.1 + 0.1 + 0.1


def test_gradients_reach_parameters_and_signals():
    slope = jax.jit(jax.grad(lambda model: model.drift(0.3, 2.0)[0]))(gene())
    assert slope.params["K"] == pytest.approx(-24 / 14**2)
    assert slope.inputs["I"].amplitude == pytest.approx(np.sin(0.6))


class Scaled(eqx.Module):
    gain: float

    def __call__(self, t, x, p):
        return self.gain * p["net"](x) + p["shift"][p["order"]]


def test_networks_and_callable_pytrees_keep_their_leaves():
    net = eqx.nn.Sequential([eqx.nn.Lambda(jnp.tanh)])
    model = av.SDE(Scaled(2.0), 1, params={"net": net, "shift": [1, 2], "order": np.array([1, 0])})
    np.testing.assert_allclose(evaluate(model, X)[0], 2 * np.tanh(X) + [2, 1])
    doubled = jax.tree.map(lambda leaf: 2 * leaf if leaf.dtype == float else leaf, model)
    np.testing.assert_allclose(evaluate(doubled, X)[0], 4 * np.tanh(X) + [4, 2])


def test_an_unhashable_callable_will_do():
    @dataclass
    class Linear:
        matrix: np.ndarray

        def __call__(self, t, x, p):
            return self.matrix @ x

    np.testing.assert_allclose(evaluate(av.SDE(Linear(np.eye(2)), 1), X)[0], X)


def test_a_model_is_immutable():
    model = gene()
    assert model.with_params(D=2).params == {"K": 10, "D": 2}
    assert model.params == {"K": 10, "D": 0.5}
    with pytest.raises(TypeError, match="with_params"):
        model.params["D"] = 2


def test_the_text_is_kept():
    model = av.SDE(
        {"x": "-k*x", "y": 1},
        {"y": ["x", 2]},
        params={"k": 0.1},
        calculus="Itô",
        domain={"x": (0, None)},
    )
    assert eqx.tree_equal(av.SDE(**source(model)), model)
    assert eqx.tree_equal(pickle.loads(pickle.dumps(model)), model)
    assert "'-k*x'" in repr(model)
    assert "{'k': 0.1}" in repr(model)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"drift": "-x"}, "variable: expression"),
        ({"drift": {}}, "at least one variable"),
        ({"drift": {"x": None}}, "text or a number"),
        ({"drift": {"x": "-kapa*x"}, "params": {"kappa": 1}}, "did you mean 'kappa'"),
        ({"drift": {"t": "1"}}, "used twice"),
        ({"drift": {"my x": "1"}}, "letters"),
        ({"params": {"x": 1}}, "used twice"),
        ({"params": {"pi": 3}}, "used twice"),
        ({"params": {"a": 1}, "inputs": {"a": 1}}, "used twice"),
        ({"params": {"a": "1"}}, "real number"),
        ({"params": {"a": np.nan}}, "NaN"),
        ({"params": [1]}, "dict"),
        ({"drift": {"x": "a"}, "params": {"a": [1, 2]}}, "single numbers"),
        ({"inputs": {"I": [1, 2]}}, "sampled"),
        ({"noise": {"X": 1}}, "did you mean 'x'"),
        ({"noise": [1]}, "noise must be"),
        ({"drift": {"x": 0, "y": 0}, "noise": {"x": [1], "y": [1, 2]}}, "one length"),
        ({"drift": {"x": 0, "y": 0}, "noise": {"x": 1, "y": [1, 2]}}, "mixes"),
        ({"calculus": "stratonovitch"}, "did you mean 'stratonovich'"),
        ({"domain": {"y": (0, 1)}}, "unknown variable 'y'"),
        ({"domain": {"x": (1, 0)}}, "low < high"),
        ({"domain": {"x": 0}}, "pair"),
        ({"names": ["y"]}, "leave names out"),
        ({"drift": decay, "names": ["x", "x"]}, "used twice"),
        ({"drift": decay, "noise": {"x": 1}}, "names="),
        ({"drift": lambda t, x, p: x[0], "names": ["x", "y"]}, r"must be \(2,\)"),
        ({"noise": lambda t, x, p: jnp.ones(3)}, "noise has shape"),
        ({"noise": lambda t, x, p: None}, "real numbers"),
        ({"noise": lambda t, x, p: np.sin(t)}, "jax.numpy"),
        ({"noise": lambda t, x, p: p["sigm"], "params": {"sigma": 1}}, "did you mean 'sigma'"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        av.SDE(**{"drift": {"x": "-x"}, "noise": 1, **keywords})


def test_unknown_names_in_changes():
    with pytest.raises(ValueError, match="did you mean 'D'"):
        gene().with_params(d=1)
    with pytest.raises(ValueError, match="with_inputs"):
        gene().with_params(I=1)
    with pytest.raises(ValueError, match="with_params"):
        gene().with_inputs(D=1)
