"""A user's function of the state, as the vector v for which `v·c` is its mean.

That is its integral against each of the lattice's functions. The rule's panels end at the kinks and
steps that the function has along each axis, so those cost no accuracy.
"""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._density.lattice import along_each
from .._ground.backend import AnyArray, constant, namespace, repeat, special
from .._math.quadrature import integer_panels, legendre_rule
from .._math.steps import with_deltas
from .._model.coordinates import outwards
from .._model.payoff import Payoff
from .backward import Lattices
from .box import Grid, Weights
from .integers import Integer
from .variables import Periodic, Variable

_ROUGHEST, _ZOOMS = 8, 7  # places that samples find along an axis, and how often they close in
_IN_FORMULA, _CUTS, _ROUNDS = 24, 16, 9  # the same for the formula, and the parts of each cell
_SAMPLES = 4096  # at first, in one variable
_NODES = 6, 5, 3, 3  # of a panel, in one to four variables
_GRADED = 4.0 ** -np.arange(1, 7)  # spacings from each end, where the density may be singular
_PROBES = np.array([0.21, 0.43, 0.64, 0.87])  # shares of the other axes, at which one is searched


@dataclass(frozen=True)
class Charted:
    """A payoff at one time, as a function of a lattice's z, and divided by the lattice's tilt."""

    payoff: Payoff
    lattices: Lattices
    t: Float[AnyArray, ""]

    def __call__(
        self, z: Float[AnyArray, "... N"], widths: Float[AnyArray, " N"] | None = None
    ) -> Float[AnyArray, "..."]:
        """Return the values. With `widths`, which the points resolve, a step has a derivative."""
        flat, tilt = z.reshape(-1, z.shape[-1]), self.lattices.tilt
        if widths is None:
            values = self.payoff.at(self._states(flat))
        else:
            bumps = namespace(widths).diag(widths)
            values = jax.vmap(lambda z: with_deltas(self._one, z, bumps))(flat)
        if tilt is not None:
            values = values * namespace(tilt, z).exp(-tilt.exponent(flat.T))
        return values.reshape(z.shape[:-1])

    def has_feature(self, edges: Float[AnyArray, "F E N"]) -> Bool[AnyArray, " cells"]:
        """Return whether the formula may have a feature between each edge and the next."""
        xs, size = self._states(edges), edges.shape[-1]
        return self.payoff.has_feature(xs[:, :-1].reshape(-1, size), xs[:, 1:].reshape(-1, size))

    def _one(self, z: Float[AnyArray, " N"]) -> Float[AnyArray, ""]:
        return self.payoff(self._states(z))

    def _states(self, z: Float[AnyArray, "... N"]) -> Float[AnyArray, "... N"]:
        operator = self.lattices.starts.operator
        xs = [v.chart(z[..., i])[0] for i, v in enumerate(self.lattices.variables)]
        x = operator.lifted(namespace(xs).stack(xs, axis=-1))
        return outwards(operator.frame(self.t), operator.geometry.circles.wrap(x))


def projected(payoff: Charted, still: Charted, grid: Grid, is_traced: bool) -> Weights:
    """Return v. `still` is the payoff without its derivatives."""
    xp, points, matrices = namespace(grid), [], []
    for i, (variable, axis) in enumerate(zip(payoff.lattices.variables, grid.axes, strict=True)):
        if variable.is_exact(grid.box[i]) is True or (xp is np and axis.exact):
            z, matrix = axis.nodes, np.eye(len(axis.nodes))
        else:
            features = _roughest(still, grid, i), _in_formula(still, grid, i)
            z, matrix = _rule(variable, grid, i, namespace(features).concatenate(features))
            if isinstance(variable, Integer):  # under a trace it may still prove to be a window
                extra = len(z) - len(axis.nodes)
                z = xp.where(axis.exact, xp.pad(axis.nodes, (0, extra), "edge"), z)
                matrix = xp.where(axis.exact, np.eye(*matrix.shape), matrix)
        points.append(z)
        matrices.append(matrix)
    xp = namespace(points)
    widths = 0.35 * constant(xp, grid.lengths) / np.array(grid.masses.shape) if is_traced else None
    return along_each(matrices, payoff(xp.stack(xp.meshgrid(*points, indexing="ij"), -1), widths))


