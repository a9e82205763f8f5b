"""A solution as a film."""

from collections.abc import Callable

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from .._solver.solution import Solution
from . import canvas, views
from .views import Variable

_POINTS = 600


def animation(
    solution: Solution, *variables: Variable, fps: float = 20, ax: Axes | None = None
) -> FuncAnimation:
    """The density of one or two variables, with a frame for each of the solution's times.

    Keep it by `.save("run.gif")`, or show it in a notebook by `HTML(film.to_jshtml())`.
    """
    solution = views.one_solution(solution)
    names = views.choose(solution, variables, [1, 2])
    if not 0 < fps < np.inf:
        raise ValueError(f"fps must be a positive number, not {fps!r}")
    axes = canvas.axes(ax)
    show = (_curve if len(names) == 1 else _image)(solution, names, axes)
    ts = np.asarray(solution.ts)

    def frame(i: int) -> tuple[()]:
        show(i)
        canvas.show_time(axes, ts[i])
        return ()

    frame(0)
    return FuncAnimation(axes.figure, frame, len(ts), interval=1000 / fps)


def _curve(solution: Solution, names: list[str], ax: Axes) -> Callable[[int], None]:
    marginal = solution.marginal(*names)
    edges = np.linspace(*views.span(marginal), _POINTS + 1)
    heights = np.diff(np.asarray(marginal.cdf(edges)), axis=1) / np.diff(edges)
    (curve,) = ax.plot((edges[1:] + edges[:-1]) / 2, heights[0])
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.05 * views.ceiling(heights)))
    canvas.label(ax, names[0], f"P({names[0]})")
    return lambda i: curve.set_ydata(heights[i])


def _image(solution: Solution, names: list[str], ax: Axes) -> Callable[[int], None]:
    points = views.mesh(solution, names)
    heights = np.asarray(solution.marginal(*names).pdf(points))
    scale = {"cmap": canvas.COLOURS, "vmin": 0, "vmax": views.ceiling(heights)}
    image = ax.pcolormesh(points[..., 0], points[..., 1], heights[0], **scale)  # type: ignore[arg-type]
    canvas.label(ax, *names)
    return lambda i: image.set_array(heights[i])
