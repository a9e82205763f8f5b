"""Conversion and checks of the arguments that densities take."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._ground.checks import as_floats, suggest

Numbers = ArrayLike | Sequence[Any]


def as_points(x: Numbers, size: int) -> Float[Array, "*points N"]:
    """In one variable the last axis may be left out, and `(P,)` is always P points."""
    points = as_floats(x, "x")
    if size == 1 and (points.ndim < 2 or points.shape[-1] != 1):
        return points[..., None]
    if points.shape[-1:] != (size,):
        raise ValueError(
            f"x has shape {points.shape}, but the density has {size} variables: give points of "
            f"shape (..., {size}), or take a `marginal` first"
        )
    return points


def positions(
    asked: Sequence[str | int], names: tuple[str, ...] | None, size: int
) -> tuple[int, ...]:
    """Where the asked variables are. Unnamed ones answer to x0, x1, ..."""
    known = names or tuple(f"x{i}" for i in range(size))
    if not asked:
        raise ValueError(f"name at least one variable to keep, out of {', '.join(known)}")
    found = tuple(_position(name, known) for name in asked)
    if len(set(found)) < len(found):
        raise ValueError(f"a variable is named twice in {tuple(asked)}; name each once")
    return found


def poison(values: Array, valid: Bool[Array, ""]) -> Array:
    """NaN unless valid, in gradients too: what bad values give where nothing can be raised."""
    return values * jnp.where(valid, 1.0, jnp.nan)


def _position(name: str | int, known: tuple[str, ...]) -> int:
    if isinstance(name, str):
        if name not in known:
            raise ValueError(f"there is no variable {name!r}{suggest(name, known)}")
        return known.index(name)
    if not isinstance(name, Integral):
        raise TypeError(f"give variables one by one, as in marginal({known[0]!r}), not {name!r}")
    if not -len(known) <= name < len(known):
        raise ValueError(f"there is no variable number {name}: the density has {len(known)}")
    return int(name) % len(known)
