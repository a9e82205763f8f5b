"""The density of one variable over time."""

import numpy as np
from matplotlib.axes import Axes

from .._solver.solution import Solution
from . import canvas, views
from .views import Variable

_CELLS = 200


def surface(solution: Solution, *variable: Variable, ax: Axes | None = None) -> Axes:
    """P(x, t) as a surface. Given ordinary flat axes, it is drawn from above, with the mean.

    Of several variables, name the one to draw. A start far narrower than the rest is cut off.
    """
    solution = views.one_solution(solution, least=2)
    (name,) = views.choose(solution, variable, [1])
    marginal, ts = solution.marginal(name), np.asarray(solution.ts)
    edges = np.linspace(*views.span(marginal), _CELLS + 1)
    # The mean over each cell, since a narrow peak could fall between two points.
    heights = np.diff(np.asarray(marginal.cdf(edges)), axis=1) / np.diff(edges)
    x, top = (edges[1:] + edges[:-1]) / 2, views.ceiling(heights)
    axes = canvas.axes(ax, projection="3d")
    if axes.name == "3d":
        rows = min(len(ts), 200)
        grid = (*np.meshgrid(x, ts), np.minimum(heights, top))
        axes.plot_surface(*grid, cmap="viridis", rcount=rows, ccount=_CELLS // 2, antialiased=False)
        axes.locator_params(nbins=5)
        axes.view_init(elev=35, azim=-65)
        axes.set_box_aspect(None, zoom=0.92)  # or else the height's label falls off the figure
        axes.set_zlabel(f"P({name}, t)", **canvas.PLAIN)
        canvas.label(axes, name, "t")
        return axes
    image = axes.pcolormesh(
        ts, x, heights.T, cmap=canvas.COLOURS, vmin=0, vmax=top, rasterized=True
    )
    axes.plot(ts, np.asarray(marginal.mean)[:, 0], color="C1", linewidth=1.2)
    axes.set(xlim=(ts[0], ts[-1]), ylim=(edges[0], edges[-1]))
    extend = "max" if np.nanmax(heights) > top else "neither"
    bar = axes.figure.colorbar(image, ax=axes, extend=extend, pad=0.02)
    bar.set_label(f"P({name}, t)", **canvas.PLAIN)
    canvas.label(axes, "t", name)
    return axes
