"""Time stepping in a box that follows the density."""

from collections.abc import Sequence
from functools import cache, partial
from itertools import groupby
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._control.engine import Problem
from .._control.pace import UNLIMITED, Controller, State, stage_times, timed
from .._control.results import Code, Result, first_of
from .._control.stops import Time, stops_of
from .._density.hazards import NODES, WEIGHTS
from .._density.start import Point
from .._ground import backend
from .._ground.backend import AnyArray, Loop, constant, namespace, remembered, totals, when
from .._ground.progress import Progress
from .._ground.tracing import nan_unless
from . import steps
from .assembler import Assembler
from .box import FIRST_REACH, Box, Grid, Outline, Weights, allowed, carried, union
from .explosion import time_to_infinity
from .jumps import Jumps
from .layout import variables_of
from .start import Opening, opening, rough_start
from .travel import Travel
from .variables import OUTWARDS, Variable, Walled
from .weak_form import WeakForm

MOST_ROUGHNESS = 0.2  # past this a lattice is unstable, as van der Pol's was, and is given up
PASSING_ROUGHNESS = 0.1  # the share that counts of a roughness between two saved times
_EXPLODED = 2000  # values in a box, from which it is asked whether the counts explode
# The coefficient of Legendre's highest polynomial through values at the hazards' nodes.
_HIGHEST = np.linalg.inv(np.polynomial.legendre.legvander(2 * NODES - 1, len(NODES) - 1))[-1]


class Outflow(NamedTuple):
    """What the absorbing ends have taken. The weights are then those of the survivors."""

    log_survival: Float[AnyArray, ""]
    hazards: Float[AnyArray, "nodes E"]  # the share that each end takes, over the last step
    leaked: Float[AnyArray, ""]  # the mass that has left by no such end, which is an error
    diffusions: Float[AnyArray, " N"]  # the survivors' mean Dᵢᵢ, in a box of length 1


class Boxed(NamedTuple):
    """A density in its box, with the step that led to it."""

    box: Box
    outline: Outline
    path: Float[AnyArray, "..."]  # as a method gave it; its last row is the present weights
    h: Time
    growth: Float[AnyArray, ""]  # that the method added to A
    outflow: Outflow | None
    travelled: Travel | None  # in that step, if there is one variable
    travel: Travel | None  # that suits the density now

    @property
    def c(self) -> Weights:
        return self.path[-1]


class Diagnostics(NamedTuple):
    """What the accepted steps have shown."""

    roughest: Float[AnyArray, " N"]  # the largest roughness along each axis
    longest: Float[AnyArray, " N"]  # the greatest length of the box
    undefined: Float[AnyArray, " N"]  # the place where the model was last not finite, in x


class Record(NamedTuple):
    """What is kept of a saved time."""

    box: Float[AnyArray, "*T N 2"]
    c: Float[AnyArray, "..."]  # with a mass of 1, or NaN if the time was not reached
    roughness: Float[AnyArray, "*T N"]
    lost: Float[AnyArray, "*T"]  # the L1 error from the mass that has left the box
    shrinkage: Float[AnyArray, "*T N"]  # how many times longer the box has been
    survival: Float[AnyArray, "*T"] | None


