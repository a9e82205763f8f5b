"""Time against true error, beside the peers. Every trial has a process of its own.

python -m benchmarks.speed              # everything
python -m benchmarks.speed gene toggle  # some parts
"""

import sys
import tempfile
from collections.abc import Iterator

from . import results, trials
from .trials import Trial

OURS, DEFAULT, GRID, PYPDE = "avsga_jax, fixed size", "avsga_jax, default", "tuned grid", "py-pde"
PATHS, EULER = "av.simulate", "diffrax Euler"


def _fixed(case: str, components: int, *tols: float, **more: object) -> Trial:
    setting = {"case": case, "components": components, **more}
    return Trial(OURS, "ours.solve", setting, [{"tol": tol} for tol in tols])


def _grid(case: str, *settings: tuple, **more: object) -> Trial:
    variants = [dict(zip(("spacing", "tail", "steps"), each, strict=True)) for each in settings]
    return Trial(GRID, "grid.solve", {"case": case, **more}, variants)


def gene() -> Iterator[Trial]:
    yield _fixed("gene", 5, 1e-1, 3e-2, 1e-2, method="collocation")
    yield _fixed("gene", 8, 3e-2, 1e-2, 3e-3, 1e-3)
    yield Trial(
        f"{OURS}, 101 times",
        "ours.solve",
        {"case": "gene", "components": 8, "tol": 3e-3, "every": True},
    )
    yield Trial(DEFAULT, "ours.solve", {"case": "gene", "every": True})
    with tempfile.TemporaryDirectory() as cache:
        for label in ("filling the cache", "with a warm cache"):
            yield Trial(
                f"{DEFAULT}, {label}", "ours.solve", {"case": "gene", "every": True, "cache": cache}
            )
    yield _grid("gene", (0.8, 1e-4, 700), (0.6, 1e-5, 1100), (0.45, 1e-6, 1800))
    for cells in (80, 160):
        setting = {"case": "gene", "cells": [cells], "tail": 1e-6, "backend": "numba"}
        yield Trial(PYPDE, "pypde.solve", setting, [{"rtol": 1e-3}])
    yield Trial(
        PATHS, "ours.simulate", {"case": "gene"}, [{"dtype": "float64"}, {"dtype": "float32"}]
    )
    yield Trial(EULER, "ours.diffrax_euler", {"case": "gene"})


def banana() -> Iterator[Trial]:
    yield _fixed("banana", 16, 1e-1, 3e-2, 1e-2)
    yield _fixed("banana", 48, 1e-3)
    yield _grid("banana", ([0.25, 0.25], 1e-4, 8))
    setting = {"case": "banana", "cells": [110, 150], "tail": 1e-4, "backend": "jax", "dt": 1e-4}
    yield Trial(PYPDE, "pypde.solve", setting)


def toggle() -> Iterator[Trial]:
    yield _fixed("toggle", 12, 1e-1, 3e-2, 1e-2)
    yield _grid("toggle", (0.28, 1e-4, 4), (0.2, 1e-5, 6))
    for cells, dt in ((40, 2e-2), (56, 1e-2)):
        setting = {"case": "toggle", "cells": [cells] * 2, "tail": 1e-4, "backend": "jax", "dt": dt}
        yield Trial(PYPDE, "pypde.solve", setting)


def dumbbell() -> Iterator[Trial]:
    yield _fixed("dumbbell", 16, 3e-2, 1e-2)
    yield _grid("dumbbell", (0.55, 1e-4, 4))
    yield Trial("fpcross", "cross.dumbbell", warm=False, limit=150)


def six() -> Iterator[Trial]:
    """The same construction in more and more variables."""
    for size in (2, 3, 4, 5):
        yield _fixed(f"six-{size}", 6, 1e-2, 3e-3)
        yield _grid(f"six-{size}", (0.36, 1e-5, 40), part=0 if size < 5 else 4)
    yield Trial(DEFAULT, "ours.solve", {"case": "six-6"})
    yield Trial(PATHS, "ours.simulate", {"case": "six-6", "span": 0.2})


def large() -> Iterator[Trial]:
    once = {"warm": False, "limit": 300}
    yield Trial(DEFAULT, "ours.solve", {"case": "six-10", "every": True}, **once)
    yield Trial(DEFAULT, "ours.solve", {"case": "six-4-2", "every": True, "tol": 1e-2}, **once)
    for case in ("repressilator", "chain"):
        setting = {"case": case, "paths": 1_000_000, "dt": 2e-3, "tol": 5e-2}
        yield Trial(DEFAULT, "ours.against_paths", setting, **once)


def scaling() -> Iterator[Trial]:
    variants = [{}, {"span": 1000.0}, {"times": 1001}]
    yield Trial("solve", "ours.scaled", {}, variants)
    yield Trial(
        "sweep",
        "ours.scaled",
        {},
        [{"members": 32}, {"members": 100}, {"members": 1000}],
        warm=False,
    )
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


PARTS = {part.__name__: part for part in (gene, banana, toggle, dumbbell, six, large, scaling)}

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
