"""Whether a start suits a model, and placing it in the model's domain."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._ground.backend import AnyArray, constant, namespace, quietly, special, to_host
from .._ground.checks import as_floats, is_traced
from .._ground.host import hosted
from .._ground.tracing import nan_unless
from .._model.coordinates import Circles, Coordinates, Frame, inwards, outwards
from .._model.domain import floats
from .._model.operator import Operator
from .counted import check_counts
from .density import Density
from .gaussians import Gaussians, log_sum_exp
from .lattice import AnyMixture, Lattice, circles_of
from .start import NEGLIGIBLE_MASS, Point, Start, jump_sizes, start_size

_OFF_WALL = 1e-5  # of the way that the noise goes by the first time; reflection hides its square


def check_start(start: Start, operator: Operator, t0: Any = 0.0, gap: Any = 1.0) -> Start:
    """Return the start in the model's frame at t0, and in the widest floating type.

    Known arrays come back as NumPy's. A start that is unfit is refused, or is NaN if traced. `gap`
    is the time until it is first looked at.
    """
    _check_variables(start, operator)
    t0, gap = as_floats(t0, "t0"), as_floats(gap, "the first gap")
    frame = to_host(operator.frame(t0))
    if isinstance(start, Point):
        u = inwards(frame, as_floats(start.mean, "the point"))
        return check_counts(_check_point(u, operator, t0, gap), operator)
    start = _unwrapped(start._replace(_frame=to_host(start._frame)), operator, frame)
    start = start if frame is start._frame is None else _reframed(start, operator, frame)
    if isinstance(start._gaussians, Gaussians) and start._coordinates.is_identity:
        start = start._replace(_gaussians=_with_spread(start._gaussians, operator, t0, gap))
    inspect = _inspect_traced if is_traced(start._gaussians) else _inspect
    gaussians, outside = inspect(start._gaussians, start._coordinates, operator.coordinates)
    if not is_traced(gaussians):
        _report(outside, operator, t0)
    return check_counts(start._replace(_gaussians=gaussians, _moment_error=None), operator)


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


def _check_point(u: Float[AnyArray, " N"], operator: Operator, t0: Any, gap: Any) -> Point:
    coordinates = operator.coordinates
    if operator.ends and (is_traced(u) or not coordinates.contains(u)):
        u = _off_walls(u, operator, t0, gap)
    if is_traced(u):
        return Point(nan_unless(u, coordinates.contains(u)))
    for i, (value, (low, high)) in enumerate(zip(u, coordinates.bounds, strict=True)):
        if not low < value < high:
            raise ValueError(
                f"the start {operator.names[i]} = {outwards(operator.frame(t0), u)[i]:g} is not "
                f"inside the domain {_range(operator, t0, i)}; start strictly between the two ends"
            )
    return Point(u)


@quietly
def _off_walls(u: Float[AnyArray, " N"], operator: Operator, t0: Any, gap: Any) -> AnyArray:
    """Move a point on a wall that reflects its noise to just inside."""
    xp, bounds = namespace(u, operator, t0, gap), np.array(operator.coordinates.bounds)
    lengths = bounds[:, 1] - bounds[:, 0]
    bounds[operator.geometry.absorbing] = np.nan
    _, (noise,) = operator.in_user_variables().fields().at(t0, u[None])
    step = _OFF_WALL * xp.minimum(xp.sqrt(xp.nan_to_num(gap * (noise**2).sum(axis=1))), lengths)
    return u + constant(xp, step * ((u[:, None] == bounds) @ np.array([1.0, -1.0])))


@hosted
def _with_spread(mixture: Gaussians, operator: Operator, t0: Any, gap: Any) -> Gaussians:
    """Give each variable that is known a spread too small to matter, in the model's own units."""
    known, size = (mixture.factors == 0).all(axis=-1), operator.size
    if size == 1 or not (is_traced(known) or known.any()):
        return mixture
    xp, nodes = namespace(mixture, operator, t0, gap), 0.1 * np.eye(size + 1, size)
    points = mixture.place(nodes).reshape(-1, size)
    drift, noise = operator.in_user_variables().fields().at(t0 + 1e-6 * gap, points)
    drift, noise = (each.reshape(mixture.count, size + 1, size, -1) for each in (drift, noise))
    ways = xp.sqrt(gap * (noise**2).sum(axis=-1).max(axis=1)) + gap * xp.ptp(drift[..., 0], axis=1)
    ways = xp.where(operator.integers, 1, ways + jump_sizes(operator, t0, points[0]) * (ways == 0))
    sds = constant(xp, xp.where(known, xp.where(ways > 0, _OFF_WALL * ways, np.nan), 0))
    if xp is np and np.isnan(sds).any():
        raise ValueError(
            f"{operator.names[np.isnan(sds).any(axis=0).argmax()]} starts with the variance 0 and "
            "does not spread at once, so there is no density; give it a small variance"
        )
    return mixture._replace(factors=mixture.factors + sds[..., None] * np.eye(size))


