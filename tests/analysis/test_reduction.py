"""A model that is linear in most directions is solved as a core and a rest, if that is exact."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import avsga_jax as av
from avsga_jax._analysis import choice
from avsga_jax._analysis.reduction import Reduction
from avsga_jax._analysis.subspace import core_and_rest
from avsga_jax._control.engine import Problem
from avsga_jax._ground.progress import progress_bar
from tests import cases

SIZE = 7
# x = MIXING @ y + SHIFT, which is no rotation, and in units that differ a millionfold.
MIXING = np.geomspace(1e-3, 1e3, SIZE)[:, None] * np.random.default_rng(0).normal(size=(SIZE, SIZE))
UNMIXING, SHIFT = np.linalg.inv(MIXING), 5 * MIXING[:, 0]
RATES = np.linspace(0.8, 2.0, SIZE - 1)
OFF = ("feeds", "fed", "shared", "volatile", "far", "pulse", "jump")


def drift(t, x, p):
    y = UNMIXING @ (x - SHIFT)
    well = -y[0] / 2 + jnp.tanh(y[0]) + 0.1 * jnp.sin(t) + p["fed"] * y[1]
    into = p["feeds"] * y[0] + p["far"] * jnp.maximum(y[0] - 1e3, 0)
    into += p["pulse"] * y[0] * jnp.exp(-(((t - 1.2345) / 1e-6) ** 2))
    rest = -RATES * y[1:] + jnp.cos(t)
    rest = rest.at[1].add(into).at[2].add(p["jump"] * jnp.tanh(1e9 * y[3]))
    return MIXING @ jnp.append(well, rest)


def noise(t, x, p):
    y = UNMIXING @ (x - SHIFT)
    g = np.sqrt(0.4) * jnp.eye(SIZE).at[4, 0].set(p["shared"])
    return MIXING @ g.at[0, 0].mul(1 + p["volatile"] * jnp.tanh(y[5]))


MODEL = av.SDE(drift, noise, params=dict.fromkeys(OFF, 0.0), calculus="ito")
START = av.gaussian(SHIFT, 0.3 * MIXING @ MIXING.T)
TS = np.array([1.0, 2, 5, 10])


def core_of(start=START, **params):
    """The y that the core's variables are made of."""
    found = core_and_rest(Problem.of(MODEL.with_params(**params), start, TS, None))
    return np.flatnonzero(np.linalg.norm(found[0].covectors @ MIXING, axis=0) > 1e-6).tolist()


@pytest.mark.parametrize("start", [START, av.point(SHIFT)])
@pytest.mark.parametrize(
    ("link", "core"),
    [
        ({}, [0]),
        ({"fed": 1e-4}, [0, 1]),
        ({"feeds": 1.0}, [0, 2]),
        ({"far": 1.0}, [0, 2]),
        ({"jump": 0.1}, [0, 3]),
        ({"shared": 0.01}, [0, 4]),
        ({"volatile": 0.1}, [0, 5]),
        ({"fed": 1.0, "feeds": 1.0, "shared": 1.0}, [0, 1, 2, 4]),
    ],
)
def test_the_core_takes_in_whatever_is_coupled_to_it(start, link, core):
    assert core_of(start, **link) == core


def test_the_core_takes_in_a_start_that_is_correlated_or_not_gaussian():
    cov = np.eye(SIZE)
    cov[0, 6] = cov[6, 0] = 0.1
    assert core_of(av.gaussian(SHIFT, MIXING @ cov @ MIXING.T)) == [0, 6]
    means, covs = SHIFT + np.outer([-1, 1], MIXING[:, 3]), [MIXING @ MIXING.T] * 2
    assert core_of(av.Mixture([0.5, 0.5], means, covs)) == [0, 3]


@pytest.mark.slow
def test_the_product_is_the_density_and_can_be_gone_on_from():
    solution = av.solve(MODEL, START, TS)
    later = av.solve(MODEL, solution[1], TS[2:])
    assert solution.ok and later.ok and solution.components < 100
    wells = cases.solve_1d(
        lambda t, y: -y / 2 + np.tanh(y) + 0.1 * np.sin(t),
        0.2,
        cases.normal(0, 0.3),
        TS,
        (-8, 8, 151),
    )
    for density, t, well in zip(
        [*solution, later[-1]], [*TS, 10], [*wells, wells[-1]], strict=True
    ):
        mean = (RATES * np.cos(t) + np.sin(t) - RATES * np.exp(-RATES * t)) / (1 + RATES**2)
        variance = 0.2 / RATES + (0.3 - 0.2 / RATES) * np.exp(-2 * RATES * t)
        # Along a line through the well, a standard deviation off the middle of the rest.
        y = np.column_stack([well.points[:, 0], np.tile(mean + variance**0.5, (len(well.pdf), 1))])
        rest = np.prod(np.exp(-0.5) / np.sqrt(2 * np.pi * variance)) / abs(np.linalg.det(MIXING))
        ours = density.pdf(y @ MIXING.T + SHIFT) / rest
        assert np.abs(ours - well.pdf).sum() / well.pdf.sum() < 1e-3


