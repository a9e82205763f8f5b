"""The Fokker–Planck operator of a rational model, with its denominators cleared.

H is the smallest product of the model's own denominator factors that makes `H L` polynomial. The
form is read from the jaxpr, so text and callables take one route, and it holds no numbers that
can change: it is static data, shared by all models of one structure.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Polynomial

from .._ground.backend import AnyArray, namespace
from .._math.graph import Graph, Node, evaluate
from .._math.polynomials import add, count_monomials, multiply, pad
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


class Degrees(NamedTuple):
    """All that a program needs to know of a rational model."""

    weight: int  # of H
    flow: int  # of the factors of ∂ᵢ in H·L; those of 1 and of ∂ᵢ∂ⱼ have one less


@dataclass(frozen=True, eq=False)
class RationalForm:
    weight: Term  # H
    terms: tuple[Term, ...]  # H times the factors of 1, ∂ᵢ, and ∂ᵢ∂ⱼ in `tril_indices` order
    degrees: Degrees
    arguments: Sequence[Node]  # the time, then the arrays of the operator

    @staticmethod
    def of(operator: Operator) -> "RationalForm":
        """Return the form of a model, or raise `NotRational`. Either is remembered by structure."""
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

    @cached_property
    def scales(self) -> list[Coefficient]:
        """The numbers in the formulas that depend on the time or on parameters."""
        terms = [self.weight, *self.terms]
        sums: set[Factor] = set()
        for term in terms:  # the list grows as brackets are opened
            fresh = [each for each in term.powers if isinstance(each, Sum) and each not in sums]
            sums.update(fresh)
            terms.extend(inner for each in fresh for inner in each.terms)
        return list(dict.fromkeys(t.scale for t in terms if isinstance(t.scale, Coefficient)))

    def values(self, operator: Operator, t: Float[Array, ""], _: Any = None) -> tuple[Array, ...]:
        """Return the values of the `scales` at one time."""
        arrays = [jnp.asarray(t, float), *filter(eqx.is_array, jax.tree.leaves(operator))]
        nodes = dict(zip(self.arguments, arrays, strict=True))

        @cache
        def value(scale: Hashable) -> Any:
            if isinstance(scale, Coefficient):
                return scale.function(*map(value, scale.arguments))
            return evaluate(scale, nodes) if isinstance(scale, Node) else scale

        return tuple(jnp.asarray(value(scale), float) for scale in self.scales)

    def expand(
        self, values: Sequence[AnyArray], state: Float[AnyArray, "N Z #K"], count: int | None = None
    ) -> Float[AnyArray, "terms P K"]:
        """Return H and the terms as polynomials in z, given the state as such. Or the first few.

        The model's own arithmetic is done on polynomials in z, so `x − 3000` cancels before it is
        squared. With no z at all this evaluates the terms.
        """
        xp, variables = namespace(values, state), state.shape[1] - 1
        scales = dict(zip(self.scales, values, strict=True))

        def scaled(term: Term) -> AnyArray:
            return scales.get(term.scale, term.scale) * product(Term(1.0, term.powers))  # type: ignore[arg-type]

        @cache
        def product(term: Term) -> AnyArray:
            match list(term.powers.items()):
                case []:
                    return np.ones((1, 1))
                case [(Variable() as variable, 1)]:
                    return state[variable.index]
                case [(Sum() as bracket, 1)]:
                    return add(*map(scaled, bracket.terms))
                case [(factor, power)]:
                    part = Term(1.0, {factor: power // 2})
                case [*_, (factor, power)]:
                    part = Term(1.0, {factor: power})
            return multiply(product(term / part), product(part), variables)

        length = count_monomials(variables, self.degrees.flow)
        parts = (pad(scaled(term), length) for term in [self.weight, *self.terms][:count])
        return xp.stack(xp.broadcast_arrays(*parts, state[0, :1])[:-1])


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
    terms = [weight * term for term in terms]
    flows = [term.degree + (not 1 <= i <= size) for i, term in enumerate(terms)]
    degrees = Degrees(weight.degree, max(*flows, weight.degree + 1))  # a frame's flow is linear
    return RationalForm(weight, tuple(terms), degrees, arguments)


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
