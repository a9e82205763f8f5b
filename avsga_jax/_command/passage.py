"""`avsga passage`."""

from argparse import Namespace
from time import perf_counter
from typing import Any

import numpy as np

from .. import plot
from .._analysis.passage import first_passage
from .._density.describe import text_table
from .._density.passage import Passage
from .._density.start import start_size, start_time
from .._files.results import save
from .._model.operator import Operator
from . import output
from .check import check_passage
from .model_file import ModelFile
from .solve import read_times

_FILES = ("passage.npz", "passage.csv", "passage.png")


def run(arguments: Namespace) -> output.Report:
    file = ModelFile(arguments.model)
    model, start, settings = file.model(), file.start(), file.settings("passage", "t0")
    t0 = float(start_time(start, settings.get("t0")))  # type: ignore[arg-type]
    with file.reading("[solve]"):
        spanned = file.options("solve", "t1", "ts") and "until" not in settings
        if spanned and Operator.of(model, start_size(start)).driven:
            settings["until"] = read_times(file.tables["solve"], t0)[-1]
    if arguments.check and "vary" in settings:
        raise ValueError("--check cannot simulate trials that `vary`; leave one of them out")
    targets = output.prepare(arguments.out, _FILES, file.sources)

    output.say(f"Finding the first passage of {file.path}")
    began = perf_counter()
    with file.reading("[passage]"):
        passage = first_passage(model, start, **settings)
    figures = {field: getattr(passage, field) for field in ("ends", "error", "components", "ok")}
    figures |= {"until": settings.get("until"), "seconds": perf_counter() - began}
    for name, values in zip(("probability", "mean", "std"), passage._figures(), strict=True):
        figures[name] = dict(zip((*passage.ends, "any"), values, strict=True))
    verdict = output.verdict(passage, "frozen", figures["seconds"], "error")
    report = output.Report(figures, f"{verdict}\n\n{text_table(passage._table())}")
    if targets:  # before the check, which may take long or be refused
        save(targets[0], passage)
        output.write_csv(targets[1], _curves(passage))

    if arguments.check:
        with file.reading("[check]"):
            checked = check_passage(model, start, t0, passage, **file.tables["check"])
        report = report.checked(checked)
    if targets:
        figure = output.figure(passage, 6, 3.6)
        if passage.probability() > 0:
            plot.passage(passage, ax=figure.subplots())
        output.write_picture(targets[2], figure)
    return report.with_files(targets)


def _curves(passage: Passage) -> dict[str, Any]:
    """At the times that the solver needed, and three between each two of them."""
    edges = np.unique(passage._t0 + passage._hazards.edges)
    ts = np.interp(np.arange(4 * len(edges) - 3) / 4, np.arange(len(edges)), edges)
    columns = {"t": ts, "survival": passage.survival(ts)}
    for end in passage.ends:
        columns |= {f"pdf_{end}": passage.pdf(ts, end), f"cdf_{end}": passage.cdf(ts, end)}
    return columns
