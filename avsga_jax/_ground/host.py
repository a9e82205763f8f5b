"""Work that is done once, such as reading a result: on NumPy, unless it is traced or huge."""

from collections.abc import Callable
from functools import cache, wraps
from math import ceil
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, PyTree

from .backend import Namespace, quietly, scan, to_host, worth_compiling
from .batches import chunks, flattened, piece_length
from .checks import is_traced

P = ParamSpec("P")
T = TypeVar("T")

_jitted: Callable[[Callable[..., Any]], Callable[..., Any]] = cache(eqx.filter_jit)


def hosted(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function so that it gets known arrays as NumPy's, and gives no NumPy warning."""

    @wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> T:
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((arguments, keywords))):
            arguments, keywords = to_host((arguments, keywords))
        return function(*arguments, **keywords)

    return quietly(wrapper)


def compiles_once(cost: int, arguments: Any) -> bool:
    """Return whether a single call that works through `cost` numbers belongs on JAX."""
    return is_traced(arguments) or worth_compiling(cost // 256)  # a solver repeats its work


def run_once(cost: int, function: Callable[..., T], *arguments: Any) -> T:
    """Call a function on NumPy, or as one compiled program if it is traced or costs very much."""
    if compiles_once(cost, arguments):
        return to_host(_jitted(function)(*arguments))
    return hosted(function)(*arguments)


def in_pieces(xp: Namespace, fn: Callable[[Any], T], items: Any, cost: int) -> T:
    """Return `fn(items)`, for an array or a tuple of them whose rows take `cost` numbers each."""
    count = len(jax.tree.leaves(items)[0])
    if (pieces := ceil(count / piece_length(xp, cost))) <= 1:
        return fn(items)
    picks = chunks(count, ceil(count / pieces))
    items = jax.tree.map(lambda leaf: leaf[picks], items)
    found = scan(xp, lambda _, piece: (None, fn(piece)), None, items)[1]
    return jax.tree.map(lambda leaf: leaf[:count], flattened(found, 2))


def changes(items: PyTree) -> Bool[np.ndarray, " rows"]:
    """Return for each row of known items whether any leaf differs from the row before."""
    leaves = jax.tree.leaves(items)
    found = np.arange(len(leaves[0])) == 0
    for leaf in leaves:
        found[1:] |= (leaf[1:] != leaf[:-1]).any(axis=tuple(range(1, leaf.ndim)))
    return found
