"""What the backward equations share: their starts, their box and their lattices.

If `ċ = A c`, any linear reading `v·c` of a later density equals `u·c` at the start, where u follows
Aᵀ. A point at x has the weights `φⱼ(x)`. So one solve for u gives the reading from every start.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float

from .._control.refine import Attempt, refine
from .._control.results import Result
from .._density.lattice import along, outer
from .._density.start import jump_sizes
from .._ground.backend import AnyArray, constant, namespace, retry, special, still
from .._ground.checks import is_traced
from .._ground.host import in_pieces
from .._ground.progress import Progress
from .._model import ends
from .._model.operator import Operator
from .assembler import Assembler
from .box import Box, Grid, Weights, allowed, union
from .integers import Integer
from .layout import variables_of
from .sizes import Sites, finer_lattices
from .terms import AddedDiffusion, Killing, Term
from .tilt import Tilt
from .variables import FAR, OUTWARDS, Periodic, Variable, Walled, logarithmic
from .weak_form import WeakForm

_ZONE = 1.2  # spacings: the width of a face's zone, which is smooth enough to feel no ripple
_NOISY_ZONE = 1.8  # the same for the noise that is added there, which must leave no ripple
_MOST_BOXES = 24
FULL = 0.03  # the share in a face's zone at which the box is plainly too small
_WIDENING = 0.05  # of the box on each side, for each finer lattice, so that two also test the box
_FEWER = 0.7  # of a density's sites: the reading from a start is the smoother


# The share that lies at each face, and then that in the outer third of the box on its side.
Crowding = Float[AnyArray, "2 N 2"]


class Starts(NamedTuple):
    """A model and the points that it starts from, in its frame and its lattice's integers."""

    operator: Operator
    points: Float[AnyArray, "P N"]
    t0: Float[AnyArray, ""]

    @property
    def usual(self) -> Float[AnyArray, " N"]:
        """A place among the starts, which is on no end."""
        inside = self.operator.coordinates.to_user(np.zeros(self.operator.size))
        mean = still(self.points).mean(axis=0)
        return namespace(mean).where(self.operator.coordinates.contains(mean), mean, inside)

    @property
    def outermost(self) -> Float[AnyArray, "_ N"]:
        """The lowest and the highest start along each axis, and some of the others."""
        xp = namespace(points := still(self.points))
        picks = xp.argmin(points, axis=0), xp.argmax(points, axis=0)
        return points[xp.concatenate([*picks, np.linspace(0, len(points) - 1, 6).astype(int)])]


