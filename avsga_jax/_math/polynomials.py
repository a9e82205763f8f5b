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

from .._ground.backend import AnyArray, namespace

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


def pick(array: AnyArray, indices: Int[np.ndarray, "..."], axis: int = 0) -> AnyArray:
    """Index one axis with a static table, in a single operation."""
    return array.take(indices, axis=axis, mode="clip")


def contract(terms: AnyArray, axis: int = 0) -> AnyArray:
    """Return the sum over an axis. Written out for XLA, a short one fuses with its neighbours."""
    if terms.shape[axis] == 1:
        return terms.squeeze(axis)
    if isinstance(terms, np.ndarray) or not 0 < terms.shape[axis] <= _UNROLLED:
        return terms.sum(axis=axis)
    first, *rest = jnp.unstack(terms, axis=axis)
    return sum(rest, first)


class SparseMap(NamedTuple):
    """A constant matrix with `length` rows, as its entries that are not zero."""

    length: int
    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    weights: Float[np.ndarray, " entries"]

    def __call__(self, vectors: Float[Array, "columns K"]) -> Float[Array, "K rows"]:
        if self.length * len(vectors) < 10_000:  # XLA compiles nothing for a product
            dense = np.zeros((len(vectors), self.length))
            np.add.at(dense, (self.columns, self.rows), self.weights)
            return jax.lax.optimization_barrier(vectors.T) @ dense
        terms = self.weights[:, None] * pick(vectors, self.columns)
        return jax.ops.segment_sum(terms, self.rows, self.length).T


def pad(polynomial: Float[AnyArray, "*stack P K"], length: int) -> Float[AnyArray, "*stack Q K"]:
    missing = length - polynomial.shape[-2]
    widths = [(0, 0)] * (polynomial.ndim - 2) + [(0, missing), (0, 0)]
    return namespace(polynomial).pad(polynomial, widths) if missing else polynomial


def add(*polynomials: Float[AnyArray, "_ _"]) -> Float[AnyArray, "P K"]:
    length = max(len(polynomial) for polynomial in polynomials)
    first, *rest = (pad(polynomial, length) for polynomial in polynomials)
    return sum(rest, first)


def multiply(
    a: Float[AnyArray, "*#stack P #K"], b: Float[AnyArray, "*#stack Q #K"], variables: int
) -> Float[AnyArray, "*stack R K"]:
    if 1 in (a.shape[-2], b.shape[-2]):
        return a * b
    left, right, real = _pairs(a.shape[-2], b.shape[-2], variables)
    return (pick(a, left, axis=-2) * pick(b, right, axis=-2) * real[..., None]).sum(axis=-3)


@cache
def _pairs(left: int, right: int, variables: int) -> Int[np.ndarray, "3 slots R"]:
    """Return the coefficients of two polynomials that meet in each one of their product.

    The third table is 0 in the slots that are left over. Gathering is one kernel for XLA.
    """
    low, high = degree_of(left, variables), degree_of(right, variables)
    places = position(monomials(variables, low)[:, None] + monomials(variables, high)).ravel()
    order = np.argsort(places)
    slots = np.arange(len(order)) - np.searchsorted(places[order], places[order])
    tables = np.zeros((3, slots.max() + 1, places.max() + 1), int)
    tables[:, slots, places[order]] = *np.divmod(order, right), np.ones_like(order)
    return tables


def powers(x: Float[AnyArray, "N Z K"], degree: int, variables: int) -> Float[AnyArray, "P Q K"]:
    """Return every monomial up to a degree of N polynomials in `variables`, or of N numbers."""
    xp, levels = namespace(x), [np.ones((1, 1, x.shape[2])), x]
    for d in range(2, degree + 1):
        first, rest = lowered(len(x), d)
        levels.append(multiply(pick(x, first), pick(levels[-1], rest), variables))
    return xp.concatenate([pad(level, levels[degree].shape[1]) for level in levels[: degree + 1]])


@cache
def lowered(variables: int, degree: int) -> tuple[Int[np.ndarray, " P"], Int[np.ndarray, " P"]]:
    """Return for each monomial of a degree its first variable, and the rest in the degree below."""
    level = monomials(variables, degree)[count_monomials(variables, degree - 1) :]
    first = np.argmax(level > 0, axis=1)
    rest = position(level - np.eye(variables, dtype=int)[first])
    return first, rest - count_monomials(variables, degree - 2)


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
