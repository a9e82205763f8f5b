"""A well, a barrier or a step that lies between an engine's points, so that every size misses it.

Across a feature so narrow, the density follows `exp ∫ drift/D`. So about each landmark of the
formula, and within less than a component's width, that integral must be as smooth as the mixture.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._density.doubts import marginal
from .._model.features import landmarks
from .._model.operator import Operator
from .engine import Run
from .refine import Estimate
from .results import Result

T = TypeVar("T")
Marginal = tuple[Any, Any, Any]  # weights, centres and widths

_STARTS = 48
_PEAK = 4  # a density's height, over that of an even spread across its box
_WINDOWS = 3.0 ** -np.arange(1, 20)  # half-widths, in standard deviations; any engine sees wider
_LINE = np.linspace(-1, 1, 129)
_RIM = np.array([0, 12, -13, -1])  # of the line: the points that set the smooth background
_BACKGROUND = np.vander(_LINE, 4) @ np.linalg.inv(np.vander(_LINE[_RIM], 4))


def checked(best: Estimate[Run], operator: Operator, t: Any, tol: float) -> Estimate[Run]:
    """With the error from such features added, as they are at the time t."""
    if best.result:
        return best
    mixture = jax.device_get(best.trial.value.densities)
    axes = [marginal(mixture, i) for i in range(operator.size)]
    return _with(best, _missed(operator, axes, t), tol)


def checked_across(
    best: Estimate[T], sites: Sequence[np.ndarray], operator: Operator, t: Any, tol: float
) -> Estimate[T]:
    """For a time or a rate, which a barrier changes even where there is little density."""
    axes = [(np.full(len(x), 1 / len(x)), x, np.abs(np.gradient(x))) for x in sites]
    return _with(best, _PEAK * _missed(operator.in_user_variables(), axes, t), tol)


def _with(best: Estimate[T], missed: Float[np.ndarray, "*T"], tol: float) -> Estimate[T]:
    error = np.minimum(best.error + missed, 2)
    return replace(best, error=error, result=Result.NARROW if error.max() > tol else Result.OK)


@np.errstate(all="ignore")
def _missed(operator: Operator, axes: Sequence[Marginal], t: Any) -> Float[np.ndarray, "*T"]:
    means = np.array([np.sum(w * c, axis=-1).mean() for w, c, _ in axes])
    squares = [
        np.sum(w * ((c - m) ** 2 + s**2), -1) for (w, c, s), m in zip(axes, means, strict=True)
    ]
    sds, total = np.sqrt([each.mean() for each in squares]), np.zeros(np.shape(squares[0]))
    if (found := _bumps(operator, np.float64(t), means, sds)) is None:
        return total
    places, bumps, steps = jax.device_get(found)
    for i, (weights, centres, widths) in enumerate(axes):
        z = (places[:, i, None] - centres[..., None, :]) / widths[..., None, :]
        parts = (weights / widths)[..., None, :] * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        pdf = parts.sum(axis=-1)
        local = np.sum(parts * widths[..., None, :], axis=-1) / pdf
        effects = sds[i] * pdf[..., None] * (_WINDOWS * bumps[:, i] + steps[:, i])
        within = sds[i] * _WINDOWS < local[..., None]
        total += np.max(np.where(within & (effects > 0), effects, 0), axis=(-2, -1))
    return np.maximum.accumulate(total) if total.ndim else total


@eqx.filter_jit
def _bumps(operator: Operator, t: Any, means: Any, sds: Any) -> tuple[Array, ...] | None:
    """The landmarks; and for each axis and window, the density's relative bump and step there."""
    operator = operator.at_time(t)
    starts = means + sds * np.random.default_rng(0).standard_normal((_STARTS, operator.size))
    if not len(places := landmarks(operator, starts, sds, jumps=False)):
        return None

    def across(place: Array, axis: Any, window: Any) -> tuple[Array, Array]:
        def slope(s: Any) -> Array:
            y = place + s * window * sds * axis
            push = window * (sds * operator.effective_drift(t, y)) @ axis
            return push / (axis @ operator.diffusion(t, y) @ axis)

        slopes = jax.vmap(slope)(_LINE)
        excess = (slopes - _BACKGROUND @ slopes[_RIM]) * (_LINE[1] - _LINE[0])
        rise, size = jnp.cumsum(excess), jnp.sum(jnp.abs(excess))
        # A window counts if it holds the whole feature, and its points resolve it.
        resolved = jnp.sum(jnp.abs(jnp.diff(excess))) < size / 2
        whole = jnp.sum(jnp.abs(excess[32:-32])) > 0.9 * size
        bump = 2 * jnp.mean(jnp.expm1(jnp.minimum(jnp.abs(rise), 100)))
        return jax.tree.map(lambda x: jnp.where(resolved & whole, x, 0), (bump, jnp.abs(rise[-1])))

    every = jax.vmap(jax.vmap(across, (None, None, 0)), (None, 0, None))
    return places, *jax.lax.map(lambda place: every(place, np.eye(len(sds)), _WINDOWS), places)
