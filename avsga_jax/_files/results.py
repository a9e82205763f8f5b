"""`save` and `load`: each class of result as a header and arrays, whose names are the format."""

import dataclasses
from os import PathLike
from string import ascii_lowercase
from typing import Any

import jax
import numpy as np

from .._analysis.stationary import Stationary
from .._density.density import Density
from .._density.gaussians import Gaussians
from .._density.hazards import NODES, Hazards
from .._density.lattice import Lattice
from .._density.mixture import Mixture
from .._density.passage import Passage
from .._density.solution import Solution
from .._density.stack import Stack
from .._density.start import Point
from .._frozen.scope import MOST_AXES
from .._ground.backend import to_device
from .._ground.checks import is_traced, require_x64
from .._inference.result import Filtered, Fit
from .._model.coordinates import Circles, Coordinates, Frame
from .._model.counts import Lift
from .._model.domain import read_domain
from .._montecarlo.summary import Simulation
from . import archive
from .archive import Archive, entry
from .stored_model import restore_model, restore_values, store_ends, store_model, store_values
from .version import version

# What the readers of a header raise when it is not as `save` wrote it.
_INCONSISTENT = (ValueError, TypeError, IndexError, OverflowError, RecursionError)
_STORED_AS = {"_moment_error": "doubt", "_mean_errors": "doubts"}
# The axes of each array, after a sweep's.
_SOLVED = {
    "ts": "T",
    "defect": "T",
    "error": "T",
    "_ok": "",
    "_survival": "T",
    "_moment_error": "T2N",
}
_DENSITY = {"t": "", "_moment_error": "2N", "_point": ""}
_ARRAYS: dict[type, dict[str, str]] = {
    Point: {"mean": "N"},
    Mixture: _DENSITY,
    Density: _DENSITY,
    Stationary: _DENSITY | {"error": "", "_ok": ""},
    Solution: _SOLVED,
    Filtered: _SOLVED | {"loglik": ""},
    Simulation: {
        **{"ts": "T", "samples": "TPN", "mean": "TN", "cov": "TNN", "mean_stderr": "TN"},
        **{"lost": "T", "ok": "", "_passage_ends": "P", "_passage_times": "P"},
    },
    Passage: {"_t0": "", "_tail": "", "_mean_errors": "A", "error": "", "_ok": ""},
}
_CLASSES = {cls.__name__: cls for cls in _ARRAYS}
_KINDS = {"ok": "b", "lost": "i", "passage_ends": "i"}
# These are stored only by the models that have them.
_OPTIONAL = (
    *("survival", "doubt", "point", "passage_ends", "passage_times"),
    *("frame", "ends", "coordinates", "circles", "integers"),
)
_PLAIN = {"ok": bool, "message": str}


def save(path: str | PathLike[str], result: Any) -> None:
    """Write a solution, a density, a passage, a fit or a simulation to one NumPy archive.

    The file holds the numbers, the settings and the model: its text, or else the names of its
    Python functions. An earlier file at `path` stays whole until the new one is complete.
    """
    if not isinstance(path, str | PathLike):
        raise TypeError(f"the path comes first, as in save('run.npz', result), not {path!r:.60}")
    if is_traced(result):
        raise TypeError("a traced result has no numbers yet; save it outside jit, vmap and grad")
    stored = store(result)
    try:
        with jax.enable_x64(True):
            restore(stored)
    except _INCONSISTENT as error:
        raise ValueError(f"this result was not saved, as it would not load: {error}") from None
    archive.write(path, stored)


def load(path: str | PathLike[str]) -> Any:
    """Return the result that `save` wrote, of the same class and with the same numbers.

    No code is read from the file. So where the model had Python functions, the loaded one keeps
    its parameters but cannot be evaluated.
    """
    stored = archive.read(path)
    if any(a.dtype == np.float64 for name, a in stored.arrays.items() if "/" not in name):
        require_x64()
    try:
        return restore(stored)
    except _INCONSISTENT as error:
        raise archive.damaged(path, error) from None


