"""Seeded random problems on which a result can be wrong with no sign, and their true answers.

Each family takes a seed, and returns `ok` and the worst true error over what a default call allows.
A warning counts as not `ok`.
"""

import warnings

import jax
import numpy as np
from scipy import integrate, stats

import avsga_jax as av
from tests import reference

TOL = 1e-3


def ito(drift, noise, low=None, high=None, **params):
    return av.SDE(
        {"x": drift}, {"x": noise}, params=params, calculus="ito", domain={"x": (low, high)}
    )


def student(k, centre=0, scale=1):
    model = ito("k*(c - x)", "sqrt(s^2 + (x - c)^2)", k=k, c=centre, s=scale)
    return model, stats.t(2 * k + 1, centre, scale / (2 * k + 1) ** 0.5)


def logistic(s):
    return ito("x*(1 - x)", "s*x", 0, s=s), stats.gamma(2 / s**2 - 1, scale=s**2 / 2)


def feller(shape, rate=1):
    return ito("a - k*x", "sqrt(2*x)", 0, a=shape, k=rate), stats.gamma(shape, scale=1 / rate)


def wealth(shape, scale=1):
    return ito("a - k*x", "sqrt(2)*x", 0, a=scale, k=shape - 1), stats.invgamma(shape, scale=scale)


def wright(a, b):
    return ito("a*(1 - x) - b*x", "sqrt(2*x*(1 - x))", 0, 1, a=a, b=b), stats.beta(a, b)


def lomax(shape):
    return ito("k*(1 + x)", "sqrt(2)*(1 + x)", 0, k=1 - shape), stats.lomax(shape)


def l1(density, law):
    """Return the L1 distance, as a mean over the law's quantiles where x has digits left."""
    x = law.ppf(np.linspace(0, 1, 2001)[1:-1])
    x = x[x < (1 - 1e-12) * law.support()[1]]
    return np.mean(abs(density.pdf(x) / law.pdf(x) - 1))


def moments_off(result, mean, variance):
    """Return the error relative to the spread. A finite moment that does not exist is far off."""
    found = np.ravel(result.mean), np.ravel(result.cov)
    if not np.isfinite(variance).all():
        right = np.isfinite(found).ravel().tolist() == [np.isfinite(mean), False]
        return 0.0 if right else np.inf
    return max(np.max(abs(found[0] - mean) / variance**0.5), np.max(abs(found[1] / variance - 1)))


def heavy_at_rest(seed):
    u, v, w = np.random.default_rng([10, seed]).uniform(size=3)
    scale = 10 ** (6 * v - 3)
    model, law = [
        lambda: student(5 * u**2 - 0.2, scale * (20 * w - 10), scale),
        lambda: wealth(0.5 + 8 * u, scale),
        lambda: feller(0.03 + 0.6 * u, scale),
        lambda: logistic(0.8 + 0.59 * u),
        lambda: wright(0.05 + u, 0.05 + 2 * v),
        lambda: lomax(0.5 + 6 * u),
    ][seed % 6]()
    density = av.stationary(model)
    return density.ok, max(l1(density, law) / TOL, moments_off(density, *law.stats()) / (10 * TOL))


def heavy_in_time(seed):
    """Pearson's skewed diffusion, driven in every second model, whose first two moments close."""
    rng = np.random.default_rng([11, seed])
    k, m, s, x0, A = rng.uniform([1, -1, 0.3, -2, 0], [5, 1, 3, 2, seed % 2])
    model = ito("k*(m - x) + A*sin(t)" if A else "k*(m - x)", "sqrt(s^2 + x^2)", k=k, m=m, s=s, A=A)
    ts = rng.uniform(1, 10) * np.array([0.1, 0.4, 1])

    def rates(t, y):
        return k * (m - y[0]) + A * np.sin(t), (1 - 2 * k) * y[1] + s**2 + y[0] ** 2

    true = integrate.solve_ivp(rates, (0, ts[-1]), [x0, 0], t_eval=ts, rtol=1e-9, atol=1e-12).y
    solution = av.solve(model, av.point(x0), ts)
    return solution.ok, moments_off(solution, *true) / (10 * TOL)


