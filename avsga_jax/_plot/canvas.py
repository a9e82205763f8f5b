"""Axes, and labels in which a user's names stay plain text."""

from typing import Any

from matplotlib.axes import Axes

COLOURS = "Blues"
# Without these a name with $ or \ in it would be read as mathematics or as TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes(ax: Axes | None, size: tuple[float, float] | None = None, **options: Any) -> Any:
    if ax is None:
        # Importing pyplot chooses a backend, which a caller who brings axes may not want.
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained").add_subplot(**options)
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax


def label(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, **PLAIN)
    ax.set_ylabel(y, **PLAIN)


def legend(ax: Axes) -> None:
    for text in ax.legend(frameon=False).get_texts():
        text.set(**PLAIN)


def show_time(ax: Axes, t: Any) -> None:
    if t is not None:
        ax.set_title(f"t = {float(t):g}")
