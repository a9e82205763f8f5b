"""Is `ok` honest? Default solves of the reference problems and of seeded random models.

python -m benchmarks.accuracy [one] [two] [three] [cases] [fixed] [paths] [chain]
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterable

import jax
import numpy as np

import avsga_jax as av
from tests import cases, landscapes

from . import results
from .problems import coupled

_PLANAR = ("banana", "duffing", "toggle", "ring")
_PATHS = {"dumbbell": 1e-3, "lorenz": 1e-3, "repressilator": 1e-2, "pair": 3e-2}


def judge(case: cases.Case, tol: float) -> dict:
    model, start, began = case.model, case.start, time.perf_counter()
    try:
        solution = av.solve(model, start, case.ts, tol=tol)
    except av.SolveError:
        return {"name": case.name, "tol": tol, "ok": False, "true": np.nan, "estimate": np.nan}
    row = {"name": case.name, "tol": tol, "seconds": time.perf_counter() - began}
    row |= {"ok": solution.ok, "method": solution.method, "size": solution.components}
    row |= {"true": case.l1(solution).max(), "estimate": float(solution.error.max())}
    print(
        *(f"{value:.2g}" if isinstance(value, float) else value for value in row.values()),
        flush=True,
    )
    return row


def record(rows: Iterable[dict]) -> dict:
    rows = list(rows)
    ok, true, estimate, tol = (
        np.array([r[k] for r in rows]) for k in ("ok", "true", "estimate", "tol")
    )
    return {
        "models": len(rows),
        "ok": int(ok.sum()),
        "worst true error over tol, where ok": np.max((true / tol)[ok]),
        "worst true error over estimate": np.nanmax(true / estimate),
        "median true error over estimate": np.nanmedian(true / estimate),
    }


def named() -> dict:
    names = [name for name in cases.PAPER if "pade" not in name] + [*cases.ONE_VARIABLE, *_PLANAR]
    rows = [judge(cases.case(name), 1e-3) for name in names]
    rows += [judge(cases.case(name), 1e-4) for name in cases.WALLS]
    rows += [judge(cases.case(name), 1e-6) for name in ("soft-0.5-w0.25", "toggle")]
    rows += [judge(cases.case("gene-0.5-w0.5"), tol) for tol in (1e-6, 1e-8)]
    return record(rows) | {"escape rate off": escape_rate(), "rows": rows}


def fixed() -> dict:
    """True errors with a given number of components."""

    def error(name: str, components: int, tol: float, model: av.SDE | None = None) -> float:
        case = cases.case(name)
        solution = av.solve(
            model or case.model, case.start, case.ts, components=components, tol=tol
        )
        return case.l1(solution).max()

    driven = [n for n in cases.PAPER if "-w" in n and ("gene" in n or "pade" in n)]
    figures = {f"{name}, 16": error(name, 16, 1e-4) for name in driven}
    figures |= {f"{name}, 32": error(name, 32, 1e-3) for name in ("student", "banana", "duffing")}
    pade = av.models.soft_bistable(0.2, av.signals.rossler(0.02, 0.5), pade=(7, 6))
    return figures | {"soft-0.2-w0.5 by Padé [7/6], 16": error("soft-0.2-w0.5", 16, 1e-4, pade)}


def escape_rate() -> float:
    """The relative error in the rate at which the mean decays."""
    case = cases.case("escape")
    early, late = av.solve(case.model, case.start, [50.0, 100.0]).mean[:, 0]
    return abs(np.log(early / late) / 50 / 0.00277614 - 1)


def against_paths(name: str, tol: float) -> dict:
    """The largest gap to a million paths in a mean or a covariance, in standard deviations."""
    model, start, ts = coupled(name)
    began, key = time.perf_counter(), jax.random.key(0)
    solution = av.solve(model, start, ts, tol=tol)
    seconds = time.perf_counter() - began
    truth = av.simulate(model, start, ts, key=key, paths=10**6, dt=ts[-1] / 4000)
    sd = np.sqrt(np.diagonal(truth.cov, axis1=1, axis2=2))
    figures = {"tol": tol, "ok": solution.ok, "size": solution.components, "seconds": seconds}
    return figures | {
        "estimate": float(solution.error.max()),
        "means": np.max(np.abs(solution.mean - truth.mean) / sd, axis=1).tolist(),
        "covs": np.max(
            np.abs(solution.cov - truth.cov) / sd[:, None] / sd[..., None], (1, 2)
        ).tolist(),
    }


def random(tol: float, *families: tuple[Callable[[int], cases.Case], int]) -> dict:
    return record(judge(family(seed), tol) for family, count in families for seed in range(count))


PARTS = {
    "one": lambda: random(1e-3, (landscapes.one_variable, 300), (landscapes.awkward, 200)),
    "two": lambda: random(1e-3, (landscapes.two_variables, 50), (landscapes.awkward_pair, 50)),
    "three": lambda: random(1e-2, (landscapes.three_variables, 20)),
    "cases": named,
    "fixed": fixed,
    "paths": lambda: {name: against_paths(name, tol) for name, tol in _PATHS.items()},
    "chain": lambda: against_paths("chain", 5e-2),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", av.AccuracyWarning)
    for part in sys.argv[1:] or PARTS:
        figures = PARTS[part]()
        print(part, {name: value for name, value in figures.items() if name != "rows"})
        results.write(f"accuracy-{part}", figures)