def test_a_coupling_that_lasts_a_moment_is_seen_along_the_solution():
    def by_parts(pulse):
        problem = Problem.of(MODEL.with_params(pulse=pulse), START, TS, None)
        assert Reduction.of(problem).core.operator.size == 1
        with progress_bar(False, 1, "") as bar:
            return choice._by_parts("auto", problem, 1e-3, bar)

    assert by_parts(0.0) is not None and by_parts(1e5) is None


def test_a_point_start_has_the_moments_of_its_parts():
    solution = av.solve(MODEL, av.point(SHIFT), [0.0, 1, 2, 5])
    cov = UNMIXING @ np.asarray(solution.cov) @ UNMIXING.T
    assert solution.ok and np.abs(cov[0]).max() < 1e-15
    assert_allclose(cov[-1, 1:, 1:], np.diag(0.2 / RATES * -np.expm1(-10 * RATES)), atol=1e-6)
    assert_allclose(cov[-1, 0, 1:], 0, atol=1e-9)


def test_a_linear_model_in_forty_variables():
    rng = np.random.default_rng(0)
    slope, g = rng.normal(size=(40, 40)) / 8 - np.eye(40), rng.normal(size=(40, 40)) / 6
    model = av.SDE(lambda t, x, p: slope @ x, lambda t, x, p: g)
    solution = av.solve(model, av.gaussian(np.ones(40), 0.5), [3.0])
    flow, limit = linalg.expm(3 * slope), linalg.solve_continuous_lyapunov(slope, -g @ g.T)
    assert solution.ok and solution.components == 1
    assert_allclose(solution.mean[0], flow.sum(axis=1), atol=1e-7)
    assert_allclose(solution.cov[0], limit + flow @ (np.eye(40) / 2 - limit) @ flow.T, atol=1e-7)


def test_a_linear_model_meets_the_tightest_tolerance_unless_rounding_forbids():
    model = av.SDE({"x": "m - x"}, "sqrt(2)", params={"m": 0.0})
    solution = av.solve(model, av.gaussian(1.0, 3.0), [0.1], tol=1e-12)
    found = solution.mean[0, 0], solution.cov[0, 0, 0]
    assert solution.ok
    assert_allclose(found, [np.exp(-0.1), 1 + 2 * np.exp(-0.2)], rtol=1e-12)
    with pytest.warns(av.AccuracyWarning, match="tol = 1e-12 was missed"):
        av.solve(model.with_params(m=1e6), av.gaussian(1e6 + 1, 3.0), [0.1], tol=1e-12)


def test_a_stiff_linear_model_is_left_to_implicit_steps():
    model = av.SDE({"x": "-k*(x - sin(t))"}, {"x": "sqrt(2*k)"}, params={"k": 1e7})
    solution = av.solve(model, av.gaussian(0.0, 2.0), [3.0])
    assert solution.ok
    assert_allclose([solution.mean[0, 0], solution.cov[0, 0, 0]], [np.sin(3), 1], atol=1e-3)


def test_a_core_that_needs_a_lattice(tmp_path):
    model = av.SDE({"a": "-sign(a)", "b": "-b + c", "c": "-c", "d": "-d", "e": "-2*e"}, "1")
    solution = av.solve(model, av.gaussian(np.zeros(5), 0.5), [60.0])
    av.save(tmp_path / "core.npz", solution)
    density, x = av.load(tmp_path / "core.npz")[0], np.linspace(-8, 8, 3201)
    assert solution.ok and solution.method == "frozen"
    assert np.trapezoid(np.abs(density.marginal("a").pdf(x) - np.exp(-2 * np.abs(x))), x) < 1e-3
    assert_allclose(np.diag(density.cov), [0.5, 0.75, 0.5, 0.5, 0.25], atol=1e-3)
