"""`avsga paper`."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from .._density.describe import text_table
from .._ground.progress import progress_bar
from .._paper import cases, figures, runs
from . import output

_FULL, _QUICK = (100_000, 1e-3), (20_000, 1e-2)  # Monte Carlo's paths and dt


def run(arguments: Namespace) -> output.Report:
    paths, dt = _FULL if arguments.full else _QUICK
    output.prepare(arguments.out, (), ())
    todo = cases.CASES + cases.BEYOND
    output.say(f"Solving {len(todo)} cases, with {paths:,} paths at dt = {dt:g} if driven")
    outcomes = []
    with progress_bar(None, len(todo), "cases") as bar:
        for outcome in runs.run_cases(todo, paths, dt):
            outcomes.append(outcome)
            bar.update()
    output.say("Drawing")
    targets = []
    for name, figure in figures.draw(outcomes):
        targets += output.prepare(arguments.out, [f"{name}.png"], ())
        output.write_picture(targets[-1], figure)
    numbers = {
        "cases": [_record(each) for each in outcomes if each.paper],
        "beyond": [_record(each) for each in outcomes if not each.paper],
        "monte_carlo": {"paths": paths, "dt": dt},
        "files": [*map(str, targets)],
        "ok": all(each.more.solution.ok for each in outcomes),
    }
    parts = [text_table(_table(outcomes)), _notes(outcomes, paths, dt), output.written(targets)]
    return output.Report(numbers, "\n\n".join(parts))


def _record(outcome: runs.Outcome) -> dict[str, Any]:
    case = outcome.case
    return {
        **{"model": case.system, "D": case.D, "I": case.level, "omega": case.omega or None},
        "runs": [
            {
                **{"components": run.solution.components, "error": run.error},
                **{"seconds": run.seconds, "ok": run.solution.ok},
                **{"mean": run.solution.mean[-1, 0], "variance": run.solution.cov[-1, 0, 0]},
            }
            for run in (outcome.paper, outcome.more)
            if run
        ],
        "monte_carlo_seconds": outcome.simulation_seconds,
    }


def _table(outcomes: Sequence[runs.Outcome]) -> dict[str, list[str]]:
    def error(run: runs.Run | None) -> str:
        return f"{'' if run.solution.ok else '*'}{run.error:.1e}" if run else "-"

    def time(seconds: float | None) -> str:
        return "-" if seconds is None else f"{seconds:.3f} s"

    chosen = [each.case for each in outcomes]
    return {
        "model": [case.system for case in chosen],
        "D": [f"{case.D:g}" for case in chosen],
        "drive": [f"omega {c.omega:g}" if c.driven else f"I = {c.level:g}" for c in chosen],
        "paper's K": [str(case.components or "-") for case in chosen],
        "L1": [error(each.paper) for each in outcomes],
        "time": [time(each.paper.seconds if each.paper else None) for each in outcomes],
        f"L1, K = {runs.MORE}": [error(each.more) for each in outcomes],
        f"time, K = {runs.MORE}": [time(each.more.seconds) for each in outcomes],
        "Monte Carlo": [time(each.simulation_seconds) for each in outcomes],
    }


def _notes(outcomes: Sequence[runs.Outcome], paths: int, dt: float) -> str:
    notes = [
        "L1 is the true error: against the exact formula for a constant I, and else the worst over",
        "time against a Fourier solver. Times leave out compiling. The tolerance is "
        f"{runs.PAPER_TOL:g} at the",
        f"paper's K and {runs.MORE_TOL:g} at K = {runs.MORE}. Monte Carlo has {paths:,} paths at "
        f"dt = {dt:g}.",
    ]
    soft = [each.case for each in outcomes if each.case.system == "soft" and not each.case.driven]
    if costs := [cases.distance(c, cases.stationary(c), cases.stationary(c, "tanh")) for c in soft]:
        notes.append(
            f"Soft is the paper's Pade form, itself {min(costs):.2f} to {max(costs):.2f} in L1 "
            "from true tanh."
        )
    if not all(run.solution.ok for each in outcomes for run in (each.paper, each.more) if run):
        notes.append("* The solver itself reported this size as too small.")
    return "\n".join(notes)
