"""Batches of small matrices, most of them triangular, on NumPy or on JAX.

Up to three rows the formulas are written out, so that XLA fuses them with their neighbours;
a LAPACK or cuSOLVER call for each matrix would cost more than the arithmetic.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from .._ground import backend
from .._ground.backend import AnyArray, namespace
from .polynomials import contract

UNROLLED = 3


def invert_lower(lower: Float[AnyArray, "*batch N N"]) -> Float[AnyArray, "*batch N N"]:
    """Return the inverse of each lower triangular matrix."""
    xp, n = namespace(lower), lower.shape[-1]
    identity = np.eye(n, dtype=lower.dtype)
    if n > UNROLLED and xp is jnp:
        return solve_triangular(lower, jnp.broadcast_to(identity, lower.shape), lower=True)
    if n > UNROLLED or n == 1:
        return backend.inverse(xp, lower)
    rows: list[AnyArray] = []
    for i in range(n):
        known = sum(lower[..., i, j, None] * rows[j] for j in range(i))
        rows.append((identity[i] - known) / lower[..., i, i, None])
    return xp.stack(rows, axis=-2)


def cholesky(matrices: Float[AnyArray, "*batch N N"]) -> Float[AnyArray, "*batch N N"]:
    """Return the lower factor of each matrix. It holds NaN if that is not positive definite."""
    xp, n = namespace(matrices), matrices.shape[-1]
    if n > UNROLLED or xp is np:
        return backend.cholesky(xp, matrices)
    columns: list[AnyArray] = []
    for j in range(n):
        rest = matrices[..., j] - sum(column * column[..., j, None] for column in columns)
        columns.append(jnp.where(np.arange(n) < j, 0, rest / jnp.sqrt(rest[..., j, None])))
    return jnp.stack(columns, axis=-1)


def apply(
    matrices: Float[AnyArray, "#K N N"], vectors: Float[AnyArray, "#K N"]
) -> Float[AnyArray, "K N"]:
    return contract(matrices * vectors[:, None], axis=2)


def product(a: Float[AnyArray, "#K N N"], b: Float[AnyArray, "#K N _"]) -> Float[AnyArray, "K N _"]:
    if a.shape[-1] > UNROLLED or (a.shape[-1] > 1 and namespace(a, b) is np):
        return a @ b
    return contract(a[..., None] * b[:, None], axis=2)
