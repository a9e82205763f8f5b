"""What a lattice can be asked: the models that it serves, and a passage's problem."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._control import tuning
from .._control.engine import Problem
from .._density.start import Start, start_size, start_time
from .._ground.backend import namespace
from .._ground.checks import check_number, is_traced, require_x64
from .._model.operator import Operator
from .._model.sde import SDE

MOST_VARIABLES = len(tuning.FIRST_SITES)


def check_lattice(operator: Operator, method: str = "frozen") -> None:
    """Refuse what a lattice cannot do, for a model that nothing else can solve."""
    what = f"a model with {operator.special}" if operator.special else "this"
    if method not in ("auto", "frozen"):
        raise ValueError(f'{what} needs frozen Gaussians, not method={method!r}; use "auto"')
    if operator.size > MOST_VARIABLES:
        raise ValueError(
            f"{what} needs a lattice, which is for up to {MOST_VARIABLES} variables, and it has "
            f"{operator.size}; use av.simulate"
        )
    for i, _ in operator.geometry.exits:
        if not operator.shaken[i]:
            raise ValueError(
                f"{operator.names[i]} has no noise of its own, so the density does not vanish at "
                "its absorbing end and no lattice can follow it; use av.simulate"
            )


def passage_problem(model: SDE, start: Start, until: Any, t0: Any) -> Problem:
    """Its times are one by which the nearest end may be reached, and the last that counts."""
    require_x64()
    operator, t0 = Operator.of(model, start_size(start)), check_number(start_time(start, t0), "t0")
    if not operator.geometry.exits:
        raise ValueError(
            "this model has no absorbing end; give its place in `domain` and name it in `absorb`, "
            'as in domain={"x": (None, 1)}, absorb={"x": "high"}'
        )
    check_lattice(operator)
    if until is None and operator.driven:
        raise ValueError("this model depends on time, so give `until`, the last time that counts")
    last = t0 + 1 + abs(t0) if until is None else check_number(until, "until")
    if not is_traced(last, t0) and last <= t0:
        raise ValueError(f"until = {last:g} must come after the start's time, {t0:g}")
    problem = Problem.of(model, start, last, t0)
    soon = _soonest(problem)
    xp = namespace(soon, last)
    soon = xp.asarray(soon)
    last = t0 + tuning.HORIZON * soon if until is None else last
    return replace(problem, ts=xp.stack([t0 + xp.minimum(soon, (last - t0) / 2), last]))


@eqx.filter_jit
def _soonest(problem: Problem) -> Float[Array, ""]:
    """About when the noise or the drift carries the start to an absorbing end."""
    operator, x, t0 = problem.operator, problem.start.mean, problem.t0
    plain, bounds = operator.in_user_variables(), np.array(operator.coordinates.bounds)
    drift, diffusion = plain.drift(t0, x), jnp.diagonal(plain.diffusion(t0, x))
    exiting = np.nonzero(operator.geometry.absorbing)
    gaps = jnp.abs(bounds[exiting] - x[exiting[0]])
    rates = jnp.abs(drift[exiting[0]]) / gaps + 2 * diffusion[exiting[0]] / gaps**2
    return jax.lax.stop_gradient(1 / jnp.where(rates.max() > 0, rates.max(), 1))
