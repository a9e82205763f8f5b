"""`save` and `load`."""

from os import PathLike
from typing import Any

import jax
import numpy as np

from .._ground.checks import is_traced, require_x64
from . import archive
from .stored_results import restore, store

# What the readers of a header raise when it is not as `save` wrote it.
_INCONSISTENT = (ValueError, TypeError, IndexError, OverflowError, RecursionError)


def save(path: str | PathLike[str], result: Any) -> None:
    """Write a solution, a density, a fit or a simulation to one file that `np.load` can open too.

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
    """The result that `save` wrote, of the same class and with the same numbers.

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
