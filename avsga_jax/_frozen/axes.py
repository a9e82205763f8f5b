"""Each variable's coordinate z, its ends and its joints, and its axis within a given box.

Against an end that the process can reach, z is the user's own variable and the lattice is cut
there. If the ends are infinitely far, z is the working coordinate, such as the logarithm. Between
an end that absorbs and a side on which the process spreads exponentially, z is a logarithm too.
Where the model jumps, two cut lattices are joined, by the interior penalty method. A periodic
variable lies on the whole line while its box is shorter than a period, and then on the circle.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from .._control import tuning
from .._ground.backend import namespace
from .._ground.tracing import stop_gradient
from .._model import ends
from .._model.coordinates import Coordinates, nearest_image
from .._model.operator import Operator
from .tables import Ends, Table, circle, stacked, table

Box = Float[Array, "N 2"]  # the low and the high end of each z

_FAR = 1e300  # stands for infinity, which would spoil sums


class Axis(NamedTuple):
    """`P(z) = Σ cⱼ · values(z)ⱼ`, in pieces between the knots. The matrices are a table's."""

    knots: Float[Array, " pieces+1"]
    tables: tuple[Table, ...]
    nodes: Float[Array, " n"]
    masses: Float[Array, " n"]
    from_values: Float[Array, "n n"]
    divergence: Float[Array, "n n"]
    gradient: Float[Array, "n n"]
    laplacian: Float[Array, "n n"]
    rough: Float[Array, "n n"]
    period: Float[Array, ""] | None

    @classmethod
    def of(
        cls,
        knots: Float[Array, " _"],
        tables: tuple[Table, ...],
        softened: bool,
        period: float | None,
    ) -> Self:
        lengths = jnp.diff(knots)

        def blocks(name: str, power: int) -> Float[Array, "n n"]:
            parts = [getattr(t, name) * lengths[p] ** power for p, t in enumerate(tables)]
            return block_diag(*parts) if len(parts) > 1 else parts[0]

        divergence, gradient = blocks("divergence", -1), blocks("gradient", -1)
        laplacian = blocks("laplacian", -2)
        for p in range(1, len(tables)):
            # Test functions and their slopes, on the left and on the right of the joint.
            (a, da), (b, db) = (
                _spread([t.edges[:, side] for t in tables], q, lengths, 0)
                for q, side in ((p - 1, 1), (p, 0))
            )
            left, right = lengths[p - 1], lengths[p]
            leap, penalty = a / left - b / right, a @ a / left + b @ b / right
            divergence += jnp.outer(b - a, (a / left + b / right) / 2)
            gradient -= jnp.outer((a + b) / 2, leap)
            laplacian += jnp.outer(b - a, penalty * leap - (da / left + db / right) / 2)
            laplacian += jnp.outer((da + db) / 2, leap)
        if softened:
            divergence, laplacian = (blocks("softening", 0) @ m for m in (divergence, laplacian))
        nodes = jnp.concatenate([knots[p] + lengths[p] * t.nodes for p, t in enumerate(tables)])
        masses = jnp.concatenate([t.masses for t in tables])
        matrices = blocks("from_values", 1), divergence, gradient, laplacian, blocks("rough", 0)
        around = None if period is None else jnp.asarray(period)
        return cls(knots, tables, nodes, masses, *matrices, around)

    def upwind(self, leaving: Bool[Array, " 2"]) -> Self:
        """With all of f·P let out at these ends, so that an unresolved layer leaves no ripple."""
        divergence, tables = self.divergence, self.tables
        for side, p in enumerate([0, len(tables) - 1]):
            test = _spread([t.edges[:, side] for t in tables], p, jnp.diff(self.knots), 0)[0]
            other_half = leaving[side] * self.outflow(side)[0]
            divergence -= jnp.outer(test / (self.masses @ test), other_half)
        tables = tuple(
            t._replace(outflow=t.outflow.at[:, 0].mul(1 + leaving[:, None])) for t in tables
        )
        return self._replace(divergence=divergence, tables=tables)

    def outflow(self, side: int) -> Float[Array, "2 n"]:
        """Through the low or the high end, as in a table."""
        pairs = [each.outflow[side] for each in self.tables]
        return _spread(pairs, side * (len(pairs) - 1), jnp.diff(self.knots), -1)

    def values(self, z: Float[Array, " P"]) -> Float[Array, "P n"]:
        if self.period is not None:
            z = nearest_image(z, stop_gradient(self.knots[0] + self.knots[-1]) / 2, self.period)
        piece, parts = jnp.sum(z[:, None] >= self.knots[1:-1], axis=1), []
        for p, each in enumerate(self.tables):
            length = self.knots[p + 1] - self.knots[p]
            distances = (z - self.knots[p]) / length, (self.knots[p + 1] - z) / length
            parts.append(jnp.where((piece == p)[:, None], each.values(*distances) / length, 0))
        return jnp.concatenate(parts, axis=1)


