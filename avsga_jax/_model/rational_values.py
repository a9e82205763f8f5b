"""Gives formulas their numbers: coefficients, expansions about given points, and signs."""

from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._math.polynomials import add, multiply
from .._math.positivity import ROUNDING, centre_of_roots, is_positive_on_line, is_positive_quadratic
from .rational_algebra import Coefficient, Factor, Sum, Term, Variable
from .rational_graph import Node, evaluate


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


class Signs:
    """What can be shown about the sign of a factor on all of space. Never a wrong claim."""

    def __init__(self, coefficients: Coefficients, size: int) -> None:
        self._coefficients, self._size = coefficients, size
        self._known: dict[Factor, tuple[Array, Array]] = {}

    def never_vanishes(self, factor: Factor) -> Bool[Array, ""]:
        """By the signs of its terms, as in `1 + (u − v)²`, or else by its coefficients."""
        by_terms, variables = self._of_factor(factor)[1], len(factor.variables)
        if (
            isinstance(factor, Variable)
            or factor.degree < 2
            or (variables > 1 and factor.degree > 2)
        ):
            return by_terms
        whole = Term(1.0, {factor: 1})
        expanded = self._about(jnp.zeros(()), factor)(whole)[:, 0]
        if variables > 1:
            return by_terms | is_positive_quadratic(expanded * jnp.sign(expanded[0]), variables)
        expand = self._about(centre_of_roots(expanded), factor)
        centred = expand(whole)[:, 0]
        # A double root, as of x² − 0.2x + 0.01, can leave a positive rounding error at the centre.
        rounding = ROUNDING * sum(jnp.abs(expand(term)[0, 0]) for term in factor.terms)
        clear = jnp.abs(centred[0]) > rounding
        return by_terms | (clear & is_positive_on_line(centred * jnp.sign(centred[0])))

    def _about(self, centre: Float[Array, ""], factor: Factor) -> Expansion:
        """An expansion in the factor's own variables."""
        frame = jnp.asarray(np.eye(self._size)[:, sorted(factor.variables), None])
        return Expansion(self._coefficients, jnp.full((self._size, 1), centre), frame)

    def _of_factor(self, factor: Factor) -> tuple[Array, Array]:
        """The sign that it keeps (NaN if unknown), and whether it also stays away from zero."""
        if isinstance(factor, Variable):
            return jnp.asarray(jnp.nan), jnp.asarray(False)
        if factor not in self._known:
            signs, strict = map(jnp.stack, zip(*map(self._of_term, factor.terms), strict=True))
            sign = jnp.where(jnp.all(signs >= 0), 1, jnp.where(jnp.all(signs <= 0), -1, jnp.nan))
            self._known[factor] = sign, jnp.any(strict) & ~jnp.isnan(sign)
        return self._known[factor]

    def _of_term(self, term: Term) -> tuple[Array, Array]:
        scale = jnp.asarray(self._coefficients(term.scale), float)
        sign, strict = jnp.sign(scale), scale != 0
        for factor, power in term.powers.items():
            inner_sign, inner_strict = self._of_factor(factor)
            sign, strict = sign * inner_sign if power % 2 else sign, strict & inner_strict
        return jnp.where(scale == 0, 0, sign), strict
