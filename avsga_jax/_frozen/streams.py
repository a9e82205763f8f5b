"""Mass that runs to an absorbing wall so fast that little of it is seen on the way.

A neuron's spike is such a stream. By the density alone, the box would end in the midst of it.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._control import tuning
from .._ground.tracing import stop_gradient
from .axes import Box, Variable
from .box import OUTWARDS, Outline, at_faces
from .weak_form import WeakForm, Weights


class Streams(NamedTuple):
    """At each face of a box."""

    masses: Float[Array, "N 2"]  # in the outermost spacing
    speeds: Float[Array, "N 2"]  # of the drift outwards, over the usual speed along that axis

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(*jnp.zeros((2, size, 2)))

    @classmethod
    def of(cls, variables: Sequence[Variable], box: Box, form: WeakForm, c: Weights) -> Self:
        variables, box, form, c = stop_gradient((variables, box, form, jnp.abs(c)))
        masses, spreads = at_faces(variables, box, c), jnp.diff(box)[:, 0] / 2 / tuning.FIRST_REACH

        def speeds(i: int, drift: Weights) -> Float[Array, " 2"]:
            both = jnp.abs(drift) + form.diffusion.get((i, i), 0) / spreads[i]
            usual = jnp.average(both, weights=c**2)  # squared, so that fast ripple does not count
            return OUTWARDS * at_faces(variables, box, drift * c)[i] / (masses[i] * usual + 1e-300)

        return cls(masses, jnp.stack([speeds(*pair) for pair in enumerate(form.drift)]))

    def added_to(self, outline: Outline, variables: Sequence[Variable], box: Box) -> Outline:
        """Up to a face by which enough mass passes unseen, and in a runaway up to the wall."""
        (masses, speeds), variables, box = stop_gradient((self, variables, box))
        speeds = jnp.where(jnp.stack([v.absorbs for v in variables]), speeds, 0)
        cases = [speeds > tuning.RUNAWAY, masses * (speeds - 1) > outline.level[:, None]]
        ends = [jnp.stack([v.walls for v in variables]), box]
        support, wide = (jnp.select(cases, ends, each) for each in (outline.support, outline.wide))
        return Outline(support, wide, outline.level)
