"""Exact moments against quadrature, with the Fokker–Planck operator applied by autodiff."""

from functools import cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import avsga_jax as av
from avsga_jax._density.gaussians import Gaussians
from avsga_jax._model.operator import Operator
from avsga_jax._model.rational_algebra import NotRational
from avsga_jax._moving.frame import Frame
from avsga_jax._moving.moments import Moments

T = jnp.asarray(0.7)
K = 3

# name: the model, its number of variables, H worked out by hand, and nodes along each axis
MODELS = {
    "hill": (
        lambda: av.SDE(
            {"x": "s*(6*(x - c)^2/((x - c)^2 + 10*s^2) + sin(t)) - (x - c)"},
            {"x": "s"},
            params={"c": 0.0, "s": 1.0},
        ),
        1,
        lambda x, p: (((x[0] - p["c"]) / p["s"]) ** 2 + 10) ** 2,
        40,
    ),
    "pade": (
        lambda: av.models.soft_bistable(D=0.2, pade=(7, 6)),
        1,
        lambda x, p: (135135 + 62370 * x[0] ** 2 + 3150 * x[0] ** 4 + 28 * x[0] ** 6) ** 2,
        40,
    ),
    "rational noise": (
        lambda: av.SDE(
            {"x": "-x + 1/(2 + x^2)"}, {"x": "sqrt(1 + 1/(1 + x + x^2))"}, calculus="stratonovich"
        ),
        1,
        lambda x, p: (2 + x[0] ** 2) ** 2 * (1 + x[0] + x[0] ** 2) ** 3,
        40,
    ),
    "two": (
        lambda: av.SDE(
            {"u": "3/(1 + v^2) - u", "v": "u - u^2*v"},
            {"u": [0.5, "0.3*v"], "v": ["1/(1 + u^2)", 0.4]},
            calculus="ito",
        ),
        2,
        lambda x, p: (1 + x[1] ** 2) * (1 + x[0] ** 2) ** 2,
        16,
    ),
    "three": (
        lambda: av.SDE(
            {"x": "y - x", "y": "x*(2 - z) - y", "z": "x*y - z/(1 + x^2)"},
            {"x": 0.5, "y": "sqrt(1 + 1/(1 + x^2))", "z": "0.2*z"},
            calculus="ito",
        ),
        3,
        lambda x, p: 1 + x[0] ** 2,
        8,
    ),
    "duffing": (
        lambda: av.SDE({"x": "y", "y": "x - 0.4*y - x^3"}, {"y": "sqrt(0.4)"}),
        2,
        lambda x, p: 1.0,
        8,
    ),
}


@cache
def model_of(name):
    return MODELS[name][0]()


def random_mixture(seed, size):
    rng = np.random.default_rng(seed)
    shear = np.eye(size) + np.tril(rng.normal(0, 0.5, (K, size, size)), -1)
    factors = shear * rng.uniform(0.3, 1.0, (K, 1, size))
    return Gaussians(np.log(rng.dirichlet(np.ones(K))), rng.normal(size=(K, size)), factors)


def assemble(model, mixture, full=True):
    return assembled(Moments.of(Operator.of(model, mixture.means.shape[1])), mixture, full)


@eqx.filter_jit
def assembled(moments, mixture, full):
    return moments(T, mixture, Frame.at_rest(moments.size), full=full)


@eqx.filter_jit
def integrands(model, root_weight, log_heights, means, inverses, points):
    """H·T and H·LT at each point."""
    i, j = np.tril_indices(means.shape[1])

    def tangents(x):
        z = jnp.sum(inverses * (x - means)[:, None], axis=-1)
        second = (z[:, i] * z[:, j] - (i == j)) / np.where(i == j, np.sqrt(2), 1)
        polynomials = jnp.concatenate([jnp.ones((K, 1)), z, second], axis=1)
        return (jnp.exp(log_heights - jnp.sum(z**2, axis=1) / 2)[:, None] * polynomials).ravel()

    def divergence(field):
        return lambda x: jnp.trace(jax.jacfwd(field)(x), axis1=-2, axis2=-1)

    def current(x):
        spread = divergence(lambda x: tangents(x)[:, None, None] * model.diffusion(T, x))
        return tangents(x)[:, None] * model.drift(T, x) - spread(x)

    def both(x):
        return root_weight(x, model.params) * jnp.stack([tangents(x), -divergence(current)(x)])

    return jax.vmap(both, out_axes=1)(points)


