"""What of a result is drawn, over what range, and on which axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from .._density.density import Density
from .._density.lattice import circles_of, integers_of
from .._density.solution import Solution
from .._density.stack import Stack, positions
from .._density.start import Point
from .._ground.backend import to_host
from .._model.coordinates import outwards

Variable = str | int

_TAIL = 5e-4  # the probability left out of the picture on each side
_FAINT = 100
_MARGIN = 0.08
_POINTS = 300
_CELLS = 120
COLOURS = "Blues"
# Without these a name with $ or \ in it would be read as mathematics or as TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def one_density(result: Any) -> Density:
    """A density, or a solution's last."""
    if isinstance(result, Point):
        raise TypeError("a point has no density to draw; solve from it first")
    if isinstance(result, Solution):
        result = one_solution(result)[-1]
    if not isinstance(result, Density):
        raise TypeError(f"this draws a density or a solution, not {type(result).__name__}")
    if result._shape:
        raise ValueError(f"this is a batch of densities of shape {result._shape}; draw one")
    if np.isnan(result._mean).any():
        raise ValueError("this density is NaN, as its solve failed; draw an earlier time")
    return result


def one_solution(result: Any, least: int = 1) -> Solution:
    if not isinstance(result, Solution):
        raise TypeError(f"this draws a solution, not {type(result).__name__}")
    if len(result._shape) > 1:
        raise ValueError("this is a sweep; draw one of its members, as in result[0]")
    if len(result) < least:
        raise ValueError(f"this needs a solution at {least} or more times; solve with more `ts`")
    if np.isnan(result._mean).all():
        raise ValueError("this solution is NaN at every time, as its solve failed")
    return result


def names_of(result: Stack) -> tuple[str, ...]:
    return result.names or tuple(f"x{i}" for i in range(result._size))


def choose(result: Stack, variables: Sequence[Variable], counts: Sequence[int]) -> list[str]:
    """The names of the variables to draw. None need be given if the result has no others."""
    names = names_of(result)
    chosen = [names[i] for i in positions(variables or names, names, len(names))]
    if len(chosen) not in counts:
        example = ", ".join(map(repr, names[: counts[-1]]))
        remedy = f"name them, as in {example}" if len(names) >= counts[0] else "use plot.density"
        wanted = " or ".join(map(str, counts))
        raise ValueError(
            f"this draws {wanted} variable(s), not {len(chosen)} ({', '.join(chosen)}); {remedy}"
        )
    return chosen


def is_integer(marginal: Stack) -> bool:
    return bool(integers_of(marginal._gaussians, 1)[0])


def edges(
    marginal: Stack, cells: int, ends: tuple[float, float] | None = None
) -> Float[np.ndarray, " _"]:
    """The edges of up to so many equal cells over its range. An integer's hold whole values."""
    low, high = ends or span(marginal)
    if not is_integer(marginal):
        return np.linspace(low, high, cells + 1)
    unit = np.ravel(marginal._gaussians.lift or 1)[0]  # type: ignore[union-attr]
    low, step = np.floor(low + 0.5) - 0.5, np.ceil((high - low) / cells)
    step = np.ceil(step / unit) * unit if step > 1 else 1
    return low + step * np.arange(np.ceil((high - low) / step) + 1)


def span(marginal: Stack) -> tuple[float, float]:
    """The range that holds nearly all of one variable's probability, at all of the times."""
    quantiles = _quantiles(marginal)
    if is_integer(marginal):
        return np.nanmin(quantiles) - 0.5, np.nanmax(quantiles) + 0.5
    # Quantiles far apart mean a density too low to see, as in a heavy tail.
    gaps = np.diff(quantiles)
    seen = gaps <= _FAINT * np.median(gaps, axis=-1, keepdims=True)
    low, high = quantiles[..., :-1][seen].min(), quantiles[..., 1:][seen].max()
    circle = circles_of(marginal._gaussians)[0]
    ends, margin = circle or marginal._coordinates.bounds[0], _MARGIN * (high - low)
    margin = np.inf if circle else margin
    first, last = (np.asarray(outwards(to_host(marginal._frame), end)) for end in ends)
    return max(low - margin, np.nanmin(first)), min(high + margin, np.nanmax(last))


def abscissae(marginal: Stack) -> Float[np.ndarray, " P"]:
    """Points for a curve: evenly spaced ones, and as many again where the probability is."""
    ends = span(marginal)
    return np.sort(np.append(np.linspace(*ends, _POINTS), _quantiles(marginal).clip(*ends)))


def mesh(result: Stack, pair: Sequence[str], cells: int = _CELLS) -> Float[np.ndarray, "Y X 2"]:
    """The centres of equal cells that cover two variables' ranges."""
    cuts = [edges(result.marginal(name), cells) for name in pair]
    return np.stack(np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in cuts)), axis=-1)


def ceiling(values: Float[np.ndarray, "T ..."]) -> float:
    """The top of a scale for all times. It cuts off a narrow start, which would dwarf the rest."""
    peaks = values.reshape(len(values), -1).max(axis=1)
    return float(min(np.nanmax(peaks), 1.5 * np.nanquantile(peaks, 0.8, method="lower")))


def _quantiles(marginal: Stack) -> np.ndarray:
    return np.asarray(marginal.quantile(np.linspace(_TAIL, 1 - _TAIL, _POINTS)))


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
    for text in ax.legend(edgecolor="none").get_texts():
        text.set(**PLAIN)


def show_time(ax: Axes, t: Any) -> None:
    if t is not None:
        ax.set_title(f"t = {float(t):g}")
