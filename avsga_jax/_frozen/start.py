"""Any start, as weights on a lattice in a box that suits it."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._control import tuning
from .._control.engine import Problem
from .._control.stepping import State
from .._control.stops import Stops, stops_of
from .._density import pointwise
from .._density.lattice import AnyMixture, along_each, outer
from .._density.start import NEGLIGIBLE_MASS, carry_over
from .._ground.tracing import nan_unless, stop_gradient
from .._model.coordinates import Coordinates, nearest_image
from . import box as boxes
from .axes import Axis, Box, Variable
from .propagator import Boxed, Diagnostics, Drain
from .weak_form import Weights, site_masses


def weights_of(
    mixture: AnyMixture, own: Coordinates, variables: Sequence[Variable], axes: Sequence[Axis]
) -> Weights:
    """By interpolation, of a mixture in its `own` coordinates. It is wrapped round each circle."""
    xs, slopes, _ = zip(
        *(v.to_user(a.nodes) for v, a in zip(variables, axes, strict=True)), strict=True
    )
    circles = sum(bool(v.period) for v in variables)
    middle = own.to_user(stop_gradient(mixture).rough().mean) if circles else [None] * len(xs)

    def images(variable: Variable, x: Array, centre: Any) -> Float[Array, "images n"]:
        if not variable.period:
            return x[None]
        turns = np.arange(-(most := tuning.IMAGES[circles - 1]), most + 1)[:, None]
        return nearest_image(x, centre, variable.period) + variable.period * turns

    places = list(map(images, variables, xs, middle))
    values = pointwise.pdf_on_grid(mixture, own, [x.ravel() for x in places])
    values = values.reshape(sum((x.shape for x in places), ())).sum(range(0, 2 * len(xs), 2))
    return along_each([axis.from_values for axis in axes], values * outer(slopes))


@eqx.filter_jit
def first_state(
    problem: Problem, variables: tuple[Variable, ...], tau: Float[Any, ""]
) -> tuple[State, Stops]:
    operator, own = problem.operator, problem.start_coordinates
    t, mixture, step = problem.first_mixture(tau)
    rough = carry_over(stop_gradient(mixture).rough(), own, operator.coordinates)

    def refit(search: tuple[Box, Weights], _: None) -> tuple[tuple[Box, Weights], None]:
        """The last box and its weights, after the next box has been found from them."""
        before = boxes.axes_in(variables, search[0])
        outline = boxes.Outline.of(before, search[1], tuning.FAINTEST * tau)
        box = boxes.refitted(variables, search[0], outline)
        return (box, weights_of(mixture, own, variables, boxes.axes_in(variables, box))), None

    box = boxes.around(variables, rough, tuning.FIRST_REACH)
    nothing = jnp.zeros([len(axis.nodes) for axis in boxes.axes_in(variables, box)])
    (box, c), _ = jax.lax.scan(refit, (box, nothing), length=tuning.FIRST_FITS)
    # Only the tail that a Gaussian may have outside the domain is made up. Any more is an error.
    mass = jnp.sum(site_masses(boxes.axes_in(variables, box), c))
    c /= jnp.clip(mass, 1 - NEGLIGIBLE_MASS * (own != operator.coordinates), 1)
    step = nan_unless(step, jnp.isfinite(sum(map(jnp.sum, rough))))
    drain = Drain.fresh(operator) if operator.geometry.exits else None
    state = State.at(t, Boxed(box, c, drain), Diagnostics.fresh(operator.size), step)
    return state, stops_of(operator, rough, problem.t0, problem.ts[-1])
