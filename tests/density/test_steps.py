"""Derivatives of expectations of functions with steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import avsga_jax as av

STEPS = {
    "where": lambda x, k: jnp.where(x[0] > k, 1.0, 0.0),
    "comparison": lambda x, k: k <= x[0],
    "heaviside": lambda x, k: jnp.heaviside(x[0] - k, 0.5),
    "sign": lambda x, k: (1 + jnp.sign(x - k)[0]) / 2,
}


@pytest.mark.parametrize(
    "name, size", [*((name, 1) for name in STEPS), ("sign", 2), ("where", 3), ("where", 5)]
)
def test_an_indicator_has_the_density_for_its_derivative(name, size):
    def chance(p):
        density = av.gaussian(p[0] * np.ones(size), p[1] ** 2 * (np.eye(size) + 1) / 2)
        return density.expect(lambda x: STEPS[name](x, p[2]))

    z = 0.3 / 1.5
    exact = norm.pdf(z) / 1.5 * np.array([1, z, -1])
    assert_allclose(
        jax.jit(jax.grad(chance))(np.array([0, 1.5, 0.3])), exact, atol=2e-3 if size > 3 else 3e-4
    )


def test_a_digital_payoff_on_a_lattice_has_black_and_scholes_derivatives_in_its_strike():
    model = av.SDE({"S": "0.05*S"}, {"S": "0.3*S"}, calculus="ito", domain={"S": (0, None)})
    density = av.solve(model, av.point(100), [1], method="frozen")[0]

    def prices(strike):
        return density.expect(
            lambda S: jnp.where(S[0] > strike, jnp.array([1, S[0], S[0] - strike]), 0)
        )

    d = (np.log(100 / 110) + 0.05 - 0.045) / 0.3
    exact = [-norm.pdf(d) / 33, -norm.pdf(d) / 0.3, -norm.cdf(d)]
    assert_allclose(jax.jit(jax.jacfwd(prices))(110.0), exact, rtol=3e-3)
