"""The mean of a payoff at later times, from every start: `u̇ = Aᵀu`, back from each time.

Without a drive one run serves all the times.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._control.refine import Attempt
from .._control.results import RESULTS, Result, first_of
from .._control.stops import Stops, Time, stops_of
from .._density.gaussians import Gaussians
from .._ground.backend import (
    AnyArray,
    namespace,
    scan,
    still,
)
from .._ground.checks import is_traced
from .._ground.progress import Progress
from .._model.payoff import Payoff
from . import steps
from .backward import (
    FULL,
    Crowding,
    Equation,
    Lattices,
    Reading,
    Starts,
    crowding_of,
)
from .box import Box, Grid, Weights
from .marcher import Marcher
from .payoffs import Charted, projected
from .sizes import Sites
from .tilt import Tilt

_MOST_FEATURES = 200  # of a drive's formula; past these, error control alone finds them
_CANCELLED = 0.01  # a mean under this share of the mean size of the payoff is judged against that


class Expectation(eqx.Module, Equation):
    starts: Starts
    ts: Float[AnyArray, " T"]
    fn: Payoff

    def lattices(self, sites: Sites, tau: float, elastic: bool) -> Lattices:
        """Tilt an axis towards a side without end, unless it jumps or has a wall that reflects."""
        lattices, known = Lattices(self.starts, sites, tau, elastic), still(self)
        own = Lattices(known.starts, sites, tau, elastic) if is_traced(self) else lattices
        operator, is_far = known.starts.operator, own.far_ends()
        is_plain = (is_far | operator.geometry.absorbing).all(axis=1) & ~operator.jumping
        is_plain &= ~operator.integers & (operator.geometry.circles.periods == 0)
        payoff = Charted(known.fn, own, known.ts[-1])
        extent = own.extent(own.spreads(known.ts[-1] - known.starts.t0))
        lattices.tilt = Tilt.of(payoff, *extent, is_far & is_plain[:, None])
        return lattices

    def box(self, sites: Sites, tol: float, bar: Progress | None) -> Box:
        lattices = self.lattices(sites, max(tol, 1e-6), elastic=bar is not None)
        t0, xp, stops = self.starts.t0, namespace(self), self._stops()
        span, payoff = self.ts[-1] - t0, Charted(self.fn, lattices, self.ts[-1])
        spreads = lattices.spreads(span)

        def crowding(grid: Grid) -> Crowding:
            """Look at where the process is at any time, and at what gives the payoff its mean."""
            marcher = Marcher(lattices, grid, bar, False, span, None if xp is np else False)
            cs, highest, _ = marcher.run(lattices.source(grid), t0, self.ts[-1:], stops)
            sizes = xp.nan_to_num(abs(payoff(_sites(grid))), posinf=0)
            # What pays only where there is nothing but ripple must not move the box.
            floor = 1e-7 * sizes.max() * abs(grid.mass(cs[0])) + 1e-300
            paying = crowding_of(grid, grid.masses * cs[0] * sizes, floor)
            # A payoff of 0 in the whole box may be one that is rarely reached, so look farther.
            return xp.maximum(
                xp.where(sizes.any(), highest, xp.minimum(1e5 * highest, FULL)), paying
            )

        least = lattices.least_box(spreads / 30)
        first = lattices.least_box(3 * spreads)
        return lattices.search(crowding, first, least, tol)

    def solved(
        self, lattices: Lattices, box: Box, bar: Progress | None, factorises: bool | None
    ) -> Attempt[Reading]:
        grid, is_later = Grid.of(lattices.variables, box), self.ts > self.starts.t0
        xp, span = (
            namespace(self.starts.operator, self.ts, self.fn, box),
            self.ts[-1] - self.starts.t0,
        )
        marcher = Marcher(lattices, grid, bar, True, span, factorises)
        if xp is not np:
            twin = still(self).lattices(grid.masses.shape, lattices.tau, False)
            marcher.planner = Marcher(
                twin, Grid.of(twin.variables, box), None, True, span, factorises
            )
        us, results, vs = self._carried_back(marcher)
        values = lattices.read(grid, us, self.starts.points)
        kept, own, read = still((us, grid, values))
        modest = _modest(self._still_payoff(marcher, self.ts[-1])(_sites(own)))
        sizes = (abs(kept) * own.masses).reshape(len(us), -1).sum(axis=1)
        scales = xp.maximum(abs(read).max(axis=1), 1e-6 * xp.minimum(sizes, modest)) + 1e-300
        if bar is not None and _may_cancel(grid, vs, scales):
            of_size = lattices.read(grid, self._carried_back(marcher, abs)[0], self.starts.points)
            scales = np.fmax(scales, _CANCELLED * of_size.max(axis=1))
        # Only the earliest time, which is the roughest, says how many sites are needed.
        first = xp.argmax(is_later)
        roughness = lattices.roughness(own, kept[first]) / (sizes[first] + 1e-300)
        result = first_of(
            (results.max() != Result.OK, results.max() if xp is not np else RESULTS[results.max()]),
            (lattices.held(grid), Result.HELD),
            (~xp.isfinite(sizes).all(), Result.TOO_COARSE),
        )
        details = {"components": grid.masses.shape, "roughness": roughness, "when": "backwards"}
        details["every_state"] = grid.exact.all() & ~grid.free.any()
        factorises = marcher.method is steps.STIFF
        reading = Reading(is_later[:, None] * values, scales, box, grid.masses.shape, factorises)
        return Attempt(reading, result, lattices.tau, details, result == Result.OK)

    def _carried_back(
        self, marcher: Marcher, changed: Callable[[Weights], Weights] = lambda v: v
    ) -> Sequence[AnyArray]:
        """Return, for each time, u at the start, the result of the steps, and the payoff's v."""
        t0, stops, is_traced = self.starts.t0, _mirrored(self._stops()), marcher.planner is not None
        xp = jnp if is_traced else np

        def from_time(t: Time, spans: AnyArray) -> tuple[AnyArray, ...]:
            payoff = Charted(self.fn, marcher.lattices, t)
            v = projected(payoff, self._still_payoff(marcher, t), marcher.grid, is_traced)
            if not (is_traced or np.isfinite(v).all()):
                raise ValueError(
                    "fn is not finite at some states that the process may reach; give it a value "
                    "there, as by jnp.where, or keep the process away by `domain`"
                )
            us, _, result = marcher.run(changed(v), -t, spans - t, stops)
            return us, result + xp.zeros(len(spans), int), xp.broadcast_to(v, us.shape)

        if not self.starts.operator.driven:
            return from_time(0 * t0, self.ts - t0)
        each = scan(xp, lambda _, t: (None, from_time(t, (t - t0)[None])), None, self.ts)
        return [part[:, 0] for part in each[1]]

    def _still_payoff(self, marcher: Marcher, t: Time) -> Charted:
        return Charted(still(self.fn), (marcher.planner or marcher).lattices, still(t))

    def _stops(self) -> Stops:
        """Return the times at which the drive breaks, as tables alone."""
        operator, t0 = self.starts.operator, self.starts.t0
        xp = namespace(self.starts.usual, self.ts)
        y = operator.coordinates.from_user(self.starts.usual)
        near = Gaussians(np.zeros(1), y[None], 1e-3 * xp.diag(1 + abs(y))[None])
        tables, watch = stops_of(operator, near, t0, self.ts[-1])
        features = () if watch is None else (Stops((), watch).first(t0, _MOST_FEATURES),)
        return Stops((*tables, *(xp.append(each, np.inf) for each in features)))


def _may_cancel(
    grid: Grid, vs: Float[np.ndarray, "T ..."], scales: Float[np.ndarray, " T"]
) -> bool:
    """Return whether the payoff has both signs, and some mean is far smaller than it."""
    return vs.min() < -0.1 * vs.max() and scales.min() < 1e-3 * grid.l1_norm(vs[-1])


def _modest(payoffs: Float[AnyArray, "..."]) -> Float[AnyArray, ""]:
    """Return the lower quartile of the sizes that are not 0."""
    sizes = namespace(payoffs).sort(abs(payoffs).ravel())
    zeros = (sizes[:-1] == 0).sum()
    return sizes[zeros + (len(sizes) - zeros) // 4]


def _sites(grid: Grid) -> Float[AnyArray, "... N"]:
    xp = namespace(grid.box)
    return xp.stack(xp.meshgrid(*(axis.nodes for axis in grid.axes), indexing="ij"), axis=-1)


def _mirrored(stops: Stops) -> Stops:
    """Return the same stops on a clock that runs backwards."""
    xp = namespace(stops)
    tables = (xp.sort(xp.where(each < np.inf, -each, np.inf)) for each in stops.tables)
    return Stops(tuple(tables))
