"""Finding the box, and following the density with it.

A wider box has a smaller truncation error and a larger discretisation error. So the box ends where
the density falls to the ripple that the lattice leaves anyway, which balances the two at any size
and in any units. Only the weights that are carried from one box to the next are differentiated.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from .._density.gaussians import Gaussians
from .._density.lattice import along, along_each, outer
from .._ground.backend import AnyArray, constant, either, namespace, run_sized, totals
from .axes import Axis
from .integers import check_states
from .variables import OUTWARDS, Variable, extremes

Box = Float[AnyArray, "N 2"]  # the low and the high end of each z
Weights = Float[AnyArray, "*sites"]

FIRST_REACH = 5.0  # standard deviations, of a first box
_GUARD = 2.0  # spacings at each face that the density must keep out of
_RIPPLE_DECAY = 2.4  # spacings in which the ripple about a rough place falls by a factor of e
_MOST_RIPPLE = 0.3  # of a box, on each side of such a place
_MOST_SPARE = 0.28  # of a box, before it shrinks; it has to exceed what a growth leaves


class Grid(NamedTuple):
    """A lattice in a box."""

    box: Box
    axes: tuple[Axis, ...]
    masses: Weights  # of each site's function

    @classmethod
    def of(cls, variables: Sequence[Variable], box: Box) -> Self:
        axes = tuple(variable.axis(box[i]) for i, variable in enumerate(variables))
        if any(namespace(axis.exact) is np and axis.exact for axis in axes):
            check_states(math.prod(len(axis.nodes) for axis in axes))
        return cls(box, axes, outer([axis.masses for axis in axes]))

    @property
    def free(self) -> Bool[AnyArray, "N 2"]:
        """Whether each face is no wall."""
        rows = [axis.free for axis in self.axes]
        return namespace(rows).array(rows)

    @property
    def exact(self) -> Bool[AnyArray, "N 1"]:
        """Whether each axis has a site for each integer."""
        rows = [[axis.exact] for axis in self.axes]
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
    # Along an axis that jumps: its roughest place, and the share of the box that the ripple about
    # that needs on each side. At a face a ripple would count as mass.
    ripple: Float[AnyArray, "N 2"] | None

    @classmethod
    def of(cls, grid: Grid, c: Weights, tau: Float[AnyArray, ""], evolves: bool = True) -> Self:
        """Only a density that `evolves` is carried from box to box, and needs room for a ripple."""
        given = constant(namespace(c, grid.box), (grid, c, tau))
        return cls(*run_sized(c.size, _outline, *given, evolves))

    def exposed(self, grid: Grid) -> Float[AnyArray, ""]:
        """Return the mass at the faces that are no walls."""
        return (grid.free * abs(self.at_faces)).sum()

    def crowded(self, grid: Grid) -> Bool[AnyArray, "N 2"]:
        """Return whether the density comes too near each face."""
        return self._measured(grid)[2]

    def suits(self, grid: Grid) -> Bool[AnyArray, " N"]:
        """Return whether each side of the box is neither crowded nor largely empty."""
        lengths, guards, crowded = self._measured(grid)
        spare = lengths - (self.wide[:, 1:] - self.wide[:, :1]) - 2 * guards
        return ~(crowded | ((spare > _MOST_SPARE * lengths) & ~grid.exact)).any(axis=1)

    def refitted(self, variables: Sequence[Variable], grid: Grid, growth: float = 0.1) -> Box:
        """Return a box that suits the density. A crowded side gains this share of its width."""
        xp, (_, guards, crowded) = namespace(self.wide), self._measured(grid)
        gains = xp.where(crowded, growth, growth / 4) * (self.wide[:, 1:] - self.wide[:, :1])
        # A window takes longer strides, as its sites are cheap, above all if it has few axes.
        gains += grid.exact * crowded * (xp.minimum(gains, 20) + 12 / len(grid.axes) ** 1.5)
        wanted = self.wide + OUTWARDS * ((1 + 0.5 / _GUARD) * guards + gains)
        if self.ripple is not None:
            # In a far wider box the density will be rough, and in any wider one a ripple is longer.
            counts, (place, share) = np.array(grid.masses.shape), self.ripple.T
            widens = wanted[:, 1] - wanted[:, 0] > 1.5 * grid.lengths
            share = xp.where(widens, xp.minimum(16 * _RIPPLE_DECAY / counts, _MOST_RIPPLE), share)
            for _ in range(4):
                wanted = union(wanted, _rippling(place, 1.05 * share + 3 / counts, wanted))
        change = ~self.suits(grid)[:, None] & xp.isfinite(wanted)
        return xp.where(change, allowed(variables, wanted), grid.box)

    def _measured(self, grid: Grid) -> tuple[AnyArray, AnyArray, Bool[AnyArray, "N 2"]]:
        lengths = grid.lengths[:, None]
        guards = lengths * (_GUARD / np.array(grid.masses.shape)[:, None])
        return lengths, guards, grid.free & (OUTWARDS * (grid.box - self.support) < guards)


def _outline(grid: Grid, c: Weights, tau: AnyArray, evolves: bool) -> tuple[Any, ...]:
    xp, rows, counts = namespace(c, grid.box), [], np.array(c.shape)[:, None]
    for i, axis in enumerate(grid.axes):
        own, weights = grid.marginal(c, i), axis.masses
        masses, rough = weights * own, weights * (axis.rough @ own)
        if axis.blur is not None:  # a ripple that the blur hides still sets a floor
            masses, rough = axis.blur @ masses, np.full(len(own), 1e-4) * tau
        rough += axis.exact * 1e-5 * tau * (c.ndim > 1)  # a window's far tails would be most of it
        row = xp.array([axis.nodes, masses, rough, *axis.faces])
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
    support, wide, roughness = ends[:, 0], ends[:, 1], grid.roughness(c)
    if (ripples := _ripples(grid, c, tau) if evolves else None) is not None:
        support = union(support, _rippling(ripples[:, 0], ripples[:, 1], grid.box))
        # A smaller box would resolve the ripple, and so take it for a part of the density.
        stays = (ripples[:, 1] > 0) & (roughness > 30 * tau)
        wide = union(union(wide, support), xp.where(stays[:, None], _inner(grid), np.nan))
    return support, wide, level, at_faces[..., 0], roughness, ripples


def _inner(grid: Grid) -> Box:
    """Return the box without its guards."""
    return (
        grid.box - OUTWARDS * (1.5 * _GUARD * grid.lengths / np.array(grid.masses.shape))[:, None]
    )


def _ripples(grid: Grid, c: Weights, tau: AnyArray) -> Float[AnyArray, "N 2"] | None:
    if all(axis.blur is None for axis in grid.axes):
        return None
    xp, rows = namespace(c, grid.box), []
    for i, axis in enumerate(grid.axes):
        own = grid.marginal(c, i)
        sizes = abs(axis.masses * (axis.rough @ own))
        spacings = _RIPPLE_DECAY * xp.log(xp.maximum(1e3 * sizes.max() / tau, 1))
        place = axis.nodes[xp.argmax(xp.where(spacings > 0, sizes, axis.masses * own))]
        row = xp.stack([place, xp.minimum(spacings / len(own), _MOST_RIPPLE)])
        rows.append(row * np.nan if axis.blur is None else row)
    return xp.array(rows)


def _rippling(places: Float[AnyArray, " N"], shares: Float[AnyArray, " N"], box: Box) -> Box:
    return places[:, None] + OUTWARDS * (shares * (box[:, 1] - box[:, 0]))[:, None]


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


def carried(
    variables: Sequence[Variable], box: Box, c: Weights, onto: Sequence[Variable], new: Grid
) -> AnyArray:
    """Return the weights on a new grid, of the density that these variables have in their box.

    The density is interpolated. Where it is not smooth enough for that, its masses are projected.
    """

    def matrix(i: int) -> Any:
        old, ends, axis, length = variables[i], box[i], new.axes[i], new.lengths[i]

        def projected() -> Any:
            own = old.axis(ends)
            return onto[i].deposit(new.box[i], own.nodes) * own.masses

        is_rough = old.jumps and length > 1.001 * (ends[1] - ends[0])
        return either(
            old.is_exact(ends) | is_rough,
            projected,
            lambda: axis.from_values @ old.values(ends, axis.nodes, length),
        )

    return along_each(list(map(matrix, range(len(box)))), c)


def union(a: Float[AnyArray, "*N 2"], b: Float[AnyArray, "*N 2"]) -> Float[AnyArray, "*N 2"]:
    """Return the box that holds both. A box of NaN adds nothing."""
    return OUTWARDS * namespace(a, b).fmax(OUTWARDS * a, OUTWARDS * b)
