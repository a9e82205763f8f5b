"""In many non-linear variables there is always an answer, and it says how rough it is."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from avsga_jax._ground.progress import Progress
from avsga_jax._moving import engine
from tests import cases


def test_one_gaussian_answers_where_no_mixture_would_finish(compilations):
    """Each variable is an Ornstein–Uhlenbeck process, but for a weak coupling."""
    model = av.SDE(lambda t, y, p: 1 - y + 1e-3 * jnp.tanh(jnp.roll(y, 1)), 0.5)
    with pytest.warns(av.AccuracyWarning, match="about 2; .* av.simulate"):
        solution = av.solve(model, av.gaussian(np.zeros(40), 0.1), [1.0], max_seconds=20)
    assert not solution.ok and solution.error.tolist() == [2] and compilations == []
    assert_allclose(solution.mean, 1 - np.exp(-1), atol=1e-3)
    assert_allclose(solution.cov[0], (0.125 - 0.025 * np.exp(-2)) * np.eye(40), atol=1e-3)


def test_a_lattice_that_takes_too_long_leaves_time_for_an_answer(monkeypatch):
    """The figures are those of 20,000 paths. No mixture is tried, to spare the compiling."""
    hurry = Progress.hurry
    monkeypatch.setattr(Progress, "hurry", lambda bar, share=np.inf: hurry(bar, share / 1e9))
    monkeypatch.setattr(engine, "fits_in_memory", lambda size: False)
    with pytest.warns(av.AccuracyWarning, match="av.simulate"):
        solution = av.solve(*cases.goodwin(), [60.0])
    assert_allclose(solution.mean[0], [104.1, 224.0, 227.3, 219.6], rtol=0.02)
    assert_allclose(np.sqrt(np.diag(solution.cov[0])), [17.5, 29.5, 25.8, 23.2], rtol=0.1)
