"""The kinds of variable that a lattice has: open, stretched, periodic and walled.

A variable knows its coordinate z, and makes an `Axis` for any box. A new kind is one more class.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._ground.backend import AnyArray, choose, constant, namespace
from .._model import ends as model_ends
from .._model.coordinates import Coordinates, nearest_image
from .._model.operator import Operator
from .axes import Axis
from .tables import Ends, Table, circle, table

Pair = Float[AnyArray, " 2"]  # the low and the high end

FAR = 1e300  # stands for infinity, which would spoil sums
OUTWARDS = np.array([-1.0, 1.0])
_NEAR = 0.08  # of a box: a nearer wall is taken in, and a nearer joint is given room
_MOST_JOINTS = 4  # along one variable; each costs two overhangs
_NEITHER = np.zeros(2, bool)


@dataclass(frozen=True)
class Open:
    """A variable on the whole line, for which z is x. The other kinds build on it."""

    count: int  # of sites
    cut: bool  # nothing leaves the box, even away from any wall
    softened: bool  # the stiff modes at a cut end are slowed, for the sake of explicit steps

    def chart(self, z: AnyArray) -> tuple[AnyArray, Any, Any]:
        """Return x, `dx/dz`, and the derivative of that slope's logarithm."""
        return z, 1.0, 0.0

    def from_working(self, y: AnyArray) -> AnyArray:
        return y

    def touches(self, ends: Pair) -> Bool[AnyArray, " 2"]:
        """Return whether each end of a box lies on a wall."""
        return _NEITHER

    def allowed(self, ends: Pair) -> Pair:
        """Return the box that this variable makes of a wanted one."""
        return ends

    def is_clear(self, ends: Pair) -> Any:
        """Return whether a stretch is clear of walls and joints, so that a box may travel in it."""
        return True

    def pieces(self, ends: Pair) -> tuple[Float[AnyArray, " _"], list[Table]]:
        """Return the knots in a box, and a table between each two."""
        return ends, [table(self.count, (self.cut, self.cut))]

    def axis(self, ends: Pair) -> Axis:
        return Axis.of(*self.pieces(ends), ~self.touches(ends), self.softened)

    def values(self, ends: Pair, z: Float[AnyArray, " P"], scale: Any) -> Float[AnyArray, "P n"]:
        """Return the matrix that gives `scale` times the density at z, from a box's weights."""
        xp, (knots, tables), parts = namespace(ends, z), self.pieces(ends), []
        for p, each in enumerate(tables):
            low, high, length = knots[p], knots[p + 1], knots[p + 1] - knots[p]
            part = each.values((z - low) / length, (high - z) / length, scale / length)
            if len(tables) == 1:
                return part
            parts.append(xp.where((z[:, None] >= knots[1:-1]).sum(1)[:, None] == p, part, 0))
        return xp.concatenate(parts, axis=1)


Variable = Open


@dataclass(frozen=True)
class Stretched(Open):
    """A variable whose tails fall as a power: `x = centre + core · sinh(z/core)`.

    In z they fall exponentially. With an infinite core, z is x.
    """

    centre: Float[AnyArray, ""]
    core: Float[AnyArray, ""]

    def chart(self, z: AnyArray) -> tuple[AnyArray, Any, Any]:
        xp = namespace(z, self.core)
        core = xp.minimum(self.core, 1e100)
        return self.centre + core * xp.sinh(z / core), xp.cosh(z / core), xp.tanh(z / core) / core

    def from_working(self, y: AnyArray) -> AnyArray:
        xp = namespace(y, self.core)
        core = xp.minimum(self.core, 1e100)
        return core * xp.arcsinh((y - self.centre) / core)