def _stored_name(field: str) -> str:
    return _STORED_AS.get(field, field.lstrip("_"))


def store(result: Any) -> Archive:
    if isinstance(result, Fit):
        return store_fit(result)
    if type(result) not in _ARRAYS:
        raise TypeError(
            f"only a Fit, {', '.join(_CLASSES)} can be saved, not {type(result).__name__}"
        )
    header = {"class": type(result).__name__, "written_by": version()}
    stored = Archive(header, {})
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    for field, value in fields.items():
        if _stored_name(field) in _OPTIONAL and (
            value is None or (isinstance(value, tuple) and not value)
        ):
            continue
        if field not in _ARRAYS[type(result)] or value is None:
            _store_field(stored, _stored_name(field), value)
        else:
            stored.arrays[_stored_name(field)] = np.asarray(value)
    if isinstance(result, Stack):  # for those who read the file with NumPy alone
        stored.arrays.update(mean=np.asarray(result._mean), cov=np.asarray(result._cov))
    return stored


def _store_field(stored: Archive, name: str, value: Any) -> None:
    header, arrays = stored
    match name:
        case "gaussians" if isinstance(value, Lattice):
            header["lattice"] = list(value.sites)
            if value.circles:
                _store_field(stored, "circles", value.circles)
            if value.integers:
                header |= {
                    "integers": list(value.integers),
                    "lift": value.lift and [*map(list, value.lift)],
                }
                arrays["origin"] = np.asarray(value.origin)
            arrays.update(weights=np.asarray(value.table), limits=np.asarray(value.limits))
            for i, pair in enumerate(zip(value.centres, value.widths, strict=True)):
                arrays[f"centres_{i}"], arrays[f"widths_{i}"] = map(np.asarray, pair)
        case "gaussians" | "frame" | "hazards":
            arrays.update({part: np.asarray(array) for part, array in value._asdict().items()})
        case "components":
            header["lattice"] = list(value)
        case "coordinates":
            header["bounds"] = [store_ends(ends) for ends in value.bounds]
        case "circles":
            header[name] = [ends and list(ends) for ends in value.bounds]
        case "model":
            header[name] = None if value is None else store_model(value, arrays)
        case "settings":
            header[name] = store_values(dict(value), name, arrays)
        case _:
            header[name] = list(value) if isinstance(value, tuple) else value


def restore(stored: Archive) -> Any:
    if (name := entry(stored.header, "class", str)) == "Fit":
        return restore_fit(stored)
    if name not in _CLASSES:
        raise ValueError(f"it holds an unknown class of result, {name!r:.60}")
    cls, reader = _CLASSES[name], _Reader(stored)
    # The arrays come first, since the other fields are checked against their sizes.
    fields = {key: reader.array(_stored_name(key), axes) for key, axes in _ARRAYS[cls].items()}
    for field in dataclasses.fields(cls):
        if field.name not in fields:
            fields[field.name] = reader.field(_stored_name(field.name))
    result: Any = object.__new__(cls)
    vars(result).update(fields)
    return result


