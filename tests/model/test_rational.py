"""The rational form read from a model gives the model back, or a refusal that names the cause."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import avsga_jax as av
from avsga_jax._model.operator import Operator
from avsga_jax._model.rational import RationalForm
from avsga_jax._model.rational_algebra import NotRational

PARAMS = {"a": 1.3, "v": np.array([0.5, -1.0, 2.0]), "A": np.arange(9.0).reshape(3, 3) / 4}
MATRIX = np.random.default_rng(0).normal(size=(3, 3))


def unit_noise(t, x, p):
    return 1.0


def form_of(model, size):
    return RationalForm.of(Operator.of(model, size))


def assert_reads_back(model, size):
    """The form's factors of 1, ∂ᵢ and ∂ᵢ∂ⱼ, against those from autodiff of the model."""
    operator = Operator.of(model, size)
    form = RationalForm.of(operator)

    @eqx.filter_jit
    def both(operator, t, x):
        def slopes(x):
            return jnp.trace(jax.jacfwd(operator.diffusion, 1)(t, x), axis1=1, axis2=2)

        c = jnp.trace(jax.jacfwd(lambda x: slopes(x) - operator.drift(t, x))(x))
        second = (operator.diffusion(t, x) * (2 - np.eye(size)))[np.tril_indices(size)]
        found = form.expand(form.values(operator, t), x[:, None, None]).ravel()
        return found[1:] / found[0], jnp.r_[c, 2 * slopes(x) - operator.drift(t, x), second]

    for t, seed in (0.3, 0), (2.0, 1):
        x = np.random.default_rng(seed).normal(size=size)
        np.testing.assert_allclose(*both(operator, np.asarray(t), x), rtol=1e-11, atol=1e-11)


DRIFTS = {
    "indexing": lambda t, x, p: jnp.array([x[1] * x[-1], 2, p["v"][0]]) + x[::-1] * x[[0, 2, 2],],
    "stacking": lambda t, x, p: jnp.stack([*x[1:], t]) * jnp.concatenate(jnp.split(x, [1])[::-1]),
    "matmul": lambda t, x, p: p["A"] @ x + x @ MATRIX * (x @ x) + jnp.outer(x, x).T @ p["v"],
    "einsum": lambda t, x, p: jnp.einsum("ij,ik,k->i", p["A"], MATRIX * x, x) + jnp.cross(x, x**2),
    "reductions": lambda t, x, p: x.sum() * x - x.mean() + jnp.prod(x) + x.cumsum() + x.cumprod(),
    "shifts": lambda t, x, p: jnp.roll(x, 1) * jnp.pad(jnp.diff(x), (1, 0)) + jnp.tile(x[:1], 3),
    "updates": lambda t, x, p: (
        jnp.zeros_like(x).at[0].set(x[1]).at[np.array([2, 2])].add(x[:2] ** 2).at[0].multiply(x[2])
    ),
    "powers": lambda t, x, p: jnp.square(x) + x**3.0 + (1 + x**2) ** -1.0 + jnp.linalg.norm(x) ** 2,
    "polyval": lambda t, x, p: jnp.polyval(p["v"], x) / jnp.polyval(jnp.array([1.0, 0, 2]), x),
    "nested": lambda t, x, p: jax.jit(jax.vmap(jax.checkpoint(lambda y: y / (p["a"] + y * y))))(x),
    "switches": lambda t, x, p: (
        jnp.where(t > 1, x**2, -x)
        + jnp.where(p["v"] > 0, x, 1.0)
        + jax.lax.cond(t > 1, lambda: x, lambda: x**3)
    ),
    "coefficients": lambda t, x, p: (
        jnp.tanh(t * p["v"]) * x / jnp.exp(p["a"]) + jnp.floor(t) * x**2
    ),
    "loops": lambda t, x, p: (
        jax.lax.scan(lambda y, a: (y * x + a, y.sum()), x, p["v"], reverse=True)[1]
        + jax.lax.fori_loop(0, 2, lambda i, y: y * x + i, x)
    ),
    "unused": lambda t, x, p: (jnp.tanh(x), av.pade(jnp.tanh, 3, 2)(x))[1],
}


