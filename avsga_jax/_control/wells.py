"""Finding every well of a model, by sliding down its drift from all scales and from landmarks."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._density.gaussians import Gaussians
from .._density.start import Start, rough_mixture
from .._ground.backend import namespace
from .._ground.memory import check_memory
from .._ground.tracing import stop_gradient, with_jacobian
from .._math.triangular import invert_lower
from .._model.coordinates import nearest_image
from .._model.features import landmarks
from .._model.operator import Operator
from . import tuning
from .results import Code, Result, first_of

# A probe that gets this far has escaped. Nearer, it may only be swinging through a steep well.
_FARTHEST = 1e30


class Landscape(NamedTuple):
    """The first `wells` entries are real. With none, the first is a guess at the density."""

    centres: Float[Array, "W N"]
    factors: Float[Array, "W N N"]  # of the covariance near each
    wells: Int[Array, ""]
    slowest: Float[Array, ""]  # about the longest time of relaxation within a well
    escapes: Bool[Array, ""]  # whether the drift carries some probe off for ever
    recedes: Bool[Array, ""]  # it carries some probe away from every end that absorbs

    @property
    def result(self) -> Code:
        """Whether it allows a stationary density."""
        many = self.wells > tuning.MOST_WELLS
        return first_of((self.escapes, Result.ESCAPES), (many, Result.MANY_WELLS))

    @jax.jit
    def mixture(self) -> Gaussians:
        """The wells, with equal weights."""
        count = jnp.maximum(self.wells, 1)
        real = jnp.arange(len(self.centres)) < count
        return Gaussians(jnp.where(real, -jnp.log(count), -jnp.inf), self.centres, self.factors)


def lyapunov(slope: Float[Any, "N N"], diffusion: Float[Any, "N N"]) -> Float[Any, "N N"]:
    """The C for which `FC + CFᵀ + 2D = 0`. It is positive definite only if F is stable."""
    xp, identity = namespace(slope, diffusion), np.eye(len(slope))
    matrix = xp.kron(slope, identity) + xp.kron(identity, slope)
    return xp.linalg.solve(matrix, -2 * diffusion.ravel()).reshape(slope.shape)


def survey(operator: Operator, guess: Start) -> Landscape:
    return _survey(operator, rough_mixture(guess, operator.coordinates))


@eqx.filter_jit
def _survey(operator: Operator, guess: Gaussians) -> Landscape:
    operator, guess = stop_gradient((operator, guess))
    size, rng = operator.size, np.random.default_rng(0)
    what = f"the search for wells in {size} variables"  # in which each probe solves for N² numbers
    check_memory(16.0 * tuning.PROBES * size**4, what, "use av.simulate")
    reach = np.where(
        np.isfinite(operator.coordinates.bounds).any(axis=1), tuning.PROBE_REACH, np.inf
    )
    centre, sd = guess.mean, jnp.sqrt(jnp.diagonal(guess.cov))
    draws = rng.standard_normal((2, tuning.PROBES, size))
    scales = 10 ** np.concatenate(
        [np.linspace(-10, 7, tuning.PROBES // 2), np.zeros(tuning.PROBES // 2)]
    )

    def probe(around: tuple[Array, Array], offsets: Array) -> tuple[tuple[Array, Array], _Ends]:
        starts = around[0] + jnp.clip(around[1] * offsets, -reach, reach)
        marks = jnp.clip(landmarks(operator, starts[::4], sd), centre - reach, centre + reach)
        ends = jax.vmap(lambda y: _slide(operator, y))(jnp.vstack([starts, marks]))
        # One from a landmark counts only if it finds a well, since it may have begun on a pole.
        counts = (np.arange(len(ends.y)) < len(starts)) | jnp.isfinite(ends.factor).all((1, 2))
        y = jnp.where(counts[:, None], ends.y, jnp.nan)
        ends = ends._replace(y=y, escaped=ends.escaped & counts)
        # The second round looks between and about what the first has found.
        stays = (jnp.isfinite(ends.y).all(axis=1) & ~ends.escaped)[:, None]
        low, high = (f(jnp.where(stays, ends.y, jnp.nan), axis=0) for f in (jnp.nanmin, jnp.nanmax))
        width = jnp.nan_to_num(jnp.nanmedian(jnp.linalg.norm(ends.factor, axis=2), axis=0))
        return ((low + high) / 2, (high - low) / 2 + 3 * width), ends

    _, ends = jax.lax.scan(probe, (centre, sd), jnp.stack([scales[:, None] * draws[0], draws[1]]))
    ends = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), ends)

    def take(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        i = jnp.argmax(left)
        offsets = nearest_image(ends.y - ends.y[i], 0, operator.geometry.circles.periods)
        apart = jnp.linalg.norm(offsets @ invert_lower(ends.factor[i]).T, axis=1)
        return left & (apart > 0.5), (i, left[i])

    stable = jnp.isfinite(ends.factor).all(axis=(1, 2))
    _, (picks, real) = jax.lax.scan(take, stable, length=tuning.MOST_WELLS + 1)
    # A cycle or a ring has no well, but the probes gather on it.
    seen = jnp.where(ends.escaped[:, None], jnp.nan, ends.y)[len(ends.y) // 2 :]
    spread = jnp.nanstd(seen, axis=0)
    gathered = (spread > 0) & (spread < 1e3 * sd)
    middle = jnp.where(gathered, jnp.nanmean(seen, axis=0), centre)
    vague = jnp.diag(jnp.fmax(jnp.where(gathered, spread, sd), _balance(operator, middle)))
    diffusion = operator.diffusion(jnp.zeros(()), middle + jnp.diagonal(vague))
    spreading = 1 / jnp.sum(jnp.diagonal(diffusion) / jnp.diagonal(vague) ** 2)
    exiting, sides = np.reshape(operator.geometry.exits, (-1, 2)).astype(int).T
    towards = ends.y[:, exiting] * (2 * sides - 1)
    return Landscape(
        jnp.where(real[:, None], ends.y[picks], middle),
        jnp.where(real[:, None, None], ends.factor[picks], vague),
        jnp.sum(real),
        jnp.where(real[0], jnp.max(jnp.where(real, ends.time[picks], 0)), spreading),
        jnp.any(ends.escaped & ~(towards > tuning.PROBE_REACH).any(axis=1)),
        jnp.any((towards < -3 * tuning.PROBE_REACH).all(axis=1)),
    )


def _balance(operator: Operator, y: Float[Array, " N"]) -> Float[Array, " N"]:
    """How far along each axis the drift first matches the noise, or NaN. So a cusp has a width."""

    def held(offset: Float[Array, " N"]) -> Bool[Array, ""]:
        t, ends = jnp.zeros(()), y + jnp.stack([offset, -offset])
        drifts = jax.vmap(operator.effective_drift, (None, 0))(t, ends) @ offset
        noise = offset @ operator.diffusion(t, y) @ offset / (offset @ offset)
        return (drifts[1] - drifts[0] > 2 * noise) & (noise > 0)

    scales = 2.0 ** np.arange(-60, 60)
    holds = jax.vmap(jax.vmap(held))(np.multiply.outer(scales, np.eye(len(y))))
    return jnp.where(holds.any(axis=0), jnp.asarray(scales)[holds.argmax(axis=0)], jnp.nan)


class _Ends(NamedTuple):
    y: Float[Array, "*n N"]
    factor: Float[Array, "*n N N"]  # NaN unless the probe came to rest in a well
    time: Float[Array, "*n"]
    escaped: Bool[Array, "*n"]


def _slide(operator: Operator, start: Float[Array, " N"]) -> _Ends:
    wrap, periods = operator.geometry.circles.wrap, operator.geometry.circles.periods

    def force(y: Array) -> Array:
        return operator.effective_drift(jnp.zeros(()), y)

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        """Linearly implicit Euler, with steps short enough that an unstable point still repels."""
        y, h = state
        slope, f = with_jacobian(force, y)
        matrix = jnp.eye(len(y)) / h - slope
        move = jnp.linalg.solve(matrix, f)
        change = jnp.linalg.solve(matrix, force(y + move)) - move
        ratio = jnp.nan_to_num(jnp.linalg.norm(change) / (jnp.linalg.norm(move) + 1e-300), nan=9.0)
        keep = (ratio < 0.5) & (jnp.abs(y).max() < _FARTHEST)
        keep &= jnp.all((periods == 0) | (jnp.abs(move) < 1e6 * periods))
        h = jnp.minimum(h * jnp.clip(0.3 / (ratio + 1e-9), 0.1, 10), 1e60)
        return (jnp.where(keep, wrap(y + move), y), h), None

    (y, _), _ = jax.lax.scan(step, (wrap(start), jnp.array(1e-12)), length=tuning.SLIDES)
    slope, f = with_jacobian(force, y)
    cov = lyapunov(slope, operator.diffusion(jnp.zeros(()), y))
    factor, inverse = jnp.linalg.cholesky(cov), jnp.linalg.inv(slope)
    whiten = invert_lower(factor)
    time = jnp.linalg.norm(whiten @ inverse @ factor)
    at_rest = jnp.linalg.norm(whiten @ inverse @ f) < 1e-2
    strict = time * jnp.linalg.norm(whiten @ slope @ factor) < 1e8

    # A flat-bottomed well is narrower than its slope at the bottom says.
    def bends(scale: Array) -> Array:
        offsets = scale * jnp.concatenate([factor.T, -factor.T])
        rest = jax.vmap(force)(y + offsets) - offsets @ slope.T
        return ~(jnp.linalg.norm(rest @ whiten.T, axis=1).max() * scale * time < 3 * len(y))

    scale = 0.3 ** jnp.sum(jnp.cumprod(jax.vmap(bends)(0.3 ** jnp.arange(200.0))))
    escaped = jnp.abs(y).max() > 1e-3 * _FARTHEST
    bounded = np.isfinite(operator.coordinates.bounds).any(axis=1)
    escaped |= jnp.any(bounded & (jnp.abs(y) > 4 * tuning.PROBE_REACH + jnp.abs(start)))
    factor = jnp.where(at_rest & strict & ~escaped, scale * factor, jnp.nan)
    return _Ends(y, factor, time * scale**2, escaped)