class _Reader:
    """Reads a result's fields, and holds each to the sizes of those that came before."""

    def __init__(self, stored: Archive) -> None:
        self.stored = stored
        self.batch: tuple[int, ...] | None = None
        self.sizes: dict[str, int] = {"2": 2}

    def array(self, name: str, axes: str) -> Any:
        if name == "t" and self.stored.header.get(name, True) is None:
            return None
        if name in _OPTIONAL and name not in self.stored.arrays:
            return to_device(np.zeros(self.batch or ())) if name == "point" else None
        shape = self.stored.array(name, kinds=_KINDS.get(name, "f")).shape
        if self.batch is None:
            self.batch = shape[: max(len(shape) - len(axes), 0)]
        own = dict(zip(axes, shape[len(self.batch) :], strict=False))
        self.sizes = own | self.sizes
        if 0 in shape or len(own) < len(set(axes)):
            raise ValueError(f"the array {name!r} cannot have shape {shape}")
        wanted = (*self.batch, *(self.sizes[axis] for axis in axes))
        return to_device(self.stored.array(name, wanted, _KINDS.get(name, "f")))

    def field(self, name: str) -> Any:
        header = self.stored.header
        match name:
            case "gaussians":
                return self._lattice() if "lattice" in header else self._gaussians()
            case "coordinates":
                if "bounds" not in header and header["class"] == "Simulation":
                    return None
                return Coordinates(tuple(map(_range, self._for_each_variable("bounds"))))
            case "circles":
                return self._circles() or None
            case "frame":
                if "shift" not in self.stored.arrays:
                    return None
                return Frame(*(self.array(part, self._times + "N") for part in Frame._fields))
            case "hazards":
                return self._hazards()
            case "components":
                return _sites(entry(header, "lattice", list))
            case "ends":
                ends = entry(header, name, list) if name in header else []
                count = self.sizes["A"] - 1 if "A" in self.sizes else len(ends)
                if len(ends) != count or not all(isinstance(end, str) for end in ends):
                    raise ValueError("the ends are not a name for each")
                return tuple(ends)
            case "integers":
                return self._integers()
            case "names":
                return self._names()
            case "model":
                if (model := entry(header, name, dict, None)) is None:
                    return None
                return restore_model(model, self.stored, self.batch or ())
            case "settings":
                settings = tuple(restore_values(entry(header, name, dict), self.stored).items())
                hash(settings)  # they are a static field
                return settings
        return entry(header, name, str)

    @property
    def _times(self) -> str:
        return "T" if "T" in self.sizes else ""

    def _hazards(self) -> Hazards:
        edges = self.array("edges", "e")
        self.sizes |= {"p": self.sizes["e"] - 1, "n": len(NODES), "E": self.sizes["A"] - 1}
        if (np.diff(edges) < 0).any():
            raise ValueError("the edges do not increase")
        return Hazards(edges, self.array("rates", "pnE"))

    def _gaussians(self) -> Gaussians:
        times = self._times
        axes = {"log_weights": "K", "means": "KN", "factors": "KNN"}
        gaussians = Gaussians(*(self.array(name, times + axes[name]) for name in axes))
        log_weights, _, factors = map(np.asarray, gaussians)
        # These comparisons let NaN pass: it marks the times that a failed solve did not reach.
        if (abs(np.exp(np.minimum(log_weights, 1)).sum(axis=-1) - 1) > 1e-4).any():
            raise ValueError("the weights do not sum to 1")
        if (abs(np.triu(factors, 1)) > 0).any() or (factors.diagonal(0, -2, -1) < 0).any():
            raise ValueError("the factors are not Cholesky factors")
        return gaussians

    def _lattice(self) -> Lattice:
        times, sites = self._times, _sites(entry(self.stored.header, "lattice", list))
        axes = ascii_lowercase[: len(sites)]
        self.sizes |= {"N": len(sites)}
        table, limits = self.array("weights", times + axes), self.array("limits", times + "N2")
        centres, widths = (
            tuple(self.array(f"{name}_{i}", times + axis) for i, axis in enumerate(axes))
            for name in ("centres", "widths")
        )
        lattice = Lattice(table, centres, widths, limits, sites, self._circles())
        if integers := self._integers():
            origin = self.array("origin", times + "N")
            lattice = dataclasses.replace(
                lattice, integers=integers, origin=origin, lift=self._lift()
            )
        weights = np.asarray(lattice.weights)
        if (weights < 0).any() or (abs(weights.sum(axis=-1) - 1) > 1e-4).any():
            raise ValueError("the weights are negative, or do not sum to 1")
        if any((np.asarray(each) < 0).any() for each in widths):
            raise ValueError("a width is negative")
        return lattice

    def _integers(self) -> tuple[int, ...]:
        found = (
            entry(self.stored.header, "integers", list) if "integers" in self.stored.header else []
        )
        if not all(type(i) is int and 0 <= i < self.sizes["N"] for i in found):
            raise ValueError("the integers are not positions of variables")
        return tuple(found)

    def _lift(self) -> Lift | None:
        if (rows := entry(self.stored.header, "lift", list, None)) is None:
            return None
        matrix = np.array(rows, float)
        if matrix.shape != (self.sizes["N"],) * 2 or not abs(np.linalg.det(matrix)) > 0:
            raise ValueError("the lift is not a square matrix with an inverse")
        return tuple(map(tuple, matrix.tolist()))

    def _circles(self) -> Circles:
        given = self._for_each_variable("circles") if "circles" in self.stored.header else []
        circles = [ends and _range(ends) for ends in given] or [None] * self.sizes["N"]
        if not all(ends is None or np.isfinite(ends).sum() == 2 for ends in circles):
            raise ValueError("a circle is not a pair of numbers")
        return Circles(tuple(circles))

    def _names(self) -> tuple[str, ...] | None:
        if "T" not in self.sizes and entry(self.stored.header, "names", list, None) is None:
            return None
        names = self._for_each_variable("names")
        if not all(isinstance(name, str) for name in names):
            raise ValueError("the variables' names are not text")
        return tuple(names)

    def _for_each_variable(self, key: str) -> list[Any]:
        values = entry(self.stored.header, key, list)
        if len(values) != self.sizes["N"]:
            raise ValueError(f"the header has {len(values)} {key} for {self.sizes['N']} variables")
        return values


