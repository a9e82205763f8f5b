"""A stationary sweep in one variable: each member by quadrature, from the same first panels.

A few plain calls find the wells, which takes most of a call's time. The panels still reach very
far, and each member refines its own, so a well that those calls lack is not missed.
"""

from functools import reduce

import numpy as np

from .._frozen.profile import on_line
from .._frozen.tails import Line
from .._ground.backend import to_host
from .._ground.progress import Progress
from .at_rest import at_rest
from .shared_lattices import pilots
from .stationary import Stationary
from .sweep_driver import Job, Table

_MANY = 20  # members, from which the plain calls are repaid


def on_shared_panels(job: Job, table: Table, bar: Progress) -> dict[int, Stationary]:
    """Return the members that meet `tol`, by their numbers."""
    members, operator, given = len(next(iter(table.values()))), job.operator, job.keywords
    if (
        members < _MANY
        or operator.size > 1
        or operator.special
        or not (plain := pilots(job, table))
    ):
        return {}
    mixtures, found = [to_host(each._gaussians) for each in plain], {}
    rough, near = mixtures[0].rough(), reduce(np.union1d, (x.centres[0][::4] for x in mixtures))
    try:
        far = on_line(operator, rough).edges
    except ArithmeticError:
        return {}
    edges = first = np.union1d(near.clip(far[0], far[-1]), far[(far < near[0]) | (far > near[-1])])
    for b in range(members):
        try:
            model = operator.model.with_params(**{name: each[b] for name, each in table.items()})
        except ValueError:
            continue  # a plain call gives the reason
        own, t = at_rest(model, 1, given["at"])
        line = Line.of(own, rough, edges=edges)
        # A neighbour's panels need little more refining, but must not pile up.
        edges = np.union1d(line.profile.edges, first) if line and (b + 1) % _MANY else first
        if line and (solved := line.stationary(given["tol"])).is_sound:
            facts = solved.value.mixtures, own.coordinates, own.names, t, own.model
            verdict = {"error": solved.worst, "ok": True, "settings": plain[0]._settings}
            found[b] = Stationary(*facts, method="frozen", **verdict)
            bar.update()
    return found
