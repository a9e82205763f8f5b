"""The change of coordinate that maps each bounded variable onto the whole line.

| range of x  | x as a function of y      |
| ----------- | ------------------------- |
| (−∞, ∞)     | y                         |
| (low, ∞)    | low + exp(y)              |
| (−∞, high)  | high − exp(−y)            |
| (low, high) | low + (high − low) σ(y)   |

Where an end depends on the parameters or the time, x here is the variable of a `Frame`.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._ground.backend import AnyArray, Namespace, namespace, quietly, special
from .._ground.checks import is_traced


@dataclass(frozen=True)
class Coordinates:
    """One increasing map per variable, from the working y to the user's x."""

    bounds: tuple[tuple[float, float], ...]

    @classmethod
    def free(cls, size: int) -> "Coordinates":
        return cls(((-math.inf, math.inf),) * size)

    @property
    def is_identity(self) -> bool:
        return bool(np.isinf(self.bounds).all())

    def select(self, indices: Iterable[int]) -> "Coordinates":
        return Coordinates(tuple(self.bounds[i] for i in indices))

    def contains(self, x: Float[AnyArray, "*batch N"]) -> Bool[AnyArray, "*batch"]:
        """Whether x is strictly inside the domain."""
        low, high = np.transpose(self.bounds)
        return ((x > low) & (x < high)).all(axis=-1)

    def to_user(self, y: Float[AnyArray, "*batch N"]) -> Float[AnyArray, "*batch N"]:
        return y if self.is_identity else self._each(_to_user, y)

    def from_user(self, x: Float[AnyArray, "*batch N"]) -> Float[AnyArray, "*batch N"]:
        return x if self.is_identity else self._each(_from_user, x)

    def log_slope(self, y: Float[AnyArray, "*batch N"]) -> Float[AnyArray, "*batch N"]:
        """`log(dx/dy)`."""
        return self._each(_log_slope, y)

    def bend(self, y: Float[AnyArray, "*batch N"]) -> Float[AnyArray, "*batch N"]:
        """The derivative of `log_slope`, which Itô's formula needs."""
        return self._each(_bend, y)

    @quietly
    def _each(self, rule: Callable[..., AnyArray], points: AnyArray) -> AnyArray:
        xp = namespace(points)
        points = xp.asarray(points)
        if len(set(self.bounds)) == 1:  # one formula for all, however many they are
            return rule(xp, points, *self.bounds[0])
        return xp.stack([rule(xp, points[..., i], *ends) for i, ends in enumerate(self.bounds)], -1)


@dataclass(frozen=True)
class Circles:
    """The domain of each variable that is periodic, and None for the others."""

    bounds: tuple[tuple[float, float] | None, ...] = ()

    def __bool__(self) -> bool:
        return any(self.bounds)

    def __getitem__(self, i: int) -> tuple[float, float] | None:
        return self.bounds[i] if self else None

    def period(self, i: int) -> float:
        """Zero for a variable that has none."""
        low, high = self[i] or (0.0, 0.0)
        return high - low

    @property
    def periods(self) -> Float[np.ndarray, " N"]:
        return np.array([self.period(i) for i in range(len(self.bounds))])

    def select(self, indices: Iterable[int]) -> "Circles":
        return Circles(tuple(self[i] for i in indices))

    def wrap(self, x: Float[AnyArray, "*batch N"]) -> Float[AnyArray, "*batch N"]:
        """Each periodic variable brought within its domain."""
        if not self:
            return x
        middles = np.mean([ends or (0, 0) for ends in self.bounds], axis=1)
        return nearest_image(x, middles.astype(x.dtype), self.periods.astype(x.dtype))


class Frame(NamedTuple):
    """`x = shift + scale·u`, where the ends of u stand still whatever those of x do."""

    shift: Float[AnyArray, "*batch N"]
    scale: Float[AnyArray, "*batch N"]

    def select(self, kept: tuple[int, ...]) -> "Frame":
        return Frame(self.shift[..., kept], self.scale[..., kept])


def outwards(frame: Frame | None, u: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    return u if frame is None else frame.shift + frame.scale * u


def inwards(frame: Frame | None, x: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    return x if frame is None else (x - frame.shift) / frame.scale


@quietly
def nearest_image(x: AnyArray, middle: AnyArray, period: AnyArray) -> AnyArray:
    """x, moved by whole periods to within half of one of `middle`. A period of 0 leaves it."""
    if not is_traced(period) and not np.any(period):
        return x
    xp = namespace(x, middle, period)
    x = xp.asarray(x)
    turns = xp.floor((x - middle) / xp.where(period > 0, period, xp.inf) + 0.5)
    return x - period * xp.nan_to_num(turns)


def _to_user(xp: Namespace, y: AnyArray, low: float, high: float) -> AnyArray:
    match math.isfinite(low), math.isfinite(high):
        case True, True:
            return low + (high - low) * special(xp).expit(y)
        case True, False:
            return low + xp.exp(y)
        case False, True:
            return high - xp.exp(-y)
    return y


def _from_user(xp: Namespace, x: AnyArray, low: float, high: float) -> AnyArray:
    match math.isfinite(low), math.isfinite(high):
        case True, True:
            return xp.log(x - low) - xp.log(high - x)
        case True, False:
            return xp.log(x - low)
        case False, True:
            return -xp.log(high - x)
    return x


def _log_slope(xp: Namespace, y: AnyArray, low: float, high: float) -> AnyArray:
    match math.isfinite(low), math.isfinite(high):
        case True, True:
            return math.log(high - low) - xp.logaddexp(0, y) - xp.logaddexp(0, -y)
        case True, False:
            return y
        case False, True:
            return -y
    return xp.zeros_like(y)


def _bend(xp: Namespace, y: AnyArray, low: float, high: float) -> AnyArray:
    if math.isfinite(low) and math.isfinite(high):
        return -xp.tanh(y / 2)
    return xp.full_like(y, math.isfinite(low) - math.isfinite(high))
