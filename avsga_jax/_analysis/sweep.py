"""`sweep`: one solve for each of many parameter sets."""

from collections.abc import Mapping
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._control.engine import Problem
from .._density.lattice import Plan
from .._density.solution import Solution
from .._density.start import Start
from .._ground.batches import chunks
from .._ground.checks import as_floats, check_adjoint, check_tol, is_traced
from .._ground.devices import padded, spread
from .._ground.errors import warn
from .._ground.memory import check_memory
from .._ground.progress import progress_bar
from .._model.sde import SDE
from .choice import choose
from .solve import check_components, solve

_ROUND = 32  # members on each device between two updates of the progress bar
_WORKSPACE = 2**30  # bytes, for the members that an accelerator solves at once


def sweep(
    model: SDE,
    start: Start,
    ts: Any,
    *,
    params: Mapping[str, ArrayLike],
    components: int,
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
    tol, count = check_tol(tol), check_components(components, method)
    assert count is not None
    check_adjoint(adjoint)
    table = _read_table(params)
    members = len(next(iter(table.values())))
    problem = Problem.of(model, start, ts, t0)
    engine = choose(method, problem.operator, count)
    engine.check_size(problem.operator.size, count)
    workspace, saved = engine.memory(problem.operator.size, count)
    check_memory(members * len(problem.ts) * saved, "this sweep", "split it, or save fewer times")

    traced = is_traced(problem, table, jnp.zeros(()))
    together = int(_WORKSPACE // workspace)
    together = 1 if jax.default_backend() == "cpu" else max(together, 1)
    length = members if traced else min(padded(members), max(_ROUND, together) * jax.device_count())
    fixed = start, problem.ts, problem.t0
    shared = _Shared(
        model, *fixed, tol, count, getattr(count, "plan", None), method, adjoint, together
    )
    parts = []
    with progress_bar(not traced and progress, members, "sweep") as bar:
        for picks in chunks(members, length):
            parts.append(spread(_solve_members, shared, {k: v[picks] for k, v in table.items()}))
            if not traced:
                jax.block_until_ready(parts[-1])
                bar.update(picks[-1] + 1 - picks[0])
    library = jnp if traced else np
    result = jax.tree.map(lambda *x: jnp.asarray(library.concatenate(x)[:members]), *parts)
    if not traced and (wrong := np.flatnonzero(~np.asarray(result._ok))).size:
        warn(
            f"{wrong.size} of {members} members failed or plainly need more components, the first "
            f"being number {wrong[0]}; see `ok`, and solve one of them alone for the cause"
        )
    return result


class _Shared(eqx.Module):
    model: SDE
    start: Start
    ts: Float[Array, " T"]
    t0: Float[Array, ""]
    tol: float
    components: int
    plan: Plan | None  # a size equals its plain number, but may not share that one's program
    method: str
    adjoint: diffrax.AbstractAdjoint | None
    together: int


def _solve_members(shared: _Shared, table: dict[str, Float[Array, "B ..."]]) -> Solution:
    """On a CPU one after another, so that none waits for the slowest; elsewhere in lockstep."""

    def member(values: dict[str, Array]) -> Solution:
        return solve(
            shared.model.with_params(**values),
            shared.start,
            shared.ts,
            t0=shared.t0,
            tol=shared.tol,
            components=shared.components,
            method=shared.method,
            adjoint=shared.adjoint,
        )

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
