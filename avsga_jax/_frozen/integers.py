"""The axis of an integer variable: a site for each value, or Gaussians for a wide distribution.

Far from its ends a wide distribution is smooth on the integers. The Gaussians of an open axis then
solve the master equation itself, at a cost that does not grow with the counts.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._ground.backend import AnyArray, Namespace, choose, either, gathered, identity, namespace
from .axes import Axis
from .variables import OUTWARDS, Open, Pair

MOST_STATES = 4_000_000  # the limit on a lattice's sites when each integer value has its own

_SMOOTH_SITES = range(16, 401)  # fixed sizes at which an axis may switch to Gaussians


@dataclass(frozen=True)
class Integer(Open):
    """An integer variable, whose box ends halfway between two values.

    While `is_exact` is true the box is a window, with one site for each value. At a fixed size a
    window holds `count` values. Under error control it holds as many as it needs, and `count` is
    the number of Gaussians that replace a window of more than `widest` values.
    """

    origin: Float[AnyArray, ""]  # one value of the variable; the others lie whole steps away
    walls: Pair
    absorbs: Bool[AnyArray, " 2"]
    holds: Bool[AnyArray, " 2"]
    closed: bool  # the box extends to every absorbing end
    widest: int | None  # None at a fixed size

    @property
    def xp(self) -> Namespace:
        return namespace(self.origin, self.walls)

    @property
    def may_be_smooth(self) -> bool:
        return self.widest is not None or self.count in _SMOOTH_SITES

    def is_exact(self, ends: Pair) -> Any:
        if not self.may_be_smooth:
            return True
        return self.touches(ends).any() | (ends[1] - ends[0] < (self.widest or self.count) + 0.5)

    def window(self, ends: Pair) -> int:
        """Return the number of values in a box that has one site for each."""
        return self.count if self.widest is None else check_states(round(ends[1] - ends[0]))

    def touches(self, ends: Pair) -> Bool[AnyArray, " 2"]:
        return OUTWARDS * (ends - self.walls) > -1e-3

    def barriers(self) -> tuple[Pair, Bool[AnyArray, " 2"]]:
        return self.walls, self.absorbs

    def allowed(self, ends: Pair) -> Pair:
        xp, edge = namespace(ends, self.walls), self.origin + 0.5
        ends = edge + OUTWARDS * xp.ceil(OUTWARDS * (ends - edge) - 1e-6)
        ends = xp.clip(ends, self.walls[0] + np.arange(2), self.walls[1] - np.arange(2)[::-1])
        is_near = self._is_near(ends) & (ends[1] - ends[0] > (self.widest or self.count))
        ends = xp.where(is_near | (self.closed & self.absorbs), self.walls, ends)
        if self.widest is not None:
            return ends
        low, high = self.touches(ends)
        first = ends[0] + xp.floor((ends[1] - ends[0] - self.count) / 2 + 1e-6)
        first = xp.where(low, ends[0], xp.where(high, ends[1] - self.count, first))
        first = xp.maximum(xp.minimum(first, self.walls[1] - self.count), self.walls[0])
        return xp.where(self.is_exact(ends), first + np.array([0, self.count]), ends)

    def is_clear(self, ends: Pair) -> Any:
        return ~(self.is_exact(ends) | self._is_near(ends).any())

    def _is_near(self, ends: Pair) -> Bool[AnyArray, " 2"]:
        """Return whether Gaussians in this box would reach each wall."""
        return OUTWARDS * (self.walls - ends) < 2 * (ends[1] - ends[0]) / self.count

    def axis(self, ends: Pair) -> Axis:
        exact = self.is_exact(ends)
        if exact is True or self.xp is np:
            return self._window_axis(ends) if exact else super().axis(ends)
        return choose(self.xp, exact, self._window_axis(ends), super().axis(ends))

    def _window_axis(self, ends: Pair) -> Axis:
        count = self.window(ends)
        unit, places, rows = identity(self.xp, count), np.arange(count), np.zeros((2, 2, count))
        faces, blank = 1.0 * (places == np.array([[0], [count - 1]])), 0 * unit
        return Axis(
            *(ends[0] + 0.5 + places, np.ones(count), unit / count, blank, blank, blank, blank),
            *(rows, rows[0], ~self.touches(ends), faces),
            exact=np.True_,
        )

    def deposit(self, ends: Pair, z: Float[AnyArray, " P"]) -> Float[AnyArray, "n P"]:
        def on_values() -> Any:
            count, rows = self.window(ends), self.xp.floor(z - ends[0])[None]
            inside = (rows >= 0) & (rows < count)
            return gathered(self.xp, count, (rows * inside).astype(int), 1.0 * inside)

        return either(self.is_exact(ends), on_values, lambda: Open.deposit(self, ends, z))


def check_states(count: int) -> int:
    if count > MOST_STATES:
        raise ValueError(
            f"these counts need a lattice of {count:,} sites, past the limit of {MOST_STATES:,}; "
            "check that they do not grow without bound, and then use av.simulate"
        )
    return count