def _range(operator: Operator, t0: Any, i: int) -> str:
    ends = outwards(operator.frame(t0), np.transpose(operator.coordinates.bounds))
    return f"({ends[0, i]:g}, {ends[1, i]:g})"


def _unwrapped(start: Density, operator: Operator, frame: Frame | None) -> Density:
    """Return a periodic start on the line, from which the engines wrap it again."""
    if not (own := circles_of(start._gaussians)):
        return start
    ours, theirs = (
        circles.periods * (1 if each is None else each.scale)
        for circles, each in ((own, start._frame), (operator.geometry.circles, frame))
    )
    for i in np.flatnonzero(own.periods):
        if i not in operator.geometry.periodic or not (
            is_traced(ours, theirs) or np.isclose(ours[i], theirs[i], 1e-3, 0)
        ):
            raise ValueError(
                f"the start is periodic in {operator.names[i]}, and the model is not, or has "
                "another period; start from av.Mixture.from_samples of the start's `sample`"
            )
    return start._replace(_gaussians=replace(start._gaussians, circles=Circles()))  # type: ignore[type-var]


@quietly
def _reframed(start: Density, operator: Operator, frame: Frame | None) -> Density:
    """Move a start from its own frame into another. Of a bounded variable only the bounds move."""
    own, size, xp = start._frame, operator.size, namespace(start._frame, frame)
    shift = inwards(frame, outwards(own, np.zeros(size)))
    scale = (np.ones(size) if own is None else own.scale) / (1 if frame is None else frame.scale)
    bounds = np.array(start._coordinates.bounds)
    finite = np.isfinite(bounds)
    moved = finite.any(axis=1) & [own is not None or floats(e) for e in operator.geometry.positions]
    if moved.any():
        if is_traced(shift):
            raise TypeError(
                "under jit, vmap or grad a start with bounds of its own cannot be placed between "
                "ends that are expressions; start from av.point, av.gaussian or av.Mixture"
            )
        bounds = np.asarray(shift)[:, None] + np.asarray(scale)[:, None] * bounds
        wanted = np.array(operator.coordinates.bounds)
        bounds = np.where(np.isclose(bounds, wanted, 1e-12, 1e-12), wanted, bounds)
    free, side = ~finite.any(axis=1), finite @ np.array([1.0, -1.0])
    mixture = start._gaussians.stretched(
        xp.where(free, shift, side * xp.log(scale)), xp.where(free, scale, 1)
    )
    coordinates = Coordinates(tuple(map(tuple, bounds.tolist())))
    return start._replace(_gaussians=mixture, _coordinates=coordinates, _frame=None)


def _report(outside: Float[np.ndarray, " N"], operator: Operator, t0: Any) -> None:
    if np.isnan(outside).any():
        raise ValueError("the start is not finite; if it came from a solve, check that one's `ok`")
    if outside.sum() >= NEGLIGIBLE_MASS:
        worst = int(outside.argmax())
        raise ValueError(
            f"{100 * outside[worst]:.3g}% of the start lies outside the domain "
            f"{_range(operator, t0, worst)} of {operator.names[worst]}, and at most "
            f"{100 * NEGLIGIBLE_MASS:g}% may in all; make it narrower, move it away from the "
            "boundary, or use av.point"
        )


@hosted
def _inspect(
    mixture: AnyMixture, own: Coordinates, wanted: Coordinates
) -> tuple[AnyMixture, Float[AnyArray, " N"]]:
    """Return the mixture, widened and NaN if unfit, and each variable's mass outside `wanted`."""
    xp, mixture = namespace(mixture), jax.tree.map(lambda leaf: leaf.astype(float), mixture)
    if isinstance(mixture, Lattice):
        kept, axes = [(i,) for i in range(len(own.bounds))], replace(mixture, lift=None)
        parts = [(axes.select(i).expanded(), own.select(i), wanted.select(i)) for i in kept]
    else:
        logs = mixture.log_weights
        mixture = mixture._replace(log_weights=logs - log_sum_exp(logs))
        parts = [(mixture, own, wanted)]
    outside = xp.concatenate([_mass_outside(*part) for part in parts])
    outside = xp.where(xp.isfinite(parts[0][0].cov).all(), outside, xp.nan)
    factor = xp.where(outside.sum() < NEGLIGIBLE_MASS, 1.0, xp.nan)
    return jax.tree.map(lambda leaf: leaf * factor, mixture), outside


_inspect_traced = jax.jit(_inspect, static_argnums=(1, 2))


def _mass_outside(
    gaussians: Gaussians, own: Coordinates, wanted: Coordinates
) -> Float[AnyArray, " N"]:
    xp, ends = namespace(gaussians), np.transpose(wanted.bounds)
    low, high = np.transpose(own.bounds)
    y = np.select([ends <= low, ends >= high], [-np.inf, np.inf], own.from_user(ends))
    below, above = (y[:, None] - gaussians.means) / xp.linalg.norm(gaussians.factors, axis=-1)
    return gaussians.weights @ (special(xp).ndtr(below) + special(xp).ndtr(-above))
