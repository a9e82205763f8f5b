"""What a solve or a simulation may start from, and whether it suits the model."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._ground.checks import is_traced
from .._model.coordinates import Coordinates
from .._model.dynamics import Dynamics
from .arguments import poison
from .density import Density
from .gaussians import Gaussians
from .point import Point
from .stack import Stack

Start = Density | Point

_NEGLIGIBLE_MASS = 1e-4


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


def check_start(start: Start, dynamics: Dynamics) -> Start:
    """The start in the widest floating type. One that is unfit is refused, or NaN if traced."""
    _check_variables(start, dynamics)
    if isinstance(start, Point):
        return _check_point(jnp.asarray(start.mean, dtype=float), dynamics)
    return _check_density(start, dynamics)


def _check_variables(start: Start, dynamics: Dynamics) -> None:
    size, names = start_size(start), tuple(dynamics.names)
    if size != dynamics.size:
        raise ValueError(
            f"the start has {size} variables but the model has {dynamics.size} "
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


def _check_point(x: Float[Array, " N"], dynamics: Dynamics) -> Point:
    if is_traced(x):
        return Point(poison(x, dynamics.coordinates.contains(x)))
    bounds = dynamics.coordinates.bounds
    for name, value, (low, high) in zip(dynamics.names, np.asarray(x), bounds, strict=True):
        if not low < value < high:
            raise ValueError(
                f"the start {name} = {value:g} is not inside the domain ({low:g}, {high:g}); "
                "start strictly between the two ends"
            )
    return Point(x)


def _check_density(start: Density, dynamics: Dynamics) -> Density:
    gaussians, outside = _inspect(start._gaussians, start._coordinates, dynamics.coordinates)
    if not is_traced(gaussians):
        _report(np.asarray(outside), dynamics)
    return start._replace(_gaussians=gaussians)


def _report(outside: Float[np.ndarray, " N"], dynamics: Dynamics) -> None:
    if np.isnan(outside).any():
        raise ValueError("the start is not finite; if it came from a solve, check that one's `ok`")
    if outside.sum() >= _NEGLIGIBLE_MASS:
        worst = int(outside.argmax())
        low, high = dynamics.coordinates.bounds[worst]
        raise ValueError(
            f"{100 * outside[worst]:.3g}% of the start lies outside the domain ({low:g}, {high:g}) "
            f"of {dynamics.names[worst]}, and at most {100 * _NEGLIGIBLE_MASS:g}% may in all; "
            "make it narrower, move it away from the boundary, or use av.point"
        )


@partial(jax.jit, static_argnames=("own", "wanted"))
def _inspect(
    gaussians: Gaussians, own: Coordinates, wanted: Coordinates
) -> tuple[Gaussians, Float[Array, " N"]]:
    """The mixture, widened and NaN if unfit, and each variable's mass outside the wanted domain."""
    log_weights, means, factors = (leaf.astype(float) for leaf in gaussians)
    gaussians = Gaussians(jax.nn.log_softmax(log_weights), means, factors)
    finite = jnp.isfinite(gaussians.cov).all()
    outside = jnp.where(finite, _mass_outside(gaussians, own, wanted), jnp.nan)
    valid = outside.sum() < _NEGLIGIBLE_MASS
    return Gaussians(*(poison(leaf, valid) for leaf in gaussians)), outside


def _mass_outside(
    gaussians: Gaussians, own: Coordinates, wanted: Coordinates
) -> Float[Array, " N"]:
    low, high = np.transpose(own.bounds)
    ends = np.transpose(wanted.bounds)
    y = jnp.select([ends <= low, ends >= high], [-jnp.inf, jnp.inf], own.from_user(jnp.array(ends)))
    below, above = (y[:, None] - gaussians.means) / jnp.linalg.norm(gaussians.factors, axis=-1)
    return gaussians.weights @ (jax.scipy.special.ndtr(below) + jax.scipy.special.ndtr(-above))
