"""Time against true error, beside the peers. Every trial has a process of its own.

python -m benchmarks.speed              # everything
python -m benchmarks.speed gene toggle  # some parts
"""

import sys
from collections.abc import Iterator

from . import results, trials
from .trials import Trial

OURS, DEFAULT, GRID, PYPDE = (
    "avsga_jax, fixed size",
    "avsga_jax, default",
    "tuned grid",
    "py-pde",
)
FROZEN, FOUND = "avsga_jax, frozen, fixed size", "avsga_jax, frozen, size found"
MOMENTS = "avsga_jax, moments, size found"
PATHS, EULER = "av.simulate", "diffrax Euler"


def _fixed(case: str, components: int, *tols: float, **more: object) -> Trial:
    setting = {"case": case, "components": components, **more}
    return Trial(OURS, "ours.solve", setting, [{"tol": tol} for tol in tols])


def _frozen(case: str, sites: list[int], tol: float) -> Trial:
    return Trial(FROZEN, "ours.frozen", {"case": case, "sites": sites, "tol": tol})


def _found(case: str) -> Trial:
    return Trial(FOUND, "ours.solve", {"case": case, "method": "frozen"}, limit=200)


def _grid(case: str, *settings: tuple, **more: object) -> Trial:
    variants = [dict(zip(("spacing", "margin", "steps"), each, strict=True)) for each in settings]
    return Trial(GRID, "grid.solve", {"case": case, **more}, variants)


def _pypde(case: str, backend: str, cells: list[int], margin: float, **stepping: float) -> Trial:
    setting = {"case": case, "backend": backend, "cells": cells, "margin": margin}
    return Trial(PYPDE, "pypde.solve", setting | stepping)


def gene() -> Iterator[Trial]:
    yield _fixed("gene", 8, 1e-1, 3e-2, 1e-2, 1e-3)
    setting = {"case": "gene", "every": True}
    yield Trial(MOMENTS, "ours.solve", setting | {"method": "moments"})
    yield Trial(DEFAULT, "ours.solve", setting)
    for sites, tol in (32, 3e-2), (36, 1e-2):
        yield _frozen("gene", [sites], tol)
    yield _found("gene")
    yield _grid("gene", (0.5, 1.5, 1300), (0.45, 2, 1600), (0.38, 2, 2200))
    yield _pypde("gene", "numba", [130], 1.7, rtol=6e-4)
    yield _pypde("gene", "numba", [200], 1.8, rtol=3e-4)
    types = [{"dtype": "float64"}, {"dtype": "float32"}]
    yield Trial(PATHS, "ours.simulate", {"case": "gene"}, types)
    yield Trial(EULER, "ours.diffrax_euler", {"case": "gene"})


def banana() -> Iterator[Trial]:
    yield _fixed("banana", 16, 1e-1, 1e-2)
    yield _fixed("banana", 32, 3e-3, 1e-3)
    yield _grid("banana", ([0.15, 0.25], 0.5, 8), ([0.1, 0.15], 1, 12))
    yield _pypde("banana", "jax", [110, 150], 0.0, dt=1e-4)


def toggle() -> Iterator[Trial]:
    yield _frozen("toggle", [32, 32], 3e-3)
    yield _found("toggle")
    yield _grid("toggle", (0.25, 0.3, 10), (0.22, 0.4, 10), (0.18, 0.5, 12), sway=1)
    yield _pypde("toggle", "jax", [48, 48], 0.3, dt=2e-2)
    yield _pypde("toggle", "jax", [80, 80], 0.4, dt=8e-3)
    yield _pypde("toggle", "jax", [150, 150], 0.5, dt=2e-3)


def dumbbell() -> Iterator[Trial]:
    yield _frozen("dumbbell", [40, 26, 26], 3e-3)
    yield _grid("dumbbell", (0.55, 0, 4), (0.5, 0.6, 5), (0.44, 0.6, 6))


def cross() -> Iterator[Trial]:
    """The dumbbell again, by moving Gaussians and by tensor trains."""
    yield _fixed("dumbbell", 24, 3e-1, 3e-2, 1e-2)
    yield Trial("fpcross", "cross.dumbbell", warm=False, limit=150)


def collapse() -> Iterator[Trial]:
    """A decision between walls that close in. PyDDM's walls must fall on its grid."""
    yield Trial(FROZEN, "ddm.ours", {"components": 32})
    yield Trial(DEFAULT, "ddm.ours")
    grids = (2e-3, 2e-4), (1.6e-3, 2.5e-4), (1.6e-3, 2e-4), (1e-3, 2.5e-4), (1e-3, 2e-4)
    yield Trial("PyDDM", "ddm.pyddm", {}, [{"dx": dx, "dt": dt} for dx, dt in grids])


def first() -> Iterator[Trial]:
    """Default calls in a new process."""
    once = {"warm": False, "limit": 240}
    for xi in (0.3, 0.6):
        yield Trial("heston", "ours.heston", {"xi": xi}, **once)
    yield Trial("counts", "ours.counts", **once)
    cells = [{"cells": 110}, {"cells": 150}]
    yield Trial("counts, SciPy", "volumes.counts", {}, cells, **once)


def six() -> Iterator[Trial]:
    """The same construction in more and more variables."""
    for size, spacing in {2: 0.36, 3: 0.27, 4: 0.28, 5: 0.28}.items():
        yield _fixed(f"six-{size}", 6, 3e-2)
        yield _grid(f"six-{size}", (spacing, 0.4, 40), sway=0.6, part=0 if size < 5 else 1)


def large() -> Iterator[Trial]:
    once = {"warm": False, "limit": 300}
    for case in ("hidden-10", "hidden-20"):
        yield Trial(DEFAULT, "ours.solve", {"case": case, "every": True}, **once)
    yield Trial(DEFAULT, "ours.solve", {"case": "six-4-2", "every": True, "tol": 1e-2}, **once)


def scaling() -> Iterator[Trial]:
    variants = [{}, {"span": 1000.0}, {"times": 1001}]
    yield Trial("solve", "ours.scaled", {}, variants)
    variants = [{"members": 32}, {"members": 100}, {"members": 1000}]  # the first compiles
    yield Trial("sweep", "ours.scaled", {}, variants, warm=False, limit=200)
    yield Trial(
        PATHS, "ours.simulate", {"case": "gene", "span": 0.1}, [{"paths": 10**5}, {"paths": 10**6}]
    )
    yield Trial(
        "gradient",
        "ours.gradient",
        {},
        [{"differentiate": False}, {"differentiate": True}],
        limit=150,
    )


PARTS = {
    part.__name__: part
    for part in (gene, banana, toggle, dumbbell, cross, collapse, first, six, large, scaling)
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"there is no part {unknown.pop()!r}; the parts are {', '.join(PARTS)}")
    for name in sys.argv[1:] or PARTS:
        rows = []
        for trial in PARTS[name]():
            for row in trials.run(trial):
                print(name, row, flush=True)
                rows.append(row)
        results.write(f"speed-{name}", {"machine": trials.elsewhere(results.machine), "rows": rows})
