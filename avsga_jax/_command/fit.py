"""`avsga fit`."""

from argparse import Namespace
from time import perf_counter
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import plot
from .._files.results import save
from .._files.series import read_series
from .._ground.checks import suggest
from .._inference.fit import fit
from .._inference.result import Fit
from . import output
from .model_file import ModelFile
from .schema import SERIES

_FILES = ("fit.npz", "parameters.csv", "residuals.png")


def run(arguments: Namespace) -> output.Report:
    file = ModelFile(arguments.model, arguments.data)
    given = file.tables["fit"]
    with file.reading("[fit]"):
        for key in ("columns", "free") if "step" in given else ("time", "columns", "free"):
            if key not in given:
                raise ValueError(f"the key `{key}` is missing; `avsga fit --help` has an example")
    model = file.model()
    settings = {key: value for key, value in given.items() if key not in (*SERIES, "columns")}
    if "observe" in given:
        settings["start"] = file.start()
    with file.reading("[fit]"):
        columns = _columns(given, model.names or ())
    ts, xs = read_series(arguments.data, columns=columns, **file.options("fit", *SERIES))
    targets = output.prepare(arguments.out, _FILES, file.sources)

    output.say(f"Fitting {file.path} to {len(ts):,} rows of {arguments.data}")
    began = perf_counter()
    with file.reading("[fit]"):
        result = fit(model, ts, xs, **settings)
    fields = ("params", "stderr", "cov", "loglik", "aic", "bic", "observations", "components", "ok")
    figures = {field: getattr(result, field) for field in (*fields, "message")}
    figures |= {"seconds": perf_counter() - began}
    if targets:
        save(targets[0], result)
        output.write_csv(targets[1], result._table())
        output.write_picture(targets[2], _picture(result))
    return output.Report(figures, result.summary()).with_files(targets)


def _columns(given: dict[str, Any], names: tuple[str, ...]) -> list[str | int]:
    """The data's columns in the model's order, from a list or from `{variable = column}`."""
    if not isinstance(given["columns"], dict):
        return list(given["columns"])
    seen = [name for name in names if name in given.get("observe", names)]
    for name in given["columns"]:
        if name not in seen:
            raise ValueError(f"`columns` has {name!r}, no observed variable{suggest(name, seen)}")
    if missing := [name for name in seen if name not in given["columns"]]:
        raise ValueError(
            f"`columns` lacks {missing[0]!r}; add it, or say what is seen by `observe`"
        )
    return [given["columns"][name] for name in seen]


def _picture(result: Fit) -> Figure:
    columns = range(np.shape(result.residuals)[1])
    figure = Figure(figsize=(4.2 * len(columns), 3.8), layout="constrained")
    for column, ax in zip(columns, figure.subplots(1, len(columns), squeeze=False)[0], strict=True):
        plot.residuals(result, result.names[column], ax=ax)
    return figure