class Lattices:
    """The closed lattices of one size, for some starts."""

    def __init__(
        self, starts: Starts, sites: Sites, tau: float, elastic: bool = False, soft: bool = True
    ) -> None:
        """Only explicit steps and GMRES need the stiff modes at the walls to be made `soft`."""
        self.starts, self.tau, operator = starts, np.float64(tau), starts.operator
        behaviour = ends.behaviour(operator, starts.t0, starts.usual)
        variables = variables_of(operator, behaviour, sites, closed=True, elastic=elastic)
        soft &= operator.size > 1
        # A reading does not fade towards the faces, so an axis is cut there even without noise. But
        # an integer's steps are too short to feel a cut, and its payoff is made to fade instead.
        self.variables = tuple(
            v if isinstance(v, Periodic | Integer) else replace(v, cut=True, softened=soft)
            for v in variables
        )
        self.tilt: Tilt | None = None
        self._assemble = Assembler(operator, self.variables, self.tau, closed=True)

    def form(self, grid: Grid, ts: Float[AnyArray, " times"], is_search: bool = False) -> WeakForm:
        """Return A, with enough noise at the open faces to resolve the layers that they cause.

        The search for a box follows a density, and adds what keeps that as wide as a spacing.
        """
        xp = namespace(self.starts.operator, grid, ts)
        form, terms = self._assemble(grid, ts), list[Term]()
        if self.tilt is not None:
            form = form._replace(terms=(*form.terms, *self.tilt.terms(form.terms, grid)))
        for i, axis in enumerate(grid.axes):
            if namespace(axis.free, axis.exact) is np and (axis.exact or not axis.free.any()):
                continue
            count, blank = len(axis.nodes), np.zeros((1, *grid.masses.shape))
            speeds, noise = abs(form.drift(i) + blank), form.diffusion(i) + blank
            zones = axis.free @ _zones(grid, i, _NOISY_ZONE)
            zones = zones.reshape(-1, *[1] * (len(grid.axes) - 1 - i))
            added = zones * (xp.hypot(speeds / count, noise) - noise)
            if self.starts.operator.integers[i] and not is_search:  # it keeps the reading faded
                sponge = ~axis.exact * zones * count * (4 * speeds + count * noise)
                terms.append(Killing(-constant(xp, sponge), -1))
            if is_search:
                expands = (xp.diff(form.drift(i) + blank, axis=1 + i) > 0).all()
                added += (axis.free.all() & ~expands) * xp.maximum(
                    speeds.max() / count**2 - noise.min(), 0
                )
            terms.append(AddedDiffusion(constant(xp, added), i))
        return form._replace(terms=(*form.terms, *terms))

    def far_ends(self) -> Bool[AnyArray, "N 2"]:
        """Return whether each end of the domain is infinitely far in the lattice's coordinate."""
        return namespace(self.starts).array([abs(v.barriers()[0]) >= FAR for v in self.variables])

    def placed(self, points: Float[AnyArray, "P N"]) -> list[Float[AnyArray, " P"]]:
        """Return the points' z along each axis."""
        coordinates, found = self.starts.operator.coordinates, []
        for i, variable in enumerate(self.variables):
            own, x = coordinates.select([i]), points[:, i : i + 1]
            inside = namespace(x).where(own.contains(x)[:, None], x, own.to_user(np.zeros(1)))
            found.append(_placed(variable, x[:, 0], own.from_user(inside)[:, 0]))
        return found

    def extent(self, spreads: Float[AnyArray, " N"]) -> tuple[Box, Float[AnyArray, " N"]]:
        """Return the hull of the starts, and spreads in x as they are there, both in z."""
        xp, zs = namespace(self.starts, spreads), self.placed(self.starts.outermost)
        slopes = xp.array([v.chart(z.mean())[1] for v, z in zip(self.variables, zs, strict=True)])
        return xp.array([[z.min(), z.max()] for z in zs]), xp.nan_to_num(spreads / slopes)

    def least_box(self, spreads: Float[AnyArray, " N"]) -> Box:
        """Return a box a little wider than the starts, and than these spreads in x."""
        xp, (hull, spreads) = namespace(self.starts, spreads), self.extent(spreads)
        margins = xp.maximum(0.1 * (hull[:, 1] - hull[:, 0]), spreads)
        margins = xp.maximum(margins, 1e-6 * abs(hull).max(axis=1) + self.starts.operator.integers)
        return allowed(self.variables, hull + OUTWARDS * xp.where(margins > 0, margins, 1)[:, None])

    def search(
        self, crowding: Callable[[Grid], Crowding], first: Box, least: Box, tol: float
    ) -> Box:
        """Return a box whose faces hold next to nothing, and that has little room to spare."""
        xp = namespace(self.starts, first)

        def attempt(boxes: tuple[Box, Box]) -> tuple[Box, tuple[Box, Box], Any]:
            """A face that has once been crowded never comes back so far, so the search must end."""
            box, least = boxes
            near, outer = crowding(grid := Grid.of(self.variables, box))
            crowded, lengths = grid.free & (near > tol / 20), grid.lengths[:, None]
            spare = grid.free & ~grid.exact & (outer < tol / 100)
            moves = xp.where(crowded, xp.where(near > FULL, 0.7, 0.2), -0.2 * spare)
            least = xp.where(crowded, box + OUTWARDS * lengths / 10, least)
            better = allowed(self.variables, union(box + OUTWARDS * moves * lengths, least))
            return better, (better, least), (abs(better - box) > lengths / 20).any()

        return retry(xp, attempt, (first, least), _MOST_BOXES)

    def spreads(self, span: AnyArray) -> Float[AnyArray, " N"]:
        """Return about how far each variable goes in a span of time, unless the drift holds it."""
        operator, t, x = self.starts.operator, self.starts.t0, self.starts.usual
        xp, unit = namespace(self.starts, span), np.eye(len(x))
        fields = operator.in_user_variables().fields()
        t = t + operator.driven * span / 2
        squares = xp.nan_to_num(fields.at(t, x[None])[1][0] ** 2).sum(axis=1)
        ladder = xp.sqrt(squares * span) * 0.5 ** np.arange(40)[:, None]
        points = x + OUTWARDS[:, None, None, None] * ladder[..., None] * unit
        drifts = xp.nan_to_num(fields.at(t, points.reshape(-1, len(x)))[0].reshape(points.shape))
        below, above = xp.diagonal(drifts, 0, 2, 3)
        is_free = (below - above) * ladder <= 2 * squares
        rungs = xp.argmax(is_free, axis=0)
        spreads = (ladder * (np.arange(40)[:, None] == rungs)).sum(axis=0)
        # A variable with no noise is carried by the drift, for as long as the others wander.
        carried = abs(drifts[:, rungs.max()]).max(axis=(0, 1)) * span * 0.25 ** rungs.max()
        jumps = jump_sizes(operator, t, x) if operator.moves else 0
        return constant(xp, xp.where(spreads > 0, spreads, carried) + jumps)

    def widened(self, box: Box, share: Any) -> Box:
        return allowed(self.variables, box + OUTWARDS * share * (box[:, 1:] - box[:, :1]))

    def source(self, grid: Grid) -> Weights:
        """Return the weights of an even mixture of the outermost starts."""
        columns = self._deposits(grid, self.starts.outermost)
        for i in np.flatnonzero(self.starts.operator.integers):  # such a ripple would never leave
            xp, axis = namespace(grid.box), grid.axes[i]
            if xp is not np or not axis.exact:
                apart = (axis.nodes[:, None] - axis.nodes) * len(axis.nodes) / grid.lengths[i]
                columns[i] = xp.where(axis.exact, columns[i], xp.exp(-(apart**2) / 4) @ columns[i])
        parts = [outer([each[:, k] for each in columns]) for k in range(columns[0].shape[1])]
        return sum(parts) / len(parts)

    def read(self, grid: Grid, us: AnyArray, points: Float[AnyArray, "P N"]) -> AnyArray:
        """Return stacked readings `(R, *sites)` at the points, as `(R, P)`."""

        def each(points: AnyArray) -> Float[AnyArray, "P R"]:
            first, *others = self._deposits(grid, points)
            total = namespace(us, first).tensordot(first.T, us, (1, 1))
            for columns in others:
                shape = len(points), 1, -1, *[1] * (total.ndim - 3)
                total = (total * columns.T.reshape(shape)).sum(axis=2)
            return total

        cost = us.size // us.shape[1] + sum(us.shape[1:])
        values = in_pieces(xp := namespace(us, points, grid.box), each, points, cost).T
        if self.tilt is None:
            return values
        return values * xp.exp(self.tilt.exponent(self.placed(points)))

    def roughness(self, grid: Grid, u: Weights) -> Float[AnyArray, " N"]:
        """Return the roughness of u along each axis, without the slowed modes at the walls."""
        for i, axis in enumerate(grid.axes):
            u = u if axis.softening is None else along(i, axis.softening.T, u)
        return grid.roughness(u)

    def held(self, grid: Grid) -> Any:
        """Return whether the box touches an end that holds the process, and is no exit."""
        walled = [(i, v) for i, v in enumerate(self.variables) if isinstance(v, Walled)]
        return reduce(
            lambda a, b: a | b, ((v.holds & ~grid.free[i]).any() for i, v in walled), False
        )

    def _deposits(self, grid: Grid, points: AnyArray) -> list[Float[AnyArray, "n P"]]:
        zs = zip(self.variables, grid.box, self.placed(points), strict=True)
        found = [variable.deposit(ends, z) for variable, ends, z in zs]
        dense = (each.toarray() if scipy.sparse.issparse(each) else each for each in found)
        # A point stirs the stiff modes against a wall, and must feel the inertia that slows them.
        pairs = zip(grid.axes, dense, strict=True)
        return [d if axis.softening is None else axis.softening @ d for axis, d in pairs]


