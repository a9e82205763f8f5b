"""`avsga stationary`."""

from argparse import Namespace
from time import perf_counter

import numpy as np
from matplotlib.figure import Figure

from .. import plot
from .._analysis.stationary import Stationary, stationary
from .._density.describe import text_table
from .._files.results import save
from . import output
from .model_file import ModelFile

_FILES = ("stationary.npz", "moments.csv", "stationary.png")


def run(arguments: Namespace) -> output.Report:
    file = ModelFile(arguments.model)
    model, start = file.model(), file.start() if file.has_start else None
    targets = output.prepare(arguments.out, _FILES, file.sources)

    output.say(f"Finding the stationary density of {file.path}")
    began = perf_counter()
    with file.reading("[stationary]"):
        density = stationary(model, start, **file.settings("stationary", "method"))
    fields = ("names", "mean", "cov", "error", "components", "method", "ok")
    figures = {field: getattr(density, field) for field in fields}
    figures["seconds"] = perf_counter() - began
    table = {"variable": density.names, "mean": density.mean, "sd": np.sqrt(np.diag(density.cov))}
    if targets:
        save(targets[0], density)
        output.write_csv(targets[1], table)
        output.write_picture(targets[2], _picture(density))
    text = f"{output.verdict(density, density.method, figures['seconds'])}\n\n{text_table(table)}"
    return output.Report(figures, text).with_files(targets)


def _picture(density: Stationary) -> Figure:
    names = (density.names or ())[: output.MOST_DRAWN]
    figure = output.figure(density, 3.5 + 1.5 * len(names), 2.5 + 1.5 * len(names))
    (plot.marginals if names[1:] else plot.density)(density, *names, ax=figure.subplots())
    return figure
