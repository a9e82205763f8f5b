"""A frame of reference that travels, stretches and turns with the density.

An affine flow carries a mixture exactly, so only what is left of `LP` needs the variational system.
Seen from the frame, a density that only drifts or widens is at rest, and is cheap to follow.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from .._density.gaussians import Gaussians
from .._math.polynomials import pick
from .._math.triangular import apply, cholesky, invert_lower, product
from .grid import Grid, transform

_RIDGE = 0.03  # keeps the frame from turning a density that is round


class Frame(NamedTuple):
    """The flow `v(x) = drift + slope · (x − centre)`."""

    centre: Float[Array, " N"]
    drift: Float[Array, " N"]
    slope: Float[Array, "N N"]

    @classmethod
    def at_rest(cls, size: int) -> Self:
        return cls(jnp.zeros(size), jnp.zeros(size), jnp.zeros((size, size)))

    @classmethod
    def following(cls, grid: Grid, target: Float[Array, " P"]) -> Self:
        """The best fit of `−∇·(vP)/P` to the target, as far as that explains it."""
        mixture, size = grid.mixture, len(grid.points)
        centre, factor = mixture.mean, cholesky(mixture.cov)[None]
        inverse = invert_lower(factor)
        # In units of the whole density's spread: the position y, and −∇ log P.
        y = transform(inverse, (grid.points - centre[:, None])[None])[0]
        pulls = transform(product(invert_lower(mixture.factors), factor).mT, grid.z)
        pull = jnp.sum(grid.shares[:, None] * pulls, axis=0)
        stretches = pull[:, None] * y - np.eye(size)[..., None]
        modes = jnp.concatenate([pull, stretches.reshape(size**2, -1)])

        weighted = modes * grid.weights
        gram, load = weighted @ modes.T + _RIDGE * np.eye(len(modes)), weighted @ target
        best = cho_solve((jnp.linalg.cholesky(gram, symmetrize_input=False), True), load)
        best *= (load @ best / (grid.weights @ target**2 + jnp.finfo(float).tiny)) ** 2
        slope = product(product(factor, best[size:].reshape(1, size, size)), inverse)[0]
        return cls(centre, apply(factor, best[None, :size])[0], slope)

    def flow(self, points: Float[Array, "N P"]) -> Float[Array, "N P"]:
        offsets = points - self.centre[:, None]
        return self.drift[:, None] + transform(self.slope[None], offsets[None])[0]

    def carry(self, mixture: Gaussians) -> Float[Array, " n"]:
        """The velocity that the flow gives the mixture, in its tangent functions."""
        count, size = mixture.means.shape
        inverses = invert_lower(mixture.factors)
        shift = apply(inverses, self.flow(mixture.means.T).T)
        strain = product(product(inverses, self.slope[None]), mixture.factors)
        strain = (strain + strain.mT) * np.where(np.eye(size), 0.5**0.5, 1)
        shape = pick(strain.reshape(count, -1), np.flatnonzero(np.tri(size)), axis=1)
        return jnp.concatenate([jnp.zeros((count, 1)), shift, shape], axis=1).ravel()
