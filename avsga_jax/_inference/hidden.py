"""The filter and the smoother on one lattice, in one box that holds the state at every row.

The filter steps, multiplies by the observation's density at the sites, and normalises. The smoother
then runs the transposed steps backwards.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._control.engine import Problem
from .._frozen.assembler import Assembler
from .._frozen.box import FIRST_REACH, Box, Grid, allowed, around, union
from .._frozen.gaps import DrivenGaps, Gaps, advance
from .._frozen.layout import variables_of
from .._frozen.one_box import in_one_box
from .._frozen.sizes import Sites
from .._frozen.start import rough_start, weights_of
from .._ground.backend import AnyArray, Namespace, constant, namespace, run_often, scan
from .laws import Evidence, residuals

_LONG = 100  # rows, from which a fit gains by compiling the loop over them
_DOUBT = 0.01  # of a row's density, that may come from ripple or from the faces of the box


class Pass(NamedTuple):
    """What the filter found. The weights of each row are flattened, and have a mass of 1."""

    box: Box
    logs: Float[AnyArray, " T"]
    residuals: Float[AnyArray, "T C"]
    unresolved: Bool[AnyArray, " T"]
    undefined: Bool[AnyArray, " T"]  # the observation's law is NaN where the state may be
    roughness: Float[AnyArray, "T N"]
    filtered: Float[AnyArray, "T n"]
    factors: Float[AnyArray, "T n"]  # by which the rows multiplied the weights
    propagators: Float[AnyArray, "K n n"]


class HiddenState:
    """One model and its data on one lattice. `begins` marks the first row of each series."""

    def __init__(
        self,
        xp: Namespace,
        problem: Problem,
        sites: Sites,
        tau: float,
        gaps: Gaps | DrivenGaps,
        begins: Bool[AnyArray, " T"],
        repeated: bool,
    ) -> None:
        self.repeated = repeated
        self.xp, self.problem, self.tau, self.gaps, self.begins = xp, problem, tau, gaps, begins
        operator = problem.operator
        self.variables = variables_of(
            operator, problem.behaviour(), sites, closed=True, elastic=False
        )
        self._assemble = Assembler(operator, self.variables, np.float64(tau), closed=True)
        self._start = problem.first_mixture(np.float64(tau))[1]

    def filter(self, evidence: Callable[[AnyArray], Evidence], box: Box | None) -> Pass:
        """Filter in one box after another, until one suits the states that the rows lead to."""

        def run(grid: Grid) -> tuple[Pass, Float[AnyArray, "*sites"]]:
            return self._filter_on(grid, evidence(self._states(grid)))

        start = rough_start(self.problem, self._start)
        least, first = (around(self.variables, start, reach) for reach in (3.0, FIRST_REACH))
        first = first if box is None else allowed(self.variables, union(box, least))
        return in_one_box(self.xp, self.variables, run, first, least, self.tau)

    def logs(self, evidence: Callable[[AnyArray], Evidence], box: Box) -> Float[AnyArray, " T"]:
        """Return the rows' log densities alone, in a box that is known to suit."""
        grid = Grid.of(self.variables, box)
        return self._run(grid, evidence(self._states(grid)))[0]

    def smooth(self, found: Pass) -> Float[AnyArray, "T n"]:
        """Return each row's weights, given all the rows of its series."""
        xp, masses = self.xp, Grid.of(self.variables, found.box).masses.ravel()
        transposed = xp.asarray(found.propagators).mT

        def back(later: AnyArray, row: tuple[AnyArray, ...]) -> tuple[AnyArray, AnyArray]:
            factors, parts, begins = row
            earlier = advance(transposed, parts, factors * later)
            return xp.where(begins, masses, earlier / abs(earlier).max()), later

        rows = found.factors[::-1], self.gaps.parts[::-1], self.begins[::-1]
        cs = found.filtered * scan(xp, back, xp.asarray(masses), rows)[1][::-1] / masses
        return cs / (cs @ masses)[:, None]

    def _states(self, grid: Grid) -> Float[AnyArray, "n N"]:
        """Return the user's variables at each site."""
        xp, counts = self.xp, self.problem.operator.counts
        xs = xp.stack([x.ravel() for x in xp.broadcast_arrays(*self._assemble.charts(grid)[0])], 1)
        return xs @ np.array(counts.lift).T if counts and counts.lift else xs

    def _run(self, grid: Grid, seen: Evidence) -> tuple[AnyArray, ...]:
        """Return the log densities, the prior weights and factors, and the propagators."""
        xp, masses, problem = self.xp, grid.masses.ravel(), self.problem

        def matrix_at(t: AnyArray) -> Float[AnyArray, "n n"]:
            return self._assemble(grid, t.reshape(1)).at(0).matrix()

        propagators = xp.asarray(self.gaps.propagators(matrix_at, self.tau))
        first = weights_of(self._start, problem.start_coordinates, self.variables, grid).ravel()
        rows = seen.logs, self.gaps.parts, self.begins
        arrays = propagators, first / (first @ masses), masses, rows
        return *run_often(self.repeated and len(rows[0]) >= _LONG, filtered, *arrays), propagators

    def _filter_on(self, grid: Grid, seen: Evidence) -> tuple[Pass, Float[AnyArray, "*sites"]]:
        """Also return the mean density before and after the rows, which the box must hold."""
        xp, masses, form = (
            self.xp,
            grid.masses.ravel(),
            self._assemble(grid, self.problem.ts[-1:]).at(0),
        )
        logs, predicted, factors, propagators = self._run(grid, seen)
        updated, _, doubtful = _updated(xp, predicted, factors, masses)
        before, after, fixed = constant(xp, (predicted, updated, grid))
        shape, shares = fixed.masses.shape, abs(before) * fixed.masses.ravel()
        roughness, exposed = _flaws(xp, fixed, after.reshape(-1, *shape))
        undefined = (shares * xp.isnan(seen.logs)).sum(axis=1) > self.tau
        is_sound = ~undefined & (shares @ form.undefined.ravel() < self.tau)
        found = Pass(
            grid.box,
            xp.where(is_sound, logs, np.nan),
            residuals(seen, predicted * masses),
            *(doubtful | (exposed > _DOUBT), undefined, roughness),
            *(updated, factors, propagators),
        )
        usual = (before / shares.sum(axis=1, keepdims=True) + after).mean(axis=0) / 2
        return found, usual.reshape(shape)


