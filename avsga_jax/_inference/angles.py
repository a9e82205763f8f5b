"""The density of an observed angle: that on the line, summed over the angle's images."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Float

from .._ground.tracing import stop_gradient
from .._model.coordinates import nearest_image
from .._model.operator import Operator
from .transition import Score

MOST_ANGLES = 3  # since each multiplies the images by 17

# Images this many standard deviations apart sum to within 1e-5, so a wide density needs only some
# of them, and this many on each side then reach five standard deviations.
_SPACING, _TURNS = 1.25, 8


class Wrapped(NamedTuple):
    score: Score  # of the likeliest image
    end: Float[Array, "*rows N"]  # that image
    others: Float[Array, "*rows"]  # what the rest add to its log density


def wrapped(
    operator: Operator,
    score: Callable[[Float[Array, " N"]], Score],
    end: Float[Array, " N"],
    centre: Float[Array, " N"],
    log_width: Float[Array, " N"],
) -> Wrapped:
    if not (circles := operator.geometry.circles):
        return Wrapped(score(end), end, jnp.zeros(()))
    periods, (centre, width) = circles.periods, stop_gradient((centre, jnp.exp(log_width)))
    strides = jnp.maximum(jnp.floor(_SPACING * width / np.where(periods, periods, np.inf)), 1)
    each = [range(-_TURNS, _TURNS + 1) if period else [0] for period in periods]
    turns = np.array(list(itertools.product(*each)))
    images = nearest_image(end, centre, periods) + turns * strides * periods
    scores = jax.vmap(score)(images)
    best, total = jnp.argmax(scores.log), logsumexp(scores.log)
    # A residual is uniform if its image is drawn by its probability. The value's last digits draw.
    chance = jnp.sum(1e4 * np.pi * end / np.where(periods, periods, np.inf)) % 1
    drawn = jnp.argmax(jnp.cumsum(jnp.exp(stop_gradient(scores.log - total))) > chance)
    own = jax.tree.map(lambda leaf: leaf[best], scores)._replace(cdfs=scores.cdfs[drawn])
    return Wrapped(own, images[best], total - own.log + jnp.sum(jnp.log(strides)))
