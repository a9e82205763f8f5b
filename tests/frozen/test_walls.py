"""Densities between ends that absorb or move, and round circles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import avsga_jax as av
from tests import walls


@pytest.fixture(scope="module")
def collapsing():
    return av.solve(walls.collapse(), av.point(0), [0, 0.5, 1, 4])


def test_extinction():
    solution = av.solve(walls.extinction(), av.point(10), [5])
    found = solution.survival[0] * np.array([1, solution.mean[0, 0], solution[0].pdf(10)])
    assert solution.ok
    assert_allclose(found, [0.9702672, 27.18282, 0.0215935], rtol=1e-4)


def test_survivors_between_walls_that_move(collapsing):
    walls_at = 0.8 * np.exp(-0.8 * collapsing.ts)
    assert collapsing.ok
    assert_allclose(collapsing.survival, [1, 0.732840, 0.121989, 0], atol=2e-5)
    assert_allclose(collapsing[1:3].survival, collapsing.survival[1:3])
    assert_allclose(collapsing.quantile([0, 1]), np.outer(walls_at, [-1, 1]))
    # So narrow a gap holds the slowest mode of free diffusion, a cosine.
    assert_allclose(collapsing.cov[-1, 0, 0], walls_at[-1] ** 2 * (1 - 8 / np.pi**2), rtol=2e-3)


def test_every_method_sees_the_moving_walls(collapsing):
    density, x = collapsing[1], np.linspace(-0.6, 0.6, 4001)
    pdf, mean = np.asarray(density.pdf(x)), density.mean[0]
    assert not pdf[abs(x) > 0.8 * np.exp(-0.4)].any()
    found = [np.trapezoid(f * pdf, x) for f in (1, x, (x - mean) ** 2, x < 0.1)]
    assert_allclose(found, [1, mean, density.cov[0, 0], density.cdf(0.1)], atol=5e-4)
    assert_allclose(collapsing.marginal("x").expect(lambda x: x), collapsing.mean, atol=1e-6)
    assert_allclose(density.sample(jax.random.key(0), 10**5).std(), found[2] ** 0.5, rtol=0.01)
    slope = (density.pdf(0.11) - density.pdf(0.09)) / 0.02
    assert_allclose(density.current(0.1)[0], 0.2 * density.pdf(0.1) - slope / 2, rtol=0.01)


def test_survivors_start_the_next_solve(collapsing):
    later = av.solve(walls.collapse(), collapsing[1], [1])
    assert_allclose(later.survival * collapsing.survival[1], 0.121989, atol=5e-5)
    assert_allclose(later.mean[0], collapsing.mean[2], atol=1e-4)


@pytest.mark.slow
def test_a_sweep_over_a_wall_flags_the_member_whose_walls_cross(collapsing):
    options = {"params": {"b": [0.8, -0.1]}, "components": collapsing.components}
    with pytest.warns(av.AccuracyWarning, match="1 of 2 members"):
        swept = av.sweep(walls.collapse(), av.gaussian(0, 1e-6), [1], **options)
    assert swept.ok.tolist() == [True, False] and np.isnan(swept.survival[1, 0])
    assert_allclose(swept[0].survival, 0.121989, atol=1e-4)


@pytest.mark.parametrize("mean, variance", [(0.0, 0.0), (40.0, 0.01), (3.0, 9.0)])
def test_a_phase_is_a_wrapped_normal(mean, variance):
    start, ts = av.gaussian(mean, variance) if variance else av.point(mean), np.array([0.01, 2, 30])
    solution = av.solve(walls.washboard(1.5, 0, 0.2), start, ts)
    x = 2 * np.pi * (np.arange(20_000) + 0.5) / 20_000
    true = walls.wrapped_normal(x, mean + 1.5 * ts[:, None], variance + 0.4 * ts[:, None])
    shares = true / true.sum(axis=1, keepdims=True)
    assert solution.ok and np.all(
        2 * np.pi * np.abs(solution.pdf(x - 2 * np.pi) - true).mean(1) < 1e-3
    )
    assert_allclose(solution.mean[:, 0], shares @ x, atol=2e-3)
    assert_allclose(solution.cov[:, 0, 0], shares @ x**2 - (shares @ x) ** 2, rtol=2e-3)
    assert_allclose(solution.cdf([-1, 1, 7]), shares @ (x[:, None] < [-1, 1, 7]), atol=1e-3)
    assert_allclose(solution[1].cdf(solution[1].quantile([0.1, 0.9])), [0.1, 0.9])
    assert (
        0 <= (draws := solution[0].sample(jax.random.key(0), 999)).min() < draws.max() < 2 * np.pi
    )


def test_a_washboard_has_one_current_all_round():
    density = av.stationary(walls.washboard())
    assert_allclose(density.expect(lambda x: 0.8 - jnp.sin(x[0])), 0.2133837771, rtol=1e-6)
    assert_allclose(2 * np.pi * density.current([0, 1, 4, 7]), 0.2133837771, rtol=2e-3)
    assert_allclose(av.solve(walls.washboard(), density, [1]).mean[0], density.mean, rtol=1e-4)
    with pytest.raises(ValueError, match="start is periodic in phi, and the model is not"):
        av.solve(av.SDE({"phi": 1}, 1), density, [1])


def test_a_pendulum():
    drift, domain = {"a": "v", "v": "-sin(a) - 0.3*v"}, {"a": (-np.pi, np.pi)}
    model = av.SDE(drift, {"v": "sqrt(0.3)"}, domain=domain, periodic="a")
    for density in av.solve(model, av.gaussian([3, 0], 0.05), [60])[0], av.stationary(model):
        found = density.expect(lambda x: jnp.array([jnp.cos(x[0]), x[1] ** 2]))
        assert_allclose(found, [special.i1(2) / special.i0(2), 0.5], rtol=1e-4)


def test_a_washboard_that_was_not_declared_periodic():
    with pytest.raises(ValueError, match="name it in `periodic`"):
        av.stationary(av.SDE({"phi": "0.8 - sin(phi)"}, "sqrt(0.4)"))


SERIES = [0.0, 1.0, 2.0], [0.1, 0.2, 0.1]
HIDDEN = {"observe": {"x": 0.1}, "start": av.gaussian(0, 1e-3)}


def walled(high, **options):
    return av.SDE({"x": "-x"}, 1, domain={"x": (-1, high)}, **options)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: av.solve(walled("1 - t"), av.point(0), [3]), "met or crossed by t = 2"),
        (
            lambda: av.solve(walled("1 + heaviside(t - 1)"), av.point(0), [3]),
            "discontinuous near t = 1",
        ),
        (lambda: av.solve(walled("sqrt(1 - t)"), av.point(0), [3]), "not finite at t = 1"),
        (
            lambda: av.simulate(walled(1, periodic="x"), av.point(0), [1], key=0),
            "not periodic in x",
        ),
        (
            lambda: av.solve(walls.wiener(), av.gaussian(0.9, 0.1), [1]),
            r"outside the domain \(-1, 1",
        ),
        (lambda: av.solve(walls.wiener(), av.point(0), [1], method="moments"), "needs frozen"),
        (lambda: av.stationary(walls.wiener()), "absorbing end has no stationary density"),
        (lambda: av.loglik(walls.wiener(), *SERIES), "cannot follow an absorbing end"),
        (
            lambda: av.filter(walled("2 + t"), *SERIES, **HIDDEN),
            "cannot follow an end that depends",
        ),
        (lambda: av.loglik_snapshots(walls.washboard(), av.point(1), [1], [[1]]), "np.unwrap"),
        (lambda: walled("x + 1"), "names the variable x"),
        (lambda: walled("bb"), "unknown name 'bb'"),
        (lambda: walled(None, absorb={"x": "both"}), "high end of x is open"),
        (lambda: walled(1, absorb={"x": "up"}), '"low", "high" or "both"'),
        (lambda: walled(1, absorb={"y": "low"}), "absorb names unknown variable 'y'"),
        (lambda: walled(None, periodic=["x"]), "needs both ends"),
        (lambda: walled(1, periodic=["x"], absorb={"x": "low"}), "take it out of `absorb`"),
    ],
)
def test_walls_are_refused_and_never_ignored(call, message):
    with pytest.raises(ValueError, match=message):
        call()
