"""The density of a passage time."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes

from .._density.passage import Passage, find_end
from .._ground.checks import as_floats
from . import views

_POINTS = 400
_SHOWN = 0.995  # of the passages, unless the tail is so heavy that the rest would be a sliver
_MOST_MEDIANS = 12


def passage(
    passage: Passage, times: Any = None, ends: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the passage-time density of each end, over a histogram of `times` if those are given.

    `ends` has an end's name for each time, or `"none"` for a trial that was still inside, or else
    is a simulation's `passage_ends`. With `times` and no `ends`, the ends are drawn together.
    """
    if not isinstance(passage, Passage) or passage._t0.ndim:
        raise TypeError(f"this draws one result of av.first_passage, not {passage!r:.60}")
    if times is None and ends is not None:
        raise ValueError("`ends` says where each of `times` ended; give those too")
    t, together = _abscissae(passage), times is not None and ends is None
    if times is not None:
        times = np.ravel(as_floats(times, "times"))
        places = np.zeros(len(times), int) if together else _places(ends, passage.ends, len(times))
        censored = (places < 0) & np.isfinite(times)
        last = min(t[-1], np.nanmax(times)) if censored.any() else t[-1]
        bins = np.linspace(t[0], last, min(round(3 * len(times) ** (1 / 3)), 80) + 1)
        shares = _shares(times, censored)
    ax = views.axes(ax)
    for number, end in enumerate([None] if together else passage.ends):
        (curve,) = ax.plot(t, passage.pdf(t, end), label=end, zorder=3)
        curve.sticky_edges.y.append(0)
        if times is not None and len(times):
            masses, _ = np.histogram(times, bins, weights=shares * (places == number))
            ax.stairs(masses / np.diff(bins), bins, fill=True, color=curve.get_color(), alpha=0.25)
    ax.set_xlim(t[0], t[-1])
    views.label(ax, "t", "density of the passage time")
    if not together and len(passage.ends) > 1:
        views.legend(ax)
    return ax


def _abscissae(passage: Passage) -> Float[np.ndarray, " P"]:
    """Evenly spaced times, and those that the solver needed."""
    t0, edges = float(passage._t0), np.asarray(passage._hazards.edges)
    reached = np.asarray(passage.cdf(t0 + edges))
    if not reached[-1] > 0:
        raise ValueError("there is no passage to draw, as its probability is 0 or NaN")
    median, last = edges[np.searchsorted(reached, reached[-1] * np.array([0.5, _SHOWN]))]
    last = min(last, _MOST_MEDIANS * median)
    return t0 + np.union1d(np.linspace(0, last, _POINTS), edges[edges < last])


def _shares(
    times: Float[np.ndarray, " trials"], censored: Bool[np.ndarray, " trials"]
) -> Float[np.ndarray, " trials"]:
    """Kaplan and Meier's: a censored trial hands its share on to those that last longer."""
    order, shares = np.lexsort((censored, times)), np.empty(len(times))
    later = np.maximum(np.arange(len(times))[::-1], 1)
    shares[order] = np.cumprod(1 + censored[order] / later) / len(times)
    return shares


def _places(ends: Any, known: tuple[str, ...], count: int) -> Int[np.ndarray, " trials"]:
    given = np.ravel(ends)
    if len(given) != count:
        raise ValueError(f"there are {count} times and {len(given)} ends; give one end for each")
    if given.dtype.kind == "i":
        return given
    return np.array([-1 if end == "none" else find_end(end, known) for end in given.tolist()])
