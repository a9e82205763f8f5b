"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from ._plot.curves import compare, density
from ._plot.motion import animation
from ._plot.planes import contours, current, marginals
from ._plot.residuals import residuals
from ._plot.surfaces import surface

__all__ = [
    "animation",
    "compare",
    "contours",
    "current",
    "density",
    "marginals",
    "residuals",
    "surface",
]