def by_quadrature(name, model, mixture):
    """M, b and A, by Gauss–Hermite quadrature on each product of two components."""
    _, size, root_weight, count = MODELS[name]
    axis, weights = np.polynomial.hermite_e.hermegauss(count)
    grid = np.indices([count] * size).reshape(size, -1).T
    nodes, volumes = axis[grid], (weights * np.exp(axis**2 / 2))[grid].prod(axis=1)
    log_weights, means, factors = mixture
    inverses = np.linalg.inv(factors)
    precisions, log_heights = inverses.mT @ inverses, log_weights - np.linalg.slogdet(factors)[1]
    block = (size + 1) * (size + 2) // 2
    gram, stiffness = np.zeros((2, K, block, K, block))
    for m, n in np.ndindex(K, K):
        cov = np.linalg.inv(precisions[m] + precisions[n])
        root, centre = (
            np.linalg.cholesky(cov),
            means[m] + cov @ precisions[n] @ (means[n] - means[m]),
        )
        values = integrands(
            model, root_weight, log_heights, means, inverses, centre + nodes @ root.T
        )
        tangents, images = np.reshape(np.asarray(values), (2, -1, K, block))
        dx = volumes * np.linalg.det(root)
        gram[m, :, n] = (dx * tangents[:, m].T) @ tangents[:, n]
        stiffness[m, :, n] = (dx * tangents[:, m].T) @ images[:, n]
    norm, shape = gram[:, 0, :, 0].sum(), (K * block, K * block)
    load = stiffness[..., 0].sum(axis=2).ravel()
    return gram.reshape(shape) / norm, load / norm, stiffness.reshape(shape) / norm


def assert_agree(system, expected, tol=1e-9):
    for found, wanted in zip(system, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=tol * np.max(np.abs(wanted)))


@pytest.mark.parametrize("name", MODELS)
def test_the_system_agrees_with_quadrature(name):
    for seed in range(4):
        mixture = random_mixture(seed, MODELS[name][1])
        expected = by_quadrature(name, model_of(name), mixture)
        assert_agree(assemble(model_of(name), mixture), expected)


@pytest.mark.parametrize("name", ["hill", "duffing"])
def test_the_short_assembly_gives_the_same_m_and_b(name):
    mixture = random_mixture(0, MODELS[name][1])
    short = assemble(model_of(name), mixture, full=False)
    assert short.stiffness is None
    assert_agree(short[:2], assemble(model_of(name), mixture)[:2], 1e-13)


@pytest.mark.parametrize("centre, scale", [(3000.0, 1.0), (0.0, 1e-9), (0.0, 1e9), (3e12, 1e9)])
def test_units_change_nothing(centre, scale):
    mixture = random_mixture(1, 1)
    moved = mixture._replace(means=centre + scale * mixture.means, factors=scale * mixture.factors)
    system = assemble(model_of("hill").with_params(c=centre, s=scale), moved)
    assert_agree(system, assemble(model_of("hill"), mixture), 1e-11)


AWKWARD = {
    "widths": lambda g: g._replace(factors=g.factors * np.array([1e-4, 1, 3])[:, None, None]),
    "far": lambda g: g._replace(means=g.means + np.array([[0], [1e4], [1e4]])),
    "light": lambda g: g._replace(log_weights=np.log([1e-30, 0.5, 0.5])),
}


@pytest.mark.parametrize("name", ["hill", "pade", "two"])
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_mixtures_keep_their_digits(name, kind):
    mixture = AWKWARD[kind](random_mixture(2, MODELS[name][1]))
    system = assemble(model_of(name), mixture)
    expected = by_quadrature(name, model_of(name), mixture)
    assert_agree(system, expected)
    sizes = np.sqrt(np.diag(expected[0]))  # small blocks must be right too, to their own size
    assert_agree([system.gram / sizes / sizes[:, None]], [expected[0] / sizes / sizes[:, None]])


