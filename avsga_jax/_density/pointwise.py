"""A mixture in the working coordinates, evaluated at points of the user's variables."""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._ground.backend import AnyArray, constant, namespace, scan, special
from .._ground.batches import flattened, map_leading
from .._ground.checks import is_traced
from .._ground.host import changes, compiles_once, hosted, in_pieces
from .._model.coordinates import Coordinates, Frame, inwards, outwards
from .._model.sde import SDE
from .gaussians import Gaussians
from .lattice import AnyMixture, Lattice, Vectors, along_each, log_gaussians, runs

_BISECTIONS = 64

Points = Float[AnyArray, "*#points N"]
Values = Float[AnyArray, "*#points"]
Reading = Callable[[AnyMixture, Coordinates, AnyArray, Frame | None], AnyArray]


def for_each(
    fn: Reading, stack: AnyMixture, coordinates: Coordinates, x: AnyArray, frame: Frame | None
) -> Float[AnyArray, "..."]:
    """Return `pdf`, `logpdf`, `cdf` or `quantile` for each member of a stack at each point."""
    shape, arguments = stack.batch + x.shape[:-1], (fn, stack, coordinates, x, frame)
    if not math.prod(shape):
        return np.zeros(shape)
    if is_traced(arguments) or compiles_once(_cost(fn, stack, x, frame), ()):
        return _for_each_compiled(*arguments)
    return _for_each_on_host(*arguments).T.reshape(shape)


