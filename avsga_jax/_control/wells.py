"""Finding every well of a model, by sliding down its drift from all scales and from landmarks."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._density.gaussians import Gaussians
from .._density.start import Start, rough_mixture
from .._ground.backend import (
    AnyArray,
    Namespace,
    cholesky,
    constant,
    inverse,
    namespace,
    quietly,
    repeat,
    scan,
    to_host,
)
from .._ground.memory import check_memory
from .._ground.tracing import with_jacobian
from .._math.vectorised import Vectorised
from .._model.coordinates import nearest_image
from .._model.features import landmarks
from .._model.mean_field import force_and_diffusion
from .._model.operator import Operator
from .results import Code, Result, first_of

MOST_WELLS = 24  # each needs moving Gaussians of its own, of which there are at most 160
_PROBES, _SLIDES = 256, 500  # enough to cover 17 decades of distance, and to come back from there
_REACH = 25.0  # in the logarithm of a bounded variable, past which x rounds onto its end
_FARTHEST = 1e30  # a probe this far has escaped; nearer, it may be swinging through a steep well


class Landscape(NamedTuple):
    """The first `wells` entries are real. With none, the first is a guess at the density."""

    centres: Float[AnyArray, "W N"]
    factors: Float[AnyArray, "W N N"]  # of the covariance near each
    wells: Int[AnyArray, ""]
    slowest: Float[AnyArray, ""]  # about the longest time of relaxation within a well
    escapes: Bool[AnyArray, ""]  # the drift carries some probe off for ever
    recedes: Bool[AnyArray, ""]  # it carries some probe away from every end that absorbs
    confines: Bool[AnyArray, ""]  # false if, in one variable, the tails cannot be normalised

    @property
    def result(self) -> Code:
        """Whether it allows a stationary density."""
        return first_of(
            (self.escapes, Result.ESCAPES),
            (self.wells > MOST_WELLS, Result.MANY_WELLS),
            (~self.confines, Result.UNCONFINED),
        )

    @property
    def real(self) -> Bool[AnyArray, " W"]:
        return np.arange(len(self.centres)) < self.wells

    def mixture(self) -> Gaussians:
        """Return the wells as a mixture, with equal weights."""
        xp = namespace(self)
        count = xp.maximum(self.wells, 1)
        logs = xp.where(np.arange(len(self.centres)) < count, -xp.log(count), -np.inf)
        return Gaussians(logs, self.centres, self.factors)


def lyapunov(
    slope: Float[AnyArray, "*P N N"], diffusion: Float[AnyArray, "*P N N"]
) -> Float[AnyArray, "*P N N"]:
    """Return the C for which `FC + CFᵀ + 2D = 0`. It is positive definite only if F is stable."""
    xp, (*batch, size, _) = namespace(slope, diffusion), slope.shape
    product = slope[..., :, None, :, None] * np.eye(size)[:, None, :]
    matrix = (product + product.swapaxes(-1, -2).swapaxes(-3, -4)).reshape(*batch, size**2, -1)
    return (inverse(xp, matrix) @ (-2 * diffusion.reshape(*batch, -1, 1))).reshape(slope.shape)


def _force_diffusion_and_slope(operator: Operator, t: Array, y: Array) -> tuple[Array, ...]:
    def force(y: Array) -> tuple[Array, tuple[Array, Array]]:
        both = force_and_diffusion(operator, t, y)
        return both[0], both

    if operator.jumps or operator.counts:  # whose rates are traced once for both
        slope, both = jax.jacfwd(force, has_aux=True)(y)
        return *both, slope
    slope, drift = with_jacobian(partial(operator.effective_drift, t), y)
    return drift, operator.diffusion(t, y), slope


class _Ends(NamedTuple):
    """Where the probes came to rest."""

    y: Float[AnyArray, "*P N"]
    factor: Float[AnyArray, "*P N N"]  # NaN unless that is in a well
    time: Float[AnyArray, "*P"]
    escaped: Bool[AnyArray, "*P"]


@quietly
def survey(operator: Operator, guess: Start) -> Landscape:
    """Return the wells, which are sought near a guess at the density and far from it."""
    what = f"the search for wells in {operator.size} variables"  # each probe solves for N² numbers
    check_memory(32.0 * _PROBES * operator.size**4, what, "use av.simulate")
    operator, rough = to_host((operator, rough_mixture(guess, operator.coordinates)))
    xp, size = namespace(operator, rough), operator.size
    operator, rough = constant(xp, (operator, rough))
    at = partial(Vectorised(_force_diffusion_and_slope, operator, size).at, np.zeros(()))
    bounded, periods = (
        np.isfinite(operator.coordinates.bounds).any(1),
        operator.geometry.circles.periods,
    )
    reach, centre, sd = np.where(bounded, _REACH, np.inf), rough.mean, xp.sqrt(xp.diag(rough.cov))

    def probe(around: tuple[AnyArray, AnyArray], offsets: AnyArray) -> tuple[Any, _Ends]:
        starts = around[0] + xp.clip(around[1] * offsets, -reach, reach)
        marks = xp.clip(landmarks(operator, starts[::4], sd), centre - reach, centre + reach)
        starts = xp.concatenate([starts, marks])
        y = _slide(xp, at, operator, starts, sd)
        escaped = (abs(y) > np.where(bounded, 4 * _REACH, 1e-3 * _FARTHEST) + abs(starts)).any(1)
        factor, time = _wells_at(xp, at, y, escaped)
        # One from a landmark counts only if it finds a well, since it may have begun on a pole.
        counts = (np.arange(len(y)) < len(offsets)) | xp.isfinite(factor).all((1, 2))
        ends = _Ends(xp.where(counts[:, None], y, np.nan), factor, time, escaped & counts)
        # The second round looks between and about what the first has found.
        stays = xp.where(ends.escaped[:, None], np.nan, ends.y)
        low, high = (-xp.sort(-stays * side, axis=0)[0] * side for side in (-1, 1))
        widths = xp.sort(xp.linalg.norm(factor, axis=2), axis=0)
        width = xp.nan_to_num(widths[xp.isfinite(widths[:, 0]).sum() // 2])
        return ((low + high) / 2, (high - low) / 2 + 3 * width), ends

    offsets = np.random.default_rng(0).standard_normal((2, _PROBES, size))
    offsets[0, : _PROBES // 2] *= np.logspace(-10, 7, _PROBES // 2)[:, None]
    _, rounds = scan(xp, probe, (centre, sd), offsets)
    ends = _Ends(*(each.reshape(-1, *each.shape[2:]) for each in rounds))
    stable, whiten = xp.isfinite(ends.factor).all(axis=(1, 2)), inverse(xp, ends.factor)

    def take(left: AnyArray, _: Any) -> tuple[AnyArray, tuple[AnyArray, AnyArray]]:
        i = xp.argmax(left)
        apart = nearest_image(ends.y - ends.y[i], 0, periods) @ whiten[i].T
        return left & ((apart**2).sum(axis=1) > 0.25), (i, left[i])

    _, (picks, real) = scan(xp, take, stable, np.arange(MOST_WELLS + 1))
    middle, widths = _gathering(
        xp, at, xp.where(rounds.escaped[1, :, None], np.nan, rounds.y[1]), rough
    )
    spreading = 1 / xp.sum(xp.diag(at((middle + widths)[None])[1][0]) / widths**2)
    centres = xp.where(real[:, None], ends.y[picks], middle)
    factors = xp.where(real[:, None, None], ends.factor[picks], xp.diag(widths))
    exiting, sides = np.reshape(operator.geometry.exits, (-1, 2)).astype(int).T
    towards = ends.y[:, exiting] * (2 * sides - 1)
    if operator.counts is not None and operator.counts.exits:  # as if in a logarithm too
        gaps = xp.maximum(operator.counts.distances(ends.y), 1e-30)
        towards = xp.concatenate([towards, -2 * xp.log(gaps)], axis=1)
    # Jumps that grow with the state, as a reset does, may hold what their mean lets escape.
    decides = not any(move.reads for moves in operator.jumps for move in moves)
    return Landscape(
        *(centres, factors, real.sum()),
        slowest=xp.where(real[0], xp.where(real, ends.time[picks], 0).max(), spreading),
        escapes=xp.any(decides & ends.escaped & ~(towards > _REACH).any(axis=1)),
        recedes=xp.any((towards < -3 * _REACH).all(axis=1) & (ends.escaped | bool(towards.size))),
        confines=_confines(xp, at, operator, centres, factors),
    )


def _slide(
    xp: Namespace, at: Any, operator: Operator, starts: Float[AnyArray, "P N"], sd: AnyArray
) -> Float[AnyArray, "P N"]:
    """Follow the force by linearly implicit Euler steps, so short that unstable points repel."""
    circles, unit = operator.geometry.circles, np.eye(operator.size)

    def step(state: Any) -> Any:
        y, h, force, slope, sliding, count = state
        damped = inverse(xp, unit / h[:, None, None] - slope)
        move = (damped * force[:, None]).sum(axis=2)
        trial = circles.wrap(y + move)
        new_force, _, new_slope = at(trial)
        # Where the slope is plainly stable only its bend limits a step, as in Newton's method.
        straight = _is_stable(slope)[:, None] * (slope * move[:, None]).sum(axis=2)
        change = (damped * (new_force - force - straight)[:, None]).sum(axis=2)
        ratio = xp.fmin(abs(change).max(axis=1) / (abs(move).max(axis=1) + 1e-300), 9)
        near = abs(y).max(axis=1) < _FARTHEST
        keep = (ratio < 0.5) & near & sliding
        if circles:
            keep &= (abs(move) < np.where(circles.periods, 1e6 * circles.periods, np.inf)).all(1)
        # A probe is at rest if it hardly moves, and not for want of a longer step.
        moves = (abs(move) > 1e-10 * (abs(y) + 1e-6 * sd)).any(axis=1)
        timid = keep & (h * abs(slope).max(axis=(1, 2)) < 1e3) & (force != 0).any(axis=1)
        h = xp.minimum(h * xp.maximum(0.3 / (ratio + 0.03), 0.1), 1e60)
        y, force = xp.where(keep[:, None], trial, y), xp.where(keep[:, None], new_force, force)
        slope = xp.where(keep[:, None, None], new_slope, slope)
        return y, h, force, slope, sliding & near & (moves | timid), count + 1

    y = circles.wrap(starts)
    first: Any = y, np.full(len(y), 1e-12), *at(y)[::2], np.ones(len(y), bool), 0
    return repeat(xp, lambda state: state[4].any() & (state[5] < _SLIDES), step, first)[0]


def _is_stable(slope: Float[AnyArray, "P N N"]) -> Bool[AnyArray, " P"]:
    """Return whether the trace and the determinant show it, as they do in up to two variables."""
    first, last = slope[:, 0, 0], slope[:, -1, -1]
    determinant = first * last - (slope.shape[1] == 2) * slope[:, 0, -1] * slope[:, -1, 0]
    return (slope.shape[1] <= 2) & (first + last < 0) & (determinant > 0)


def _wells_at(
    xp: Namespace, at: Any, y: Float[AnyArray, "P N"], escaped: Bool[AnyArray, " P"]
) -> tuple[Float[AnyArray, "P N N"], Float[AnyArray, " P"]]:
    """Return the covariance's factor, or NaN if a point is in no well, and the relaxation time."""
    (force, diffusion, slope), norm = at(y), partial(xp.linalg.norm, axis=(-2, -1))
    factor = cholesky(xp, lyapunov(slope, diffusion))
    whiten = inverse(xp, factor)
    relaxing = whiten @ inverse(xp, slope)
    time, at_rest = norm(relaxing @ factor), norm(relaxing @ force[..., None]) < 1e-2
    is_well = at_rest & (time * norm(whiten @ slope @ factor) < 1e8) & ~escaped

    def narrowed(state: Any) -> Any:
        """Along a flat bottom, a well is narrower than its slope there says."""
        scales = state[0]
        offsets = np.reshape([1, -1], (2, 1, 1, 1)) * scales[..., None] * factor.mT
        forces = at((y[:, None] + offsets).reshape(-1, y.shape[1]))[0].reshape(offsets.shape)
        rests = xp.linalg.norm((forces - offsets @ slope.mT) @ whiten.mT, axis=-1).max(axis=0)
        bends = ~(rests * scales * time[:, None] < 3 * y.shape[1]) & (scales > 1e-100)
        bends &= is_well[:, None]
        return xp.where(bends, 0.3 * scales, scales), bends.any()

    scales = repeat(xp, lambda state: state[1], narrowed, (np.ones(y.shape), np.True_))[0]
    narrow = xp.where(is_well[:, None], scales, np.nan)[:, None] * factor
    return narrow, time * scales.min(axis=1) ** 2


