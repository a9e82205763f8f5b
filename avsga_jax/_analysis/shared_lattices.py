"""A large checked sweep: all members are solved on the same two lattices, by compiled programs.

Each member is then judged as a plain call judges two lattices. Those that miss `tol` are left to
plain calls, which refine them further.
"""

import warnings
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from .._control.engine import Densities, Problem, Solved
from .._control.refine import Attempt, refine
from .._control.results import Result
from .._density.solution import Solution
from .._frozen.engine import Frozen, compared, on_lattice
from .._frozen.sizes import SHARES, Sites, share_kept, sites_for
from .._ground.errors import AccuracyWarning, SolveError
from .._ground.progress import Progress
from .._model.sde import SDE
from .solve import Settings, solution_of
from .sweep_driver import Job, Table, at_one_size

MANY = 200  # members, from which two programs repay their compiling


def on_shared_lattices(job: Job, table: Table, bar: Progress) -> dict[int, Solution]:
    """Return the members that meet `tol`, by their numbers."""
    members, operator, given = len(next(iter(table.values()))), job.operator, job.keywords
    # In several variables steps are explicit, and only a plain call can skip to late times.
    if members < MANY or operator.counts or (operator.size > 1 and not operator.driven):
        return {}
    if not (solved_plainly := pilots(job, table)):
        return {}
    pilot = solved_plainly[len(solved_plainly) // 2]
    problem = Problem.of(operator.model, given["start"], given["ts"], given["t0"])
    coarser = sites_for(operator, tuple(round(n / 1.25) for n in pilot.components))

    def solved(sites: Any, share: float) -> tuple[Solution, Any]:
        workspace, saved = Frozen().memory(operator.size, sites)
        keywords = {name: given[name] for name in ("start", "ts", "t0")}
        keywords |= {"sites": sites, "tau": given["tol"] / share}
        own = Job(_attempt, operator, keywords, (workspace, 3 * saved * len(problem.ts)))
        bar.update(-bar.n)
        return at_one_size(own, table, members, bar)

    runs, found = (solved(pilot.components, SHARES[1]), solved(coarser, SHARES[0])), {}
    for b in range(members):
        (own, _), _ = pair = jax.tree.map(itemgetter((b, ...)), runs)
        fine, coarse = (_as_attempt(*each) for each in pair)
        if fine.finished and coarse.finished:
            judged = compared(problem, given["tol"], fine, coarse, share_kept(fine, coarse))
            if (best := refine([judged], given["tol"], None)).is_sound:
                found[b] = own._replace(
                    error=best.error, _moment_error=None, _settings=pilot._settings
                )
    return found


def pilots(job: Job, table: Table) -> list[Any]:
    """Return plain calls in the middle and at the extremes of each parameter, by rising size.

    There are none unless each meets `tol` on a lattice. So they also vouch that the model has
    no feature too narrow for a lattice to see.
    """
    rows = np.hstack([each.reshape(len(each), -1) for each in table.values()])[:, :8]
    picks = {*rows.argmin(axis=0).tolist(), *rows.argmax(axis=0).tolist(), len(rows) // 2}
    with warnings.catch_warnings(action="error", category=AccuracyWarning):
        try:
            found = [job({name: each[b] for name, each in table.items()}) for b in sorted(picks)]
        except (AccuracyWarning, SolveError, ValueError):
            return []
    if not all(isinstance(each.components, tuple) for each in found):
        return []
    return sorted(found, key=lambda each: np.prod(each.components))


def _attempt(model: SDE, start: Any, ts: Any, t0: Any, sites: Sites, tau: float) -> Any:
    problem = Problem.of(model, start, ts, t0)
    solved = on_lattice(problem, sites, tau, None, None)
    solution = solution_of(problem, solved, Settings(tau, sites, "frozen"))
    return solution._replace(error=solved.error), solved.details["roughness"]


def _as_attempt(own: Solution, roughness: np.ndarray) -> Solved:
    densities = Densities(own._gaussians, own.method, own.defect, own._survival)
    details = {"roughness": roughness, "hopping": None}
    return Attempt(densities, Result.OK, own.error, details, bool(own._ok), own._moment_error)
