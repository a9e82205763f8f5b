"""The variational system of a polynomial or rational model, from exact Gaussian moments.

For a drift with the denominator h, `H = h²` clears the denominators of L, and `ρ = H²` is the
paper's weight h⁴. Under it each of `ρ Tⱼ` and `ρ L Tⱼ` is a component's Gaussian times a polynomial
in its own variable z. Those polynomials are built here; `Overlaps` integrates them. Nothing is ever
divided by H, so a pole does no harm unless the density comes near it.
"""

from functools import cache
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._control import tuning
from .._density.gaussians import Gaussians
from .._math.polynomials import (
    SparseMap,
    contract,
    count_monomials,
    hermite,
    monomials,
    multiply,
    pad,
    position,
)
from .._math.triangular import invert_lower, product
from .._model.operator import Operator
from .._model.rational import Expansion, RationalForm
from .._model.rational_algebra import MAX_DEGREE, NotRational
from .collocation import Assembler, Collocation
from .frame import Frame
from .overlaps import Overlaps, chain_rule, tangent_norms, tangent_orders
from .system import System

MAX_TABLE = 30_000_000  # multiplications for one pair of components
_TINY = 1e-280  # below this H has begun to lose coefficients to underflow

# For each operator: its degrees by order of derivative, and how many tangents it is applied to.
_Plan = tuple[tuple[tuple[int, ...], int], ...]


class Moments(Assembler):
    """Builds the system by exact integrals: ρ = 1 for a polynomial model, H² for a rational one."""

    name: ClassVar = "moments"
    exact: ClassVar = True

    form: RationalForm = eqx.field(static=True)

    @classmethod
    def of(cls, operator: Operator) -> Self:
        """Raises `NotRational` if the model is not rational, or is past the limits on size."""
        _check_size(operator.size, degree=4)  # what any noise needs; spares reading a huge model
        moments = cls(operator, RationalForm.of(operator))
        _check_size(operator.size, moments._degree(full=True))
        return moments

    @classmethod
    def beside(cls, collocation: Collocation) -> Self:
        return cls.of(collocation.operator)

    @property
    def is_weighted(self) -> bool:
        return bool(self.form.weight.powers)

    def weight_underflows(self, t: Float[Array, ""], mixture: Gaussians) -> Bool[Array, ""]:
        values = self.form.coefficients(self.operator, t)
        nowhere = jnp.zeros((self.operator.size, 0, len(mixture.means)))
        rho = Expansion(values, mixture.means.T, nowhere)(self.form.weight)[0] ** 2
        faint = tuning.WEIGHT_RANGE * rho < mixture.weights @ rho
        return mixture.weights @ faint > tuning.MOST_UNDETECTED / 10

    def cost(self, components: int) -> float:
        size = self.operator.size
        table = _table(size, self._degree(full=True)) + count_monomials(size, 2) ** 3
        return 6.0 * components * (components + 2) * table

    @eqx.filter_jit
    def __call__(
        self, t: Float[Array, ""], mixture: Gaussians, frame: Frame, *, full: bool
    ) -> System:
        size, degrees = self.operator.size, self._degrees()
        weight, terms = self._expand(t, mixture)
        carried = pad(multiply(weight, _divergence(frame, mixture), size), terms.shape[1])
        terms += jnp.pad(carried, [(0, len(terms) - len(carried)), (0, 0), (0, 0)])
        chain = chain_rule(invert_lower(mixture.factors))
        local = contract(chain[:, :, None] * terms[:, None])
        overlaps = Overlaps.of(mixture, self._degree(full))

        # Both ρ and ρL are operators; apply the one to every tangent, and the other as needed.
        tangents, extra = len(local), self.form.weight.degree
        both = jnp.concatenate([pad(weight, local.shape[1])[None], local])
        plan = (
            ((2 * extra,), tangents),
            (tuple(d + extra for d in degrees), tangents if full else 1),
        )
        integrals = overlaps.against(_apply(multiply(weight, both, size), plan, size)).mT
        unit = 1 / jnp.sum(integrals[:, 0, :, 0])
        load = unit * jnp.sum(integrals[:, tangents], axis=0).ravel()
        gram = unit * integrals[:, :tangents].reshape(len(load), -1)
        if not full:
            return System(gram, load)
        return System(gram, load, unit * integrals[:, tangents:].reshape(len(load), -1).T)

    def _expand(
        self, t: Float[Array, ""], mixture: Gaussians
    ) -> tuple[Float[Array, "Q K"], Float[Array, "B P K"]]:
        """H and the factors of `H L` about each component, in units that make H about 1."""
        coefficients = self.form.coefficients(self.operator, t)
        expand = Expansion(coefficients, mixture.means.T, jnp.moveaxis(mixture.factors, 0, -1))
        length = count_monomials(self.operator.size, max(self._degrees()))
        weight = expand(self.form.weight)
        terms = jnp.stack([pad(expand(term), length) for term in self.form.terms])
        if not self.is_weighted:
            return weight, terms
        unit = jnp.max(jnp.abs(jax.lax.stop_gradient(weight)))
        unit = jnp.where(unit > _TINY, unit, jnp.nan)
        return weight / unit, terms / unit

    def _degrees(self) -> tuple[int, ...]:
        """The highest degree among the factors of `H L`, for derivatives of order 0, 1 and 2."""
        terms, second = self.form.terms, 1 + self.operator.size
        orders = terms[:1], terms[1:second], terms[second:]
        frames = self.form.weight.degree + np.array([0, 1, -self.form.weight.degree])
        return tuple(
            max(int(least), *(term.degree for term in order))
            for least, order in zip(frames, orders, strict=True)
        )

    def _degree(self, full: bool) -> int:
        """The highest degree of a polynomial that is integrated."""
        weight, degrees = self.form.weight.degree, self._degrees()
        residual = max(degree + order for order, degree in enumerate(degrees))
        return max(2 * weight + 2, residual + weight + 2 * full)


