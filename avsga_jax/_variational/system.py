"""What every way of building the variational system returns.

With `z = Lₘ⁻¹(x − μₘ)`, component m has the B = (N + 1)(N + 2)/2 tangent functions

    T = wₘ Nₘ · {1,  zᵢ,  zᵢzⱼ for i > j and (zᵢ² − 1)/√2 for i = j},

the pairs (i, j) in the order of `numpy.tril_indices(N)`. The polynomials are orthonormal under
Nₘ and free of units. Vectors of length n = K·B run over components first: index m·B + i.
"""

from typing import NamedTuple, Protocol

from jaxtyping import Array, Float

from .._density.gaussians import Gaussians


class System(NamedTuple):
    """Weighted integrals at one time, all divided by `∫ρP²`. Mass is not yet constrained."""

    gram: Float[Array, "n n"]  # M = ∫ρ Tᵢ Tⱼ
    load: Float[Array, " n"]  # b = ∫ρ Tᵢ LP
    stiffness: Float[Array, "n n"] | None  # A = ∫ρ Tᵢ L Tⱼ
    energy: Float[Array, ""] | None  # ∫ρ (LP)²


class Assembler(Protocol):
    """A pytree that builds the system. `stiffness` and `energy` come only with `full`."""

    def __call__(self, t: Float[Array, ""], mixture: Gaussians, *, full: bool) -> System: ...