def hopping(seed):
    """Two wells behind a barrier of 10 to 20 kT. They exchange as two states do, to e⁻¹⁰."""
    barrier, tilt, share = np.random.default_rng([12, seed]).uniform([10, -1, 0.1], [20, 1, 2])
    D, (x, dx) = 0.25 / barrier, np.linspace(-2, 2, 8000, retstep=True)
    masses = np.exp((tilt * D * x + x**2 / 2 - x**4 / 4) / D)
    masses /= masses.sum()
    left = masses[x < 0].sum()
    time = left * (1 - left) * np.sum(dx**2 / (D * masses[abs(x) < 0.8]))
    true = masses * (1 + np.exp(-share) * ((x < 0) / left - 1))
    model = av.SDE({"x": "c + x - x^3"}, "sqrt(2*D)", params={"c": tilt * D, "D": D})
    solution = av.solve(model, av.gaussian(-1, D / 2), [share * time])
    return solution.ok, abs(solution.pdf(x)[0] * dx - true).sum() / TOL


def gradient(seed):
    """That of a smooth reading in four parameters, against differences of a spectral solver."""
    rng = np.random.default_rng([13, seed])
    p = rng.uniform([-0.5, 0.3, -0.3, 0.1], [1.5, 1, 0.3, 1])
    mean, t, wave, phase = rng.uniform([-1, 0.5, 0.2, 0], [1, 5, 2, 6])
    model = av.SDE({"x": "a*x - b*x^3 + c"}, "sqrt(2*D)", params=dict.fromkeys("abcD", 1.0))
    oks = []

    def ours(p):
        own = model.with_params(**dict(zip("abcD", p, strict=True)))
        solution = av.solve(own, av.gaussian(mean, 0.1), [t])
        oks.append(solution.ok)
        return solution.expect(lambda x: jax.numpy.sin(wave * x[0] + phase))[0]

    def true(p):
        a, b, c, D = p
        start, box = stats.norm(mean, 0.1**0.5).pdf, (-6, 6, 241)

        def drift(t, x):  # in the empty ends it would only make the reference unstable
            return np.clip(a * x - b * x**3 + c, -25, 25)

        ((x, volumes, pdf),) = reference.solve_1d(drift, D, start, [t], box, driven=False)
        return volumes * pdf @ np.sin(wave * x[:, 0] + phase)

    exact = np.array([true(p + h) - true(p - h) for h in 1e-3 * np.eye(4)]) / 2e-3
    error = np.linalg.norm(jax.grad(ours)(p) - exact) / np.linalg.norm(exact)
    return bool(oks[0]), error / (10 * TOL)


def sweeps(seed):
    """Three members far apart: passages between two walls, or stationary double wells."""
    rng = np.random.default_rng([14, seed])
    v, s = rng.uniform(0.1, 3, 3), 10 ** rng.uniform(-0.7, 0.3, 3)
    if seed % 2:
        walls = {"domain": {"x": (-1, 1)}, "absorb": {"x": "both"}}
        model = av.SDE({"x": "v"}, "s", params={"v": 1, "s": 1}, **walls)
        swept = av.sweep_passages(model, av.point(0), params={"v": v, "s": s})
        exact = np.tanh(v / s**2)
        gaps = swept.probability("high") - (1 + exact) / 2, swept.mean() * v / exact - 1
        return bool(swept.ok.all()), np.max(np.abs(gaps)) / TOL
    model = av.SDE({"x": "0.01 + v*x - x^3"}, "s", params={"v": 1, "s": 1})
    swept = av.sweep_stationary(model, params={"v": v, "s": s})
    x, dx = np.linspace(-6, 6, 6001, retstep=True)
    masses = np.exp((0.01 * x + np.outer(v, x**2) / 2 - x**4 / 4) * 2 / s[:, None] ** 2)
    gaps = swept.pdf(x) * dx - masses / masses.sum(axis=1, keepdims=True)
    return bool(swept.ok.all()), abs(gaps).sum(axis=1).max() / TOL


def judged(family, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", av.AccuracyWarning)
        ok, error = family(seed)
    return bool(ok) and not caught, float(error)


FAMILIES = heavy_at_rest, heavy_in_time, hopping, gradient, sweeps
