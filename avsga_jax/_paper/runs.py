"""Solving the cases, and measuring each solve's error and time."""

import warnings
from collections.abc import Iterator, Sequence
from time import perf_counter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._analysis.solve import solve
from .._density.solution import Solution
from .._ground.errors import AccuracyWarning
from .._montecarlo.simulate import simulate
from .._montecarlo.summary import Simulation
from . import cases
from .cases import Case

MORE = 16
PAPER_TOL, MORE_TOL = 1e-2, 1e-4


class Run(NamedTuple):
    solution: Solution
    error: float  # L1: the worst over time if driven, else at the end
    seconds: float  # without compiling


class Outcome(NamedTuple):
    case: Case
    exact: Float[np.ndarray, " P"]  # at the last time
    paper: Run | None
    more: Run
    simulation: Simulation | None
    simulation_seconds: float | None


def run_cases(chosen: Sequence[Case], paths: int, dt: float) -> Iterator[Outcome]:
    compiled: set[tuple[str, int]] = set()

    def measure(case: Case, exact: np.ndarray, components: int, tol: float) -> Run:
        if (case.system, components) not in compiled:
            compiled.add((case.system, components))
            _solve(case, components, tol)
        solution, seconds = _solve(case, components, tol)
        pdf = np.asarray(solution.pdf(cases.grid(case)))
        return Run(solution, cases.distance(case, pdf[-len(exact) :], exact), seconds)

    for case in chosen:
        exact = cases.driven(case) if case.driven else cases.stationary(case)[None]
        paper = measure(case, exact, case.components, PAPER_TOL) if case.components else None
        more = measure(case, exact, MORE, MORE_TOL)
        simulated = _simulate(case, paths, dt) if case.driven else (None, None)
        yield Outcome(case, exact[-1], paper, more, *simulated)


def _solve(case: Case, components: int, tol: float) -> tuple[Solution, float]:
    model, start = case.model, case.start
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the table gives the true error, and `ok`
        began = perf_counter()
        solution = solve(
            model, start, case.ts, components=components, tol=tol, method="moments", progress=False
        )
    return jax.block_until_ready(solution), perf_counter() - began


def _simulate(case: Case, paths: int, dt: float) -> tuple[Simulation, float]:
    model, start, key = case.model, case.start, jax.random.key(0)
    simulate(model, start, [dt], key=key, paths=paths, dt=dt)  # compiles
    began = perf_counter()
    simulation = simulate(model, start, case.ts[-1:], key=key, paths=paths, dt=dt)
    return jax.block_until_ready(simulation), perf_counter() - began
