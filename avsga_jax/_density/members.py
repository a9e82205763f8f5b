"""Results with a leading axis for the members of a sweep: taking one out, and naming them all."""

from collections.abc import Iterator
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._ground.backend import AnyArray, to_device
from .._ground.checks import is_traced
from .._ground.host import run_once
from .._model.sde import SDE

if TYPE_CHECKING:
    import pandas as pd


class Members(eqx.Module):
    """A result that may be a sweep's. Then `result[b]` is member b."""

    _ok: eqx.AbstractVar[AnyArray]

    def __len__(self) -> int:
        if not self._ok.ndim:
            raise TypeError(f"this {type(self).__name__} is not a sweep's, so it has no members")
        return len(self._ok)

    def __iter__(self) -> Iterator[Any]:
        return (self[b] for b in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Any:
        return take(self, read_index(index, len(self)))

    def _members_summary(self) -> dict[str, Any]:
        ok = (
            self._ok
            if is_traced(self._ok)
            else f"{np.sum(np.asarray(self._ok))} of {self._ok.size}"
        )
        return {"members": "×".join(map(str, self._ok.shape)), "ok": ok}


def read_index(index: Any, length: int) -> Int[AnyArray, "..."]:
    """Follow NumPy's rules, since JAX would turn an index past the end into the last one."""
    if isinstance(index, slice):
        return np.arange(length)[index]
    picks = index if isinstance(index, Array) and is_traced(index) else np.asarray(index)
    kinds = "iub" if picks.ndim else "iu"
    if isinstance(index, tuple) or picks.ndim > 1 or picks.dtype.kind not in kinds:
        raise TypeError(
            f"a result is indexed by one position or slice, not by {index!r}; use solution[-1] "
            "for the last time, result[b][i] in a sweep, and `marginal` for a variable"
        )
    return picks if is_traced(picks) else np.asarray(np.arange(length)[picks])


def take(tree: PyTree, picks: Int[AnyArray, "..."]) -> Any:
    """Index every array. A traced index past the end gives NaN, and `ok` false."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(to_device(run_once(0, _rows, arrays, picks)), rest)


def _rows(arrays: PyTree, picks: Int[AnyArray, "..."]) -> Any:
    def filled(leaf: AnyArray) -> AnyArray:
        fill = False if leaf.dtype == bool else None
        return jnp.take(leaf, picks, axis=0, mode="fill", fill_value=fill)

    return jax.tree.map(filled if is_traced(picks) else itemgetter(picks), arrays)


def table(model: SDE | None, ok: AnyArray, columns: dict[str, Any]) -> "pd.DataFrame":
    """Return the columns and `ok`. A sweep's are led by the member, and the parameters that vary.

    Each column has the axes of `ok` first, and then one for the times if there are any.
    """
    import pandas as pd

    members: dict[str, Any] = {"member": np.arange(ok.size)} if ok.ndim else {}
    for name, values in model.params.items() if model and members else ():
        if eqx.is_array(values) and values.shape == ok.shape and len(np.unique(values)) > 1:
            members.setdefault(name, values)
    rows = np.size(columns["error"]) // ok.size
    first = {name: np.repeat(np.asarray(each), rows) for name, each in members.items()}
    own = {name: np.asarray(each).ravel() for name, each in columns.items()}
    return pd.DataFrame(first | own | {"ok": np.repeat(np.asarray(ok), rows)})
