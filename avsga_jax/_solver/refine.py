"""Error control: climb a ladder of sizes until two in a row agree.

Each rung also steps more finely and regularises less, so the L1 distance between two rungs
estimates the whole error of the lower one. The higher one is returned.
"""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float
from tqdm import tqdm

from .._density.gaussians import Gaussians
from .._variational.chart import block_size
from .._variational.fitting import distance
from .._variational.grid import Stencil
from .evolve import Status
from .flow import Knobs
from .method import collocation_cost
from .problem import CHUNK, Problem, Run
from .verdict import blind_spot, failure

LADDER = (4, 8, 12, 20, 32, 48, 72, 108, 160)
MOST_UNKNOWNS = 1400  # K·B
MOST_WORK = 3e12  # floating-point operations, on one rung
_MOST_FAILURES = 2  # in a row


class Estimate(NamedTuple):
    run: Run
    error: Float[np.ndarray, " T"]


def refine(problem: Problem, tol: float, bar: tqdm) -> Estimate:
    """The first run that meets `tol`, or else the best."""
    best: Estimate | None = None
    for estimate in _climb(problem, tol, bar):
        if best is None or not np.max(best.error) < np.max(estimate.error):
            best = estimate
        if np.max(best.error) <= tol:
            break
    assert best is not None
    return best


def _climb(problem: Problem, tol: float, bar: tqdm) -> Iterator[Estimate]:
    sizes = _sizes(problem, tol)
    lower: Run | None = None
    attempts = failures = 0
    for level, components in enumerate(sizes):
        work = attempts * _step_cost(problem, components)
        if lower is not None and level > 1 and work > MOST_WORK:
            return
        last = level >= len(sizes) - 2 or 8 * work > MOST_WORK
        knobs = _knobs(tol, level)
        knobs = knobs if last else knobs._replace(most_strain=np.float64(_most_strain(tol)))
        run = problem.run(
            components, knobs, bar=bar, budget=20 * attempts + 2000 if lower else None
        )
        if not run.finished:
            failures += run.state.status != Status.GAVE_UP
            if (
                failures < _MOST_FAILURES
                and run.state.status != Status.BAD_INPUT
                and level < len(sizes) - 1
            ):
                continue
            if lower is not None:
                return
            if blind_spot(run, np.inf):
                yield Estimate(run, np.full(len(problem.ts), np.inf))
                return
            raise failure(problem, run)
        yield Estimate(run, _error(run, lower))
        if lower is not None and _hopeless(run, lower, tol):
            return
        lower, attempts, failures = run, int(run.state.pace.attempts), 0


def _sizes(problem: Problem, tol: float) -> list[int]:
    given = problem.given_components
    if problem.is_linear:
        return [given] * 4
    block = block_size(problem.dynamics.size)
    sizes = [size for size in LADDER if size * block <= MOST_UNKNOWNS]
    if len(sizes) < 3:
        return [1, 2, *sizes] if sizes else [1, 2]
    first = max(tol < 3e-2 and len(sizes) > 3, sum(size < given for size in sizes) - 1)
    return sizes[min(first, len(sizes) - 2) :]


def _knobs(tol: float, level: int) -> Knobs:
    knobs = Knobs.of(tol / 5 / 2**level)
    return knobs._replace(tau=np.maximum(knobs.tau, tol / 80))


def _most_strain(tol: float) -> float:
    return 100 * tol


def _step_cost(problem: Problem, components: int) -> float:
    size = problem.dynamics.size
    collocation = collocation_cost(size, components)
    assembly = collocation if problem.moments is None else problem.moments.cost(components)
    return 2.5 * assembly + 1.5 * collocation + 4 * (components * block_size(size)) ** 3


def _hopeless(run: Run, lower: Run, tol: float) -> bool:
    """Whether an error that the guards found is too large, and does not fall with the size."""
    return bool(run.state.health.unseen > max(tol, lower.state.health.unseen / 2))


def _error(run: Run, lower: Run | None) -> Float[np.ndarray, " T"]:
    count = len(run.record.defect)
    if lower is None:
        return np.full(count, np.inf)
    pair, stencil = (run.record.mixture, lower.record.mixture), run.flow.collocation.stencil
    chunks = np.minimum(np.arange(count + -count % CHUNK), count - 1).reshape(-1, CHUNK)
    gaps = [_distances(*jax.tree.map(lambda x, i=i: x[i], pair), stencil) for i in chunks]
    return np.minimum(np.concatenate(gaps)[:count] + run.record.unseen + float(run.misfit), 2.0)


@eqx.filter_jit
def _distances(a: Gaussians, b: Gaussians, stencil: Stencil) -> Float[Array, " T"]:
    return jax.lax.map(lambda pair: distance(*pair, stencil), (a, b))
