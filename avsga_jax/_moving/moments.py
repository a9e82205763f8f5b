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
from .._ground.backend import AnyArray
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
from .._model.rational_algebra import MAX_DEGREE, NotRational
from .collocation import Assembler, Collocation, Flag, with_stiffness
from .frame import Frame
from .overlaps import Overlaps, chain_rule, tangent_norms, tangent_orders
from .polynomials import Formulas, Table
from .system import System

MAX_TABLE = 30_000_000  # multiplications for one pair of components
# How far H² may fall below its mean under a component that matters, before `auto` leaves exact
# moments. The paper's cases stay far within it; at 8e4, a sharp Hill function lost a factor 40.
_WEIGHT_RANGE = 5e3

# For each operator: its degrees by order of derivative, and how many tangents it is applied to.
_Plan = tuple[tuple[tuple[int, ...], int], ...]


class Moments(Assembler):
    """Builds the system by exact integrals: ρ = 1 for a polynomial model, H² for a rational one."""

    name: ClassVar = "moments"
    exact: ClassVar = True

    polynomials: Formulas | Table
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, operator: Operator | Table) -> Self:
        """Raise `NotRational` if the model is not rational, or is past the limits on size."""
        if isinstance(operator, Table):
            return cls(operator, operator.size)
        _check_size(operator.size, degree=4)  # what any noise needs; spares reading a huge model
        moments = cls(Formulas.of(operator), operator.size)
        _check_size(operator.size, moments._degree)
        return moments

    @classmethod
    def beside(cls, collocation: Collocation) -> Self:
        return cls.of(collocation.operator)

    @property
    def is_weighted(self) -> bool:
        return self.polynomials.degrees.weight > 0

    def weight_underflows(self, t: Float[AnyArray, ""], mixture: Gaussians) -> Bool[AnyArray, ""]:
        rho = self.polynomials.expand(t, mixture.means.T[:, None], 1)[0, 0] ** 2
        faint = _WEIGHT_RANGE * rho < (mixture.weights * rho).sum()
        return (mixture.weights * faint).sum() > tuning.MOST_UNDETECTED / 10

    def cost(self, components: int) -> float:
        table = _table(self.size, self._degree) + count_monomials(self.size, 2) ** 3
        return 6.0 * components * (components + 2) * table

    def __call__(
        self, t: Float[Array, ""], mixture: Gaussians, frame: Frame, *, full: Flag
    ) -> System:
        size, (extra, flow) = self.size, self.polynomials.degrees
        state = jnp.concatenate([mixture.means[..., None], mixture.factors], axis=2)
        expanded = self.polynomials.expand(t, state.transpose(1, 2, 0))
        weight, terms = expanded[0, : count_monomials(size, extra)], expanded[1:]
        carried = pad(multiply(weight, _divergence(frame, mixture), size), terms.shape[1])
        terms += jnp.pad(carried, [(0, len(terms) - len(carried)), (0, 0), (0, 0)])
        local = contract(chain_rule(invert_lower(mixture.factors))[:, :, None] * terms[:, None])
        overlaps = Overlaps.of(mixture, self._degree)

        # Both ρ and ρL are operators: ρ is applied to every tangent, and ρL first to P alone.
        tangents, both = len(local), multiply(weight, jnp.vstack([expanded[:1], local]), size)
        degrees = tuple(extra + flow - (order != 1) for order in range(3))
        plan = ((2 * extra,), tangents), (degrees, 1)
        integrals = jax.lax.optimization_barrier(overlaps.against(_apply(both, plan, size)).mT)
        unit = 1 / jnp.sum(integrals[:, 0, :, 0])
        load = unit * jnp.sum(integrals[:, tangents], axis=0).ravel()
        gram = unit * integrals[:, :tangents].reshape(len(load), -1)

        def stiffness(overlaps: Overlaps, operator: Array, unit: Array) -> Float[Array, "n n"]:
            images = _apply(operator, ((degrees, tangents),), size)
            return unit * overlaps.against(images).mT.reshape(len(load), -1).T

        return with_stiffness(System(gram, load), full, stiffness, overlaps, both[1:], unit)

    @property
    def _degree(self) -> int:
        """The highest degree of a polynomial that is integrated."""
        return sum(self.polynomials.degrees) + 3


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
