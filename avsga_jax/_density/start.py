"""What a solve may start from, and how a point begins to spread."""

from collections.abc import Callable
from functools import cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from .._ground.checks import check_count, check_finite
from .._ground.tracing import nan_unless, stop_gradient
from .._model.coordinates import Coordinates
from .._model.operator import Operator
from .density import Density
from .describe import describe
from .gaussians import Gaussians
from .stack import Numbers, Stack, positions

_SUBSTEPS = 8


class Point(eqx.Module):
    """All the probability at `mean`. It has moments and samples, but no `pdf`."""

    mean: Float[Array, "*batch N"]

    @property
    def cov(self) -> Float[Array, "N N"]:
        """A matrix of zeros."""
        return jnp.zeros(self.mean.shape + self.mean.shape[-1:], self.mean.dtype)

    @property
    def names(self) -> None:
        """None: a point takes the model's names."""

    @property
    def t(self) -> None:
        """None: a point holds at the solve's `t0`."""

    def expect(self, fn: Callable[[Float[Array, " N"]], Any]) -> Any:
        """`fn` at the point."""
        return fn(self.mean)

    def marginal(self, *names: str | int) -> "Point":
        """The point in these variables alone, named x0, x1, ... or given by position."""
        return Point(self.mean[..., positions(names, None, self.mean.shape[-1])])

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n N"]:
        """The point, n times."""
        return jnp.repeat(self.mean[..., None, :], check_count(n, "n", least=0), axis=-2)

    def __repr__(self) -> str:
        return describe(self, mean=self.mean)


Start = Density | Point

NEGLIGIBLE_MASS = 1e-4


def point(x: Numbers) -> Point:
    """A start at exactly x, a number or a vector `(N,)`."""
    at = jnp.atleast_1d(check_finite(x, "the point"))
    if at.ndim > 1 or not at.size:
        raise ValueError(
            f"a point is a number or a vector, but x has shape {at.shape}; "
            "for a cloud of points use av.Mixture.from_samples"
        )
    return Point(nan_unless(at, jnp.isfinite(at).all()))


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


def start_time(start: Start, t0: ArrayLike | None) -> ArrayLike:
    """When the start holds: `t0` if given, else its own time, else 0."""
    if t0 is not None:
        return t0
    return 0.0 if start.t is None else start.t


def carry_over(mixture: Gaussians, own: Coordinates, wanted: Coordinates) -> Gaussians:
    """Each component through the tangent of the change of coordinate: a first guess."""
    if own == wanted:
        return mixture
    low, high = np.transpose(wanted.bounds)
    slopes = jnp.exp(own.log_slope(mixture.means))
    margins = jnp.minimum(slopes * jnp.linalg.norm(mixture.factors, axis=-1), (high - low) / 4)
    means = wanted.from_user(jnp.clip(own.to_user(mixture.means), low + margins, high - margins))
    slopes *= jnp.exp(-wanted.log_slope(means))
    return Gaussians(mixture.log_weights, means, slopes[..., None] * mixture.factors)


def rough_mixture(start: Start, coordinates: Coordinates) -> Gaussians:
    """About where a start lies in these coordinates. A point is given a width of 1."""
    if not isinstance(start, Point):
        return carry_over(start._gaussians.rough(), start._coordinates, coordinates)
    y = jnp.asarray(coordinates.from_user(start.mean))
    return Gaussians(jnp.zeros(1), y[None], jnp.eye(len(y))[None])


def short_time_gaussian(
    operator: Operator, t0: Array, y: Float[Array, " N"], gap: Array, share: Array
) -> tuple[Float[Array, ""], Gaussians]:
    """How long the while is, and the Gaussian then; NaN if the noise misses some direction.

    The while is this `share` of the `gap` and of the model's own time scale. Leaving out the
    skewness of so short a time costs about `share²` in L1 later on.
    """

    def shorten(span: Array, _: None) -> tuple[Array, None]:
        still, now, origin = stop_gradient((operator, t0, y))
        ends = _ensemble(still, now, origin, span)
        slopes = jax.vmap(jax.jacfwd(still.drift, 1), (None, 0))(now, ends[:: len(ends) // 16])
        first, second = jnp.trace(slopes, axis1=1, axis2=2), jnp.sum(slopes * slopes.mT, (1, 2))
        rate = jnp.max(jnp.abs(first) + jnp.sqrt(jnp.abs(second)))  # bounds that have no units
        return span * jnp.clip(jnp.nan_to_num(share / (rate * span)), 1e-2, 1), None

    span, _ = jax.lax.scan(shorten, stop_gradient(share * gap), length=5)
    ends = _ensemble(operator, t0, y, span)
    offsets = ends - ends[0] - jnp.mean(ends - ends[0], axis=0)
    cov = offsets.T @ offsets / len(ends)
    factor = jnp.linalg.cholesky(cov)
    spread = jnp.all(jnp.diagonal(factor) ** 2 > 1e-13 * jnp.diagonal(cov))
    return span, Gaussians(
        jnp.zeros(1), ends.mean(0)[None], jnp.where(spread, factor, jnp.nan)[None]
    )


def _ensemble(operator: Operator, t0: Array, y: Array, span: Array) -> Float[Array, "paths N"]:
    """Fixed paths by Heun's rule. Unlike a linearisation they follow noise through any coupling."""
    steps = max(_SUBSTEPS, 2 * operator.size)
    h = span / steps
    kicks = _increments(steps, jax.eval_shape(operator.noise, t0, y).shape[1])

    def step(y: Array, t: Array, kick: Array) -> Array:
        shaken, drift = y + jnp.sqrt(h) * operator.noise(t, y) @ kick, operator.drift(t, y)
        return shaken + h * (drift + operator.drift(t + h, shaken + h * drift)) / 2

    def all_step(ys: Array, now: tuple[Array, Array]) -> tuple[Array, None]:
        return jax.vmap(step, (0, None, 0))(ys, *now), None

    ys = jnp.broadcast_to(y, (kicks.shape[1], len(y)))
    return jax.lax.scan(all_step, ys, (t0 + h * jnp.arange(steps), jnp.asarray(kicks)))[0]


@cache
def _increments(steps: int, noises: int) -> Float[np.ndarray, "steps paths M"]:
    """Opposite pairs of paths whose increments have exactly unit covariance."""
    half = 2 * steps * noises
    draws = np.linalg.qr(np.random.default_rng(0).standard_normal((half, steps * noises)))[0]
    return np.sqrt(half) * np.vstack([draws, -draws]).reshape(-1, steps, noises).swapaxes(0, 1)
