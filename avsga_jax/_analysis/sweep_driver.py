"""The driver of every sweep: it solves the members, each to `tol` or all at one size."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from .._density.lattice import Lattice
from .._ground.backend import AnyArray, namespace, to_device
from .._ground.batches import chunks
from .._ground.checks import as_floats, is_traced, under_trace
from .._ground.devices import devices, idle_cores, in_threads, is_accelerated, padded, spread
from .._ground.errors import AccuracyWarning, SolveError, warn
from .._ground.memory import capacity, check_memory
from .._ground.progress import Progress, progress_bar
from .._math.triangular import UNROLLED
from .._model.operator import Operator
from .._model.sde import SDE
from .stacking import failed_like, stacked

Table = dict[str, Float[AnyArray, "B ..."]]
_ROUND = 8  # members that a core takes at a time; with fewer, starting them would cost too much
_WORKSPACE = 0.25  # of the memory, for the members that are solved at once
_SHOWN = 5  # failed members whose reasons are given
_SPLIT = "split it, or save fewer times"


class Job(eqx.Module):
    """`function(model, **keywords)`, for the operator's model with other parameters."""

    function: Callable[..., Any]
    operator: Operator
    keywords: dict[str, Any]
    needs: tuple[float, float]  # at a fixed size: the bytes to solve a member, and to keep it
    # Solves the members together where that is quicker, and returns those that have met `tol`.
    shortcut: Callable[["Job", Table, Progress], dict[int, Any]] | None = None

    def __call__(self, values: Mapping[str, Any], **changes: Any) -> Any:
        return self.function(self.operator.model.with_params(**values), **self.keywords | changes)


def read_table(params: Mapping[str, ArrayLike], model: SDE) -> Table:
    if not isinstance(params, Mapping) or not params:
        raise TypeError(
            f"params must be {{name: array}} with at least one name, not {params!r:.60}"
        )
    table = {name: as_floats(values, f"params[{name!r}]") for name, values in params.items()}
    lengths = {name: values.shape[:1] for name, values in table.items()}
    if len(set(lengths.values())) > 1 or set(lengths.values()) & {(), (0,)}:
        shapes = ", ".join(f"{name} has shape {values.shape}" for name, values in table.items())
        raise ValueError(
            f"the arrays in params need one length, with an entry for each member, but {shapes}. "
            "To try every combination, flatten a meshgrid. Set a single value by with_params"
        )
    if isinstance(model, SDE):
        model.with_params(**dict.fromkeys(table, 0.0))  # which refuses an unknown name
    return table


def swept(job: Job, table: Table, progress: bool | None) -> Any:
    """Return the results of all the members, along a leading axis."""
    members, traced = len(next(iter(table.values()))), under_trace(job, table)
    with progress_bar(not traced and progress, members, "sweep") as bar:
        if job.keywords["components"] is None:
            result, reasons = _each_to_tol(job, table, members, bar)
        else:
            result = to_device(at_one_size(job, table, members, bar))
            wrong = [] if traced else np.flatnonzero(~np.asarray(result._ok)).tolist()
            reasons = dict.fromkeys(wrong, "it failed, or plainly needs more components")
    if reasons:
        shown = [f"number {b} ({_name(table, b)}): {why}" for b, why in reasons.items()][:_SHOWN]
        heading = f"{len(reasons)} of {members} members failed or are not accurate, so see `ok`; "
        warn(heading + "\n".join(shown))
    return result


def _name(table: Table, b: int) -> str:
    known = {name: each[b] for name, each in table.items() if not is_traced(each)}
    return ", ".join(f"{name} = {value:g}" for name, value in known.items() if not value.ndim)


def _each_to_tol(job: Job, table: Table, members: int, bar: Progress) -> tuple[Any, dict[int, str]]:
    """Return the result, and the reason for each member that is not `ok`."""
    rows = [{name: values[b] for name, values in table.items()} for b in range(members)]
    results = job.shortcut(job, table, bar) if job.shortcut and not under_trace(job, table) else {}
    reasons = dict[int, str]()
    bar.update(len(results) - bar.n)

    def solve(b: int, **changes: Any) -> None:
        reasons.pop(b, None)
        results.pop(b, None)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            try:
                results[b] = job(rows[b], **changes)
            except (SolveError, ValueError) as error:
                if under_trace():
                    raise
                reasons[b] = str(error)
        if caught and b in results and not results[b].ok:
            reasons[b] = str(caught[-1].message)

    for b in sorted(set(range(members)) - set(results)):
        solve(b)
        if len(results) == 1 and b in results:
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(results[b]))
            check_memory(3.0 * members * size, "this sweep", _SPLIT)
        bar.update()
    # A result is of one kind, so a member that took moving Gaussians joins those on a lattice.
    kinds = {b: isinstance(getattr(x, "_gaussians", None), Lattice) for b, x in results.items()}
    for b in (b for b, on_lattice in kinds.items() if not on_lattice and any(kinds.values())):
        solve(b, method="frozen")
    if not results:
        raise SolveError(f"no member could be solved. Number 0 ({_name(table, 0)}): {reasons[0]}")
    some = next(iter(results.values()))
    for b in set(range(members)) - set(results):
        results[b] = failed_like(some, _unchecked(some._model, rows[b]))
    return stacked([results[b] for b in range(members)]), dict(sorted(reasons.items()))


def _unchecked(model: SDE, values: Mapping[str, Any]) -> SDE:
    """Return the model with these parameters, even if they are not finite."""
    return eqx.tree_at(
        lambda model: [model._params[name].arrays[0] for name in values], model, [*values.values()]
    )


def at_one_size(job: Job, table: Table, members: int, bar: Progress) -> Any:
    """Return the members' results from one compiled program, in rounds that fit in memory."""
    (workspace, saved), traced = job.needs, under_trace(job, table)
    check_memory(members * saved, "this sweep", _SPLIT)
    length, together = _rounds(members, workspace)
    length = members if traced else length

    def solved(picks: Int[np.ndarray, " B"]) -> Any:
        return spread(_solve_members, (job, together), {k: v[picks] for k, v in table.items()})

    # In more variables a step has batched LAPACK calls, of which two at once can deadlock.
    threads = 1 if traced or job.operator.size > UNROLLED else idle_cores()
    threads = max(min(threads, int(_WORKSPACE * capacity() // workspace)), 1)
    parts = []
    for part in in_threads(solved, list(chunks(members, length)), threads):
        parts.append(part)
        bar.update(min(length, members - bar.n))
    return jax.tree.map(lambda *x: namespace(x).concatenate(x)[:members], *parts)


def _rounds(members: int, workspace: float) -> tuple[int, int]:
    """Return the members in a round, and those that each device solves at once.

    A core takes them one after another, so that none waits for the slowest. An accelerator takes
    even rounds in lockstep, as few as its memory allows.
    """
    count = len(devices())
    if not is_accelerated():
        return min(padded(members), _ROUND * count), 1
    most = max(int(_WORKSPACE * capacity() // workspace), 1) * count
    length = padded(math.ceil(members / math.ceil(members / most)))
    return length, length // count


def _solve_members(shared: tuple[Job, int], table: dict[str, Float[Array, "B ..."]]) -> Any:
    job, together = shared
    return jax.lax.map(lambda row: job(row), table, batch_size=together if together > 1 else None)