def _gathering(
    xp: Namespace, at: Any, seen: Float[AnyArray, "P N"], guess: Gaussians
) -> tuple[Float[AnyArray, " N"], Float[AnyArray, " N"]]:
    """Return a centre and widths for a model with no well. Probes gather on a cycle or a ring."""
    known, sd, size = xp.isfinite(seen), xp.sqrt(xp.diag(guess.cov)), seen.shape[1]
    mean = xp.where(known, seen, 0).sum(axis=0) / known.sum(axis=0)
    spread = xp.sqrt(xp.where(known, (seen - mean) ** 2, 0).sum(axis=0) / known.sum(axis=0))
    gathered = (spread > 0) & (spread < 1e3 * sd)
    middle = xp.where(gathered, mean, guess.mean)
    # A cusp is as wide as the way along each axis at which the drift first matches the noise.
    scales, noise = 2.0 ** np.arange(-60, 60), xp.diag(at(middle[None])[1][0])
    offsets = np.multiply.outer(np.outer([1, -1], scales), np.eye(size))
    forces = at(middle + offsets.reshape(-1, size))[0].reshape(offsets.shape)

    def first(holds: Bool[AnyArray, "scales N"]) -> Float[AnyArray, " N"]:
        return xp.where(holds.any(axis=0), 2.0 ** (holds.argmax(axis=0) - 60), np.nan)

    balance = first((-(forces * offsets).sum(axis=(0, 3)) > 2 * noise) & (noise > 0))
    # One with no noise reaches as far as where it does as much work on another as that does on it.
    far = at(middle + xp.concatenate([xp.diag(balance), -xp.diag(balance)]))[0]
    works = abs(forces[0] - forces[1]) * scales[:, None, None]
    matches = works > abs(far[:size] - far[size:]).T * balance
    balance = xp.where(noise > 0, balance, first(matches.any(axis=-1)))
    return middle, xp.fmax(xp.where(gathered, spread, sd), balance)


def _confines(
    xp: Namespace, at: Any, operator: Operator, centres: AnyArray, factors: AnyArray
) -> Bool[AnyArray, ""]:
    """Return whether a density on a line falls faster than 1/|y| on both sides, or else true."""
    if operator.size > 1 or operator.exit_names or operator.geometry.periodic or operator.moves:
        return np.True_
    if operator.coordinates.is_identity:
        extent = xp.ptp(centres) + factors.max()
        far = np.geomspace(1, 1e-30, 31) * xp.minimum(1e7 * extent, 1e30)
    else:
        far = np.linspace(30, 7, 24) + xp.ptp(centres)
    offsets = xp.stack([-far, far])
    force, diffusion, _ = at(centres[0] + offsets.reshape(-1, 1))
    powers = (force / diffusion[:, 0]).reshape(offsets.shape) * offsets
    farthest = powers[np.arange(2), xp.argmin(xp.isnan(powers), axis=1)]  # that is a number
    return ~(farthest >= -1).any()
