"""The search for one closed box that holds a whole series."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .._ground.backend import Namespace, constant, retry
from .box import Box, Grid, Outline, Weights, allowed, union
from .variables import OUTWARDS, Variable

T = TypeVar("T")

_MOST_BOXES, _GROWTH = 16, 0.5  # that are tried, and the share by which a crowded side grows
_FAINT = 100  # times the mass that a following box would count, since this one is moved no more
_COARSE = 0.01  # the roughness from which ripple may crowd the faces


def in_one_box(
    xp: Namespace,
    variables: Sequence[Variable],
    run: Callable[[Grid], tuple[T, Weights]],
    first: Box,
    least: Box,
    tau: float,
) -> T:
    """Run in one box after another, until one suits the density that `run` also returns.

    The search begins with the `first` box, and every box holds the `least`.
    """

    def attempt(boxes: tuple[Box, Box]) -> tuple[T, tuple[Box, Box], Any]:
        """A side that has once been crowded stays out past `least`, so the search must end."""
        box, least = boxes
        found, usual = run(grid := Grid.of(variables, box))
        outline = Outline.of(grid, usual, np.float64(_FAINT * tau), evolves=False)
        wanted = outline.refitted(variables, grid, _GROWTH)
        crowded, lengths = outline.crowded(grid), grid.lengths[:, None]
        least = xp.where(crowded, box + OUTWARDS * lengths / 10, least)
        better = constant(xp, allowed(variables, union(wanted, least)))
        # Where the lattice is too coarse, ripple crowds the faces, and more so in a wider box.
        roughness = outline.roughness[:, None]
        is_real = (roughness < _COARSE) | (outline.at_faces > roughness / 10)
        gains = (crowded & is_real) | (OUTWARDS * (box - better) > lengths / 10)
        return found, (better, constant(xp, least)), (gains & (better != box)).any()

    return retry(xp, attempt, constant(xp, (first, least)), _MOST_BOXES)
