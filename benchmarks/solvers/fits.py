"""Fits and likelihoods, ours and a grid's in SciPy."""

import tracemalloc

import numpy as np
from scipy import linalg, optimize, special, stats

import avsga_jax as av
from tests import decisions, series

from ..trials import Job


def ice_core() -> Job:
    data, options = series.ice_core()
    return Job(lambda: av.fit(*data, **options), lambda fit: {"loglik": fit.loglik, "ok": fit.ok})


def ice_core_on_grid(points: int = 100) -> Job:
    """Finite volumes and L-BFGS-B, with a box and scales that suit this record. No error bars."""
    (model, _, ys), _ = series.ice_core()
    xs, spacing = np.linspace(-48, -35, points, retstep=True)
    guess, scales = np.array(list(model.params.values())), np.array([1, 0.2, 1, 100, 7, 16]) / 1e3

    def loss(theta: np.ndarray) -> float:
        k, b, c, m, s, e = guess + scales * theta
        offsets = xs[1:] - spacing / 2 - m
        gains = 2 * spacing * (k * offsets - b * offsets**3 + c) / s**2
        rates = np.diag(1 / special.exprel(-gains), -1) + np.diag(1 / special.exprel(gains), 1)
        step = linalg.expm(5 * (s / spacing) ** 2 * (rates - np.diag(rates.sum(axis=0))))
        masses, total = spacing * stats.norm.pdf(xs, -41, 2), 0.0
        seen = np.nan_to_num(np.exp(-((ys[:, None] - xs) ** 2) / (2 * e**2)), nan=1)
        for row, factors in enumerate(seen):
            masses = factors * (step @ masses if row else masses)
            masses /= (density := masses.sum())
            total += np.log(density)
        return np.isfinite(ys).sum() * np.log(abs(e) * np.sqrt(2 * np.pi)) - total

    def fit() -> float:
        return optimize.minimize(loss, np.zeros(6), method="L-BFGS-B", options={"eps": 1e-5}).fun

    return Job(fit, lambda least: {"loglik": -least})


def conditions(trials: int) -> Job:
    """The likelihood of a leaky model, with a drift of its own for each trial."""
    drifts = np.random.default_rng(1).uniform(-3, 3, trials)
    model = av.SDE(
        {"x": "v - x"}, 1, params={"v": 0.0}, domain={"x": (-1, 1)}, absorb={"x": "both"}
    )
    data = av.point(0.1), *decisions.trials(trials, leak=1.0, drifts=drifts)
    return Job(lambda: av.loglik_passages(model, *data, conditions={"v": drifts}, delay=0.3))


def rows(count: int) -> Job:
    """The likelihood of a noisy series in two wells, with the most bytes that its arrays take."""
    rng, xs = np.random.default_rng(0), [1.0]
    for kick in rng.normal(0, 0.7 * 0.05**0.5, 10 * count - 1):
        xs.append(xs[-1] + 0.05 * (xs[-1] - xs[-1] ** 3) + kick)
    data = av.SDE({"x": "x - x^3"}, 0.7), np.arange(count) / 2, rng.normal(xs[::10], 0.4)

    def call() -> float:
        return av.loglik(*data, observe={"x": 0.4}, start=av.gaussian(0, 1))

    def peak(_: float) -> dict:
        tracemalloc.start()
        call()
        return {"arrays": tracemalloc.get_traced_memory()[1]}

    return Job(call, peak)
