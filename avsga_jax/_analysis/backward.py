"""The public functions that solve the backward equation, which answers for many starts at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._control.engine import Components
from .._control.results import Result, explain
from .._density.passage import find_end
from .._frozen.backward import Equation, Lattices, Starts
from .._frozen.exits import Exit
from .._frozen.expected import Expectation
from .._frozen.scope import check_exits, check_lattice
from .._frozen.sizes import PLAINLY_COARSE, sites_for
from .._ground.backend import AnyArray, constant, namespace, quietly, still, to_device, to_host
from .._ground.checks import (
    as_floats,
    check_times,
    check_tol,
    is_traced,
    require_x64,
    under_trace,
)
from .._ground.errors import SolveError, warn
from .._ground.progress import progress_bar
from .._ground.tracing import nan_unless
from .._model.coordinates import inwards
from .._model.counts import lift_for
from .._model.operator import Operator
from .._model.payoff import Payoff
from .._model.reach import count_ends, with_counts
from .._model.sde import SDE
from .gradient import needs_size
from .solve import check_size


@quietly
def expected(
    model: SDE,
    fn: Callable[[Float[Array, " N"]], ArrayLike],
    starts: Any,
    ts: Any,
    *,
    t0: ArrayLike = 0.0,
    tol: float = 1e-3,
    components: Components | None = None,
    max_seconds: float | None = None,
) -> Float[Array, "T P"]:
    """Return the mean of `fn(x)` at each of the times, from each of the starts.

    A path that was absorbed or killed counts 0, so killing at a rate of interest discounts.

    Args:
        fn: a function of the state `(N,)` that gives one number. It may have kinks and steps.
        starts: `(P, N)`, or `(P,)` in one variable. They hold at the time `t0`.
        ts: increasing times. A model that depends on time takes one solve for each.
        tol: the wanted error, relative to the largest value at each time.
        components: None finds the lattice that meets `tol`, also under `jax.grad`. The sites along
            each axis, or about so many in all, fix it, as `jit` and `vmap` need.
        max_seconds: the time limit of error control, by default 100.

    Warns:
        AccuracyWarning: `tol` was missed, or a fixed size is plainly too small.
    """
    operator, xs = _checked(model, starts)
    ts, t0 = check_times(ts, t0)
    sound = operator.check_span(t0, ts[-1])
    own, ended, valid = _placed(operator, xs, t0, ts[-1])
    payoff = Payoff.of(fn, operator.size)
    xp, first = namespace(own, ts, payoff), payoff.at(xs)
    values = xp.zeros((len(ts), len(xs)))
    if is_traced(ts, t0) or ts[-1] > t0:
        values = _solved(
            Expectation(own, ts, payoff), "expected value", tol, components, max_seconds
        )
    values = _on_ends(ended, 0, xp.where((ts == t0)[:, None], first, values))
    return to_device(nan_unless(values, valid & sound))


@quietly
def exit_probability(
    model: SDE,
    starts: Any,
    end: str | None = None,
    *,
    tol: float = 1e-3,
    components: Components | None = None,
    max_seconds: float | None = None,
) -> Float[Array, " P"]:
    """Return the chance of leaving by an end, from each of the starts: the committor.

    `end` is a name such as `"x.high"`, `"high"` or `"kill"`, or None for any end. `tol` is the
    wanted absolute error. The other arguments are as for `expected`.
    """
    own, ended, valid = _for_exits(model, starts)
    column = -1 if end is None else find_end(end, own.operator.exit_names)
    values = _solved(Exit.of(own, column), "chance", tol, components, max_seconds)
    xp = namespace(values, ended)
    values = values[0] + constant(xp, xp.clip(values[0], 0, 1) - values[0])
    shares = 1.0 if end is None else ended[:, column] / xp.maximum(ended.sum(axis=1), 1)
    return to_device(nan_unless(_on_ends(ended, shares, values), valid))


@quietly
def exit_time(
    model: SDE,
    starts: Any,
    *,
    tol: float = 1e-3,
    components: Components | None = None,
    max_seconds: float | None = None,
) -> Float[Array, " P"]:
    """Return the mean time until any end is reached, from each of the starts.

    It is `inf` where the process may never leave, or leaves so slowly that the mean does not exist.
    `tol` is relative to the largest value. The other arguments are as for `expected`.
    """
    own, ended, valid = _for_exits(model, starts)
    values = _solved(Exit.of(own, None), "mean time", tol, components, max_seconds)[0]
    values = _on_ends(ended, 0, values)
    return to_device(nan_unless(namespace(values).where(values < 0, 0, values), valid))


def _on_ends(ended: Bool[AnyArray, "P E"], exact: Any, values: AnyArray) -> AnyArray:
    """Give a start on an absorbing end its exact value. It keeps its derivative from inside."""
    xp = namespace(ended, values)
    finite = xp.where(xp.isfinite(values), values, 0)
    return xp.where(ended.any(axis=1), finite - constant(xp, finite) + exact, values)


def _solved(
    equation: Equation, what: str, tol: float, components: Any, max_seconds: float | None
) -> Float[AnyArray, "T P"]:
    """Under `jax.grad` the known values find the size, and a finer lattice is differentiated."""
    tol, size, operator = check_tol(tol), check_size(components, "frozen"), equation.starts.operator
    if size is not None:
        sites = sites_for(operator, size)
        found = equation.fixed(sites, tol, None)
        if under_trace(equation):
            return nan_unless(found.value.values, found.finished)
        is_coarse = not found.details["roughness"].sum() < PLAINLY_COARSE * tol
        result = found.result or (Result.TOO_COARSE if is_coarse else Result.OK)
        if message := explain(result, **found.details):
            warn(message)
        return found.value.values
    if under_trace(known := still(equation)):
        raise needs_size()
    with progress_bar(None, None, what, max_seconds) as bar:
        found = known.refined(tol / (1 + 4 * is_traced(equation)), bar.limited())
    result = Result.OK if found.worst <= tol else found.result
    if not found.finished:
        raise SolveError(explain(result, f"no {what} could be found", **found.details))
    amount = f"{found.worst:.2g}" if np.isfinite(found.worst) else "an unknown amount"
    context = f"tol = {tol:g} was missed: the {what} may be off by {amount}"
    if message := explain(result, context, **found.details):
        warn(message)
    if not is_traced(equation):
        return found.value.values
    return equation.fixed(found.value.sites, tol, found.value).value.values


def _checked(model: SDE, starts: Any) -> tuple[Operator, Float[AnyArray, "P N"]]:
    """Return the operator, and the starts as a table."""
    require_x64()
    xs = as_floats(starts, "starts")
    names = model.names if isinstance(model, SDE) else None
    size = len(names) if names else xs.shape[1] if xs.ndim == 2 else 1
    operator, table = to_host(Operator.of(model, size)), xs.reshape(-1, 1) if xs.ndim < 2 else xs
    if table.ndim != 2 or table.shape[1] != size or not len(table):
        raise ValueError(
            f"starts has shape {xs.shape}, but must be (P, {size}): a row for each start, with a "
            f"column for each of {', '.join(operator.names)}"
        )
    check_lattice(operator)
    return operator, table


def _for_exits(model: SDE, starts: Any) -> tuple[Starts, Bool[AnyArray, "P E"], Any]:
    operator, xs = _checked(model, starts)
    check_exits(operator)
    if operator.driven:
        raise ValueError(
            "this model depends on time, so where and when it leaves depends on when it starts; "
            "use av.first_passage, or av.expected of 1 for the chance of lasting until a time"
        )
    t0 = np.zeros(())
    sound, (own, ended, valid) = operator.check_span(t0, t0), _placed(operator, xs, t0, t0)
    return own, ended, valid & sound


def _placed(
    operator: Operator, xs: Float[AnyArray, "P N"], t0: AnyArray, t1: AnyArray
) -> tuple[Starts, Bool[AnyArray, "P E"], Any]:
    """Also return which ends each start lies on, and whether traced starts are in the domain."""
    us, geometry, integers = inwards(operator.frame(t0), xs), operator.geometry, operator.integers
    xp, bounds = namespace(us, operator), np.array(operator.coordinates.bounds)
    alive = count_ends(operator) if integers.any() else bounds
    beyond = np.zeros(bounds.shape)
    for i, side in geometry.count_exits:
        beyond[i, side] = 2 * side - 1
    ends = xp.where(integers[:, None], alive + beyond, bounds)
    is_on = abs(us[..., None] - ends) <= 1e-14 * xp.where(xp.isfinite(ends), abs(ends), 0)
    is_inside = ((us > ends[:, 0]) & (us < ends[:, 1])) | is_on.any(axis=2)
    is_whole = ~integers | (abs(us - xp.round(us)) < 1e-9)
    _refuse_first(~is_inside, xs, operator, "which is outside the domain; leave it out")
    _refuse_first(~is_whole, xs, operator, "but that is an integer; round it")
    exits = [is_on[:, i, side] for i, side in (*geometry.exits, *geometry.count_exits)]
    ended = xp.stack([*exits, *[xp.zeros(len(us), bool)] * (operator.kills or not exits)], axis=1)
    us = xp.where(integers, constant(xp, xp.clip(xp.round(us), alive[:, 0], alive[:, 1])), us)
    if integers.any():
        operator, us = _counted(operator, us, t0, t1)
    if operator.ends:
        own = still(Starts(operator, us, t0))
        far_ends = Lattices(own, (16,) * operator.size, 1.0).far_ends()
        is_far = (is_on & far_ends).any(axis=2) & ~integers
        advice = "on an end that the process cannot start from; move it inside"
        _refuse_first(is_far & ~ended.any(axis=1)[:, None], xs, operator, advice)
        us = namespace(is_far, us).where(is_far, own.usual, us)
    return Starts(operator, us, t0), ended, (is_inside & is_whole).all()


def _refuse_first(wrong: Bool[AnyArray, "P N"], xs: AnyArray, operator: Operator, why: str) -> None:
    if not is_traced(wrong := still(wrong), xs := still(xs)):
        for row, i in np.argwhere(wrong)[:1]:
            raise ValueError(f"row {row} of starts has {operator.names[i]} = {xs[row, i]:g}, {why}")


def _counted(
    operator: Operator, us: Float[AnyArray, "P N"], t0: AnyArray, t1: AnyArray
) -> tuple[Operator, Float[AnyArray, "P N"]]:
    """Return the operator with its `Counts`, and the starts in the lattice's own integers."""
    lift = lift_for(operator.moves, operator.geometry)
    zs = us @ np.linalg.inv(lift).T if lift else us
    apart = still((zs - zs[0]) * operator.integers)
    if lift and (is_traced(apart) or abs(apart - apart.round()).max() > 1e-6):
        lift, zs = None, us  # the starts are no whole number of the jumps' steps apart
    known = still(zs)
    own = namespace(known)
    usual = own.where(
        operator.integers, known[0], operator.coordinates.from_user(known.mean(axis=0))
    )
    support = own.stack([known.min(axis=0), known.max(axis=0)], axis=1)
    ts = t0 + (t1 - t0) * np.linspace(0.01, 0.99, 8 if operator.driven else 1)
    return with_counts(operator, lift, support, usual, ts), zs
