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

from .._control.pace import UNLIMITED, State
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
    return _parts(stepper, *stepper.evolve(stepper.first_state(known), stepper.problem.ts))


def _parts(
    stepper: Stepper, state: State, records: list[Record], times: int = UNLIMITED
) -> list[Part]:
    """Return the records as parts, with only so many of their first times."""
    parts = []
    for record in records:
        if times > 0:
            parts.append(
                Part(state, stepper.variables, jax.tree.map(itemgetter(slice(times)), record))
            )
        times -= len(record.lost)
    return parts


def leakless(stepper: Stepper) -> list[Part]:
    """Return all the times of one variable, the late ones in a closed box, or else nothing."""
    return _enclosed(stepper) if stepper.problem.operator.driven else list(in_parts(stepper, 16))


def _enclosed(stepper: Stepper) -> list[Part]:
    """Return all the times of a driven variable, if they last for thousands of its relaxations."""
    problem, (t0, ts) = stepper.problem, (stepper.problem.t0, stepper.problem.ts)
    moments = t0 + (ts[-1] - t0) * (np.arange(6) * (5**0.5 - 1) / 2 % 1)  # in step with no period
    landscapes = []
    for t in moments:
        landscape = survey(problem.operator.at_time(t), problem.start)
        if landscape.result or not ts[-1] - t0 > 1e3 * landscape.slowest:
            return []
        landscapes.append(landscape)
    slowest = max(each.slowest for each in landscapes)
    early, variables = ts[ts < t0 + 20 * slowest], stepper.variables
    state, records = stepper.evolve(stepper.first_state(), np.append(early, t0 + 20 * slowest))
    parts, late = _parts(stepper, state, records, len(early)), ts[len(early) :]
    core = reduce(union, (around(variables, each.mixture(), 3.0) for each in landscapes))
    state, records = stepper.evolve(stepper.enclose(state, core), late)
    for record in records:
        if any(each.wells > 1 for each in landscapes):  # ripple alone may carry mass between wells
            hopped = record.roughness[:, 0] * (late[: len(record.lost)] - t0) / (10 * slowest)
            record = record._replace(lost=record.lost + np.minimum(hopped, 1))
        parts, late = [*parts, Part(state, stepper.variables, record)], late[len(record.lost) :]
    return parts


def in_parts(stepper: Stepper, budget: int) -> Iterator[Part]:
    """Yield all the times in turn: by steps, and by modes once that is far quicker.

    The modes are first tried after `budget` steps, and again each time that has doubled.
    """
    operator, ts, t0 = stepper.problem.operator, stepper.problem.ts, stepper.problem.t0
    state = stepper.first_state()
    landscape = cache(partial(survey, operator, stepper.problem.start))
    while True:
        state, records = stepper.evolve(state, ts, budget)
        if state.result != Result.OUT_OF_STEPS:
            yield from _parts(stepper, state, records)
            return
        state = state._replace(result=Result.OK)
        done = sum(int(np.isfinite(record.lost).sum()) for record in records)
        yield from _parts(stepper, state, records, done)
        ts, budget = ts[done:], 2 * budget
        is_early = ts[-1] - t0 > 5 * (state.t - t0)
        if is_early and not landscape().result and ts[-1] - t0 > 30 * landscape().slowest:
            settings = stepper.sites, stepper.tau, stepper.bar, stepper.elastic, stepper.behaviour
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
    grid = stepper.noted(settled.grid)
    c = carried(stepper.variables, y.box, y.c, variables, grid)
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
