"""One mixture in the working coordinates, evaluated at points of the user's variables."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._ground.batches import map_leading
from .._model.coordinates import Coordinates, Frame, inwards, outwards
from .._model.sde import SDE
from .gaussians import Gaussians
from .lattice import AnyMixture, Lattice, outer

_BISECTIONS = 64


def logpdf(
    gaussians: AnyMixture,
    coordinates: Coordinates,
    x: Float[Array, "*points N"],
    frame: Frame | None = None,
) -> Float[Array, "*points"]:
    if frame is not None:
        return logpdf(gaussians, coordinates, frame.inwards(x)) - jnp.sum(jnp.log(frame.scale))
    x = gaussians.held(coordinates, x) if isinstance(gaussians, Lattice) else x
    inside, safe = _move_inside(coordinates, x)
    y = coordinates.from_user(safe)
    value = gaussians.logpdf(y) - jnp.sum(coordinates.log_slope(y), axis=-1)
    outside = jnp.where(jnp.isnan(x).any(axis=-1) | jnp.isnan(value), jnp.nan, -jnp.inf)
    return jnp.where(inside, value, outside)


def pdf(
    gaussians: AnyMixture,
    coordinates: Coordinates,
    x: Float[Array, "*points N"],
    frame: Frame | None = None,
) -> Float[Array, "*points"]:
    return jnp.exp(logpdf(gaussians, coordinates, x, frame))


def pdf_on_grid(
    mixture: AnyMixture, coordinates: Coordinates, xs: Sequence[Float[Array, " _"]]
) -> Float[Array, "*grid"]:
    """On a product of points."""
    if isinstance(mixture, Gaussians):
        points = jnp.stack(jnp.meshgrid(*xs, indexing="ij"), axis=-1)
        return map_leading(
            partial(pdf, mixture, coordinates), points, len(xs), mixture.factors.size
        )
    ys, factors = [], []
    for i, x in enumerate(xs):
        own = coordinates.select((i,))
        inside, safe = _move_inside(own, mixture.select((i,)).held(own, x[:, None]))
        ys.append(own.from_user(safe))
        factors.append(inside * jnp.exp(-own.log_slope(ys[-1])[:, 0]))
    return mixture.on_grid([y[:, 0] for y in ys]) * outer(factors)


def cdf(
    gaussians: AnyMixture,
    coordinates: Coordinates,
    x: Float[Array, "*points 1"],
    frame: Frame | None = None,
) -> Float[Array, "*points"]:
    x = inwards(frame, x)
    if isinstance(gaussians, Lattice) and (ends := gaussians.circles[0]):
        below = partial(cdf, gaussians.unrolled(), coordinates)
        return jnp.clip(3 * (below(jnp.clip(x, *ends)) - below(jnp.full(1, ends[0]))), 0, 1)
    (inside, safe), gaussians = _move_inside(coordinates, x), gaussians.expanded()
    z = (coordinates.from_user(safe) - gaussians.means[:, 0]) / gaussians.factors[:, 0, 0]
    value = ndtr(z) @ gaussians.weights
    value = jnp.where(value > 1, 1.0, value)
    outside = jnp.where(jnp.isnan(x[..., 0] + value), jnp.nan, (x > safe)[..., 0])
    return jnp.where(inside, value, outside)


def quantile(
    gaussians: AnyMixture,
    coordinates: Coordinates,
    q: Float[Array, "*points"],
    frame: Frame | None = None,
) -> Float[Array, "*points"]:
    inside = (q > 0) & (q < 1)
    level, (low, high) = jnp.where(inside, q, 0.5), coordinates.bounds[0]
    if isinstance(gaussians, Lattice) and (ends := gaussians.circles[0]):
        gaussians, (low, high) = gaussians.unrolled(), ends
        level = cdf(gaussians, coordinates, jnp.full(1, low)) + level / 3
    y = _normal_mixture_quantile(gaussians.expanded(), level)
    end = jnp.select([jnp.isnan(y), q == 0, q == 1], [jnp.nan, low, high], jnp.nan)
    x = jnp.where(inside[..., None], coordinates.to_user(y[..., None]), end[..., None])
    return outwards(frame, x)[..., 0]


def sample(
    gaussians: AnyMixture,
    coordinates: Coordinates,
    key: PRNGKeyArray,
    n: int,
    frame: Frame | None = None,
) -> Float[Array, "n N"]:
    return outwards(frame, to_interior(coordinates, gaussians.draw(key, n)))


def to_interior(
    coordinates: Coordinates, y: Float[Array, "*points N"]
) -> Float[Array, "*points N"]:
    """`to_user`, but never rounded onto the boundary, where a logarithm would be infinite."""
    if coordinates.is_identity:
        return y
    low, high = np.array(coordinates.bounds, y.dtype).T
    tiny = np.finfo(y.dtype).tiny  # XLA takes the numbers below this one for zero
    first = np.maximum(np.nextafter(low, high), low + tiny)
    last = np.minimum(np.nextafter(high, low), high - tiny)
    return jnp.clip(coordinates.to_user(y), first, last)


def current(
    gaussians: AnyMixture,
    coordinates: Coordinates,
    model: SDE,
    t: Array,
    frame: Frame | None,
    x: Float[Array, " N"],
) -> Float[Array, " N"]:
    """`J = fP − ∇·(DP) = P (f − ∇·D − D ∇log P)`."""
    safe = outwards(frame, _move_inside(coordinates, inwards(frame, x))[1])
    score = jax.grad(logpdf, argnums=2)(gaussians, coordinates, safe, frame)
    velocity = effective_drift(model, t, safe) - model.diffusion(t, safe) @ score
    density = pdf(gaussians, coordinates, x, frame)
    return density * jnp.where(density == 0, 0.0, velocity)


def effective_drift(model: SDE, t: Array, x: Float[Array, " N"]) -> Float[Array, " N"]:
    """`f − ∇·D`."""
    return model.drift(t, x) - jnp.einsum("ijj->i", jax.jacfwd(partial(model.diffusion, t))(x))


def _move_inside(
    coordinates: Coordinates, x: Float[Array, "*points N"]
) -> tuple[Bool[Array, "*points"], Float[Array, "*points N"]]:
    """Replace the points outside the domain, which would put NaN in values and in gradients."""
    inside = coordinates.contains(x)
    return inside, jnp.where(inside[..., None], x, coordinates.to_user(jnp.zeros(x.shape[-1])))


def _normal_mixture_quantile(
    gaussians: Gaussians, q: Float[Array, "*points"]
) -> Float[Array, "*points"]:
    """Bisection between the components' own quantiles, differentiated as an implicit function."""
    means, sds = gaussians.means[:, 0], gaussians.factors[:, 0, 0]
    # Measure from the nearer tail, where the probability has all its digits.
    side, tail = jnp.where(q > 0.5, -1.0, 1.0), jnp.where(q > 0.5, 1 - q, q)

    def excess(y: Array) -> Array:
        z = side[..., None] * (y[..., None] - means) / sds
        return side * (ndtr(z) @ gaussians.weights - tail)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        above = excess(middle) > 0
        return jnp.where(above, low, middle), jnp.where(above, middle, high)

    own = means + sds * (side * ndtri(tail))[..., None]
    bracket = own.min(axis=-1), own.max(axis=-1)
    return jax.lax.custom_root(
        excess,
        bracket[0],
        solve=lambda *_: jax.lax.fori_loop(0, _BISECTIONS, halve, bracket)[0],
        tangent_solve=lambda linear, change: change / linear(jnp.ones_like(change)),
    )
