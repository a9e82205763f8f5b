"""`avsga solve`."""

from argparse import Namespace
from itertools import combinations
from time import perf_counter
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from .. import plot
from .._analysis.solve import solve
from .._density.describe import text_table
from .._density.solution import Solution
from .._density.start import start_time
from .._files.results import save
from .._ground.checks import check_increasing
from .._montecarlo.summary import Simulation
from . import output
from .check import check_solution
from .model_file import ModelFile
from .schema import MAX_TIMES

_FILES = ("solution.npz", "moments.csv", "solution.png")
_TIMES = 101


def run(arguments: Namespace) -> output.Report:
    file = ModelFile(arguments.model)
    model, start = file.model(), file.start()
    t0 = float(start_time(start, file.tables["solve"].get("t0")))  # type: ignore[arg-type]
    with file.reading("[solve]"):
        ts = read_times(file.tables["solve"], t0)
    targets = output.prepare(arguments.out, _FILES, file.sources)

    output.say(f"Solving {file.path} from t = {t0:g} to {ts[-1]:g}")
    began = perf_counter()
    with file.reading():
        settings = file.options("solve", "tol", "components", "method", "max_seconds")
        solution = solve(model, start, ts, t0=t0, **settings)
    fields = ("names", "ts", "mean", "cov", "error", "defect", "components", "method", "ok")
    figures = {field: getattr(solution, field) for field in (*fields, "survival")}
    figures["seconds"] = perf_counter() - began
    verdict = output.verdict(solution, solution.method, figures["seconds"])
    report = output.Report(figures, f"{verdict}\n\n{text_table(solution._table())}")
    if targets:  # before the check, which may take long or be refused
        save(targets[0], solution)
        output.write_csv(targets[1], moment_columns(solution))

    simulation = None
    if arguments.check:
        with file.reading("[check]"):
            simulation, checked = check_solution(model, start, t0, solution, **file.tables["check"])
        report = report.checked(checked)
    if targets:
        output.write_picture(targets[2], _picture(solution, simulation))
    return report.with_files(targets)


def read_times(given: dict[str, Any], t0: float) -> Float[np.ndarray, " T"]:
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


def moment_columns(solution: Solution) -> dict[str, Any]:
    mean, cov, names = np.asarray(solution.mean), np.asarray(solution.cov), solution.names or ()
    columns: dict[str, Any] = {"t": solution.ts}
    if solution._survival is not None:
        columns["survival"] = solution.survival
    for i, name in enumerate(names):
        columns |= {f"mean_{name}": mean[:, i], f"sd_{name}": np.sqrt(cov[:, i, i])}
    for i, j in combinations(range(len(names)), 2):
        columns[f"cov_{names[i]}.{names[j]}"] = cov[:, i, j]
    return columns | {"error": solution.error}


def _picture(solution: Solution, simulation: Simulation | None) -> Figure:
    """A row for each variable: its density over time, and at the last time."""
    names, panels = (solution.names or ())[: output.MOST_DRAWN], min(len(solution), 2)
    figure = output.figure(solution, 5 * panels, 0.6 + 2.8 * len(names))
    for name, row in zip(names, figure.subplots(len(names), panels, squeeze=False), strict=True):
        if panels > 1:
            plot.surface(solution, name, ax=row[0])
        if simulation is not None and simulation.ok and simulation.survival[-1] > 0:
            plot.compare(solution, simulation, name, ax=row[-1])
        else:
            plot.density(solution, name, ax=row[-1]).set_title(f"t = {float(solution.ts[-1]):g}")
    return figure
