"""Dense polynomials in N variables, many at a time.

A polynomial is its coefficients along the second-to-last axis, in the order of `monomials`; the
last axis is a batch. The order is graded, so padding with zeros raises the degree. Which
coefficient meets which is worked out in NumPy, once, and only the arithmetic is traced.
"""

from functools import cache
from itertools import count
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Exponent = tuple[int, ...]

_UNROLLED = 10


def count_monomials(variables: int, degree: int) -> int:
    return comb(variables + degree, variables)


def degree_of(length: int, variables: int) -> int:
    return next(d for d in count() if count_monomials(variables, d) >= length)


@cache
def monomials(variables: int, degree: int) -> Int[np.ndarray, "P N"]:
    """The exponents of every monomial up to a degree: 1, x, y, x², xy, y², ..."""
    if degree == 0:
        return np.zeros((1, variables), int)
    raised = monomials(variables, degree - 1)[:, None] + np.eye(variables, dtype=int)
    exponents = np.zeros((count_monomials(variables, degree), variables), int)
    exponents[position(raised)] = raised
    return exponents


def position(exponents: Int[np.ndarray, "*batch N"]) -> Int[np.ndarray, "*batch"]:
    """Where monomials stand in `monomials`, by the combinatorial number system."""
    tails = np.cumsum(exponents[..., ::-1], axis=-1)
    top, variables = int(tails.max(initial=0)), exponents.shape[-1]
    before = np.array([[comb(t + k, k + 1) for k in range(variables)] for t in range(top + 1)])
    return before[tails, np.arange(variables)].sum(axis=-1)


def pick(array: Float[Array, "..."], indices: Int[np.ndarray, "..."], axis: int = 0) -> Array:
    """Index one axis with a static table, in a single operation."""
    return jnp.take(array, indices, axis=axis, mode="clip")


def contract(terms: Float[Array, "S ..."]) -> Float[Array, "..."]:
    """The sum over the first axis. Written out, a short one fuses with its neighbours."""
    if not 0 < len(terms) <= _UNROLLED:
        return jnp.sum(terms, axis=0)
    first, *rest = jnp.unstack(terms)
    return sum(rest, first)


class SparseMap(NamedTuple):
    """A constant matrix with `length` rows, as its entries that are not zero."""

    length: int
    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    weights: Float[np.ndarray, " entries"]

    def __call__(self, vectors: Float[Array, "columns K"]) -> Float[Array, "K rows"]:
        terms = self.weights[:, None] * pick(vectors, self.columns)
        return jax.ops.segment_sum(terms, self.rows, self.length).T


def pad(polynomial: Float[Array, "*stack P K"], length: int) -> Float[Array, "*stack Q K"]:
    missing = length - polynomial.shape[-2]
    if missing == 0:
        return polynomial
    return jnp.pad(polynomial, [(0, 0)] * (polynomial.ndim - 2) + [(0, missing), (0, 0)])


def add(*polynomials: Float[Array, "_ K"]) -> Float[Array, "P K"]:
    length = max(len(polynomial) for polynomial in polynomials)
    first, *rest = (pad(polynomial, length) for polynomial in polynomials)
    return sum(rest, first)


def multiply(
    a: Float[Array, "*#stack P K"], b: Float[Array, "*#stack Q K"], variables: int
) -> Float[Array, "*stack R K"]:
    if 1 in (a.shape[-2], b.shape[-2]):
        return a * b
    low, high = degree_of(a.shape[-2], variables), degree_of(b.shape[-2], variables)
    places = position(monomials(variables, low)[:, None] + monomials(variables, high))
    terms = a[..., :, None, :] * b[..., None, :, :]
    shape = (*terms.shape[:-3], count_monomials(variables, low + high), terms.shape[-1])
    return jnp.zeros(shape).at[..., places, :].add(terms, mode="promise_in_bounds")


def derivatives(
    orders: Int[np.ndarray, "G N"], degree: int
) -> tuple[Float[np.ndarray, "G P"], Int[np.ndarray, "G P"]]:
    """`∂^γ x^k` for each row γ of `orders` and each monomial: its factor and its position."""
    exponents = monomials(orders.shape[1], degree)
    factors = np.ones((len(orders), len(exponents)))
    for step in range(orders.max()):
        factors *= np.where(orders[:, None] > step, exponents - step, 1).prod(axis=-1)
    return factors, position(np.maximum(exponents - orders[:, None], 0))


@cache
def hermite(order: Exponent) -> dict[Exponent, float]:
    """The terms of `He_α`, for which `∂^α N = (−1)^|α| He_α N` with N the standard normal."""
    if not order:
        return {(): 1.0}
    first = np.polynomial.hermite_e.herme2poly([0] * order[0] + [1]).tolist()
    rest = hermite(order[1:]).items()
    return {(k, *tail): a * b for k, a in enumerate(first) if a for tail, b in rest}
