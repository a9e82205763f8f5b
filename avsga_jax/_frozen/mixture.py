"""From the lattice's own weights, which are signed, to a true mixture.

Each axis is fitted by least squares with Gaussians that are more and narrower, in the working
coordinate. Those weights are nearly the density itself, so little is lost by clipping them at 0.
Towards a wall or a joint the Gaussians crowd together, to follow the kink or the power there.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._control import tuning
from .._density.lattice import Lattice, along_each
from .._ground.tracing import select, stop_gradient
from .._model.coordinates import Circles, nearest_image
from .._model.operator import Operator
from .axes import Axis, Variable, count_joints
from .box import marginal_weights, marginals
from .tables import circle, table
from .weak_form import Weights

_SAMPLES = 3  # points of the fit for each Gaussian
_FAINT = 1e-30  # the least weight, which keeps `logpdf` finite


class Fit(NamedTuple):
    """Two linear maps of the lattice's weights along one axis."""

    weights: Float[Any, "m n"]  # of the Gaussians
    misfit: Float[Any, "samples n"]  # the mass that those misplace, in each small cell


class Conversion(eqx.Module):
    shape: tuple[int, ...] = eqx.field(static=True)
    tau: Float[Any, ""]
    # For each axis where the box makes no difference: on a line, and for an angle on the circle.
    fits: tuple[tuple[Fit, ...], ...]

    @classmethod
    def of(cls, variables: Sequence[Variable], shape: tuple[int, ...], tau: float) -> Self:
        def fits(variable: Variable, count: int) -> tuple[Fit, ...]:
            sizes = int(variable.count), variable.tables[0].nodes.shape[-1], count, _width(tau)
            kinds = [(False, False), (False, True)] if variable.circle else [(variable.cut, False)]
            return tuple(_plain_fit(*sizes, *kind) for kind in kinds if variable.is_plain)

        return cls(shape, np.float64(tau), tuple(map(fits, variables, shape)))

    def __call__(
        self, variables: Sequence[Variable], axes: Sequence[Axis], c: Weights
    ) -> tuple[Lattice, Float[Array, ""]]:
        """The mixture, and about its L1 distance from the density, whose mass is 1."""
        parts: list[tuple[Any, ...]] = []
        for variable, axis, count, known in zip(
            variables, axes, self.shape, self.fits, strict=True
        ):
            if not known:
                parts.append(_graded(variable, axis, count, self.tau))
            else:
                whole = variable.touches(axis.knots)[0]
                fit = select(whole, *known[::-1]) if variable.circle else known[0]
                spacing = (axis.knots[1] - axis.knots[0]) / count
                centres = axis.knots[0] + spacing * (np.arange(count) + 0.5)
                widths = jnp.full(count, _width(self.tau, jnp) * spacing)
                parts.append((fit, centres, widths, np.array([-1e300, 1e300])))
        fits, *sites, limits = zip(*parts, strict=True)
        signed = along_each([fit.weights for fit in fits], c)
        weights = jax.lax.fori_loop(0, tuning.CANCELLINGS, lambda _, w: _cancelled(w), signed)
        weights = jnp.maximum(weights, _FAINT)
        singles = map(marginal_weights, axes, marginals(axes, c))
        misfits = [
            jnp.abs(fit.misfit @ single).sum() for fit, single in zip(fits, singles, strict=True)
        ]
        error = sum(misfits) + jnp.abs(weights - signed).sum() + jnp.abs(1 - jnp.sum(signed))
        weights, circles = weights / jnp.sum(weights), Circles(tuple(v.circle for v in variables))
        return Lattice(weights, sites[0], sites[1], jnp.stack(limits), (), circles), error


def _cancelled(weights: Weights) -> Weights:
    """With each negative weight passed on to its neighbours. Clipping alone would bias moments."""
    debts = jnp.minimum(weights, 0)
    shared = jnp.pad(debts, 1, mode="edge") / (2 * weights.ndim)
    for i, start in np.ndindex(weights.ndim, 2):
        corner = np.where(np.arange(weights.ndim) == i, 2 * start, 1)
        weights += jax.lax.slice(shared, corner.tolist(), (corner + weights.shape).tolist())
    return weights - debts


def shape_for(operator: Operator, sites: Sequence[int], tau: float) -> tuple[int, ...]:
    """The number of Gaussians along each axis. A tighter τ needs wider ones, and so more."""
    finer = tuning.OVERSAMPLING[operator.size - 1] * max(_width(tau) / _width(1e-4), 1) ** 2
    ends = np.isfinite(operator.coordinates.bounds).sum(axis=1)
    extras = (ends + 2 * np.array(count_joints(operator))) * _crowd(tau, np)
    return tuple(math.ceil(finer * n + extra) for n, extra in zip(sites, extras, strict=True))


