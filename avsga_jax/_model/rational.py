"""The Fokker–Planck operator of a rational model, with its denominators cleared.

H is the smallest product of the model's own denominator factors that makes `H L` polynomial. The
form is read from the jaxpr, so text and callables take one route, and it holds no numbers that
can change: it is static data, shared by all models of one structure.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Polynomial

from .._math.graph import Graph, Node, evaluate
from .._math.polynomials import add, multiply
from .operator import Operator
from .rational_algebra import (
    Coefficient,
    Factor,
    NotRational,
    Sum,
    Term,
    Variable,
    common_denominator,
    total,
)
from .rational_reader import Terms, read_terms


class Coefficients:
    """The value of any scale, given the graph's arguments. Each is computed once."""

    def __init__(self, arguments: dict[Node, Any]) -> None:
        self._arrays = arguments
        self._numbers: dict[Coefficient, Any] = {}

    def __call__(self, scale: Hashable) -> Any:
        if isinstance(scale, Node):
            return evaluate(scale, self._arrays)
        if not isinstance(scale, Coefficient):
            return scale
        if scale not in self._numbers:
            self._numbers[scale] = scale.function(*map(self, scale.arguments))
        return self._numbers[scale]


@dataclass(frozen=True, eq=False)
class RationalForm:
    weight: Term  # H
    terms: tuple[Term, ...]  # H times the factors of 1, ∂ᵢ, and ∂ᵢ∂ⱼ in `tril_indices` order
    is_linear: bool
    arguments: Sequence[Node]  # the time, then the arrays of the operator

    @staticmethod
    def of(operator: Operator) -> "RationalForm":
        """The form of a model, or `NotRational`. Either is remembered by structure."""
        if not operator.coordinates.is_identity:
            raise NotRational("has a bounded variable (a domain)")
        leaves, tree = jax.tree.flatten(operator)
        outline = tuple(
            jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf
            for leaf in leaves
        )
        form = _form_or_reason(tree, outline, operator.size)
        if isinstance(form, str):
            raise NotRational(form)
        return form

    @cached_property
    def has_pole(self) -> bool:
        """Whether the formula alone shows that H vanishes somewhere, whatever the parameters."""
        return any(map(_must_vanish, self.weight.powers))

    def coefficients(self, operator: Operator, t: Float[Array, ""]) -> Coefficients:
        """The numbers that go into the form at one time."""
        arrays = [jnp.asarray(t, float), *filter(eqx.is_array, jax.tree.leaves(operator))]
        return Coefficients(dict(zip(self.arguments, arrays, strict=True)))


@lru_cache(maxsize=256)
def _form_or_reason(tree: Any, outline: tuple[Any, ...], size: int) -> RationalForm | str:
    shapes, static = eqx.partition(outline, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))

    def drift_and_diffusion(x: Array, t: Array, arrays: Any) -> tuple[Array, Array]:
        operator = jax.tree.unflatten(tree, eqx.combine(arrays, static))
        return operator.drift(t, x), operator.diffusion(t, x)

    state, time = jax.ShapeDtypeStruct((size,), float), jax.ShapeDtypeStruct((), float)
    graph = Graph(drift_and_diffusion, state, time, shapes)
    try:
        return _clear_denominators(*read_terms(graph), arguments=graph.arguments)
    except NotRational as refusal:
        return refusal.args[0]
    except RecursionError:
        return "has brackets nested too deeply"


def _clear_denominators(
    drift: Terms, diffusion: Terms, *, arguments: Sequence[Node]
) -> RationalForm:
    for name, field in ("drift", drift), ("diffusion g gᵀ/2", diffusion):
        if any(term.roots for term in field.flat):
            raise NotRational(f"has a square root (sqrt or abs) of the state left in its {name}")
    size, two = len(drift), Term(2.0)
    slopes = [total(term.derivative(j) for j, term in enumerate(row)) for row in diffusion]
    terms = [
        total((slopes[i] - drift[i]).derivative(i) for i in range(size)),
        *(two * slopes[i] - drift[i] for i in range(size)),
        *(
            diffusion[i, j] if i == j else two * diffusion[i, j]
            for i, j in zip(*np.tril_indices(size), strict=True)
        ),
    ]
    weight = common_denominator(terms)
    is_linear = (
        not weight.powers
        and all(term.degree <= 1 for term in drift)
        and all(term.degree == 0 for term in diffusion.flat)
    )
    return RationalForm(weight, tuple(weight * term for term in terms), is_linear, arguments)


class Expansion:
    """Polynomial terms as coefficients in z, where `x = centre + frame · z`, for K frames at once.

    The model's own arithmetic is done on polynomials in z, so `x − 3000` cancels before it is
    squared. With no z at all this evaluates the terms at the centres.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        centres: Float[Array, "N K"],
        frames: Float[Array, "N Z K"],
    ) -> None:
        self._coefficients = coefficients
        self._state = jnp.concatenate([centres[:, None], frames], axis=1)
        self._variables = frames.shape[1]
        self._products: dict[Term, Array] = {Term(1.0): jnp.ones_like(centres[:1])}

    def __call__(self, term: Term) -> Float[Array, "P K"]:
        product = self._product(Term(1.0, term.powers))
        return product if term.scale == 1 else self._coefficients(term.scale) * product

    def _product(self, term: Term) -> Array:
        if term not in self._products:
            self._products[term] = self._multiply_out(term)
        return self._products[term]

    def _multiply_out(self, term: Term) -> Array:
        match list(term.powers.items()):
            case [(Variable() as variable, 1)]:
                return self._state[variable.index]
            case [(Sum() as bracket, 1)]:
                return add(*map(self, bracket.terms))
            case [(factor, power)]:
                part = Term(1.0, {factor: power // 2})
            case [*_, (factor, power)]:
                part = Term(1.0, {factor: power})
        return multiply(self._product(term / part), self._product(part), self._variables)


def _must_vanish(factor: Factor) -> bool:
    """By its odd degree, or else by its roots along some lines, if it holds only fixed numbers."""
    if isinstance(factor, Variable) or factor.degree % 2:
        return True
    if not _is_fixed(factor):
        return False
    size = max(factor.variables) + 1
    for line in np.vstack([np.eye(size), np.random.default_rng(0).standard_normal((64, size))]):
        along = sum(_values(term, [Polynomial([0, u]) for u in line]) for term in factor.terms)
        # The roots are rounded, so the formula itself is asked at them and between them.
        roots = np.sort((along + Polynomial([0])).roots().real)
        places = np.concatenate([[0], roots, (roots[1:] + roots[:-1]) / 2])
        parts = np.broadcast_arrays(*(_values(t, np.outer(line, places)) for t in factor.terms))
        values = np.sum(parts, axis=0)
        if np.any(values * np.sign(values[0]) <= 1e-14 * np.abs(parts).sum(axis=0)):
            return True
    return False


def _is_fixed(factor: Factor) -> bool:
    return isinstance(factor, Variable) or all(
        isinstance(term.scale, float) and all(map(_is_fixed, term.powers)) for term in factor.terms
    )


def _values(term: Term, x: Any) -> Any:
    """Of a term with fixed numbers, where each of x is an array or a polynomial."""
    value: Any = term.scale
    for factor, power in term.powers.items():
        is_sum = isinstance(factor, Sum)
        base = sum(_values(each, x) for each in factor.terms) if is_sum else x[factor.index]  # type: ignore[union-attr]
        value = value * base**power
    return value
