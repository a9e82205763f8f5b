"""The chance of leaving by an end and the mean time until then, from every start.

Both are readings of `(−A)⁻¹c`, the time that is spent at each site. So `u = (−Aᵀ)⁻¹v`, where v is
an end's outflow for the chance, and the sites' masses for the time.
"""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._control.refine import Attempt
from .._control.results import Result, first_of
from .._control.wells import survey
from .._density.start import Point
from .._ground.backend import AnyArray, constant, either, namespace, retry
from .._ground.progress import Progress
from .backward import Crowding, Equation, Lattices, Reading, Starts, crowding_of
from .box import Box, Grid, allowed
from .elimination import MOST_STATES, accumulated
from .integers import Integer
from .linear import MOST_DENSE, integrator
from .scope import soonest
from .sizes import Sites
from .terms import Killing
from .variables import OUTWARDS
from .weak_form import WeakForm

_SPONGE, _DEPTH = 0.3, 12.0  # its share of the box, and the logarithm of what it takes out
_ENDLESS = 1e3  # times the first box: a box that is still crowded then will always be


class Exit(eqx.Module, Equation):
    """`end` is the number of an end, −1 for any, or None for the mean time."""

    starts: Starts
    recedes: Any  # the drift may carry the process off for ever
    end: int | None = eqx.field(static=True)

    @classmethod
    def of(cls, starts: Starts, end: int | None) -> "Exit":
        operator, geometry = starts.operator, starts.operator.geometry
        exits = [*geometry.exits, *geometry.count_exits]
        is_enclosed = any((i, 1 - side) in exits for i, side in exits)
        if operator.kills or is_enclosed:
            return cls(starts, np.False_, end)
        return cls(starts, survey(operator, Point(starts.usual)).recedes, end)

    def lattices(self, sites: Sites, tau: float, elastic: bool) -> Lattices:
        return Lattices(self.starts, sites, tau, elastic, soft=math.prod(sites) > MOST_DENSE[1])

    def box(self, sites: Sites, tol: float, bar: Progress | None) -> Box:
        lattices = self.lattices(sites, tol, elastic=bar is not None)
        least = lattices.least_box(self._spreads(lattices))

        def visited(grid: Grid) -> Crowding:
            """Look at where time is spent and where the process leaves, which may be far apart."""
            form = lattices.form(grid, np.zeros(1), is_search=True).at(0)
            spent = integrator(form, grid, bar)(lattices.source(grid))[0]
            flows = _outflows(form).sum(axis=0) * spent
            both = crowding_of(grid, grid.masses * spent), crowding_of(grid, flows)
            return namespace(both).maximum(*both)

        def confined() -> Box:
            first = lattices.widened(least, 0.2)
            box = lattices.search(visited, first, least, tol)
            if self.end is None:
                return box
            # Where the process wanders ever farther, what it does out there soon ceases to matter.
            is_endless = (_lengths(box) > _ENDLESS * _lengths(least))[:, None]
            return namespace(box).where(is_endless, lattices.widened(least, 3), box)

        return either(self.recedes, lambda: self._far_enough(lattices, least, tol), confined)

    def solved(
        self, lattices: Lattices, box: Box, bar: Progress | None, factorises: bool | None
    ) -> Attempt[Reading]:
        xp, grid = namespace(self, box), Grid.of(lattices.variables, box)
        form = self._form(lattices, grid)
        solve, flows = integrator(form.transposed(), grid, bar), _outflows(form)
        leaving = flows.sum(axis=0)
        wanted = grid.masses if self.end is None else leaving if self.end == -1 else flows[self.end]
        anyhow, failed = solve(leaving)
        u, failed = (anyhow, failed) if self.end == -1 else solve(wanted)
        counts = self.starts.operator.counts
        may_stay = self.recedes | (counts is not None and self._traps(lattices))
        if factorises is None:
            is_chain = grid.exact.all() and u.size <= MOST_STATES and not may_stay
            factorises = bool(is_chain and abs(1 - anyhow[~form.undefined]).max() > 1e-9)
        if factorises:  # an exit is so rare that rounding has begun to show
            u = accumulated(form.matrix().T, leaving.ravel(), wanted.ravel()).reshape(u.shape)
            anyhow = xp.ones(u.shape)
        values, chances = lattices.read(grid, xp.stack([u, anyhow]), self.starts.points)
        missing = constant(xp, 1 - chances)
        if self.end is None:
            is_endless = self._wanders_off(lattices, grid, form) | (may_stay & (missing > 1e-9))
            values = xp.where(is_endless, np.inf, values)
        scale = 1.0 if self.end is not None else xp.where(values < np.inf, values, 0).max() + 1e-300
        is_known = (values < np.inf).any()
        # With no way to stay, all that the chances lack is rounding, which a barrier magnifies.
        rounding = xp.where(may_stay | ~is_known, 0, abs(missing).max())
        own = constant(xp, lattices.roughness(grid, u) / xp.maximum(grid.l1_norm(u), scale))
        result = first_of(
            (lattices.held(grid), Result.HELD),
            (is_known & ((failed > 0) | ~xp.isfinite(missing).all()), Result.TOO_COARSE),
            (rounding > lattices.tau, Result.ROUNDING),
        )
        details = {"components": grid.masses.shape, "roughness": xp.where(is_known, own, 0)}
        details["every_state"] = grid.exact.all() & ~grid.free.any()
        reading = Reading(
            values[None], constant(xp, scale * xp.ones(1)), box, grid.masses.shape, factorises
        )
        is_finished = (result == Result.OK) | (result == Result.ROUNDING)
        return Attempt(reading, result, rounding, details, is_finished)

    def _wanders_off(self, lattices: Lattices, grid: Grid, form: WeakForm) -> Any:
        """Return whether the process recedes, or crowds the open faces of even a huge box."""
        least = lattices.least_box(self._spreads(lattices))
        is_huge = (grid.lengths > _ENDLESS * _lengths(least)).any()
        return self.recedes | either(
            is_huge, lambda: _crowds(lattices, grid, form), lambda: np.False_
        )

    def _spreads(self, lattices: Lattices) -> Float[AnyArray, " N"]:
        """Return how far each variable goes by the time of the first exits."""
        return lattices.spreads(soonest(self.starts.operator, self.starts.usual, np.zeros(())))

    def _traps(self, lattices: Lattices) -> Any:
        """Return whether an integer that moves has a wall that holds it, and is no exit."""
        operator = self.starts.operator
        pairs = zip(lattices.variables, operator.jumping, strict=True)
        holds = [v.holds for v, moves in pairs if moves and isinstance(v, Integer)]
        return namespace(holds).array(holds).any()

    def _form(self, lattices: Lattices, grid: Grid) -> WeakForm:
        """Where the process recedes, a sponge before each open face takes out what runs into it."""
        xp, form = namespace(self, grid.box), lattices.form(grid, np.zeros(1)).at(0)
        if namespace(self.recedes) is np and not self.recedes:
            return form
        rates = 0 * grid.masses
        for i, side in np.ndindex(len(grid.axes), 2):
            speed = xp.maximum(OUTWARDS[side] * form.drift(i), 0)
            speed += (speed > 0) * _DEPTH * form.diffusion(i) / _SPONGE
            rates += 4 * _DEPTH / _SPONGE * speed * _depths(grid, i, side) ** 3
        sponge = Killing(constant(xp, -rates * self.recedes), -1)
        return form._replace(terms=(*form.terms, sponge))

    def _far_enough(self, lattices: Lattices, least: Box, tol: float) -> Box:
        """Return a box from whose sponge hardly any path would come back to an end."""
        xp = namespace(self, least)

        def attempt(box: Box) -> tuple[Box, Box, Any]:
            grid = Grid.of(lattices.variables, box)
            form = self._form(lattices, grid)
            flows = _outflows(form).sum(axis=0)
            chances = integrator(form.transposed(), grid, None)(flows)[0]
            spent = integrator(form, grid, None)(lattices.source(grid))[0]
            useful = spent * chances / (abs((spent * chances).sum()) + 1e-300)
            near = [
                (useful * (_depths(grid, i, side, 1.3) > 0)).sum()
                for i, side in np.ndindex(len(grid.axes), 2)
            ]
            crowded = xp.array(near).reshape(-1, 2) > tol / 10
            wider = box + crowded * OUTWARDS * _lengths(box)[:, None] / 2
            return box, allowed(lattices.variables, wider), crowded.any()

        return retry(xp, attempt, lattices.widened(least, 1), 12 * (self.end is not None) + 1)


