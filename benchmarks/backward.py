"""A committor at few starts and at many, beside SciPy, and an option's Greeks.

python -m benchmarks.backward
"""

from . import results, trials
from .trials import Trial

_TOL, _GRIDS = 1e-3, (41, 61, 81, 121, 161, 241, 321, 481, 641)


def measured() -> dict:
    def timed(maker: str, **setting: int | str) -> trials.Row:
        (row,) = trials.run(Trial(maker, f"backward.{maker}", setting))
        print(row, flush=True)
        return row

    figures = {"few": timed("ours", count=10), "many": timed("ours", count=10_000)}
    for points in _GRIDS:
        row = timed("differences", count=10_000, points=points)
        if row["error"] < _TOL:
            figures.setdefault("SciPy to tol", row)
    greeks = {name: timed("option", figure=name) for name in ("price", "delta", "vega")}
    return figures | {"SciPy at its finest": row} | greeks


if __name__ == "__main__":
    results.write("backward", measured())