def _rule(
    variable: Variable, grid: Grid, i: int, features: Float[AnyArray, " F"]
) -> tuple[Float[AnyArray, " Q"], Float[AnyArray, "n Q"]]:
    """Return points along an axis, and the matrix that integrates values there with its basis."""
    ends, axis, length = grid.box[i], grid.axes[i], grid.lengths[i]
    xp, count = namespace(grid, features), len(axis.nodes)
    graded = _GRADED[:: len(grid.axes)] / count
    shares = np.concatenate([np.linspace(0, 1, count + 1), graded, 1 - graded])
    knots, order = ends[0] + length * shares, _NODES[min(len(grid.axes), 4) - 1]
    if isinstance(variable, Integer):
        first = ends[0] + 0.5
        near = xp.round(features - first)
        edges = xp.concatenate([xp.round(knots - ends[0]), near, near + 1])
        steps, weights = integer_panels(xp.sort(xp.clip(edges, 0, xp.round(length))), order)
        z = first + steps
        # Its Gaussians just stop, so the payoff must fade before the faces.
        spacings = abs(z[:, None] - ends).min(axis=1) * count / length
        return z, variable.values(ends, z, 1.0).T * weights * special(xp).ndtr(spacings / 1.5 - 4)
    knots = xp.sort(xp.concatenate([knots, features, variable.pieces(ends)[0][1:-1]]))
    nodes, weights = legendre_rule(order)
    z = (knots[:-1, None] + xp.diff(knots)[:, None] * nodes).ravel()
    matrix = variable.values(ends, z, 1.0).T * (xp.diff(knots)[:, None] * weights).ravel()
    if isinstance(variable, Periodic):
        return z, matrix
    # A straight line is integrated exactly, which takes care of a singular weight at the ends.
    outer = ends + length * np.array([1e-9, -1e-9])
    rises = [(each - outer[0]) / (outer[1] - outer[0]) for each in (axis.nodes, z)]
    exact, ruled = (xp.stack([1 - each, each], axis=1) for each in rises)
    missed = axis.masses[:, None] * exact - matrix @ ruled
    return xp.concatenate([z, outer]), xp.concatenate([matrix, missed], axis=1)


def _in_formula(payoff: Charted, grid: Grid, i: int) -> Float[AnyArray, " F"]:
    """Return where the formula has a feature along an axis, however narrow that is.

    Each round cuts up the cells that may have one, and keeps the parts that still may.
    """
    box, size = constant(namespace(grid), grid.box), len(grid.axes)
    xp = namespace(box, payoff.payoff, payoff.lattices.starts, payoff.t)
    others = box[:, 0] + _PROBES[1] * (box[:, 1] - box[:, 0])

    def narrowed(
        lefts: AnyArray, width: AnyArray, is_live: AnyArray, cuts: int = _CUTS
    ) -> tuple[AnyArray, ...]:
        edges = lefts[:, None] + width * np.linspace(0, 1, cuts + 1)
        points = xp.where(np.arange(size) == i, edges[..., None], others)
        suspect = payoff.has_feature(points) & xp.repeat(is_live, cuts)
        kept = xp.argsort(~suspect, stable=True)[: _IN_FORMULA // size]
        return edges[:, :-1].ravel()[kept], width / cuts, suspect[kept]

    length = (box[i, 1] - box[i, 0]) * (1 - 2e-9)  # at an end itself the state may be infinite
    lefts, _, is_live = repeat(
        xp,
        lambda cells: cells[2].any() & (cells[1] > length / _SAMPLES / _CUTS**_ROUNDS),
        lambda cells: narrowed(*cells),
        narrowed(box[i, :1] + 1e-9 * length, length, np.ones(1, bool), _SAMPLES),
    )
    return lefts[is_live] if xp is np else lefts


def _roughest(payoff: Charted, grid: Grid, i: int) -> Float[AnyArray, " F"]:
    """Return where samples along an axis are least smooth. That also finds a table's kinks."""
    box, size = constant(namespace(grid), grid.box), len(grid.axes)
    others = box[:, 0] + _PROBES[: 1 + 3 * (size > 1), None] * (box[:, 1] - box[:, 0])

    def roughness(z: AnyArray) -> AnyArray:
        """Return the sizes of fourth differences along the last axis."""
        xp = namespace(z, others)
        points = xp.where(np.arange(size) == i, z[..., None, None], others)
        values = payoff(points)
        xp = namespace(values)
        return abs(xp.diff(xp.nan_to_num(values), 4, axis=-2)).sum(axis=-1)

    count = _SAMPLES // size
    half = (box[i, 1] - box[i, 0]) / count
    z = box[i, 0] + half * (np.arange(count) + 0.5)
    sizes = roughness(z)
    xp = namespace(sizes)
    near = np.clip(np.arange(count - 4)[:, None] + np.arange(-3, 4), 0, count - 5)
    # A smooth payoff may be steep, so what stands out from its surroundings is what counts.
    around = xp.asarray(sizes)[near]
    peaks = xp.where(sizes >= around.max(axis=1), sizes - 2 * around.min(axis=1), -np.inf)
    middles, half = xp.asarray(z)[2 + xp.argsort(-peaks)[:_ROUGHEST]], 4 * half
    for _ in range(_ZOOMS):
        z = xp.clip(middles[:, None] + half * np.linspace(-1, 1, 65), z.min(), z.max())
        middles, half = z[np.arange(_ROUGHEST), 2 + xp.argmax(roughness(z), axis=1)], half / 8
    return middles
