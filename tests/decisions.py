"""The full drift-diffusion model, with trials simulated apart from the package."""

import numpy as np

import avsga_jax as av

TRUTH = {"mu": 1.0, "sv": 0.8, "b": 1.0, "z0": 0.1, "sz": 0.5, "d0": 0.3, "sd": 0.1}
VARY = {"v": "normal(mu, sv)", "z": "uniform(z0 - sz, z0 + sz)", "d": "uniform(d0 - sd, d0 + sd)"}


def model(**params):
    params = TRUTH | {"v": 0.0, "z": 0.0, "d": 0.0} | params
    return av.SDE({"x": "v"}, 1, params=params, domain={"x": ("-b", "b")}, absorb={"x": "both"})


def start(model):
    return av.point(model.params["z"])


def trials(count, seed=0, leak=0.0, drifts=None, dt=1e-3):
    """Return times and ends, by Euler's steps with the bridge's chance of crossing within each."""
    rng, p = np.random.default_rng(seed), TRUTH
    v = rng.normal(p["mu"], p["sv"], count) if drifts is None else drifts
    x = p["z0"] + p["sz"] * rng.uniform(-1, 1, count) * (drifts is None)
    times = p["d0"] + p["sd"] * rng.uniform(-1, 1, count) * (drifts is None) - dt / 2
    sides, rows = np.zeros(count), np.arange(count)
    while len(rows):
        after = x + (v - leak * x) * dt + np.sqrt(dt) * rng.normal(size=len(x))
        side = np.sign(x + after)
        gaps = (p["b"] - side * x) * (p["b"] - side * after)
        inside = 2 * gaps / dt > rng.exponential(size=len(x))
        times[rows], sides[rows] = times[rows] + dt, side
        x, v, rows = after[inside], v[inside], rows[inside]
    return times, np.where(sides > 0, "high", "low")
