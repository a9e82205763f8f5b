"""All that differs between running on NumPy and running on JAX.

A function that serves both begins with `xp = namespace(...)`, and takes its loops and branches from
here. Known values then run on NumPy, which compiles nothing, and traced values run on JAX.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from .checks import is_traced
from .devices import is_accelerated

AnyArray: TypeAlias = Any  # a NumPy or a JAX array
Namespace: TypeAlias = Any  # `numpy` or `jax.numpy`
Loop: TypeAlias = Callable[..., Any]  # with the signature of `jax.lax.while_loop`
T = TypeVar("T")

_LARGE = 40_000  # numbers in an array, from which compiled code soon repays its compiling

quietly = np.errstate(all="ignore")  # a decorator: like JAX, NumPy then gives NaN without a warning


def namespace(*pytrees: Any) -> Namespace:
    """Return `jax.numpy` if any leaf is traced, and otherwise NumPy."""
    return jnp if is_traced(pytrees) else np


def special(xp: Namespace) -> Any:
    """Return the special functions that go with a namespace."""
    return scipy.special if xp is np else jax.scipy.special


def to_host(tree: T) -> T:
    """Return the tree with its known JAX arrays as NumPy arrays, on which nothing compiles."""

    def convert(leaf: Any) -> Any:
        known = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        is_key = known and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return np.asarray(leaf) if known and not is_key else leaf

    return jax.tree.map(convert, tree)


def to_device(tree: T) -> T:
    """Return the tree with JAX arrays for leaves, as every public result has."""
    # `jnp.asarray` would compile a program for each shape.
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(np.asarray(leaf)), tree
    )


def worth_compiling(size: int) -> bool:
    """Return whether repeated work on arrays of this size belongs on JAX's device."""
    return size >= _LARGE or is_accelerated()


def run_sized(size: int, function: Callable[..., T], *arguments: Any) -> T:
    """Call a function on NumPy arrays, as a compiled program if arrays of this size repay that."""
    if not worth_compiling(size) or is_traced(arguments):
        return function(*arguments)
    return to_host(_compiled(function)(*arguments))


_compiled = cache(eqx.filter_jit)


def constant(xp: Namespace, tree: T) -> T:
    """Return the same values, as constants for differentiation."""
    if xp is np:
        return tree
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def choose(xp: Namespace, condition: Any, yes: T, no: T) -> T:
    """Return one of two trees that are already computed."""
    if xp is np:
        return yes if condition else no
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def when(xp: Namespace, condition: Any, change: Callable[[T], T], state: T) -> T:
    """Return `change(state)` if the condition holds, and otherwise the state."""
    if xp is np:
        return change(state) if condition else state
    return jax.lax.cond(condition, change, lambda same: same, state)


def repeat(
    xp: Namespace,
    more: Callable[[T], Any],
    body: Callable[[T], T],
    state: T,
    loop: Loop = jax.lax.while_loop,
) -> T:
    """Apply `body` while `more` holds. The default `loop` has no derivative in reverse mode."""
    if xp is jnp:
        return loop(more, body, state)
    while more(state):
        state = body(state)
    return state


def scan(
    xp: Namespace, body: Callable[[T, Any], tuple[T, Any]], state: T, xs: Any
) -> tuple[T, Any]:
    """Do as `jax.lax.scan` does, over an array or a tuple of arrays."""
    if xp is jnp:
        return jax.lax.scan(body, state, xs)
    rows = []
    for x in zip(*xs, strict=True) if isinstance(xs, tuple) else xs:
        state, row = body(state, x)
        rows.append(row)
    return state, None if rows[0] is None else jax.tree.map(lambda *each: np.stack(each), *rows)


def collect(
    xp: Namespace,
    more: Callable[[T], Any],
    body: Callable[[T], tuple[T, Any, Any]],
    state: T,
    blank: Any,
    most: int,
    loop: Loop,
) -> tuple[T, Any]:
    """Do as `repeat` does, and stack each row for which `state, row, keep = body(state)` says so.

    The rows end with one `blank`. On JAX there are always `most` of them, and the loop stops when
    they are used up.
    """
    if xp is np:
        rows = []
        while more(state):
            state, row, keep = body(state)
            rows += [row] if keep else []
        return state, jax.tree.map(lambda *each: np.stack(each), *rows, blank)

    def add(carry: Any) -> Any:
        state, row, keep = body(carry[0])
        row = choose(xp, keep, row, blank)
        rows = jax.tree.map(lambda rows, row: rows.at[carry[2]].set(row), carry[1], row)
        return state, rows, carry[2] + keep

    rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (most, *jnp.shape(leaf))), blank)
    return loop(lambda carry: more(carry[0]) & (carry[2] < most), add, (state, rows, 0))[:2]


def reversible_loop(checkpoints: int | None, most_steps: int | None) -> Loop:
    """Return a loop for reverse mode. Without checkpoints it serves every mode, but is bounded."""
    kind: Any = "checkpointed" if checkpoints else "bounded"
    return lambda more, body, state: eqxi.while_loop(
        more, body, state, kind=kind, checkpoints=checkpoints, max_steps=most_steps
    )
