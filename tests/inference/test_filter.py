import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import avsga_jax as av


def test_a_linear_model_gives_kalmans_filter():
    model = av.SDE({"x": "y", "y": "-x - 0.4*y"}, {"y": 0.6})
    rng, a = np.random.default_rng(0), np.array([[0, 1], [-1, -0.4]])
    ts, ys = 2 + np.cumsum(rng.uniform(0.1, 1, 15)), rng.normal(0, 0.5, 15)
    ys[[0, 6]] = np.nan
    found = av.filter(model, ts, ys, observe={"x": 0.3}, start=av.gaussian([1.0, 0.0], 0.5))

    steady = linalg.solve_continuous_lyapunov(a, -np.diag([0, 0.36]))
    mean, cov, total = np.array([1.0, 0.0]), 0.5 * np.eye(2), 0.0
    for i, gap in enumerate(np.diff(ts, prepend=ts[0])):
        step = linalg.expm(gap * a)
        mean, cov = step @ mean, steady + step @ (cov - steady) @ step.T
        if not np.isnan(ys[i]):
            total += stats.norm.logpdf(ys[i], mean[0], np.sqrt(cov[0, 0] + 0.09))
            gain = cov[0] / (cov[0, 0] + 0.09)
            mean, cov = mean + gain * (ys[i] - mean[0]), cov - np.outer(gain, cov[0])
        assert_allclose(found.mean[i], mean, atol=1e-5)
        assert_allclose(found.cov[i], cov, atol=1e-5)
    assert found.ok and found[3].t == ts[3]
    assert_allclose(found.loglik, total, atol=1e-5)


def particle_filter(step, particles, ts, sd, rng, dt=0.01):
    """Particle 0 at each time gives the observation of the first variable."""
    truth, ys, means, total = particles[:, :1], [], [], 0.0
    for gap in np.diff(ts, prepend=ts[0]):
        both = np.hstack([truth, particles])
        for _ in range(round(gap / dt)):
            both = step(both, dt, np.sqrt(dt) * rng.standard_normal(both.shape[1]))
        truth, particles = both[:, :1], both[:, 1:]
        ys.append(truth[0, 0] + sd * rng.standard_normal())
        weights = stats.norm.pdf(ys[-1], particles[0], sd)
        total += np.log(weights.mean())
        means.append(particles @ weights / weights.sum())
        particles = particles[:, rng.choice(len(weights), len(weights), p=weights / weights.sum())]
    return np.array(ys), np.array(means), total


@pytest.mark.slow
def test_duffing_with_only_its_position_seen():
    def step(state, dt, kick):  # the leapfrog
        x = state[0] + dt / 2 * state[1]
        y = (state[1] * (1 - 0.2 * dt) + dt * (x - x**3) + np.sqrt(0.4) * kick) / (1 + 0.2 * dt)
        return np.array([x + dt / 2 * y, y])

    rng, ts = np.random.default_rng(1), 0.5 * np.arange(16)
    particles = rng.normal([[-1], [0]], np.sqrt(0.1), (2, 100_000))
    ys, means, total = particle_filter(step, particles, ts, 0.3, rng, dt=0.025)
    model, start = (
        av.SDE({"x": "y", "y": "x - 0.4*y - x^3"}, {"y": "sqrt(0.4)"}),
        av.gaussian([-1.0, 0.0], 0.1),
    )
    found = av.filter(model, ts, ys, observe={"x": 0.3}, start=start, components=9)
    assert_allclose(found.mean, means, atol=0.02)
    assert_allclose(found.loglik, total, atol=0.06)


@pytest.mark.slow
def test_a_positive_variable_with_an_error_that_may_take_it_below_zero():
    def step(state, dt, kick):
        return state * np.exp(-0.025 * dt + 0.5 * kick)

    rng, ts = np.random.default_rng(2), 0.5 * np.arange(8)
    ys, means, total = particle_filter(step, np.full((1, 200_000), 0.5), ts, 0.3, rng, dt=0.5)
    model = av.SDE({"x": "0.1*x"}, {"x": "0.5*x"}, calculus="ito", domain={"x": (0, None)})
    found = av.filter(model, ts, ys, observe={"x": 0.3}, start=av.point(0.5), components=8)
    assert_allclose(found.mean, means, atol=5e-3)
    assert_allclose(found.loglik, total, atol=0.03)


@pytest.mark.slow
def test_a_fixed_size_is_flagged_at_a_discontinuity_as_in_a_solve():
    model, data = av.SDE({"x": "-sign(x)"}, {"x": 1}), ([0.0, 1.0, 2.0], [0.3, -0.2, 0.1])
    settings = {"observe": {"x": 0.5}, "start": av.gaussian(0.0, 1.0), "components": 1}
    with pytest.warns(av.AccuracyWarning, match="has a discontinuity"):
        assert not av.filter(model, *data, **settings).ok
    with pytest.warns(av.AccuracyWarning, match="has a discontinuity"):
        av.loglik(model, *data, **settings)
