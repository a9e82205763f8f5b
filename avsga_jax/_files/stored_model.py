"""A model in a saved result: its text, its numbers, and the names of its Python functions."""

import dataclasses
from typing import Any, NoReturn

import equinox as eqx
import jax
import numpy as np

from .._model import sde
from .._model.domain import is_open, read_domain
from .._model.jumps import Jump, read_integers
from .._model.leaves import Packed, Values
from .._model.signals import Constant, Signal, recipe
from ..signals import rossler, sampled, sine, steps
from .archive import Archive, entry

_SIGNALS: dict[str, Any] = {
    "constant": lambda value: Constant(value.reshape(())),
    **{maker.__name__: maker for maker in (rossler, sampled, sine, steps)},
}
_OPTIONAL = ("absorb", "periodic", "jumps", "integers", "kill")
_MAX_CHAOTIC = 8  # each takes up to seconds to tabulate
_SEQUENCES = {"list": list, "tuple": tuple}


@dataclasses.dataclass(frozen=True, repr=False)
class Unsaved:
    """Stands in a loaded model for a Python function, and says so when it is called."""

    name: str
    remedy: str

    def __call__(self, *args: Any) -> NoReturn:
        raise ValueError(
            f"this model came from a file, which cannot hold the code of its Python function "
            f"{self.name!r}; {self.remedy}"
        )

    def __repr__(self) -> str:
        return f"<function {self.name}, not saved>"


