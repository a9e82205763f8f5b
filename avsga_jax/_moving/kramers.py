"""Rare escapes, which the defect cannot see and two sizes would both miss.

A flux far below the defect leaves no trace in one step, yet adds up over a long time. So the mass
that should have crossed each high barrier is found by Kramers' theory, along straight lines out of
the occupied wells, and compared with the mixture. A well feels a drive as averaged over its own
time of relaxation, and the rates that this gives are averaged over the span.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._control.wells import lyapunov
from .._density.gaussians import Gaussians
from .._ground.backend import to_host
from .._math.vectorised import Vectorised
from .._model.mean_field import force_and_diffusion
from .._model.operator import Operator

_POINTS, _TIMES = 400, 24
_SPREAD = np.arange(1, _TIMES + 1) * (5**0.5 - 1) / 2 % 1 - 0.5  # in step with no period
_REACH = 40.0  # of a line, in the well's standard deviations
_MOST_WELLS, _MOST_LINES = 6, 3

_Field = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class _Well(NamedTuple):
    centre: Float[np.ndarray, " N"]
    cov: Float[np.ndarray, "N N"]
    slope: Float[np.ndarray, "N N"]  # of the drift

    @property
    def rate(self) -> float:
        return -np.linalg.eigvals(self.slope).real.max()

    @property
    def lag(self) -> float:
        """The time before a flux out of it is steady."""
        return 5 / self.rate


def kramers_error(
    operator: Operator, t0: float, t1: float, mixture: Gaussians, covectors: np.ndarray
) -> float:
    """The L1 error that missed escapes have left in the mixture at t1."""
    mixture, fields_at = to_host(mixture), Vectorised(force_and_diffusion, operator, operator.size)

    def field(middle: float, window: float, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        times = middle + window * _SPREAD[: _TIMES if operator.driven else 1]
        forces, diffusions = (
            np.moveaxis(x.mean(axis=-2), -1, 0) for x in fields_at(times, points.T)
        )
        return np.resize(forces, points.shape), np.resize(
            diffusions, (*points.shape, operator.size)
        )

    def missing(well: _Well, covector: np.ndarray) -> float:
        window = well.lag
        if not operator.driven or window > (t1 - t0) / 2:
            return _missed(whole, mixture, well, covector, t1 - t0, operator.driven)
        fields = [partial(field, t, window) for t in (t0 + t1) / 2 + (t1 - t0 - window) * _SPREAD]
        wells = [_settle(each, well.centre, np.linalg.cholesky(well.cov)) for each in fields]
        pairs = zip(fields, wells, strict=True)
        dues = [_missed(f, mixture, own, covector, t1 - t0, True) for f, own in pairs if own]
        return float(np.nansum(dues)) / _TIMES

    whole = partial(field, (t0 + t1) / 2, t1 - t0)
    with np.errstate(all="ignore"):
        dues = [
            missing(well, sign * covector)
            for well in _wells(whole, mixture)
            for covector in covectors[:_MOST_LINES]
            for sign in (1, -1)
        ]
    return 2 * float(np.nanmax([0.0, *dues]))


def _wells(field: _Field, mixture: Gaussians) -> Iterator[_Well]:
    """The stable points that Newton's method finds from the heaviest components."""
    tried: list[_Well] = []
    for k in np.argsort(-mixture.log_weights):
        mean = np.asarray(mixture.means[k])
        if len(tried) == _MOST_WELLS or mixture.log_weights[k] < -7:
            return
        if any(_apart(well, mean) < 4 for well in tried):
            continue
        well = _settle(field, mean, np.asarray(mixture.factors[k]))
        if well and all(_apart(other, well.centre) > 1 for other in tried):
            tried.append(well)
            yield well


def _apart(well: _Well, point: np.ndarray) -> float:
    return math.sqrt((point - well.centre) @ np.linalg.solve(well.cov, point - well.centre))


def _settle(field: _Field, point: np.ndarray, factor: np.ndarray) -> _Well | None:
    for _ in range(8):
        drifts, diffusions = field(point + 1e-3 * np.vstack([0 * point, factor.T]))
        local = np.linalg.solve(factor, (drifts[1:] - drifts[0]).T / 1e-3)  # in the component's z
        if not np.isfinite(local).all() or np.linalg.eigvals(local).real.max() >= 0:
            return None
        step = np.linalg.solve(local, np.linalg.solve(factor, drifts[0]))
        point = point - factor @ step
        if np.linalg.norm(step) < 1e-2:
            noise = np.linalg.solve(factor, np.linalg.solve(factor, diffusions[0]).T)
            cov = lyapunov(local, noise)
            if not np.linalg.eigvalsh(cov)[0] > 1e-9:
                return None
            return _Well(point, factor @ cov @ factor.T, factor @ local @ np.linalg.inv(factor))
    return None


def _missed(
    field: _Field, mixture: Gaussians, well: _Well, covector: np.ndarray, span: float, driven: bool
) -> float:
    """The mass that has not crossed the first barrier along one line, but should have."""
    covector = covector / math.sqrt(covector @ well.cov @ covector)
    axis, (s, ds) = well.cov @ covector, np.linspace(0, _REACH, _POINTS, retstep=True)
    drifts, diffusions = field(well.centre + s[:, None] * axis)
    # ∇log P is the drift over a mobility: D in one variable, and else the well's own `−FC`.
    if len(axis) == 1:
        spreads = diffusions[:, 0, 0] * covector[0] ** 2
        rises = -drifts @ covector / spreads
    else:
        spreads = np.full(_POINTS, well.rate / 5)  # the theory is rough here, so a share counts
        rises = np.linalg.solve(well.slope @ well.cov, drifts.T).T @ axis
    heights = ds * (np.cumsum(rises) - rises / 2)
    top = _first(rises < 0, 5)
    bottom = _first(rises > 0, top)
    if top == _POINTS or not heights[top] > 5:  # the solver follows a lower barrier unaided
        return 0.0

    # Two states, with the rates of Kramers' theory between them.
    conductance = 1 / (ds * np.sum(np.exp(heights[:bottom]) / spreads[:bottom]))
    near = math.sqrt(2 * math.pi)
    far = ds * np.sum(np.exp(-heights[top : _first(rises < 0, bottom)]))
    centres = (mixture.means - well.centre) @ covector
    widths = np.linalg.norm(covector @ mixture.factors, axis=1)
    weights = np.exp(mixture.log_weights)

    def beyond(place: float) -> float:
        return float(weights @ [math.erfc(z / 2**0.5) / 2 for z in (place - centres) / widths])

    inside, outside = beyond(-4) - beyond(s[top]), beyond(s[top])
    steady = max(span - well.lag, 0)
    due = (inside / near - outside / far) * min(conductance * steady, 1 / (1 / near + 1 / far))
    if driven or len(axis) > 1:
        return due - 2 * outside
    # Mass that began on the far side proves nothing, but a steady flux sets the density on top.
    wanted = (inside / near + outside / far) * np.exp(-heights[top]) / 2
    found = weights @ (np.exp(-(((s[top] - centres) / widths) ** 2) / 2) / widths) / near
    return due if not 1 / 2 < found / wanted < 2 else due - 2 * outside


def _first(mask: np.ndarray, start: int) -> int:
    """The first place from `start` on where the mask holds, or else the end."""
    return start + int(np.argmax(np.append(mask[start:], True)))
