"""Passages between two walls, on one lattice and with fixed steps.

The box is the whole corridor, and a point is projected onto its lattice. Nothing is then decided
on the way, so this is far quicker than following the density, and smooth in the parameters. It
needs more sites where the density is much narrower than the corridor.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from .._control.engine import Problem
from .._control.pace import stage_times
from .._density.hazards import Hazards
from .._density.start import Point
from .._ground.backend import AnyArray, namespace, quietly, run_often, scan
from .._model import ends
from .._model.coordinates import inwards
from .._model.features import Watch
from .._model.sde import SDE
from .assembler import Assembler
from .box import Grid, Weights
from .layout import variables_of
from .steps import IMPLICIT
from .weak_form import WeakForm

_FIRST_STEP = 0.01  # of the time by which a wall is reached
_SMOOTH = 1e-5  # the roughness below which the point has spread enough for the hazards to count


@quietly
def is_corridor(problem: Problem) -> bool:
    """Return whether a point starts between two walls, in a model that is smooth in x and in t."""
    operator, last = problem.operator, problem.ts[-1]
    is_simple = (
        operator.size == 1 and len(operator.ends) == 2 and isinstance(problem.start, Point)
    ) and not (operator.has_rates or operator.graph.outputs[1].on_state)
    if (
        not is_simple
        or problem.t0
        or any(ends.count_discontinuities(operator))
        or len(operator.breaks())
    ):
        return False
    watch = Watch(operator, operator.coordinates.from_user(problem.start.mean), last, last)
    if not (operator.driven and watch.is_needed):
        return True
    features = watch.first(problem.t0, 12)  # those of a pulse lie close together
    return not np.any(np.diff(features[np.isfinite(features)]) < last / 30)


class Corridor:
    """The lattice and the steps for a problem, which serve other values of its parameters too."""

    def __init__(self, problem: Problem, sites: int, tau: Any, repeated: bool) -> None:
        self._operator, self._tau, self._repeated = problem.operator, tau, repeated
        behaviour = ends.behaviour(problem.operator, problem.early, problem.start.mean)
        self._variables = variables_of(
            problem.operator, behaviour, (sites,), closed=True, elastic=False
        )
        self._grid = Grid.of(self._variables, np.array(problem.operator.coordinates.bounds))
        # The steps grow in proportion to the time at first, and later are even.
        soon, last = problem.ts
        first, scale = _FIRST_STEP * soon, last / 3
        growths = np.geomspace(first / scale, np.expm1(last / scale), int(0.6 * sites))
        self.edges = np.append(0, scale * np.log1p(growths))

    def hazards(
        self, model: SDE, points: Float[np.ndarray, " S"], weights: Float[np.ndarray, " S"]
    ) -> tuple[Hazards, Float[np.ndarray, ""]]:
        """Return the hazards from a mixture of points, and the mass that left before they count."""
        operator, grid, edges = replace(self._operator, model=model), self._grid, self.edges
        zs, box = inwards(operator.frame(np.zeros(())), points[:, None])[:, 0], grid.box[0]
        is_inside = np.all((box[0] < zs) & (zs < box[1]))
        c = self._variables[0].deposit(box, zs) @ weights
        ts = stage_times(IMPLICIT.stages, edges[:-1, None], edges[1:, None]).ravel()
        assemble = Assembler(operator, self._variables, self._tau, closed=True)
        form = assemble(grid, ts if operator.driven else ts[:1])
        arrays = form, grid, np.diff(edges), c, self._tau
        rates, masses, roughness = run_often(self._repeated, _marched, *arrays)
        first = np.argmax(roughness < max(_SMOOTH, 2 * roughness.min()))
        rates = np.where(np.arange(len(rates))[:, None, None] < first, 0, rates)
        is_sound = is_inside and not form.undefined.any()
        missed = abs(1 - masses[:first].prod()) + roughness[first]
        return Hazards(edges, rates if is_sound else np.nan * rates), missed


def _marched(
    form: WeakForm, grid: Grid, spans: Float[AnyArray, " K"], c: Weights, tau: AnyArray
) -> tuple[Float[AnyArray, "K nodes E"], Float[AnyArray, " K"], Float[AnyArray, " K"]]:
    """Return each step's hazards, the share that survives it, and the roughness before it."""
    xp, stages = namespace(form, c), len(IMPLICIT.stages)

    def step(carry: tuple[Weights, AnyArray], row: Any) -> tuple[Any, Any]:
        (c, hazard), (k, h), roughness = carry, row, grid.roughness(carry[0])[0]
        growth = xp.where(roughness < 100 * _SMOOTH, xp.maximum(hazard, 0), 0)
        own = form.during(stages * k + np.arange(stages))
        path, _, probed = IMPLICIT.step(own, grid, h, c, tau, growth)
        assert probed is not None
        rates, mass = probed[:, :-1] / probed[:, -1:], grid.mass(path[-1])
        return (path[-1] / mass, rates[-1].sum()), (rates, mass * xp.exp(-growth * h), roughness)

    return scan(xp, step, (c, xp.zeros(())), (np.arange(len(spans)), spans))[1]
