"""A frame of reference that travels, stretches and turns with the density.

An affine flow carries a mixture exactly, so only what is left of `LP` needs the variational system.
Seen from the frame, a density that only drifts or widens is at rest, and is cheap to follow.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from .._density.gaussians import Gaussians
from .._ground.backend import AnyArray, namespace
from .._ground.dense import solve_positive
from .._math.triangular import apply, cholesky, invert_lower, product
from .cubature import Points
from .system import as_tangent

_RIDGE = 0.03  # keeps the frame from turning a density that is round


class Frame(NamedTuple):
    """The flow `v(x) = drift + slope · (x − centre)`."""

    centre: Float[AnyArray, " N"]
    drift: Float[AnyArray, " N"]
    slope: Float[AnyArray, "N N"]

    @classmethod
    def at_rest(cls, size: int) -> Self:
        return cls(np.zeros(size), np.zeros(size), np.zeros((size, size)))

    @classmethod
    def following(cls, points: Points, target: Float[AnyArray, " P"]) -> Self:
        """Return the best fit of `−∇·(vP)/P` to the target, as far as that explains it."""
        xp, mixture, size = namespace(points, target), points.mixture, len(points.x)
        centre, factor = mixture.mean, cholesky(mixture.cov)[None]
        inverse = invert_lower(factor)
        # In units of the whole density's spread: the position y, and the score −∇ log P.
        y = product(inverse, (points.x - centre[:, None])[None])[0]
        scores = product(product(invert_lower(mixture.factors), factor).mT, points.z)
        score = (points.shares[:, None] * scores).sum(axis=0)
        stretches = score[:, None] * y - np.eye(size)[..., None]
        rows = xp.concatenate([score, stretches.reshape(size**2, -1), target[None]])

        products = (rows * points.weights) @ rows.T
        load, whole = products[:-1, -1], products[-1, -1]
        best = solve_positive(products[:-1, :-1] + _RIDGE * np.eye(len(load)), load)
        best *= ((load * best).sum() / (whole + np.finfo(float).tiny)) ** 2
        slope = product(product(factor, best[size:].reshape(1, size, size)), inverse)[0]
        return cls(centre, apply(factor, best[None, :size])[0], slope)

    def flow(self, points: Float[AnyArray, "N P"]) -> Float[AnyArray, "N P"]:
        offsets = points - self.centre[:, None]
        return self.drift[:, None] + product(self.slope[None], offsets[None])[0]

    def carry(self, mixture: Gaussians) -> Float[AnyArray, " n"]:
        """Return the velocity that the flow gives the mixture, in its tangent functions."""
        inverses = invert_lower(mixture.factors)
        shift = apply(inverses, self.flow(mixture.means.T).T)
        strain = product(product(inverses, self.slope[None]), mixture.factors)
        shape = (strain + strain.mT) * np.where(np.eye(len(self.slope)), 0.5**0.5, 1)
        return as_tangent(np.zeros(mixture.count), shift, shape)
