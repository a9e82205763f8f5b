"""Finding the box, and following the density with it.

A wider box cuts off less and resolves less. So it ends where the density falls to the ripple that
the lattice leaves anyway, which balances the two errors at any size and in any units. Nothing here
is differentiated but the weights that are carried from one box to the next.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._control import tuning
from .._density.gaussians import Gaussians
from .._density.lattice import along, along_each
from .._ground.tracing import stop_gradient
from .axes import Axis, Box, Variable
from .weak_form import Weights, l1_norm, site_masses

OUTWARDS = np.array([-1.0, 1.0])


class Outline(NamedTuple):
    """Where the density lies along each axis."""

    support: Box  # the outermost nodes that hold more than the ripple
    wide: Box  # the same at a lower level, so that a box does not shrink only to grow again
    level: Float[Array, " N"]  # the mass at a node that counts

    @classmethod
    def of(cls, axes: Sequence[Axis], c: Weights, faintest: Float[Array, ""]) -> Self:
        axes, c = stop_gradient((axes, c))

        def one(axis: Axis, masses: Float[Array, " n"]) -> tuple[Array, ...]:
            own = marginal_weights(axis, masses)
            ripple = jnp.max(jnp.maximum(jnp.abs(axis.masses * (axis.rough @ own)), -masses))
            highest = tuning.HIGHEST_LEVEL / jnp.sum(axis.masses > 0)
            level = jnp.clip(tuning.OVER_RIPPLE * ripple, faintest, highest)
            ends = [
                _range(jnp.where(masses > least, axis.nodes, jnp.nan))
                for least in (level, level / 2)
            ]
            return *ends, level

        rows = map(one, axes, marginals(axes, c))
        return cls(*map(jnp.stack, zip(*rows, strict=True)))


def _range(places: Float[Array, " n"]) -> Float[Array, " 2"]:
    return jnp.array([jnp.nanmin(places), jnp.nanmax(places)])


def marginals(axes: Sequence[Axis], c: Weights) -> list[Float[Array, " _"]]:
    """The mass at each node of each axis."""
    masses = site_masses(axes, c)
    return [masses.sum([k for k in range(c.ndim) if k != i]) for i in range(c.ndim)]


def marginal_weights(axis: Axis, masses: Float[Array, " n"]) -> Float[Array, " n"]:
    return masses / jnp.where(axis.masses > 0, axis.masses, 1)


def roughness(axes: Sequence[Axis], c: Weights) -> Float[Array, " N"]:
    """How much of the density, in L1, varies as fast along each axis as that axis can."""
    return jnp.stack([l1_norm(axes, along(i, axis.rough, c)) for i, axis in enumerate(axes)])


def axes_in(variables: Sequence[Variable], box: Box) -> tuple[Axis, ...]:
    return tuple(variable.axis(ends) for variable, ends in zip(variables, box, strict=True))


def _free(variables: Sequence[Variable], box: Box) -> Bool[Array, "N 2"]:
    return ~jnp.stack([v.touches(ends) for v, ends in zip(variables, box, strict=True)])


def _spacings(variables: Sequence[Variable], box: Box) -> Float[Array, "N 1"]:
    return jnp.diff(box) / jnp.array([[variable.count] for variable in variables])


def at_faces(variables: Sequence[Variable], box: Box, c: Weights) -> Float[Array, "N 2"]:
    """The mass in the outermost spacing, at each end of each axis."""
    axes = axes_in(variables, box)
    rows = zip(axes, marginals(axes, c), box, _spacings(variables, box), strict=True)
    return jnp.stack([(abs(a.nodes - ends[:, None]) < h) @ m for a, m, ends, h in rows])


def escaping(variables: Sequence[Variable], box: Box, c: Weights) -> Float[Array, "N 2"]:
    """The mass at each face that is no wall."""
    return stop_gradient(jnp.where(_free(variables, box), jnp.abs(at_faces(variables, box, c)), 0))


def refitted(
    variables: Sequence[Variable], box: Box, outline: Outline, growth: float = tuning.GROWTH
) -> Box:
    """The same box, or one that suits the density better."""
    spacings, lengths = _spacings(variables, box), jnp.diff(box)
    guard = tuning.GUARD * spacings
    crowded = _free(variables, box) & (OUTWARDS * (box - outline.support) < guard)
    spare = lengths - jnp.diff(outline.wide) - 2 * guard
    change = crowded.any(axis=1, keepdims=True) | (spare > tuning.MOST_SPARE * lengths)
    margins = guard + spacings / 2 + jnp.where(crowded, growth, growth / 4) * jnp.diff(outline.wide)
    wanted = outline.wide + OUTWARDS * margins
    return jnp.where(change & jnp.isfinite(wanted), within_walls(variables, wanted), box)


def within_walls(variables: Sequence[Variable], box: Box) -> Box:
    """An end that comes near a wall goes onto it, and one near a joint keeps clear of it."""

    def one(variable: Variable, ends: Float[Array, " 2"]) -> Float[Array, " 2"]:
        near = tuning.NEAR_WALL * (ends[1] - ends[0])
        if variable.period:
            whole = variable.closed | (ends[1] - ends[0] + 2 * near > variable.period)
            return jnp.where(whole, np.array(variable.circle), ends)
        if len(variable.jumps):
            joints = stop_gradient(variable.joints())
            inside = _range(jnp.where((joints > ends[0]) & (joints < ends[1]), joints, jnp.nan))
            ends = jnp.where(OUTWARDS * (ends - inside) < near, inside + OUTWARDS * near, ends)
        onto = (OUTWARDS * (variable.walls - ends) < near) | (variable.closed & variable.absorbs)
        return jnp.where(onto, variable.walls, ends)

    return jnp.stack([one(*pair) for pair in zip(variables, box, strict=True)])


def around(variables: Sequence[Variable], mixture: Gaussians, reach: float) -> Box:
    """A first box, `reach` standard deviations about a mixture in the working coordinates."""
    mixture = stop_gradient(mixture)
    spreads = reach * jnp.linalg.norm(mixture.factors, axis=-1)
    counts = (mixture.log_weights > mixture.log_weights.max() - reach**2 / 2)[:, None]
    low = jnp.min(jnp.where(counts, mixture.means - spreads, jnp.inf), axis=0)
    high = jnp.max(jnp.where(counts, mixture.means + spreads, -jnp.inf), axis=0)
    ends = zip(variables, jnp.stack([low, high], axis=1), strict=True)
    return within_walls(variables, jnp.stack([v.from_working(y) for v, y in ends]))


def follow(
    variables: Sequence[Variable], box: Box, c: Weights, outline: Outline
) -> tuple[Box, Weights]:
    """The density in a box that suits it, by interpolation if that is another."""
    new = refitted(variables, box, outline)

    def moved() -> Weights:
        return carried(axes_in(variables, box), axes_in(variables, new), c)

    return new, jax.lax.cond(jnp.any(new != box), moved, lambda: c)


def carried(old: Sequence[Axis], new: Sequence[Axis], c: Weights) -> Float[Array, "..."]:
    return along_each([b.from_values @ a.values(b.nodes) for a, b in zip(old, new, strict=True)], c)


def union(a: Box, b: Box) -> Box:
    """A box of NaN adds nothing."""
    return jnp.where(OUTWARDS < 0, jnp.fmin(a, b), jnp.fmax(a, b))
