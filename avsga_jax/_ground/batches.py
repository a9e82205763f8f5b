"""Working through many items in pieces: for bounded memory, and for few shapes to compile."""

from collections.abc import Callable
from math import prod
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree

_NUMBERS_AT_ONCE = 2**22


def map_leading(fn: Callable[[Any], Any], items: PyTree, axes: int, cost: int) -> Any:
    """Map `fn` over the first `axes` axes of every leaf. One call holds about `cost` numbers."""
    if axes == 0:
        return fn(items)
    shape = jax.tree.leaves(items)[0].shape[:axes]
    count, at_once = prod(shape), max(1, _NUMBERS_AT_ONCE // max(1, cost))
    flat = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[axes:]), items)
    results = jax.vmap(fn)(flat) if count <= at_once else jax.lax.map(fn, flat, batch_size=at_once)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)


def chunks(count: int, length: int) -> Int[np.ndarray, "chunks length"]:
    """The positions of `count` items in rows of one length, filled up with copies of the last.

    Made-up items might fail, or be slow, and a shorter last row would be compiled apart.
    """
    return np.minimum(np.arange(count + -count % length), count - 1).reshape(-1, length)


def round_length(count: int) -> int:
    """The next of a few lengths: powers of two, and from 4,096 on four to each doubling."""
    power = 2 ** max(count - 1, 15).bit_length()
    return power if power <= 4096 else count + -count % (power // 8)


def extended(array: Any, length: int, **fill: Any) -> Any:
    """With more rows, which are copies of the last unless `fill` has NumPy's `constant_values`."""
    widths = [(0, length - len(array))] + [(0, 0)] * (np.ndim(array) - 1)
    return np.pad(array, widths, **(fill or {"mode": "edge"}))
