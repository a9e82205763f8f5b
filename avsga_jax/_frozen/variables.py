"""The kinds of variable that a lattice has: open, stretched, periodic and walled.

A variable knows its coordinate z, and makes an `Axis` for any box. A new kind is one more class.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._ground.backend import AnyArray, choose, constant, namespace
from .._model.coordinates import Coordinates, nearest_image
from .axes import Axis
from .tables import Ends, Table, circle, table

Pair = Float[AnyArray, " 2"]  # the low and the high end

FAR = 1e300  # stands for infinity, which would spoil sums
OUTWARDS = np.array([-1.0, 1.0])
_NEAR = 0.08  # of a box: a nearer wall is taken in, and a nearer joint is given room
_BLUR = 1.8  # spacings, which leave 1e-7 of the finest ripple
_NEITHER = np.zeros(2, bool)


@dataclass(frozen=True)
class Open:
    """A variable on the whole line, for which z is x. The other kinds build on it."""

    count: int  # of sites
    cut: bool  # nothing leaves the box, even away from any wall
    softened: bool  # the stiff modes at a cut end are slowed, for the sake of explicit steps
    jumps: bool = field(default=False, kw_only=True)  # and is no integer, so that it may be rough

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

    def is_exact(self, ends: Pair) -> Any:
        """Return whether a box has a site for each integer."""
        return False

    def barriers(self) -> tuple[Pair, Bool[AnyArray, " 2"]]:
        """Return the walls in z, and whether a jump over each is absorbed."""
        return FAR * OUTWARDS, _NEITHER

    def stepped(self, z: AnyArray, size: AnyArray) -> AnyArray:
        """Return the change in z when x changes by a size."""
        return size

    def pieces(self, ends: Pair) -> tuple[Float[AnyArray, " _"], list[Table]]:
        """Return the knots in a box, and a table between each two."""
        return ends, [table(self.count, (self.cut, self.cut))]

    def axis(self, ends: Pair) -> Axis:
        axis = Axis.of(*self.pieces(ends), ~self.touches(ends), self.softened)
        if not self.jumps:
            return axis
        apart = (axis.nodes[:, None] - axis.nodes) * self.count / (_BLUR * (ends[1] - ends[0]))
        blur = namespace(apart).exp(-(apart**2) / 2) / (_BLUR * math.tau**0.5)
        return axis._replace(blur=constant(namespace(blur), blur))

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

    def tested(
        self, ends: Pair, offsets: Float[AnyArray, "Q ..."], weights: Any
    ) -> Float[AnyArray, "... n"]:
        """Return the box's weights of point masses, at these offsets from its low end."""
        (knots, tables), parts = self.pieces(ends), []
        for p, each in enumerate(tables):
            xi = (offsets - (knots[p] - ends[0])) / (knots[p + 1] - knots[p])
            parts.append(each.tested(xi, weights * ((xi < 1 - 1e-9) | (p == len(tables) - 1))))
        return namespace(parts).concatenate(parts, axis=-1)

    def deposit(self, ends: Pair, z: Float[AnyArray, " P"]) -> Float[AnyArray, "n P"]:
        """Return the matrix that gives the box's weights from masses at z."""
        return self.tested(ends, (z - ends[0])[None], 1.0).T

    def quadrature(
        self, ends: Pair
    ) -> tuple[Float[AnyArray, " P"], Float[AnyArray, " P"], Float[AnyArray, " P"]]:
        """Return a rule's offsets from the box's low end, its cells and its weights."""
        (knots, tables), parts = self.pieces(ends), []
        for p, each in enumerate(tables):
            xp, length = namespace(ends, each), knots[p + 1] - knots[p]
            used = each.volumes != 0 if namespace(each.volumes) is np else slice(None)
            xi, volumes = each.points[used], each.volumes[used]
            parts.append(
                (knots[p] - ends[0] + length * xi, length * abs(volumes) + 1e-100, volumes)
            )
        offsets, cells, volumes = (xp.concatenate(each) for each in zip(*parts, strict=True))
        return offsets, constant(xp, cells), volumes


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

    def stepped(self, z: AnyArray, size: AnyArray) -> AnyArray:
        return self.from_working(self.chart(z)[0] + size) - z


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

    def stepped(self, z: AnyArray, size: AnyArray) -> AnyArray:
        return nearest_image(size, 0, self.period)

    def tested(
        self, ends: Pair, offsets: Float[AnyArray, "Q ..."], weights: Any
    ) -> Float[AnyArray, "... n"]:
        middle = constant(namespace(ends), ends[1] - ends[0]) / 2
        return super().tested(ends, nearest_image(offsets, middle, self.period), weights)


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
    exits: Bool[np.ndarray, " 2"]  # this end absorbs, even if only a jump can reach it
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
        z = logarithmic(self.anchor, self.coordinate.to_user(y[..., None])[..., 0])
        return namespace(z, self.mapped).where(self.mapped, y, z)

    def to_working(self, z: AnyArray) -> AnyArray:
        xp, inside = namespace(z, self.mapped, self.anchor), self.coordinate.to_user(np.zeros(1))
        y = self.coordinate.from_user(xp.where(self.mapped, inside, self.chart(z)[0][..., None]))
        return xp.where(self.mapped, z, y[..., 0])

    def barriers(self) -> tuple[Pair, Bool[AnyArray, " 2"]]:
        return self.walls, self.exits

    def stepped(self, z: AnyArray, size: AnyArray) -> AnyArray:
        """A step out of the domain is very long, if z has no value there."""
        xp, x = namespace(z, size, self.mapped, self.anchor), self.chart(z)[0]
        is_plain = ~self.mapped & (True if self.anchor is None else self.anchor[1] == 0)
        if namespace(is_plain) is np and is_plain:
            return size
        inside = self.coordinate.contains((x + size)[..., None])
        landing = xp.where(inside, x + size, self.coordinate.to_user(np.zeros(1)))
        step = self.from_working(self.coordinate.from_user(landing[..., None])[..., 0]) - z
        return xp.where(is_plain, size, xp.where(inside, step, 2 * FAR * xp.sign(size)))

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
        z = xp.where(self.mapped, own.from_user(x), logarithmic(self.anchor, x))
        return xp.where(within, z[:, 0], FAR)


def extremes(places: Float[AnyArray, "... n"], counted: Bool[AnyArray, "... n"]) -> AnyArray:
    """Return the least and the greatest place that is counted. With none they are ∞ and −∞."""
    xp, outward = namespace(places, counted), OUTWARDS[:, None] * places[..., None, :]
    return OUTWARDS * xp.where(counted[..., None, :], outward, -np.inf).max(axis=-1)


def logarithmic(anchor: Pair | None, x: AnyArray) -> AnyArray:
    """Return z, for a variable that is not `mapped`."""
    if anchor is None:
        return x
    xp, (point, length) = namespace(x, anchor), anchor
    ratio = xp.where(length != 0, (x - point) / xp.where(length != 0, length, 1), 1)
    return xp.where(length != 0, point + length + length * xp.log(ratio), x)