def _spread(
    pairs: list[Float[Array, "2 m"]], p: int, lengths: Array, power: int
) -> Float[Array, "2 n"]:
    """Piece p's pair among the functions of all the pieces. Its second row holds a slope more."""
    own = pairs[p] * lengths[p] ** np.array([[power], [power - 1]])
    return jnp.pad(own, [(0, 0), (p * own.shape[1], (len(pairs) - 1 - p) * own.shape[1])])


class Variable(eqx.Module):
    """All of an axis that does not depend on the box."""

    coordinate: Coordinates = eqx.field(static=True)
    circle: tuple[float, float] | None = eqx.field(static=True)  # the domain, if it is periodic
    mapped: Bool[Any, ""]  # z is the working coordinate y, and not the user's x
    # A point and a length, if z is `length · log(x − point)` and a constant; else two zeros.
    anchor: Float[Any, " 2"] | None
    walls: Float[Any, " 2"]  # in z; very far where there is none
    holds: Bool[Any, " 2"]  # the process cannot leave this wall
    absorbs: Bool[Any, " 2"]  # it is declared to, and is reached
    vanishes: Bool[Any, " 2"]  # the density does, at this wall
    jumps: Float[Any, " J"]  # in x
    tables: tuple[Table, ...]  # for each piece, by whether the box touches each wall
    count: Float[Any, ""]  # of the sites in use
    closed: bool = eqx.field(static=True)  # the box stays, and takes in every end that absorbs
    cut: bool = eqx.field(static=True)  # nothing leaves the box, even away from the walls
    softened: bool = eqx.field(static=True)  # for steps that are explicit

    @property
    def is_plain(self) -> bool:
        """Whether it is unbounded and has no joints."""
        return self.coordinate.is_identity and not len(self.jumps)

    @property
    def period(self) -> float | None:
        return self.circle and self.circle[1] - self.circle[0]

    def to_user(self, z: Array) -> tuple[Array, ...]:
        """x, `dx/dz`, and the derivative of that slope's logarithm."""
        if self.coordinate.is_identity:
            return z, jnp.ones_like(z), jnp.zeros_like(z)
        plains: tuple[Any, ...] = z, 1, 0
        if self.anchor is not None:
            point, length = self.anchor
            bend = (length != 0) / jnp.where(length != 0, length, 1)
            slope = jnp.exp(bend * (z - point - length))
            plains = jnp.where(length != 0, point + length * slope, z), slope, bend
        y, own = jnp.where(self.mapped, z, 0)[..., None], self.coordinate
        values = own.to_user(y), jnp.exp(own.log_slope(y)), own.bend(y)
        return tuple(
            jnp.where(self.mapped, value[..., 0], plain)
            for value, plain in zip(values, plains, strict=True)
        )

    def from_working(self, y: Array) -> Array:
        return jnp.where(
            self.mapped, y, self._from_user(self.coordinate.to_user(y[..., None])[..., 0])
        )

    def _from_user(self, x: Array) -> Array:
        """Unless it is `mapped`."""
        if self.anchor is None:
            return x
        point, length = self.anchor
        ratio = jnp.where(length != 0, (x - point) / jnp.where(length != 0, length, 1), 1)
        return jnp.where(length != 0, point + length + length * jnp.log(ratio), x)

    def to_working(self, z: Array) -> Array:
        inside = self.coordinate.to_user(jnp.zeros(1))
        y = self.coordinate.from_user(jnp.where(self.mapped, inside, self.to_user(z)[0][..., None]))
        return jnp.where(self.mapped, z, y[..., 0])

    def touches(self, ends: Float[Array, " 2"]) -> Bool[Array, " 2"]:
        if self.period:
            return jnp.full(2, ends[1] - ends[0] > (1 - 1e-9) * self.period)
        return jnp.array([ends[0] <= self.walls[0], ends[1] >= self.walls[1]])

    def joints(self) -> Float[Array, " J"]:
        """The jumps in z. One outside the domain is very far."""
        within = self.coordinate.contains(self.jumps[:, None])
        x = jnp.where(within[:, None], self.jumps[:, None], self.coordinate.to_user(jnp.zeros(1)))
        return jnp.where(
            within,
            jnp.where(self.mapped, self.coordinate.from_user(x), self._from_user(x))[:, 0],
            _FAR,
        )

    def axis(self, ends: Float[Array, " 2"]) -> Axis:
        knots = ends
        if count := len(self.jumps):
            # A jump that is outside the box, or repeats another, leaves its joint free.
            joints = jnp.sort(self.joints())
            real = (joints > ends[0]) & (joints < ends[1])
            real &= jnp.diff(joints, prepend=-_FAR) > 1e-9 * (ends[1] - ends[0])
            knots = jnp.concatenate([ends, jnp.where(real, joints, ends[1])])
            for j in range(count):
                ordered = jnp.sort(stop_gradient(knots))
                widest = jnp.argmax(jnp.diff(ordered))
                middle = (ordered[widest] + ordered[widest + 1]) / 2
                knots = knots.at[2 + j].set(jnp.where(real[j], joints[j], middle))
            knots = jnp.sort(knots)
        touches = self.touches(ends).astype(int)

        def kind(leaf: Array) -> Array:
            low, high = (t if n > 1 else 0 for t, n in zip(touches, leaf.shape, strict=False))
            return jnp.asarray(leaf)[low, high]

        return Axis.of(knots, jax.tree.map(kind, self.tables), self.softened, self.period)


