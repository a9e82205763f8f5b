"""`avsga solve --check`: a solution against Monte Carlo, by each variable's distribution."""

import math

import jax
import numpy as np
from jaxtyping import Float

from .._density.start import Start
from .._model.sde import SDE
from .._montecarlo.simulate import simulate
from .._montecarlo.simulation import Simulation
from .._solver.solution import Solution
from . import output

_PATHS, _STEPS = 20_000, 10_000
_MOST_TIMES = 11
_FALSE_ALARMS = 1e-3
_LEVELS = np.arange(1, 200) / 200


def check(
    model: SDE,
    start: Start,
    t0: float,
    solution: Solution,
    paths: int = _PATHS,
    dt: float | None = None,
    seed: int = 0,
) -> tuple[Simulation, output.Report]:
    later = np.flatnonzero(np.asarray(solution.ts) > t0)
    if not later.size:
        raise ValueError("there is no time after the start at which to compare")
    solution = solution[
        np.unique(np.linspace(later[0], later[-1], _MOST_TIMES).round().astype(int))
    ]
    ts, names = np.asarray(solution.ts), solution.names or ()
    dt = dt or (ts[-1] - t0) / _STEPS
    output.say(f"Simulating {paths:,} paths at dt = {dt:.3g}")
    simulation = simulate(model, start, ts, key=jax.random.key(seed), paths=paths, dt=dt, t0=t0)

    gaps = _gaps(solution, simulation)
    # Dvoretzky, Kiefer and Wolfowitz's bound on sampling error, over all the comparisons at once.
    # An L1 error of e moves a probability by at most e/2.
    allowed = math.sqrt(math.log(2 * gaps.size / _FALSE_ALARMS) / (2 * paths))
    allowed += float(np.nan_to_num(np.asarray(solution.error)).max()) / 2
    row, column = np.unravel_index(gaps.argmax(), gaps.shape)
    ok = bool(simulation.ok) and bool(gaps.max() <= allowed)
    figures = {"paths": paths, "dt": dt, "ts": ts, "mean": simulation.mean}
    figures |= {"mean_stderr": simulation.mean_stderr, "gap": gaps, "allowed": allowed, "ok": ok}

    run = f"Monte Carlo ({paths:,} paths, dt = {dt:.3g})"
    if not simulation.ok:
        return simulation, output.Report(figures, f"{run} FAILED; set a smaller `dt` in [check].")
    text = (
        f"{run} {'agrees' if ok else 'DISAGREES'}.\nCumulative probabilities differ by at most "
        f"{gaps.max():.2g} ({names[column]} at t = {ts[row]:g}); up to {allowed:.2g} is expected."
    )
    if not ok:
        text += "\nIf a smaller `dt` in [check] does not close the gap, the solution is wrong."
    return simulation, output.Report(figures, text)


def _gaps(solution: Solution, simulation: Simulation) -> Float[np.ndarray, "T N"]:
    """Kolmogorov's distance between each marginal and its samples, at the marginal's quantiles."""
    samples = np.sort(np.asarray(simulation.samples), axis=1)
    times, paths, size = samples.shape
    gaps = np.empty((times, size))
    for i in range(size):
        for row, quantiles in enumerate(np.asarray(solution.marginal(i).quantile(_LEVELS))):
            below = np.searchsorted(samples[row, :, i], quantiles) / paths
            gaps[row, i] = abs(below - _LEVELS).max()
    return np.where(np.asarray(simulation.lost)[:, None] > 0, np.nan, gaps)
