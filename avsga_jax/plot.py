"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from ._plot.curves import compare, density, profile, residuals
from ._plot.evolution import animation, fan, surface
from ._plot.passage import passage
from ._plot.planes import contours, current, marginals

__all__ = [
    "animation",
    "compare",
    "contours",
    "current",
    "density",
    "fan",
    "marginals",
    "passage",
    "profile",
    "residuals",
    "surface",
]
