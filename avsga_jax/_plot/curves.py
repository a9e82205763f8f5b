"""Curves: the density of one variable, and a fit's residuals and profiles."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from scipy.special import ndtri

from .._density.density import Density
from .._density.gaussians import Gaussians
from .._density.solution import Solution
from .._density.stack import positions
from .._inference.profiles import depth_of
from .._inference.result import Fit
from .._montecarlo.summary import Simulation
from . import views
from .views import Variable

_BARS = 300  # at most; past that a bar is the mean of several values
_EDGE = 1e-15  # nearer to 0 or 1 than this, a residual has no digits left


def density(
    result: Density | Solution,
    *variable: Variable,
    components: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a density, or a solution at its last time, with its weighted components dashed.

    A lattice has too many components to show, so they are left out. Counts are drawn as bars.

    With several variables, name the one to draw. `style`, such as `color` or `label`, applies to
    the curve.
    """
    whole = views.one_density(result)
    (name,) = views.choose(whole, variable, [1])
    marginal = whole.marginal(name)
    ax = views.axes(ax)
    views.label(ax, name, f"P({name})")
    if views.is_integer(marginal):
        edges = views.edges(marginal, _BARS)
        widths = np.diff(edges)
        heights = np.diff(np.asarray(marginal.cdf(edges))) / widths
        ax.bar(edges[:-1] + widths / 2, heights, widths * (0.8 if len(widths) < 60 else 1), **style)
        ax.locator_params("x", integer=True)
        return ax
    if whole._is_point:
        ax.axvline(marginal._position[0], **{"marker": "^", "markevery": [1], **style})
        ax.autoscale(axis="x")
        return ax
    x = views.abscissae(marginal)
    (curve,) = ax.plot(x, marginal.pdf(x), **{"zorder": 3, **style})
    curve.sticky_edges.y.append(0)
    if components and isinstance(marginal._gaussians, Gaussians) and marginal._gaussians.count > 1:
        ax.plot(x, _parts(marginal, x).T, color="0.55", linestyle="--", linewidth=0.8)
    return ax


def compare(
    result: Density | Solution,
    simulation: Simulation,
    *variable: Variable,
    components: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw a density, or a solution at its last time, over a histogram of the paths at that time.

    The error bars are two standard errors of the histogram.
    """
    whole = views.one_density(result)
    (name,) = views.choose(whole, variable, [1])
    t, samples = _samples(simulation, whole, name)
    low, high = views.span(whole.marginal(name))
    # Where the two disagree, the paths may lie outside the density's own range.
    low, high = min(low, np.quantile(samples, 0.01)), max(high, np.quantile(samples, 0.99))
    cells = (
        _BARS
        if views.is_integer(whole.marginal(name))
        else min(round(2 * len(samples) ** (1 / 3)), 60)
    )
    counts, edges = np.histogram(samples, views.edges(whole.marginal(name), cells, (low, high)))
    scale = len(samples) * np.diff(edges)
    ax = density(whole, name, components=components, ax=ax, label="solver")
    ax.set_ymargin(0.2)  # room for the legend
    ax.errorbar(
        (edges[1:] + edges[:-1]) / 2,
        counts / scale,
        2 * np.sqrt(counts) / scale,
        fmt="o",
        color="C3",
        markersize=3.5,
        markerfacecolor="none",
        elinewidth=0.7,
        zorder=4,
        label="Monte Carlo",
    )
    views.show_time(ax, t)
    views.legend(ax)
    return ax


def _parts(marginal: Density, x: Float[np.ndarray, " P"]) -> Float[np.ndarray, "K P"]:
    """Each weighted component, as a mixture of its own so that a bounded one is mapped too."""
    alone = Gaussians(*(np.asarray(part)[:, None] for part in marginal._gaussians.expanded()))
    return np.asarray(marginal._replace(_gaussians=alone).pdf(x))


def _samples(simulation: Any, whole: Density, name: str) -> tuple[float, Float[np.ndarray, " P"]]:
    if not isinstance(simulation, Simulation) or simulation.ts.ndim > 1:
        raise TypeError("the second argument must be one result of av.simulate")
    ts = np.asarray(simulation.ts)
    t = ts[-1] if whole.t is None else float(whole.t)
    row = int(abs(ts - t).argmin())
    if abs(ts[row] - t) > 4 * np.finfo(ts.dtype).eps * abs(t):
        raise ValueError(
            f"the density is at t = {t:g}, and the nearest time of the simulation is {ts[row]:g}; "
            "simulate with the same `ts`"
        )
    if whole.names and name not in simulation.names:
        raise ValueError(f"the simulation has no variable {name!r}; simulate the same model")
    column = (simulation.names if whole.names else views.names_of(whole)).index(name)
    samples = np.asarray(simulation.samples)[row, :, column]
    if np.isnan(samples).any():
        raise ValueError(f"paths had blown up by t = {t:g}; simulate with a smaller dt")
    if not (inside := np.asarray(simulation.passage_times) > ts[row]).any():
        raise ValueError(f"every path had been absorbed by t = {t:g}; simulate more paths")
    return t, samples[inside]


def residuals(fit: Fit, *variable: Variable, ax: Axes | None = None) -> Axes:
    """Draw a normal Q–Q plot of a fit's residuals. They follow the line if the model is right.

    With several observed variables, name those to draw; by default all are.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"this draws a fit, not {type(fit).__name__}")
    if not fit.names:
        raise ValueError("a fit whose `observe` is a function has no residuals; draw av.smooth")
    table = fit.residuals.reshape(len(fit.residuals), -1)
    columns = positions(variable or fit.names, fit.names, len(fit.names))
    ax = views.axes(ax)
    for column in columns:
        found = np.sort(table[~np.isnan(table[:, column]), column]).clip(_EDGE, 1 - _EDGE)
        expected = (np.arange(len(found)) + 0.5) / len(found)
        ax.plot(ndtri(expected), ndtri(found), ".", markersize=4, label=fit.names[column])
    ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    shown = ", ".join(fit.names[column] for column in columns)
    views.label(ax, "normal quantile", f"residual of {shown}")
    if len(columns) > 1:
        views.legend(ax)
    return ax


def profile(fit: Fit, name: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw a parameter's profile log-likelihood, and shade its interval at this level."""
    if not isinstance(fit, Fit):
        raise TypeError(f"this draws a fit, not {type(fit).__name__}")
    ends, (values, logliks) = fit.interval(name, level), fit.profile(name)
    ax = views.axes(ax)
    ax.plot(values, logliks)
    ax.axhline(fit.loglik - depth_of(level) ** 2 / 2, color="0.4", linewidth=0.8)
    low, high = np.where(np.isfinite(ends), ends, values[[0, -1]])
    ax.axvspan(low, high, alpha=0.15, linewidth=0, label=f"{100 * level:g}% interval")
    if values[-1] > 100 * values[0] > 0:
        ax.set_xscale("log")
    views.label(ax, name, "profile log-likelihood")
    views.legend(ax)
    return ax
