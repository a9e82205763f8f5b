"""The stationary density as the null vector of A, in a closed box that holds every well.

With ends that absorb, the same solve gives the time spent at each place by paths from the wells.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._control.results import Code, Result, first_of
from .._control.wells import Landscape
from .._ground.backend import AnyArray, constant, namespace, repeat, when
from .._ground.progress import Progress
from .._model.ends import Behaviour, behaviour
from .._model.operator import Operator
from .box import FIRST_REACH, Box, Grid, Outline, Weights, allowed, around, union
from .linear import Solver, solver
from .start import weights_of
from .stepper import MOST_ROUGHNESS
from .variables import Walled, variables_of
from .weak_form import Assembler, WeakForm

_MOST_BOXES = 50  # enough to grow a millionfold


class Settled(NamedTuple):
    grid: Grid
    form: WeakForm
    solver: tuple[Solver, Float[AnyArray, ""]]  # as `linear.solver` gave it
    c: Weights
    roughness: Float[AnyArray, " N"]
    lost: Float[AnyArray, ""]  # the mass at the faces, and what the linear solve left undone
    hopping: Float[AnyArray, ""]  # about the time that the wells take to reach their weights
    box: Box  # that would suit it
    fits: Bool[AnyArray, ""]  # the box that it was solved in will do


class Search:
    """The search for a stationary density on one lattice."""

    def __init__(
        self,
        operator: Operator,
        landscape: Landscape,
        sites: tuple[int, ...],
        tau: float,
        bar: Progress | None,
        ends: Behaviour | None = None,  # those of a stepper that is to go on here
    ) -> None:
        self.operator, self.landscape, self.tau, self.bar = operator, landscape, tau, bar
        self.xp, self.wells = namespace(operator, landscape), landscape.mixture()
        x = operator.coordinates.to_user(self.wells.means[0])
        ends = ends or behaviour(operator, np.zeros(()), x)
        self.variables = variables_of(operator, ends, sites, closed=True)
        self.assemble = Assembler(operator, self.variables, tau)

    def settle(self, box: Box | None = None) -> Settled:
        """Solve, refit the box, and so on until the box stays."""
        xp, solved = self.xp, list[Settled]()
        box = around(self.variables, self.wells, FIRST_REACH) if box is None else box

        def refit(state: tuple[Any, ...]) -> tuple[Any, ...]:
            solved[:] = [self.solved_in(state[0])]
            box, fits = constant(xp, solved[0].box), solved[0].fits
            return xp.where(fits, state[0], box), fits, state[2] + 1

        def unsettled(state: tuple[Any, ...]) -> Any:
            return ~state[1] & (state[2] < _MOST_BOXES)

        box = repeat(xp, unsettled, refit, (box, np.False_, 0))[0]
        return solved[0] if xp is np else self.solved_in(box)  # which alone is differentiated

    def verdict(self, settled: Settled) -> Code:
        holds = sum(v.holds.sum() for v in self.variables if isinstance(v, Walled))
        return first_of(
            (self.landscape.result != Result.OK, self.landscape.result),
            (holds > 0, Result.HELD),
            (~self.xp.isfinite(settled.c).all(), Result.NOT_FOUND),
            (settled.roughness.max() > MOST_ROUGHNESS, Result.TOO_COARSE),
            (~settled.fits & (settled.lost > 0.01), Result.SPREADS),
        )

    def solved_in(self, box: Box, often: bool = False) -> Settled:
        """Return the density in this box, with a solver that may be used `often`."""
        xp, variables, grid = self.xp, self.variables, Grid.of(self.variables, box)
        form, several = self.assemble(grid, np.zeros(1)).at(0), self.landscape.wells > 1
        seed = constant(xp, weights_of(self.wells, self.operator.coordinates, variables, grid))
        seed = seed / grid.mass(seed)
        solve, rate = solver(form, grid, seed, self.bar, often)
        c, undone = solve(seed)
        excess, none = constant(xp, seed - c), xp.zeros(())
        hopping = when(xp, several, lambda _: grid.l1_norm(solve(excess)[0] / rate), none)
        c = c / grid.mass(c)
        outline = Outline.of(grid, c, self.tau)
        lost = outline.exposed(grid) + undone
        core = xp.where(several, around(variables, self.wells, 1.0), np.nan)
        fitted = outline._replace(wide=union(outline.wide, core)).refitted(variables, grid, 0.15)
        # A density that is all ripple says only that the box is too wide, not where it lies.
        smaller = allowed(variables, union(0.7 * box + 0.3 * box.mean(axis=1, keepdims=True), core))
        new = xp.where(outline.roughness.max() < MOST_ROUGHNESS, fitted, smaller)
        # A dear solve is not repeated to take in a tail that is negligible already.
        enough = (c.ndim > 1) & (lost < self.tau / 10) & (xp.diff(new) >= xp.diff(box)).all()
        fits = enough | (new == box).all()
        return Settled(grid, form, (solve, rate), c, outline.roughness, lost, hopping, new, fits)
