"""Jumps of continuous variables, and killing."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import avsga_jax as av
from tests.jumping import merton

POSITIVE = {"calculus": "ito", "domain": {"x": (0, None)}}
BETWEEN = {"domain": {"x": (-1, 1)}, "absorb": {"x": "both"}}


def test_mertons_option():
    found = av.solve(merton(), av.point(0), [1])
    assert_allclose(found.pdf([-0.5, 0])[0], [0.1012735, 2.4117137], rtol=1e-3)
    call = np.exp(-0.05) * found.expect(lambda x: jnp.maximum(100 * jnp.exp(x[0]) - 100, 0))
    assert found.ok and call[0] == pytest.approx(8.6756846, rel=1e-4)


def test_a_kicked_particle():
    kicks = [av.Jump(1.75, {"x": "normal(0, sqrt(2.5))"})]
    model = av.SDE({"x": "-0.5*x"}, 0.75, jumps=kicks)
    found = av.stationary(model)
    assert_allclose([found.cov[0, 0], found.pdf(0)], [4.9375, 0.1982140], rtol=1e-4)
    assert_allclose(av.correlation(model, [2.0]).ravel(), 4.9375 / np.e, rtol=1e-3)


def test_two_regimes():
    jumps = [av.Jump("0.3*(1 - g)", {"g": 1}), av.Jump("0.6*g", {"g": -1})]
    model = av.SDE({"x": "-x + 2*g", "g": 0}, 0.5, jumps=jumps, integers=["g"])
    for found in av.stationary(model), av.solve(model, av.point([0, 0]), [30])[0]:
        assert_allclose([found.mean[0], found.cov[0, 0]], [2 / 3, 0.5928363], rtol=1e-4)
        assert_allclose(found.marginal("x").pdf([0, 1, 2]), [0.5695937, 0.2897353, 0.1908598], 1e-4)


def test_a_bond():
    model = av.SDE({"x": "0.3*(0.04 - x)"}, "0.1*sqrt(x)", kill="x", **POSITIVE)
    found = av.solve(model, av.point(0.03), [1, 5, 10, 30])
    assert_allclose(found.survival, [0.969166, 0.842346, 0.698862, 0.327112], rtol=1e-4)


@pytest.mark.parametrize(
    "kill, survival",
    [("x", np.exp(8 / 6)), ("x^2/2", np.cosh(2) ** -0.5), ("heaviside(x)", np.i0(1) / np.e)],
)
def test_feynman_and_kacs_formulas(kill, survival):
    found = av.solve(av.SDE({"x": 0}, 1, kill=kill), av.point(0), [2])
    assert found.ok and found.survival[0] == pytest.approx(survival, rel=1e-4)


def test_killing_is_one_more_end():
    found = av.first_passage(av.SDE({"x": 0}, 1, kill=2, **BETWEEN), av.point(0))
    assert found.ends == ("x.low", "x.high", "kill")
    assert_allclose(
        [found.probability("high"), found.probability("kill")],
        [0.5 / np.cosh(2), 1 - 1 / np.cosh(2)],
        1e-4,
    )
    assert_allclose(av.rates(av.SDE({"x": 0}, 1, kill="x^2/2")), [0.5, 1.5, 2.5], rtol=1e-4)


def test_a_jump_over_a_wall_is_absorbed():
    """Any jump leaves by the high end, so it acts as killing does."""
    model = av.SDE({"x": 0}, 1, jumps=[av.Jump(2, {"x": "2 + exponential(1)"})], **BETWEEN)
    assert_allclose(av.first_passage(model, av.point(0)).probability("low"), 0.5 / np.cosh(2), 1e-3)


def test_a_price_that_defaults_to_zero():
    model = av.SDE(
        {"x": 0}, "0.2*x", jumps=[av.Jump(0.1, {"x": "-x"})], absorb={"x": "low"}, **POSITIVE
    )
    assert_allclose(av.solve(model, av.point(100), [5]).survival, np.exp(-0.5), rtol=1e-4)


def test_a_proportional_jump():
    jump = av.Jump(1, {"x": "x*(exp(normal(-0.1, 0.2)) - 1)"})
    found = av.solve(av.SDE({"x": "0.03*x"}, "0.2*x", jumps=[jump], **POSITIVE), av.point(100), [1])
    assert_allclose(found.mean, 100 * np.exp(0.03 + np.expm1(-0.08)), rtol=1e-4)


def test_shot_noise_has_the_gamma_law():
    found = av.stationary(
        av.SDE({"x": "-x"}, 0, jumps=[av.Jump(3, {"x": "exponential(2)"})], **POSITIVE)
    )
    xs = np.linspace(0.1, 30, 50)
    assert_allclose(found.pdf(xs), stats.gamma.pdf(xs, 3, scale=2), atol=1e-5)
    assert_allclose([found.mean[0], found.cov[0, 0]], [6, 12], rtol=1e-3)


def test_jumps_on_a_circle():
    options = {"domain": {"x": (0, "2*pi")}, "periodic": ["x"]}
    found = av.solve(
        av.SDE({"x": 0}, 0.5, jumps=[av.Jump(1, {"x": 2})], **options), av.point(1), [1]
    )
    assert_allclose(
        found.expect(lambda x: jnp.exp(1j * x[0])), np.exp(1j - 0.125 + np.expm1(2j)), 1e-3
    )


def test_a_killing_patch_that_lies_between_the_sites_is_flagged():
    model = av.SDE({"x": 0}, 1, kill="1e6*exp(-((x - 0.37)/1e-6)^2)")
    with pytest.warns(av.AccuracyWarning, match="too narrow"):
        assert not av.solve(model, av.point(0), [1]).ok


def test_an_atom_is_flagged():
    model = av.SDE({"x": 0}, 0, jumps=[av.Jump(3, {"x": "normal(0, 1)"})])
    with pytest.warns(av.AccuracyWarning):
        assert not av.solve(model, av.point(0), [1], max_seconds=3).ok


def test_functions_and_a_size_that_reads_another_variable():
    jumps = [av.Jump(lambda t, x, p: 2.0, lambda t, x, p: jnp.array([0.3 * x[1], 1.0]))]
    model = av.SDE(
        lambda t, x, p: 0 * x,
        lambda t, x, p: 1.0,
        jumps=jumps,
        integers=["x1"],
        kill=lambda t, x, p: 0.1,
    )
    found = av.solve(model, av.point([0, 0]), [0.5])
    assert_allclose([*found.mean[0], found.survival[0]], [0.15, 1, np.exp(-0.05)], rtol=1e-3)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"jumps": [(1, {"x": 1})]}, "must be a list such as"),
        ({"jumps": [av.Jump(1, 2)]}, "must be {variable: what is added}"),
        ({"jumps": [av.Jump(1, {"y": 1})]}, "unknown variable 'y'"),
        ({"jumps": [av.Jump("normal(0, 1)", {"x": 1})]}, "only a jump's size may hold"),
        ({"jumps": [av.Jump(1, {"x": "normal(1)"})]}, "normal takes 2"),
        ({"jumps": [av.Jump(1, {"x": "normal(0, 1)"})], **POSITIVE}, "leaves the domain"),
        ({"jumps": [av.Jump("x - 1", {"x": 1})]}, "rate of a jump is negative"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        av.solve(av.SDE({"x": "1 - x"}, 0.3, **options), av.point(1), [1])
