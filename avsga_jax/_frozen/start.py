"""Any start, as weights on a lattice in a box that suits it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._control.engine import Problem
from .._density import pointwise
from .._density.counted import between, rounded_on_grid
from .._density.gaussians import Gaussians
from .._density.lattice import AnyMixture, Lattice, along_each
from .._density.lifted import is_exact
from .._density.start import NEGLIGIBLE_MASS, Point, carry_over
from .._ground.backend import Namespace, constant, either, namespace, retry
from .._ground.checks import is_traced
from .._model.coordinates import Coordinates, nearest_image
from .._model.ends import may_have_power_laws
from .box import FIRST_REACH, Box, Grid, Outline, Weights, around
from .integers import Integer
from .layout import count_joints, variables_of
from .variables import Periodic, Variable

Opening = tuple[Grid, Weights, Outline]

_IMAGES = (12, 3, 1, 1)  # periods on each side that a start is summed over, with 1 to 4 circles


def weights_of(
    mixture: AnyMixture, own: Coordinates, variables: Sequence[Variable], grid: Grid
) -> Weights:
    """Interpolate a mixture that is in its `own` coordinates. It is wrapped round each circle."""
    xp, integers = (
        namespace(mixture, grid.box),
        np.array([isinstance(v, Integer) for v in variables]),
    )
    circles, places, matrices = sum(isinstance(v, Periodic) for v in variables), [], []
    for i, (variable, axis) in enumerate(zip(variables, grid.axes, strict=True)):
        x, slope, _ = variable.chart(axis.nodes)
        matrix = axis.from_values * (slope * grid.lengths[i])
        if isinstance(variable, Periodic):
            middle = own.to_user(constant(namespace(mixture), mixture).rough().mean)[i]
            turns = np.arange(-_IMAGES[circles - 1], _IMAGES[circles - 1] + 1)[:, None]
            x = nearest_image(x, middle, variable.period) + variable.period * turns
            matrix = namespace(x).tile(matrix, len(turns))
        places.append(x.ravel())
        matrices.append(matrix)
    if not integers.any() or (isinstance(mixture, Lattice) and mixture.lift):
        return along_each(matrices, pointwise.pdf_on_grid(mixture, own, places))
    if isinstance(mixture, Gaussians):
        mixture = Gaussians(*(x[mixture.weights > 0] for x in mixture)) if xp is np else mixture
        return along_each(matrices, rounded_on_grid(mixture, own, places, integers))

    def along_axis(i: int) -> Any:
        x, centres, widths = places[i], mixture.centres[i], mixture.widths[i]
        if integers[i] and i not in mixture.integers:
            return matrices[i] @ between(own.select([i]), x - 0.5, x + 0.5, centres, widths)
        return either(
            i in mixture.integers and is_exact(widths[0]),
            lambda: variables[i].deposit(grid.box[i], centres),
            lambda: matrices[i] @ pointwise.on_axis(mixture, own, i, x),
        )

    return along_each(list(map(along_axis, range(len(places)))), mixture.table)


def rough_start(problem: Problem, mixture: AnyMixture) -> Gaussians:
    """Return about where the first mixture lies, in the working coordinates."""
    rough = constant(namespace(mixture), mixture).rough()
    return carry_over(rough, problem.start_coordinates, problem.operator.coordinates)


def known_opening(problem: Problem, sites: tuple[int, ...], tau: float) -> Opening | None:
    """Return the opening if the model's values have no part in it. It then needs no compiling."""
    operator, start = problem.operator, problem.start
    is_plain = not (operator.ends or (count_joints(operator) + may_have_power_laws(operator)).any())
    if (
        isinstance(start, Point)
        or is_traced(start)
        or operator.moves
        or operator.counts
        or not is_plain
    ):
        return None
    variables = variables_of(operator, problem.behaviour(), sites, closed=False, elastic=False)
    return opening(np, problem, start._gaussians, variables, tau)


def opening(
    xp: Namespace, problem: Problem, mixture: AnyMixture, variables: Sequence[Variable], tau: Any
) -> Opening:
    """Return the first mixture on a grid that suits it."""
    own, rough = problem.start_coordinates, rough_start(problem, mixture)

    def fitted(box: Box) -> Any:
        grid = Grid.of(variables, box)
        c = weights_of(mixture, own, variables, grid)
        # Only the tail that a Gaussian may have outside the domain is made up. More is an error.
        least = 1 - NEGLIGIBLE_MASS * (own != problem.operator.coordinates)
        least -= NEGLIGIBLE_MASS * problem.operator.integers.any()
        c = c / xp.clip(grid.mass(c), least, 1)
        outline = Outline.of(grid, c, tau)
        better = outline.refitted(variables, grid)
        return (grid, c, outline), better, (better != box).any()

    return retry(xp, fitted, around(variables, rough, FIRST_REACH), 4)
