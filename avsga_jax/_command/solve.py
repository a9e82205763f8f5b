"""`avsga solve`."""

from argparse import Namespace
from itertools import combinations
from time import perf_counter
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from .. import plot
from .._density.describe import moments_table, text_table
from .._density.start import start_time
from .._files.results import save
from .._ground.checks import check_increasing
from .._montecarlo.simulation import Simulation
from .._solver.solution import Solution
from .._solver.solve import solve
from . import output
from .check import check
from .model_file import ModelFile
from .schema import MAX_TIMES

_FILES = ("solution.npz", "moments.csv", "solution.png")
_TIMES = 101
_MOST_DRAWN = 8


def run(arguments: Namespace) -> output.Report:
    file = ModelFile(arguments.model)
    model, start = file.model(), file.start()
    t0 = float(start_time(start, file.tables["solve"].get("t0")))  # type: ignore[arg-type]
    with file.reading("[solve]"):
        ts = _times(file.tables["solve"], t0)
    targets = output.prepare(arguments.out, _FILES, file.sources)

    output.say(f"Solving {file.path} from t = {t0:g} to {ts[-1]:g}")
    began = perf_counter()
    with file.reading():
        settings = file.options("solve", "tol", "components", "method")
        solution = solve(model, start, ts, t0=t0, **settings)
    figures = _figures(solution) | {"seconds": perf_counter() - began}
    lines = [_verdict(solution, figures["seconds"]), text_table(moments_table(solution))]
    if targets:  # before the check, which may take long or be refused
        save(targets[0], solution)
        output.write_csv(targets[1], _moments(solution))

    simulation = None
    if arguments.check:
        with file.reading("[check]"):
            simulation, checked = check(model, start, t0, solution, **file.tables["check"])
        figures |= {"check": checked.figures, "ok": figures["ok"] and checked.figures["ok"]}
        lines.append(checked.text)
    if targets:
        output.write_picture(targets[2], _picture(solution, simulation))
    return output.Report(
        figures | {"files": [*map(str, targets)]}, "\n\n".join([*lines, output.written(targets)])
    )


def _times(given: dict[str, Any], t0: float) -> Float[np.ndarray, " T"]:
    if "ts" in given:
        if given.keys() & {"t1", "times"}:
            raise ValueError("`ts` lists the times itself; leave out `t1` and `times`")
        if np.size(given["ts"]) > MAX_TIMES:
            raise ValueError(f"`ts` is past the limit of {MAX_TIMES:,} times")
        return check_increasing(given["ts"], "ts")
    if "t1" not in given:
        raise ValueError("give the last time, as in t1 = 10.0, or a list of times `ts`")
    if given["t1"] <= t0:
        raise ValueError(f"t1 = {given['t1']:g} must come after the start's time, {t0:g}")
    return np.linspace(t0, given["t1"], given.get("times", _TIMES))


def _figures(solution: Solution) -> dict[str, Any]:
    fields = ("names", "ts", "mean", "cov", "error", "defect", "components", "method", "ok")
    return {field: getattr(solution, field) for field in fields}


def _verdict(solution: Solution, seconds: float) -> str:
    error = np.asarray(solution.error)
    accuracy = (
        "With a fixed number of components the error is not estimated"
        if np.isnan(error).all()
        else f"The estimated L1 error is at most {np.nanmax(error):.1e}"
    )
    return (
        f"Solved by {solution.method} with {solution.components} component(s) in {seconds:.1f} s.\n"
        f"{accuracy}{'.' if solution.ok else '; the result is NOT OK.'}"
    )


def _moments(solution: Solution) -> dict[str, Any]:
    mean, cov, names = np.asarray(solution.mean), np.asarray(solution.cov), solution.names or ()
    columns: dict[str, Any] = {"t": solution.ts}
    for i, name in enumerate(names):
        columns |= {f"mean_{name}": mean[:, i], f"sd_{name}": np.sqrt(cov[:, i, i])}
    for i, j in combinations(range(len(names)), 2):
        columns[f"cov_{names[i]}.{names[j]}"] = cov[:, i, j]
    return columns | {"error": solution.error}


def _picture(solution: Solution, simulation: Simulation | None) -> Figure:
    """A row for each variable: its density over time, and at the last time."""
    names, panels = (solution.names or ())[:_MOST_DRAWN], min(len(solution), 2)
    figure = Figure(figsize=(5 * panels, 0.6 + 2.8 * len(names)), layout="constrained")
    for name, row in zip(names, figure.subplots(len(names), panels, squeeze=False), strict=True):
        if panels > 1:
            plot.surface(solution, name, ax=row[0])
        if simulation is not None and simulation.ok:
            plot.compare(solution, simulation, name, ax=row[-1])
        else:
            plot.density(solution, name, ax=row[-1]).set_title(f"t = {float(solution.ts[-1]):g}")
    if not solution.ok:
        figure.suptitle("This result is not ok", color="C3")
    return figure
