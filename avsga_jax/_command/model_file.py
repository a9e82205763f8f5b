"""From a model file to the library's objects: the model, its inputs and the start."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .. import signals
from .._density.density import Density
from .._density.mixture import Mixture, gaussian
from .._density.solution import Solution
from .._density.start import Point, point
from .._files.results import load
from .._files.sbml import read_sbml
from .._files.series import read_series
from .._model.jumps import Jump
from .._model.reactions import reactions
from .._model.sde import SDE
from .schema import SERIES, read_document

_STARTS: dict[tuple[str, ...], Any] = {
    ("mean", "cov"): gaussian,
    ("point",): point,
    ("weights", "means", "covs"): Mixture,
}


class ModelFile:
    """A checked model file. `data` is the series that is being fitted, if one is."""

    def __init__(self, path: Path, data: Path | None = None) -> None:
        self.path, self.data = path, data
        self.tables = read_document(path)
        self.sources = [path] if data is None else [path, data]  # every file that has been read

    @contextmanager
    def reading(self, place: str = "") -> Iterator[None]:
        """Say in which file and table a mistake lies."""
        try:
            yield
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self.path}: {place}{': ' if place else ''}{error}") from None

    def options(self, table: str, *keys: str) -> dict[str, Any]:
        """Those of the keys that the table gives, so that the rest keep the library's defaults."""
        return {key: value for key, value in self.tables[table].items() if key in keys}

    def settings(self, table: str, *shared: str) -> dict[str, Any]:
        """A command's own table, over those keys of [solve] that it shares."""
        return self.options("solve", "tol", "max_seconds", *shared) | self.tables[table]

    def model(self) -> SDE:
        tables, inputs = self.tables, {}
        for name, given in tables["inputs"].items():
            with self.reading(f"[inputs] {name}"):
                inputs[name] = self._signal(given)
        with self.reading():
            options = {"params": tables["params"], "inputs": inputs, **tables["model"]}
            if "sbml" in options:
                return self._sbml[0].with_params(**tables["params"])
            if tables["reactions"]:
                model = reactions(tables["reactions"], **options)
            else:
                jumps = [Jump(**each) for each in tables["jumps"]]
                model = SDE(tables["drift"], tables["noise"], jumps=jumps, **options)
        self._warn_of_unused()
        return model

    @cached_property
    def _sbml(self) -> tuple[SDE, Point]:
        options = self.tables["model"]
        try:
            return read_sbml(self._locate(options["sbml"]), langevin=options.get("langevin", False))
        except ImportError as error:
            raise ValueError(error) from None

    @property
    def has_start(self) -> bool:
        return bool(self.tables["start"]) or "sbml" in self.tables["model"]

    def start(self) -> Density | Point:
        if not (given := self.tables["start"]) and self.has_start:
            return self._sbml[1]
        with self.reading("[start]"):
            if set(given) == {"file"}:
                return _last_density(load(self._locate(given["file"])))
            for keys, make in _STARTS.items():
                if set(given) == set(keys):
                    return make(*(given[key] for key in keys))
            found = f"it has {', '.join(given)}" if given else "it is missing"
            raise ValueError(
                f"{found}; give `mean` and `cov`, or `point`, or `weights`, `means` and `covs`, "
                "or the `file` of a saved result"
            )

    def _signal(self, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        keywords = dict(given)
        kind = keywords.pop("signal", "sampled")
        if "column" not in keywords:
            return getattr(signals, kind)(**keywords)
        if kind not in ("sampled", "steps"):
            raise ValueError(f'a column\'s signal must be "sampled" or "steps", not {kind!r}')
        path, options = self._series(keywords)
        ts, values = read_series(path, columns=keywords["column"], **options)
        seen = ~np.isnan(values[:, 0])
        return getattr(signals, kind)(ts[seen] + keywords.get("shift", 0.0), values[seen, 0])

    def _series(self, given: dict[str, Any]) -> tuple[Path, dict[str, Any]]:
        """The file that holds an input's column, and how to read its times."""
        options = {key: value for key, value in given.items() if key in SERIES}
        if "file" not in given:
            if self.data is None:
                raise ValueError("say where the column is, by `file` and `time`")
            return self.data, self.options("fit", *SERIES) | options
        path = self._locate(given["file"])
        if self.data and {"unit", "step"} & {*options, *self.tables["fit"]}:
            if "shift" not in given and not path.samefile(self.data):
                raise ValueError(
                    "with `unit` or `step` each file counts time from its own first row; set "
                    f"`shift` to the time of the first row of {path.name}, as the data count it"
                )
            if len({each["unit"] for each in (options, self.tables["fit"]) if "unit" in each}) > 1:
                raise ValueError("its `unit` differs from that of [fit]; use the same in both")
        return path, options

    def _locate(self, name: str) -> Path:
        self.sources.append(self.path.parent / Path(name).expanduser())
        return self.sources[-1]

    def _warn_of_unused(self) -> None:
        """A setting typed under [params] by mistake would otherwise vanish without a word."""
        tables = self.tables
        uses = [*tables["drift"].values(), *tables["noise"].values()]
        uses += [*tables["model"].get("domain", {}).values(), tables["model"].get("kill", "")]
        uses += [*tables["reactions"], *tables["reactions"].values()]
        uses += [[jump["rate"], *jump["size"].values()] for jump in tables["jumps"]]
        fit = tables["fit"]
        for each in (
            fit.get("observe", ""),
            fit.get("vary", ""),
            tables["passage"].get("vary", ""),
        ):
            uses += each.values() if isinstance(each, dict) else [each]
        uses += [fit.get("delay", ""), fit.get("start", "")]
        text = " ".join(" ".join(map(str, u)) if isinstance(u, list) else str(u) for u in uses)
        words = set(re.findall(r"[^\s\-+*/^(),−·×⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", text))
        for table in ("params", "inputs"):
            for name in (name for name in tables[table] if name not in words):
                warnings.warn(f"{self.path}: [{table}] {name} is never used", stacklevel=2)


def _last_density(result: Any) -> Density | Point:
    result = result[-1] if isinstance(result, Solution) and result.ts.ndim == 1 else result
    if not isinstance(result, Density | Point):
        raise ValueError("the file must hold a density or one solution")
    return result
