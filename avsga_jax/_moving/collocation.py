"""The variational system of any smooth model, by least squares on the mixture's own points.

With `L = c + v·∇ + D:∇∇` carried over to a component's variable z, a polynomial p times its
Gaussian N gives

    L(Np)/N = ℓ p + u·∇p + D:∇∇p,    u = v − 2Dz,    ℓ = c − v·z + zᵀDz − tr D.
"""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._density.gaussians import Gaussians
from .._math.polynomials import contract, pick
from .._math.quadrature import collocation_length
from .._math.triangular import invert_lower
from .._model.operator import Operator
from .cubature import Cubature, Points, basis, pair, transform
from .frame import Frame
from .system import System, block_size


class Assembler(eqx.Module):
    """A way to find the integrals of the variational system."""

    name: ClassVar[str]
    exact: ClassVar[bool]  # it needs no points, so no cliff can fall between them

    operator: Operator

    @classmethod
    @abstractmethod
    def beside(cls, collocation: "Collocation") -> "Assembler":
        """For the same operator."""

    @abstractmethod
    def __call__(
        self, t: Float[Array, ""], mixture: Gaussians, frame: Frame, *, full: bool
    ) -> System:
        """M and b as seen from the frame, and if `full` also A."""

    @abstractmethod
    def cost(self, components: int) -> float:
        """About how many floating-point operations one full assembly takes."""

    @property
    def is_weighted(self) -> bool:
        """Whether ρ comes from the model, and so may drown out a part of the density."""
        return False

    def weight_underflows(self, t: Float[Array, ""], mixture: Gaussians) -> Bool[Any, ""]:
        """Whether it does so for this mixture."""
        return False


class Collocation(Assembler):
    """Builds the system from values and derivatives of the drift and the noise alone."""

    name: ClassVar = "collocation"
    exact: ClassVar = False

    cubature: Cubature

    @classmethod
    def beside(cls, collocation: "Collocation") -> "Collocation":
        return collocation

    @staticmethod
    def cost_in(size: int, components: int) -> float:
        n = components * block_size(size)
        return count_points(size, components) * n * (4.0 * n + 60)

    def cost(self, components: int) -> float:
        return self.cost_in(self.operator.size, components)

    def __call__(
        self, t: Float[Array, ""], mixture: Gaussians, frame: Frame, *, full: bool
    ) -> System:
        points, action = self._act(t, mixture, frame)
        images = points.over_density(action.on_tangents(points)) if full else None
        return points.project(action.on_density(points), images)

    def sample(
        self, t: Float[Array, ""], mixture: Gaussians, frame: Frame | None = None
    ) -> "Sample":
        points, action = self._act(t, mixture, frame)
        squares = jnp.sum(points.shares * action.growth**2, axis=0)
        return Sample(points, action.on_density(points), jnp.sqrt(points.weights @ squares))

    @eqx.filter_jit
    def _act(self, t: Array, mixture: Gaussians, frame: Frame | None) -> tuple[Points, "_Action"]:
        points = Points.of(mixture, self.cubature)
        inverses = invert_lower(mixture.factors)
        c, v, diffusion = self.operator.coefficients(t, points.x)
        if frame is not None:
            c, v = c + jnp.trace(frame.slope), v + frame.flow(points.x)
        v = transform(inverses, v[None])

        local = _both_sides(inverses, diffusion)
        spread = contract(jnp.moveaxis(local * points.z[:, None], 2, 0))
        trace = contract(jnp.moveaxis(jnp.diagonal(local, axis1=1, axis2=2), -1, 0))
        growth = c + contract((points.z * (spread - v)).swapaxes(0, 1)) - trace
        return points, _Action(growth, v - 2 * spread, local)


class Sample(NamedTuple):
    """The equation at a mixture's own points."""

    points: Points
    target: Float[Array, " P"]  # LP/P
    rate: Float[Array, ""]  # at which a component would change if it were alone


class _Action(NamedTuple):
    """ℓ, u and D of each component at each point."""

    growth: Float[Array, "K P"]
    flow: Float[Array, "K N P"]
    diffusion: Float[Array, "K N N #P"]

    def on_density(self, points: Points) -> Float[Array, " P"]:
        return jnp.sum(points.shares * self.growth, axis=0)

    def on_tangents(self, points: Points) -> Float[Array, "K B P"]:
        (count, size, _), z, u = self.flow.shape, points.z, self.flow
        entries = self.diffusion.reshape(count, size**2, -1)

        def quadratic(i: np.ndarray, j: np.ndarray) -> Float[Array, "K S P"]:
            return pair(u, i, z, j) + pair(z, i, u, j) + 2 * pick(entries, i * size + j, axis=1)

        return self.growth[:, None] * points.polynomials + basis(0.0, u, quadratic)


def _both_sides(
    inverses: Float[Array, "K N N"], matrices: Float[Array, "N N P"]
) -> Float[Array, "K N N P"]:
    """`L⁻¹ D L⁻ᵀ` for symmetric D."""
    (count, size, _), shape = inverses.shape, matrices.shape
    once = transform(inverses, matrices.reshape(1, size, -1)).reshape(count, *shape)
    return transform(inverses, once.swapaxes(1, 2).reshape(count, size, -1)).reshape(count, *shape)


def count_points(size: int, components: int) -> int:
    return components * collocation_length(size)
