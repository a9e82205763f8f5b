"""`--check`: a result against Monte Carlo, by its cumulative probabilities."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._density.passage import Passage
from .._density.solution import Solution
from .._density.start import Start
from .._model.sde import SDE
from .._montecarlo.simulate import simulate
from .._montecarlo.summary import Simulation
from . import output

_PATHS, _STEPS = 20_000, 10_000
_MOST_TIMES = 11
_FALSE_ALARMS = 1e-3
_LEVELS = np.arange(1, 200) / 200
_FOLLOWED = 0.9  # of the passages; the rest would take most of the steps


def check_solution(
    model: SDE, start: Start, t0: float, solution: Solution, **settings: Any
) -> tuple[Simulation, output.Report]:
    """Kolmogorov's distance between each marginal and its samples, at the marginal's quantiles."""
    later = np.flatnonzero(np.asarray(solution.ts) > t0)
    if not later.size:
        raise ValueError("there is no time after the start at which to compare")
    rows = np.linspace(later[0], later[-1], _MOST_TIMES).round().astype(int)
    solution = solution[np.unique(rows)]
    ts, names = np.asarray(solution.ts), solution.names or ()
    simulation, dt = _simulate(model, start, t0, ts, **settings)
    inside = np.asarray(simulation.passage_times) > ts[:, None]
    samples = np.sort(np.where(inside[..., None], simulation.samples, np.inf), axis=1)
    gaps, survival = np.empty((len(ts), len(names))), np.asarray(solution.survival)
    for i in range(len(names)):
        marginal = solution.marginal(i)
        for row, quantiles in enumerate(np.asarray(marginal.quantile(_LEVELS))):
            below = np.searchsorted(samples[row, :, i], quantiles, "right") / samples.shape[1]
            levels = (
                np.asarray(marginal[row].cdf(quantiles)) if names[i] in model._integers else _LEVELS
            )
            gaps[row, i] = abs(below - survival[row] * levels).max()
    gaps = np.where(np.asarray(simulation.lost)[:, None] > 0, np.nan, gaps)
    return simulation, _judge(simulation, dt, gaps, ts, names, solution.error)


def check_passage(
    model: SDE, start: Start, t0: float, passage: Passage, **settings: Any
) -> output.Report:
    """The probability of each end by each of a few times."""
    edges = t0 + np.asarray(passage._hazards.edges)
    reached = np.asarray(passage.cdf(edges))
    levels = reached[-1] * np.linspace(0, _FOLLOWED, _MOST_TIMES + 1)[1:]
    ts = np.unique(np.interp(levels, reached, edges))
    simulation, dt = _simulate(model, start, t0, ts[-1:], **settings)
    by_then = np.asarray(simulation.passage_times) <= ts[:, None]
    found = [np.mean(by_then & (simulation.passage_ends == i), 1) for i in range(len(passage.ends))]
    gaps = np.abs(np.array(found) - [passage.cdf(ts, end) for end in passage.ends]).T
    return _judge(simulation, dt, gaps, ts, passage.ends, passage.error)


def _simulate(
    model: SDE,
    start: Start,
    t0: float,
    ts: Float[np.ndarray, " T"],
    paths: int = _PATHS,
    dt: float | None = None,
    seed: int = 0,
) -> tuple[Simulation, float]:
    dt = dt or (ts[-1] - t0) / _STEPS
    output.say(f"Simulating {paths:,} paths at dt = {dt:.3g}")
    return simulate(model, start, ts, key=jax.random.key(seed), paths=paths, dt=dt, t0=t0), dt


def _judge(
    simulation: Simulation,
    dt: float,
    gaps: Float[np.ndarray, "T columns"],
    ts: Float[np.ndarray, " T"],
    names: tuple[str, ...],
    error: Any,
) -> output.Report:
    paths = simulation.samples.shape[1]
    # Dvoretzky, Kiefer and Wolfowitz's bound on sampling error, over all the comparisons at once.
    # An L1 error of e moves a probability by at most e/2.
    allowed = math.sqrt(math.log(2 * gaps.size / _FALSE_ALARMS) / (2 * paths))
    allowed += float(np.nan_to_num(np.asarray(error)).max()) / 2
    row, column = np.unravel_index(gaps.argmax(), gaps.shape)
    ok = bool(simulation.ok) and bool(gaps.max() <= allowed)
    figures = {"paths": paths, "dt": dt, "ts": ts, "mean": simulation.mean}
    figures |= {"mean_stderr": simulation.mean_stderr, "gap": gaps, "allowed": allowed, "ok": ok}

    run = f"Monte Carlo ({paths:,} paths, dt = {dt:.3g})"
    if not simulation.ok and not gaps.max() > allowed:
        return output.Report(figures, f"{run} FAILED; set a smaller `dt` in [check].")
    text = (
        f"{run} {'agrees' if ok else 'DISAGREES'}.\nCumulative probabilities differ by at most "
        f"{gaps.max():.2g} ({names[column]} at t = {ts[row]:g}); up to {allowed:.2g} is expected."
    )
    if not ok:
        text += "\nIf a smaller `dt` in [check] does not close the gap, the solution is wrong."
    return output.Report(figures, text)
