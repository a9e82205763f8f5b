"""What a solve may start from, and how a point begins to spread."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from .._ground.backend import (
    AnyArray,
    Namespace,
    cholesky,
    constant,
    namespace,
    quietly,
    retry,
    scan,
    to_device,
    to_host,
)
from .._ground.checks import check_count, check_finite
from .._ground.tracing import nan_unless
from .._math.vectorised import Vectorised
from .._model.coordinates import Coordinates
from .._model.operator import Operator
from .._model.sde import SDE
from .density import Density
from .describe import Described
from .gaussians import Gaussians
from .stack import Numbers, Stack, positions


class Point(Described):
    """A point mass at `mean`. It has moments and samples, but no `pdf`."""

    mean: Float[AnyArray, "*batch N"]

    @property
    def cov(self) -> Float[Array, "N N"]:
        """A matrix of zeros."""
        return to_device(np.zeros(self.mean.shape + self.mean.shape[-1:], self.mean.dtype))

    @property
    def names(self) -> None:
        """None: a point takes the model's names."""

    @property
    def t(self) -> None:
        """None: a point start applies at the solve's `t0`."""

    def expect(self, fn: Callable[[Float[Array, " N"]], Any]) -> Any:
        """Return `fn` at the point."""
        return fn(self.mean)

    def marginal(self, *names: str | int) -> "Point":
        """Return the point in these variables alone, named x0, x1, ... or given by position."""
        return Point(self.mean[..., positions(names, None, self.mean.shape[-1])])

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n N"]:
        """Return n copies of the point."""
        return jnp.repeat(self.mean[..., None, :], check_count(n, "n", least=0), axis=-2)

    def _summary(self) -> dict[str, Any]:
        return {"mean": self.mean}


Start = Density | Point
Origin = Start | Callable[[SDE], Start]  # a start may depend on the model's parameters

NEGLIGIBLE_MASS = 1e-4


def point(x: Numbers) -> Point:
    """Return a start at exactly x, a number or a vector `(N,)`."""
    at = check_finite(x, "the point")
    if at.ndim > 1 or not at.size:
        raise ValueError(
            f"a point is a number or a vector, but x has shape {at.shape}; "
            "for a cloud of points use av.Mixture.from_samples"
        )
    return Point(to_device(nan_unless(at.reshape(-1), namespace(at).isfinite(at).all())))


def start_size(start: Start) -> int:
    """The number of variables. Anything but a single start is refused."""
    if isinstance(start, Point):
        shape = start.mean.shape
    elif isinstance(start, Density):
        shape = (*start._shape, start._size)
    elif isinstance(start, Stack):
        raise TypeError("start is a whole solution; choose one of its times, as in solution[-1]")
    else:
        raise TypeError(
            f"start must be a density, not {type(start).__name__}; use av.point(x), "
            "av.gaussian(mean, cov), av.Mixture or a density that a solve returned"
        )
    if len(shape) > 1:
        raise ValueError(f"start is a batch of shape {shape[:-1]}; map over it with jax.vmap")
    return shape[0]


def start_of(origin: Origin, model: SDE) -> Start:
    start = origin(model) if callable(origin) else origin
    start_size(start)
    return start


def start_time(start: Start, t0: ArrayLike | None) -> ArrayLike:
    """When the start holds: `t0` if given, else its own time, else 0."""
    if t0 is not None:
        return t0
    return 0.0 if start.t is None else start.t


def carry_over(mixture: Gaussians, own: Coordinates, wanted: Coordinates) -> Gaussians:
    """Carry each component through the tangent of the change of coordinate, as a first guess."""
    if own == wanted:
        return mixture
    xp, (low, high) = namespace(mixture), np.transpose(wanted.bounds)
    slopes = xp.exp(own.log_slope(mixture.means))
    margins = xp.minimum(slopes * xp.linalg.norm(mixture.factors, axis=-1), (high - low) / 4)
    means = wanted.from_user(xp.clip(own.to_user(mixture.means), low + margins, high - margins))
    slopes *= xp.exp(-wanted.log_slope(means))
    return Gaussians(mixture.log_weights, means, slopes[..., None] * mixture.factors)


def rough_mixture(start: Start, coordinates: Coordinates) -> Gaussians:
    """Return about where a start lies in these coordinates. A point is given a width of 1."""
    start = to_host(start)
    if not isinstance(start, Point):
        return carry_over(start._gaussians.rough(), start._coordinates, coordinates)
    y = coordinates.from_user(start.mean)
    return Gaussians(np.zeros(1), y[None], np.eye(len(y))[None])


