"""Derivatives, and keeping decisions and discarded work out of them."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .checks import float_type, is_traced

_Tree = TypeVar("_Tree")


def stop_gradient(tree: _Tree) -> _Tree:
    """Return the same values, as constants for differentiation."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def traced_on_state(fn: Callable[..., Any], size: int, *arguments: Any) -> Any:
    """Return the jaxpr of a user's `fn(x, *arguments)`, and refuse an index past an array's end.

    JAX by itself would read the last entry there, and so give a wrong result with no error.
    """
    before = jax.config.values["jax_check_static_indices"]
    jax.config.update("jax_check_static_indices", True)
    try:
        return jax.make_jaxpr(fn)(jax.ShapeDtypeStruct((size,), float_type()), *arguments)
    except IndexError as error:
        raise IndexError(
            f"a function of the state has a bad index: {error}. The state has shape ({size},), "
            "and its first variable is x[0]; check the index, and the size of the start"
        ) from error
    finally:
        jax.config.update("jax_check_static_indices", before)


def select(condition: Bool[Array, ""], yes: _Tree, no: _Tree) -> _Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def nan_gradients(tree: _Tree, inputs: Any) -> _Tree:
    """The same values, with each NaN made to depend on every input, so that no gradient is 0."""
    tie = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(inputs) if eqx.is_inexact_array(leaf))
    return jax.tree.map(lambda x: x + jnp.where(jnp.isnan(x), tie, 0), tree)


def with_jacobian(fn: Callable[[Any], Array], x: Any) -> tuple[Any, Array]:
    """The Jacobian and the value."""
    return jax.jacfwd(lambda x: (fn(x),) * 2, has_aux=True)(x)


def attempt(fn: Callable[..., Any], arguments: Any, adjoint: Any = None) -> Any:
    """`result, keep = fn(*arguments)`, for a result that is thrown away unless `keep`.

    Reverse mode multiplies a discarded result's NaN by zero, and gets NaN. Here it gets zero.
    Forward mode needs no such care, and compiles far sooner without it.
    """
    import diffrax  # here, since a call on NumPy should not wait for this import

    if isinstance(adjoint, diffrax.ForwardMode):
        return fn(*arguments)
    return _attempt(arguments, fn=fn)


@eqx.filter_custom_jvp
def _attempt(arguments: Any, *, fn: Callable[..., Any]) -> Any:
    return fn(*arguments)


@_attempt.def_jvp
def _attempt_jvp(primals: Any, tangents: Any, *, fn: Callable[..., Any]) -> Any:
    (arguments,), (changes,) = primals, tangents
    varied, fixed = _split(arguments, changes)
    (result, keep), linear = jax.linearize(lambda part: fn(*eqx.combine(part, fixed)), varied)
    return (result, keep), linear(jax.tree.map(lambda change: jnp.where(keep, change, 0), changes))


def nan_unless(values: Any, valid: Bool[Any, ""]) -> Any:
    """NaN unless valid, in gradients too: what bad values give where nothing can be raised."""
    if is_traced(values, valid):
        return values * jnp.where(valid, 1.0, jnp.nan)
    return values if valid else np.full_like(values, np.nan)


def by_forward_mode(fn: Callable[[Any], Array], arguments: Any) -> Array:
    """`fn(arguments)`, a number whose gradient is found in forward mode whichever mode asks."""
    if not is_traced(arguments):
        return fn(arguments)
    return _forwards(arguments, fn=fn)


@eqx.filter_custom_jvp
def _forwards(arguments: Any, *, fn: Callable[[Any], Array]) -> Array:
    return fn(arguments)


@_forwards.def_jvp
def _forwards_jvp(primals: Any, tangents: Any, *, fn: Callable[[Any], Array]) -> Any:
    varied, fixed = _split(primals[0], tangents[0])
    slopes, value = with_jacobian(lambda part: fn(eqx.combine(part, fixed)), varied)
    slopes = [jnp.where(jnp.isfinite(value), each, 0) for each in jax.tree.leaves(slopes)]
    return value, sum(map(jnp.vdot, slopes, jax.tree.leaves(tangents[0])))


def _split(arguments: Any, changes: Any) -> tuple[Any, Any]:
    """Those that change, and the others."""
    moving = jax.tree.map(lambda change: change is not None, changes, is_leaf=lambda x: x is None)
    return eqx.partition(arguments, moving, is_leaf=lambda x: x is None)
