"""Is `ok` honest? Default solves of the reference problems and of seeded random models.

python -m benchmarks.accuracy [one] [two] [cases]
"""

import sys
import time
import warnings
from collections.abc import Iterable

import jax
import numpy as np

import avsga_jax as av
from tests import cases, landscapes

from . import results

_LOOSER = {"banana": 3e-3, "duffing": 3e-3, "toggle": 3e-3, "ring": 1e-2}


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
    names = [name for name in cases.PAPER if "pade" not in name] + [*cases.ONE_VARIABLE, *_LOOSER]
    rows = [judge(cases.case(name), _LOOSER.get(name, 1e-3)) for name in names]
    rows += [judge(cases.case(name), 1e-6) for name in ("gene-0.5-w0.5", "soft-0.5-w0.25")]
    return record(rows) | {"rows": rows}


PARTS = {
    "one": lambda: record(judge(landscapes.one_variable(seed), 1e-3) for seed in range(200)),
    "two": lambda: record(judge(landscapes.two_variables(seed), 1e-2) for seed in range(20)),
    "cases": named,
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", av.AccuracyWarning)
    for part in sys.argv[1:] or PARTS:
        figures = PARTS[part]()
        print(part, {name: value for name, value in figures.items() if name != "rows"})
        results.write(f"accuracy-{part}", figures)
