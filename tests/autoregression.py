"""Exact profile likelihoods of dx = −k(x − m)dt + s dW, seen at equal gaps."""

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import chi2

GAP = 0.5


def series(seed, rows, decay):
    rng, xs = np.random.default_rng(seed), [2.0]
    while len(xs) < rows:
        xs.append(2 + decay * (xs[-1] - 2) + 0.4 * rng.standard_normal())
    return np.array(xs)


def _loglik(xs, k, m=None, s=None):
    """Return the log-likelihood, with the best m and s where they are not given."""
    decay = np.exp(-k * GAP)
    errors = xs[1:] - decay * xs[:-1]
    errors = errors - (errors.mean() if m is None else m * (1 - decay))
    variance = np.mean(errors**2) if s is None else -(s**2) * np.expm1(-2 * k * GAP) / (2 * k)
    return -np.sum(errors**2 / variance + np.log(2 * np.pi * variance)) / 2


def profile(xs, name, value):
    if name == "k":
        return _loglik(xs, value)
    logs = np.linspace(-20, 5, 101)

    def loss(log_k):
        return -_loglik(xs, np.exp(log_k), **{name: value})

    best = min(logs, key=loss)
    return -minimize_scalar(loss, bounds=(best - 0.25, best + 0.25)).fun


def estimates(xs):
    slope, offset = np.polyfit(xs[:-1], xs[1:], 1)
    k, spread = -np.log(slope) / GAP, np.std(xs[1:] - slope * xs[:-1])
    return {"k": k, "m": offset / (1 - slope), "s": spread * np.sqrt(2 * k / (1 - slope**2))}


def interval(xs, name):
    """Return the 95% interval, which must close on both sides."""
    best = estimates(xs)
    level = _loglik(xs, best["k"]) - chi2.ppf(0.95, 1) / 2
    ends = best[name] + np.array([-5, 5]) if name == "m" else best[name] * np.array([1e-3, 10])
    return [brentq(lambda x: profile(xs, name, x) - level, best[name], end) for end in ends]
