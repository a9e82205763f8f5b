import jax
import numpy as np
import pytest

import avsga_jax as av

X = np.linspace(-3, 3, 7)[:, None]


@pytest.mark.parametrize(
    ("build", "drift"),
    [
        (lambda: av.models.gene(0.2, drive=0.1), 6 * X**2 / (X**2 + 10) - X + 0.5),
        (
            lambda: av.models.soft_bistable(0.2, av.signals.sine(1, 2)),
            np.tanh(X) - X / 2 + np.sin(2),
        ),
        (
            lambda: av.models.soft_bistable(0.2, pade=(3, 3)),
            (X + X**3 / 15) / (1 + 2 * X**2 / 5) - X / 2,
        ),
    ],
)
def test_the_papers_equations(build, drift):
    f, D = jax.jit(lambda model: (model.drift(1, X), model.diffusion(1, X)))(build())
    np.testing.assert_allclose(f, drift, atol=1e-14)
    np.testing.assert_allclose(D, 0.2)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"pade": (1, 4)}, "pole"),
        ({"pade": (5, 0)}, "confine"),
        ({"pade": (1, 1)}, "confine"),
        ({"pade": 3}, "pair"),
        ({"D": -1}, "negative"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(ValueError, match=message):
        av.models.soft_bistable(**{"D": 0.2, **keywords})
