"""`solve` with a given number of components, against formulas and the reference solver."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import avsga_jax as av
from tests import reference
from tests.cases import PAPER, case, trap_moments

DRIVEN = [name for name in PAPER if "-w" in name and ("gene" in name or "pade" in name)]


def solve(name, **settings):
    problem = case(name)
    solution = av.solve(problem.model, problem.start, problem.ts, **settings)
    return solution, problem.l1(solution).max()


@pytest.mark.slow
def test_linear_models_need_one_component():
    assert solve("ou", components=1, tol=1e-6)[1] < 1e-6
    solution, error = solve("trap", components=1, tol=1e-6)
    mean, cov = trap_moments(8.0)
    assert error < 1e-6
    assert_allclose(solution.mean[-1], mean, atol=1e-6)
    assert_allclose(solution.cov[-1], cov, atol=1e-8)


@pytest.mark.parametrize("name", DRIVEN)
def test_the_papers_driven_cases_with_16_components(name):
    solution, error = solve(name, components=16, tol=1e-4)
    assert solution.ok and solution.method == "moments" and np.isnan(solution.error).all()
    assert error < (1e-3 if name.startswith("gene-0.1") else 1e-4)


@pytest.mark.parametrize("name", ["gene-1-w0.25", "gene-0.5-w0.5", "gene-0.5-w0.25"])
def test_gene_at_the_papers_own_size(name):
    solution, error = solve(name, components=3, tol=1e-2, method="moments")
    assert solution.ok and error < 0.1


def test_a_size_that_is_plainly_too_small_says_so():
    with pytest.warns(av.AccuracyWarning, match="components=3 is plainly too few"):
        solution, error = solve("gene-0.1-w0.5", components=3, tol=1e-2)
    assert error > 0.5 and not solution.ok


def test_new_values_and_times_compile_nothing(compilations):
    problem = case("gene-0.5-w0.5")
    av.solve(problem.model, problem.start, problem.ts, components=16)
    assert jax.jit(lambda x: x + 1)(0) == 1 and compilations  # the count can rise
    compilations.clear()
    model = av.models.gene(D=0.7, drive=av.signals.rossler(0.01, 0.3))
    av.solve(model, av.gaussian(1.0, 0.5), problem.ts / 2, components=16, tol=3e-3)
    assert compilations == []


def test_a_result_starts_the_next_solve_at_its_own_time():
    problem = case("gene-0.5-w0.5")
    whole = av.solve(problem.model, problem.start, problem.ts, components=16, tol=1e-4)
    rest = av.solve(problem.model, whole[50], problem.ts[50:], components=16, tol=1e-4)
    assert_allclose(rest.mean, whole.mean[50:], atol=1e-4)


def test_monte_carlo_agrees_on_gene():
    problem = case("gene-0.5-w0.5")
    solution = av.solve(problem.model, problem.start, [2.0, 10.0], components=16)
    paths = av.simulate(
        problem.model, problem.start, solution.ts, key=jax.random.key(0), paths=20_000, dt=5e-3
    )
    assert np.all(np.abs(paths.mean - solution.mean) < 4 * paths.mean_stderr)


def test_it_lands_on_a_short_pulse():
    pulse = av.signals.steps([3.0, 3.001], [1000.0, 0.0])
    model = av.SDE({"x": "-x + I"}, {"x": 1}, inputs={"I": pulse})
    solution = av.solve(model, av.gaussian(0.0, 0.5), [4.0], components=1, tol=1e-5)
    assert_allclose(solution.mean[0, 0], 1000 * (np.exp(-0.999) - np.exp(-1)), rtol=1e-4)


OU = av.SDE({"x": "-x"}, {"x": 1})
START = av.gaussian(0.0, 1.0)


@pytest.mark.parametrize(
    "arguments, settings, message",
    [
        ((OU, START, [2.0, 1.0]), {}, "must be increasing"),
        ((OU, START, [np.nan]), {}, "must be finite"),
        ((OU, START, [1.0]), {"t0": 2.0}, "before the start's time"),
        ((OU, av.gaussian([0.0, 0.0], 1.0), [1.0]), {}, "has 1 variable"),
        ((OU, START, [1.0]), {"tol": 0.0}, "tol is an L1 error"),
        ((OU, START, [1.0]), {"components": 0}, "at least 1"),
        ((OU, START, [1.0]), {"components": 10**6}, "GiB of memory"),
        ((OU, START, [1.0]), {"method": "moment"}, "did you mean 'moments'"),
        ((av.SDE({"x": "-tanh(x)"}, {"x": 1}), START, [1.0]), {"method": "moments"}, "tanh"),
        ((av.SDE({"x": "1/(x^2 - 1)"}, {"x": 1}), START, [1.0]), {"method": "moments"}, "pole"),
    ],
)
def test_bad_input_is_named(arguments, settings, message):
    with pytest.raises(ValueError, match=message):
        av.solve(*arguments, **settings)


def test_float64_must_be_on():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        av.solve(OU, START, [1.0])


def test_the_size_cannot_be_found_under_jit():
    with pytest.raises(ValueError, match=r"components=solution\.components"):
        jax.jit(lambda: av.solve(OU, START, [1.0]).mean)()


@pytest.mark.slow
def test_auto_leaves_the_papers_weight_where_it_would_drown_out_a_well():
    def drift(t, x):
        return 3 * x**2 / (x**2 + 0.1) - x - 0.5

    ts, start = [2.0, 10.0], reference.normal(0.5, 0.25)
    truth = reference.solve_1d(drift, 0.3, start, ts, (-4, 8, 401), driven=False)
    model = av.SDE({"x": "3*x^2/(x^2 + 0.1) - x - 0.5"}, {"x": "sqrt(0.6)"})
    solution = jax.jit(lambda: av.solve(model, av.gaussian(0.5, 0.25), ts, components=12))()
    assert solution.ok and max(reference.l1(solution[i], truth, i) for i in (0, 1)) < 1e-3


def test_a_table_and_a_fan_show_a_point_start_as_a_point():
    ts, model = np.array([0, 1, 4.0]), av.SDE({"x": 1}, 1)
    solution = av.solve(model, av.point(2), ts, components=1)
    table = solution.to_pandas()
    assert table["sd x"][0] == 0 and table.ok.all()
    np.testing.assert_allclose(table[["t", "mean x", "sd x"]].T, [ts, 2 + ts, ts**0.5], atol=1e-3)
    twice = jax.tree.map(lambda leaf: jax.numpy.stack([leaf, leaf]), solution).to_pandas()
    assert twice.member.tolist() == [0, 0, 0, 1, 1, 1] and twice.t.tolist() == [*ts, *ts]
    ax = av.plot.fan(solution, ax=Figure().subplots())
    assert ax.lines[-1].get_xydata().round(6).tolist() == [[0, 2]]
    widest = ax.collections[-1].get_paths()[0].vertices[:, 1].max()
    np.testing.assert_allclose(widest, 6 + 2 * 1.96, atol=5e-3)
