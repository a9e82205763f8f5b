"""Does a GPU give the CPU's answers, and how much sooner?

python -m benchmarks.gpu       # exits with 1 if any answer differs
python -m benchmarks.gpu cpu   # a short rehearsal with no GPU, which records nothing
"""

import sys
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import avsga_jax as av

from . import results
from .problems import coupled, problem
from .trials import Job, Row, measure

_MEMBERS, _ON_A_CPU = 10_000, 32  # a CPU solves a few of a sweep's members, and its time is scaled
_PATHS = 100_000


def _moments(result: av.Solution) -> Row:
    return {"mean": np.asarray(result.mean), "cov": np.asarray(result.cov), "ok": np.all(result.ok)}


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


# Each with the gap that it may leave, in standard deviations. Rounding moves steps and reseedings.
PARTS = {
    "a moving solve": (solve, 1e-3),
    "a sweep of 10,000": (sweep, 1e-2),
    "the paper's Monte Carlo": (simulate, 6 / np.sqrt(_PATHS)),
    "a lattice in three variables": (partial(lattice, "dumbbell", 32**3), 1e-3),
    "a lattice in four variables": (partial(lattice, "pair", 20**4), 1e-3),
}


def _on(platform: str, make: Callable[[bool], Job]) -> Row:
    with jax.default_device(jax.devices(platform)[0]):
        return measure(make(platform != "cpu"), warm=True)


def _gap(ours: Row, theirs: Row) -> float:
    """The largest difference in a mean or a covariance, relative to the spread."""
    spread = np.sqrt(np.diagonal(ours["cov"], axis1=-2, axis2=-1))
    means = (ours["mean"] - theirs["mean"]) / spread
    covs = (ours["cov"] - theirs["cov"]) / spread[..., None] / spread[..., None, :]
    return float(np.maximum(np.abs(means).max(), np.abs(covs).max()))


def against_the_cpu(platform: str) -> dict[str, Row]:
    rows = {}
    for name, (make, allowed) in PARTS.items():
        runs = {"cpu": _on("cpu", make), "device": _on(platform, make)}
        gap = _gap(*runs.values())
        rows[name] = {
            "gap": gap,
            "agrees": gap <= allowed and bool(runs["cpu"]["ok"] == runs["device"]["ok"]),
            **{f"{where} {k}": run[k] for where, run in runs.items() for k in ("cold", "warm")},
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