def _placed(variable: Variable, x: AnyArray, y: AnyArray) -> AnyArray:
    """A start on a wall has no working coordinate, but may have a z."""
    if not isinstance(variable, Walled):
        return variable.from_working(y)
    xp = namespace(x, variable.mapped, variable.anchor)
    return xp.where(variable.mapped, y, logarithmic(variable.anchor, x))


def _zones(grid: Grid, i: int, width: float) -> Float[AnyArray, "2 n"]:
    """Return the weight of each node in the zone of each face along an axis."""
    nodes = grid.axes[i].nodes
    spacings = (nodes - grid.box[i][:, None]) * len(nodes) / grid.lengths[i]
    return namespace(spacings).exp(-((spacings / width) ** 2) / 2)


def crowding_of(grid: Grid, masses: Weights, floor: Any = 1e-300) -> Crowding:
    """Return the shares of these masses at each face, less what ripple may have put there."""
    xp, rows = namespace(grid.box, masses), []
    for i, axis in enumerate(grid.axes):
        own = masses.sum(axis=tuple(k for k in range(masses.ndim) if k != i))
        apart = abs(axis.nodes - grid.box[i][:, None]) / grid.lengths[i]
        thirds = special(xp).ndtr((0.3 - apart) * len(own) / _ZONE)
        ripple = 0.003 * abs(axis.rough @ (own / axis.masses)) @ axis.masses
        near = _zones(grid, i, _ZONE) @ own - ripple - thirds @ xp.maximum(-own, 0)
        rows.append(xp.stack([near, abs(thirds @ own) + ripple]) / (abs(own.sum()) + floor))
    return xp.stack(rows, axis=1)


