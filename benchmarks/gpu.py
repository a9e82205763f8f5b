"""Does a GPU give the CPU's answers, and how much sooner?

python -m benchmarks.gpu       # exits with 1 if any answer differs, or fails on either side
python -m benchmarks.gpu cpu   # a short rehearsal with no GPU, which records nothing
"""

import sys
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import avsga_jax as av
from tests import walls

from . import results
from .problems import coupled, problem
from .trials import Job, Row, measure

_MEMBERS, _ON_A_CPU = 10_000, 32  # a CPU solves a few of a sweep's members, and its time is scaled
_PATHS = 100_000


def _moments(result: av.Solution) -> Row:
    """Return the means and covariances, with the spreads as their units."""
    mean, cov = np.asarray(result.mean), np.asarray(result.cov)
    spread = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
    units = np.append(spread, spread[..., None] * spread[..., None, :])
    return {"values": np.append(mean, cov), "units": units, "ok": np.all(result.ok)}


def _numbers(*values: jax.Array, ok: bool = True) -> Row:
    """Return numbers that are their own units. One that failed is NaN."""
    return {"values": np.hstack(values), "units": abs(np.hstack(values)), "ok": ok}


def _gene() -> tuple[av.SDE, av.Density]:
    drive = av.signals.rossler(alpha=0.02, omega=0.5)
    return av.models.gene(D=0.5, drive=drive), av.gaussian(2.0, 1.0)


def solve(whole: bool) -> Job:
    return Job(partial(av.solve, *_gene(), problem("gene").ts, components=12), _moments)


def sweep(whole: bool) -> Job:
    count = _MEMBERS if whole else _ON_A_CPU
    noises = {"D": np.random.default_rng(0).uniform(0.3, 1.0, _MEMBERS)[:count]}
    call = partial(av.sweep, *_gene(), [100.0], params=noises, components=8)
    return Job(call, lambda swept: _moments(swept[:_ON_A_CPU]), scale=_MEMBERS / count)


def simulate(whole: bool) -> Job:
    options = {"key": jax.random.key(0), "paths": _PATHS, "dt": 1e-3}
    return Job(partial(av.simulate, *_gene(), [100.0], **options), _moments)


def lattice(name: str, sites: int, whole: bool) -> Job:
    settings = {"method": "frozen", "components": sites, "tol": 3e-2}
    return Job(partial(av.solve, *coupled(name), **settings), _moments)


def gradient(whole: bool) -> Job:
    model, start = _gene()

    def mean(noise: float) -> jax.Array:
        return av.solve(model.with_params(D=noise), start, [10.0], components=12).mean[0, 0]

    return Job(partial(jax.jit(jax.value_and_grad(mean)), 0.5), lambda pair: _numbers(*pair))


def passage(whole: bool) -> Job:
    call = partial(av.first_passage, walls.collapse(), av.point(0.0), until=1.0)
    return Job(call, lambda found: _numbers(found.survival(np.array([0.5, 1])), ok=found.ok))


def likelihood(whole: bool) -> Job:
    ts, xs = np.arange(200.0), 2 + np.random.default_rng(0).normal(0, 0.5, 200)
    return Job(partial(av.loglik, av.models.gene(D=0.5), ts, xs, components=4), _numbers)


# Each with the gap that it may leave, in its own units. Rounding moves steps and reseedings.
PARTS = {
    "a moving solve": (solve, 1e-3),
    "a sweep of 10,000": (sweep, 1e-2),
    "the paper's Monte Carlo": (simulate, 6 / np.sqrt(_PATHS)),
    "a lattice in three variables": (partial(lattice, "dumbbell", 32**3), 1e-3),
    "a lattice in four variables": (partial(lattice, "pair", 20**4), 1e-3),
    "a gradient": (gradient, 1e-2),
    "a first passage": (passage, 1e-3),
    "a likelihood": (likelihood, 1e-4),
}


def _on(platform: str, make: Callable[[bool], Job]) -> Row:
    with jax.default_device(jax.devices(platform)[0]):
        try:
            return measure(make(platform != "cpu"), warm=True)
        except (RuntimeError, ValueError) as error:
            print(f"on the {platform}: {error}", file=sys.stderr)
            return _numbers(np.nan, ok=False) | {"cold": np.nan, "warm": np.nan}


def compared(cpu: Row, device: Row, allowed: float) -> Row:
    """Return the largest gap, and whether both sides succeeded and are that close."""
    gap = float(np.max(abs(cpu["values"] - device["values"]) / cpu["units"]))
    return {"gap": gap, "agrees": bool(gap <= allowed and cpu["ok"] and device["ok"])}


def against_the_cpu(platform: str) -> dict[str, Row]:
    rows = {}
    for name, (make, allowed) in PARTS.items():
        runs = {"cpu": _on("cpu", make), "device": _on(platform, make)}
        rows[name] = compared(*runs.values(), allowed) | {
            f"{where} {k}": run[k] for where, run in runs.items() for k in ("cold", "warm")
        }
        print(name, rows[name], flush=True)
    return rows


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    platform = "cpu" if sys.argv[1:] == ["cpu"] else "gpu"
    if platform == "gpu" and jax.default_backend() != "gpu":
        sys.exit('JAX finds no GPU; install "avsga-jax[cuda]", or rehearse with the argument cpu')
    rows = against_the_cpu(platform)
    if platform == "gpu":
        results.write("gpu", {"machine": results.machine(), "rows": rows})
    sys.exit(not all(row["agrees"] for row in rows.values()))
