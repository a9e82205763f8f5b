"""The linear system for the mixture's velocity, however its integrals were found.

With `z = Lₘ⁻¹(x − μₘ)`, component m has the B = (N + 1)(N + 2)/2 tangent functions

    T = wₘ Nₘ · {1,  zᵢ,  zᵢzⱼ for i > j and (zᵢ² − 1)/√2 for i = j},

the pairs (i, j) in the order of `numpy.tril_indices(N)`. The polynomials are orthonormal under
Nₘ and free of units. Vectors of length n = K·B run over components first: index m·B + i.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from .._density.gaussians import Gaussians

_LEAST_RIDGE = 1e-7


class System(NamedTuple):
    """Weighted integrals at one time, all divided by `∫ρP²`."""

    gram: Float[Array, "n n"]  # M = ∫ρ Tᵢ Tⱼ
    load: Float[Array, " n"]  # b = ∫ρ Tᵢ LP
    stiffness: Float[Array, "n n"] | None = None  # A = ∫ρ Tᵢ L Tⱼ

    def conserving(self, mixture: Gaussians) -> "System":
        """The system for tangents of no mass: each `wₘNₘ` becomes `wₘ(Nₘ − P)`."""
        first, weights = mass_vectors(mixture, len(self.load))

        def both_sides(matrix: Array) -> Array:
            matrix = matrix - jnp.outer(matrix @ first, weights)
            return matrix - jnp.outer(weights, first @ matrix)

        return System(
            both_sides(self.gram),
            self.load - weights * (first @ self.load),
            None if self.stiffness is None else both_sides(self.stiffness),
        )

    def regularised(self, mixture: Gaussians, epsilon: Float[Array, ""]) -> Float[Array, "n n"]:
        """`M + εR`. M alone is singular to rounding."""
        return self.gram + jnp.diag(epsilon * ridge(mixture, len(self.load)))

    def solve(self, mixture: Gaussians, epsilon: Float[Array, ""]) -> Float[Array, " n"]:
        """The c for which `(M + εR) c = b`."""
        matrix = self.regularised(mixture, epsilon)
        lower = jnp.linalg.cholesky(jax.lax.stop_gradient(matrix), symmetrize_input=False)
        # Differentiated implicitly, so that a derivative costs one more solve with the same factor.
        return jax.lax.custom_linear_solve(
            lambda c: matrix @ c,
            self.load,
            lambda _, b: cho_solve((lower, True), b),
            symmetric=True,
        )


def ridge(mixture: Gaussians, n: int) -> Float[Array, " n"]:
    """R, which is `√(wₘ/K)` on component m's block.

    In proportion to wₘ it would let weights starve; constant, it would freeze light components.
    """
    count = len(mixture.log_weights)
    return jnp.repeat(jnp.exp(mixture.log_weights / 2) / np.sqrt(count) + _LEAST_RIDGE, n // count)


def mass_vectors(mixture: Gaussians, n: int) -> tuple[Float[np.ndarray, " n"], Float[Array, " n"]]:
    """P in terms of the tangent functions, and the mass of each of those."""
    block = n // len(mixture.log_weights)
    first = (np.arange(n) % block == 0).astype(float)
    return first, first * jnp.repeat(mixture.weights, block)