@dataclass(frozen=True)
class Periodic(Open):
    """An angle. It lies on the line while its box is shorter than a period, then on the circle."""

    circle: tuple[float, float]
    closed: bool  # it always lies on the circle

    @property
    def period(self) -> float:
        return self.circle[1] - self.circle[0]

    def touches(self, ends: Pair) -> Bool[AnyArray, " 2"]:
        return _NEITHER | (ends[1] - ends[0] > (1 - 1e-9) * self.period)

    def allowed(self, ends: Pair) -> Pair:
        whole = self.closed | ((1 + 2 * _NEAR) * (ends[1] - ends[0]) > self.period)
        return namespace(ends).where(whole, np.array(self.circle), ends)

    def is_clear(self, ends: Pair) -> Any:
        return False

    def pieces(self, ends: Pair) -> tuple[Float[AnyArray, " _"], list[Table]]:
        options = circle(self.count), table(self.count, (False, False))
        return ends, [choose(namespace(ends), self.touches(ends)[0], *options)]

    def values(self, ends: Pair, z: Float[AnyArray, " P"], scale: Any) -> Float[AnyArray, "P n"]:
        middle = constant(namespace(ends), ends.mean())
        return super().values(ends, nearest_image(z, middle, self.period), scale)


@dataclass(frozen=True)
class Walled(Open):
    """A variable with an end to its domain, or with joints where the model is discontinuous.

    Against an end that the process can reach, z is the user's own x and the lattice is cut there.
    If the ends are infinitely far, z is the working coordinate, such as the logarithm. Next to an
    end that absorbs z is a logarithm too, if the model has an anchor there.
    """

    coordinate: Coordinates
    closed: bool  # the box takes in every end that absorbs
    mapped: Bool[AnyArray, ""]  # z is the working coordinate y
    anchor: Pair | None  # a point and a length, if z is `length · log(x − point)`; else zeros
    walls: Pair  # in z; very far where there is none
    ends: Ends
    holds: Bool[AnyArray, " 2"]  # the process cannot leave this wall
    discontinuities: Float[AnyArray, " J"]  # in x
    _tables: dict[tuple[int, ...], Table] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if namespace(self.ends) is not np:  # traced tables must not be made inside a loop
            for p, low, high in np.ndindex(len(self.discontinuities) + 1, 2, 2):
                self._table(p, bool(low), bool(high))

    @property
    def vanishes(self) -> Bool[AnyArray, " 2"]:
        """Whether the density does, at each wall."""
        return self.ends.absorbs & self.ends.noisy

    def chart(self, z: AnyArray) -> tuple[AnyArray, Any, Any]:
        xp, plain = namespace(z, self.mapped, self.anchor), super().chart(z)
        if self.anchor is not None:
            point, length = self.anchor
            bend = (length != 0) / xp.where(length != 0, length, 1)
            slope = xp.exp(bend * (z - point - length))
            plain = xp.where(length != 0, point + length * slope, z), slope, bend
        if namespace(self.mapped) is np and not self.mapped:
            return plain
        y, own = xp.where(self.mapped, z, 0)[..., None], self.coordinate
        mapped = own.to_user(y), xp.exp(own.log_slope(y)), own.bend(y)
        x, slope, bend = (xp.where(self.mapped, mapped[k][..., 0], plain[k]) for k in range(3))
        return x, slope, bend

    def from_working(self, y: AnyArray) -> AnyArray:
        z = _logarithmic(self.anchor, self.coordinate.to_user(y[..., None])[..., 0])
        return namespace(z, self.mapped).where(self.mapped, y, z)

    def to_working(self, z: AnyArray) -> AnyArray:
        xp, inside = namespace(z, self.mapped, self.anchor), self.coordinate.to_user(np.zeros(1))
        y = self.coordinate.from_user(xp.where(self.mapped, inside, self.chart(z)[0][..., None]))
        return xp.where(self.mapped, z, y[..., 0])

    def touches(self, ends: Pair) -> Bool[AnyArray, " 2"]:
        return OUTWARDS * ends >= OUTWARDS * self.walls

    def allowed(self, ends: Pair) -> Pair:
        """An end that comes near a wall goes onto it, and one near a joint keeps clear of it."""
        xp, near = namespace(ends), _NEAR * (ends[1] - ends[0])
        if len(self.discontinuities):
            joints = constant(xp, self._joints())
            inside = extremes(joints, (joints > ends[0]) & (joints < ends[1]))
            ends = xp.where(OUTWARDS * (ends - inside) < near, inside + OUTWARDS * near, ends)
        onto = (OUTWARDS * (self.walls - ends) < near) | (self.closed & self.ends.absorbs)
        return xp.where(onto, self.walls, ends)

    def is_clear(self, ends: Pair) -> Any:
        xp = namespace(ends)
        places = xp.append(self.walls, self._joints()) if len(self.discontinuities) else self.walls
        return ~xp.any((places >= ends[0]) & (places <= ends[1]))

    def pieces(self, ends: Pair) -> tuple[Float[AnyArray, " _"], list[Table]]:
        xp, knots, (low, high) = namespace(ends), ends, self.touches(ends)
        if len(self.discontinuities):
            # One that is outside the box, or repeats another, leaves its joint free to go anywhere.
            joints = xp.sort(self._joints())
            real = (joints > ends[0]) & (joints < ends[1])
            real &= xp.diff(joints, prepend=-FAR) > 1e-9 * (ends[1] - ends[0])
            knots = xp.concatenate([ends, xp.where(real, joints, ends[1])])
            for j in range(len(joints)):
                ordered = xp.sort(constant(xp, knots))
                widest = xp.argmax(xp.diff(ordered))
                is_free = (np.arange(len(knots)) == 2 + j) & ~real[j]
                knots = xp.where(is_free, (ordered[widest] + ordered[widest + 1]) / 2, knots)
            knots = xp.sort(knots)

        def between(p: int) -> Table:
            if xp is np:
                return self._table(p, low, high)
            on, off = ([self._table(p, a, b) for b in (True, False)] for a in (True, False))
            return choose(xp, low, choose(xp, high, *on), choose(xp, high, *off))

        return knots, [between(p) for p in range(len(knots) - 1)]

    def _table(self, p: int, low: bool, high: bool) -> Table:
        """Return the table of piece p, in a box that does or does not touch each wall."""
        pieces, finite = len(self.discontinuities) + 1, np.isfinite(self.coordinate.bounds[0])
        joint = np.array([p > 0, p < pieces - 1])
        on_wall = np.array([low, high]) & finite & ~joint
        if (key := (p, *on_wall.tolist())) not in self._tables:
            powers, noisy, absorbs = self.ends
            ends = Ends(powers * on_wall * (pieces == 1), noisy | ~on_wall, absorbs & on_wall)
            cuts = tuple((on_wall | joint | self.cut).tolist())
            self._tables[key] = table(self.count // pieces, cuts, ends if on_wall.any() else None)
        return self._tables[key]

    def _joints(self) -> Float[AnyArray, " J"]:
        """Return the discontinuities in z. One outside the domain is very far."""
        xp, own = namespace(self.discontinuities, self.mapped, self.anchor), self.coordinate
        within = own.contains(self.discontinuities[:, None])
        x = xp.where(within[:, None], self.discontinuities[:, None], own.to_user(np.zeros(1)))
        z = xp.where(self.mapped, own.from_user(x), _logarithmic(self.anchor, x))
        return xp.where(within, z[:, 0], FAR)


def extremes(places: Float[AnyArray, "... n"], counted: Bool[AnyArray, "... n"]) -> AnyArray:
    """Return the least and the greatest place that is counted. With none they are ∞ and −∞."""
    xp, outward = namespace(places, counted), OUTWARDS[:, None] * places[..., None, :]
    return OUTWARDS * xp.where(counted[..., None, :], outward, -np.inf).max(axis=-1)


def count_joints(operator: Operator) -> Float[np.ndarray, " N"]:
    """Return the joints along each axis. Too many discontinuities get none, and converge slowly."""
    counts = np.array(model_ends.count_discontinuities(operator))
    return counts * (counts <= _MOST_JOINTS) * (operator.geometry.circles.periods == 0)


def variables_of(
    operator: Operator, behaviour: model_ends.Behaviour, sites: tuple[int, ...], *, closed: bool
) -> tuple[Variable, ...]:
    """Return the variables of a lattice. A `closed` box lets nothing out, but by absorbing ends."""
    (order, nu, anchors, centres, cores), geometry = behaviour, operator.geometry
    xp, joints, shaken = namespace(order, nu), count_joints(operator), operator.shaken
    noisy, absorbs = (order == 0) & (abs(nu - 1) < 1e-3), behaviour.crossed & geometry.absorbing
    # P/w is smooth for any whole number of powers less, and smaller powers are better conditioned.
    # With ν under 0.02 nearly all the mass lies within 1e-20 of the end.
    powers = xp.clip(nu - xp.maximum(xp.ceil(nu) - 2, 0), 0.02, 2) - 1
    # Against an end that absorbs, P is smooth whatever the drift.
    powers = xp.where(behaviour.algebraic & ~noisy & ~behaviour.holds & ~absorbs, powers, 0)
    mapped = ~(behaviour.reached | absorbs | (order == 1)).any(axis=1)
    may_stretch = model_ends.may_have_power_laws(operator)

    def variable(i: int) -> Variable:
        own, explicit = operator.coordinates.select([i]), operator.size > 1
        cut = closed and bool(shaken[i])  # without noise, mass would pile up at a cut
        if around := geometry.circles[i]:
            return Periodic(sites[i], False, False, around, closed)
        if own.is_identity and not joints[i]:
            plain = sites[i], cut, explicit and cut
            is_light = not may_stretch[i] or (namespace(cores) is np and np.isinf(cores[i]))
            return Open(*plain) if is_light else Stretched(*plain, centres[i], cores[i])
        anchor, walls = None, np.clip(own.bounds[0], -FAR, FAR)
        if geometry.absorbing[i].any():
            anchor, walls = _anchored(walls, geometry.absorbing[i], anchors[i], mapped[i])
        return Walled(
            *(sites[i], cut, explicit, own, closed, mapped[i], anchor),
            walls=namespace(mapped, walls).where(mapped[i], FAR * OUTWARDS, walls),
            ends=Ends(powers[i], noisy[i], absorbs[i]),
            holds=behaviour.holds[i] & ~absorbs[i],
            discontinuities=model_ends.discontinuities(operator, i) if joints[i] else np.empty(0),
        )

    return tuple(map(variable, range(operator.size)))


def _anchored(
    walls: np.ndarray, absorbing: np.ndarray, point: AnyArray, mapped: AnyArray
) -> tuple[Pair | None, Pair]:
    """Return a variable's anchor, and its walls in z. One at the anchor is infinitely far."""
    xp = namespace(point, mapped)
    used = xp.isfinite(point) & ~mapped
    if xp is np and not used:
        return None, walls
    wall = xp.where(point == walls[0], walls[1], walls[np.argmax(absorbing)])
    anchor = xp.where(used, xp.stack([point, wall - point]), 0)
    far = (walls == point) | (abs(walls) == FAR)
    return anchor, xp.where(far, FAR * OUTWARDS, _logarithmic(anchor, xp.where(far, wall, walls)))


def _logarithmic(anchor: Pair | None, x: AnyArray) -> AnyArray:
    """Return z, for a variable that is not `mapped`."""
    if anchor is None:
        return x
    xp, (point, length) = namespace(x, anchor), anchor
    ratio = xp.where(length != 0, (x - point) / xp.where(length != 0, length, 1), 1)
    return xp.where(length != 0, point + length + length * xp.log(ratio), x)
