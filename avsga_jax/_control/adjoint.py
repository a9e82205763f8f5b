"""The default adjoint, which takes a gradient in a few numbers by forward mode.

That compiles in a third of the time, keeps no checkpoints, and for so few also runs faster.
"""

import sys
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._ground.backend import Loop, reversible_loop
from .._ground.checks import is_traced
from . import tuning

T = TypeVar("T")
# One of diffrax's adjoints, or None. A lattice does without diffrax, whose import takes long.
Adjoint: TypeAlias = Any
Solver = Callable[[Any, Adjoint], T]

_FORWARD = "forward"
_FEW_INPUTS = 6  # numbers in a gradient; up to here forward mode runs about as fast as reverse


def by_cheaper_mode(fn: Solver[T], arguments: Any, adjoint: Adjoint) -> T:
    """`fn(arguments, adjoint)`, which closes over nothing traced. A given adjoint is kept."""
    if adjoint is not None or not is_traced(arguments):
        return fn(arguments, adjoint)
    traced, known = eqx.partition(arguments, is_traced)
    return _cheaper(traced, fn=lambda part, adjoint: fn(eqx.combine(part, known), adjoint))


def loop_for(adjoint: Adjoint) -> Loop:
    """Return the loop that has this adjoint's derivatives. No adjoint means reverse mode."""
    if adjoint is None:
        return reversible_loop(tuning.CHECKPOINTS, None)
    if adjoint is _FORWARD or isinstance(adjoint, type(_forward_mode())):
        return jax.lax.while_loop
    if not hasattr(adjoint, "checkpoints"):
        return reversible_loop(None, tuning.BOUNDED_STEPS)
    return reversible_loop(adjoint.checkpoints or tuning.CHECKPOINTS, None)


def _forward_mode() -> Adjoint:
    """Return diffrax's own only if that is loaded, as it is wherever it does the stepping."""
    return sys.modules["diffrax"].ForwardMode() if "diffrax" in sys.modules else _FORWARD


@eqx.filter_custom_vjp
def _cheaper(arguments: Any, *, fn: Solver[T]) -> T:
    return fn(arguments, _forward_mode())


@_cheaper.def_fwd
def _with_pullback(perturbed: Any, arguments: Any, *, fn: Solver[T]) -> tuple[T, Any]:
    varied, fixed = eqx.partition(arguments, perturbed)
    flat, unravel = ravel_pytree(varied)

    def reals(flat: Float[Array, " P"], adjoint: Any = None) -> tuple[Any, Any]:
        arrays, others = eqx.partition(fn(eqx.combine(unravel(flat), fixed), adjoint), eqx.is_array)
        return eqx.filter(arrays, eqx.is_inexact_array), (arrays, eqxi.Static(others))

    if len(flat) <= _FEW_INPUTS:
        slopes, (arrays, others) = jax.jacfwd(reals, has_aux=True)(flat, _forward_mode())
        pullback = eqx.Partial(_by_slopes, slopes)
    else:
        values, vjp, (arrays, others) = jax.vjp(reals, flat, has_aux=True)
        pullback = eqx.Partial(_by_vjp, values, vjp)
    return eqx.combine(arrays, others.value), (pullback, unravel)


@_cheaper.def_bwd
def _gradient(kept: Any, weights: Any, *_: Any, fn: Any) -> Any:
    """An array that is not used has the weight None."""
    pullback, unravel = kept
    return unravel(pullback(weights))


def _by_slopes(slopes: Any, weights: Any) -> Float[Array, " P"]:
    def part(slope: Array, weight: Array | None) -> Array:
        weight = jnp.zeros(slope.shape[:-1]) if weight is None else weight
        matters = jnp.isfinite(slope) | (weight[..., None] != 0)
        return jnp.tensordot(weight, jnp.where(matters, slope, 0), weight.ndim)

    return sum(jax.tree.leaves(jax.tree.map(part, slopes, weights)))  # type: ignore[return-value]


def _by_vjp(values: Any, vjp: Callable[[Any], Any], weights: Any) -> Float[Array, " P"]:
    return vjp(jax.tree.map(lambda x, w: jnp.zeros_like(x) if w is None else w, values, weights))[0]
