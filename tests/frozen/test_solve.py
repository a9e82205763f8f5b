"""Frozen Gaussians over time, against formulas and the reference solvers."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import avsga_jax as av
from avsga_jax._frozen import sizes
from avsga_jax._ground.progress import Progress
from tests import cases, landscapes
from tests.cases import case


def check(problem, tol=1e-3, **settings):
    solution = av.solve(problem.model, problem.start, problem.ts, tol=tol, **settings)
    assert solution.ok and solution.method == "frozen" and solution.error.max() <= tol
    assert problem.l1(solution).max() < min(tol, 3 * solution.error.max())
    return solution


def test_a_wall_reflects_and_has_its_density():
    solution = check(case("sediment"), 1e-4)
    at_wall = case("sediment").truth[1].pdf[0]
    assert_allclose(solution[1].pdf([-1e-9, 0.0, 1e-30]), [0, at_wall, at_wall], rtol=1e-3)


@pytest.mark.parametrize("seed", [1, 5, 13, 3, 11, 15, 19])
def test_jumps_and_noise_that_vanishes(seed):
    check(landscapes.awkward(seed), 1e-4 if seed % 4 == 3 else 1e-3, method="frozen")


def test_a_limit_cycle_in_any_units():
    problem, length, rate = case("ring"), 1e-9, 1e6
    drift = {x: f"r*(-4*((x^2 + y^2)/L^2 - 1)*{x} + {y})" for x, y in (("x", "y"), ("y", "-x"))}
    model = av.SDE(drift, "L*sqrt(r)", params={"r": 1.0, "L": 1.0})
    solution = av.solve(model, problem.start, problem.ts)
    assert solution.ok and problem.l1(solution).max() < 1e-3
    start = av.gaussian([length, 0], 0.05 * length**2)
    small = av.solve(model.with_params(r=rate, L=length), start, problem.ts / rate)
    assert_allclose(small.mean / length, solution.mean, atol=2e-5)


@pytest.mark.slow
def test_heston_from_a_point_with_a_variance_that_reaches_zero():
    # The dearest call is worth 34, and is off by that times the lost mass, which is up to tol/4.
    solution = av.solve(*cases.heston(0.6), [0.0, 1.0], tol=5e-4)
    calls = solution[-1].expect(lambda x: jnp.maximum(100 * jnp.exp(x[0]) - cases.STRIKES, 0))
    assert solution.ok and solution.cov[0].max() < 1e-15
    assert_allclose(solution.mean[0], [0, 0.04], atol=1e-9)
    assert_allclose(np.exp(-0.05) * calls, cases.CALLS[0.6], atol=0.005)


def test_three_variables_with_a_drive_follow_a_density_that_travels():
    model = av.SDE({"x": "y", "y": "20*cos(t) - y", "z": "-z"}, {"y": 1, "z": 1})
    start = av.gaussian([0.0, 0.0, 1.0], [1.0, 0.5, 0.5])
    solution = av.solve(model, start, [2.0], method="frozen", components=24**3, tol=1e-2)
    c, s, decay = np.cos(2), np.sin(2), np.exp(-2)
    mean = [10 * (s - c + decay), 10 * (c + s - decay), decay]
    assert solution.ok
    assert_allclose(solution.mean[0], mean, atol=2e-3)
    assert_allclose(np.diag(solution.cov[0]), [2 + decay, 0.5, 0.5], rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [None, diffrax.RecursiveCheckpointAdjoint(64)])
def test_derivatives_at_an_infinite_density_match_the_formula(adjoint):
    model = landscapes.awkward(3).model

    def cdf(v):
        own, start = model.with_params(k=v[0], m=v[1], s=v[2]), av.point(v[3])
        settings = {"method": "frozen", "components": 56, "tol": 1e-6, "adjoint": adjoint}
        return av.solve(own, start, [1.0], **settings).cdf(0.3)[0]

    def formula(k, m, s, x0):
        scale = s**2 * (1 - np.exp(-k)) / (4 * k)
        return stats.ncx2.cdf(0.3, 4 * k * m / s**2, x0 * np.exp(-k) / scale, scale=scale)

    v = np.array([1.0, 0.2, 1.2, 0.5])
    wanted = [(formula(*v + e) - formula(*v - e)) / 2e-5 for e in 1e-5 * np.eye(4)]
    assert_allclose(jax.jit(jax.grad(cdf))(v), wanted, rtol=1e-4)


@pytest.mark.slow
def test_the_place_of_a_jump_has_a_derivative():
    """Moving the jump and the start together moves the whole density."""
    model = av.SDE({"x": "1 - 2*heaviside(2*x - a)"}, {"x": 1}, params={"a": 0.0})
    settings = {"method": "frozen", "components": 80, "tol": 1e-5, "adjoint": diffrax.ForwardMode()}

    def mean(shift):
        start = av.gaussian(1.0 + shift, 0.1)
        return av.solve(model.with_params(a=2 * shift), start, [1.0], **settings).mean[0, 0]

    value, slope = jax.jit(lambda shift: jax.jvp(mean, (shift,), (1.0,)))(0.3)
    assert_allclose(
        [value - 0.3, slope], [case("friction").truth[1].expect(lambda x: x), 1], rtol=1e-4
    )


def test_an_end_that_cannot_be_left_is_flagged():
    model = landscapes.awkward(3).model.with_params(k=0.1, m=0.0, s=1.0)
    with pytest.warns(av.AccuracyWarning, match="cannot leave again"):
        assert not av.solve(model, av.point(0.5), [3.0]).ok


def test_when_the_time_is_up():
    model = landscapes.awkward(3).model
    whole = av.solve(model, av.point(0.5), [1.0, 2.0], method="frozen")
    paused = av.solve(model, av.point(0.5), [1.0, 2.0], method="frozen", max_seconds=1e3)
    assert_allclose(paused.mean, whole.mean, rtol=1e-12)
    with pytest.raises(av.SolveError, match="time was up before there was any result"):
        av.solve(model, av.point(0.5), [1.0, 2.0], method="frozen", max_seconds=1e-6)


def test_the_best_so_far_comes_back_when_the_time_is_up(monkeypatch):
    model, first = landscapes.awkward(3).model, sizes._finer

    def late(*arguments):  # the first lattice has just been solved
        monkeypatch.setattr(Progress, "expired", True)
        return first(*arguments)

    monkeypatch.setattr(sizes, "_finer", late)
    with pytest.warns(av.AccuracyWarning, match="the time was up; allow more by `max_seconds`"):
        solution = av.solve(model, av.point(0.5), [1.0], method="frozen", max_seconds=1e3)
    assert not solution.ok and np.isfinite(solution.mean).all()


@pytest.mark.parametrize(
    "size, settings, message",
    [
        (5, {}, "up to 4 variables"),
        (4, {"components": 10**10}, "GiB of memory"),
        (1, {"max_seconds": -1}, "max_seconds must be positive"),
    ],
)
def test_bad_requests_are_refused(size, settings, message):
    model = av.SDE(lambda t, x, p: -x, 1.0)
    with pytest.raises(ValueError, match=message):
        av.solve(model, av.gaussian(np.zeros(size), 1.0), [1.0], method="frozen", **settings)


def test_it_lowers_for_cuda_without_the_host():
    model, start = cases.heston(0.3)

    def mean(xi):
        own = model.with_params(xi=xi)
        return av.solve(own, start, [1.0], method="frozen", components=900).mean[0, 0]

    exported = jax.export.export(jax.jit(jax.value_and_grad(mean)), platforms=["cuda"])
    assert "callback" not in exported(jnp.asarray(0.3)).mlir_module()


@pytest.mark.parametrize("rate", [0.03, 0.05])
def test_a_thin_start_that_the_drift_carries_fast_skips_no_step(rate):
    """A first step far too long for the exponential's series must be refused, not aliased."""
    model = av.SDE({"r": "0.3*(0.04 - r)", "I": "r"}, {"r": "0.1*sqrt(r)"}, calculus="ito")
    solution = av.solve(model, av.point([rate, 0]), [0.1], components=(62, 60), tol=1e-4)
    exact = 0.004 + (rate - 0.04) * (1 - np.exp(-0.03)) / 0.3
    assert_allclose(solution.mean[0, 1], exact, rtol=1e-4)
