"""What a lattice can be asked: the models that it serves, and a passage's problem."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._control.engine import Problem
from .._control.stops import Time
from .._density.start import Start, start_size, start_time
from .._ground.backend import constant, namespace, quietly, to_host
from .._ground.checks import check_number, is_traced, require_x64
from .._model.operator import Operator
from .._model.sde import SDE
from .._model.walls import before_walls_meet
from .sizes import MOST_VARIABLES

MOST_AXES = 14  # with the integers; twice as many, and a few, are what an array can have
_HORIZON = 1e30  # times the soonest passage, by which an endless one has to be over


def check_lattice(operator: Operator, method: str = "frozen") -> None:
    """Refuse what a lattice cannot do, for a model that nothing else can solve."""
    what = f"a model with {operator.special}" if operator.special else "this"
    if method not in ("auto", "frozen"):
        raise ValueError(f'{what} needs frozen Gaussians, not method={method!r}; use "auto"')
    continuous = operator.size - len(operator.geometry.integers)
    if continuous > MOST_VARIABLES:
        raise ValueError(
            f"{what} needs a lattice, which is for up to {MOST_VARIABLES} variables"
            f"{' besides integers' * (continuous < operator.size)}, and it has {continuous}; "
            "use av.simulate"
        )
    if operator.size > MOST_AXES:
        raise ValueError(
            f"{what} needs a lattice, which cannot have {operator.size} axes, past the limit of "
            f"{MOST_AXES}; use av.simulate"
        )
    for i, _ in operator.geometry.exits:
        if not (operator.shaken[i] or operator.jumping[i]):
            raise ValueError(
                f"{operator.names[i]} has no noise of its own, so the density does not vanish at "
                "its absorbing end and no lattice can follow it; use av.simulate"
            )


def check_exits(operator: Operator) -> None:
    if not operator.exit_names:
        raise ValueError(
            "this model has no absorbing end; give its place in `domain` and name it in `absorb`, "
            'as in domain={"x": (None, 1)}, absorb={"x": "high"}, or give it `kill`'
        )


def passage_problem(model: SDE, start: Start, until: Any, t0: Any) -> Problem:
    """Return a problem whose times are one by which an end may be reached, and the last one.

    With no drive its clock starts at 0, so that a large t0 costs no digits.
    """
    require_x64()
    operator, t0 = Operator.of(model, start_size(start)), check_number(start_time(start, t0), "t0")
    check_exits(operator)
    check_lattice(operator)
    if until is None and operator.driven:
        raise ValueError("this model depends on time, so give `until`, the last time that counts")
    last = t0 + 1 + abs(t0) if until is None else check_number(until, "until")
    if not is_traced(last, t0) and last <= t0:
        raise ValueError(f"until = {last:g} must come after the start's time, {t0:g}")
    if operator.driven:
        last = before_walls_meet(to_host(operator), t0, last)
    else:
        t0, last = 0 * t0, last - t0
    problem = Problem.of(model, start, last, t0)
    soon = soonest(problem.operator, to_host(problem.start.mean), problem.early)
    xp = namespace(soon, last)
    last = t0 + _HORIZON * soon if until is None else last
    return replace(problem, ts=xp.stack([t0 + xp.minimum(soon, (last - t0) / 2), last]))


@quietly
def soonest(operator: Operator, x: Any, t: Time) -> Time:
    """Return about when the noise or the drift carries x to an absorbing end."""
    xp = namespace(operator, x, t)
    (drift,), (noise,) = operator.in_user_variables().fields().at(t, x[None])
    exiting, sides = np.nonzero(operator.geometry.absorbing)
    gaps = abs(np.array(operator.coordinates.bounds)[exiting, sides] - x[exiting])
    rate = xp.max(
        abs(drift[exiting]) / gaps + (noise[exiting] ** 2).sum(axis=1) / gaps**2, initial=0
    )
    if operator.has_rates:
        rate += abs(operator.in_user_variables().rate_fields().at(t, x[None])[0]).sum()
    return constant(xp, 1 / xp.where(rate > 0, rate, 1))
