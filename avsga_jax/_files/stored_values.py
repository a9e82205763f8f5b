"""Parameters and settings as JSON, with their arrays beside it in the archive."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .archive import Archive, entry

_SEQUENCES = {"list": list, "tuple": tuple}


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
    """What stands in a file for a function or an object: its name."""
    return str(getattr(value, "__name__", type(value).__name__))
