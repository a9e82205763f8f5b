"""`avsga fit`."""

from argparse import Namespace
from pathlib import Path
from time import perf_counter
from typing import Any

from matplotlib.figure import Figure

from .. import plot
from .._density.describe import text_table
from .._density.start import Point, point
from .._files.results import save
from .._files.series import read_series
from .._files.trials import read_trials
from .._ground.checks import suggest
from .._inference.filter import smooth
from .._inference.fit import fit
from .._inference.laws import Law
from .._inference.passages import fit_passages
from .._inference.profiles import depth_of
from .._inference.result import Fit
from .._model.expressions import Expression
from .._model.sde import SDE
from . import output
from .model_file import ModelFile
from .schema import SERIES, TRIALS
from .solve import moment_columns

_FILES = ("fit.npz", "parameters.csv", "residuals.png")
_SMOOTHED = ("smoothed.npz", "smoothed.csv", "smoothed.png")
_SEARCH = ("free", "positive", "tol", "components", "max_seconds")


def run(arguments: Namespace) -> output.Report:
    file = ModelFile(arguments.model, arguments.data)
    given = file.tables["fit"]
    with file.reading("[fit]"):
        _check_keys(given)
    model = file.model()
    data, options = (_trials if "times" in given else _series)(file, model, arguments.data)
    names = _FILES + _SMOOTHED * given.get("smooth", False)
    targets = output.prepare(arguments.out, names, file.sources)

    output.say(f"Fitting {file.path} to {len(data[1]):,} rows of {arguments.data}")
    fitter: Any = fit_passages if "times" in given else fit
    began = perf_counter()
    with file.reading("[fit]"):
        result = fitter(model, *data, **options, **file.options("fit", *_SEARCH))
    fields = ("params", "stderr", "cov", "loglik", "aic", "bic", "observations", "components", "ok")
    figures = {field: getattr(result, field) for field in (*fields, "message")}
    table, summary = dict(result._table()), result.summary()
    if targets:  # before the intervals, which may take long
        save(targets[0], result)
    if level := given.get("intervals"):
        figures["intervals"] = {name: result.interval(name, level) for name in result.params}
        low, high = zip(*figures["intervals"].values(), strict=True)
        table |= {"low": list(low), "high": list(high)}
        summary = summary.replace(text_table(result._table()), text_table(table))
    if targets:
        output.write_csv(targets[1], table)
        if result.names:
            output.write_picture(targets[2], _picture(result))
        if given.get("smooth"):
            hidden = smooth(result.model, data[0], data[1], **options, **file.options("fit", "tol"))
            _write_smoothed(hidden, targets[3:])
        targets = [path for path in targets if result.names or path.name != _FILES[2]]
    figures |= {"seconds": perf_counter() - began}
    return output.Report(figures, summary).with_files(targets)


def _check_keys(given: dict[str, Any]) -> None:
    """A fit is to trials if it has `times`, and otherwise to a series."""
    if "times" in given:
        needed, foreign = ["free"], {*SERIES, "columns", "observe", "smooth"} - {"decimal"}
    else:
        needed, foreign = ["time"] * ("step" not in given) + ["columns", "free"], set(TRIALS)
    for key in (key for key in needed if key not in given):
        raise ValueError(f"the key `{key}` is missing; `avsga fit --help` has an example")
    for key in sorted(foreign.intersection(given)):
        kind = "a series, and not for trials" if "times" in given else "trials, which need `times`"
        raise ValueError(f"`{key}` is for {kind}; leave it out")
    if given.get("smooth") and "observe" not in given:
        raise ValueError("`smooth` needs `observe`, since without it nothing is hidden")
    if "intervals" in given:
        depth_of(given["intervals"])


def _series(file: ModelFile, model: SDE, path: Path) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the arguments of `fit` that the data file gives, and those that say how it is seen."""
    given, options = file.tables["fit"], file.options("fit", "observe")
    if options:
        options["start"] = file.start()
    with file.reading("[fit]"):
        if isinstance(options.get("observe"), str):
            columns, options["observe"] = _law(given["observe"], given["columns"], model)
        else:
            columns = _columns(given, model.names or ())
    return read_series(path, columns=columns, **file.options("fit", *SERIES)), options


def _law(text: str, columns: Any, model: SDE) -> tuple[list[str | int], Law]:
    """Return the data's columns, and the log density that a formula gives. One column is `y`."""
    if not isinstance(columns, dict):
        if len(columns) > 1:
            raise ValueError('name the columns that `observe` uses, as in { y = "A", z = "B" }')
        columns = {"y": columns[0]}
    variables = model.names or ()
    for name in (name for name in columns if name in (*variables, *model.params)):
        raise ValueError(
            f"{name!r} would stand for a column and for a part of the model; give the column "
            'another name, as in columns = { seen = "Counts" }'
        )
    law = Expression.parse(text, (*columns, *variables, *model.params), "observe")

    def log_density(y: Any, x: Any, p: Any) -> Any:
        return law(
            {**p, **dict(zip(columns, y, strict=True)), **dict(zip(variables, x, strict=True))}
        )

    return list(columns.values()), log_density


def _trials(file: ModelFile, model: SDE, path: Path) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the arguments of `fit_passages`. A `start` in [fit] may use the parameters."""
    given, options = file.tables["fit"], file.options("fit", "delay", "outliers", "vary")
    conditions = given.get("conditions", {})
    wanted = [given["times"], *conditions.values()], given.get("ends"), given.get("labels", {})
    (times, *values), ends = read_trials(path, *wanted, given.get("decimal"))
    options["conditions"] = dict(zip(conditions, values, strict=True))
    if "start" not in given:
        return (file.start(), times, ends), options
    with file.reading("[fit]"):
        places = [Expression.parse(each, tuple(model.params), "start") for each in given["start"]]

    def start(model: SDE) -> Point:
        return point([place(model.params) for place in places])

    return (start, times, ends), options


def _write_smoothed(hidden: Any, targets: list[Path]) -> None:
    save(targets[0], hidden)
    output.write_csv(targets[1], moment_columns(hidden))
    figure = Figure(figsize=(8, 2.8 * len(hidden.names)), layout="constrained")
    axes = figure.subplots(len(hidden.names), squeeze=False)[:, 0]
    for name, ax in zip(hidden.names, axes, strict=True):
        plot.fan(hidden, name, ax=ax)
    output.write_picture(targets[2], figure)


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
    columns = range(len(result.names))
    figure = Figure(figsize=(4.2 * len(columns), 3.8), layout="constrained")
    for column, ax in zip(columns, figure.subplots(1, len(columns), squeeze=False)[0], strict=True):
        plot.residuals(result, result.names[column], ax=ax)
    return figure