def test_gradients_agree_with_differences_even_for_far_light_components():
    mixture = random_mixture(3, 1)
    mixture = mixture._replace(
        log_weights=np.log([1e-30, 0.5, 0.5]), means=mixture.means + np.array([[300], [0], [0]])
    )

    def summary(v):
        moved = Gaussians(mixture.log_weights + v[0], mixture.means * v[1], mixture.factors * v[2])
        system = assemble(model_of("hill").with_params(c=v[3], s=v[4]), moved)
        return sum(jnp.sum(jnp.sin(part)) for part in system)

    v, h = np.array([0.0, 1.0, 1.0, 0.1, 1.0]), 1e-5
    differences = [(summary(v + h * e) - summary(v - h * e)) / (2 * h) for e in np.eye(5)]
    np.testing.assert_allclose(jax.jit(jax.grad(summary))(v), differences, rtol=1e-6, atol=1e-8)
    forward = jax.jit(partial(jax.jvp, summary))((v,), (np.ones(5),))[1]
    np.testing.assert_allclose(forward, sum(differences), rtol=1e-6)


def moments_of(drift, **params):
    model = av.SDE(drift, dict.fromkeys(drift, 1.0), params=params)
    return Moments.of(Operator.of(model, len(drift)))


@pytest.mark.parametrize(
    "denominator, expected",
    [
        ("1", True),
        ("1 + x + x^2", True),
        ("(x - 3000)^8 + 1", True),
        ("x^2 - 6000*x + 9000001", True),
        ("-1 - x^4", True),
        ("1 + x^2 + y^2", True),
        ("1 + (x - y)^2", True),
        ("1 + x^2 + x*y + y^2", True),
        ("1 + x^2*(1 + y^4)", True),
        ("x^2 - 1", False),
        ("1 + x", False),
        ("1 + x^3", False),
        ("x^2", False),
        ("x^2 - 0.6*x + 0.09000000000000001", False),
        ("x^2 + y^2", False),
        ("1 + x^2 + 3*x*y + y^2", False),
        ("1 + x^2*(1 - y^4)", False),
    ],
)
def test_poles_are_found(denominator, expected):
    assert moments_of({"x": f"1/({denominator})", "y": "-y"}).polynomials.form.has_pole != expected


def test_only_a_pole_that_no_parameter_can_remove_is_seen():
    for a in (1.0, 0.0, -1.0):
        assert not moments_of({"x": "1/(a*x^2 + K - t)"}, a=a, K=1.0).polynomials.form.has_pole
    assert moments_of({"x": "1/(x^3 + K)"}, K=1.0).polynomials.form.has_pole
    assert not Moments.of(Operator.of(model_of("pade"), 1)).polynomials.form.has_pole


def test_models_past_the_limits_are_refused():
    with pytest.raises(NotRational, match="degree 84; the limit is 80"):
        moments_of({"x": "-x^81"})
    with pytest.raises(NotRational, match="12 variables"):
        moments_of({f"x{i}": f"-x{i}^3" for i in range(12)})


def test_the_cost_grows_with_size_and_degree():
    cubic, quintic = moments_of({"x": "-x^3"}), moments_of({"x": "-x^5"})
    assert cubic.cost(8) < quintic.cost(8) < quintic.cost(16)


def test_many_variables_follow_the_equations_of_the_mean_and_covariance():
    rng, size = np.random.default_rng(0), 8
    a, g = rng.normal(size=(2, size, size))
    mean, factor = rng.normal(size=size), np.tril(rng.normal(size=(size, size))) / 4 + np.eye(size)
    model = av.SDE(lambda t, x, p: p["a"] @ x, lambda t, x, p: p["g"], params={"a": a, "g": g})
    system = assemble(model, Gaussians(np.zeros(1), mean[None], factor[None]))
    cov, inverse, (i, j) = factor @ factor.T, np.linalg.inv(factor), np.tril_indices(size)
    growth = inverse @ (a @ cov + cov @ a.T + g @ g.T) @ inverse.T
    rates = np.r_[0, inverse @ a @ mean, growth[i, j] / np.where(i == j, np.sqrt(2), 1)]
    assert_agree([system.load], [system.gram @ rates])


def test_everything_lowers_for_a_gpu():
    moments = Moments.of(Operator.of(model_of("hill"), 1))
    run = jax.jit(lambda mixture: moments(T, mixture, Frame.at_rest(1), full=True))
    exported = jax.export.export(
        jax.jit(lambda *g: jax.tree.leaves(run(Gaussians(*g)))), platforms=["cuda"]
    )
    assert "callback" not in exported(*random_mixture(0, 1)).mlir_module()
