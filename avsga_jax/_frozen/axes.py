"""Each variable's coordinate z, its ends and its joints, and its axis within a given box.

Against an end that the process can reach, z is the user's own variable and the lattice is cut
there. If the ends are infinitely far, z is the working coordinate, such as the logarithm. Where the
model jumps, two cut lattices are joined, by the interior penalty method.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from .._control import tuning
from .._ground.checks import is_traced
from .._ground.tracing import stop_gradient
from .._model import ends
from .._model.coordinates import Coordinates
from .._model.operator import Operator
from .tables import Table, stacked, table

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

    @classmethod
    def of(cls, knots: Float[Array, " _"], tables: tuple[Table, ...], softened: bool) -> Self:
        lengths = jnp.diff(knots)

        def blocks(name: str, power: int) -> Float[Array, "n n"]:
            parts = [getattr(t, name) * lengths[p] ** power for p, t in enumerate(tables)]
            return block_diag(*parts) if len(parts) > 1 else parts[0]

        divergence, gradient = blocks("divergence", -1), blocks("gradient", -1)
        laplacian = blocks("laplacian", -2)
        for p in range(1, len(tables)):
            # Test functions and their slopes, on the left and on the right of the joint.
            (a, da), (b, db) = (_edge(tables, q, side, lengths) for q, side in ((p - 1, 1), (p, 0)))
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
        return cls(knots, tables, nodes, masses, *matrices)

    def values(self, z: Float[Array, " P"]) -> Float[Array, "P n"]:
        piece, parts = jnp.sum(z[:, None] >= self.knots[1:-1], axis=1), []
        for p, each in enumerate(self.tables):
            length = self.knots[p + 1] - self.knots[p]
            distances = (z - self.knots[p]) / length, (self.knots[p + 1] - z) / length
            parts.append(jnp.where((piece == p)[:, None], each.values(*distances) / length, 0))
        return jnp.concatenate(parts, axis=1)


def _edge(tables: tuple[Table, ...], p: int, side: int, lengths: Array) -> Float[Array, "2 n"]:
    """φ and dφ/dz at one end of piece p, among the functions of all the pieces."""
    size = len(tables[0].nodes)
    own = tables[p].edges[:, side] * lengths[p] ** np.array([[0], [-1]])
    return jnp.pad(own, [(0, 0), (p * size, (len(tables) - 1 - p) * size)])


class Variable(eqx.Module):
    """All of an axis that does not depend on the box."""

    coordinate: Coordinates = eqx.field(static=True)
    mapped: Bool[Any, ""]  # z is the working coordinate y, and not the user's x
    walls: Float[Any, " 2"]  # in z; very far where there is none
    holds: Bool[Any, " 2"]  # the process cannot leave this wall
    jumps: Float[Any, " J"]  # in x
    tables: tuple[Table, ...]  # for each piece, by whether the box touches each wall
    count: Float[Any, ""]  # of the sites in use
    closed: bool = eqx.field(static=True)  # nothing leaves the box, even away from the walls
    softened: bool = eqx.field(static=True)  # for steps that are explicit

    @property
    def is_plain(self) -> bool:
        """Whether it is unbounded and has no joints."""
        return self.coordinate.is_identity and not len(self.jumps)

    def to_user(self, z: Array) -> tuple[Array, ...]:
        """x, `dx/dz`, and the derivative of that slope's logarithm."""
        if self.coordinate.is_identity:
            return z, jnp.ones_like(z), jnp.zeros_like(z)
        plains: tuple[Any, ...] = z, 1, 0
        y, own = jnp.where(self.mapped, z, 0)[..., None], self.coordinate
        values = own.to_user(y), jnp.exp(own.log_slope(y)), own.bend(y)
        return tuple(
            jnp.where(self.mapped, value[..., 0], plain)
            for value, plain in zip(values, plains, strict=True)
        )

    def from_working(self, y: Array) -> Array:
        return jnp.where(self.mapped, y, self.coordinate.to_user(y[..., None])[..., 0])

    def to_working(self, z: Array) -> Array:
        inside = self.coordinate.to_user(jnp.zeros(1))
        y = self.coordinate.from_user(jnp.where(self.mapped, inside, z[..., None]))
        return jnp.where(self.mapped, z, y[..., 0])

    def touches(self, ends: Float[Array, " 2"]) -> Bool[Array, " 2"]:
        return jnp.array([ends[0] <= self.walls[0], ends[1] >= self.walls[1]])

    def joints(self) -> Float[Array, " J"]:
        """The jumps in z. One outside the domain is very far."""
        within = self.coordinate.contains(self.jumps[:, None])
        x = jnp.where(within[:, None], self.jumps[:, None], self.coordinate.to_user(jnp.zeros(1)))
        return jnp.where(
            within, jnp.where(self.mapped, self.coordinate.from_user(x), x)[:, 0], _FAR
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

        return Axis.of(knots, jax.tree.map(kind, self.tables), self.softened)


def count_joints(operator: Operator) -> tuple[int, ...]:
    """Too many jumps along a variable get no joints at all, and so converge slowly."""
    return tuple(n if n <= tuning.MOST_JOINTS else 0 for n in ends.count_jumps(operator))


def variables(
    operator: Operator,
    behaviour: ends.Behaviour,
    counts: tuple[int, ...],
    capacities: tuple[int, ...],
    *,
    closed: bool,
) -> tuple[Variable, ...]:
    """With these numbers of sites. A `closed` box lets nothing out, even away from the walls."""
    xp: Any = jnp if is_traced(behaviour) else np
    order, nu = behaviour = ends.Behaviour(*map(xp.asarray, behaviour))
    # P/w is smooth for any whole number of powers less, and smaller powers are better conditioned.
    powers = xp.clip(nu - xp.maximum(xp.ceil(nu) - 2, 0), tuning.LEAST_NU, 2) - 1
    noisy = (order == 0) & (xp.abs(nu - 1) < 1e-3)
    powers = xp.where(behaviour.algebraic & ~noisy & ~behaviour.holds, powers, 0)
    mapped = ~(behaviour.reached | (order == 1)).any(axis=1)
    joints = count_joints(operator)
    jumps = _jumps(operator) if any(joints) else [np.empty(0)] * operator.size

    def variable(i: int) -> Variable:
        bounds, pieces = np.clip(operator.coordinates.bounds[i], -_FAR, _FAR), joints[i] + 1
        cut = closed and bool(operator.shaken[i])  # without noise, mass would pile up at a cut
        sizes = counts[i] // pieces, capacities[i] // pieces

        def kinds(piece: int, side: int) -> list[tuple[bool, Any, Any]]:
            """Whether that end is cut, its power and if it is noisy: off the wall, and on it."""
            if piece != (0, pieces - 1)[side]:
                return [(True, 0.0, True)]
            on_wall = True, powers[i, side] * (pieces == 1), noisy[i, side]
            return [(cut, 0.0, cut), *[on_wall] * bool(abs(bounds[side]) < _FAR)]

        tables = tuple(
            stacked(
                [
                    [table(*sizes, *zip(low, high, strict=True)) for high in kinds(piece, 1)]
                    for low in kinds(piece, 0)
                ]
            )
            for piece in range(pieces)
        )
        walls = xp.where(mapped[i], np.array([-_FAR, _FAR]), bounds)
        fields = mapped[i], walls, behaviour.holds[i], jumps[i][: joints[i]], tables
        own = operator.coordinates.select([i])
        softened = operator.size > 1 and (cut or pieces > 1 or not own.is_identity)
        return Variable(own, *fields, np.float64(counts[i]), cut, softened)

    return tuple(map(variable, range(operator.size)))


_jumps = eqx.filter_jit(ends.jumps)
