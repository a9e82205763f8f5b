"""The paper's figures, each with K = 16 beside the paper's own K."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plot
from .._math.pade import pade
from .._model.signals import rossler
from . import cases
from .cases import ALPHA
from .runs import MORE, Outcome, Run

_SYSTEMS = {"gene": "Gene regulation", "soft": "Soft bistable system, Padé [3/3]"}
_ORDERS = ((2, 2), (3, 3), (4, 4), (5, 5), (7, 7))


def draw(outcomes: Sequence[Outcome]) -> Iterator[tuple[str, Figure]]:
    """Each figure for which there are cases, with its name."""
    yield "signals", _signals()
    yield "pade", _approximants()
    for system, title in _SYSTEMS.items():
        own = [each for each in outcomes if each.case.system == system and each.paper]
        if still := [each for each in own if not each.case.driven]:
            yield f"{system}_stationary", _densities(still, f"{title}: stationary densities")
        if driven := [each for each in own if each.case.driven]:
            yield f"{system}_surfaces", _surfaces(driven, f"{title}: chaotic drive, K = {MORE}")
            yield f"{system}_monte_carlo", _densities(driven, f"{title}: t = 100")
            if system == "gene":
                yield "gene", _overview(driven[len(driven) // 2])
    if beyond := [each for each in outcomes if not each.paper]:
        yield "gene_small_noise", _densities(beyond, "Gene regulation with less noise")


def _figure(width: float, height: float, title: str | None = None) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    if title:
        figure.suptitle(title)
    return figure


def _signals() -> Figure:
    figure, t = _figure(9, 3, f"Chaotic input signals, α = {ALPHA:g}"), np.linspace(0, 100, 2001)
    for ax, omega in zip(figure.subplots(1, 2, sharey=True), (0.25, 0.5), strict=True):
        ax.plot(t, rossler(ALPHA, omega)(t))
        ax.set(xlabel="t", ylabel="I(t)", title=f"ω = {omega:g}", xlim=(0, 100))
    return figure


def _approximants() -> Figure:
    figure, x = _figure(6, 4, "Padé approximants of tanh"), np.linspace(-10, 10, 801)
    ax = figure.subplots()
    ax.plot(x, np.tanh(x), color="black", linewidth=2, label="tanh")
    for m, n in _ORDERS:
        ax.plot(x, pade(jnp.tanh, m, n)(x), linewidth=1.2, label=f"[{m}/{n}]")
    ax.set(xlabel="x", xlim=(-10, 10))
    ax.legend(frameon=False)
    return figure


def _densities(outcomes: Sequence[Outcome], title: str) -> Figure:
    """A column for each case, with the paper's K above and more components below."""
    columns = [[run for run in (each.paper, each.more) if run] for each in outcomes]
    rows = len(columns[0])
    figure = _figure(0.5 + 3.8 * len(columns), 0.9 + 2.7 * rows, title)
    panels = figure.subplots(rows, len(columns), squeeze=False, sharex="col", sharey="col")
    for outcome, runs, axes in zip(outcomes, columns, panels.T, strict=True):
        for run, ax in zip(runs, axes, strict=True):
            _panel(outcome, run, ax)
    entries: dict[str, Any] = {}
    for ax in panels.flat:
        handles, labels = ax.get_legend_handles_labels()
        entries |= zip(labels, handles, strict=True)
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, frameon=False)
    return figure


def _panel(outcome: Outcome, run: Run, ax: Axes) -> None:
    case, x = outcome.case, cases.grid(outcome.case)
    if outcome.simulation is None:
        plot.density(run.solution, ax=ax, label="solver")
        shown = outcome.exact > 1e-3 * outcome.exact.max()
        ax.plot(x[shown], outcome.exact[shown], color="C3", linewidth=4, alpha=0.35, label="exact")
        if case.system == "soft":
            exact = cases.stationary(case, "tanh")[shown]
            ax.plot(x[shown], exact, color="black", linestyle=":", label="exact with tanh itself")
    else:
        plot.compare(run.solution, outcome.simulation, components=True, ax=ax)
        ax.legend().remove()
    ax.plot([], [], color="0.55", linestyle="--", linewidth=0.8, label="components")
    ax.set_title(f"{case.title}, K = {run.solution.components}: L1 {run.error:.0e}", fontsize=10)


def _surfaces(outcomes: Sequence[Outcome], title: str) -> Figure:
    figure = _figure(4.4 * len(outcomes), 4.3, title)
    for column, outcome in enumerate(outcomes, 1):
        ax = figure.add_subplot(1, len(outcomes), column, projection="3d")
        plot.surface(outcome.more.solution, ax=ax).set_title(outcome.case.title, fontsize=10)
    return figure


def _overview(outcome: Outcome) -> Figure:
    assert outcome.simulation is not None
    figure, solution = _figure(8.6, 3.1), outcome.more.solution
    left, right = figure.subplots(1, 2, width_ratios=(5, 4))
    plot.surface(solution, ax=left).set_title("A gene switch under a chaotic drive")
    plot.compare(solution, outcome.simulation, components=True, ax=right)
    right.set_title(f"t = 100: a sum of {solution.components} Gaussians")
    return figure
