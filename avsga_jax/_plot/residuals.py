"""A fit's residuals against what the right model would leave."""

from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes

from .._density.arguments import positions
from .._inference.result import Fit
from . import canvas
from .views import Variable

_EDGE = 1e-15  # nearer to 0 or 1 than this, a residual has no digits left


def residuals(fit: Fit, *variable: Variable, ax: Axes | None = None) -> Axes:
    """The residuals' normal quantiles against those expected. The right model follows the line.

    Of several observed variables, name those to draw; by default all are.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"this draws a fit, not {type(fit).__name__}")
    table = fit.residuals.reshape(len(fit.residuals), -1)
    columns = positions(variable or fit.names, fit.names, len(fit.names))
    quantile = np.vectorize(NormalDist().inv_cdf, otypes=[float])
    ax = canvas.axes(ax)
    for column in columns:
        found = np.sort(table[~np.isnan(table[:, column]), column]).clip(_EDGE, 1 - _EDGE)
        expected = (np.arange(len(found)) + 0.5) / len(found)
        ax.plot(quantile(expected), quantile(found), ".", markersize=4, label=fit.names[column])
    ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    shown = ", ".join(fit.names[column] for column in columns)
    canvas.label(ax, "normal quantile", f"residual of {shown}")
    if len(columns) > 1:
        canvas.legend(ax)
    return ax
