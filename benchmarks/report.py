"""Puts the figures that the benchmarks have left into the docs, and draws those of speed."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import results
from .quotes import PAGES
from .quoting import updated
from .speed import DEFAULT, FOUND, FROZEN, GRID, OURS, PYPDE

ROOT = Path(__file__).parents[1]
PICTURE = ROOT / "docs" / "images" / "speed.png"
_COLOURS = {OURS: "C0", DEFAULT: "C9", FROZEN: "C4", FOUND: "C6", GRID: "C1", PYPDE: "C2"}


def _rows(part: str, label: str) -> list[dict]:
    return [r for r in results.read(f"speed-{part}")["rows"] if r["label"] == label and "warm" in r]


def work_against_precision(ax: Axes, part: str) -> None:
    for label, colour in _COLOURS.items():
        if rows := _rows(part, label):
            ax.loglog(
                [r["error"] for r in rows],
                [r["warm"] for r in rows],
                "o",
                color=colour,
                label=label,
            )
    ax.set(title=part, xlabel="true L1 error", ylabel="warm time (s)")
    ax.set(xlim=(1e-6, 6e-2), ylim=(5e-4, 10))
    ax.minorticks_off()


def time_against_variables(ax: Axes) -> None:
    for label in (OURS, GRID):
        times = {int(r["setting"]["case"].split("-")[1]): r["warm"] for r in _rows("six", label)}
        ax.semilogy(list(times), list(times.values()), "o-", color=_COLOURS[label])
        ax.set_xticks(list(times))
    ax.set(title="six, to an L1 error of about 0.001", xlabel="variables", ylabel="warm time (s)")


if __name__ == "__main__":
    for name, quotes in PAGES.items():
        (ROOT / name).write_text(updated((ROOT / name).read_text("utf-8"), quotes()), "utf-8")
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    *panels, last, key = figure.subplots(2, 3).flat
    for ax, part in zip(panels, ("gene", "banana", "toggle", "dumbbell"), strict=True):
        work_against_precision(ax, part)
    time_against_variables(last)
    key.axis("off")
    key.legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=100)
