"""Simulated series whose likelihood is known exactly, for the tests and the benchmarks."""

from pathlib import Path

import numpy as np
from scipy import stats

import avsga_jax as av

DATA = Path(__file__).parents[2] / "shared" / "data"


def cir_model(kappa=1.0, mu=1.0, sigma=0.5):
    return av.SDE(
        {"x": "kappa*(mu - x)"},
        {"x": "sigma*sqrt(x)"},
        params={"kappa": kappa, "mu": mu, "sigma": sigma},
        calculus="ito",
        domain={"x": (0, None)},
    )


def cir_law(x, gap, kappa=1.0, mu=1.0, sigma=0.5):
    scale = sigma**2 * (1 - np.exp(-kappa * gap)) / (4 * kappa)
    return stats.ncx2(4 * kappa * mu / sigma**2, x * np.exp(-kappa * gap) / scale, scale=scale)


def cir_series(ts, seed=0):
    rng, xs = np.random.default_rng(seed), [1.0]
    for gap in np.diff(ts):
        xs.append(cir_law(xs[-1], gap).rvs(random_state=rng))
    return np.array(xs)


def cir_loglik(ts, xs, **params):
    return cir_law(xs[:-1], np.diff(ts), **params).logpdf(xs[1:]).sum()


def benes_model():
    return av.SDE({"x": "a*tanh(x)"}, {"x": 1.0}, params={"a": 1.0})


def benes_pairs(count, gap, seed=0):
    """Independent short series that begin near the barrier, where the density splits."""
    rng = np.random.default_rng(seed)
    starts = rng.normal(0, 1.5, count)
    signs = np.where(rng.random(count) < (1 + np.tanh(starts)) / 2, 1, -1)
    ends = starts + signs * gap + np.sqrt(gap) * rng.standard_normal(count)
    return [np.array([0, gap])] * count, list(np.column_stack([starts, ends]))


def benes_loglik(ts, xs):
    (starts, ends), gap = np.transpose(xs), ts[0][1]
    tilt = np.log(np.cosh(ends) / np.cosh(starts)) - gap / 2
    return np.sum(stats.norm.logpdf(ends, starts, np.sqrt(gap)) + tilt)


def oil():
    """Daily prices of West Texas crude from FRED, in years."""
    return av.read_series(DATA / "DCOILWTICO.csv", time="DATE", columns="DCOILWTICO", unit="year")


def ice_core():
    """A model of two wells with NGRIP's oxygen isotopes before 27,000 years ago, and options."""
    ages, values = av.read_series(DATA / "NGRIP_10yr.csv", time="Age_BP", columns="d18O")
    old = ages > 27000
    guess = {"k": 0.003, "b": 0.001, "c": 0.0, "m": -41.0, "s": 0.15, "e": 0.6}
    model = av.SDE({"x": "k*(x - m) - b*(x - m)^3 + c"}, {"x": "s"}, params=guess)
    options = {"positive": ["b", "s", "e"], "observe": {"x": "e"}, "start": av.gaussian(-41, 4)}
    return (model, -ages[old][::-1], values[old][::-1, 0]), options | {"free": list(guess)}


def gompertz(rows=2000, gap=10.0, k=0.003, m=5.0, s=0.074):
    """A model with a poor guess, a series, and the exact estimates: log c is a linear process."""
    rng, decay, ys = np.random.default_rng(0), np.exp(-k * gap), [m]
    for z in rng.normal(size=rows - 1):
        ys.append(m + decay * (ys[-1] - m) + s * np.sqrt((1 - decay**2) / (2 * k)) * z)
    slope, intercept = np.polyfit(ys[:-1], ys[1:], 1)
    variance, rate = np.var(ys[1:] - slope * np.array(ys[:-1])), -np.log(slope) / gap
    exact = rate, intercept / (1 - slope), np.sqrt(2 * rate * variance / (1 - slope**2))
    options = {"calculus": "stratonovich", "domain": {"c": (0, None)}}
    guess = dict.fromkeys("kms", 1.0)
    model = av.SDE({"c": "k*(m - log(c))*c"}, {"c": "s*c"}, params=guess, **options)
    return model, gap * np.arange(rows), np.exp(ys), exact
