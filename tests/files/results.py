"""One result of each kind, made without a solver, so that its numbers never change.

The files in `format1/` are these, as `av.save` first wrote them. Never write them again.
"""

import jax
import jax.numpy as jnp
import numpy as np

import avsga_jax as av
from avsga_jax._density.gaussians import Gaussians
from avsga_jax._model.operator import Operator

TS = np.array([0.5, 1.0, 2.0])
SETTINGS = (("tol", 1e-3), ("components", None), ("method", "auto"))


def model():
    return av.SDE(
        {"σ": "k*(1 - σ) + a + b", "y": "-y + c + d*e"},
        {"σ": ["sqrt(σ)/2", 0], "y": [0.1, "k"]},
        params={"k": 1 / 3},
        inputs={
            "a": av.signals.sine(0.1, 2.0, 0.3),
            "b": av.signals.steps([0.0, 1.0], [0.1, 0.2]),
            "c": av.signals.sampled([0.0, 5.0], [1.0, 2.0]),
            "d": av.signals.rossler(0.02, 0.5, start=(1, 2, 0.5), horizon=10),
            "e": 0.7,
        },
        calculus="stratonovich",
        domain={"σ": (0, None)},
    )


def parts(model):
    operator = Operator.of(model, 2)
    means = np.arange(12.0).reshape(3, 2, 2) / 16
    factors = np.array([[0.5, 0], [0.25, 0.75]]) * (1 + means[..., None])
    gaussians = Gaussians(*map(jnp.asarray, (np.log([[0.25, 0.75]] * 3), means, factors)))
    return gaussians, operator.coordinates, operator.names


def solution(of=None):
    of = of or model()
    return av.Solution(
        TS, *parts(of), of, "collocation", TS / 8, TS / 1024, True, settings=SETTINGS
    )


def sweep():
    members = solution(), solution(model().with_params(k=2.0))._replace(_ok=jnp.asarray(False))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


def stationary():
    gaussians, *where = parts(model())
    first = Gaussians(*(part[0] for part in gaussians))
    verdict = {"method": "moments", "error": 2e-4, "ok": True, "settings": SETTINGS}
    return av.Stationary(first, *where, 1.5, model(), **verdict)


def simulation():
    samples, cov = np.arange(24.0).reshape(3, 4, 2), np.ones((3, 2, 2))
    moments = samples.mean(axis=1), cov, np.ones((3, 2))
    return av.Simulation(TS, samples, *moments, np.zeros(3, int), np.array(True), ("σ", "y"))


def filtered():
    found = *parts(model()), model(), "collocation", TS / 8, TS / 1024, True, SETTINGS[:2]
    return av.Filtered(TS, *found, loglik=jnp.asarray(-12.5))


def fit():
    return av.Fit(
        params={"k": 1 / 3},
        stderr={"k": np.inf},
        cov=np.array([[np.inf]]),
        loglik=-12.5,
        residuals=np.array([[0.25, 0.5], [np.nan, 0.75], [0.6, 0.1]]),
        names=("σ", "y"),
        model=model(),
        ok=False,
        message="the data cannot determine k",
        components=4,
        _settings=SETTINGS[:2],
    )


RESULTS = {
    "filtered": filtered,
    "fit": fit,
    "solution": solution,
    "sweep": sweep,
    "marginal": lambda: solution().marginal("y"),
    "density": lambda: solution()[1],
    "stationary": stationary,
    "mixture": lambda: av.Mixture([1, 3], [0.0, 2.0], [1.0, 0.25]),
    "point": lambda: av.point([1.0, 2.0]),
    "simulation": simulation,
}
