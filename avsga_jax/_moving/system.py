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

import numpy as np
from jaxtyping import Float, Int

from .._density.gaussians import Gaussians
from .._ground.backend import AnyArray, namespace
from .._ground.dense import solve_positive
from .._math.polynomials import pick
from .._math.triangular import apply, product

_FARTHEST = 20.0  # in a logarithm: keeps a wild trial step finite


class System(NamedTuple):
    """Weighted integrals at one time, all divided by `∫ρP²`."""

    gram: Float[AnyArray, "n n"]  # M = ∫ρ Tᵢ Tⱼ
    load: Float[AnyArray, " n"]  # b = ∫ρ Tᵢ LP
    stiffness: Float[AnyArray, "n n"] = None  # A = ∫ρ Tᵢ L Tⱼ, if it was asked for

    def conserving(self, mixture: Gaussians) -> "System":
        """Return the system for tangents of no mass: each `wₘNₘ` becomes `wₘ(Nₘ − P)`."""
        block, masses = len(self.load) // mixture.count, masses_of(mixture, len(self.load))

        def both_sides(matrix: AnyArray) -> AnyArray:
            rows, columns = matrix[:, ::block].sum(axis=1), matrix[::block].sum(axis=0)
            columns = columns - masses * rows[::block].sum()
            return matrix - rows[:, None] * masses - masses[:, None] * columns

        return System(
            both_sides(self.gram),
            self.load - masses * self.load[::block].sum(),
            None if self.stiffness is None else both_sides(self.stiffness),
        )

    def regularised(self, mixture: Gaussians, epsilon: AnyArray) -> Float[AnyArray, "n n"]:
        """Return `M + εR`. M alone is singular to rounding."""
        return self.gram + np.eye(len(self.load)) * (epsilon * ridge(mixture, len(self.load)))

    def solve(self, mixture: Gaussians, epsilon: Float[AnyArray, ""]) -> Float[AnyArray, " n"]:
        """Return the c for which `(M + εR) c = b`."""
        return solve_positive(self.regularised(mixture, epsilon), self.load)


def ridge(mixture: Gaussians, n: int) -> Float[AnyArray, " n"]:
    """Return R, which is `√(wₘ/K)` on component m's block, and never quite zero.

    In proportion to wₘ it would let weights starve; constant, it would freeze light components.
    """
    roots = namespace(mixture).exp(mixture.log_weights / 2)
    return (roots / mixture.count**0.5 + 1e-7).repeat(n // mixture.count)


def masses_of(mixture: Gaussians, n: int) -> Float[AnyArray, " n"]:
    """Return the mass of each tangent function."""
    return (mixture.weights[:, None] * np.eye(1, n // mixture.count)).ravel()


def block_size(size: int) -> int:
    """Return the number of tangent functions of one component in `size` variables."""
    return (size + 1) * (size + 2) // 2


def move(mixture: Gaussians, displacement: Float[AnyArray, " n"]) -> Gaussians:
    """Return the mixture that lies at this displacement in the chart."""
    xp, (growth, shift, shape) = namespace(mixture, displacement), _parts(displacement, mixture)
    logs = mixture.log_weights + growth.clip(-_FARTHEST, _FARTHEST)
    return Gaussians(
        logs - xp.log(xp.exp(logs).sum()),
        mixture.means + apply(mixture.factors, shift),
        product(mixture.factors, _stretch(shape)),
    )


def chart_rate(
    mixture: Gaussians, displacement: Float[AnyArray, " n"], velocity: Float[AnyArray, " n"]
) -> Float[AnyArray, " n"]:
    """Return how the displacement changes, given a velocity in the displaced mixture's tangents."""
    stretch = _stretch(_parts(displacement, mixture)[2])
    growth, shift, shape = _parts(velocity, mixture)
    diagonal = np.eye(shift.shape[1], dtype=bool)
    turned = product(stretch, shape * np.where(diagonal, 0.5**0.5, 1))
    return as_tangent(growth, apply(stretch, shift), diagonal * shape + ~diagonal * turned)


def as_tangent(
    growth: Float[AnyArray, " K"], shift: Float[AnyArray, "K N"], shape: Float[AnyArray, "K N N"]
) -> Float[AnyArray, " n"]:
    """Return the vector of each component's s, a, and the lower triangle u."""
    lower = pick(shape.reshape(len(shape), -1), np.flatnonzero(np.tri(shift.shape[1])), axis=1)
    return namespace(growth, shift, shape).hstack([growth[:, None], shift, lower]).ravel()


def _parts(
    vector: Float[AnyArray, " n"], mixture: Gaussians
) -> tuple[Float[AnyArray, " K"], Float[AnyArray, "K N"], Float[AnyArray, "K N N"]]:
    count, size = mixture.means.shape
    blocks = vector.reshape(count, -1)
    shape = pick(blocks, _lower_places(size), axis=1) * np.tri(size)
    return blocks[:, 0], blocks[:, 1 : size + 1], shape


@cache
def _lower_places(size: int) -> Int[np.ndarray, "N N"]:
    places = np.zeros((size, size), int)
    places[np.tril_indices(size)] = np.arange(size + 1, block_size(size))
    return places


def _stretch(shape: Float[AnyArray, "K N N"]) -> Float[AnyArray, "K N N"]:
    xp, logs = namespace(shape), (shape / np.sqrt(2)).clip(-_FARTHEST, _FARTHEST)
    return xp.where(np.eye(shape.shape[-1], dtype=bool), xp.exp(logs), shape)