def _outflows(form: WeakForm) -> Float[AnyArray, "E ..."]:
    """Return the readings of what leaves by each end in unit time."""
    assert form.probes is not None
    return form.probes[:-1].reshape(-1, *form.undefined.shape)


def _lengths(box: Box) -> Float[AnyArray, " N"]:
    return box[:, 1] - box[:, 0]


def _depths(grid: Grid, i: int, side: int, width: float = 1.0) -> AnyArray:
    """Return how deep each site lies in the sponge before a face, from 0 to 1."""
    xp, nodes = namespace(grid.box), grid.axes[i].nodes
    shares = abs(nodes - grid.box[i, side]) / (width * _SPONGE * grid.lengths[i])
    depths = grid.free[i, side] * xp.maximum(1 - shares, 0)
    return depths.reshape(-1, *[1] * (len(grid.axes) - 1 - i))


def _crowds(lattices: Lattices, grid: Grid, form: WeakForm) -> Any:
    """Return whether much of the time is spent near an open face."""
    spent = grid.masses * integrator(form, grid, None)(lattices.source(grid))[0]
    near = sum(_depths(grid, i, side) for i, side in np.ndindex(len(grid.axes), 2))
    return ~(abs((spent * near).sum()) < 0.003 * abs(spent.sum()))
