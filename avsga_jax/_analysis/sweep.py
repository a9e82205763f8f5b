"""`sweep`: one solve for each of many parameter sets."""

import math
from collections.abc import Mapping
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from .._control.engine import Components, Engine, Problem
from .._density.solution import Solution
from .._density.start import Start
from .._ground.batches import chunks
from .._ground.checks import as_floats, check_adjoint, check_tol, under_trace
from .._ground.devices import devices, idle_cores, in_threads, is_accelerated, padded, spread
from .._ground.errors import warn
from .._ground.memory import capacity, check_memory
from .._ground.progress import progress_bar
from .._math.triangular import UNROLLED
from .._model.sde import SDE
from .choice import check_method, engine_for
from .solve import Settings, check_size, solution_of

_ROUND = 8  # members that a core takes at a time; with fewer, starting them would cost too much
_WORKSPACE = 0.25  # of the memory, for the members that are solved at once


def sweep(
    model: SDE,
    start: Start,
    ts: Any,
    *,
    params: Mapping[str, ArrayLike],
    components: Components,
    t0: ArrayLike | None = None,
    tol: float = 1e-3,
    method: str = "auto",
    adjoint: diffrax.AbstractAdjoint | None = None,
    progress: bool | None = None,
) -> Solution:
    """`solve` for B sets of parameters, spread over all devices, in bounded memory.

    `params` is `{name: array}`, with arrays of one length B that are taken in step. Every field of
    the result gains a leading axis B, and `result[b]` is a solution. A member that fails has `ok`
    false and NaN at the times not reached, and spoils no other. The rest is as for `solve`.
    """
    if components is None:
        raise ValueError("a sweep needs a fixed size; take `components` from a solve of one member")
    tol, count = check_tol(tol), check_size(components, method)
    assert count is not None
    check_adjoint(adjoint)
    table = _read_table(params)
    members = len(next(iter(table.values())))
    problem = Problem.of(model, start, ts, t0)
    check_method(method, problem.operator)
    engine = engine_for(method, problem.operator, count)
    engine.check_size(problem.operator.size, count)
    workspace, saved = engine.memory(problem.operator.size, count)
    check_memory(members * len(problem.ts) * saved, "this sweep", "split it, or save fewer times")

    traced = under_trace(problem, table)
    length, together = _rounds(members, workspace)
    length = members if traced else length
    fixed = start, problem.ts, problem.t0, Settings(tol, count, method)
    shared = _Shared(problem.operator.model, *fixed, engine, adjoint, together)

    def solved(picks: Int[np.ndarray, " B"]) -> Solution:
        return spread(_solve_members, shared, {k: v[picks] for k, v in table.items()})

    # In more variables a step has batched LAPACK calls, of which two at once can deadlock.
    threads = 1 if traced or problem.operator.size > UNROLLED else idle_cores()
    threads = max(min(threads, int(_WORKSPACE * capacity() // workspace)), 1)
    parts = []
    with progress_bar(not traced and progress, members, "sweep") as bar:
        for part in in_threads(solved, list(chunks(members, length)), threads):
            parts.append(part)
            bar.update(min(length, members - bar.n))
    xp = jnp if traced else np
    result = jax.tree.map(lambda *x: jnp.asarray(xp.concatenate(x)[:members]), *parts)
    if not traced and (wrong := np.flatnonzero(~np.asarray(result._ok))).size:
        warn(
            f"{wrong.size} of {members} members failed or plainly need more components, the first "
            f"being number {wrong[0]}; see `ok`, and solve one of them alone for the cause"
        )
    return result


def _rounds(members: int, workspace: float) -> tuple[int, int]:
    """The members in a round, and those that each device solves at once.

    A core takes them one after another, so that none waits for the slowest. An accelerator takes
    even rounds in lockstep, as few as its memory allows.
    """
    count = len(devices())
    if not is_accelerated():
        return min(padded(members), _ROUND * count), 1
    most = max(int(_WORKSPACE * capacity() // workspace), 1) * count
    length = padded(math.ceil(members / math.ceil(members / most)))
    return length, length // count


class _Shared(eqx.Module):
    model: SDE
    start: Start
    ts: Float[Array, " T"]
    t0: Float[Array, ""]
    settings: Settings
    engine: Engine
    adjoint: diffrax.AbstractAdjoint | None
    together: int


def _solve_members(shared: _Shared, table: dict[str, Float[Array, "B ..."]]) -> Solution:
    tol, count, _ = shared.settings
    assert count is not None

    def member(values: dict[str, Array]) -> Solution:
        problem = Problem.of(shared.model.with_params(**values), shared.start, shared.ts, shared.t0)
        run = shared.engine.solve(problem, count, tol, shared.adjoint)
        return solution_of(problem, run, shared.settings)

    return jax.lax.map(member, table, batch_size=shared.together if shared.together > 1 else None)


def _read_table(params: Mapping[str, ArrayLike]) -> dict[str, Any]:
    if not isinstance(params, Mapping) or not params:
        raise TypeError(
            f"params must be {{name: array}} with at least one name, not {params!r:.60}"
        )
    table = {name: as_floats(values, f"params[{name!r}]") for name, values in params.items()}
    lengths = {name: values.shape[:1] for name, values in table.items()}
    if len(set(lengths.values())) > 1 or set(lengths.values()) & {(), (0,)}:
        shapes = ", ".join(f"{name} has shape {values.shape}" for name, values in table.items())
        raise ValueError(
            f"the arrays in params are taken in step, so they need one length, but {shapes}; "
            "for every combination flatten a meshgrid, and set a single value by with_params"
        )
    return table
