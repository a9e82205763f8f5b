"""Calls for `benchmarks.compare` to time. One that a release lacks is recorded as its failure.

python -m benchmarks.calls NAME   # prints its figures, as JSON
"""

import json
import subprocess
import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import avsga_jax as av
from tests import cases, series, walls

from .problems import last_error, problem
from .trials import Job, measure


def solve(case: str, **settings) -> Job:
    truth = problem(case)
    model, start = truth.model, truth.start
    return Job(
        lambda: av.solve(model, start, truth.ts, **settings),
        lambda solution: {"error": float(truth.l1(solution).max()), "ok": solution.ok},
    )


def function() -> Job:
    """A FitzHugh–Nagumo neuron, given as a Python function."""

    def drift(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
        return jnp.array([x[0] - x[0] ** 3 / 3 - x[1] + 0.3, 0.2 * (x[0] + 0.7 - 0.8 * x[1])])

    model, start = av.SDE(drift, 0.3), av.gaussian([0, 0], 0.1)
    return Job(lambda: av.solve(model, start, [5.0]), lambda solution: {"ok": solution.ok})


def stationary() -> Job:
    model = problem("toggle").model
    return Job(lambda: av.stationary(model), lambda density: {"ok": density.ok})


def diagram(values: int) -> Job:
    """The stationary gene at so many levels of noise. One alone is a plain call."""
    model, noises = av.models.gene(0.5), {"D": np.linspace(0.1, 1, values)}
    call = av.stationary if values == 1 else partial(av.sweep_stationary, params=noises)
    return Job(lambda: call(model), lambda found: {"ok": bool(np.all(found.ok))})


def passage(model: av.SDE, x: float, **settings) -> Job:
    start = av.point(x)
    return Job(lambda: av.first_passage(model, start, **settings), lambda found: {"ok": found.ok})


def rates() -> Job:
    model = cases.counts()[0]
    return Job(lambda: av.rates(model))


def traced(case: str, differentiate: bool, **settings) -> Job:
    """The last mean under `jit`, alone or with its derivative by the noise."""
    truth = problem(case)
    model, start = truth.model, truth.start

    def mean(D: jax.Array) -> jax.Array:
        return av.solve(model.with_params(D=D), start, truth.ts[-1:], **settings).mean[0, 0]

    run = jax.jit(jax.value_and_grad(mean) if differentiate else mean)
    return Job(lambda: run(model.params["D"]))


def unsized_gradient(case: str) -> Job:
    """The same derivative by `jax.grad` alone, with no size."""
    truth = problem(case)
    model, start = truth.model, truth.start

    def mean(D: jax.Array) -> jax.Array:
        return av.solve(model.with_params(D=D), start, truth.ts[-1:]).mean[0, 0]

    return Job(lambda: jax.value_and_grad(mean)(model.params["D"]))


def second_model() -> Job:
    """A driven model with the gene's degrees, once the gene has been solved."""
    solve("gene", **_TWELVE).call()
    model = av.SDE({"x": "5/(1 + (x - 1)^2/6) - 1.3*x + 0.2*sin(t)"}, 0.9)
    start, ts = av.gaussian(1.0, 0.5), np.linspace(0, 20, 21)
    return Job(lambda: av.solve(model, start, ts, **_TWELVE), lambda solution: {"ok": solution.ok})


def importing() -> Job:
    """All that a first solve imports, in a new process."""
    code = "import avsga_jax as av; av.SDE, av.gaussian, av.solve"
    return Job(lambda: subprocess.run([sys.executable, "-c", code], check=True).returncode)


def sweep(**settings) -> Job:
    """A thousand driven genes. The first is the one whose truth is known."""
    truth, noises = problem("gene"), {"D": np.linspace(0.5, 0.6, 1000)}
    model, start = truth.model, truth.start
    return Job(
        lambda: av.sweep(model, start, [100.0], params=noises, **settings),
        lambda swept: {"error": last_error(truth, swept[0][-1]), "ok": bool(np.all(swept.ok))},
    )


def treasury() -> Job:
    """The fit of CIR to daily rates."""
    path, free = series.DATA / "10yrCMrate.csv", ["kappa", "mu", "sigma"]
    data = av.read_series(path, time="Date", columns=["Rate"], step=1 / 252)
    call = partial(av.fit, series.cir_model(0.5, 4.0, 0.3), *data, free=free, positive=free)
    return Job(call, lambda fit: {"ok": fit.ok, "loglik": fit.loglik})


_TWELVE = {"method": "moments", "components": 12}
_LATTICE = {"method": "frozen", "components": 45**2}
CALLS = {
    **{case: partial(solve, case) for case in ("gene", "toggle", "duffing", "ring", "ou")},
    "function": function,
    "stationary": stationary,
    "rates": rates,
    "passage": lambda: passage(walls.collapse(), 0.0, until=4),
    "barrier": lambda: passage(walls.threshold(0, 1, -1, 0.05), -1.0),
    "six": partial(solve, "six-6"),
    "gene-40": partial(solve, "gene", method="frozen", components=40),
    "passage-32": lambda: passage(walls.collapse(), 0.0, until=4, components=32),
    "value": partial(traced, "toggle", False, **_LATTICE),
    "gradient": partial(traced, "toggle", True, **_LATTICE),
    "sweep": partial(sweep, components=40, tol=1e-2, method="frozen"),
    "sweep-50": partial(sweep, components=50, method="frozen"),
    "sweep-checked": sweep,
    "diagram-1": partial(diagram, 1),
    "diagram": partial(diagram, 200),
    **{f"unsized-{case}": partial(unsized_gradient, case) for case in ("gene", "toggle")},
    "import": importing,
    "treasury": treasury,
    "moments": partial(solve, "gene", method="moments"),
    "moments-12": partial(solve, "gene", **_TWELVE),
    "moments-gradient": partial(traced, "gene", True, **_TWELVE),
    "moments-second": second_model,
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # a solve's own verdict is recorded as `ok`
    print(json.dumps(measure(CALLS[sys.argv[1]](), warm=True), default=float))
