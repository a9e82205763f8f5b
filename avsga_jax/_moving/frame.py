"""A frame of reference that travels, stretches and turns with the density.

An affine flow carries a mixture exactly, so only what is left of `LP` needs the variational system.
Seen from the frame, a density that only drifts or widens is at rest, and is cheap to follow.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from .._control import tuning
from .._density.gaussians import Gaussians
from .._math.polynomials import pick
from .._math.triangular import apply, cholesky, invert_lower, product
from .cubature import Points, transform


class Frame(NamedTuple):
    """The flow `v(x) = drift + slope · (x − centre)`."""

    centre: Float[Array, " N"]
    drift: Float[Array, " N"]
    slope: Float[Array, "N N"]

    @classmethod
    def at_rest(cls, size: int) -> Self:
        return cls(jnp.zeros(size), jnp.zeros(size), jnp.zeros((size, size)))

    @classmethod
    def following(cls, points: Points, target: Float[Array, " P"]) -> Self:
        """The best fit of `−∇·(vP)/P` to the target, as far as that explains it."""
        mixture, size = points.mixture, len(points.x)
        centre, factor = mixture.mean, cholesky(mixture.cov)[None]
        inverse = invert_lower(factor)
        # In units of the whole density's spread: the position y, and the score −∇ log P.
        y = transform(inverse, (points.x - centre[:, None])[None])[0]
        scores = transform(product(invert_lower(mixture.factors), factor).mT, points.z)
        score = jnp.sum(points.shares[:, None] * scores, axis=0)
        stretches = score[:, None] * y - np.eye(size)[..., None]
        modes = jnp.concatenate([score, stretches.reshape(size**2, -1)])

        weighted = modes * points.weights
        gram, load = weighted @ modes.T + tuning.FRAME_RIDGE * np.eye(len(modes)), weighted @ target
        best = cho_solve((jnp.linalg.cholesky(gram, symmetrize_input=False), True), load)
        best *= (load @ best / (points.weights @ target**2 + jnp.finfo(float).tiny)) ** 2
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
        damped_defect = product(product(inverses, self.slope[None]), mixture.factors)
        damped_defect = (damped_defect + damped_defect.mT) * np.where(np.eye(size), 0.5**0.5, 1)
        shape = pick(damped_defect.reshape(count, -1), np.flatnonzero(np.tri(size)), axis=1)
        return jnp.concatenate([jnp.zeros((count, 1)), shift, shape], axis=1).ravel()
