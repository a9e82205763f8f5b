"""The weak form, from the model's values at the nodes. No step sees the model itself."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from .._control.results import Result
from .._density.lattice import outer
from .._ground.backend import AnyArray, constant, each_of, namespace
from .._model.operator import Operator
from .box import Grid, Weights
from .jumps import Jumps
from .terms import CrossDiffusion, Diffusion, Drift, Killing, Term, Upwind, Viscosity
from .transfers import Transfer, Transfers
from .variables import OUTWARDS, Variable, Walled
from .weak_form import WeakForm


class Assembler:
    """Makes the weak form of one model on any grid, by Itô's formula for each axis's coordinate."""

    def __init__(
        self, operator: Operator, variables: Sequence[Variable], tau: AnyArray, closed: bool
    ) -> None:
        plain, pattern = operator.in_user_variables(), operator.noise_pattern
        self.variables, self.exits, self._tau = variables, operator.geometry.exits, tau
        self._operator, self._fields, self._additive = plain, plain.fields(), plain.additive
        self._rates, self._transfers = plain.rate_fields(), Transfers(plain, variables, closed)
        self._last: tuple[Any, Any] = None, None  # a box, and its transfers
        # The noises that each two variables share, where the formula lets them share any.
        pairs = np.argwhere(np.tril(pattern @ pattern.T)).tolist()
        self._shared = {(i, k): np.flatnonzero(pattern[i] & pattern[k]) for i, k in pairs}

    def charts(self, grid: Grid) -> list[tuple[Any, ...]]:
        """Return each x, its slope along an axis of length 1 and its bend in z, to broadcast."""
        last, charts = len(grid.axes) - 1, []
        for i, (variable, axis) in enumerate(zip(self.variables, grid.axes, strict=True)):
            x, slope, bend = variable.chart(axis.nodes[(..., *[None] * (last - i))])
            charts.append((x, slope * grid.lengths[i], bend))
        return list(zip(*charts, strict=True))

    def __call__(self, grid: Grid, ts: Float[AnyArray, " times"], speeds: Any = 0.0) -> WeakForm:
        """In one variable the grid may differ between the times, and its nodes have `speeds`."""
        xp, operator, charts = namespace(grid.box), self._operator, self.charts(grid)
        xs = charts[0]
        points = xp.stack(xp.broadcast_arrays(*xs)).reshape(len(xs), -1) if xs[1:] else xs[0][None]
        drifts, diffusion = self._coefficients(grid, ts, charts, points)
        if operator.size == 1:
            drift = drifts.get(0, np.zeros((1, 1)))
            drift = self._capped(grid, drift, diffusion.get((0, 0), 0)) if self.exits else drift
            drifts = {} if xp is np and grid.axes[0].exact else {0: drift - speeds}
        rates = (
            [_on_sites(each, grid) for each in self._rates(ts, points)[0]]
            if operator.has_rates
            else []
        )
        blank = 0 * grid.masses[None]
        undefined = ~xp.isfinite(sum([*diffusion.values(), *drifts.values(), *rates], blank))
        undefined |= self._is_void(xs)

        def defined(values: AnyArray) -> AnyArray:
            if values[0].size == 1:
                return xp.where(xp.isfinite(values), values, 0)
            return xp.where(undefined, 0, values)

        terms: list[Term] = [Drift(xp.where(undefined, 0, f), i) for i, f in drifts.items()]
        for (i, k), d in zip(diffusion, map(defined, diffusion.values()), strict=True):
            crossed = CrossDiffusion(d, i, k), CrossDiffusion(d, k, i)
            terms += [Diffusion(d, i)] if i == k else crossed
        if operator.size == 1 and isinstance(variable := self.variables[0], Walled):
            for _, side in self.exits:
                leaving = variable.vanishes[side] & (OUTWARDS[side] * terms[0].values[:, -side] > 0)
                is_needed = xp is not np or (leaving.any() and not grid.axes[0].free[side])
                if is_needed or variable.closed:  # a compiled step then has one form
                    terms.append(Upwind(leaving[:, None] * terms[0].values, 0, side))
        for i in (i for i in drifts if self.variables[i].jumps and (i, i) not in diffusion):
            speeds = abs(constant(xp, xp.where(undefined, 0, drifts[i])))
            terms.append(Viscosity(speeds * len(grid.axes[i].masses), i))
        if operator.kills:
            terms.append(Killing(xp.where(undefined, 0, -rates.pop()), -1))
        jumps = None
        if rates:
            values = xp.stack([xp.where(undefined, 0, each) for each in rates])
            negative = (values < -1e-12 * abs(values).max()).any(axis=(0, 1))
            jumps = replace(
                self._jumps(grid, ts, xp.where(values < 0, 0, values)), negative=negative
            )
            undefined |= negative
        probes = self._probes(grid, terms, jumps)
        return WeakForm(grid.axes, tuple(terms), jumps, undefined.any(axis=0), probes)

    def fault(
        self, result: Result, grid: Grid, form: WeakForm, c: Weights
    ) -> tuple[Result, Float[np.ndarray, " N"]]:
        """Return why mass lies where the model is undefined, or strays, and where that is."""
        wrong = form.jumps.straying() if form.jumps and result is Result.STRAYS else form.undefined
        site, xs = (
            np.unravel_index(np.argmax(wrong * grid.masses * c), c.shape),
            self.charts(grid)[0],
        )
        place = np.array([x.flat[k] for x, k in zip(xs, site, strict=True)])
        if form.jumps and result is not Result.STRAYS:
            if np.broadcast_to(self._is_void(xs), c.shape)[site]:
                return Result.STRAYS, place
            if form.jumps.negative[site]:
                return Result.NEGATIVE_RATE, place
        return result, place

    def _is_void(self, xs: Sequence[AnyArray]) -> Any:
        """Return whether at each site an integer is past a wall, or outside its domain."""
        if (counts := self._operator.counts) is None:
            return False
        void, lift = False, np.array(counts.lift or np.eye(len(xs)))
        for i in self._operator.geometry.integers:
            x = sum(factor * z for factor, z in zip(lift[i], xs, strict=True) if factor)
            for value, (low, high) in (xs[i], counts.walls[i]), (x, counts.ends[i]):
                void = void | (value < low - 0.5) | (value > high + 0.5)
        return void

    def _jumps(self, grid: Grid, ts: Float[AnyArray, " times"], rates: AnyArray) -> Jumps:
        xp, moves = namespace(grid.box), self._transfers.moves
        axes = tuple(tuple(move.i for move in each) for each in moves)
        timed = self._operator.driven and any(m.timed for each in moves for m in each)
        timed |= self._operator.driven and self._operator.geometry.floats
        if grid.box.ndim > 2:  # it travels

            def at(k: Any) -> tuple[Transfer, ...]:
                axis = grid.axes[0]._replace(nodes=grid.axes[0].nodes[k])
                return self._transfers(Grid(grid.box[:, :, k, 0], (axis,), grid.masses), ts[k])

            return Jumps(rates, each_of(xp, at, len(ts)), axes)
        if timed:
            return Jumps(rates, each_of(xp, lambda k: self._transfers(grid, ts[k]), len(ts)), axes)
        if xp is not np or not np.array_equal(grid.box, self._last[0]):
            self._last = grid.box, self._transfers(grid, ts[0])
        jumps = Jumps(rates, (self._last[1],), axes)
        return jumps.with_merged() if len(grid.axes) > 1 and rates.shape[1] == 1 else jumps

    def _coefficients(
        self, grid: Grid, ts: Float[AnyArray, " times"], charts: Any, points: AnyArray
    ) -> tuple[dict[int, AnyArray], dict[tuple[int, int], AnyArray]]:
        """Return each fᵢ and Dᵢₖ at the times and the sites, in a box of length 1."""
        if (integers := self._operator.integers).all():
            return {}, {}
        (_, slopes, bends), (drift, noise) = charts, self._fields(ts, points)
        drift, noise = (
            _on_sites(x, grid) for x in (drift, noise[..., :1] if self._additive else noise)
        )
        # The sums are written out, since a matrix product at each of many points would not fuse.
        diffusion = {
            (i, k): sum(noise[i, j] * noise[k, j] for j in js) / (2 * slopes[i] * slopes[k])
            for (i, k), js in self._shared.items()
        }
        drifts = {i: drift[i] / slope for i, slope in enumerate(slopes) if not integers[i]}
        for i, bend in enumerate(bends):
            if (i, i) in diffusion and (namespace(bend) is not np or np.any(bend)):
                drifts[i] = drifts[i] - bend * grid.lengths[i] * diffusion[i, i]
        return drifts, diffusion

    def _capped(self, grid: Grid, drift: AnyArray, diffusion: AnyArray) -> AnyArray:
        """Cap a drift that runs away to a wall, at a speed that crosses the box in next to no time.

        A neuron's spike reaches 1e30 times the usual speed, and rounding would leave nothing else.
        """
        xp, count = namespace(grid.box), len(grid.masses)
        speeds = abs(drift) + diffusion * count
        fastest = constant(xp, xp.sort(speeds.max(axis=0))[speeds.shape[1] // 10] * 100 / self._tau)
        return xp.where((abs(drift) > fastest) & (fastest > 0), xp.sign(drift) * fastest, drift)

    def _probes(self, grid: Grid, terms: Sequence[Term], jumps: Jumps | None) -> AnyArray | None:
        def through(term: Term, side: int) -> AnyArray:
            own, masses = term.outflow(grid.axes, side), [axis.masses for axis in grid.axes]
            rows = {k: m[0] if k == term.i else masses[k] @ m for k, m in own.items()}
            return term.values * outer([rows.get(k, each) for k, each in enumerate(masses)])

        if not self._operator.exit_names:
            return None
        xp, counts = namespace(grid.box), self._operator.counts
        places = [*self.exits, *(counts.exits if counts else ())]
        flows = [sum(through(t, side) for t in terms if t.i == i) for i, side in self.exits]
        flows += [0] * (len(places) - len(flows))
        if jumps:
            takes = [*[True] * len(self.exits), *(counts.takes if counts else ())]
            rows = zip(flows, jumps.outflows(places), takes, strict=True)
            flows = [flow + taken * rates * grid.masses for flow, rates, taken in rows]
        flows += [-term.values * grid.masses for term in terms if isinstance(term, Killing)]
        probes = xp.stack(xp.broadcast_arrays(*flows, grid.masses[None]), axis=1)
        return probes.reshape(*probes.shape[:2], -1)


def _on_sites(values: Float[AnyArray, "..."], grid: Grid) -> Float[AnyArray, "..."]:
    """Return values at points with the lattice's axes, which have length 1 if they are constant."""
    shape = grid.masses.shape
    return values.reshape(
        *values.shape[:-1], *(shape if values.shape[-1] > 1 else [1] * len(shape))
    )
