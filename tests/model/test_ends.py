"""What a trace leaves known of the ends is what a plain call finds."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest

import avsga_jax as av
from avsga_jax._model.ends import behaviour
from avsga_jax._model.operator import Operator


@pytest.mark.parametrize(
    ("drift", "noise", "nu", "known"),
    [
        ("a - x**3 + tanh(x)", "a", 1, True),
        ("a/x", "1", 1 + 2 * 0.7, False),
        ("a*x**-1", "1", 1 + 2 * 0.7, False),
        ("a - x", "sqrt(x)", 2 * 0.7, False),
    ],
)
def test_only_a_regular_end_is_known_under_a_trace(drift, noise, nu, known):
    model = av.SDE({"x": drift}, noise, params={"a": 0.7}, domain={"x": (0, 2)}, calculus="ito")

    def find(a):
        found = behaviour(Operator.of(model.with_params(a=a), 1), np.zeros(()), np.ones(1))
        kinds.append(isinstance(found.nu, np.ndarray))
        return found.order, found.nu

    kinds = []
    plain, traced = find(0.7), jax.jit(find)(0.7)
    assert kinds == [True, known]
    np.testing.assert_allclose(traced, plain, atol=1e-6)
    assert plain[1][0, 0] == pytest.approx(nu, abs=1e-6)


def test_an_end_may_be_a_callable_with_no_hash():
    @dataclass
    class Wall:
        speed: float

        def __call__(self, t, p):
            return 1 + self.speed * t

    model = av.SDE({"x": "-x"}, 1, domain={"x": (None, Wall(0.5))})
    assert av.solve(model, av.gaussian(0, 0.01), [1]).quantile(1.0) == pytest.approx(1.5)
