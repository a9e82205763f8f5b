"""Paths that are absorbed, held and wrapped."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import avsga_jax as av
from tests import walls


def simulate(*arguments, **options):
    """Return the paths as NumPy arrays, on which the checks compile nothing."""
    return jax.device_get(av.simulate(*arguments, key=jax.random.key(0), **options))


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.005, 0.02])
def test_crossings_between_steps_leave_no_bias_of_order_root_dt(dt):
    """Without the bridge the mean time would be 8% and 16% too long."""
    paths = simulate(walls.wiener(), av.point(0.2), [0.5, 1e3], dt=dt)
    found = np.mean(paths.passage_ends == 1), paths.passage_times.mean()
    assert paths.ok and paths.ends == ("x.low", "x.high") and "survival = 0" in repr(paths)
    assert_allclose(found, walls.wiener_formulas(1, 1, 0.2), rtol=0.01)
    assert_allclose(paths.samples[1, :, 0], 2 * paths.passage_ends - 1)
    inside = np.asarray(paths.samples[0, paths.passage_times > 0.5, 0])
    assert abs(inside).max() < 1 and np.isnan(paths.mean[1, 0])
    statistics = paths.survival[0], paths.mean[0, 0], paths.mean_stderr[0, 0]
    assert_allclose(statistics, [len(inside) / 1e5, inside.mean(), stats.sem(inside)])


@pytest.mark.slow
def test_a_path_stays_where_a_moving_wall_met_it():
    options = {"paths": 40_000, "dt": 5e-4, "dtype": "float32"}
    paths = simulate(walls.collapse(), av.point(0), [0.5, 1], **options)
    gone = paths.passage_ends >= 0
    assert_allclose(paths.survival, [0.732840, 0.121989], atol=8e-3)
    assert_allclose(
        abs(paths.samples[1, gone, 0]), 0.8 * np.exp(-0.8 * paths.passage_times[gone]), 1e-5
    )
    assert np.isinf(paths.passage_times[~gone]).all()


def test_an_end_without_noise_absorbs_in_many_variables():
    names, domain = list("abcdef"), {"a": (None, lambda t, p: 2 - t)}
    model = av.SDE(
        lambda t, x, p: 1 + 0 * x, {"b": 1}, names=names, domain=domain, absorb={"a": "high"}
    )
    paths = simulate(model, av.point(np.zeros(6)), [3], paths=100)
    assert_allclose(paths.passage_times, 1, atol=2.1e-3)


@pytest.mark.parametrize("absorb", ["low", None])
def test_an_end_that_cannot_be_left_absorbs_or_holds(absorb):
    paths = simulate(walls.extinction(absorb), av.point(10), [20], paths=20_000, dt=5e-3)
    assert_allclose(np.mean(paths.samples < 0.1), 0.104, atol=8e-3)
    assert_allclose(paths.survival, 0.896 if absorb else 1, atol=8e-3)
    assert_allclose(paths.survival * paths.mean[0], 10 * np.exp(4), rtol=0.03)


def test_an_end_that_is_never_reached_absorbs_nothing():
    options = {"calculus": "ito", "domain": {"x": (0, None)}, "absorb": {"x": "low"}}
    model = av.SDE({"x": "0.6 - x"}, "sqrt(x)", **options)
    assert simulate(model, av.point(0.1), [2], paths=2000, dt=0.02).survival == 1


@pytest.mark.slow
def test_an_angle_wraps():
    paths = simulate(walls.washboard(), av.gaussian(-9, 1), [0, 20], paths=40_000, dt=5e-3)
    assert 0 <= paths.samples.min() < paths.samples.max() <= 2 * np.pi
    assert_allclose(np.mean(0.8 - np.sin(paths.samples[1])), 0.2133838, atol=0.01)
    assert paths.survival.tolist() == [1, 1] and set(paths.passage_ends.tolist()) == {-1}


def test_the_program_of_a_step_does_not_grow_with_the_number_of_walls():
    def size(count):
        domain = {f"x{i}": (0, None if i % 2 else 2) for i in range(count)}
        model = av.SDE(lambda t, x, p: 1 - x, lambda t, x, p: 1, names=list(domain), domain=domain)
        paths = jax.jit(lambda key: av.simulate(model, av.point(np.ones(count)), [1], key=key))
        return paths.lower(jax.random.key(0)).as_text().count("\n")

    assert size(12) < 1.1 * size(2)
