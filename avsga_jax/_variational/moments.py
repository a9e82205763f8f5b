"""The variational system of a polynomial or rational model, from exact Gaussian moments.

With the weight ρ = H², each of `ρ Tⱼ` and `ρ L Tⱼ` is a component's Gaussian times a polynomial
in its own variable z. Those polynomials are built here; `Overlaps` integrates them.
"""

from functools import cache
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._density.gaussians import Gaussians
from .._math.polynomials import (
    SparseMap,
    count_monomials,
    hermite,
    monomials,
    multiply,
    pad,
    position,
)
from .._math.triangular import invert_lower
from .._model.dynamics import Dynamics
from .._model.rational import RationalForm
from .._model.rational_algebra import MAX_DEGREE, NotRational, Term
from .._model.rational_values import Expansion, Signs
from .overlaps import Overlaps, substitute, tangent_norms, tangent_orders
from .system import System

MAX_TABLE = 30_000_000  # multiplications for one pair of components
_TINY = 1e-280  # below this H has begun to lose coefficients to underflow


class Moments(eqx.Module):
    """The `Assembler` with exact integrals: ρ = 1 for a polynomial model, H² for a rational one."""

    dynamics: Dynamics
    form: RationalForm = eqx.field(static=True)

    @classmethod
    def of(cls, dynamics: Dynamics) -> Self:
        """Raises `NotRational` if the model is not rational, or is past the limits on size."""
        moments = cls(dynamics, RationalForm.of(dynamics))
        if (degree := moments._degree(full=True)) > MAX_DEGREE:
            raise NotRational(f"needs polynomials of degree {degree}; the limit is {MAX_DEGREE}")
        if (table := moments._table()) > MAX_TABLE:
            raise NotRational(
                f"needs moments of degree {degree} in {dynamics.size} variables: a table of "
                f"{table:.1e} entries, where the limit is {MAX_TABLE:.0e}"
            )
        return moments

    @property
    def is_linear(self) -> bool:
        """Whether the drift is affine and the noise does not depend on the state."""
        return self.form.is_linear

    @property
    def is_polynomial(self) -> bool:
        return not self.form.weight.powers

    def cost(self, components: int) -> float:
        """About how many floating-point operations one full assembly takes."""
        tangents = count_monomials(self.dynamics.size, 2)
        return 6.0 * components * (components + 2) * (self._table() + tangents**3)

    def pole_free(self, t: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether every factor of H can be shown to keep one sign, with the present values."""
        dynamics = jax.tree.map(
            lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, self.dynamics
        )
        signs = Signs(self.form.coefficients(dynamics, jax.lax.stop_gradient(t)), dynamics.size)
        return jnp.all(jnp.array([signs.never_vanishes(f) for f in self.form.weight.powers], bool))

    def log_weight(self, t: Float[Array, ""], x: Float[Array, " N"]) -> Float[Array, ""]:
        """`log ρ` at a point."""
        coefficients = self.form.coefficients(self.dynamics, t)
        at_point = Expansion(coefficients, x[:, None], jnp.zeros((len(x), 0, 1)))
        logs = (
            2 * power * jnp.log(jnp.abs(at_point(Term(1.0, {factor: 1}))[0, 0]))
            for factor, power in self.form.weight.powers.items()
        )
        return sum(logs, jnp.zeros(()))

    @eqx.filter_jit
    def __call__(self, t: Float[Array, ""], mixture: Gaussians, *, full: bool) -> System:
        size = self.dynamics.size
        weight, operator = self._expand(t, mixture)
        # ∂/∂x = L⁻ᵀ ∂/∂z, so this gives each derivative in x in terms of those in z.
        chain = substitute(jnp.zeros_like(mixture.means.T), invert_lower(mixture.factors).T)
        local = jnp.sum(chain[:, :, None] * operator[:, None], axis=0)
        weighted = multiply(weight, local, size)
        raised = tuple(d + self.form.weight.degree for d in self._degrees())
        overlaps = Overlaps.of(mixture, self._degree(full))

        square = multiply(weight, weight, size)[None]
        tangents = _apply(square, (2 * self.form.weight.degree,), size, every=True)
        gram = _matrix(overlaps.against(tangents, size))
        images = overlaps.against(_apply(weighted, raised, size, every=full), size)
        load = jnp.sum(images[:, 0], axis=1).T.ravel()
        norm = jnp.sum(gram[:: len(tangents), :: len(tangents)])
        gram = (gram + gram.T) / (2 * norm)
        if not full:
            return System(gram, load / norm, None, None)

        # H L Nₘ = Σ_γ operator_γ(x) ∂^γ Nₘ, and ∂^γ Nₘ is a sum of tangent functions.
        residual = _apply(local, self._degrees(), size, every=False)
        parts = jnp.sum(overlaps.against(multiply(operator, residual, size), size), axis=2)
        signed_norms = (-1.0) ** tangent_orders(size).sum(axis=1) * tangent_norms(size)
        energy = jnp.sum(chain * signed_norms[:, None] * parts.swapaxes(0, 1))
        return System(gram, load / norm, _matrix(images) / norm, energy / norm)

    def _expand(
        self, t: Float[Array, ""], mixture: Gaussians
    ) -> tuple[Float[Array, "Q K"], Float[Array, "B P K"]]:
        """H and the factors of `H L` about each component, in units that make H about 1."""
        coefficients = self.form.coefficients(self.dynamics, t)
        expand = Expansion(coefficients, mixture.means.T, jnp.moveaxis(mixture.factors, 0, -1))
        length = count_monomials(self.dynamics.size, max(self._degrees()))
        weight = expand(self.form.weight)
        operator = jnp.stack([pad(expand(term), length) for term in self.form.operator])
        if self.is_polynomial:
            return weight, operator
        unit = jnp.max(jnp.abs(jax.lax.stop_gradient(weight)))
        unit = jnp.where(unit > _TINY, unit, jnp.nan)
        return weight / unit, operator / unit

    def _degrees(self) -> tuple[int, ...]:
        """The highest degree among the factors of `H L`, for derivatives of order 0, 1 and 2."""
        terms, second = self.form.operator, 1 + self.dynamics.size
        orders = terms[:1], terms[1:second], terms[second:]
        return tuple(max(term.degree for term in order) for order in orders)

    def _degree(self, full: bool) -> int:
        """The highest degree of a polynomial that is integrated."""
        weight, degrees = self.form.weight.degree, self._degrees()
        residual = max(degree + order for order, degree in enumerate(degrees))
        if full:
            return max(2 * weight + 2, residual + max(weight + 2, *degrees))
        return max(2 * weight + 2, residual + weight)

    def _table(self) -> int:
        size = self.dynamics.size
        return count_monomials(size, 2) ** 2 * count_monomials(size, self._degree(full=True))


def _matrix(blocks: Float[Array, "B B K K"]) -> Float[Array, "n n"]:
    rows = blocks.shape[0] * blocks.shape[-1]
    return blocks.transpose(3, 0, 2, 1).reshape(rows, rows)


def _apply(
    operator: Float[Array, "G P K"], degrees: tuple[int, ...], size: int, every: bool
) -> Float[Array, "J Q K"]:
    """`Σ_γ operator_γ ∂^γ Tⱼ`, divided by the Gaussian, for `every` tangent or only the first."""
    table, tangents = _application(size, degrees, operator.shape[1], every)
    components = operator.shape[-1]
    return table(operator.reshape(-1, components)).reshape(tangents, -1, components)


@cache
def _application(
    size: int, degrees: tuple[int, ...], length: int, every: bool
) -> tuple[SparseMap, int]:
    """The matrix of `_apply`, from `∂^γ (He_α N) = (−1)^|γ| He_(α+γ) N`."""
    orders, norms = tangent_orders(size), tangent_norms(size)
    tangents = len(orders) if every else 1
    top = max(degree + order for order, degree in enumerate(degrees)) + 2 * every
    stride = count_monomials(size, top)
    entries = []
    for g, gamma in enumerate(orders[orders.sum(axis=1) < len(degrees)]):
        terms = [
            (j, exponent, (-1) ** gamma.sum() * value / norms[j])
            for j in range(tangents)
            for exponent, value in hermite(tuple((orders[j] + gamma).tolist())).items()
        ]
        exponents = np.array([exponent for _, exponent, _ in terms])
        places = position(exponents[:, None] + monomials(size, degrees[gamma.sum()])).tolist()
        for (j, _, value), row in zip(terms, places, strict=True):
            entries += [(j * stride + q, g * length + p, value) for p, q in enumerate(row)]
    return SparseMap.of(entries, tangents * stride), tangents
