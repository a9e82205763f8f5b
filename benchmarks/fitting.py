"""Are likelihoods right, and error bars honest?

python -m benchmarks.fitting [treasury] [starts] [sparse] [coverage] [recovery] [profiles]
"""

import sys
import time
import warnings

import jax
import numpy as np

import avsga_jax as av
from tests import autoregression, series

from . import results

# CIR on the daily 10-year Treasury rates, by its exact likelihood: estimates and standard errors.
_EXACT = {"kappa": (0.04055, 0.0435), "mu": (4.991, 2.99), "sigma": (0.433984, 0.00252)}
_EXACT_LOGLIK = 20047.090


def treasury() -> dict:
    path = series.DATA / "10yrCMrate.csv"
    if not path.exists():
        return {}
    ts, xs = av.read_series(path, time="Date", columns=["Rate"], step=1 / 252)
    cir = av.fit(series.cir_model(0.5, 4.0, 0.3), ts, xs, free=_EXACT, positive=_EXACT)
    params = {"a": 0.5, "b": -0.1, "sigma": 0.3, "gamma": 0.5}
    model = av.SDE(
        {"x": "a + b*x"},
        {"x": "sigma*x^gamma"},
        params=params,
        calculus="ito",
        domain={"x": (0, None)},
    )
    ckls = av.fit(model, ts, xs, free=params, positive=["sigma"])
    return {
        "ok": cir.ok,
        "estimates off, in standard errors": max(
            abs(cir.params[k] - v) / e for k, (v, e) in _EXACT.items()
        ),
        "standard errors off": max(abs(cir.stderr[k] / e - 1) for k, (_, e) in _EXACT.items()),
        "log-likelihood off": abs(cir.loglik - _EXACT_LOGLIK),
        "ckls": {**ckls.params, "gain in log-likelihood": ckls.loglik - cir.loglik, "ok": ckls.ok},
    }


def starts() -> dict:
    """From seeded guesses, each value between a hundredth and a hundred times its estimate."""
    if not series.DATA.exists():
        return {}
    oil = {"k": 2.43080, "m": 71.8336, "s": 45.0650}
    ou = av.SDE({"x": "k*(m - x)"}, {"x": "s"}, params=oil)
    rates = av.read_series(
        series.DATA / "10yrCMrate.csv", time="Date", columns="Rate", step=1 / 252
    )
    cir = series.cir_model(*(estimate for estimate, _ in _EXACT.values()))
    return {
        "oil": _from_guesses(ou, series.oil(), ["k", "s"], -2996.979),
        "treasury": _from_guesses(cir, rates, list(_EXACT), _EXACT_LOGLIK),
    }


def _from_guesses(best: av.SDE, data: tuple, positive: list[str], top: float) -> dict:
    def timed(factors: np.ndarray) -> tuple[bool, bool, float]:
        guess = dict(zip(best.params, factors * list(best.params.values()), strict=True))
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=av.AccuracyWarning):
            fit = av.fit(best.with_params(**guess), *data, free=guess, positive=positive)
        return abs(fit.loglik - top) < 0.05, fit.ok, time.perf_counter() - began

    good = min(timed(np.full(3, 1.2))[2] for _ in range(3))
    factors = 10 ** np.random.default_rng(0).uniform(-2, 2, (30, 3))
    reached, ok, seconds = map(np.array, zip(*map(timed, factors), strict=True))
    return {
        "reached": int(reached.sum()),
        "ok": int(ok.sum()),
        "missed while ok": int(np.sum(ok & ~reached)),
        "seconds from a good guess": good,
        "slowest over that": seconds.max() / good,
    }


def sparse() -> dict:
    """Errors in the log-likelihood, for each observation."""
    ts = np.arange(1001.0)
    xs, pairs = series.cir_series(ts), series.benes_pairs(1000, 2.0)
    exact = series.cir_loglik(ts, xs)
    found = {"avsga_jax": av.loglik(series.cir_model(), ts, xs), **_pymle(xs)}
    benes = av.loglik(series.benes_model(), *pairs) - series.benes_loglik(*pairs)
    return {"cir": {k: abs(v - exact) / 1000 for k, v in found.items()}, "benes": abs(benes) / 1000}


def _pymle(xs: np.ndarray) -> dict:
    try:
        from pymle.core import TransitionDensity
        from pymle.models import CIR
    except ModuleNotFoundError:
        return {}
    model, found = CIR(), {}
    model.params = np.array([1.0, 1.0, 0.5])
    for name in ("Euler", "Kessler", "ShojiOzaki", "AitSahalia"):
        density = getattr(TransitionDensity, f"{name}Density")(model)(xs[:-1], xs[1:], 0.0, 1.0)
        found[f"pymle, {name}"] = np.log(np.maximum(density, 1e-30)).sum()
    return found