@hosted
def _cost(fn: Reading, stack: AnyMixture, x: AnyArray, frame: Frame | None) -> int:
    """Return about how many numbers NumPy would work through."""
    if fn is quantile:
        return _BISECTIONS * x.size * math.prod(stack.batch) * stack.count
    if isinstance(stack, Gaussians):
        return x.size * stack.log_weights.size * (1 + x.shape[-1] // 4)
    count = changes(flattened((stack.centres, stack.widths, frame), len(stack.batch))).sum()
    return int(count) * (x.size // x.shape[-1] + 100) * sum(stack.shape)


@eqx.filter_jit
def _for_each_compiled(
    fn: Reading, stack: AnyMixture, coordinates: Coordinates, x: AnyArray, frame: Frame | None
) -> Float[Array, "..."]:
    cost, axes = x.size * stack.count * len(coordinates.bounds), len(stack.batch)
    return map_leading(lambda one: fn(one[0], coordinates, x, one[1]), (stack, frame), axes, cost)


@hosted
def _for_each_on_host(
    fn: Reading, stack: AnyMixture, coordinates: Coordinates, x: AnyArray, frame: Frame | None
) -> Float[np.ndarray, "points members"]:
    def at_all_points(part: AnyMixture, own: Frame | None, cost: int) -> AnyArray:
        return in_pieces(np, lambda some: fn(part, coordinates, some, own), points, cost)

    points = x.reshape(-1, 1, x.shape[-1])
    stack, frame = flattened((stack, frame), len(stack.batch))
    if isinstance(stack, Gaussians):
        return at_all_points(stack, frame, stack.means.size)
    found = []
    for run, part in runs(stack, frame):
        cost = part.table.size if fn is quantile else sum(part.shape)
        found.append(at_all_points(part, jax.tree.map(itemgetter(run.start), frame), cost))
    return np.concatenate(found, axis=1)


@hosted
def logpdf(
    mixture: AnyMixture, coordinates: Coordinates, x: Points, frame: Frame | None = None
) -> Values:
    xp = namespace(mixture, x, frame)
    if frame is not None:
        return logpdf(mixture, coordinates, inwards(frame, x)) - xp.log(frame.scale).sum(axis=-1)
    x = _held(coordinates, mixture.limits, x) if isinstance(mixture, Lattice) else x
    inside, safe = _move_inside(coordinates, x)
    y = coordinates.from_user(safe)
    value = mixture.logpdf(y) - coordinates.log_slope(y).sum(axis=-1)
    outside = xp.where(xp.isnan(x).any(axis=-1) | xp.isnan(value), xp.nan, -xp.inf)
    return xp.where(inside, value, outside)


@hosted
def pdf(
    mixture: AnyMixture, coordinates: Coordinates, x: Points, frame: Frame | None = None
) -> Values:
    return namespace(mixture, x, frame).exp(logpdf(mixture, coordinates, x, frame))


@hosted
def pdf_on_grid(
    mixture: AnyMixture, coordinates: Coordinates, xs: Vectors
) -> Float[AnyArray, "*grid"]:
    """Return the density of a single mixture on a product of points."""
    xp = namespace(mixture, xs)
    if isinstance(mixture, Gaussians) or mixture.lift:
        points = xp.stack(xp.meshgrid(*xs, indexing="ij"), axis=-1)
        at, flat = partial(pdf, mixture, coordinates), points.reshape(-1, len(xs))
        return in_pieces(xp, at, flat, mixture.count * len(xs) ** 2).reshape(points.shape[:-1])
    return along_each(
        [on_axis(mixture, coordinates, *pair) for pair in enumerate(xs)], mixture.table
    )


@hosted
def on_axis(
    lattice: Lattice, coordinates: Coordinates, i: int, x: Float[AnyArray, " P"]
) -> Float[AnyArray, "P m"]:
    """Return the density of each Gaussian along axis i, at values of the user's variable."""
    xp, own = namespace(lattice, x), coordinates.select((i,))
    inside, safe = _move_inside(own, _held(own, lattice.limits[i : i + 1], x[:, None]))
    y = own.from_user(safe)
    return inside[:, None] * xp.exp(log_gaussians(xp, lattice, i, y) - own.log_slope(y))


def cdf(
    mixture: AnyMixture, coordinates: Coordinates, x: Points, frame: Frame | None = None
) -> Values:
    xp, x = namespace(mixture, x, frame), inwards(frame, x)
    if isinstance(mixture, Lattice) and mixture.integers:
        last = mixture.rounded(x / np.ravel(mixture.lift or 1) - 0.5 + 1e-7)
        return cdf(mixture.unrounded(), coordinates, last + 0.5)
    if isinstance(mixture, Lattice) and (ends := mixture.circles[0]):
        below = partial(cdf, mixture.unrolled(), coordinates)
        return xp.clip(3 * (below(xp.clip(x, *ends)) - below(xp.full(1, ends[0]))), 0, 1)
    (inside, safe), gaussians = _move_inside(coordinates, x), mixture.expanded()
    z = (coordinates.from_user(safe) - gaussians.means[..., 0]) / gaussians.factors[..., 0, 0]
    value = xp.vecdot(special(xp).ndtr(z), gaussians.weights)
    value = xp.where(value > 1, 1.0, value)
    outside = xp.where(xp.isnan(x[..., 0] + value), xp.nan, (x > safe)[..., 0])
    return xp.where(inside, value, outside)


def quantile(
    mixture: AnyMixture, coordinates: Coordinates, q: Points, frame: Frame | None = None
) -> Values:
    if isinstance(mixture, Lattice) and mixture.integers:
        z = quantile(mixture.unrounded(), coordinates, q - 1e-12 * q * (1 - q))[..., None]
        return mixture.variables_at(mixture.rounded(z))[..., 0]
    xp, q = namespace(mixture, q, frame), q[..., 0]
    inside = (q > 0) & (q < 1)
    level, (low, high) = xp.where(inside, q, 0.5), coordinates.bounds[0]
    if isinstance(mixture, Lattice) and (ends := mixture.circles[0]):
        mixture, (low, high) = mixture.unrolled(), ends
        level = cdf(mixture, coordinates, xp.full(1, low)) + level / 3
    y = _normal_mixture_quantile(mixture.expanded(), level)
    end = xp.select([xp.isnan(y), q == 0, q == 1], [xp.nan, low, high], xp.nan)
    x = xp.where(inside[..., None], coordinates.to_user(y[..., None]), end[..., None])
    return outwards(frame, x)[..., 0]


def to_interior(coordinates: Coordinates, y: Points) -> Points:
    """Return `to_user(y)`, never rounded onto the boundary, where a logarithm would be infinite."""
    if coordinates.is_identity:
        return y
    low, high = np.array(coordinates.bounds, y.dtype).T
    tiny = np.finfo(y.dtype).tiny  # XLA takes the numbers below this one for zero
    first = np.maximum(np.nextafter(low, high), low + tiny)
    last = np.minimum(np.nextafter(high, low), high - tiny)
    return coordinates.to_user(y).clip(first, last)


def current(
    mixture: AnyMixture,
    coordinates: Coordinates,
    frame: Frame | None,
    model: SDE,
    t: Array,
    x: Array,
) -> Float[Array, "*points N"]:
    """Return `J = fP − ∇·(DP) = P (f − ∇·D − D ∇log P)` at each point."""

    def at(x: Float[Array, " N"]) -> Float[Array, " N"]:
        safe = outwards(frame, _move_inside(coordinates, inwards(frame, x))[1])
        score = jax.grad(logpdf, argnums=2)(mixture, coordinates, safe, frame)
        velocity = effective_drift(model, t, safe) - model.diffusion(t, safe) @ score
        density = pdf(mixture, coordinates, x, frame)
        return density * jnp.where(density == 0, 0.0, velocity)

    return map_leading(at, x, x.ndim - 1, mixture.count * x.shape[-1] ** 2)


def effective_drift(model: SDE, t: Array, x: Float[Array, " N"]) -> Float[Array, " N"]:
    """Return `f − ∇·D`."""
    return model.drift(t, x) - jnp.einsum("ijj->i", jax.jacfwd(partial(model.diffusion, t))(x))


def _held(coordinates: Coordinates, limits: Float[AnyArray, "N 2"], x: Points) -> Points:
    """Move the points on a reflecting wall, or all but on it, in to a lattice's limits."""
    if coordinates.is_identity:
        return x
    xp, (low, high) = namespace(limits, x), np.transpose(coordinates.bounds)
    first, last = constant(xp, coordinates.to_user(limits.T))
    return xp.where((x >= low) & (x <= high), xp.clip(x, first, last), x)


def _move_inside(coordinates: Coordinates, x: Points) -> tuple[Bool[AnyArray, "*#points"], Points]:
    """Replace the points outside the domain, which would put NaN in values and in gradients."""
    inside, middle = coordinates.contains(x), coordinates.to_user(np.zeros(x.shape[-1]))
    return inside, namespace(x).where(inside[..., None], x, middle)


def _normal_mixture_quantile(gaussians: Gaussians, q: Values) -> Values:
    """Bisect between the components' own quantiles. The root is differentiated implicitly."""
    xp, weights = namespace(gaussians, q), gaussians.weights
    means, sds = gaussians.means[..., 0], gaussians.factors[..., 0, 0]
    # Measure from the nearer tail, where the probability has all its digits.
    side, tail = xp.where(q > 0.5, -1.0, 1.0), xp.where(q > 0.5, 1 - q, q)

    def excess(y: AnyArray) -> AnyArray:
        z = side[..., None] * (y[..., None] - means) / sds
        return side * (xp.vecdot(special(xp).ndtr(z), weights) - tail)

    def halve(bracket: tuple[AnyArray, AnyArray], _: AnyArray) -> tuple[tuple, None]:
        low, high = bracket
        middle = (low + high) / 2
        above = excess(middle) > 0
        return (xp.where(above, low, middle), xp.where(above, middle, high)), None

    def bisect(*_: AnyArray) -> AnyArray:
        return scan(xp, halve, bracket, np.arange(_BISECTIONS))[0][0]

    own = means + sds * (side * special(xp).ndtri(tail))[..., None]
    bracket = own.min(axis=-1), own.max(axis=-1)
    if xp is np:
        return bisect()
    return jax.lax.custom_root(
        excess, bracket[0], bisect, lambda linear, change: change / linear(jnp.ones_like(change))
    )
