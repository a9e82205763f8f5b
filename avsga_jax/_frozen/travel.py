"""A box in one variable that travels and widens within a step.

A density that is carried along, or that spreads from a point, then hardly changes in its box, and
so takes long steps. Noise adds to a variance steadily, and the box's squared length follows.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from .._control.stops import Time
from .._ground.backend import AnyArray, namespace, totals
from .box import FIRST_REACH, Grid, Weights
from .weak_form import WeakForm


class Travel(NamedTuple):
    """How the box moves in unit time, which `over` makes the time of one step."""

    centre: Float[AnyArray, ""] = np.float64(0)  # in z, at the start
    shift: Float[AnyArray, ""] = np.float64(0)
    gain: Float[AnyArray, ""] = np.float64(0)  # the share that is added to the squared length
    bend: Float[AnyArray, ""] = np.float64(0)  # the rate at which the shift's own speed grows

    @classmethod
    def of(cls, grid: Grid, form: WeakForm, c: Weights, speeds: Any, gap: Time) -> Self:
        """Return what suits a density, whose form is that of a box with these `speeds`.

        The box widens if the drift hardly holds the noise back, and the variance doubles within the
        `gap` between saved times. It also follows a density that moves far more than it spreads.
        """
        xp, nodes, length = namespace(c), grid.axes[0].nodes, grid.lengths[0]
        weights, drift, noise = (
            grid.masses * c / grid.mass(c),
            form.drift(0) + speeds,
            form.diffusion(0),
        )
        centre, mean, diffusion = totals(xp, weights * nodes, weights * drift, weights * noise)
        offsets, spreads = (nodes - centre) / length, abs(drift - mean) + 2 * FIRST_REACH * noise
        parts = weights * drift * offsets, weights * offsets**2, abs(weights) * spreads
        pull, variance, spread = totals(xp, *parts)
        gain = 2 * (diffusion + pull) / variance
        widens = (abs(pull) < diffusion / 2) & (gain * gap > 1)
        runs = abs(mean) > 10 * spread
        shift, bend = mean * length * (widens | runs), xp.where(runs, pull / variance, 0)
        return cls(centre, shift, xp.where(widens | (runs & (gain > 0)), gain, 0), bend)

    @property
    def is_still(self) -> bool:
        """Whether it is known not to move, which spares NumPy some work."""
        return namespace(self.shift, self.gain) is np and not (self.shift or self.gain)

    def over(self, h: Time) -> Self:
        return self._replace(shift=self.shift * h, gain=self.gain * h, bend=self.bend * h)

    def _way(self, time: Any) -> AnyArray:
        """Return how far the centre has gone, as it would under a linear drift."""
        bend = self._bend
        return self.shift * namespace(bend, time).expm1(bend * time) / bend

    @property
    def _bend(self) -> AnyArray:
        return namespace(self.bend).minimum(self.bend, 3) + 1e-30

    def moved(self, z: AnyArray, start: Any, end: Any) -> AnyArray:
        """Return where the places that are at z at one time are at another."""
        if self.is_still:
            return z
        widened = ((1 + self.gain * end) / (1 + self.gain * start)) ** 0.5 - 1
        return (
            z + self._way(end) - self._way(start) + (z - self.centre - self._way(start)) * widened
        )

    def ended(self, grid: Grid) -> Grid:
        """Return the grid at the end. It has met no wall, and so keeps its matrices."""
        axis = grid.axes[0]._replace(nodes=self.moved(grid.axes[0].nodes, 0, 1))
        return Grid(self.moved(grid.box, 0, 1), (axis,), grid.masses)

    def along(self, grid: Grid, times: Float[AnyArray, " S"]) -> tuple[Grid, AnyArray]:
        """Return the grid with an axis for the times, and its nodes' speeds in its own lengths."""
        (axis,), times = grid.axes, times[:, None]
        nodes, box = (self.moved(z, 0, times) for z in (axis.nodes, grid.box[..., None, None]))
        widening = (axis.nodes - self.centre) * self.gain / (2 * (1 + self.gain * times) ** 0.5)
        moving = Grid(box, (axis._replace(nodes=nodes),), grid.masses)
        speed = self.shift + self._bend * self._way(times)
        return moving, (speed + widening) / moving.lengths[0]

    def clock(self, shares: Float[np.ndarray, " S"]) -> tuple[AnyArray, AnyArray]:
        """Return the times of a step's stages, and their slopes, by which noise acts steadily."""
        xp, gain = namespace(self.gain), self.gain + 1e-30
        times = xp.expm1(xp.log1p(gain) * shares) / gain
        return times, (1 + gain * times) * xp.log1p(gain) / gain

    def share(self, time: Float[AnyArray, "*S"]) -> Float[AnyArray, "*S"]:
        """Return the share of a step at which its `clock` shows this time."""
        xp, gain = namespace(self.gain, time), self.gain + 1e-30
        return xp.log1p(gain * time) / xp.log1p(gain)