def count_joints(operator: Operator) -> tuple[int, ...]:
    """Too many jumps along a variable get no joints at all, and so converge slowly."""
    counts, periodic = enumerate(ends.count_jumps(operator)), operator.geometry.periodic
    return tuple(n if n <= tuning.MOST_JOINTS and i not in periodic else 0 for i, n in counts)


def variables(
    operator: Operator,
    behaviour: ends.Behaviour,
    counts: tuple[int, ...],
    capacities: tuple[int, ...],
    *,
    closed: bool,
) -> tuple[Variable, ...]:
    """With these numbers of sites. A `closed` box lets nothing out, even away from the walls."""
    order, nu, anchors = behaviour
    xp = namespace(order, nu)
    # P/w is smooth for any whole number of powers less, and smaller powers are better conditioned.
    powers = xp.clip(nu - xp.maximum(xp.ceil(nu) - 2, 0), tuning.LEAST_NU, 2) - 1
    noisy = (order == 0) & (xp.abs(nu - 1) < 1e-3)
    geometry = operator.geometry
    absorbs = behaviour.crossed & geometry.absorbing
    # Against an end that absorbs, P is smooth whatever the drift.
    powers = xp.where(behaviour.algebraic & ~noisy & ~behaviour.holds & ~absorbs, powers, 0)
    mapped = ~(behaviour.reached | absorbs | (order == 1)).any(axis=1)
    joints = count_joints(operator)
    jumps = _jumps(operator) if any(joints) else [np.empty(0)] * operator.size

    def variable(i: int) -> Variable:
        bounds, pieces = np.clip(operator.coordinates.bounds[i], -_FAR, _FAR), joints[i] + 1
        cut = closed and bool(operator.shaken[i])  # without noise, mass would pile up at a cut
        sizes = counts[i] // pieces, capacities[i] // pieces

        def kinds(piece: int, side: int) -> list[tuple[bool, Any, Any, Any]]:
            """Whether that end is cut, and its part of `Ends`: off the wall, and on it."""
            if piece != (0, pieces - 1)[side]:
                return [(True, 0.0, True, False)]
            on_wall = True, powers[i, side] * (pieces == 1), noisy[i, side], absorbs[i, side]
            return [(cut, 0.0, True, False), *[on_wall] * bool(abs(bounds[side]) < _FAR)]

        def between(low: tuple[Any, ...], high: tuple[Any, ...]) -> Table:
            cuts, *rest = zip(low, high, strict=True)
            return table(*sizes, cuts, Ends(*rest))

        if around := i in geometry.periodic:
            rows = [[[table(*sizes, (False, False)), circle(*sizes)]]]
        else:
            rows = [
                [[between(a, b) for b in kinds(p, 1)] for a in kinds(p, 0)] for p in range(pieces)
            ]
        own, anchor = operator.coordinates.select([i]), None
        if geometry.absorbing[i].any():
            anchor, bounds = _anchored(bounds, geometry.absorbing[i], anchors[i], mapped[i])
        return Variable(
            coordinate=own,
            circle=geometry.circles[i],
            mapped=mapped[i],
            anchor=anchor,
            walls=_unless(mapped[i], bounds),
            holds=behaviour.holds[i] & ~absorbs[i],
            absorbs=absorbs[i],
            vanishes=absorbs[i] & noisy[i],
            jumps=jumps[i][: joints[i]],
            tables=tuple(map(stacked, rows)),
            count=np.float64(counts[i]),
            closed=closed,
            cut=cut,
            softened=operator.size > 1
            and not around
            and (cut or pieces > 1 or not own.is_identity),
        )

    return tuple(map(variable, range(operator.size)))


def _anchored(
    bounds: np.ndarray, absorbing: np.ndarray, point: Any, mapped: Any
) -> tuple[Any, Any]:
    """A variable's anchor, and its bounds without one that lies at that point."""
    xp = namespace(point, mapped)
    wall = xp.where(point == bounds[0], bounds[1], bounds[np.argmax(absorbing)])
    anchor = xp.where(xp.isfinite(point) & ~mapped, xp.stack([point, wall - point]), 0)
    return anchor, _unless(bounds == point, bounds)


def _unless(gone: Any, walls: Any) -> Float[Any, " 2"]:
    return namespace(gone, walls).where(gone, np.array([-_FAR, _FAR]), walls)


_jumps = eqx.filter_jit(ends.jumps)
