"""First values for a fit, from the data and whatever the user's guess.

Euler's approximation makes each step of a series a Gaussian about `drift · gap`, which needs no
solve. Fisher's scoring on that is a weighted regression. It does not depend on units, and finds a
drift that is linear in its parameters, or in their products, in a few undamped steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._control import tuning
from .._ground.batches import extended, round_length
from .._math.triangular import cholesky, invert_lower, product
from .._model import sde
from .._model.coordinates import nearest_image
from .._model.operator import Operator
from .data import Series
from .parameters import Parameters


class Steps(NamedTuple):
    """From each complete row to the next."""

    ts: Float[Any, " n"]
    xs: Float[Any, "n N"]
    gaps: Float[Any, " n"]
    moves: Float[Any, "n N"]
    counts: Bool[Any, " n"]  # false for padding

    @classmethod
    def of(cls, series: Series, operator: Operator) -> Self | None:
        inside = operator.coordinates.contains(series.xs)[:, None]
        ts, xs = series.ts, np.where(inside, series.xs, np.nan)
        before, after, counts = Series._make([ts, xs, series.rows]).pairs()
        if len(after) < 2:
            return None
        moves = xs[after] - xs[before]
        fields = (ts[before], xs[before], ts[after] - ts[before], moves)
        length = round_length(len(after))
        return cls._make(
            [*(extended(each, length) for each in fields), np.arange(length) < len(counts)]
        )


class Guess(NamedTuple):
    theta: Float[np.ndarray, " p"]
    top: float  # Euler's log-likelihood there, for each step
    gain: float  # of that over the user's values


def guess(series: Series, parameters: Parameters) -> Guess | None:
    """The best of a climb that stays on the user's peak, and of some that may cross a valley."""
    operator = Operator.of(parameters.model, series.xs.shape[1])
    steps, shaken = Steps.of(series, operator), tuple(np.flatnonzero(operator.shaken).tolist())
    if steps is None or not shaken:
        return None

    def visit(values: np.ndarray) -> _Visit:
        return _Visit.of(values, *jax.device_get(_scoring(values, steps, parameters, shaken)))

    if not np.isfinite((first := visit(parameters.first)).value):
        return None

    def moved(here: _Visit, step: np.ndarray) -> _Visit:
        least = np.where(parameters.positive, here.values / 10, -np.inf)
        return visit(np.maximum(here.values + step, least))

    best, count = _climb(moved, first, 1), steps.counts.sum()
    for start in first, *(moved(first, step) for step in np.diag(first.singles)):
        if (far := _climb(moved, start, tuning.REGRESSION_PATIENCE)).value > best.value + 0.01:
            best = far
    top, gain = best.value / count, (best.value - first.value) / count
    return Guess(parameters.theta(best.values), top, gain)


def _climb(moved: Callable[..., "_Visit"], here: "_Visit", patience: int) -> "_Visit":
    """A step may lead down before the next leads up, so only a run of `patience` is taken back."""
    best, stride, idle = here, 1.0, 0
    for _ in range(tuning.REGRESSION_STEPS):
        if best.promise < tuning.REGRESSION_GAIN or stride < 1e-3:
            break
        if idle == 1:  # a product has overshot, and so far out its factors act as one
            singles = (moved(here, step) for step in np.diag(here.singles))
            here = max(singles, key=lambda each: each.value)
        else:
            here = moved(here, stride * here.step)
        if here.value > best.value:
            best, stride, idle = here, min(2 * stride, 1), 0
        elif (idle := idle + 1) == patience or not np.isfinite(here.value):
            here, stride, idle = best, stride / 4, 0
    return best


class _Visit(NamedTuple):
    values: Float[np.ndarray, " p"]
    value: float
    step: Float[np.ndarray, " p"]
    singles: Float[np.ndarray, " p"]  # the step of each value, with the others held
    promise: float  # about twice the gain that is left

    @classmethod
    def of(cls, values: np.ndarray, value: Any, gradient: Any, information: Any) -> Self:
        if not np.isfinite(value + gradient.sum() + information.sum()):
            return cls(values, -np.inf, 0 * values, 0 * values, np.inf)
        norms = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), np.inf))
        step = np.linalg.lstsq(information / norms / norms[:, None], gradient / norms, 1e-14)[0]
        step /= norms
        return cls(values, float(value), step, gradient / norms**2, float(gradient @ step))


@eqx.filter_jit
def _scoring(
    values: Float[Any, " p"], steps: Steps, parameters: Parameters, shaken: tuple[int, ...]
) -> tuple[Float[Array, ""], Float[Array, " p"], Float[Array, "p p"]]:
    """Euler's log-likelihood, its gradient, and Fisher's information, of the shaken variables."""
    own, weights = np.array(shaken), steps.counts / steps.counts.sum()

    def moments(values: Array) -> tuple[Array, Array]:
        model = parameters.model.with_params(**parameters.by_name(values))

        def at(t: Array, x: Array, gap: Array) -> tuple[Array, Array]:
            drift, diffusion = (f(model, t + gap / 2, x) for f in (sde.ito_drift, sde.diffusion))
            return gap * drift[own], 2 * gap * diffusion[np.ix_(own, own)]

        return jax.vmap(at)(steps.ts, steps.xs, steps.gaps)

    (mean, cov), linear = jax.linearize(moments, values)
    whiten = invert_lower(factor := cholesky(cov))
    periods = Operator.of(parameters.model, steps.xs.shape[1]).geometry.circles.periods[own]
    z = jnp.sum(whiten * nearest_image(steps.moves[:, own] - mean, 0, periods)[:, None], axis=-1)

    def whitened(change: Array) -> Float[Array, "n features"]:
        shift, stretch = linear(change)
        stretch = product(product(whiten, stretch), whiten.mT).reshape(len(z), -1)
        return jnp.hstack([jnp.sum(whiten * shift[:, None], axis=-1), stretch / np.sqrt(2)])

    # Noise that is far too small would be overshot, so it may at most double in a step.
    excess = (z[:, None] * z[..., None] - np.eye(len(own))).reshape(len(z), -1) / np.sqrt(2)
    excess /= jnp.maximum(jnp.max(weights @ z**2) / 2, 1)
    design = jax.vmap(whitened)(jnp.eye(len(values))) * steps.counts[:, None]
    design = design.reshape(len(values), -1)
    logs = -jnp.sum(z**2 / 2 + jnp.log(np.sqrt(2 * np.pi) * factor.diagonal(0, 1, 2)), axis=1)
    return logs @ steps.counts, design @ jnp.hstack([z, excess]).ravel(), design @ design.T
