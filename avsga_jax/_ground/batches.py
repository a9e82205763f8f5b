"""Working through many items in pieces: for bounded memory, and for few shapes to compile."""

from collections.abc import Callable
from math import prod
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

T = TypeVar("T")


def piece_length(xp: ModuleType, cost: int) -> int:
    """Return how many items of `cost` numbers to take at once. NumPy is quickest within a cache."""
    return max(1, (2**18 if xp is np else 2**22) // max(1, cost))


def flattened(items: T, axes: int) -> T:
    """Return the items with the first `axes` axes of every leaf made into one."""
    return jax.tree.map(lambda x: x.reshape(prod(x.shape[:axes]), *x.shape[axes:]), items)


def map_leading(fn: Callable[[Any], Any], items: PyTree, axes: int, cost: int) -> Any:
    """Map a JAX function over the first `axes` axes of every leaf. A call takes `cost` numbers."""
    if axes == 0:
        return fn(items)
    shape, at_once = jax.tree.leaves(items)[0].shape[:axes], piece_length(jnp, cost)
    flat, few = flattened(items, axes), prod(shape) <= at_once
    results = jax.vmap(fn)(flat) if few else jax.lax.map(fn, flat, batch_size=at_once)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)


def chunks(count: int, length: int) -> Int[np.ndarray, "chunks length"]:
    """Return the positions of `count` items in rows of one length, padded with copies of the last.

    Made-up items might fail, or be slow, and a shorter last row would be compiled apart.
    """
    return np.minimum(np.arange(count + -count % length), count - 1).reshape(-1, length)


def round_length(count: int) -> int:
    """Return the next of a few lengths: powers of two, and from 4,096 on four to each doubling."""
    power = 2 ** max(count - 1, 15).bit_length()
    return power if power <= 4096 else count + -count % (power // 8)


def extended(array: Any, length: int, **fill: Any) -> Any:
    """Add rows, which are copies of the last unless `fill` has NumPy's `constant_values`."""
    widths = [(0, length - len(array))] + [(0, 0)] * (np.ndim(array) - 1)
    return np.pad(array, widths, **(fill or {"mode": "edge"}))