@pytest.mark.parametrize("name", DRIFTS)
def test_the_usual_idioms_are_read(name):
    assert_reads_back(av.SDE(DRIFTS[name], unit_noise, params=PARAMS), 3)


NOISES = {
    "diagonal roots": lambda t, x, p: jnp.sqrt(p["a"] + x**2),
    "half powers": lambda t, x, p: (1 + x**2) ** 1.5 / jnp.sqrt(2 + x[::-1] ** 2),
    "roots by column": lambda t, x, p: p["A"][:, :2].T[:, :2] * jax.lax.rsqrt(1 + x**2),
    "zeros between roots": lambda t, x, p: jnp.array([[p["a"], 0], [0, jnp.sqrt(1 + x @ x)]]),
    "diag": lambda t, x, p: jnp.sqrt(1 + x**2)[:, None] * jnp.diag(p["v"][:2]),
}


@pytest.mark.parametrize("name", NOISES)
def test_roots_cancel_in_the_diffusion_and_in_the_stratonovich_drift(name):
    model = av.SDE(lambda t, x, p: -x, NOISES[name], params=PARAMS, calculus="stratonovich")
    assert_reads_back(model, 2)


@pytest.mark.parametrize(
    "drift, degree",
    [
        ("x^2/(x^2 + K) + 1/(x^2 + K)", 4),
        ("1/(K^2 + x^2 + x) + x/(x + x^2 + K^2)", 4),
        ("1/(x^2 + K)^2 + 1/(K + x^2)", 6),
        ("1/(x^2 + K) + 1/(x^2 + 2)", 8),
        ("x^3/K", 0),
    ],
)
def test_equal_denominators_are_shared(drift, degree):
    assert form_of(av.SDE({"x": drift}, {"x": 1.0}, params={"K": 2.0}), 1).weight.degree == degree


@pytest.mark.parametrize(
    "drift, noise, linear",
    [
        ("K*sin(t) - x/K", "K*t", True),
        ("-x^3", "1", False),
        ("-x", "x", False),
        ("1/x", "1", False),
    ],
)
def test_linear_models_are_recognised(drift, noise, linear):
    model = av.SDE({"x": drift}, {"x": noise}, params={"K": 2.0}, calculus="ito")
    assert Operator.of(model, 1).is_linear == linear


@pytest.mark.parametrize(
    "drift, cause",
    [
        (lambda t, x, p: jnp.tanh(x), "tanh"),
        (lambda t, x, p: jax.nn.sigmoid(x), "sigmoid"),
        (lambda t, x, p: jax.nn.softplus(x), "softplus"),
        (lambda t, x, p: x**0.3, r"non-integer power \(0.3\)"),
        (lambda t, x, p: x ** p["a"], "exponent is not a fixed number"),
        (lambda t, x, p: 2.0**x, "exponent is not a fixed number"),
        (lambda t, x, p: jnp.sqrt(x**2), "square root"),
        (lambda t, x, p: x - jnp.abs(x), "abs"),
        (lambda t, x, p: jnp.where(x > 0, x, 0.0), "comparison"),
        (lambda t, x, p: x.astype(int) * 1.0, "conversion to int"),
        (lambda t, x, p: x * x[t.astype(int)], "index"),
        (lambda t, x, p: (1 + x) ** 1_000_000, "degree above"),
    ],
)
def test_a_refusal_names_the_cause(drift, cause):
    with pytest.raises(NotRational, match=cause):
        form_of(av.SDE(drift, unit_noise, params=PARAMS), 2)


def test_a_bounded_variable_is_refused():
    with pytest.raises(NotRational, match="bounded variable"):
        form_of(av.SDE({"x": "1 - x"}, {"x": 1.0}, domain={"x": (0, None)}), 1)


def test_new_values_and_the_same_text_reuse_the_form():
    first, second = (av.SDE({"x": "-k*x"}, {"x": 1.0}, params={"k": k}) for k in (1.0, 2.0))
    assert form_of(first, 1) is form_of(second, 1)
