"""A change of measure for a payoff that grows exponentially.

A lattice has only absolute accuracy, so huge values far out would swamp those at the starts. With
`u = eᵍw` the lattice holds w instead, which stays bounded. Its operator has the drift `f + 2D∇g`,
and grows at the rate `f·∇g + D:∇∇g + ∇g·D∇g`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from .._ground.backend import AnyArray, constant, namespace, special
from .box import Box, Grid
from .terms import CrossDiffusion, Diffusion, Drift, Killing, Term
from .variables import OUTWARDS

_PROBES = np.array([4.0, 8.0, 16.0, 24.0])  # spreads past the starts, at which growth is measured


class Tilt(NamedTuple):
    """Along each axis g is level among the starts, and rises as a straight line past them."""

    slopes: Float[AnyArray, "N 2"]
    hull: Box  # of the starts, in z
    spreads: Float[AnyArray, " N"]

    @classmethod
    def of(
        cls,
        payoff: Callable[[AnyArray], AnyArray],
        hull: Box,
        spreads: Float[AnyArray, " N"],
        allowed: Bool[AnyArray, "N 2"],
    ) -> Self | None:
        """Return the tilt, or None if the payoff is known to grow by less than e in a spread."""
        xp, own = namespace(hull, spreads), np.eye(len(hull))[:, None, None] > 0
        spreads = xp.where(spreads > 0, spreads, 1)
        places = hull[..., None] + OUTWARDS[:, None] * _PROBES * spreads[:, None, None]
        sizes = abs(payoff(xp.where(own, places[..., None], hull.mean(axis=1))))
        xp = namespace(sizes, allowed)
        rises = xp.diff(xp.log(sizes)) / np.diff(_PROBES)
        least = xp.where(xp.isfinite(rises), rises, np.inf).min(axis=-1)
        slopes = xp.where(allowed & (least > 1) & (least < np.inf), least, 0) / spreads[:, None]
        return cls(*constant(xp, (slopes, hull, spreads))) if xp is not np or slopes.any() else None

    def exponent(self, zs: Sequence[AnyArray]) -> AnyArray:
        """Return g, from each axis's z."""
        return sum(self._along(i, z)[0] for i, z in enumerate(zs))

    def terms(self, terms: Sequence[Term], grid: Grid) -> list[Term]:
        """Return what the tilt adds to these terms of the operator."""
        last, slopes, bends = len(grid.axes) - 1, [], []
        for i, axis in enumerate(grid.axes):
            _, slope, bend = self._along(i, axis.nodes.reshape(-1, *[1] * (last - i)))
            slopes.append(slope * grid.lengths[i])
            bends.append(bend * grid.lengths[i] ** 2)
        added, growth = list[Term](), 0 * grid.masses[None]
        for term in terms:
            if isinstance(term, Drift):
                growth = growth + term.values * slopes[term.i]
            elif isinstance(term, Diffusion | CrossDiffusion):
                k = term.k if isinstance(term, CrossDiffusion) else term.i
                added.append(Drift(2 * term.values * slopes[k] + 0 * grid.masses, term.i))
                growth = growth + term.values * (
                    slopes[term.i] * slopes[k] + (k == term.i) * bends[k]
                )
        return [*added, Killing(growth, -1)]

    def _along(self, i: int, z: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Return this axis's part of g, and its first two derivatives."""
        xp, slopes, width = namespace(self, z), self.slopes[i], self.spreads[i]
        past = OUTWARDS * (z[..., None] - self.hull[i]) / width
        shares = special(xp).expit(past)
        bends = shares * (1 - shares) / width
        return width * xp.logaddexp(0, past) @ slopes, shares * OUTWARDS @ slopes, bends @ slopes
