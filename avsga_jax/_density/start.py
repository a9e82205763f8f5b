"""What a solve may start from, whether that suits the model, and how a point begins to spread."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from .._ground.checks import check_count, check_finite, is_traced
from .._ground.tracing import nan_unless, stop_gradient
from .._model.coordinates import Coordinates
from .._model.operator import Operator
from .density import Density
from .describe import describe
from .gaussians import Gaussians
from .lattice import AnyMixture, Lattice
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


def check_start(start: Start, operator: Operator) -> Start:
    """The start in the widest floating type. One that is unfit is refused, or NaN if traced."""
    _check_variables(start, operator)
    if isinstance(start, Point):
        return _check_point(jnp.asarray(start.mean, dtype=float), operator)
    return _check_density(start, operator)


def _check_variables(start: Start, operator: Operator) -> None:
    size, names = start_size(start), tuple(operator.names)
    if size != operator.size:
        raise ValueError(
            f"the start has {size} variables but the model has {operator.size} "
            f"({', '.join(names)}); give it one entry for each"
        )
    unnamed = None, tuple(f"x{i}" for i in range(size))
    if start.names in (names, *unnamed) or names in unnamed:
        return
    assert start.names is not None
    remedy = (
        f"reorder them with start.marginal({', '.join(map(repr, names))})"
        if set(start.names) == set(names)
        else "give the variables the same names in both models"
    )
    raise ValueError(
        f"the start's variables are ({', '.join(start.names)}) but the model's are "
        f"({', '.join(names)}); {remedy}"
    )


def _check_point(x: Float[Array, " N"], operator: Operator) -> Point:
    if is_traced(x):
        return Point(nan_unless(x, operator.coordinates.contains(x)))
    bounds = operator.coordinates.bounds
    for name, value, (low, high) in zip(operator.names, np.asarray(x), bounds, strict=True):
        if not low < value < high:
            raise ValueError(
                f"the start {name} = {value:g} is not inside the domain ({low:g}, {high:g}); "
                "start strictly between the two ends"
            )
    return Point(x)


def _check_density(start: Density, operator: Operator) -> Density:
    gaussians, outside = _inspect(start._gaussians, start._coordinates, operator.coordinates)
    if not is_traced(gaussians):
        _report(np.asarray(outside), operator)
    return start._replace(_gaussians=gaussians)


def _report(outside: Float[np.ndarray, " N"], operator: Operator) -> None:
    if np.isnan(outside).any():
        raise ValueError("the start is not finite; if it came from a solve, check that one's `ok`")
    if outside.sum() >= NEGLIGIBLE_MASS:
        worst = int(outside.argmax())
        low, high = operator.coordinates.bounds[worst]
        raise ValueError(
            f"{100 * outside[worst]:.3g}% of the start lies outside the domain ({low:g}, {high:g}) "
            f"of {operator.names[worst]}, and at most {100 * NEGLIGIBLE_MASS:g}% may in all; "
            "make it narrower, move it away from the boundary, or use av.point"
        )


@partial(jax.jit, static_argnames=("own", "wanted"))
def _inspect(
    mixture: AnyMixture, own: Coordinates, wanted: Coordinates
) -> tuple[AnyMixture, Float[Array, " N"]]:
    """The mixture, widened and NaN if unfit, and each variable's mass outside the wanted domain."""
    mixture = jax.tree.map(lambda leaf: leaf.astype(float), mixture)
    if isinstance(mixture, Lattice):
        kept = [(i,) for i in range(len(own.bounds))]
        parts = [(mixture.select(i).expanded(), own.select(i), wanted.select(i)) for i in kept]
    else:
        mixture = mixture._replace(log_weights=jax.nn.log_softmax(mixture.log_weights))
        parts = [(mixture, own, wanted)]
    outside = jnp.concatenate([_mass_outside(*part) for part in parts])
    outside = nan_unless(outside, jnp.isfinite(parts[0][0].cov).all())
    valid = outside.sum() < NEGLIGIBLE_MASS
    return jax.tree.map(lambda leaf: nan_unless(leaf, valid), mixture), outside


def _mass_outside(
    gaussians: Gaussians, own: Coordinates, wanted: Coordinates
) -> Float[Array, " N"]:
    low, high = np.transpose(own.bounds)
    ends = np.transpose(wanted.bounds)
    y = jnp.select([ends <= low, ends >= high], [-jnp.inf, jnp.inf], own.from_user(jnp.array(ends)))
    below, above = (y[:, None] - gaussians.means) / jnp.linalg.norm(gaussians.factors, axis=-1)
    return gaussians.weights @ (jax.scipy.special.ndtr(below) + jax.scipy.special.ndtr(-above))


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