class Reading(NamedTuple):
    """The values at every start from one lattice, with the box and the size that gave them."""

    values: Float[AnyArray, "T P"]
    scales: Float[AnyArray, " T"]  # to which `tol` is relative
    box: Box
    sites: Sites
    factorises: bool = False  # it chose the dearer method: steps that factorise A, or elimination


class Equation:
    """A backward equation. Its subclasses are pytrees of what it depends on."""

    starts: Starts

    def lattices(self, sites: Sites, tau: float, elastic: bool) -> Lattices:
        raise NotImplementedError

    def box(self, sites: Sites, tol: float, bar: Progress | None) -> Box:
        """Return a box that holds where the process goes.

        Only error control has a `bar`, and only then does an integer get as many sites as it needs.
        """
        raise NotImplementedError

    def solved(
        self, lattices: Lattices, box: Box, bar: Progress | None, factorises: bool | None
    ) -> Attempt[Reading]:
        raise NotImplementedError

    def fixed(self, sites: Sites, tol: float, like: Reading | None) -> Attempt[Reading]:
        """Solve at a fixed size. The box is that of the earlier answer `like`, or is sought."""
        box, factorises = (None, False) if like is None else (like.box, like.factorises)
        if not is_traced(known := still(self)) and box is None:
            box = known._found(sites, tol)
        # The starts are read after the solve, so that it may be known although they are traced.
        solves_traced = is_traced(box, eqx.tree_at(lambda own: own.starts.points, self, 0.0))
        run = eqx.filter_jit(_fixed) if solves_traced or box is None else _fixed
        return run(self, sites, tol, box, factorises)

    def _found(self, sites: Sites, tol: float) -> Box:
        box = self.box(sites, tol, None)
        return self.lattices(sites, tol, elastic=False).widened(box, _WIDENING)

    def refined(self, tol: float, bar: Progress) -> Attempt[Reading]:
        """Solve on finer and finer lattices in wider and wider boxes, until two agree."""
        box, level = None, 0

        def attempt(sites: Sites, tau: float) -> Attempt[Any]:
            nonlocal box, level
            lattices = self.lattices(sites, tau, elastic=True)
            try:
                if level % 2 == 0:  # the lattices before may have been too coarse to find it
                    box = self.box(sites, tol, bar)
                own = lattices.widened(box, _WIDENING * (level % 2 + level // 2 / 2))
                level += 1
                return self.solved(lattices, own, bar, None)
            except TimeoutError:
                details = {"components": sites, "roughness": np.ones(len(sites))}
                return Attempt(None, Result.OUT_OF_TIME, np.float64(np.inf), details, False)

        operator = self.starts.operator
        attempts = finer_lattices(operator, tol, 1, attempt, _compared, bar, _FEWER)
        return refine(attempts, tol, bar, may_stall=operator.size > 1)


def _fixed(
    equation: Equation, sites: Sites, tol: float, box: Box | None, factorises: bool
) -> Attempt[Reading]:
    """The box has no derivative. A wall that moves with the parameters is still, in its frame."""
    lattices = equation.lattices(sites, tol / 100, elastic=False)
    box = still(equation)._found(sites, tol) if box is None else box
    return equation.solved(lattices, allowed(lattices.variables, box), None, factorises)


def _compared(fine: Attempt[Reading], coarse: Attempt[Reading], kept: float) -> Attempt[Reading]:
    """A value at one start converges less evenly than a density does, so less gain is assumed."""
    ours, theirs = fine.value.values, coarse.value.values
    gaps = np.where(ours == theirs, 0, abs(ours - theirs)).max(axis=1) / fine.value.scales
    return fine._replace(error=fine.error + np.clip(4 * kept, 0.5, 2) * gaps.max())
