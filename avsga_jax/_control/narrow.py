"""A well, a barrier or a step that lies between an engine's points, so that every size misses it.

Across a feature so narrow, the density follows `exp ∫ drift/D`. So about each landmark of the
formula, and within less than a component's width, that integral must be as smooth as the mixture.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from .._density.lattice import marginal
from .._ground.backend import to_host
from .._math.vectorised import Vectorised
from .._model.features import landmarks
from .._model.mean_field import force_and_diffusion
from .._model.operator import Operator
from .engine import Solved
from .refine import Attempt
from .results import Result
from .stops import Time

T = TypeVar("T")
Marginal = tuple[np.ndarray, np.ndarray, np.ndarray]  # weights, centres and widths

_STARTS = 48
_PEAK = 4  # a density's height, over that of an even spread across its box
_WINDOWS = 3.0 ** -np.arange(1, 20)  # half-widths, in standard deviations; any engine sees wider
_LINE = np.linspace(-1, 1, 129)
_RIM = np.array([0, 12, -13, -1])  # of the line: the points that set the smooth background
_BACKGROUND = np.vander(_LINE, 4) @ np.linalg.inv(np.vander(_LINE[_RIM], 4))


def checked(best: Solved, operator: Operator, t: Time, tol: float) -> Solved:
    """Return a density's attempt with the error from such features added, as they are at time t."""
    if best.result or operator.integers.all():
        return best
    mixture = to_host(best.value.mixtures)
    axes = [marginal(mixture, i) for i in range(operator.size)]
    return _with(best, _missed(operator, axes, t), tol)


def checked_across(
    best: Attempt[T], sites: Sequence[np.ndarray], operator: Operator, t: Time, tol: float
) -> Attempt[T]:
    """Do the same for a time or a rate, which a barrier changes even where the density is low."""
    if operator.integers.all():
        return best
    axes = [
        (np.full(len(x), 1 / len(x)), x, abs(np.gradient(x)) if x[1:].size else np.ones(1))
        for x in sites
    ]
    return _with(best, _PEAK * _missed(operator.in_user_variables(), axes, t), tol)


def _with(best: Attempt[T], missed: Float[np.ndarray, "*T"], tol: float) -> Attempt[T]:
    error = np.minimum(best.error + missed, 2)
    return best._replace(error=error, result=Result.NARROW if error.max() > tol else Result.OK)


def _missed(operator: Operator, axes: Sequence[Marginal], t: Time) -> Float[np.ndarray, "*T"]:
    means = np.array([np.sum(w * c, axis=-1).mean() for w, c, _ in axes])
    squares = [
        np.sum(w * ((c - m) ** 2 + s**2), -1) for (w, c, s), m in zip(axes, means, strict=True)
    ]
    sds, total = np.sqrt([each.mean() for each in squares]), np.zeros(np.shape(squares[0]))
    operator = operator.at_time(np.float64(t)) if operator.driven else operator
    starts = means + sds * np.random.default_rng(0).standard_normal((_STARTS, operator.size))
    if not len(places := landmarks(operator, starts, sds, switches=False)):
        return total
    fields = Vectorised(force_and_diffusion, operator, operator.size)
    rates = operator.rate_fields() if operator.has_rates else None
    for i, (weights, centres, widths) in enumerate(axes):
        if operator.integers[i]:
            continue
        lines, sizes = _bumps(partial(_slopes, fields, i), places, sds, i)
        if rates is not None:  # a patch that kills or sets off jumps is as easily missed
            more = _bumps(partial(_doses, rates, t, sds[i]), places, sds, i)
            lines, sizes = np.append(lines, more[0]), np.vstack([sizes, more[1]])
        z = (places[lines, i, None] - centres[..., None, :]) / widths[..., None, :]
        parts = (weights / widths)[..., None, :] * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        pdf = parts.sum(axis=-1)
        local = np.sum(parts * widths[..., None, :], axis=-1) / pdf
        effects = np.where(sds[i] * _WINDOWS < local[..., None], sds[i] * pdf[..., None] * sizes, 0)
        total += np.max(np.nan_to_num(effects), axis=(-2, -1), initial=0)
    return np.maximum.accumulate(total) if total.ndim else total


def _slopes(fields: Vectorised, i: int, ys: Float[np.ndarray, "... N"]) -> Float[np.ndarray, "..."]:
    """Return that of `log P` along axis i, where there is no current."""
    force, diffusion = fields.at(np.zeros(()), ys.reshape(-1, ys.shape[-1]))
    return (force[:, i] / diffusion[:, i, i]).reshape(ys.shape[:-1])


def _doses(
    fields: Vectorised, t: Time, sd: float, ys: Float[np.ndarray, "... N"]
) -> Float[np.ndarray, "..."]:
    """Return the rates for each length, against their usual size or the time for which they act."""
    (rates,) = fields.at(np.zeros(()), ys.reshape(-1, ys.shape[-1]))
    rates = abs(rates).sum(axis=1).reshape(ys.shape[:-1])
    return rates / (
        sd * (np.median(rates[..., :1, :], axis=-1, keepdims=True) + 1 / (abs(t) or 1e30))
    )


def _bumps(
    field: Callable[[np.ndarray], np.ndarray],
    places: Float[np.ndarray, "P N"],
    sds: Float[np.ndarray, " N"],
    i: int,
) -> tuple[np.ndarray, Float[np.ndarray, "lines windows"]]:
    """Return the places with a feature along axis i, and the mass that it moves in each window.

    The mass is in units of the density there times the standard deviation.
    """
    offsets = np.multiply.outer(np.outer(_WINDOWS, _LINE), sds * (np.arange(len(sds)) == i))
    # Places that the finest window cannot tell apart are one.
    lines = np.unique(np.round(places / (sds * _WINDOWS[-1] / 10)), axis=0, return_index=True)[1]
    sizes = np.zeros((len(lines), len(_WINDOWS)))
    for some in np.array_split(np.arange(len(lines)), 1 + len(lines) // 4):
        slopes = field(places[lines[some], None, None] + offsets)
        excess = slopes - slopes[..., _RIM] @ _BACKGROUND.T
        excess *= sds[i] * _WINDOWS[:, None] * (_LINE[1] - _LINE[0])
        rise, whole = np.abs(np.cumsum(excess, axis=-1)), np.abs(excess).sum(axis=-1)
        # A window counts if it holds the whole feature, and its points resolve it.
        counts = np.abs(np.diff(excess)).sum(axis=-1) < whole / 2
        counts &= np.abs(excess[..., 32:-32]).sum(axis=-1) > 0.9 * whole
        bump = 2 * np.expm1(np.minimum(rise, 100)).mean(axis=-1)
        sizes[some] = np.where(counts, _WINDOWS * bump + rise[..., -1], 0)
    found = sizes.max(axis=1) > 1e-13
    return lines[found], sizes[found]
