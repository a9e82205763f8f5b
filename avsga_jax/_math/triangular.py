"""Batches of small matrices, most of them triangular.

Up to three rows the formulas are written out, so that XLA fuses them with their neighbours;
a LAPACK or cuSOLVER call for each matrix would cost more than the arithmetic.
"""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .polynomials import contract

UNROLLED = 3


def invert_lower(lower: Float[Array, "*batch N N"]) -> Float[Array, "*batch N N"]:
    """The inverse of each lower triangular matrix, by forward substitution."""
    n = lower.shape[-1]
    identity = jnp.eye(n, dtype=lower.dtype)
    if n > UNROLLED:
        return solve_triangular(lower, jnp.broadcast_to(identity, lower.shape), lower=True)
    rows: list[Array] = []
    for i in range(n):
        known = sum(lower[..., i, j, None] * rows[j] for j in range(i))
        rows.append((identity[i] - known) / lower[..., i, i, None])
    return jnp.stack(rows, axis=-2)


def cholesky(matrices: Float[Array, "*batch N N"]) -> Float[Array, "*batch N N"]:
    n = matrices.shape[-1]
    if n > UNROLLED:
        return jnp.linalg.cholesky(matrices)
    columns: list[Array] = []
    for j in range(n):
        rest = matrices[..., j] - sum(column * column[..., j, None] for column in columns)
        columns.append(jnp.where(jnp.arange(n) < j, 0, rest / jnp.sqrt(rest[..., j, None])))
    return jnp.stack(columns, axis=-1)


def apply(matrices: Float[Array, "#K N N"], vectors: Float[Array, "#K N"]) -> Float[Array, "K N"]:
    return contract(jnp.moveaxis(matrices * vectors[:, None], -1, 0))


def product(a: Float[Array, "#K N N"], b: Float[Array, "#K N N"]) -> Float[Array, "K N N"]:
    if a.shape[-1] > UNROLLED:
        return a @ b
    return contract(jnp.moveaxis(a[..., None] * b[:, None], 2, 0))
