"""Whether a process runs away to infinity in a finite time."""

from collections.abc import Sequence

import numpy as np

from .._control.stops import Time
from .._math.vectorised import Vectorised
from .._model.mean_field import force_and_diffusion
from .._model.operator import Operator
from .box import Box
from .variables import Variable

_DISTANCES = np.append(np.geomspace(0.5, 1e3, 34), 1e6)  # from a box's middle, in its widths


def time_to_infinity(operator: Operator, variables: Sequence[Variable], box: Box, t: Time) -> float:
    """Return about how soon the mean drift carries a face of the box off, along any of some lines.

    It is infinite unless that drift grows faster than the distance. The operator is in the user's
    variables.
    """
    xs = [variable.chart(ends)[0] for variable, ends in zip(variables, box, strict=True)]
    middle, widths, size = np.mean(xs, axis=1), np.ptp(xs, axis=1), len(xs)
    lines = np.vstack([np.eye(size), np.ones(size)])
    lines = np.vstack([lines, -lines])
    points = middle + np.multiply.outer(_DISTANCES, lines) * widths
    fields = (
        Vectorised(force_and_diffusion, operator, size) if operator.moves else operator.fields()
    )
    parts = fields.at(t, points.reshape(-1, size))[0].reshape(points.shape) * lines / widths
    speeds = parts.sum(axis=2)
    runs = (speeds[-2] > 0) & (speeds[-1] >= 2e3 * speeds[-2])
    if operator.moves:  # what one species gains from another runs out
        runs &= (parts[-1] >= 0).all(axis=1)
    times = np.trapezoid(1 / np.maximum(speeds[:-1], 1e-200), _DISTANCES[:-1], axis=0)
    runs &= operator.geometry.coordinates.contains(points[-1])
    return float(np.nan_to_num(times[runs], nan=0).min(initial=np.inf))
