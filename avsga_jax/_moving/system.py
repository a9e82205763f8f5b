"""The variational system for θ̇, however its integrals were found, and the chart that θ moves in.

McLachlan's principle picks the θ̇ that minimises `∫ρ (Σⱼ θ̇ⱼTⱼ − LP)² dx`, where `Tⱼ = ∂P/∂θⱼ`:

    M θ̇ = b,    Mᵢⱼ = ∫ρ Tᵢ Tⱼ,    bᵢ = ∫ρ Tᵢ LP.

The weight ρ is 1 in VSGA and h⁴ in A-VSGA. Where the paper has `(r, A, b)`, θ here is a
displacement `(s, a, u)` of each component, to the weight `w·eˢ`, the mean `μ + La` and the factor
`LU`. U is lower triangular with the entries u, those on its diagonal through `exp(u/√2)`. None of
these has units, and any displacement gives a density. With `z = Lₘ⁻¹(x − μₘ)`, component m then has
the B = (N + 1)(N + 2)/2 tangent functions

    T = wₘ Nₘ · {1,  zᵢ,  zᵢzⱼ for i > j and (zᵢ² − 1)/√2 for i = j},

the pairs (i, j) in the order of `numpy.tril_indices(N)`. The polynomials are orthonormal under Nₘ.
Vectors of length n = K·B run over components first: index m·B + i.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._control import tuning
from .._density.gaussians import Gaussians
from .._ground.dense import solve_positive
from .._math.polynomials import pick
from .._math.triangular import apply, product

_FARTHEST = 20.0  # in a logarithm: keeps a wild trial step finite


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
        return solve_positive(self.regularised(mixture, epsilon), self.load)


def ridge(mixture: Gaussians, n: int) -> Float[Array, " n"]:
    """R, which is `√(wₘ/K)` on component m's block.

    In proportion to wₘ it would let weights starve; constant, it would freeze light components.
    """
    count = len(mixture.log_weights)
    return jnp.repeat(
        jnp.exp(mixture.log_weights / 2) / np.sqrt(count) + tuning.LEAST_RIDGE, n // count
    )


def mass_vectors(mixture: Gaussians, n: int) -> tuple[Float[np.ndarray, " n"], Float[Array, " n"]]:
    """P in terms of the tangent functions, and the mass of each of those."""
    block = n // len(mixture.log_weights)
    first = (np.arange(n) % block == 0).astype(float)
    return first, first * jnp.repeat(mixture.weights, block)


def block_size(size: int) -> int:
    """The number of tangent functions of one component in `size` variables."""
    return (size + 1) * (size + 2) // 2


def move(mixture: Gaussians, displacement: Float[Array, " n"]) -> Gaussians:
    growth, shift, shape = _parts(displacement, mixture)
    return Gaussians(
        jax.nn.log_softmax(mixture.log_weights + jnp.clip(growth, -_FARTHEST, _FARTHEST)),
        mixture.means + apply(mixture.factors, shift),
        product(mixture.factors, _stretch(shape)),
    )


def chart_rate(
    mixture: Gaussians, displacement: Float[Array, " n"], velocity: Float[Array, " n"]
) -> Float[Array, " n"]:
    """How the displacement changes, given a velocity in the displaced mixture's own tangents."""
    size = mixture.means.shape[1]
    stretch = _stretch(_parts(displacement, mixture)[2])
    growth, shift, shape = _parts(velocity, mixture)
    diagonal = np.eye(size, dtype=bool)
    shape = jnp.where(diagonal, shape, product(stretch, shape * np.where(diagonal, 0.5**0.5, 1)))
    shift = apply(stretch, shift)
    lower = pick(shape.reshape(-1, size**2), np.flatnonzero(np.tri(size)), axis=1)
    return jnp.concatenate([growth[:, None], shift, lower], axis=1).ravel()


def _parts(
    vector: Float[Array, " n"], mixture: Gaussians
) -> tuple[Float[Array, " K"], Float[Array, "K N"], Float[Array, "K N N"]]:
    count, size = mixture.means.shape
    blocks = vector.reshape(count, -1)
    shape = pick(blocks, _lower_places(size), axis=1) * np.tri(size)
    return blocks[:, 0], blocks[:, 1 : size + 1], shape


@cache
def _lower_places(size: int) -> Int[np.ndarray, "N N"]:
    places = np.zeros((size, size), int)
    places[np.tril_indices(size)] = np.arange(size + 1, block_size(size))
    return places


def _stretch(shape: Float[Array, "K N N"]) -> Float[Array, "K N N"]:
    logs = jnp.clip(shape / np.sqrt(2), -_FARTHEST, _FARTHEST)
    return jnp.where(np.eye(shape.shape[-1], dtype=bool), jnp.exp(logs), shape)