def filtered(
    propagators: AnyArray, first: AnyArray, masses: AnyArray, rows: tuple[AnyArray, ...]
) -> tuple[Float[AnyArray, " T"], Float[AnyArray, "T n"], Float[AnyArray, "T n"]]:
    """Return each row's log density, the weights before it is seen, and its factors for them."""
    xp = namespace(propagators, first, rows)
    logs = xp.where(xp.isnan(rows[0]), -np.inf, rows[0])
    peaks = constant(xp, logs.max(axis=1))
    is_possible = peaks > -np.inf
    factors = xp.exp(logs - xp.where(is_possible, peaks, 0)[:, None])
    factors = xp.where(is_possible[:, None], factors, 1)  # the filter goes on past such a row

    def step(c: AnyArray, row: tuple[AnyArray, ...]) -> tuple[AnyArray, tuple[AnyArray, AnyArray]]:
        factors, parts, begins = row
        predicted = xp.where(begins, first, advance(propagators, parts, c))
        c, density, _ = _updated(xp, predicted, factors, masses)
        return c, (predicted, density)

    predicted, densities = scan(xp, step, first, (factors, *rows[1:]))[1]
    # Ripple must add no probability, or a fit would seek out the values that cause it.
    return peaks + xp.log(densities / xp.maximum(abs(predicted) @ masses, 1)), predicted, factors


def _updated(
    xp: Namespace, predicted: AnyArray, factors: AnyArray, masses: Float[AnyArray, " n"]
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the weights given a row, the row's density, and whether ripple may decide that.

    A lattice has only absolute accuracy. Where its signed ripple is all that a row sees, the size
    of the ripple stands in, so that the filter goes on and a fit is led back.
    """
    c = predicted * factors
    signed, size = c @ masses, abs(c) @ masses + 1e-300
    density = xp.where(signed > size / 2, signed, size)
    c = xp.where((signed > size / 2)[..., None], c, abs(c) + 1e-300 / masses.sum())
    return c / density[..., None], density, signed < (1 - _DOUBT) * size


def _flaws(
    xp: Namespace, grid: Grid, cs: Float[AnyArray, "T ..."]
) -> tuple[Float[AnyArray, "T N"], Float[AnyArray, " T"]]:
    """Return each row's roughness along each axis, and its mass at the faces that are no walls."""
    roughness, exposed = [], 0
    for i, axis in enumerate(grid.axes):
        own, masses = xp.moveaxis(cs, i + 1, -1), xp.moveaxis(grid.masses, i, -1)
        roughness.append((abs(own @ axis.rough.T) * masses).reshape(len(cs), -1).sum(axis=1))
        exposed += (abs(own) * masses * (axis.free @ axis.faces)).reshape(len(cs), -1).sum(axis=1)
    return xp.stack(roughness, axis=1), exposed