def _width(tau: Any, xp: Any = np) -> Any:
    """In spacings. Evenly spaced Gaussians add up to a ripple of `2 exp(−2π² width²)`."""
    return xp.sqrt(xp.log(tuning.RIPPLE_MARGIN / tau) / 2) / np.pi


def _crowd(tau: Any, xp: Any) -> Any:
    """The Gaussians that are added towards a wall, or on one side of a joint."""
    return tuning.CROWDING * xp.log(1 / tau)


@cache
def _plain_fit(sites: int, capacity: int, count: int, width: float, cut: bool, around: bool) -> Fit:
    xi = (np.arange(_SAMPLES * count) + 0.5) / (_SAMPLES * count)
    centres, widths = (np.arange(count) + 0.5) / count, np.full(count, width / count)
    own = circle(sites, capacity) if around else table(sites, capacity, (cut, cut))
    offsets = nearest_image(xi[:, None] - centres, 0, float(around))
    return _fit(np, offsets, np.full_like(xi, 1 / len(xi)), own.values(xi, 1 - xi), widths)


def _fit(xp: Any, offsets: Any, volumes: Any, values: Any, widths: Any) -> Fit:
    """By least squares, on the masses in cells at these offsets from each Gaussian."""
    gaussians = xp.exp(-((offsets / widths) ** 2) / 2) / (widths * math.tau**0.5)
    design, masses = volumes[:, None] * gaussians, volumes[:, None] * values
    weights = xp.linalg.solve(design.T @ design, design.T @ masses)
    return Fit(weights, design @ weights - masses)


def _graded(variable: Variable, axis: Axis, count: int, tau: Array) -> tuple[Any, ...]:
    """The fit, the centres, the widths and the limits along a bounded or jointed variable."""
    own, knots = stop_gradient((variable, axis.knots))
    ends, length = knots[np.array([0, -1])], knots[-1] - knots[0]
    touches = own.touches(ends)
    # The working coordinate never reaches a wall, so stop where the mass beyond is negligible.
    powers = stop_gradient(jnp.array([axis.tables[0].powers[0], axis.tables[-1].powers[1]]))
    gaps = length * jnp.exp(jnp.maximum(jnp.log(tau / 30) / (powers + 1), -tuning.DEEPEST))
    inner = ends + touches * jnp.maximum(gaps, 1e-14 * jnp.abs(ends)) * np.array([1, -1])
    low, middle, high = own.to_working(jnp.insert(inner, 1, ends.mean()))

    def site(y: Array) -> Array:
        """A coordinate in which the Gaussians are evenly spaced, but for an offset."""
        z = own.from_working(y)
        walls = jnp.arcsinh((y - middle + tuning.CROWD_DEPTH * np.array([1, -1])) / 2)
        joints = jnp.arcsinh((z - knots[1:-1]) / (length * tau**0.5 / 4))
        return jnp.concatenate([z[None], walls, joints])

    shares = jnp.maximum(_crowd(tau, jnp), count / 5) * jnp.append(
        touches, np.full(len(knots) - 2, 2)
    )
    shares *= jnp.minimum(1, 0.6 * count / (shares.sum() + 1e-300))
    slopes = jnp.append(count - shares.sum(), shares) / (site(high) - site(low))

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        between = (bracket[0] + bracket[1]) / 2
        above = (jax.vmap(site)(between) - site(low)) @ slopes > wanted
        return jnp.where(above, bracket[0], between), jnp.where(above, between, bracket[1])

    wanted = np.arange(2 * _SAMPLES * count + 1) / (2 * _SAMPLES)
    marks = jax.lax.fori_loop(
        0, 50, halve, (jnp.full(len(wanted), low), jnp.full(len(wanted), high))
    )[0]
    y, volumes = marks[1::2], jnp.diff(marks[::2])
    centres = marks[_SAMPLES :: 2 * _SAMPLES]
    widths = _width(tau, jnp) * jnp.diff(marks[:: 2 * _SAMPLES])
    z, stretch = jax.jvp(own.from_working, (y,), (jnp.ones_like(y),))
    fit = _fit(jnp, y[:, None] - centres, volumes, stretch[:, None] * axis.values(z), widths)
    level = touches & (jnp.abs(powers) < 1e-3) & ~own.vanishes
    limits = jnp.where(level, centres[np.array([2, -3])], np.array([-1e300, 1e300]))
    return fit, centres, widths, limits