def store_model(model: sde.SDE, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    source = sde.source(model)
    source = {k: value for k, value in source.items() if value or k not in _OPTIONAL}
    if "jumps" in source:
        source["jumps"] = [[_stored_part(j.rate), _stored_part(j.size)] for j in source["jumps"]]
    if "kill" in source:
        source["kill"] = _stored_part(source["kill"])
    if model._langevin:
        source["langevin"] = True
    functions = {key: label(source[key]) for key in ("drift", "noise") if callable(source[key])}
    return source | {
        **dict.fromkeys(functions),
        "functions": functions,
        "names": None if model.names is None else list(model.names),
        "domain": {name: store_ends(ends) for name, ends in source["domain"].items()},
        "params": store_values(source["params"], "params", arrays),
        "inputs": {
            name: _store_signal(signal, f"inputs/{name}", arrays)
            for name, signal in source["inputs"].items()
        },
    }


def _stored_part(part: Any) -> Any:
    """Return a rate or a size as its text, or else as a list that holds its function's name."""
    return [label(part)] if callable(part) else part


def store_ends(ends: tuple[Any, Any]) -> list[Any]:
    """A number, None for infinity, which JSON lacks, an expression, or a function's name."""
    return [{"function": label(e)} if callable(e) else None if is_open(e) else e for e in ends]


def _store_signal(signal: Any, name: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    if isinstance(signal, Signal):
        kind, keywords = recipe(signal)
        if kind in _SIGNALS:
            return {"signal": kind, "keywords": store_values(keywords, name, arrays)}
    return {"signal": None, "function": label(signal)}


def restore_model(stored: dict[str, Any], archive: Archive, batch: tuple[int, ...]) -> sde.SDE:
    """`batch` is the shape of a sweep, whose model has those axes before each of its arrays."""
    params = restore_values(entry(stored, "params", dict), archive)
    inputs, functions = entry(stored, "inputs", dict), entry(stored, "functions", dict)
    kinds = [entry(each, "signal", str, None) for each in inputs.values()]
    if kinds.count("rossler") > _MAX_CHAOTIC:
        raise ValueError(f"a saved model can have at most {_MAX_CHAOTIC} Rössler inputs")
    remedy = "build the model again, and set its numbers by `with_params(**loaded.params)`"
    domain = {
        name: [Unsaved(entry(e, "function", str), remedy) if type(e) is dict else e for e in ends]
        for name, ends in entry(stored, "domain", dict).items()
    }
    jumps, kill = stored.get("jumps", []), stored.get("kill")

    def for_now(part: Any, stand_in: Any) -> Any:
        return stand_in if isinstance(part, list) else part

    def for_good(part: Any, read: Packed) -> Packed:
        return Packed.of(Unsaved(str(part[0]), remedy)) if isinstance(part, list) else read

    # The constructor checks the text. It would refuse a sweep's values and call the functions, so
    # it gets stand-ins for those.
    model = sde.SDE(
        _stand_in if "drift" in functions else entry(stored, "drift", dict),
        _stand_in if "noise" in functions else entry(stored, "noise", dict, str),
        params=dict.fromkeys(params, 1.0),
        inputs=dict.fromkeys(inputs, 1.0),
        calculus=entry(stored, "calculus", str, None),
        domain={x: ["t" if callable(e) else e for e in ends] for x, ends in domain.items()},
        absorb=stored.get("absorb"),
        periodic=stored.get("periodic", ()),
        names=entry(stored, "names", list, None),
        jumps=[Jump(for_now(rate, 1), for_now(size, _stand_in)) for rate, size in jumps],
        kill=for_now(kill, 1),
    )
    return sde._replace(
        model,
        _jumps=tuple(tuple(map(for_good, *pair)) for pair in zip(jumps, model._jumps, strict=True)),
        _kill=model._kill and for_good(kill, model._kill),
        _integers=read_integers(stored.get("integers")),
        _langevin=stored.get("langevin") is True,
        _domain=read_domain(domain, (*params, *inputs), model.names or ()),
        _params=Values({name: Packed.of(value) for name, value in params.items()}),
        _inputs=Values({k: _restore_signal(k, v, archive, batch) for k, v in inputs.items()}),
        **{
            f"_{key}": Packed.of(Unsaved(entry(functions, key, str), remedy))
            for key in ("drift", "noise")
            if key in functions
        },
    )


def _stand_in(t: Any, x: Any, p: Any) -> Any:
    return np.ones(x.shape)


def _restore_signal(name: str, stored: Any, archive: Archive, batch: tuple[int, ...]) -> Packed:
    if (kind := stored["signal"]) is None:
        remedy = f"give it again by `with_inputs({name}=...)`"
        return Packed.of(Unsaved(entry(stored, "function", str), remedy))
    if kind not in _SIGNALS:
        raise ValueError(f"the input {name!r} is of an unknown kind, {kind!r:.60}")
    keywords = restore_values(entry(stored, "keywords", dict), archive)
    numbers = {key: value for key, value in keywords.items() if eqx.is_array(value)}
    if not numbers or any(value.shape[: len(batch)] != batch for value in numbers.values()):
        raise ValueError(f"the input {name!r} does not have the shape of the result")
    first = jax.tree.map(lambda value: value[(0,) * len(batch) + (...,)], numbers)
    return Packed.of(dataclasses.replace(_SIGNALS[kind](**keywords | first), **numbers))


def store_value(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """The JSON form of a value. Its arrays are put in `arrays`, under names that begin with `name`.

    Of another object, such as a network, the arrays are kept, in a dict by their paths in it.
    """
    if value is None or type(value) in (bool, int, float, str):
        return value
    if eqx.is_array(value):
        if not isinstance(value.dtype, np.dtype) or value.dtype.kind not in "biuf":
            return f"<array of {value.dtype}>"
        # Two keys can spell one name, and a zip file changes some characters in its names.
        name = name if name.replace("/", "_").isidentifier() else "other/array"
        name = f"{name}_{len(arrays)}" if name in arrays else name
        arrays[name] = np.asarray(value)
        return {"array": name}
    if type(value) in _SEQUENCES.values():
        items = [store_value(item, f"{name}/{i}", arrays) for i, item in enumerate(value)]
        return {type(value).__name__: items}
    if not (isinstance(value, dict) and all(isinstance(key, str) for key in value)):
        leaves = jax.tree.leaves_with_path(value)
        if not any(eqx.is_array(leaf) for _, leaf in leaves):
            return label(value)
        value = {jax.tree_util.keystr(path): leaf for path, leaf in leaves if eqx.is_array(leaf)}
    return {"dict": store_values(value, name, arrays)}


def store_values(values: Any, name: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    return {key: store_value(value, f"{name}/{key}", arrays) for key, value in values.items()}


def restore_value(stored: Any, archive: Archive) -> Any:
    if not isinstance(stored, dict | list):
        return stored
    if "array" in stored:
        return archive.array(entry(stored, "array", str), kinds="biuf")
    for key, sequence in _SEQUENCES.items():
        if key in stored:
            return sequence(restore_value(item, archive) for item in entry(stored, key, list))
    return restore_values(entry(stored, "dict", dict), archive)


def restore_values(stored: dict[str, Any], archive: Archive) -> dict[str, Any]:
    return {key: restore_value(value, archive) for key, value in stored.items()}


def label(value: Any) -> str:
    """Return what stands in a file for a function or an object: its name."""
    if isinstance(value, Unsaved):
        return value.name
    return str(getattr(value, "__name__", type(value).__name__))
