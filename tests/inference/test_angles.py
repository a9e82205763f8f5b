"""The likelihood of a series of angles."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import avsga_jax as av
from tests import walls


def phases(count, gap, D):
    steps = np.random.default_rng(0).normal(1.5 * gap, (2 * D * gap) ** 0.5, count)
    return gap * np.arange(count), np.cumsum(steps) % (2 * np.pi)


FREE = av.SDE(
    {"a": "w"}, "sqrt(2*D)", params={"w": 1.5, "D": 0.2}, domain={"a": (0, "2*pi")}, periodic="a"
)


@pytest.mark.parametrize("gap", [0.1, 8.0, 3000.0])
def test_a_free_phase_has_wrapped_normal_steps_however_wide(gap):
    ts, xs = phases(400, gap, 0.2)
    true = np.log(walls.wrapped_normal(np.diff(xs), 1.5 * gap % (2 * np.pi), 0.4 * gap)).sum()
    assert_allclose(av.loglik(FREE, ts, xs), true, atol=0.01)
    assert_allclose(av.loglik(FREE, ts, np.unwrap(xs)), true, atol=0.01)


@pytest.mark.slow
def test_a_fit_has_uniform_residuals():
    fit = av.fit(
        FREE.with_params(w=1.4, D=0.3), *phases(400, 4.0, 0.2), free=["w", "D"], positive="D"
    )
    assert fit.ok and stats.kstest(fit.residuals, "uniform").pvalue > 0.01
    assert abs(fit.params["w"] - 1.5) < 3 * fit.stderr["w"] < 0.1


@pytest.mark.slow
def test_a_washboard_against_fourier_modes():
    ts, model = np.arange(200.0), walls.washboard()
    xs = av.simulate(model, av.point(1), ts, key=jax.random.key(0), paths=1, dt=0.01).samples[
        :, 0, 0
    ]
    k = np.arange(-40, 41)
    drift = 0.8 * np.eye(81) - (np.eye(81, k=-1) - np.eye(81, k=1)) / 2j
    step = linalg.expm(-1j * k[:, None] * drift - np.diag(0.2 * k**2))
    waves = np.exp(1j * np.outer(xs, k))
    true = np.log(np.einsum("nk,kl,nl->n", waves[1:], step, waves[:-1].conj()).real / (2 * np.pi))
    assert np.abs(np.diff(xs)).max() > 4  # it does cross the cut
    assert_allclose(av.loglik(model, ts, xs), true.sum(), atol=0.2)
