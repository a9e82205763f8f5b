"""The densities of one or two variables of a simulation, at each of its times."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from .._density.lattice import Lattice
from .._density.lifted import EXACT_WIDTH
from .._density.smoothing import FEWEST_SAMPLES, smoothed
from .._density.solution import Solution
from .._density.stack import positions
from .._ground.backend import quietly, to_host
from .._ground.checks import is_traced
from .._ground.memory import check_memory
from .._model.coordinates import Circles, Coordinates, Frame, inwards

if TYPE_CHECKING:
    from .summary import Simulation


@quietly
def marginal(run: "Simulation", asked: tuple[str | int, ...]) -> Solution:
    """Return them as a solution. It is NaN at the times that have lost paths, or too few left."""
    if is_traced(run):
        raise TypeError(
            "a marginal is fitted to known paths; take it outside jit, vmap and grad, and "
            "differentiate a mean of the `samples` instead"
        )
    kept = positions(asked, run.names, len(run.names))
    names = tuple(run.names[i] for i in kept)
    if len(kept) > 2:
        raise ValueError(
            f"a marginal of paths has one or two variables, not {len(kept)} ({', '.join(names)}); "
            "for more, use av.Mixture.from_samples of the `samples`"
        )
    coordinates = (run._coordinates or Coordinates.free(len(run.names))).select(kept)
    circles, frame = (run._circles or Circles()).select(kept), to_host(run._frame)
    frame, ts = frame and frame.select(kept), np.asarray(run.ts)
    samples = np.asarray(run.samples)[..., kept].astype(float)
    samples = inwards(frame and Frame(*(part[..., None, :] for part in frame)), samples)
    inside = np.ones(samples.shape[:-1], bool)
    if run.ends:
        inside = np.asarray(run.passage_times)[..., None, :] > ts[..., None]
    _check_paths(inside, names)
    usable = (inside.sum(axis=-1) >= FEWEST_SAMPLES) & np.isfinite(samples).all(axis=(-2, -1))
    if not usable.any():
        raise ValueError(f"paths had blown up by t = {ts.min():g}; simulate with a smaller dt")
    pairs = zip(samples[usable], inside[usable], strict=True)
    if any(whole := [i in run._integers for i in kept]) and not all(whole):
        raise ValueError(
            "paths give no joint density of an integer and a continuous variable; name just one"
        )
    if any(whole):
        fits = _histograms([x[alive] for x, alive in pairs])
    else:
        fits = [smoothed(x[alive], coordinates, circles) for x, alive in pairs]

    def stacked(*parts: np.ndarray) -> np.ndarray:
        whole = np.full((*ts.shape, *np.shape(parts[0])), np.nan)
        whole[usable] = parts
        return whole

    (lattice, error), defect = jax.tree.map(stacked, *fits), np.full(ts.shape, np.nan)
    densities, survival = (lattice, coordinates, names), inside.mean(axis=-1) if run.ends else None
    verdict = defect, error, run.ok
    return Solution(ts, *densities, None, "paths", *verdict, frame=frame, survival=survival)


def _histograms(samples: list[np.ndarray]) -> list[tuple[Lattice, float]]:
    """Return the share of each value of the integers at each time, and its error from sampling."""
    shape = np.max([np.ptp(x, axis=0) for x in samples], axis=0).astype(int) + 1
    check_memory(
        24.0 * len(samples) * shape.prod(dtype=float), "these counts", "take one at a time"
    )

    def histogram(x: np.ndarray) -> tuple[Lattice, float]:
        table, low = np.full(shape, 1e-30), x.min(axis=0)
        np.add.at(table, tuple((x - low).astype(int).T), 1 / len(x))
        centres = tuple(first + np.arange(n) for first, n in zip(low, shape, strict=True))
        widths, sites = tuple(np.full(n, EXACT_WIDTH) for n in shape), table.shape
        limits, integers = np.tile([-1e300, 1e300], (len(shape), 1)), tuple(range(len(shape)))
        lattice = Lattice(table, centres, widths, limits, sites, integers=integers, origin=low)
        return lattice, np.sqrt(2 * table * abs(1 - table) / (np.pi * len(x))).sum()

    return list(map(histogram, samples))


def _check_paths(inside: np.ndarray, names: tuple[str, ...]) -> None:
    if (most := inside.sum(axis=-1).max()) < FEWEST_SAMPLES:
        paths = inside.shape[-1]
        found = (
            f"paths = {paths}" if most == paths else f"only {most} of {paths:,} are not absorbed"
        )
        raise ValueError(
            f"the density of {', '.join(names)} needs at least {FEWEST_SAMPLES} paths, but "
            f"{found}; simulate with more `paths`"
        )
