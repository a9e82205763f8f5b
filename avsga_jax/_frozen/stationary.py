"""The stationary density as the null vector of A, in a closed box that holds every well.

With ends that absorb, the same solve gives the time spent at each place by paths from the wells.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._control.results import RESULTS, Code, Result, first_of
from .._control.wells import Landscape
from .._ground.backend import AnyArray, choose, constant, namespace, repeat, when
from .._ground.progress import Progress
from .._model.ends import Behaviour, behaviour
from .._model.operator import Operator
from .assembler import Assembler
from .box import FIRST_REACH, Box, Grid, Outline, Weights, allowed, around, union
from .integers import MOST_STATES, Integer
from .jumps import Jumps
from .layout import variables_of
from .linear import LEAK, Solver, solver
from .start import weights_of
from .stepper import MOST_ROUGHNESS
from .variables import Walled
from .weak_form import WeakForm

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
        elastic: bool = False,  # an integer has as many sites as it needs
        ends: Behaviour | None = None,  # those of a stepper that is to go on here
    ) -> None:
        self.operator, self.landscape, self.tau, self.bar = operator, landscape, tau, bar
        self.xp, self.wells = namespace(operator, landscape), landscape.mixture()
        x = operator.coordinates.to_user(self.wells.means[0])
        ends = ends or behaviour(operator, np.zeros(()), x)
        self.variables = variables_of(operator, ends, sites, closed=True, elastic=elastic)
        if elastic and operator.size == 1 and operator.counts and landscape.wells > 1:
            # Only a site for each value keeps the weights of wells that hardly exchange.
            self.variables = (replace(self.variables[0], widest=MOST_STATES // 10),)  # type: ignore[call-arg]
        self.assemble = Assembler(operator, self.variables, tau, closed=True)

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
        dies = sum(v.holds.sum() for v in self.variables if isinstance(v, Integer))
        undefined, strayed = self._faults(settled)
        return first_of(
            (self.landscape.result != Result.OK, self.landscape.result),
            (holds > 0, Result.HELD),
            (dies > 0, Result.UNCONFINED),
            (~self.xp.isfinite(settled.c).all(), Result.NOT_FOUND),
            (undefined > self.tau + settled.roughness.sum(), Result.NEGATIVE_RATE),
            (strayed > self.tau + settled.roughness.sum(), Result.STRAYS),
            (settled.roughness.max() > MOST_ROUGHNESS, Result.TOO_COARSE),
            (~settled.fits & (settled.lost > 0.01), Result.SPREADS),
        )

    def _faults(self, settled: Settled) -> tuple[Any, Any]:
        """Return the mass at which a rate is negative, and the share of the jumps that stray."""
        if (jumps := settled.form.jumps) is None:
            return 0.0, 0.0
        masses = settled.grid.masses * settled.c
        share = jumps.escaping(masses)[1] / ((jumps.rates * masses).sum() + 1e-300)
        return (settled.form.undefined * masses).sum(), share

    def judged(self, settled: Settled) -> tuple[Code, dict[str, Any]]:
        """Return the verdict, and the details for its message."""
        result = self.verdict(settled)
        if self.xp is not np or result not in (Result.NEGATIVE_RATE, Result.STRAYS):
            return result, {}
        result, place = self.assemble.fault(RESULTS[result], settled.grid, settled.form, settled.c)
        return result, {"where": self.operator.in_user_variables().describe(np.zeros(()), place)}

    def solved_in(self, box: Box, often: bool = False) -> Settled:
        """Return the density in this box, with a solver that may be used `often`."""
        xp, variables, grid = self.xp, self.variables, Grid.of(self.variables, box)
        form, several = self.assemble(grid, np.zeros(1)).at(0), self.landscape.wells > 1
        seed = constant(xp, weights_of(self.wells, self.operator.coordinates, variables, grid))
        if self.operator.counts is not None:
            seed = xp.where(form.undefined, 0, seed + 1e-200)
        seed = seed / grid.mass(seed)
        solve, rate = solver(form, grid, seed, self.bar, often)
        c, undone = solve(seed)
        excess, none = constant(xp, seed - c), xp.zeros(())
        if form.jumps:  # wells that never exchange keep the seed's weights, so tilt those
            tilt = sum(x * (1 + i) for i, x in enumerate(_shares(grid)))
            excess = constant(xp, c * (tilt - grid.mass(c * tilt)))
            excess /= grid.l1_norm(excess) + 1e-300
        hopping = when(xp, several, lambda _: grid.l1_norm(solve(excess)[0] / rate), none)
        if (chain := _by_detailed_balance(self.operator, form)) is not None:
            c, hopping = choose(xp, grid.axes[0].exact, (chain, none), (c, hopping))
        c = c / grid.mass(c)
        outline = Outline.of(grid, c, self.tau, evolves=False)
        lost = outline.exposed(grid) + undone
        if form.jumps:
            outline = Jumps.extended(
                *constant(xp, (form.jumps, outline, grid, c, np.inf, self.tau))
            )
            lost += LEAK * rate * hopping * grid.exact.any()
        core = xp.where(several, around(variables, self.wells, 1.0), np.nan)
        fitted = outline._replace(wide=union(outline.wide, core)).refitted(variables, grid, 0.15)
        # A density that is all ripple says only that the box is too wide, not where it lies.
        smaller = allowed(variables, union(0.7 * box + 0.3 * box.mean(axis=1, keepdims=True), core))
        new = xp.where(outline.roughness.max() < MOST_ROUGHNESS, fitted, smaller)
        # A dear solve is not repeated to take in a tail that is negligible already.
        enough = (c.ndim > 1) & (lost < self.tau / 10) & (xp.diff(new) >= xp.diff(box)).all()
        if form.jumps:  # unless jumps land past it
            spilt = form.jumps.escaping(grid.masses * c)[0]
            enough &= spilt < self.tau / 1e3 * (form.jumps.rates * grid.masses * c).sum()
        fits = enough | (new == box).all()
        return Settled(grid, form, (solve, rate), c, outline.roughness, lost, hopping, new, fits)


def _shares(grid: Grid) -> list[AnyArray]:
    """Return how far along each axis the sites lie, from 0 to 1, to broadcast."""
    return list(
        np.meshgrid(*(np.arange(n) / n for n in grid.masses.shape), indexing="ij", sparse=True)
    )


def _by_detailed_balance(operator: Operator, form: WeakForm) -> Weights | None:
    """Return the weights of a lone integer that steps by one. They hold over any barrier."""
    if operator.size > 1 or operator.exit_names or not (form.jumps and operator.counts):
        return None
    steps = np.array([sum(move.fixed or 0 for move in moves) for moves in operator.jumps])
    if (abs(steps) != 1).any():
        return None
    xp = namespace(form.jumps.rates)
    up, down = (xp.maximum((steps == step) @ form.jumps.rates, 1e-150) for step in (1, -1))
    logs = xp.cumsum(xp.append(0, xp.log(up[:-1]) - xp.log(down[1:])))
    logs = xp.where(form.undefined & ~form.jumps.negative, -np.inf, logs)
    return xp.exp(logs - constant(xp, logs.max()))
