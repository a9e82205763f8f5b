"""The variational system of any smooth model, by least squares on the mixture's own points.

With `L = c + v·∇ + D:∇∇` carried over to a component's variable z, a polynomial p times its
Gaussian N gives

    L(Np)/N = ℓ p + u·∇p + D:∇∇p,    u = v − 2Dz,    ℓ = c − v·z + zᵀDz − tr D.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._density.gaussians import Gaussians
from .._ground.backend import AnyArray
from .._ground.tracing import stop_gradient
from .._math.polynomials import contract, pick
from .._math.quadrature import collocation_length
from .._math.triangular import invert_lower, product
from .._model.operator import Operator
from .cubature import Cubature, Points, basis, pair
from .frame import Frame
from .polynomials import Table
from .system import System, block_size

Flag = Bool[AnyArray, ""]  # or a plain bool, which a trace treats as static


class Assembler(eqx.Module):
    """A way to find the integrals of the variational system."""

    name: ClassVar[str]
    exact: ClassVar[bool]  # it needs no points, so no cliff can fall between them

    @classmethod
    @abstractmethod
    def beside(cls, collocation: "Collocation") -> "Assembler":
        """Return the assembler for the same operator."""

    @abstractmethod
    def __call__(
        self, t: Float[Array, ""], mixture: Gaussians, frame: Frame, *, full: Flag
    ) -> System:
        """Return M and b as seen from the frame, and if `full` also A."""

    @abstractmethod
    def cost(self, components: int) -> float:
        """Return about how many floating-point operations one full assembly takes."""

    @property
    def is_weighted(self) -> bool:
        """Whether ρ comes from the model, and so may drown out a part of the density."""
        return False

    def weight_underflows(self, t: Float[AnyArray, ""], mixture: Gaussians) -> Bool[Any, ""]:
        """Return whether it does so for this mixture."""
        return np.False_


def with_stiffness(
    system: System, full: Flag, stiffness: Callable[..., Array], *parts: Any
) -> System:
    """Add `A = stiffness(*parts)` if it is wanted. In a loop it is else zero, and is a constant."""
    if isinstance(full, bool):
        return system._replace(stiffness=stiffness(*parts) if full else None)
    zeros, parts = jnp.zeros_like(system.gram), stop_gradient(parts)
    return system._replace(stiffness=jax.lax.cond(full, lambda: stiffness(*parts), lambda: zeros))


class Collocation(Assembler):
    """Builds the system from values and derivatives of the drift and the noise alone."""

    name: ClassVar = "collocation"
    exact: ClassVar = False

    operator: Operator | Table
    cubature: Cubature

    @classmethod
    def beside(cls, collocation: "Collocation") -> "Collocation":
        return collocation

    @staticmethod
    def cost_in(size: int, components: int) -> float:
        n = components * block_size(size)
        return components * collocation_length(size) * n * (4.0 * n + 60)

    def cost(self, components: int) -> float:
        return self.cost_in(self.operator.size, components)

    def __call__(
        self, t: Float[Array, ""], mixture: Gaussians, frame: Frame, *, full: Flag
    ) -> System:
        sample = self.sample(t, mixture, frame)
        return with_stiffness(sample.points.project(sample.target), full, Sample.stiffness, sample)

    def sample(
        self, t: Float[AnyArray, ""], mixture: Gaussians, frame: Frame | None = None
    ) -> "Sample":
        """Return the equation at the mixture's own points, as seen from a frame or from rest."""
        points, inverses = Points.of(mixture, self.cubature), invert_lower(mixture.factors)
        c, v, diffusion = self.operator.coefficients(t, points.x)
        if frame is not None:
            c, v = c + frame.slope.trace(), v + frame.flow(points.x)
        v, local = product(inverses, v[None]), _both_sides(inverses, diffusion)
        spread = contract(local * points.z[:, None], axis=2)
        trace = contract(local.diagonal(0, 1, 2), axis=2)
        growth = c + contract(points.z * (spread - v), axis=1) - trace
        return Sample(points, growth, v - 2 * spread, local)


class Sample(NamedTuple):
    """ℓ, u and D of each component at each of a mixture's points."""

    points: Points
    growth: Float[AnyArray, "K P"]
    flow: Float[AnyArray, "K N P"]
    diffusion: Float[AnyArray, "K N N #P"]

    @property
    def target(self) -> Float[AnyArray, " P"]:
        """LP/P."""
        return (self.points.shares * self.growth).sum(axis=0)

    @property
    def rate(self) -> Float[AnyArray, ""]:
        """The rate at which a component would change if it were alone."""
        return (self.points.weights * self.points.shares * self.growth**2).sum() ** 0.5

    @property
    def smoothing(self) -> Float[AnyArray, ""]:
        """The rate at which noise wipes out detail as fine as a component."""
        rates = contract(self.diffusion.diagonal(0, 1, 2), axis=2) / self.flow.shape[1]
        return (self.points.masses * self.points.shares * rates).sum()

    def stiffness(self) -> Float[AnyArray, "n n"]:
        """Return A."""
        points, u, (count, size, _) = self.points, self.flow, self.flow.shape
        z, entries = points.z, self.diffusion.reshape(count, size**2, -1)

        def quadratic(i: np.ndarray, j: np.ndarray) -> Float[AnyArray, "K S P"]:
            return pair(u, i, z, j) + pair(z, i, u, j) + 2 * pick(entries, i * size + j, axis=1)

        images = self.growth[:, None] * points.polynomials + basis(0.0, u, quadratic)
        tangents = points.over_density(points.polynomials) * points.weights
        return tangents @ points.over_density(images).T


def _both_sides(
    inverses: Float[AnyArray, "K N N"], matrices: Float[AnyArray, "N N P"]
) -> Float[AnyArray, "K N N P"]:
    """Return `L⁻¹ D L⁻ᵀ` for symmetric D."""
    (count, size, _), shape = inverses.shape, matrices.shape
    once = product(inverses, matrices.reshape(1, size, -1)).reshape(count, *shape)
    return product(inverses, once.swapaxes(1, 2).reshape(count, size, -1)).reshape(count, *shape)
