"""Finding the box, and following the density with it.

A wider box has a smaller truncation error and a larger discretisation error. So the box ends where
the density falls to the ripple that the lattice leaves anyway, which balances the two at any size
and in any units. Only the weights that are carried from one box to the next are differentiated.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from .._density.gaussians import Gaussians
from .._density.lattice import along, along_each, outer
from .._ground.backend import AnyArray, constant, namespace, run_sized, totals
from .axes import Axis
from .variables import OUTWARDS, Variable, extremes

Box = Float[AnyArray, "N 2"]  # the low and the high end of each z
Weights = Float[AnyArray, "*sites"]

FIRST_REACH = 5.0  # standard deviations, of a first box
_GUARD = 2.0  # spacings at each face that the density must keep out of
_MOST_SPARE = 0.28  # of a box, before it shrinks; it has to exceed what a growth leaves


class Grid(NamedTuple):
    """A lattice in a box."""

    box: Box
    axes: tuple[Axis, ...]
    masses: Weights  # of each site's function

    @classmethod
    def of(cls, variables: Sequence[Variable], box: Box) -> Self:
        axes = tuple(variable.axis(box[i]) for i, variable in enumerate(variables))
        return cls(box, axes, outer([axis.masses for axis in axes]))

    @property
    def free(self) -> Bool[AnyArray, "N 2"]:
        """Whether each face is no wall."""
        rows = [axis.free for axis in self.axes]
        return namespace(rows).array(rows)

    @property
    def lengths(self) -> Float[AnyArray, " N"]:
        return self.box[:, 1] - self.box[:, 0]

    def mass(self, c: Weights) -> Float[AnyArray, ""]:
        return (self.masses * c).sum()

    def l1_norm(self, c: Weights) -> Float[AnyArray, ""]:
        """Return it as a constant for differentiation."""
        return totals(namespace(c, self.masses), self.masses * abs(c))[0]

    def marginal(self, c: Weights, i: int) -> Float[AnyArray, " _"]:
        """Return the weights of the marginal along axis i."""
        for k, axis in enumerate(self.axes):
            c = c if k == i else along(k, axis.masses[None], c)
        return c.ravel()

    def at_faces(self, c: Weights) -> Float[AnyArray, "N 2"]:
        """Return the mass in the outermost spacing, at each end of each axis."""
        rows = [axis.faces * axis.masses @ self.marginal(c, i) for i, axis in enumerate(self.axes)]
        return namespace(c, self.box).array(rows)

    def roughness(self, c: Weights) -> Float[AnyArray, " N"]:
        """Return how much of the density, in L1, varies as fast along each axis as the axis can."""
        xp = namespace(self.box, c)
        parts = (self.masses * abs(along(i, axis.rough, c)) for i, axis in enumerate(self.axes))
        return xp.array(totals(xp, *parts))


class Outline(NamedTuple):
    """Where a density lies in its box, and how well the lattice resolves it."""

    support: Box  # the outermost nodes that hold more than the ripple
    wide: Box  # the same at a lower level, so that a box does not shrink only to grow again
    level: Float[AnyArray, "N 1"]  # the mass at a node that counts
    at_faces: Float[AnyArray, "N 2"]  # the mass in the outermost spacing
    roughness: Float[AnyArray, " N"]

    @classmethod
    def of(cls, grid: Grid, c: Weights, tau: Float[AnyArray, ""]) -> Self:
        return cls(*run_sized(c.size, _outline, *constant(namespace(c, grid.box), (grid, c, tau))))

    def exposed(self, grid: Grid) -> Float[AnyArray, ""]:
        """Return the mass at the faces that are no walls."""
        return (grid.free * abs(self.at_faces)).sum()

    def suits(self, grid: Grid) -> Bool[AnyArray, " N"]:
        """Return whether each side of the box is neither crowded nor largely empty."""
        lengths, guards, crowded = self._measured(grid)
        spare = lengths - (self.wide[:, 1:] - self.wide[:, :1]) - 2 * guards
        return ~(crowded | (spare > _MOST_SPARE * lengths)).any(axis=1)

    def refitted(self, variables: Sequence[Variable], grid: Grid, growth: float = 0.1) -> Box:
        """Return a box that suits the density. A crowded side gains this share of its width."""
        xp, (_, guards, crowded) = namespace(self.wide), self._measured(grid)
        gains = xp.where(crowded, growth, growth / 4) * (self.wide[:, 1:] - self.wide[:, :1])
        wanted = self.wide + OUTWARDS * ((1 + 0.5 / _GUARD) * guards + gains)
        change = ~self.suits(grid)[:, None] & xp.isfinite(wanted)
        return xp.where(change, allowed(variables, wanted), grid.box)

    def _measured(self, grid: Grid) -> tuple[AnyArray, AnyArray, Bool[AnyArray, "N 2"]]:
        lengths = grid.lengths[:, None]
        guards = lengths * (_GUARD / np.array(grid.masses.shape)[:, None])
        return lengths, guards, grid.free & (OUTWARDS * (grid.box - self.support) < guards)


def _outline(grid: Grid, c: Weights, tau: AnyArray) -> tuple[AnyArray, ...]:
    xp, rows, counts = namespace(c, grid.box), [], np.array(c.shape)[:, None]
    for i, axis in enumerate(grid.axes):
        own, weights = grid.marginal(c, i), axis.masses
        row = xp.array([axis.nodes, weights * own, weights * (axis.rough @ own), *axis.faces])
        extra = max(c.shape) - len(own)  # the axes are taken together, which compiles sooner
        rows.append(xp.concatenate([row, np.zeros((len(row), extra))], axis=1) if extra else row)
    table = xp.array(rows)
    nodes, masses, rough = table[:, :1], table[:, 1:2], table[:, 2:3]
    ripple = xp.maximum(abs(rough), -masses).max(axis=2)
    # Ten times the ripple counts, but no less than rounding nor more than a share of the mean.
    level = xp.minimum(xp.maximum(10 * ripple, 1e-6 * tau), 0.03 / counts)
    counted = masses > (level * np.array([1, 0.5]))[..., None]
    # A third of a tail that is swept out of the box comes back at the far face, with the other
    # sign. The tail would hide under that, as if it were ripple.
    at_faces = table[:, 3:] @ masses.mT
    swept = (at_faces > level[..., None] / 5) & (at_faces < -5 * at_faces[:, ::-1])
    ends = extremes(nodes, counted | (swept * table[:, 3:] > 0).any(axis=1, keepdims=True))
    # A tail that falls slowly needs more room than the guard: as much as it takes to fall tenfold.
    tenfold = OUTWARDS * (ends[:, :1] - extremes(nodes, masses > 10 * level[..., None]))
    lengths = grid.lengths[:, None, None]
    room = xp.fmax(tenfold - _GUARD * lengths / counts[..., None], 0)
    ends += OUTWARDS * xp.fmin(room, lengths / 5)
    return ends[:, 0], ends[:, 1], level, at_faces[..., 0], grid.roughness(c)


def allowed(variables: Sequence[Variable], box: Box) -> Box:
    return namespace(box).array([variable.allowed(box[i]) for i, variable in enumerate(variables)])


def around(variables: Sequence[Variable], mixture: Gaussians, reach: float) -> Box:
    """Return a box of `reach` standard deviations about a mixture in the working coordinates."""
    xp = namespace(mixture)
    logs, means, factors = constant(xp, mixture)
    ends = means[..., None] + reach * xp.linalg.norm(factors, axis=-1)[..., None] * OUTWARDS
    counts = (logs > logs.max() - reach**2 / 2)[:, None, None]
    ends = OUTWARDS * xp.where(counts, OUTWARDS * ends, -np.inf).max(axis=0)
    return allowed(variables, xp.array([v.from_working(ends[i]) for i, v in enumerate(variables)]))


def carried(variables: Sequence[Variable], box: Box, c: Weights, new: Grid) -> AnyArray:
    """Return the weights on a new grid, of the density that these variables have in their box."""
    rows = zip(variables, box, new.axes, new.lengths, strict=True)
    return along_each([to.from_values @ v.values(ends, to.nodes, x) for v, ends, to, x in rows], c)


def union(a: Float[AnyArray, "*N 2"], b: Float[AnyArray, "*N 2"]) -> Float[AnyArray, "*N 2"]:
    """Return the box that holds both. A box of NaN adds nothing."""
    return OUTWARDS * namespace(a, b).fmax(OUTWARDS * a, OUTWARDS * b)
