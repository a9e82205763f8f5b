"""How far two mixtures differ in their means and variances, which an L1 error does not bound."""

import numpy as np
from jaxtyping import Float

from .._ground.backend import AnyArray, namespace
from .._ground.host import hosted
from .._model.coordinates import Coordinates
from .lattice import AnyMixture, circles_of, marginal
from .moments import mean_and_variance


@hosted
def gaps(
    ours: Float[AnyArray, "*T 2 N"], theirs: Float[AnyArray, "*T 2 N"]
) -> Float[AnyArray, "*T 2 N"]:
    """Return the gaps between two `means_and_variances`, in units of the smaller spread, or inf."""
    xp = namespace(ours, theirs)
    found = xp.abs(ours - theirs) / xp.fmin(ours, theirs)[..., 1:, :] ** np.array([[0.5], [1]])
    return xp.where(xp.isnan(found), xp.inf, found)


@hosted
def means_and_variances(mixture: AnyMixture, coordinates: Coordinates) -> Float[AnyArray, "*T 2 N"]:
    """Return each variable's mean and variance. A periodic one has no tails, and gets ones."""
    xp, circles = namespace(mixture), circles_of(mixture)
    found = [
        xp.ones((*mixture.batch, 2))
        if circles[i]
        else xp.stack(mean_and_variance(bounds, *marginal(mixture, i)), axis=-1)
        for i, bounds in enumerate(coordinates.bounds)
    ]
    return xp.stack(found, axis=-1)
