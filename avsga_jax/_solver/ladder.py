"""The sizes that error control tries, how finely it runs each, and what that may cost."""

import numpy as np

from .._math.rules import DENSE
from .._variational.chart import block_size
from .flow import Knobs
from .method import collocation_cost
from .problem import Problem

LADDER = (2, 3, 4, 6, 8, 12, 20, 32, 48, 72, 108, 160)
MOST_UNKNOWNS = 1400  # K·B
MOST_WORK = 3e12  # floating-point operations, on one rung

_ERROR_PER_STRAIN = 0.1  # as a rule; slow hopping gives more


def sizes(problem: Problem, tol: float, rank: int) -> list[int]:
    """The rungs, from the first that has a chance. The model is non-linear in `rank` directions."""
    if problem.is_linear:
        return [problem.given_components] * 4
    return fitting(problem.dynamics.size, rank, tol, 0.6 * problem.given_components)


def fitting(size: int, rank: int, tol: float, fewest: float) -> list[int]:
    """The rungs that fit in `size` variables: at least two, and from `fewest` on if they can be."""
    rungs = [count for count in LADDER if count * block_size(size) <= MOST_UNKNOWNS]
    if len(rungs) < 2:
        return [1, 2]
    usual = (8 if size <= DENSE else 6) if rank == 1 else 12
    least = max(fewest, usual * (0.5 if tol >= 3e-2 else 1.5 if tol < 3e-5 else 1))
    return rungs[min(sum(count < least for count in rungs), len(rungs) - 2) :]


def skip(rungs: list[int], count: int, strain: float, tol: float, rank: int) -> list[int]:
    """The rungs that are left, without those that the strain at `count` shows to be too small."""
    # The error falls no faster than this power of the size.
    wanted = count * (_ERROR_PER_STRAIN * strain / tol) ** (min(rank, 3) / 5)
    return rungs[max(min(sum(rung <= wanted for rung in rungs) - 1, len(rungs) - 2), 0) :]


def knobs(tol: float, level: int, *, may_give_up: bool) -> Knobs:
    chosen = Knobs.of(tol / (8, 30, 60, 100)[min(level, 3)], differentiable=False)
    return chosen._replace(most_strain=np.float64(500 * tol)) if may_give_up else chosen


def step_cost(problem: Problem, components: int) -> float:
    size = problem.dynamics.size
    collocation = collocation_cost(size, components)
    assembly = collocation if problem.moments is None else problem.moments.cost(components)
    return 2.5 * assembly + collocation + 4 * (components * block_size(size)) ** 3
