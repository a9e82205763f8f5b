"""Late times, for error control. An open box leaks a little all the while, and steps take long.

So the density goes on in a closed box that holds every well. With no drive it is then the
stationary density and a few slow modes. Under a drive, one variable goes on by implicit steps.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial, reduce
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._control.pace import State
from .._control.results import Result
from .._control.wells import survey
from .box import FIRST_REACH, Outline, allowed, around, carried, union
from .linear import slow_modes
from .start import Opening
from .stationary import Search
from .stepper import Record, Stepper
from .variables import Variable


class Part(NamedTuple):
    """Some of the times, with the state after them."""

    state: State
    variables: tuple[Variable, ...]
    record: Record
    slowest: float | None = None  # the slowest mode's time, if it was used and may have passed


_MODES = 24


def in_steps(stepper: Stepper, known: Opening | None = None) -> list[Part]:
    """Return all the times by steps in an open box."""
    state, record = stepper.evolve(stepper.first_state(known), stepper.problem.ts)
    return [Part(state, stepper.variables, record)]


def leakless(stepper: Stepper) -> list[Part]:
    """Return all the times of one variable, the late ones in a closed box, or else nothing."""
    return _enclosed(stepper) if stepper.problem.operator.driven else list(in_parts(stepper, 16))


def _enclosed(stepper: Stepper) -> list[Part]:
    """Return all the times of a driven variable, if they last for thousands of its relaxations."""
    problem, (t0, ts) = stepper.problem, (stepper.problem.t0, stepper.problem.ts)
    moments = t0 + (ts[-1] - t0) * (np.arange(6) * (5**0.5 - 1) / 2 % 1)  # in step with no period
    landscapes = [survey(problem.operator.at_time(t), problem.start) for t in moments]
    slowest = max(each.slowest for each in landscapes)
    if any(each.result for each in landscapes) or not ts[-1] - t0 > 1e3 * slowest:
        return []
    early, variables = ts[ts < t0 + 20 * slowest], stepper.variables
    state, record = stepper.evolve(stepper.first_state(), np.append(early, t0 + 20 * slowest))
    first = Part(state, variables, jax.tree.map(itemgetter(slice(-1)), record))
    core = reduce(union, (around(variables, each.mixture(), 3.0) for each in landscapes))
    state, record = stepper.evolve(stepper.enclose(state, core), ts[len(early) :])
    if any(each.wells > 1 for each in landscapes):  # ripple alone may carry mass between wells
        hopped = record.roughness[:, 0] * (ts[len(early) :] - t0) / (10 * slowest)
        record = record._replace(lost=record.lost + np.minimum(hopped, 1))
    return [first] * bool(len(early)) + [Part(state, stepper.variables, record)]


def in_parts(stepper: Stepper, budget: int) -> Iterator[Part]:
    """Yield all the times in turn: by steps, and by modes once that is far quicker.

    The modes are first tried after `budget` steps, and again each time that has doubled.
    """
    operator, ts, t0 = stepper.problem.operator, stepper.problem.ts, stepper.problem.t0
    state = stepper.first_state()
    landscape = cache(partial(survey, operator, stepper.problem.start))
    while True:
        state, record = stepper.evolve(state, ts, budget)
        if state.result != Result.OUT_OF_STEPS:
            yield Part(state, stepper.variables, record)
            return
        state, done = state._replace(result=Result.OK), int(np.isfinite(record.lost).sum())
        if done:
            yield Part(state, stepper.variables, jax.tree.map(itemgetter(slice(done)), record))
        ts, budget = ts[done:], 2 * budget
        is_early = ts[-1] - t0 > 5 * (state.t - t0)
        if is_early and not landscape().result and ts[-1] - t0 > 30 * landscape().slowest:
            settings = state.y.c.shape, stepper.tau, stepper.bar, stepper.behaviour
            search = Search(operator, landscape(), *settings)
            with suppress(TimeoutError):
                if part := _by_modes(stepper, search, state, ts - state.t):
                    yield part
                    return


def _by_modes(
    stepper: Stepper, search: Search, state: State, spans: Float[np.ndarray, " T"]
) -> Part | None:
    """Return the densities after these spans, unless fewer modes would give others."""
    y, variables = state.y, search.variables
    wells = around(variables, search.wells, FIRST_REACH)
    settled = search.settle(allowed(variables, union(y.box, wells)))
    if (result := search.verdict(settled)) not in (Result.OK, Result.TOO_COARSE):
        return None
    settled = search.solved_in(allowed(variables, union(y.box, settled.grid.box)), often=True)
    grid, c = settled.grid, carried(stepper.variables, y.box, y.c, settled.grid)
    excess = c / grid.mass(c) - settled.c
    basis, images, failed = slow_modes(*settled.solver, excess, _MODES)

    def later(count: int) -> tuple[Float[np.ndarray, "T ..."], float]:
        times, vectors = np.linalg.eig(np.nan_to_num(basis[:count] @ images[:count].T))
        # A mode that would grow is the projection's own. If it is slow, two lattices will disagree.
        powers = -np.outer(spans, 1 / times)
        decays = np.where(powers.real < 1, np.exp(powers), 0)
        shares = decays * (np.linalg.pinv(vectors) @ basis[:count] @ excess.ravel())
        changes = ((shares @ vectors.T).real @ basis[:count]).reshape(-1, *c.shape)
        return settled.c + changes, times[np.argmax(abs(times))]

    cs, slowest = later(_MODES)
    errors = np.array([grid.l1_norm(gap) for gap in cs - later(2 * _MODES // 3)[0]]) + failed
    outlines = [Outline.of(grid, each, stepper.tau) for each in cs]
    roughness = np.array([each.roughness for each in outlines])
    if not result and not errors.max() < stepper.tau + roughness.sum(axis=1).max():
        return None
    errors += [each.exposed(grid) for each in outlines]
    boxes, longest = np.broadcast_to(grid.box, (len(cs), *grid.box.shape)), spans[-1] / stepper.tau
    record = Record(boxes, cs, roughness, errors + 2 * abs(1 - grid.mass(c)), 0 * roughness, None)
    passed = None if abs(slowest) > longest else np.copysign(abs(slowest), slowest.real)
    return Part(state._replace(result=result), variables, record, passed)
