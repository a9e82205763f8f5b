"""Calls that every release understands, for `benchmarks.compare` to time.

python -m benchmarks.calls NAME   # prints its figures, as JSON
"""

import json
import sys
import warnings
from functools import partial

import jax
import numpy as np

import avsga_jax as av
from tests import series

from .problems import last_error, problem
from .trials import Job, measure


def solve(case: str, **settings) -> Job:
    truth = problem(case)
    model, start = truth.model, truth.start
    return Job(
        lambda: av.solve(model, start, truth.ts, **settings),
        lambda solution: {"error": float(truth.l1(solution).max()), "ok": solution.ok},
    )


def gradient() -> Job:
    """Of driven gene's last mean by the noise, with 12 components."""
    truth = problem("gene")
    model, start = truth.model, truth.start

    def mean(D: jax.Array) -> jax.Array:
        return av.solve(model.with_params(D=D), start, [100.0], components=12).mean[0, 0]

    run = jax.jit(jax.value_and_grad(mean))
    return Job(lambda: run(0.5), lambda result: {"derivative": float(result[1])})


def treasury() -> Job:
    path, free = series.DATA / "10yrCMrate.csv", ["kappa", "mu", "sigma"]
    ts, xs = av.read_series(path, time="Date", columns=["Rate"], step=1 / 252)
    return Job(
        lambda: av.fit(series.cir_model(0.5, 4.0, 0.3), ts, xs, free=free, positive=free),
        lambda fit: {"loglik": float(fit.loglik), "ok": fit.ok},
    )


def sweep(**settings) -> Job:
    """A thousand driven genes. The first is the one whose truth is known."""
    truth, noises = problem("gene"), {"D": np.linspace(0.5, 0.6, 1000)}
    model, start = truth.model, truth.start
    return Job(
        lambda: av.sweep(model, start, [100.0], params=noises, **settings),
        lambda swept: {"error": last_error(truth, swept[0][-1]), "ok": bool(np.all(swept.ok))},
    )


def simulate() -> Job:
    """The paper's Monte Carlo run."""
    truth, key = problem("gene"), jax.random.key(0)
    model, start = truth.model, truth.start
    return Job(lambda: av.simulate(model, start, [100.0], key=key, paths=100_000, dt=1e-3))


REPEATED = {
    "gene": partial(solve, "gene"),
    "gene-12": partial(solve, "gene", components=12),
    "gradient": gradient,
    "six": partial(solve, "six-6"),
    "treasury": treasury,
    "sweep": partial(sweep, components=8, tol=1e-2),
    "sweep-frozen": partial(sweep, components=40, tol=1e-2, method="frozen"),
}
ONCE = {
    "simulate": simulate,
    **{case: partial(solve, case, tol=1e-2) for case in ("toggle", "duffing", "ring")},
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # a solve's own verdict is recorded as `ok`
    name = sys.argv[1]
    print(json.dumps(measure((REPEATED | ONCE)[name](), warm=name in REPEATED), default=float))