def _divergence(frame: Frame, mixture: Gaussians) -> Float[Array, "terms monomials K"]:
    """The factors of 1 and ∂ᵢ in `∇·(vP)`, as polynomials in each component's z."""
    size = len(frame.slope)
    slopes = jnp.moveaxis(product(frame.slope[None], mixture.factors), 0, -1)
    flow = jnp.concatenate([frame.flow(mixture.means.T)[:, None], slopes], axis=1)
    growth = jnp.trace(frame.slope) * np.eye(size + 1, 1) * np.ones(len(mixture.means))
    return jnp.concatenate([growth[None], flow])


def _table(size: int, degree: int) -> int:
    return count_monomials(size, 2) ** 2 * count_monomials(size, degree)


def _check_size(size: int, degree: int) -> None:
    if degree > MAX_DEGREE:
        raise NotRational(f"needs polynomials of degree {degree}; the limit is {MAX_DEGREE}")
    if _table(size, degree) > MAX_TABLE:
        raise NotRational(
            f"needs moments of degree {degree} in {size} variables: a table of "
            f"{_table(size, degree):.1e} entries, where the limit is {MAX_TABLE:.0e}"
        )


def _apply(operators: Float[Array, "G P K"], plan: _Plan, size: int) -> Float[Array, "K J Q"]:
    """`Σ_γ operator_γ ∂^γ Tⱼ` over the Gaussian, for each of the stacked operators in turn."""
    components = operators.shape[-1]
    matrix = _application(plan, size, operators.shape[1])
    columns = sum(tangents for _, tangents in plan)
    return matrix(operators.reshape(-1, components)).reshape(components, columns, -1)


@cache
def _application(plan: _Plan, size: int, length: int) -> SparseMap:
    """The matrix of `_apply`, from `∂^γ (He_α N) = (−1)^|γ| He_(α+γ) N`."""
    orders, norms = tangent_orders(size), tangent_norms(size)
    top = max(d + k + 2 * (tangents > 1) for ds, tangents in plan for k, d in enumerate(ds))
    stride = count_monomials(size, top)
    entries, source, target = [], 0, 0
    for degrees, tangents in plan:
        for gamma in orders[orders.sum(axis=1) < len(degrees)]:
            terms = [
                (target + j * stride, exponent, (-1) ** gamma.sum() * value / norms[j])
                for j in range(tangents)
                for exponent, value in hermite(tuple((orders[j] + gamma).tolist())).items()
            ]
            exponents = np.array([exponent for _, exponent, _ in terms])
            places = position(exponents[:, None] + monomials(size, degrees[gamma.sum()])).tolist()
            for (start, _, value), row in zip(terms, places, strict=True):
                entries += [(start + q, source + p, value) for p, q in enumerate(row)]
            source += length
        target += tangents * stride
    return SparseMap(target, *map(np.array, zip(*entries, strict=True)))