@quietly
def short_time_gaussian(
    operator: Operator, t0: AnyArray, y: Float[AnyArray, " N"], gap: AnyArray, share: AnyArray
) -> tuple[Float[AnyArray, ""], Gaussians]:
    """Return the length of the first step from a point start, and the Gaussian after it.

    The step is this `share` of the `gap` and of the model's own time scale. Leaving out the
    skewness of so short a time costs about `share²` in L1 later on. The Gaussian is NaN if the
    noise misses some direction.
    """
    xp, fields, size = namespace(operator, t0, y, gap), operator.fields(), len(y)
    kicks = _increments(max(8, 2 * size), operator.noise_pattern.shape[1])

    def spread(span: AnyArray) -> Any:
        """Follow the paths for a span, and shorten that if the drift's slope there asks for it."""
        ends = _ensemble(xp, fields, t0, y, span, kicks)
        probes = constant(xp, ends[:: len(ends) // 16])
        nudges = 1e-3 * xp.ptp(probes, axis=0) + 1e-12 * abs(probes).max(axis=0) + 1e-300
        near = probes[:, None] + nudges * np.eye(size + 1, size, -1)
        drifts = fields.at(t0 + span / 2, near.reshape(-1, size))[0].reshape(near.shape)
        slopes = constant(xp, drifts[:, 1:] - drifts[:, :1]) / nudges[:, None]
        traces = xp.trace(slopes, axis1=1, axis2=2), (slopes * slopes.mT).sum(axis=(1, 2))
        rate = xp.max(abs(traces[0]) + abs(traces[1]) ** 0.5)  # a bound that has no units
        factor = constant(xp, share) / (rate * span)
        if operator.driven:  # what the drive's own change adds must be as small
            times = constant(xp, t0 + span * np.array([1e-3, 1]))
            drifts = xp.broadcast_to(fields(times, y[:, None])[0][..., 0], (size, 2))
            later = ends.std(axis=0) * xp.sqrt(gap / span)  # about the spread after the gap
            shifts = abs(drifts[:, 1] - drifts[:, 0]) * span / later
            factor = xp.fmin(factor, constant(xp, share**2 / shifts.max()) ** 0.5)
        factor = xp.minimum(xp.fmax(factor, 1e-2), 1)
        return (span, ends), span * factor, factor < 0.9

    longest = share * gap
    if operator.has_rates:  # so that next to nothing jumps or is killed in it
        rates = operator.rate_fields().at(t0 + 1e-6 * gap, y[None])[0]
        chance = 0.1 if operator.integers.all() else share**2 / 5  # windows need no spreading
        longest = xp.fmin(longest, chance / (abs(rates).sum() + 1e-300))
    if operator.integers.all():
        return constant(xp, longest), Gaussians(xp.zeros(1), y[None], 1e-5 * np.eye(size)[None])
    span, ends = retry(xp, spread, constant(xp, longest), 6)
    offsets = ends - ends[0] - xp.mean(ends - ends[0], axis=0)
    cov = offsets.T @ offsets / len(ends)
    if operator.moves or operator.integers.any():
        # A variable that jumps needs no noise, and gets a spread too small to matter.
        sizes = jump_sizes(operator, t0, operator.coordinates.to_user(y))
        sizes = xp.where(operator.integers, 1, sizes * xp.exp(-operator.coordinates.log_slope(y)))
        cov += constant(xp, xp.diag(1e-5 * sizes * ~operator.shaken) ** 2)
    factor = cholesky(xp, cov)
    factor = xp.where(xp.all(xp.diag(factor) ** 2 > 1e-13 * xp.diag(cov)), factor, np.nan)
    return span, Gaussians(xp.zeros(1), ends.mean(0)[None], factor[None])


def jump_sizes(operator: Operator, t: AnyArray, x: Float[AnyArray, " N"]) -> Float[AnyArray, " N"]:
    """Return about how far each variable that is no integer jumps from x, or 0 if it does not."""
    plain, found = operator.in_user_variables(), np.zeros(operator.size)
    for j, move in ((j, move) for j, moves in enumerate(operator.jumps) for move in moves):
        if not operator.integers[move.i]:
            sizes, weights = plain.sizes(j, move, 0, t.reshape(1), x[:, None])
            size = (weights * abs(sizes)).sum()
            found = found + (size + 1e-3 * (size == 0)) * (np.arange(operator.size) == move.i)
    return found


def _ensemble(
    xp: Namespace, fields: Vectorised, t0: AnyArray, y: AnyArray, span: AnyArray, kicks: np.ndarray
) -> Float[AnyArray, "paths N"]:
    """Return the ends of fixed paths, by Heun's rule. They follow noise through any coupling."""
    h = span / len(kicks)

    def step(ys: Float[AnyArray, "N paths"], now: Any) -> tuple[AnyArray, None]:
        t, kick = now
        drift, noise = (each[..., 0, :] for each in fields(t[None], ys))
        shaken = ys + h**0.5 * (noise * kick.T).sum(axis=1)
        return shaken + h * (drift + fields(t[None], shaken + h * drift)[0][:, 0]) / 2, None

    ys = xp.broadcast_to(y[:, None], (len(y), kicks.shape[1]))
    return scan(xp, step, ys, (t0 + h * (np.arange(len(kicks)) + 0.5), kicks))[0].T


@cache
def _increments(steps: int, noises: int) -> Float[np.ndarray, "steps paths M"]:
    """Opposite pairs of paths whose increments have exactly unit covariance."""
    half = 2 * steps * noises
    draws = np.linalg.qr(np.random.default_rng(0).standard_normal((half, steps * noises)))[0]
    return np.sqrt(half) * np.vstack([draws, -draws]).reshape(-1, steps, noises).swapaxes(0, 1)