class Stepper:
    """One problem on one lattice. `tau` is about the L1 error that stepping may add in all.

    On an `elastic` lattice, which only NumPy can have, an integer has as many sites as it needs.
    """

    def __init__(
        self,
        problem: Problem,
        sites: tuple[int, ...],
        tau: Any,
        loop: Loop,
        bar: Progress | None,
        elastic: bool = False,
    ) -> None:
        operator, self.xp = problem.operator, namespace(problem)
        self.problem, self.tau, self.loop, self.bar = problem, tau, loop, bar
        self.behaviour = problem.behaviour()
        self.sites, self.elastic = sites, elastic and operator.counts is not None
        self.most_sites: tuple[int, ...] = (0,) * len(sites) if self.elastic else sites
        self.all_exact = self.elastic  # every box so far has had a site for each state
        self._use(closed=False)
        explicit = steps.EXPLICIT if operator.driven else steps.EXPONENTIAL
        self.method = steps.IMPLICIT if operator.size == 1 else explicit
        self.walled = [(i, v) for i, v in enumerate(self.variables) if isinstance(v, Walled)]
        self._core: Box | None = None
        self._start = _, mixture, _ = problem.first_mixture(tau)
        self.stops = stops_of(operator, rough_start(problem, mixture), problem.t0, problem.ts[-1])

    def variables_for(self, closed: bool) -> tuple[Variable, ...]:
        operator, sites = self.problem.operator, self.sites
        return variables_of(operator, self.behaviour, sites, closed=closed, elastic=self.elastic)

    def noted(self, grid: Grid) -> Grid:
        """Return the grid, having counted its sites."""
        if self.elastic:
            self.most_sites = tuple(map(max, self.most_sites, grid.masses.shape))
            self.all_exact &= bool(grid.exact.all())
        return grid

    def _use(self, closed: bool) -> None:
        self.variables = variables = self.variables_for(closed)
        self.assemble = Assembler(self.problem.operator, variables, self.tau, closed)
        self.grid = remembered(self.xp, lambda box: self.noted(Grid.of(variables, box)))
        self._steady = remembered(self.xp, lambda box: self.assemble(self.grid(box), np.zeros(1)))

    def first_state(self, known: Opening | None = None) -> State:
        xp, (t, mixture, step), size = self.xp, self._start, len(self.variables)
        grid, c, outline = known or opening(xp, self.problem, mixture, self.variables, self.tau)
        zero, zeros, exits = xp.zeros(()), xp.zeros(size), len(self.problem.operator.exit_names)
        if self.problem.operator.moves:
            form = self.assemble(grid, xp.maximum(t, self.problem.early)[None]).at(0)
            outline = self._with_landings(outline, grid, form, c)
        path = xp.repeat(c[None], len(steps.PATH) if self.method is steps.IMPLICIT else 1, axis=0)
        outflow = Outflow(zero, xp.zeros((len(NODES), exits)), zero, zeros) if exits else None
        travel = None
        if size == 1:  # a point has been spreading for as long as the first step is
            spreads = isinstance(self.problem.start, Point) and not self.problem.operator.moves
            travel = Travel(*constant(xp, (grid.box.mean(), zero, spreads / step)))
        y = Boxed(grid.box, outline, path, step, zero, outflow, travel and travel.over(0), travel)
        state = State.at(t, grid.mass(c), Diagnostics(zeros, zeros, zeros), step)
        return state._replace(y=y, pace=state.pace._replace(feature=self.stops.watched(xp, t)))

    def enclose(self, state: State, core: Box) -> State:
        """Go on in a box that lets nothing out, and that always holds a `core`."""
        y, before, self._core = state.y, self.variables, core
        self._use(closed=True)
        return state._replace(y=self._onto(y, before, allowed(self.variables, union(y.box, core))))

    def attempted(self, state: State, end: Time, budget: int = UNLIMITED) -> State:
        """Return the state after one more attempt at a step, in a box that suits the density."""
        xp, y = self.xp, state.y
        state = state._replace(y=when(xp, ~y.outline.suits(self.grid(y.box)).all(), self._moved, y))
        if self.elastic and state.y.box is not y.box and self._is_exploding(state):
            return state._replace(result=Result.EXPLODES)
        controller = Controller(self.problem.t0, end, self.stops, budget)
        return timed(controller.attempted(xp, state, self.step, self.method.order), self.bar)

    def evolve(
        self, state: State, ts: Float[AnyArray, " T"], budget: int = UNLIMITED
    ) -> tuple[State, list[Record]]:
        """Return the last state, and the records of the times. It stops after `budget` attempts.

        Neighbouring times are stacked in one record, unless their lattices differ in kind or shape.
        """
        xp = self.xp

        def interval(state: State, t: Time) -> tuple[State, Record]:
            # An implicit step knows the density all along its way, and so need not land on t.
            end = ts[-1] if self.method is steps.IMPLICIT else t

            def more(state: State) -> Any:
                return (state.result == Result.OK) & (state.t < t)

            attempt = partial(self.attempted, end=end, budget=budget)
            state = backend.repeat(xp, more, attempt, state, self.loop)
            return state, self._record(state, t)

        if not self.elastic:
            state, record = backend.scan(xp, interval, state, ts)
            return state, [record]
        rows = []
        for t in ts:
            state, row = interval(state, t)
            rows.append(row)
        runs = groupby(
            rows, lambda r: (r.c.shape, [*map(lambda v, e: v.is_exact(e), self.variables, r.box)])
        )
        return state, [jax.tree.map(lambda *x: np.stack(x), *run) for _, run in runs]

    def step(
        self, t0: Time, t1: Time, y: Boxed, seen: Diagnostics
    ) -> tuple[Boxed, Float[AnyArray, ""], Diagnostics, Code]:
        xp, grid, h, method = self.xp, self.grid(y.box), t1 - t0, self.method
        travelled = None if y.travel is None else self._unhindered(y.box, y.travel.over(h))
        form, spans, speeds = self._form_along(y.box, travelled, t0, t1)
        growth = y.growth
        if y.outflow is not None and method is steps.IMPLICIT:
            growth = constant(xp, xp.maximum(y.outflow.hazards[-1].sum(), 0))
        arguments = form, grid, spans, y.c, self.tau, growth
        path, error, probed = backend.run_sized(y.c.size, method.step, *arguments)
        after, last = y._replace(path=path, h=h, growth=growth, travelled=travelled), form.at(-1)
        if y.outflow is not None:
            if travelled is not None and not travelled.is_still:  # its clock runs unevenly
                probed = steps.between_nodes(travelled.share(NODES)) @ probed
            after, error = self._drained(after, last, probed, error)
        if travelled is not None:
            grid, ts = travelled.ended(grid), self.problem.ts
            now = constant(xp, (grid, last, after.c, speeds, (ts[-1] - self.problem.t0) / len(ts)))
            travel = when(xp, (grid.free & ~grid.exact).all(), lambda _: Travel.of(*now), Travel())
            after = after._replace(box=grid.box, travel=travel)
        outline = Outline.of(grid, after.c, self.tau)
        # A step is too long if it carries much of the density into the outermost spacing.
        before = abs(y.outline.at_faces)
        bearable = 3 * (y.outline.level + method.spill * self.tau) + 2 * before
        overflow = (grid.free & ~grid.exact) * xp.maximum(abs(outline.at_faces) - before, 0)
        overflow = (overflow / bearable).max()
        if last.jumps:
            overflow = xp.maximum(overflow, self._spilt(*constant(xp, (y, after, grid, last))))
            outline = self._with_landings(outline, grid, last, after.c)
        error = xp.maximum(error, overflow ** (method.order / 4))
        if y.outflow is not None:
            outline = self._with_streams(outline, *constant(xp, (grid, last, after.c)))
        if self._core is not None:
            outline = outline._replace(wide=union(outline.wide, self._core))
        after = after._replace(outline=outline)
        return after, error, *self._diagnosed(*constant(xp, (after, grid, last)), seen)

    def _spilt(self, y: Boxed, after: Boxed, grid: Grid, form: WeakForm) -> Float[AnyArray, ""]:
        """Return the mass that jumped out of the box in a step, as a share of that allowed."""
        assert form.jumps is not None
        before, now = (form.jumps.escaping(grid.masses * c)[0] * after.h for c in (y.c, after.c))
        lost = grid.mass(y.c) - grid.mass(after.c)  # with so long a step, none may be left to jump
        if y.outflow is not None and after.outflow is not None:
            lost = after.outflow.leaked - y.outflow.leaked - 2 * abs(1 - grid.mass(y.c))
        rough = y.outline.roughness.sum()
        shares = (
            (now - 2 * abs(before)) / (2e-3 * self.tau + 0.01 * rough),
            (lost - 2 * abs(before)) / (self.tau + rough),
        )
        return self.xp.maximum(self.xp.maximum(*shares), 0)

    def _with_landings(self, outline: Outline, grid: Grid, form: WeakForm, c: Weights) -> Outline:
        assert form.jumps is not None
        span = self.problem.ts[-1] - self.problem.t0
        return Jumps.extended(*constant(self.xp, (form.jumps, outline, grid, c, span, self.tau)))

    def _unhindered(self, box: Box, travel: Travel) -> Travel:
        """Return the travel of a step, or none if the box would meet a wall or a joint."""
        if self.variables[0].jumps or self.variables[0].is_exact(box[0]) is True:
            return Travel()
        if (travel := constant(self.xp, travel)).is_still:
            return travel
        variable, way = self.variables[0], union(box, travel.moved(box, 0, 1))[0]
        return travel.over(variable.is_clear(box[0]) & variable.is_clear(way))

    def _form_along(
        self, box: Box, travel: Travel | None, t0: Time, t1: Time
    ) -> tuple[WeakForm, AnyArray, Any]:
        """Return the form and the step's length at each stage, and the nodes' last speeds."""
        h, shares = t1 - t0, self.method.stages
        if travel is None or travel.is_still:
            if not self.problem.operator.driven:
                return self._steady(box), h, 0.0
            return self.assemble(self.grid(box), stage_times(shares, t0, t1)), h, 0.0
        times, slopes = travel.clock(shares)
        grid, speeds = travel.along(self.grid(box), times)
        form = self.assemble(grid, stage_times(times, t0, t1), speeds / h)
        return form, h * slopes[:, None], speeds[-1] / h

    def _drained(
        self, y: Boxed, form: WeakForm, probed: AnyArray, error: AnyArray
    ) -> tuple[Boxed, Float[AnyArray, ""]]:
        """Return the survivors of a step with what has flowed out, and the step's whole error."""
        xp, grid, before = self.xp, self.grid(y.box), y.outflow
        assert before is not None
        mass, hazards, weight = grid.mass(y.c), probed[:, :-1] / probed[:, -1:], importance(before)
        fall = y.growth * y.h - xp.log(abs(mass))
        log = before.log_survival - fall
        leak = abs(fall - y.h * WEIGHTS @ hazards.sum(axis=1)) * xp.exp(xp.minimum(log, 0))
        diffusions = xp.array([grid.mass(y.c * form.diffusion(i)) for i in range(y.c.ndim)]) / mass
        outflow = Outflow(log, hazards, *constant(xp, (before.leaked + leak, diffusions)))
        # The step has to resolve the hazards too, and six nodes the decay of the survival.
        unresolved = y.h * abs(_HIGHEST @ hazards).sum() * weight / self.tau
        own = xp.maximum(unresolved ** (1 / 6), abs(fall) / 3) ** self.method.order
        error = xp.where(mass > 0, xp.maximum(error * xp.maximum(weight, 0.03), own), np.inf)
        return y._replace(path=y.path / mass, outflow=outflow), error

    def _moved(self, y: Boxed) -> Boxed:
        return self._onto(y, self.variables, y.outline.refitted(self.variables, self.grid(y.box)))

    def _onto(self, y: Boxed, variables: Sequence[Variable], box: Box) -> Boxed:
        xp, grid = self.xp, self.grid(box)
        c = carried(variables, y.box, y.c, self.variables, grid)
        # An empty support and a full width suit the new box, until a step is kept.
        faces = constant(xp, grid.at_faces(c))
        outline = y.outline._replace(support=grid.box[:, ::-1], wide=grid.box, at_faces=faces)
        if not self.method.spill:  # the move's own ripple is then all that a face may hold
            outline = outline._replace(level=xp.maximum(outline.level, grid.roughness(c)))
        return y._replace(
            box=box, outline=outline, path=xp.broadcast_to(c, (len(y.path), *c.shape))
        )

    def _with_streams(self, outline: Outline, grid: Grid, form: WeakForm, c: Weights) -> Outline:
        """Extend the outline along mass that runs to an absorbing wall too fast to be seen.

        A neuron's spike is such a stream. By the density alone, the box would end in its midst.
        """
        xp, support, wide = self.xp, outline.support, outline.wide
        for i, variable in self.walled:
            if variable.jumps:  # the outline knows where it lands, and a ripple would mislead
                continue
            drift, size = form.drift(i), abs(c)
            speeds = abs(drift) + 2 * FIRST_REACH * form.diffusion(i)
            usual = (speeds * c**2).sum() / (c**2).sum()  # squared, so that ripple does not count
            masses, flows = grid.at_faces(size)[i], grid.at_faces(drift * size)[i]
            speeds = variable.ends.absorbs * OUTWARDS * flows / (masses * usual + 1e-300)
            own = (np.arange(c.ndim) == i)[:, None]
            # A linear drift gives up to 13 times the usual speed. Past that it runs away.
            ends = xp.where(speeds > 20, variable.walls, grid.box[i])
            passes = own & ((speeds > 20) | (masses * (speeds - 1) > outline.level[i]))
            support, wide = xp.where(passes, ends, support), xp.where(passes, ends, wide)
        return outline._replace(support=support, wide=wide)

    def _diagnosed(
        self, y: Boxed, grid: Grid, form: WeakForm, seen: Diagnostics
    ) -> tuple[Diagnostics, Code]:
        xp, roughness = self.xp, importance(y.outflow) * y.outline.roughness
        # What is rough for want of time to spread leaves no error. A saved time shows its own.
        passing = np.array([variable.jumps for variable in self.variables])
        ripple = bool(form.jumps) * roughness.sum()
        roughness = xp.where(passing, xp.minimum(roughness, 1e-3 * self.tau), roughness)
        held = sum((v.holds & ~grid.free[i]) @ abs(y.outline.at_faces[i]) for i, v in self.walled)
        masses, span = grid.masses * y.c, self.problem.ts[-1] - self.problem.t0
        mass, undefined = totals(xp, masses, form.undefined * masses)
        strayed = form.jumps.escaping(masses)[1] * xp.minimum(span, 1e3 * y.h) if form.jumps else 0
        result = first_of(
            (abs(undefined) > self.tau + ripple, Result.NOT_FINITE),
            (strayed > self.tau + ripple, Result.STRAYS),
            (held > 0.01, Result.HELD),  # less than this shows as roughness
            (roughness.max() > MOST_ROUGHNESS, Result.TOO_COARSE),
            (mass < 1 - MOST_ROUGHNESS, Result.BLOWN_UP),
        )
        place = seen.undefined
        if xp is np and result in (Result.NOT_FINITE, Result.STRAYS):
            result, place = self.assemble.fault(result, grid, form, y.c)
        longest = xp.maximum(seen.longest, grid.lengths)
        return Diagnostics(xp.maximum(seen.roughest, roughness), longest, place), result

    def _record(self, state: State, t: Time) -> Record:
        xp, (box, outline, path, h, growth, outflow, travelled, _) = self.xp, state.y
        grid, before = self.grid(box), xp.where(state.t >= t, xp.minimum(state.t - t, h), 0)
        c, roughness = path[-1], outline.roughness
        if travelled is not None:
            c = steps.on_path(travelled.share(1 - before / h)) @ path
            box, roughness = travelled.moved(box, 1, 1 - before / h), grid.roughness(c)
        mass = grid.mass(c)
        # What has left is missing from the tails, and as much again is added to the rest.
        lost, survival = 2 * abs(1 - mass), None
        if outflow is not None:
            lost, survival = outflow.leaked, mass * xp.exp(outflow.log_survival + growth * before)
        reached = nan_unless(1.0, (state.result == Result.OK) & (state.t >= t))
        errors = constant(xp, (reached * importance(outflow) * roughness, reached * lost))
        shrinkage = constant(xp, state.diagnostics.longest / grid.lengths)
        c = c * (reached / constant(xp, mass))  # a mixture is normalised again
        return Record(box, c, *errors, shrinkage, None if outflow is None else reached * survival)

    def failure(self, state: State) -> tuple[Result, dict[str, Any]]:
        """Return why a plain call's stepping failed, and the details for the message."""
        result, details = self.problem.failure(state)
        plain = self.problem.operator.in_user_variables()
        explodes = cache(partial(time_to_infinity, plain, self.variables, state.y.box, state.t))
        if result in (Result.BLOWN_UP, Result.STALLED) and plain.moves and explodes() < np.inf:
            result = Result.EXPLODES
        if result is Result.BLOWN_UP and explodes() == np.inf:
            result = Result.TOO_COARSE  # mass leaves the box only for want of sites
        return result, details | {"where": plain.describe(state.t, state.diagnostics.undefined)}

    def _is_exploding(self, state: State) -> bool:
        """Return whether a box has grown wide, and what is at its faces will soon be infinite."""
        plain, box = self.problem.operator.in_user_variables(), state.y.box
        if np.ptp(box[plain.integers], axis=1).max() < _EXPLODED:
            return False
        return time_to_infinity(plain, self.variables, box, state.t) < self.problem.ts[-1] - state.t


def importance(outflow: Outflow | None) -> Any:
    """Return the weight of an error in c. As the survival's root, it keeps late times in sight."""
    if outflow is None:
        return 1.0
    xp = namespace(outflow.log_survival)
    return constant(xp, xp.exp(xp.minimum(outflow.log_survival, 0) / 2))
