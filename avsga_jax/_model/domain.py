"""The arguments `domain`, `absorb` and `periodic`: where a model lives, and what its ends do."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, wraps
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool

from .._ground.checks import as_floats, is_traced, suggest
from .arguments import read_mapping
from .coordinates import Circles, Coordinates
from .expressions import Expression

Position = float | Expression | Callable[..., Any]  # of an end
Ranges = tuple[tuple[str, tuple[Position, Position]], ...]

SIDES = ("low", "high")
_LINE = -math.inf, math.inf
_ABSORBING = {"low": (0,), "high": (1,), "both": (0, 1)}


class Geometry(NamedTuple):
    """A domain by the variables' positions. An end that is not a number is pinned at 0 or 1.

    An integer's ends need no change of coordinate, so they are kept apart from the others.
    """

    positions: tuple[tuple[Position, Position], ...]
    exits: tuple[tuple[int, int], ...]  # the variable and the side, 0 or 1, of each absorbing end
    periodic: tuple[int, ...]
    integers: tuple[int, ...]
    count_ends: tuple[tuple[Position, Position], ...]  # as `positions`, of the integers
    count_exits: tuple[tuple[int, int], ...]

    @classmethod
    @lru_cache(maxsize=256)
    def of(
        cls,
        ranges: Ranges,
        absorb: Iterable[tuple[str, str]],
        periodic: Iterable[str],
        integers: Iterable[str],
        names: tuple[str, ...],
    ) -> Self:
        domain, sides = dict(ranges), dict(absorb)
        lists: dict[str, Iterable[str]] = {
            "domain": domain,
            "absorb": sides,
            "periodic": periodic,
            "integers": integers,
        }
        for what, named in lists.items():
            for name in (name for name in named if name not in names):
                raise ValueError(f"{what} names unknown variable {name!r}{suggest(name, names)}")
        positions = tuple(domain.get(name, _LINE) for name in names)
        exits = sorted((names.index(x), side) for x, which in absorb for side in _ABSORBING[which])
        for i, side in exits:
            if is_open(positions[i][side]):
                raise ValueError(
                    f"the {SIDES[side]} end of {names[i]} is open, so it cannot absorb; "
                    "say where it lies in `domain`"
                )
        for name in periodic:
            if any(map(is_open, positions[names.index(name)])):
                raise ValueError(
                    f"{name} is periodic, so it needs both ends of one period in `domain`, as in "
                    f'domain={{"{name}": (0, "2*pi")}}'
                )
            if name in sides:
                raise ValueError(f"{name} is periodic and has no ends; take it out of `absorb`")
            if name in integers:
                raise ValueError(
                    f"the integer {name} cannot be periodic; give it a jump from its last value to "
                    "its first"
                )
        whole = tuple(sorted(map(names.index, integers)))

        def part(counts: bool) -> tuple[Any, Any]:
            ends = tuple(e if (i in whole) == counts else _LINE for i, e in enumerate(positions))
            return ends, tuple(place for place in exits if (place[0] in whole) == counts)

        return cls(*part(False), tuple(sorted(map(names.index, periodic))), whole, *part(True))

    @property
    def floats(self) -> bool:
        """Whether any end depends on the parameters or the time."""
        return any(map(floats, self.positions))

    @property
    def absorbing(self) -> Bool[np.ndarray, "N 2"]:
        sides = np.ndindex(len(self.positions), 2)
        return np.reshape([place in self.exits for place in sides], (-1, 2))

    @property
    def coordinates(self) -> Coordinates:
        """In which a periodic variable is not wrapped."""
        ranges = zip(self.positions, self.circles.bounds, strict=True)
        return Coordinates(tuple(_LINE if around else _pinned(ends) for ends, around in ranges))

    @property
    def circles(self) -> Circles:
        ranges = enumerate(map(_pinned, self.positions))
        return Circles(tuple(ends if i in self.periodic else None for i, ends in ranges))


def is_open(end: Position) -> bool:
    return isinstance(end, float) and math.isinf(end)


def floats(ends: tuple[Position, Position]) -> bool:
    return not all(isinstance(end, float) for end in ends)


def _pinned(ends: tuple[Any, Any]) -> tuple[float, float]:
    if not floats(ends):
        return ends
    return (-math.inf, 0.0) if is_open(ends[0]) else (0.0, math.inf if is_open(ends[1]) else 1.0)


def read_domain(domain: Any, known: tuple[str, ...] = (), states: tuple[str, ...] = ()) -> Ranges:
    """`known` are the names of the params and inputs, and `states` those of the variables."""
    ranges = read_mapping(domain, "domain").items()
    return tuple((name, _read_range(name, ends, known, states)) for name, ends in ranges)


def _read_range(
    name: str, ends: Any, known: tuple[str, ...], states: tuple[str, ...]
) -> tuple[Position, Position]:
    what = f"the domain of {name}"
    if is_traced(ends):
        raise TypeError(f"{what} cannot be traced; put the end in params, and give its name here")
    try:
        low, high = [ends] if isinstance(ends, str) else ends
    except (TypeError, ValueError):
        raise ValueError(
            f"{what} must be a pair (low, high), with None for an open end, not {ends!r}"
        ) from None
    low = -math.inf if low is None else _read_end(low, what, known, states)
    high = math.inf if high is None else _read_end(high, what, known, states)
    least, most = (end if isinstance(end, float) else 0.0 for end in (low, high))
    if not (least < math.inf and most > -math.inf if floats((low, high)) else least < most):
        raise ValueError(f"{what} must have low < high, but is ({least:g}, {most:g})")
    return low, high


def _read_end(end: Any, what: str, known: tuple[str, ...], states: tuple[str, ...]) -> Position:
    if callable(end):
        return _hashable(end)
    if not isinstance(end, str):
        return float(as_floats(end, what))
    expression = Expression.parse(end, (*states, *known, "t"), what)
    if used := [name for name in states if expression.uses(name)]:
        raise ValueError(
            f"in {what}, {end!r} names the variable {used[0]}, but an end may depend only on the "
            "params and t; for a slanted wall, take the distance from it as a variable"
        )
    if any(map(expression.uses, expression.names)):
        return expression
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        return float(expression({}))


def _hashable(end: Callable[..., Any]) -> Callable[..., Any]:
    """Return the end, or a function of its name that calls it: a domain is a static field."""
    try:
        hash(end)
    except TypeError:
        return wraps(type(end), updated=())(lambda t, p: end(t, p))
    return end


def read_absorb(absorb: Any) -> tuple[tuple[str, str], ...]:
    pairs = tuple(read_mapping(absorb, 'absorb, such as {"x": "high"},').items())
    for name, which in pairs:
        if not isinstance(which, str) or which not in _ABSORBING:
            raise ValueError(f'absorb[{name!r}] must be "low", "high" or "both", not {which!r}')
    return pairs


def read_periodic(periodic: Any) -> tuple[str, ...]:
    if isinstance(periodic, Mapping) or not isinstance(periodic, Iterable | None):
        raise TypeError(
            f"periodic must be a list of variables, whose periods are in `domain`, not {periodic!r}"
        )
    return (periodic,) if isinstance(periodic, str) else tuple(dict.fromkeys(periodic or ()))
