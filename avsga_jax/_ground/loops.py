"""A loop of unknown length that has both forward and reverse derivatives, in bounded memory.

JAX's own loop has only the first kind, and a custom reverse pass would leave only the second. Here
the derivative is one linear operation, which runs as the first and is transposed to the second.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Int

State = TypeVar("State")
Body = Callable[[Any, Array, Any], Any]
Arrays = Sequence[Array]

_BITS = 31  # of a count of turns


def counted_loop(
    body: Body, first: Int[Array, ""], last: Int[Array, ""], shared: Any, state: State
) -> State:
    """Return the state after `state = body(shared, i, state)` for i in `range(first, last)`.

    The ends are int32, the state holds only real arrays, and `body` closes over nothing traced.
    """
    return _loop(body, (first, last, shared, state))


def _run(body: Body, arguments: Any) -> Any:
    first, last, shared, state = arguments
    return jax.lax.fori_loop(first, last, partial(body, shared), state)


def _run_backwards(
    turn: Callable[[Array, Any], Any], pull: Callable[..., Any], count: Array, state: Any, ends: Any
) -> Any:
    """Return `ends` after `ends = pull(k, state before turn k, ends)`, from the last turn down.

    The states that are kept are those whose numbers are leading binary digits of k, one for each
    1 in it. So n turns are run again about log₂(n)/2 times.
    """
    ones = jax.lax.population_count

    def back(done: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        (kept, ends), k = carry, count - 1 - done

        def ahead(i: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, slot = turn(i, carry[1]), ones(k >> (32 - jax.lax.clz(i ^ k))) + 1
            return jax.tree.map(lambda rows, row: rows.at[slot].set(row), carry[0], state), state

        known = jnp.where(done == 0, 0, k & (k + 1))
        state = jax.tree.map(lambda rows: rows[ones(known)], kept)
        kept, state = jax.lax.fori_loop(known, k, ahead, (kept, state))
        return kept, pull(k, state, ends)

    kept = jax.tree.map(lambda row: jnp.broadcast_to(row, (_BITS, *row.shape)), state)
    return jax.lax.fori_loop(jnp.int32(0), count, back, (kept, ends))[1]


_loop = jax.custom_jvp(_run, nondiff_argnums=(0,))


@partial(_loop.defjvp, symbolic_zeros=True)
def _loop_jvp(body: Body, primals: Any, tangents: Any) -> Any:
    (point, structure), changes = jax.tree.flatten(primals[0]), jax.tree.leaves(tangents[0])
    varies = [not isinstance(each, SymbolicZero) and each.dtype.kind == "f" for each in changes]
    outside = len(jax.tree.leaves(primals[0][:-1]))  # the leaves that are not the state's

    def arguments(point: Arrays, varied: Arrays) -> Any:
        new = iter(varied)
        leaves = [next(new, x) if flag else x for x, flag in zip(point, varies, strict=True)]
        return jax.tree.unflatten(structure, leaves)

    def forward(point: Arrays, changes: Arrays) -> Arrays:
        def final(*varied: Array) -> Arrays:
            return jax.tree.leaves(_run(body, arguments(point, varied)))

        return jax.jvp(final, [*compress(point, varies)], [*changes])[1]

    def backward(point: Arrays, weights: Arrays) -> Arrays:
        first, last, _, state = arguments(point, ())
        varied = [*compress(point[:outside], varies)]

        def turn(varied: Arrays, k: Array, state: Any) -> Any:
            return body(arguments(point, varied)[2], first + k, state)

        def pull(k: Array, state: Any, ends: tuple[Arrays, Any]) -> tuple[Arrays, Any]:
            more, weights = jax.vjp(lambda v, x: turn(v, k, x), varied, state)[1](ends[1])
            return [*map(jnp.add, ends[0], more)], weights

        ends = [*map(jnp.zeros_like, varied)], jax.tree.unflatten(tree, weights)
        totals, weights = _run_backwards(partial(turn, varied), pull, last - first, state, ends)
        return [*totals, *compress(jax.tree.leaves(weights), varies[outside:])]

    state = _loop(body, *primals)
    leaves, tree = jax.tree.flatten(state)
    linear = _Derivative(forward, backward, len(point), tuple(map(jax.typeof, leaves)))
    found = _apply.bind(*point, *compress(changes, varies), linear=linear)
    return state, jax.tree.unflatten(tree, found)


class _Derivative(NamedTuple):
    """A linear map and its transpose. Each takes the point at which it holds, and a vector."""

    forward: Callable[[Arrays, Arrays], Arrays]
    backward: Callable[[Arrays, Arrays], Arrays]
    known: int  # how many of the operands make the point
    types: tuple[Any, ...]  # of the results


def _applied(*operands: Array, linear: _Derivative) -> Arrays:
    return linear.forward(operands[: linear.known], operands[linear.known :])


def _transposed(weights: Sequence[Any], *operands: Any, linear: _Derivative) -> list[Array | None]:
    weights = [ad.instantiate_zeros(each) for each in weights]
    return [None] * linear.known + [*linear.backward(operands[: linear.known], weights)]


def _differentiated(operands: Arrays, changes: Sequence[Any], *, linear: _Derivative) -> Any:
    changes = [ad.instantiate_zeros(each) for each in changes]
    return jax.jvp(partial(_applied, linear=linear), [*operands], changes)


def _batched(
    axis: Any, operands: Arrays, axes: Sequence[int | None], *, linear: _Derivative
) -> Any:
    def leading(x: Array, at: int | None) -> Array:
        return jnp.broadcast_to(x, (axis.size, *x.shape)) if at is None else jnp.moveaxis(x, at, 0)

    if all(at is None for at in axes):
        return _apply.bind(*operands, linear=linear), [None] * len(linear.types)
    known, over = linear.known, partial(jax.vmap, in_axes=(tuple(axes[: linear.known]), 0))
    vector = [leading(*pair) for pair in zip(operands[known:], axes[known:], strict=True)]
    types = [jax.typeof(jnp.zeros((axis.size, *each.shape), each.dtype)) for each in linear.types]
    batch = _Derivative(over(linear.forward), over(linear.backward), known, tuple(types))
    return _apply.bind(*operands[:known], *vector, linear=batch), [0] * len(types)


_apply = Primitive("loop_derivative")
_apply.multiple_results = True
_apply.def_impl(_applied)
_apply.def_abstract_eval(lambda *_, linear: linear.types)
mlir.register_lowering(_apply, mlir.lower_fun(_applied))
ad.primitive_transposes[_apply] = _transposed
ad.primitive_jvps[_apply] = _differentiated
batching.fancy_primitive_batchers[_apply] = _batched