def _sites(sites: list[Any]) -> tuple[int, ...]:
    if not 0 < len(sites) <= MOST_AXES or not all(type(n) is int and n > 0 for n in sites):
        raise ValueError(f"the lattice's sites are not one to {MOST_AXES} whole numbers")
    return tuple(sites)


def _range(ends: Any) -> Any:
    return read_domain({"a variable": ends})[0][1]


def store_fit(fit: Fit) -> Archive:
    arrays = {name: np.asarray(getattr(fit, name)) for name in ("cov", "loglik", "residuals")}
    header: dict[str, Any] = {"class": "Fit", "written_by": version(), "names": list(fit.names)}
    header |= {name: getattr(fit, name) for name in _PLAIN}
    header["components"] = np.asarray(fit.components).tolist()
    for name in ("params", "stderr"):  # as arrays, since JSON has no infinity
        values = {k: np.asarray(v) if np.isscalar(v) else v for k, v in getattr(fit, name).items()}
        header[name] = store_values(values, name, arrays)
    header["settings"] = store_values(dict(fit._settings), "settings", arrays)
    header["model"] = store_model(fit.model, arrays)
    return Archive(header, arrays)


def restore_fit(stored: Archive) -> Fit:
    header = stored.header

    def values(name: str) -> dict[str, object]:
        found = restore_values(entry(header, name, dict), stored)
        return {k: float(v) if getattr(v, "ndim", 1) == 0 else v for k, v in found.items()}

    names, size = entry(header, "names", list), entry(header, "components", int, list)
    if isinstance(size, list):
        size = _sites(size)
    cov, residuals = stored.array("cov"), stored.array("residuals")
    if cov.ndim != 2 or len(cov) != cov.shape[1] or residuals.size != len(residuals) * len(names):
        raise ValueError("the fit's arrays do not have the shapes of its names")
    return Fit(
        **{name: entry(header, name, kind) for name, kind in _PLAIN.items()},
        components=size,
        params=values("params"),
        stderr=values("stderr"),
        cov=cov,
        loglik=float(stored.array("loglik", ())),
        residuals=residuals,
        names=tuple(map(str, names)),
        model=restore_model(entry(header, "model", dict), stored, ()),
        _settings=tuple(values("settings").items()),
    )
