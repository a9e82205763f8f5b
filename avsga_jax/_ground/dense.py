"""Linear systems that are factorised once and solved many times, inside a solver's loop.

A derivative costs one more solve with the same factors, far less than the factors' own would.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, Int

from .checks import is_traced

Multiply = Callable[[Float[Array, " n"]], Float[Array, " n"]]


def solve_positive(matrix: Float[Array, "n n"], b: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve by the Cholesky factor of the lower triangle. An indefinite matrix gives NaN."""
    if not is_traced(matrix, b):
        _, x, failed = scipy.linalg.lapack.dposv(matrix.T, b)
        return x * np.nan if failed else x
    factorise = one_by_one(partial(jnp.linalg.cholesky, symmetrize_input=False))
    lower = factorise(jax.lax.stop_gradient(matrix))
    substitute = one_by_one(lambda lower, b: cho_solve((lower, True), b))
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x, b, lambda _, b: substitute(lower, b), symmetric=True
    )


class LU(NamedTuple):
    triangles: Float[Array, "n n"]
    rows: Int[Array, " n"]  # in the order of the pivots

    @classmethod
    def of(cls, matrix: Float[Array, "n n"]) -> Self:
        return cls(*one_by_one(lambda a: jax.lax.linalg.lu(a)[::2])(jax.lax.stop_gradient(matrix)))

    def solve(self, multiply: Multiply, b: Float[Array, " n"]) -> Float[Array, " n"]:
        """The x for which `multiply(x) = b`. It is through `multiply` that the matrix varies."""
        return jax.lax.custom_linear_solve(
            multiply, b, lambda _, b: self.substitute(b), lambda _, b: self.substitute(b, True)
        )

    def substitute(self, b: Float[Array, " n"], transposed: bool = False) -> Float[Array, " n"]:
        """The same, or with the matrix transposed, where no derivative is taken."""
        return one_by_one(_substitute_transposed if transposed else _substitute)(self, b)


def _substitute(lu: LU, b: Float[Array, " n"]) -> Float[Array, " n"]:
    y = solve_triangular(lu.triangles, b[lu.rows], lower=True, unit_diagonal=True)
    return solve_triangular(lu.triangles, y)


def _substitute_transposed(lu: LU, b: Float[Array, " n"]) -> Float[Array, " n"]:
    y = solve_triangular(lu.triangles, b, trans=1)
    x = solve_triangular(lu.triangles, y, trans=1, lower=True, unit_diagonal=True)
    return jnp.zeros_like(x).at[lu.rows].set(x, unique_indices=True)


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of a matrix and more, which under `vmap` hands a CPU one matrix at a time.

    jaxlib 0.10 shares a batched LAPACK call among XLA's threads, and blocks one of them until it
    is done. As many such calls at once as there are cores wait for each other for ever.
    The function cannot be differentiated in reverse.
    """
    guarded = jax.custom_batching.custom_vmap(function)

    @guarded.def_vmap
    def batch(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def whole(x: Array, is_batched: bool) -> Array:
            return x if is_batched else jnp.broadcast_to(x, (size, *x.shape))

        def in_turn(*arguments: Any) -> Any:
            stacks = jax.tree.map(whole, list(arguments), batched)
            return jax.lax.map(lambda each: guarded(*each), stacks)

        at_once = jax.vmap(function, jax.tree.map(lambda b: 0 if b else None, tuple(batched)))
        if any(jax.tree.leaves(batched[0])):
            result = jax.lax.platform_dependent(*arguments, cpu=in_turn, default=at_once)
        else:
            result = one_by_one(at_once)(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return guarded
