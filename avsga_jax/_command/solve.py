"""`avsga solve`, and its `--check` against Monte Carlo by each variable's distribution."""

import math
from argparse import Namespace
from itertools import combinations
from time import perf_counter
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from .. import plot
from .._analysis.solve import solve
from .._density.describe import moments_table, text_table
from .._density.solution import Solution
from .._density.start import Start, start_time
from .._files.results import save
from .._ground.checks import check_increasing
from .._model.sde import SDE
from .._montecarlo.simulate import Simulation, simulate
from . import output
from .model_file import ModelFile
from .schema import MAX_TIMES

_FILES = ("solution.npz", "moments.csv", "solution.png")
_TIMES = 101
_MOST_DRAWN = 8
_PATHS, _STEPS = 20_000, 10_000
_MOST_TIMES = 11
_FALSE_ALARMS = 1e-3
_LEVELS = np.arange(1, 200) / 200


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
        settings = file.options("solve", "tol", "components", "method", "max_seconds")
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


def check(
    model: SDE,
    start: Start,
    t0: float,
    solution: Solution,
    paths: int = _PATHS,
    dt: float | None = None,
    seed: int = 0,
) -> tuple[Simulation, output.Report]:
    later = np.flatnonzero(np.asarray(solution.ts) > t0)
    if not later.size:
        raise ValueError("there is no time after the start at which to compare")
    solution = solution[
        np.unique(np.linspace(later[0], later[-1], _MOST_TIMES).round().astype(int))
    ]
    ts, names = np.asarray(solution.ts), solution.names or ()
    dt = dt or (ts[-1] - t0) / _STEPS
    output.say(f"Simulating {paths:,} paths at dt = {dt:.3g}")
    simulation = simulate(model, start, ts, key=jax.random.key(seed), paths=paths, dt=dt, t0=t0)

    gaps = _gaps(solution, simulation)
    # Dvoretzky, Kiefer and Wolfowitz's bound on sampling error, over all the comparisons at once.
    # An L1 error of e moves a probability by at most e/2.
    allowed = math.sqrt(math.log(2 * gaps.size / _FALSE_ALARMS) / (2 * paths))
    allowed += float(np.nan_to_num(np.asarray(solution.error)).max()) / 2
    row, column = np.unravel_index(gaps.argmax(), gaps.shape)
    ok = bool(simulation.ok) and bool(gaps.max() <= allowed)
    figures = {"paths": paths, "dt": dt, "ts": ts, "mean": simulation.mean}
    figures |= {"mean_stderr": simulation.mean_stderr, "gap": gaps, "allowed": allowed, "ok": ok}

    run = f"Monte Carlo ({paths:,} paths, dt = {dt:.3g})"
    if not simulation.ok:
        return simulation, output.Report(figures, f"{run} FAILED; set a smaller `dt` in [check].")
    text = (
        f"{run} {'agrees' if ok else 'DISAGREES'}.\nCumulative probabilities differ by at most "
        f"{gaps.max():.2g} ({names[column]} at t = {ts[row]:g}); up to {allowed:.2g} is expected."
    )
    if not ok:
        text += "\nIf a smaller `dt` in [check] does not close the gap, the solution is wrong."
    return simulation, output.Report(figures, text)


def _gaps(solution: Solution, simulation: Simulation) -> Float[np.ndarray, "T N"]:
    """Kolmogorov's distance between each marginal and its samples, at the marginal's quantiles."""
    samples = np.sort(np.asarray(simulation.samples), axis=1)
    times, paths, size = samples.shape
    gaps = np.empty((times, size))
    for i in range(size):
        for row, quantiles in enumerate(np.asarray(solution.marginal(i).quantile(_LEVELS))):
            below = np.searchsorted(samples[row, :, i], quantiles) / paths
            gaps[row, i] = abs(below - _LEVELS).max()
    return np.where(np.asarray(simulation.lost)[:, None] > 0, np.nan, gaps)
