"""Fits of reaction times: beside PyDDM on real ones, and the error bars on simulated ones.

python -m benchmarks.decisions [monkey] [collapsing] [full]
"""

import sys
import time
from functools import partial

import jax
import numpy as np
import pandas as pd

import avsga_jax as av
from tests import decisions, series, walls

from . import results

_GUESS = {"k": 5.0, "b": 2.0, "d": 0.1, "leak": 0.0, "r": 1.0}
_OUTLIERS = 0.02, 2.0


def _leaky() -> av.SDE:
    ends = {"domain": {"x": ("-b*exp(-r*t)", "b*exp(-r*t)")}, "absorb": walls.BOTH}
    return av.SDE({"x": "k*coh - leak*x"}, 1, params=_GUESS | {"coh": 0.0}, **ends)


def monkey() -> dict:
    """Roitman and Shadlen's first, by a leaky model whose walls collapse. Compiling is included."""
    if not series.DATA.exists():
        return {}
    table = pd.read_csv(series.DATA / "roitman_rts.csv").query("monkey == 1 and 0.1 < rt < 1.65")
    data = av.point(0), table.rt, np.where(table.correct == 1, "high", "low")
    options = {"conditions": {"coh": table.coh}, "delay": "d", "outliers": _OUTLIERS}
    began = time.perf_counter()
    fit = av.fit_passages(_leaky(), *data, free=_GUESS, **options)
    ours = {"seconds": time.perf_counter() - began, "loglik": fit.loglik, "ok": fit.ok}
    print(ours, flush=True)
    seconds, reported, params = _pyddm(table)
    true = av.loglik_passages(_leaky().with_params(**params), *data, **options)
    theirs = {"seconds": seconds, "loglik": true, "loglik on its own grid": reported}
    gap = {"avsga_jax over PyDDM, in log-likelihood": fit.loglik - true}
    return {"avsga_jax": ours | {"params": fit.params}, "PyDDM": theirs | {"params": params}, **gap}


def _pyddm(table: pd.DataFrame) -> tuple[float, float, dict]:
    """By differential evolution on its default grid, with its parameter checks off."""
    import paranoid
    import pyddm

    paranoid.settings.Settings.set(enabled=False)
    pyddm.set_log_level("ERROR")
    sample = pyddm.Sample.from_pandas_dataframe(table[["rt", "correct", "coh"]], "rt", "correct")
    ranges = {"k": (0, 20), "b": (0.5, 3), "d": (0, 0.4), "leak": (-5, 5), "r": (0.1, 10)}
    model = pyddm.gddm(
        drift=lambda x, coh, k, leak: k * coh - leak * x,
        bound=lambda t, b, r: b * np.exp(-r * t),
        nondecision="d",
        parameters=ranges,
        conditions=["coh"],
        **dict(zip(("mixture_coef", "T_dur"), _OUTLIERS, strict=True)),
    )
    began = time.perf_counter()
    model.fit(sample, fitparams={"seed": 0}, verbose=False)
    seconds = time.perf_counter() - began
    found = dict(zip(model.get_model_parameter_names(), model.get_model_parameters(), strict=True))
    found["d"] = found["nondectime"]
    return seconds, -model.get_fit_result().value(), {name: float(found[name]) for name in ranges}


def collapsing(count: int = 50, trials: int = 1000) -> dict:
    """How often 95% intervals cover the truth, in trials from `simulate`."""
    truth = {"k": 1.0, "b": 1.2, "r": 0.8, "d": 0.25}
    model, start = _leaky().with_params(**truth, coh=1.0), av.point(0)
    paths = av.simulate(model, start, [4.0], key=jax.random.key(0), paths=count * trials, dt=2e-4)
    times = np.reshape(paths.passage_times + truth["d"], (count, trials))
    ends = np.take(paths.ends, paths.passage_ends).reshape(count, trials)
    guess = model.with_params(k=0.5, b=1.0, r=0.5, d=0.1)
    fitted = partial(av.fit_passages, guess, start, free=truth, delay="d")
    covered, verdicts = [], []
    for data in zip(times, ends, strict=True):
        fit = fitted(*data)
        covered.append([abs(fit.params[k] - v) <= 1.96 * fit.stderr[k] for k, v in truth.items()])
        verdicts.append(fit.ok)
        print(len(covered), fit.ok, fit.params, flush=True)
    totals = np.sum(covered, axis=0).tolist()
    return {"sets": count, "ok": sum(verdicts), "covered": dict(zip(truth, totals, strict=True))}


def full(trials: int = 4000) -> dict:
    """The seven parameters of the full drift-diffusion model, with compiling included."""
    guess = decisions.model(mu=0.5, sv=0.5, b=0.8, z0=0.0, sz=0.2, d0=0.2, sd=0.05)
    data, truth = decisions.trials(trials), decisions.TRUTH
    options = {"vary": decisions.VARY, "delay": "d", "positive": ["sv", "b", "sz", "sd"]}
    began = time.perf_counter()
    fit = av.fit_passages(guess, decisions.start, *data, free=truth, **options)
    off = {name: (fit.params[name] - value) / fit.stderr[name] for name, value in truth.items()}
    return {"seconds": time.perf_counter() - began, "ok": fit.ok, "trials": trials, "off": off}


PARTS = {part.__name__: part for part in (monkey, collapsing, full)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[1:] or PARTS:
        if figures := PARTS[part]():
            print(part, figures, flush=True)
            results.write(f"decisions-{part}", figures)
