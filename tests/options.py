"""A stock and a call on it, with the formulas of Black and Scholes."""

import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import avsga_jax as av

SPOTS = np.linspace(60, 140, 41)
STOCK = av.SDE(
    {"s": "0.05*s"},
    {"s": "v*s"},
    params={"v": 0.2},
    kill=0.05,
    domain={"s": (0, None)},
    calculus="ito",
)


def call(x):
    return jnp.maximum(x[0] - 100, 0)


def black_scholes(spot, t, strike=100):
    """Return d₁, and the prices of a call and of a digital call."""
    d = (np.log(spot / strike) + 0.07 * t) / (0.2 * t**0.5)
    digital = np.exp(-0.05 * t) * norm.cdf(d - 0.2 * t**0.5)
    return d, spot * norm.cdf(d) - strike * digital, digital
