"""Is `ok` honest? Default solves of the reference problems and of seeded random models.

python -m benchmarks.accuracy [one] [two] [three] [cases] [fixed] [paths] [passage]
                              [chain] [networks] [pitfalls]
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterable

import jax
import numpy as np

import avsga_jax as av
from tests import cases, landscapes, pitfalls, walls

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
    row |= {"moments": _moments_off(case, solution)}
    print(
        *(f"{value:.2g}" if isinstance(value, float) else value for value in row.values()),
        flush=True,
    )
    return row


def _moments_off(case: cases.Case, solution: av.Solution) -> float:
    """The worst true error of a mean or a covariance, relative to the spread; NaN if they warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", av.AccuracyWarning)
        try:
            found = zip(solution.mean, solution.cov, case.truth, strict=True)
        except av.AccuracyWarning:
            return np.nan
    worst = 0.0
    for mean, cov, (points, volumes, pdf) in found:
        masses = volumes * pdf / (volumes @ pdf)
        offsets = points - masses @ points
        true = offsets.T @ (masses[:, None] * offsets)
        sd = np.sqrt(np.diag(true))
        gaps = abs(mean - masses @ points) / sd, abs(cov - true) / np.outer(sd, sd)
        worst = max(worst, *(float(gap.max()) for gap in gaps))
    return worst


def record(rows: Iterable[dict]) -> dict:
    rows = list(rows)
    ok, true, estimate, tol = (
        np.array([r[k] for r in rows]) for k in ("ok", "true", "estimate", "tol")
    )
    moments = np.array([row.get("moments", np.nan) for row in rows])
    return {
        "models": len(rows),
        "ok": int(ok.sum()),
        "worst true error over tol, where ok": np.max((true / tol)[ok]),
        "worst error of a moment over tol, where ok": np.nanmax((moments / tol)[ok]),
        "moments that warn, where ok": int(np.isnan(moments[ok]).sum()),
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


def network(name: str) -> dict:
    """The largest relative gaps to 100,000 paths, of a default solve that may not meet `tol`."""
    (model, start), began = getattr(cases, name)(), time.perf_counter()
    solution = av.solve(model, start, [60.0])
    figures = {"seconds": time.perf_counter() - began, "estimate": float(solution.error[0])}
    truth = av.simulate(model, start, [60.0], key=jax.random.key(0), paths=10**5, dt=0.02)
    ratios = np.divide(solution.mean, truth.mean), np.diag(solution.cov[0] / truth.cov[0]) ** 0.5
    return figures | {"means": abs(ratios[0] - 1).max(), "sds": abs(ratios[1] - 1).max()}


def passage() -> dict:
    """Relative errors against formulas, and gaps to a million paths."""
    key, start, exact = jax.random.key(0), av.point(0.2), walls.wiener_formulas(1, 1, 0.2)
    figures = {}
    for tol in (1e-3, 1e-6):
        found = av.first_passage(walls.wiener(), start, tol=tol)
        pair = np.array([found.probability("high"), found.mean()])
        figures[f"wiener, {tol:g}"] = abs(pair / exact - 1).max()
    paths = av.simulate(walls.wiener(), start, [50.0], key=key, paths=10**6, dt=5e-3)
    figures["wiener by paths"] = abs(float(paths.passage_times.mean()) / exact[1] - 1)
    for D, tol, mean in (0.05, 1e-3, 729.6707), (0.02, 1e-3, 1.232135e6), (0.01, 1e-2, 3.249575e11):
        found = av.first_passage(walls.threshold(0, 1, -1, D), av.point(-1), tol=tol)
        figures[f"kramers, {D}"] = abs(float(found.mean()) / mean - 1)
    for model, until in (walls.race, 3.0), (walls.coloured, 6.0):
        start, ts = av.point([0, 0]), np.linspace(0, until, 13)[1:]
        found = av.first_passage(model(), start, until=until)
        paths = av.simulate(model(), start, ts, key=key, paths=10**6)
        gap = float(abs(found.survival(ts) - paths.survival).max())
        figures[model.__name__] = {"ok": found.ok, "gap in the survival": gap}
    return figures


def random(tol: float, *families: tuple[Callable[[int], cases.Case], int]) -> dict:
    return record(judge(family(seed), tol) for family, count in families for seed in range(count))


def silent(family: Callable[[int], tuple[bool, float]]) -> dict:
    """Of 100 problems: those that gave no warning, and their worst error over that allowed."""
    oks, errors = np.transpose([pitfalls.judged(family, seed) for seed in range(100)])
    figures = {"ok": int(oks.sum()), "worst error over that allowed": errors[oks > 0].max()}
    print(family.__name__, figures, "not ok:", np.flatnonzero(oks == 0), flush=True)
    return figures


PARTS = {
    "one": lambda: random(1e-3, (landscapes.one_variable, 300), (landscapes.awkward, 200)),
    "two": lambda: random(1e-3, (landscapes.two_variables, 50), (landscapes.awkward_pair, 50)),
    "three": lambda: random(1e-2, (landscapes.three_variables, 20)),
    "cases": named,
    "fixed": fixed,
    "paths": lambda: {name: against_paths(name, tol) for name, tol in _PATHS.items()},
    "passage": passage,
    "networks": lambda: {name: network(name) for name in ("goodwin", "cascade")},
    "pitfalls": lambda: {family.__name__: silent(family) for family in pitfalls.FAMILIES},
    "chain": lambda: against_paths("chain", 5e-2),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", av.AccuracyWarning)
    for part in sys.argv[1:] or PARTS:
        figures = PARTS[part]()
        print(part, {name: value for name, value in figures.items() if name != "rows"})
        results.write(f"accuracy-{part}", figures)
