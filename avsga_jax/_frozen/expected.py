"""The mean of a payoff at later times, from every start: `u̇ = Aᵀu`, back from each time.

Without a drive one run serves all the times. A traced run first finds its steps with no
derivatives, and then takes those steps again, so that it has derivatives in every mode.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._control.pace import UNLIMITED, Controller, State, stage_times, timed
from .._control.refine import Attempt
from .._control.results import RESULTS, Result, first_of
from .._control.stops import Stops, Time, stops_of
from .._density.gaussians import Gaussians
from .._ground.backend import (
    AnyArray,
    collect,
    constant,
    namespace,
    run_sized,
    scan,
    when,
)
from .._ground.checks import is_traced
from .._ground.progress import Progress
from .._ground.tracing import nan_unless
from .._math.steps import with_deltas
from .._math.vectorised import Vectorised
from .._model.coordinates import outwards
from . import steps
from .backward import (
    FULL,
    Crowding,
    Equation,
    Lattices,
    Reading,
    Starts,
    crowding_of,
    still,
)
from .box import Box, Grid, Weights
from .linear import MOST_DENSE, is_banded
from .passage import TRACED_STEPS
from .payoffs import Payoff, projected
from .sizes import Sites
from .tilt import Tilt

_MOST_FEATURES = 200  # of a drive's formula; past these, error control alone finds them
_CANCELLED = 0.01  # a mean under this share of the mean size of the payoff is judged against that


class Expectation(eqx.Module, Equation):
    starts: Starts
    ts: Float[AnyArray, " T"]
    fn: Callable[..., Any]  # whose leaves are the traced values that it reads

    def lattices(self, sites: Sites, tau: float, elastic: bool) -> Lattices:
        """Tilt an axis towards a side without end, unless it jumps or has a wall that reflects."""
        lattices, known = Lattices(self.starts, sites, tau, elastic), still(self)
        own = Lattices(known.starts, sites, tau, elastic) if is_traced(self) else lattices
        operator, is_far = known.starts.operator, own.far_ends()
        is_plain = (is_far | operator.geometry.absorbing).all(axis=1) & ~operator.jumping
        is_plain &= ~operator.integers & (operator.geometry.circles.periods == 0)
        payoff = known._payoff(own, known.ts[-1])
        extent = own.extent(own.spreads(known.ts[-1] - known.starts.t0))
        lattices.tilt = Tilt.of(lambda z: payoff(z, None), *extent, is_far & is_plain[:, None])
        return lattices

    def box(self, sites: Sites, tol: float, bar: Progress | None) -> Box:
        lattices = self.lattices(sites, max(tol, 1e-6), elastic=bar is not None)
        t0, xp, stops = self.starts.t0, namespace(self), self._stops()
        spreads, payoff = lattices.spreads(self.ts[-1] - t0), self._payoff(lattices, self.ts[-1])

        def crowding(grid: Grid) -> Crowding:
            """Look at where the process is at any time, and at what gives the payoff its mean."""
            marcher = _Marcher(
                lattices, grid, bar, False, self.ts[-1] - t0, None if xp is np else False
            )
            cs, highest, _ = marcher.run(lattices.source(grid), t0, self.ts[-1:], stops)
            sizes = xp.nan_to_num(abs(payoff(_sites(grid), None)), posinf=0)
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
        self, lattices: Lattices, box: Box, bar: Progress | None, is_stiff: bool | None
    ) -> Attempt[Reading]:
        operator, t0, grid = self.starts.operator, self.starts.t0, Grid.of(lattices.variables, box)
        xp, span, fixed = namespace(operator, self.ts, self.fn, box), self.ts[-1] - t0, still(self)
        marcher, stops = _Marcher(lattices, grid, bar, True, span, is_stiff), self._stops()
        planner = None if xp is np else fixed.lattices(grid.masses.shape, lattices.tau, False)
        if planner is not None:
            own = Grid.of(planner.variables, box)
            marcher.planner = _Marcher(planner, own, None, True, span, is_stiff)

        def from_time(t: Time, spans: AnyArray, of_size: bool) -> tuple[AnyArray, ...]:
            both = self._payoff(lattices, t), fixed._payoff(planner or lattices, still(t))
            v = projected(*both, lattices.variables, grid, xp is not np)
            if xp is np and not np.isfinite(v).all():
                raise ValueError(
                    "fn is not finite at some states that the process may reach; give it a value "
                    "there, as by jnp.where, or keep the process away by `domain`"
                )
            us, _, result = marcher.run(abs(v) if of_size else v, -t, spans - t, _mirrored(stops))
            return us, result + xp.zeros(len(spans), int), xp.broadcast_to(v, us.shape)

        def at_all_times(of_size: bool) -> Sequence[AnyArray]:
            if not operator.driven:
                return from_time(0 * t0, self.ts - t0, of_size)
            each = scan(
                xp, lambda _, t: (None, from_time(t, (t - t0)[None], of_size)), None, self.ts
            )
            return [part[:, 0] for part in each[1]]

        us, results, vs = at_all_times(of_size=False)
        is_later = self.ts > t0
        values = lattices.read(grid, us, self.starts.points)
        kept, own, read = still((us, grid, values))
        modest = _modest(fixed._payoff(planner or lattices, fixed.ts[-1])(_sites(own), None))
        sizes = (abs(kept) * own.masses).reshape(len(us), -1).sum(axis=1)
        scales = xp.maximum(abs(read).max(axis=1), 1e-6 * xp.minimum(sizes, modest)) + 1e-300
        if (
            bar is not None
            and vs.min() < -0.1 * vs.max()
            and scales.min() < 1e-3 * grid.l1_norm(vs[-1])
        ):
            of_size = lattices.read(grid, at_all_times(of_size=True)[0], self.starts.points)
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
        is_stiff = marcher.method is steps.STIFF
        reading = Reading(is_later[:, None] * values, scales, box, grid.masses.shape, is_stiff)
        return Attempt(reading, result, lattices.tau, details, result == Result.OK)

    def _payoff(self, lattices: Lattices, t: Time) -> Payoff:
        operator, fn = self.starts.operator, self.fn
        frame = operator.frame(t)

        def placed(z: AnyArray) -> AnyArray:
            xs = [v.chart(z[..., i])[0] for i, v in enumerate(lattices.variables)]
            x = operator.lifted(namespace(xs).stack(xs, axis=-1))
            return outwards(frame, operator.geometry.circles.wrap(x))

        def payoff(z: AnyArray, widths: AnyArray | None) -> AnyArray:
            flat = z.reshape(-1, operator.size)
            if widths is None:
                values = values_of(fn, placed(flat))
            else:
                bumps = namespace(widths).diag(widths)
                values = jax.vmap(lambda z: with_deltas(lambda z: fn(placed(z)), z, bumps))(flat)
            if lattices.tilt is not None:
                values = values * namespace(lattices.tilt, z).exp(-lattices.tilt.exponent(flat.T))
            return values.reshape(z.shape[:-1])

        return payoff

    def _stops(self) -> Stops:
        """Return the times at which the drive breaks, as tables alone."""
        operator, t0, xp = (
            self.starts.operator,
            self.starts.t0,
            namespace(self.starts.usual, self.ts),
        )
        y = operator.coordinates.from_user(self.starts.usual)
        near = Gaussians(np.zeros(1), y[None], 1e-3 * xp.diag(1 + abs(y))[None])
        tables, watch = stops_of(operator, near, t0, self.ts[-1])
        features = () if watch is None else (Stops((), watch).first(t0, _MOST_FEATURES),)
        return Stops((*tables, *(xp.append(each, np.inf) for each in features)))


def values_of(fn: Callable[..., Any], xs: Float[AnyArray, "P N"]) -> Float[AnyArray, " P"]:
    """Return the payoff at each of the points."""
    return Vectorised(_called, fn, xs.shape[1]).at(np.zeros(()), xs)[0]


def _called(fn: Callable[..., Any], _: AnyArray, x: AnyArray) -> tuple[AnyArray]:
    return (fn(x),)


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


class _Marcher:
    """Steps in a box that stays. Going `backward`, the clock shows minus the time."""

    def __init__(
        self,
        lattices: Lattices,
        grid: Grid,
        bar: Progress | None,
        backward: bool,
        span: Time,
        is_stiff: bool | None,
    ) -> None:
        operator = lattices.starts.operator
        self.lattices, self.grid, self.bar, self.backward = lattices, grid, bar, backward
        explicit = steps.EXPLICIT if operator.driven else steps.EXPONENTIAL
        self.method = steps.IMPLICIT if operator.size == 1 else explicit
        self.planner: _Marcher | None = None  # its twin, with no derivatives
        self._steady: Any = None if operator.driven else self._form(np.zeros(1))
        if self.method is steps.EXPONENTIAL and (
            is_stiff or (is_stiff is None and self._is_stiff(span))
        ):
            self.method = steps.STIFF
        self._source = constant(namespace(grid), lattices.source(grid))

    def run(
        self, c: Weights, begin: Time, ends: Float[AnyArray, " T"], stops: Stops
    ) -> tuple[AnyArray, Crowding, Any]:
        """Return the weights at the ends, the worst crowding on the way, and the result."""
        stops = Stops((*stops.tables, namespace(ends).append(ends, np.inf)))
        if self.planner is None:
            state, _ = self._planned(c, begin, ends, stops)
            return state.y[1], state.diagnostics, state.result
        state, times = self.planner._planned(*still((c, begin, ends, stops)))
        xp = namespace(c, self.grid, begin, ends)
        # A step that ends on a stop moves with it.
        anchors = xp.concatenate([begin[None], *stops.tables])
        known, times = constant(xp, anchors), xp.append(still(begin), times)
        places = xp.argmin(abs(times[:, None] - xp.where(known < np.inf, known, 1e300)), axis=1)
        moves = xp.where(known < np.inf, anchors, 0) - xp.where(known < np.inf, known, 0)
        times = times + xp.where(known[places] == times, moves[places], 0)

        @jax.checkpoint
        def step(y: Any, span: tuple[Time, Time]) -> tuple[Any, None]:
            def taken(y: Any) -> Any:
                return self._landed(self._step(*span, y[0])[0], span[1], ends, y[1])

            return when(xp, span[1] < np.inf, taken, y), None

        y = scan(xp, step, self._landed(c, begin, ends, 0 * c), (times[:-1], times[1:]))[0]
        return nan_unless(y[1], state.result == Result.OK), state.diagnostics, state.result

    def _planned(
        self, c: Weights, begin: Time, ends: AnyArray, stops: Stops
    ) -> tuple[State, Float[AnyArray, " _"]]:
        """Take adaptive steps. Return the final state, and the time after each accepted step."""
        xp, grid = namespace(c, self.grid, begin, ends, stops), self.grid
        controller = Controller(begin, ends[-1], stops, UNLIMITED)

        def step(t0: Time, t1: Time, y: Any, highest: Crowding) -> tuple[Any, ...]:
            c, error = self._step(t0, t1, y[0])
            if not self.backward:
                highest = xp.maximum(highest, crowding_of(grid, grid.masses * c))
            return self._landed(c, t1, ends, y[1]), error, highest, Result.OK

        def more(state: State) -> Any:
            has_room = self.backward | ~(grid.free & (state.diagnostics[0] > 3 * FULL)).any()
            return (state.result == Result.OK) & (state.t < ends[-1]) & has_room

        def attempt(before: State) -> tuple[State, Time, Any]:
            state = timed(controller.attempted(xp, before, step, self.method.order), self.bar)
            return state, state.t, state.t > before.t

        y, span = self._landed(c, begin, ends, 0 * c), ends[-1] - begin
        first = State.at(begin, y, crowding_of(grid, grid.masses * c), 1e-4 * span + 1e-300)
        most, blank = TRACED_STEPS[c.ndim > 1], np.float64(np.inf)
        state, times = collect(xp, more, attempt, first, blank, most, jax.lax.while_loop)
        result = first_of((more(state), Result.OUT_OF_STEPS), otherwise=state.result)
        return state._replace(result=result), times

    def _is_stiff(self, span: Time) -> bool:
        """Return whether a dozen factorisations take less time than the exponential's series."""
        sites, (damping, turning) = self.grid.masses.size, steps.spectrum(self._steady.at(0))
        is_sparse = self.grid.exact.all() and is_banded(self.grid)
        products = (
            30 * len(self.grid.axes) if is_sparse else 50 + sites**3 / (2e4 * (100 + sites / 10))
        )
        steps_needed = 12 + min(turning * span / 30, 100)
        return (
            is_sparse or sites <= MOST_DENSE[1]
        ) and damping * span / 2 > products * steps_needed

    def _landed(self, c: Weights, t: Time, ends: AnyArray, saved: AnyArray) -> tuple[Weights, Any]:
        xp = namespace(c, t, ends, saved)
        return c, xp.where((ends == t).reshape(-1, *[1] * c.ndim), c, saved)

    def _form(self, ts: Float[AnyArray, " stages"]) -> Any:
        form = self.lattices.form(self.grid, -ts if self.backward else ts, not self.backward)
        return (form.transposed() if self.backward else form.in_full())._replace(probes=None)

    def _step(self, t0: Time, t1: Time, c: Weights) -> tuple[Weights, Float[AnyArray, ""]]:
        """The error is relative to the value at the starts, or else to a part of the whole."""
        xp, grid = namespace(c, self.grid, t0, t1), self.grid
        form = self._steady or self._form(stage_times(self.method.stages, t0, t1))
        scale = grid.l1_norm(c) + 1e-300
        if self.backward:
            scale = xp.clip(constant(xp, abs((self._source * c).sum())), 1e-6 * scale, scale)
        arguments = form, grid, t1 - t0, c / scale, self.lattices.tau, np.zeros(())
        path, error, _ = run_sized(c.size, self.method.step, *arguments)
        return scale * path[-1], error
