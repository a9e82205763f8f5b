"""Densities in several variables, and their currents."""

from itertools import combinations_with_replacement

import numpy as np
from matplotlib.axes import Axes

from .._density.density import Density
from .._density.solution import Solution
from . import curves, views
from .views import Variable

_MOST_VARIABLES = 8
_ARROWS = 21
_GAP = 0.08  # between panels, as a share of one


def contours(result: Density | Solution, *variables: Variable, ax: Axes | None = None) -> Axes:
    """Draw contours of two variables' joint density. A solution is drawn at its last time.

    The lines enclose 50%, 90% and 99% of the probability.
    """
    whole = views.one_density(result)
    pair = views.choose(whole, variables, [2])
    ax = views.axes(ax)
    views.label(ax, *pair)
    if whole._is_point:
        ax.plot(*whole.marginal(*pair)._position, "o", color="#08306b")
        return ax
    points = views.mesh(whole, pair)
    grid = (points[..., 0], points[..., 1], np.asarray(whole.marginal(*pair).pdf(points)))
    if any(views.is_integer(whole.marginal(name)) for name in pair):  # no line lies between values
        ax.pcolormesh(*grid, cmap=views.COLOURS, vmin=0, rasterized=True)
        for axis, name in zip("xy", pair, strict=True):
            ax.locator_params(axis, integer=views.is_integer(whole.marginal(name)))
        return ax
    ordered = np.sort(grid[2], axis=None)
    outside = np.cumsum(ordered) / ordered.sum()
    levels = np.unique(ordered[np.searchsorted(outside, [0.01, 0.1, 0.5])])
    ax.contourf(*grid, levels=np.linspace(levels[0], 1.001 * ordered[-1], 25), cmap=views.COLOURS)
    ax.contour(*grid, levels=levels, colors="#08306b", linewidths=0.6)
    return ax


def marginals(result: Density | Solution, *variables: Variable, ax: Axes | None = None) -> Axes:
    """Draw a corner plot: each variable's density on the diagonal, and each pair's contours below.

    The panels fill `ax`, and are its `child_axes`. Name variables to draw only those.
    """
    whole = views.one_density(result)
    if len(variables or views.names_of(whole)) > _MOST_VARIABLES:
        raise ValueError(f"at most {_MOST_VARIABLES} variables fit in one picture; name those")
    names = views.choose(whole, variables, range(1, _MOST_VARIABLES + 1))
    n = len(names)
    ax = views.axes(ax, size=(2.5 + 1.3 * n,) * 2)
    ax.set_axis_off()
    spans = [views.span(whole.marginal(name)) for name in names]
    for column, row in combinations_with_replacement(range(n), 2):
        panel = ax.inset_axes((column / n, 1 - (row + 1) / n, (1 - _GAP) / n, (1 - _GAP) / n))
        if row == column:
            curves.density(whole, names[row], components=False, ax=panel)
            panel.set_yticks([])
        else:
            contours(whole, names[column], names[row], ax=panel).set_ylim(spans[row])
        panel.set_xlim(spans[column])
        panel.tick_params(labelbottom=row == n - 1, labelleft=column == 0)
        panel.xaxis.label.set_visible(row == n - 1)
        panel.yaxis.label.set_visible(column == 0)
    return ax


def current(result: Density | Solution, *, ax: Axes | None = None) -> Axes:
    """Draw the probability current: a curve in one variable, arrows over the contours in two."""
    whole = views.one_density(result)
    names = views.names_of(whole)
    if len(names) > 2:
        raise ValueError(
            f"the current is drawn in one or two variables, and this density has {len(names)}; "
            "evaluate `density.current(x)` on a plane of your choice"
        )
    if len(names) == 1:
        x = views.abscissae(whole)
        flow = np.asarray(whole.current(x))
        ax = views.axes(ax)
        ax.axhline(0, color="0.7", linewidth=0.8)
        ax.plot(x, flow[:, 0])
        views.label(ax, names[0], f"J({names[0]})")
        return ax
    points = views.mesh(whole, names, _ARROWS)
    flow = np.asarray(whole.current(points))
    # In cells per unit of time, so that arrows point the right way whatever the variables' units.
    speed = np.linalg.norm(flow / (points[1, 1] - points[0, 0]), axis=-1)
    shown = speed > 0.02 * speed.max()
    ax = contours(whole, ax=ax)
    # The arrows have no scale of their own, and in equilibrium show only the solver's error.
    ax.set_title(f"largest |J|: {np.linalg.norm(flow, axis=-1).max():.2g}", loc="right", size=9)
    if shown.any():
        size = {"angles": "xy", "scale_units": "xy", "scale": speed.max() / 1.5, "width": 0.004}
        ax.quiver(*points[shown].T, *flow[shown].T, color="C1", pivot="mid", zorder=3, **size)
    return ax
