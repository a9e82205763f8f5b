"""A solution over time, as a surface or as a film."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from .._density.solution import Solution
from . import views
from .views import Variable

_CELLS = 200
_POINTS = 600
_BANDS = np.array([0.5, 0.8, 0.95])


def surface(solution: Solution, *variable: Variable, ax: Axes | None = None) -> Axes:
    """Draw P(x, t) as a surface, or on 2D axes as a colour map with the mean.

    With several variables, name the one to draw. The peak of a very narrow start is clipped.
    """
    solution = views.one_solution(solution, least=2)
    (name,) = views.choose(solution, variable, [1])
    marginal, ts = solution.marginal(name), np.asarray(solution.ts)
    edges = views.edges(marginal, _CELLS)
    # The mean over each cell, since a narrow peak could fall between two points.
    heights = np.diff(np.asarray(marginal.cdf(edges)), axis=1) / np.diff(edges)
    x, top = (edges[1:] + edges[:-1]) / 2, views.ceiling(heights)
    axes = views.axes(ax, projection="3d")
    _mark_point(solution, name, axes, "C1")
    if axes.name == "3d":
        rows = min(len(ts), 200)
        grid = (*np.meshgrid(x, ts), np.minimum(heights, top))
        axes.plot_surface(*grid, cmap="viridis", rcount=rows, ccount=_CELLS // 2, antialiased=False)
        axes.locator_params(nbins=5)
        axes.view_init(elev=35, azim=-65)
        axes.set_box_aspect(None, zoom=0.92)  # or else the height's label falls off the figure
        axes.set_zlabel(f"P({name}, t)", labelpad=10, **views.PLAIN)
        views.label(axes, name, "t")
        return axes
    image = axes.pcolormesh(ts, x, heights.T, cmap=views.COLOURS, vmin=0, vmax=top, rasterized=True)
    axes.plot(ts, np.asarray(marginal.mean)[:, 0], color="C1", linewidth=1.2)
    axes.set(xlim=(ts[0], ts[-1]), ylim=(edges[0], edges[-1]))
    extend = "max" if np.nanmax(heights) > top else "neither"
    bar = axes.figure.colorbar(image, ax=axes, extend=extend, pad=0.02)
    bar.set_label(f"P({name}, t)", **views.PLAIN)
    views.label(axes, "t", name)
    return axes


def fan(solution: Solution, *variable: Variable, data: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the median over time, in bands that hold 50%, 80% and 95% of the probability.

    `data`, with one value for each time, are drawn under the bands.
    """
    solution = views.one_solution(solution, least=2)
    (name,) = views.choose(solution, variable, [1])
    ts, axes = np.asarray(solution.ts), views.axes(ax)
    if data is not None:
        if np.shape(data) not in [ts.shape, (len(ts), 1)]:
            raise ValueError(
                f"data has shape {np.shape(data)}; give one value for each of {len(ts)} times"
            )
        axes.plot(ts, np.ravel(data), ".", color="0.5", markersize=3, zorder=0, label="data")
    levels = 0.5 + np.array([*-_BANDS[::-1], 0, *_BANDS]) / 2
    quantiles = np.asarray(solution.marginal(name).quantile(levels)).T
    (median,) = axes.plot(ts, quantiles[len(_BANDS)], label="median")
    for i, share in reversed(list(enumerate(_BANDS[::-1]))):
        style = {"color": median.get_color(), "alpha": 0.12 * (i + 1), "linewidth": 0}
        axes.fill_between(ts, quantiles[i], quantiles[-1 - i], label=f"{share:.0%}", **style)
    _mark_point(solution, name, axes, median.get_color())
    axes.set_xlim(ts[0], ts[-1])
    views.label(axes, "t", name)
    views.legend(axes)
    return axes


def _mark_point(solution: Solution, name: str, ax: Axes, colour: Any) -> None:
    """A start from a point, which has no density to draw."""
    start = solution.marginal(name)[0]
    if start._is_point:
        t, x = float(solution.ts[0]), start._position[0]
        place = (x, t, 0) if ax.name == "3d" else (t, x)
        style: dict[str, Any] = {"color": colour, "clip_on": False, "in_layout": False, "zorder": 5}
        ax.plot(*np.array(place)[:, None], "o", **style)


def animation(
    solution: Solution, *variables: Variable, fps: float = 20, ax: Axes | None = None
) -> FuncAnimation:
    """Animate the density of one or two variables, with a frame for each of the solution's times.

    Save the result with `.save("run.gif")`, or show it in a notebook with `HTML(film.to_jshtml())`.
    """
    solution = views.one_solution(solution)
    names = views.choose(solution, variables, [1, 2])
    if not 0 < fps < np.inf:
        raise ValueError(f"fps must be a positive number, not {fps!r}")
    axes = views.axes(ax)
    show = (_curve if len(names) == 1 else _image)(solution, names, axes)
    ts = np.asarray(solution.ts)

    def frame(i: int) -> tuple[()]:
        show(i)
        views.show_time(axes, ts[i])
        return ()

    frame(0)
    return FuncAnimation(axes.figure, frame, len(ts), interval=1000 / fps)


def _curve(solution: Solution, names: list[str], ax: Axes) -> Callable[[int], None]:
    marginal = solution.marginal(*names)
    edges = views.edges(marginal, _POINTS)
    heights = np.diff(np.asarray(marginal.cdf(edges)), axis=1) / np.diff(edges)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.05 * views.ceiling(heights)))
    views.label(ax, names[0], f"P({names[0]})")
    if views.is_integer(marginal):
        bars = ax.stairs(heights[0], edges, fill=True)
        return lambda i: bars.set_data(heights[i])
    (curve,) = ax.plot((edges[1:] + edges[:-1]) / 2, heights[0])
    return lambda i: curve.set_ydata(heights[i])


def _image(solution: Solution, names: list[str], ax: Axes) -> Callable[[int], None]:
    points = views.mesh(solution, names)
    heights = np.asarray(solution.marginal(*names).pdf(points))
    scale = {"cmap": views.COLOURS, "vmin": 0, "vmax": views.ceiling(heights)}
    image = ax.pcolormesh(points[..., 0], points[..., 1], heights[0], **scale)  # type: ignore[arg-type]
    views.label(ax, *names)
    return lambda i: image.set_array(heights[i])
