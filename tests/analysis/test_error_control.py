"""A default solve is right to `tol`, or says that it is not."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from tests import landscapes, reference
from tests.cases import case


def check(problem, tol=1e-3):
    solution = av.solve(problem.model, problem.start, problem.ts, tol=tol)
    error = problem.l1(solution).max()
    assert solution.ok and solution.error.max() <= tol
    assert error < min(tol, 3 * solution.error.max())
    return solution


@pytest.mark.parametrize("name", ["gene-0.5-w0.5", "gene-0.1-w0.5", "ou", "cir"])
def test_reference_problems(name):
    check(case(name))


@pytest.mark.parametrize("seed", [0, 1, 5, 9, 13, 17, 21, 25])
def test_random_landscapes(seed):
    check(landscapes.one_variable(seed))


@pytest.mark.parametrize("seed", [88, 96])
def test_a_nearly_empty_well_still_counts_in_the_variance(seed):
    problem = landscapes.one_variable(seed)
    for cov, truth in zip(check(problem).cov, problem.truth, strict=True):
        mean = truth.expect(lambda x: x)
        assert_allclose(cov, truth.expect(lambda x, mean=mean: (x - mean) ** 2), rtol=1e-2)


def test_six_variables_of_which_one_direction_is_bistable():
    problem = case("six")
    solution = av.solve(problem.model, problem.start, problem.ts)
    assert solution.ok and problem.l1(solution).max() < min(1e-3, 3 * solution.error.max())


def test_units_change_nothing():
    problem, length, time = landscapes.one_variable(5), 1e-9, 1e-6
    p = {name: float(value) for name, value in problem.model.params.items()}
    scaled = {f"c{i}": length * p[f"c{i}"] for i in range(4)}
    scaled |= {f"s{i}": length * p[f"s{i}"] for i in range(4)}
    scaled |= {name: p[name] * length**2 / time for name in ("D", "d0", "d1", "d2", "d3")}
    scaled |= {"k": p["k"] / time, "w": p["w"] / time, "A": p["A"] * length / time}
    start = av.gaussian(length * problem.start.mean, length**2 * problem.start.cov)
    small = av.solve(problem.model.with_params(**scaled), start, time * problem.ts)
    assert_allclose(small.mean / length, check(problem).mean, atol=2e-4)


def test_an_escape_too_rare_for_the_first_sizes_is_not_missed():
    model = landscapes.one_variable(2).model.with_params(a=1.0, b=1.0, c=0.0, A=0.0, D=0.025)
    start, box = reference.normal(-1.0, 0.01), (-2.2, 2.2, 201)
    truth = reference.solve_1d(lambda t, x: x - x**3, 0.025, start, [500.0], box, driven=False)
    solution = av.solve(model, av.gaussian(-1.0, 0.01), [500.0])
    assert solution.ok and reference.l1(solution[0], truth, 0) < 1e-3


def test_a_blow_up_is_never_a_plausible_result():
    model = av.SDE({"x": "x^3"}, {"x": 1})
    with pytest.raises(av.SolveError, match=r"failed at t = .*blow up"):
        av.solve(model, av.gaussian(1.0, 0.1), [5.0], components=1)


@pytest.mark.parametrize("drift", ["x^3", "1 + x^2", "exp(x)"])
@pytest.mark.slow
def test_error_control_names_a_blow_up(drift):
    with pytest.raises(av.SolveError, match="blow up"):
        av.solve(av.SDE({"x": drift}, 1), av.gaussian(0.0, 1.0), [5.0])


def test_a_drift_that_is_not_finite_is_named():
    model = av.SDE({"x": "-log(x)"}, {"x": 1})
    with pytest.raises(av.SolveError, match=r"not finite near x = -.*`domain`"):
        av.solve(model, av.gaussian(0.5, 1.0), [1.0], components=1)


def test_a_discontinuity_in_the_drift_is_flagged():
    model = av.SDE({"x": "-sign(x)"}, {"x": 1})
    with pytest.warns(av.AccuracyWarning, match="has a discontinuity"):
        assert not av.solve(model, av.gaussian(0.5, 1.0), [1.0], components=1).ok


def test_a_boundary_that_is_reached_is_flagged():
    model = av.SDE({"x": "-1"}, {"x": 1}, domain={"x": (0, None)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = av.solve(model, av.point(1.0), [2.0], components=1)
    assert not solution.ok and "end of its domain" in str(caught[0].message)


def test_a_point_is_kept_at_its_own_time():
    problem = case("cir")
    solution = av.solve(problem.model, problem.start, [0.0, 0.1])
    assert_allclose(solution.mean[:, 0], [0.5, 1 - 0.5 * np.exp(-0.1)], rtol=1e-4)
    assert solution.cov[0, 0, 0] < 1e-15 and solution.ok


def test_a_missed_tolerance_says_what_was_reached_and_why():
    problem = case("ou")
    missed = (
        r"tol = 1e-12 was missed: with 1 components the L1 error is about .*most effort allowed"
    )
    with pytest.warns(av.AccuracyWarning, match=missed):
        solution = av.solve(problem.model, problem.start, [0.1], tol=1e-12, method="moments")
    assert not solution.ok and 1e-12 < solution.error.max() < 1e-8