def coverage(count: int = 100, gap: float = 0.4, rows: int = 400) -> dict:
    """How often 95% intervals cover the truth, by our likelihood and by Euler's."""
    truth, ts = {"a": 1.0, "b": 1.0, "s": 0.7}, gap * np.arange(rows)
    model = av.SDE({"x": "a*x - b*x^3"}, {"x": "s"}, params=truth)
    paths = av.simulate(model, av.point(1.0), ts, key=jax.random.key(0), paths=count, dt=1e-3)
    ours, eulers, verdicts = [], [], []
    for xs in np.asarray(paths.samples)[..., 0].T:
        eulers.append(_euler(xs, gap))
        first = model.with_params(**dict(zip(truth, np.abs(eulers[-1][0]), strict=True)))
        fit = av.fit(first, ts, xs, free=truth, positive=["b", "s"], tol=3e-3)
        ours.append([list(fit.params.values()), list(fit.stderr.values())])
        verdicts.append(fit.ok)
        print(len(ours), fit.ok, fit.components, np.round(ours[-1], 3).tolist(), flush=True)
    figures = {"ok": sum(verdicts)}
    for name, fits in {"avsga_jax": ours, "Euler": eulers}.items():
        estimates, errors = np.swapaxes(fits, 0, 1)
        covered = np.abs(estimates - list(truth.values())) <= 1.96 * errors
        figures[name] = {"covered": covered.sum(0).tolist(), "mean": estimates.mean(0).tolist()}
    return figures


def _euler(xs: np.ndarray, gap: float) -> np.ndarray:
    """Estimates and standard errors. Euler's likelihood is a linear regression."""
    design = gap * np.column_stack([xs[:-1], -(xs[:-1] ** 3)])
    slopes, (squares,), *_ = np.linalg.lstsq(design, np.diff(xs))
    variance = squares / len(design)
    errors, s = (
        np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design))),
        np.sqrt(variance / gap),
    )
    return np.array([[*slopes, s], [*errors, s / np.sqrt(2 * len(design))]])


def recovery() -> dict:
    """Lotka–Volterra from one series: how many standard errors the worst estimate is off."""
    truth = {"a": 1.0, "b": 0.5, "c": 0.3, "d": 0.8, "s1": 0.1, "s2": 0.15}
    model = av.SDE(
        {"x": "a*x - b*x*y", "y": "c*x*y - d*y"},
        {"x": "s1*x", "y": "s2*y"},
        params=truth,
        calculus="ito",
        domain={"x": (0, None), "y": (0, None)},
    )
    ts, first = 0.25 * np.arange(200), model.with_params(a=0.7, b=0.7, c=0.4, d=0.5, s1=0.2, s2=0.2)
    xs = av.simulate(model, av.point([3.0, 1.5]), ts, key=jax.random.key(0), paths=2).samples[:, 0]
    began = time.perf_counter()
    fit = av.fit(first, ts, xs, free=truth, positive=truth)
    off = max(abs(fit.params[k] - truth[k]) / fit.stderr[k] for k in truth)
    return {
        "seconds": time.perf_counter() - began,
        "ok": fit.ok,
        "size": fit.components,
        "off": off,
    }


def profiles(count: int = 100, rows: int = 100) -> dict:
    """The ends of 95% intervals on linear series, against those of the exact profile."""
    model = av.SDE({"x": "-k*(x - m)"}, {"x": "s"}, params={"k": 0.3, "m": 0.0, "s": 1.0})
    ts, errors = autoregression.GAP * np.arange(rows), []
    for seed in range(count):
        xs = autoregression.series(seed, rows, 0.6)
        fit = av.fit(model, ts, xs, free=model.params, positive=["k", "s"])
        for name, estimate in fit.params.items():
            both = fit.interval(name), autoregression.interval(xs, name)
            errors.append(abs(np.divide(*np.subtract(both, estimate)) - 1).max())
    return {"series": count, "worst, of the distance from the estimate": max(errors)}


PARTS = {part.__name__: part for part in (treasury, starts, sparse, coverage, recovery, profiles)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[1:] or PARTS:
        if figures := PARTS[part]():
            print(part, figures, flush=True)
            results.write(f"fitting-{part}", figures)
