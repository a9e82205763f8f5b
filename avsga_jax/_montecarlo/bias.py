"""The bias of Euler's steps, from a few of the paths taken again with steps half as long."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from .summary import Simulation

_SHARE, _FEWEST = 24, 256  # one path in so many is taken again, at two to three times its cost
_TELLING = 30  # paths, with fewer of which a standard error is itself unknown
_SURE = 4.0  # standard errors by which the measured bias is lessened
_WELL_PAST = 4.0  # sampling errors, past which a bias counts
_NOISELESS = 0.05  # of its size: the bias allowed to a variable with no spread, so no such error


def count_checked(paths: int) -> int:
    return min(paths, max(paths // _SHARE, _FEWEST))


def complaint(whole: Simulation, halved: Simulation, dt: float) -> str:
    """What is most plainly biased, or "" if nothing is."""
    paths, count = whole.samples.shape[1], halved.samples.shape[1]
    if count < _TELLING:
        return ""
    with np.errstate(all="ignore"):
        findings = list(_findings(whole, halved, paths, count))
    excess, what, t, bias = max(findings)
    if excess <= 1:
        return ""
    return (
        f"dt = {dt:g} is too long: with half of it, {what} at t = {t:g} shows a bias of about "
        f"{bias:.2g}, which is well past the sampling error. Take a smaller dt."
    )


def _findings(
    whole: Simulation, halved: Simulation, paths: int, count: int
) -> Iterator[tuple[float, str, float, float]]:
    """For each statistic and time: its bias over that allowed, its name, the time, the bias."""
    samples = np.asarray(whole.samples)[:, :count], np.asarray(halved.samples)
    ends = np.asarray(whole.passage_times)[:count], np.asarray(halved.passage_times)
    sizes = np.abs(samples[1][:, 0]).max(axis=0)
    for k, t in enumerate(np.asarray(whole.ts).tolist()):
        alive = np.stack([each > t for each in ends])
        statistics = {"the survival": (1.0 * alive[..., None], np.array([1 / count]))}
        x = np.stack([samples[0][k], samples[1][k]]).astype(float)[:, alive.all(axis=0)]
        if x.shape[1] >= _TELLING:
            offsets, still = x - x.mean(axis=1, keepdims=True), np.ptp(x[1], axis=0) == 0
            statistics["the mean of {}"] = x, np.where(still, _NOISELESS * sizes, 0)
            statistics["the variance of {}"] = offsets**2, np.where(still, np.inf, 0)
        for what, (terms, least) in statistics.items():
            excess, bias = _excess(terms, least, paths * terms.shape[1] / count)
            worst = int(np.argmax(excess))
            yield float(excess[worst]), what.format(whole.names[worst]), t, float(bias[worst])


def _excess(
    terms: Float[np.ndarray, "2 count N"], least: Float[np.ndarray, " N"], paths: float
) -> tuple[Float[np.ndarray, " N"], Float[np.ndarray, " N"]]:
    """For a statistic that is the mean of these terms. Halving the step halves the bias."""
    gaps = 2 * (terms[0] - terms[1])
    sure = np.abs(gaps.mean(axis=0)) - _SURE * gaps.std(axis=0, ddof=1) / math.sqrt(len(gaps))
    allowed = np.maximum(_WELL_PAST * terms[1].std(axis=0) / math.sqrt(paths), least)
    return np.nan_to_num(sure / allowed), gaps.mean(axis=0)
