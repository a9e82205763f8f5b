"""Rational functions of the state as static formulas, whose coefficients are not yet known.

A `Term` is `scale · Π factor^power · Π √radicand`, and a factor is a `Variable` or a `Sum` of
polynomial terms. Products are never multiplied out, so a denominator stays a list of factors, and
formulas compare by structure, so a factor that is written twice is found to be one.
"""

import operator
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

MAX_DEGREE = 80


class NotRational(ValueError):
    """The model has no exact moments, or they would cost too much. The message says which."""


class _Formula:
    """Equal when its keys are. The hash is kept, since formulas nest deeply."""

    def __init__(self, key: Hashable) -> None:
        self._key, self._hash = key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and self._hash == other._hash and self._key == other._key


class Coefficient(_Formula):
    """`function(*arguments)`: a number that depends on time or parameters, but not on the state."""

    def __init__(self, function: Callable[..., Any], *arguments: Hashable) -> None:
        super().__init__((function, arguments))
        self.function, self.arguments = function, arguments


Scale = float | Coefficient


class Variable(_Formula):
    degree = 1

    def __init__(self, index: int) -> None:
        super().__init__(index)
        self.index, self.variables = index, frozenset([index])


class Sum(_Formula):
    """Two or more terms, none with a denominator or a root."""

    def __init__(self, terms: Iterable["Term"]) -> None:
        self.terms = tuple(terms)
        super().__init__(frozenset(self.terms))
        self.degree: int = max(term.degree for term in self.terms)
        self.variables: frozenset[int] = frozenset().union(*(t.variables for t in self.terms))
        self.derivatives: dict[int, Term] = {}


Factor = Variable | Sum


class Term(_Formula):
    def __init__(
        self,
        scale: Scale,
        powers: Mapping[Factor, int] | None = None,
        roots: tuple["Term", ...] = (),
    ) -> None:
        self.scale = scale
        self.powers = {f: p for f, p in (powers or {}).items() if p and scale != 0}
        self.roots = roots if scale != 0 else ()
        super().__init__((scale, frozenset(self.powers.items()), frozenset(self.roots)))
        self.degree: int = sum(f.degree * abs(p) for f, p in self.powers.items())
        if self.degree > 2 * MAX_DEGREE:
            raise NotRational(f"needs polynomials of degree above {MAX_DEGREE}, the limit")

    @property
    def variables(self) -> frozenset[int]:
        return frozenset().union(*(factor.variables for factor in self.powers))

    def __add__(self, other: "Term") -> "Term":
        return total([self, other])

    def __neg__(self) -> "Term":
        return Term(-1.0) * self

    def __sub__(self, other: "Term") -> "Term":
        return self + -other

    def __mul__(self, other: "Term") -> "Term":
        powers = self.powers | {f: p + self.powers.get(f, 0) for f, p in other.powers.items()}
        squared = [root for root in self.roots if root in other.roots]
        roots = tuple(root for root in self.roots + other.roots if root not in squared)
        product = Term(_times(self.scale, other.scale), powers, roots)
        for radicand in squared:
            product *= radicand
        return product

    def __truediv__(self, other: "Term") -> "Term":
        return self * other**-1

    def __pow__(self, n: int) -> "Term":
        powers = {factor: power * n for factor, power in self.powers.items()}
        result = Term(_raised(self.scale, n), powers, self.roots if n % 2 else ())
        for radicand in self.roots:
            result *= radicand ** (n // 2)
        return result

    def sqrt(self) -> "Term":
        if self.roots:
            raise NotRational("has a root of a root of the state")
        if not self.powers:
            return Term(_raised(self.scale, 0.5))
        return Term(1.0, roots=(self,))

    def derivative(self, index: int) -> "Term":
        """The partial derivative of a term without roots."""
        return total(
            self * Term(float(power), {factor: -1}) * _derivative(factor, index)
            for factor, power in self.powers.items()
            if index in factor.variables
        )


def common_denominator(terms: Iterable[Term]) -> Term:
    """The smallest product of factors that clears every denominator."""
    powers: dict[Factor, int] = {}
    for term in terms:
        for factor, power in term.powers.items():
            powers[factor] = max(powers.get(factor, 0), -power)
    return Term(1.0, powers)


def total(summands: Iterable[Term]) -> Term:
    """The sum of terms, over their common denominator."""
    terms = _collect(summands)
    if len(terms) < 2:
        return terms[0] if terms else Term(0.0)
    if len({frozenset(term.roots) for term in terms}) > 1:
        raise NotRational("has a sum with a square root (sqrt or abs) of the state in it")
    denominator = common_denominator(terms)
    cleared = (Term(term.scale, term.powers) * denominator for term in terms)
    parts = _collect(part for term in cleared for part in _unbracket(term))
    numerator = Term(1.0, {Sum(parts): 1}) if len(parts) > 1 else total(parts)
    return Term(1.0, roots=terms[0].roots) * numerator / denominator


def _collect(terms: Iterable[Term]) -> list[Term]:
    """Add up the scales of like terms, and drop those that vanish."""
    scales: dict[Term, Scale] = {}
    for term in terms:
        shape = Term(1.0, term.powers, term.roots)
        scales[shape] = _plus(scales.get(shape, 0.0), term.scale)
    return [Term(scale, shape.powers, shape.roots) for shape, scale in scales.items() if scale != 0]


def _unbracket(term: Term) -> list[Term]:
    """`±(a + b)` as `±a` and `±b`, so that the order of a sum does not matter."""
    match list(term.powers.items()):
        case [(Sum() as inner, 1)] if term.scale in (1, -1):
            return [Term(term.scale) * part for part in inner.terms]
    return [term]


def _derivative(factor: Factor, index: int) -> Term:
    if isinstance(factor, Variable):
        return Term(1.0)
    if index not in factor.derivatives:
        factor.derivatives[index] = total(term.derivative(index) for term in factor.terms)
    return factor.derivatives[index]


def _plus(a: Scale, b: Scale) -> Scale:
    if isinstance(a, float) and isinstance(b, float):
        return a + b
    if a == 0 or b == 0:
        return b if a == 0 else a
    return Coefficient(operator.add, a, b)


def _times(a: Scale, b: Scale) -> Scale:
    if a == 0 or b == 0:
        return 0.0
    if isinstance(a, float) and isinstance(b, float):
        return a * b
    if a == 1 or b == 1:
        return b if a == 1 else a
    return Coefficient(operator.mul, a, b)


def _raised(a: Scale, exponent: float) -> Scale:
    if isinstance(a, Coefficient):
        return a if exponent == 1 else Coefficient(operator.pow, a, exponent)
    with np.errstate(all="ignore"):  # inf and NaN, as the model itself would give
        return float(np.float64(a) ** exponent)
