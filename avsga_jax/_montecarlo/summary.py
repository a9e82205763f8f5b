"""What `simulate` gives back: the paths, their statistics, and whether they can be trusted."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._density.solution import Solution
from .._ground.checks import is_traced
from .._ground.tracing import nan_unless, stop_gradient
from .._model import sde
from .._model.coordinates import Circles, Coordinates, Frame, outwards
from .._model.operator import Operator
from .euler import Schedule
from .marginal import marginal
from .walls import exit_numbers

# Euler's step amplifies what the drift damps once h·|∂f/∂x| passes 2. A few paths may do so
# harmlessly, next to a singular boundary; a path that is far past it is on its way to overflow.
_UNSTABLE = 2.0
_UNSTABLE_SHARE = 0.01
_RUNAWAY = 1e6
_JUDGES, _WORK = 32, 2**16  # paths on which the whole Jacobian is judged: at most, and times N³
_SQUARINGS = 30


class Simulation(eqx.Module):
    """Sample paths at the asked times, in the user's variables.

    A path that blew up is NaN from then on, and so are the statistics; `lost` counts such paths.
    `ok` is false if there are any, if `dt` is too long for Euler's method to be stable, or if a
    plain call has found its bias to be well past the sampling error.

    An absorbed path stays in `samples` at its wall, and is left out of the statistics.
    `survival` is the fraction of paths not yet absorbed. `passage_ends` is an index into `ends`.
    For a path that is still inside it is −1, and `passage_times` is infinite.
    """

    ts: Float[Array, " T"]
    samples: Float[Array, "T paths N"]
    mean: Float[Array, "T N"]
    cov: Float[Array, "T N N"]
    mean_stderr: Float[Array, "T N"]
    lost: Int[Array, " T"]
    ok: Bool[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)
    ends: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)
    _passage_ends: Int[Array, " paths"] | None = eqx.field(default=None, kw_only=True)
    _passage_times: Float[Array, " paths"] | None = eqx.field(default=None, kw_only=True)
    # The domain, which the files of version 0.2 lack.
    _coordinates: Coordinates | None = eqx.field(static=True, default=None, kw_only=True)
    _circles: Circles | None = eqx.field(static=True, default=None, kw_only=True)
    _frame: Frame | None = eqx.field(default=None, kw_only=True)
    _integers: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True)

    def marginal(self, *names: str | int) -> Solution:
        """Return smooth densities of one or two variables at each time, fitted to the paths.

        Their `error` estimates the L1 error from sampling and smoothing, but not that from `dt`.
        Their `ok` is the simulation's. Absorbed paths are left out.
        """
        return marginal(self, names)

    @property
    def passage_ends(self) -> Int[Array, " paths"]:
        return self._for_each_path(self._passage_ends, jnp.int32(-1))

    @property
    def passage_times(self) -> Float[Array, " paths"]:
        return self._for_each_path(self._passage_times, jnp.inf)

    @property
    def survival(self) -> Float[Array, " T"]:
        times = self.passage_times
        if times.ndim > 1:
            return jax.vmap(lambda one: one.survival)(self)
        return 1 - jnp.searchsorted(jnp.sort(times), self.ts, "right") / jnp.asarray(
            len(times), float
        )

    def _for_each_path(self, known: Array | None, otherwise: Any) -> Array:
        *batch, _, paths, _ = self.samples.shape
        return jnp.full((*batch, paths), otherwise) if known is None else known

    def __repr__(self) -> str:
        *batch, times, paths, _ = self.samples.shape
        text = f"Simulation({paths:,} paths of {', '.join(self.names)} at {times} time(s)"
        if batch or is_traced(self):
            return text + ")"
        means = zip(self.names, self.mean[-1].tolist(), self.mean_stderr[-1].tolist(), strict=True)
        shown = ", ".join(f"⟨{name}⟩ = {mean:.6g} ± {error:.2g}" for name, mean, error in means)
        shown += f", survival = {float(self.survival[-1]):.4g}" * bool(self.ends)
        return f"{text}; at t = {float(self.ts[-1]):g}, {shown}; ok={bool(self.ok)})"


@partial(jax.jit, static_argnums=5)
def summarise(
    operator: Operator,
    schedule: Schedule,
    ts: Float[Array, " T"],
    history: Float[Array, "T P N"],
    seen: Float[Array, " P"] | None,
    judged: bool,
    fates: Int[Array, " P"] | None,
) -> Simulation:
    widths, exit = jnp.zeros_like(ts).at[schedule.slots].max(schedule.widths), None
    if seen is not None:
        ends = exit_numbers(operator, history[-1].T)
        ends = ends if fates is None else jnp.maximum(ends, fates)
        exit = ends, jnp.where(ends >= 0, seen, jnp.inf)

    def review(gone: Array, row: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        t, h, x = row
        alive, stable = None if exit is None else exit[1] > t, jnp.array(True)
        gone |= ~jnp.isfinite(x).all(axis=1)
        if judged:
            step = stop_gradient((operator, t, h, t - schedule.starts[0], x))
            runaway, stable = _stability(*step, True if alive is None else alive)
            gone |= runaway
        x = jnp.where(gone[:, None], jnp.nan, _shown(operator, t, x, exit))
        return gone, (x, *_moments(x, alive), gone.sum(), stable)

    gone = jnp.full(history.shape[1], ~schedule.valid)
    samples, mean, cov, stderr, lost, stable = jax.lax.scan(review, gone, (ts, widths, history))[1]
    ok = stable.all() & (lost[-1] == 0) & jnp.isfinite(cov).all()
    statistics = mean, cov, stderr
    if exit is not None:  # with no survivors there are none
        anyone = exit[1].max() > ts
        statistics = tuple(
            jax.vmap(nan_unless)(each, anyone).astype(cov.dtype) for each in statistics
        )
    more: dict[str, Any] = dict(zip(("_passage_ends", "_passage_times"), exit or (), strict=False))
    more |= {"_coordinates": operator.coordinates, "_circles": operator.geometry.circles or None}
    more |= {"_frame": operator.frame(ts), "ends": operator.exit_names}
    more |= {"_integers": operator.geometry.integers}
    return Simulation(ts, samples, *statistics, lost, ok, operator.names, **more)


def _shown(operator: Operator, t: Array, u: Float[Array, "P N"], exit: Any) -> Float[Array, "P N"]:
    """Wrapped, and out of the frame. For an absorbed path that is the frame of its last moment."""
    frame = operator.frame(t if exit is None else jnp.minimum(t, exit[1]))
    return outwards(frame, operator.geometry.circles.wrap(u)).astype(u.dtype)


def _stability(
    operator: Operator, t: Array, h: Array, span: Array, x: Float[Array, "P N"], alive: Array | bool
) -> tuple[Bool[Array, " P"], Bool[Array, ""]]:
    """Return which paths are running away, and whether steps of length h are stable for most."""
    stiffness = h * jax.vmap(_steepest, (None, None, 0))(operator, t, x)
    stiffness = jnp.where(alive & jnp.isfinite(stiffness), stiffness, 0)
    stable = jnp.mean(stiffness > _UNSTABLE) <= _UNSTABLE_SHARE
    if x.shape[1] > 1:
        few = x[: max(min(_WORK // x.shape[1] ** 3, _JUDGES), 1)]
        amplifies = jax.vmap(partial(_amplifies, operator, t, h, span))(few)
        stable &= 2 * jnp.sum(amplifies & jnp.broadcast_to(alive, len(x))[: len(few)]) <= len(few)
    return stiffness > _RUNAWAY, stable


def _steepest(operator: Operator, t: Array, x: Float[Array, " N"]) -> Array:
    """The largest `|∂fᵢ/∂xᵢ|`, a rate that does not depend on the variables' units."""
    drift = partial(sde.pinned_drift, operator.model, operator.geometry, t)

    def steeper(i: Array, most: Array) -> Array:  # in turn, or each path would hold N² numbers
        line = (jnp.arange(len(x)) == i).astype(x.dtype)
        return jnp.maximum(most, abs(jax.jvp(drift, (x,), (line,))[1][i]))

    return jax.lax.fori_loop(0, len(x), steeper, jnp.zeros((), x.dtype))


def _amplifies(operator: Operator, t: Array, h: Array, span: Array, x: Array) -> Bool[Array, ""]:
    """Whether the steps have had time to grow a mode that steps a 16th as long would not."""
    jacobian = jax.jacfwd(sde.pinned_drift, argnums=3)(operator.model, operator.geometry, t, x)
    steps = np.array([1, 1 / 16])[:, None, None] * h * jacobian
    own, finer = jax.vmap(_log_radius)(np.eye(len(x)) + steps)
    return (own > 2 * 16 * finer) & (own * span > h) & (own > 1e3 * jnp.finfo(own.dtype).eps)


def _log_radius(matrix: Float[Array, "N N"]) -> Float[Array, ""]:
    """Of its largest eigenvalue, by Gelfand's formula, which needs no eigensolver on the device."""

    def squared(power: Array, _: None) -> tuple[Array, Array]:
        norm = jnp.abs(power).max()
        return (power / norm) @ (power / norm), jnp.log(norm)

    return jax.lax.scan(squared, matrix, length=_SQUARINGS)[1] @ 0.5 ** np.arange(_SQUARINGS)


def _moments(x: Float[Array, "P N"], alive: Bool[Array, " P"] | None) -> tuple[Array, Array, Array]:
    """The mean, the covariance and the mean's standard error."""
    kept = jnp.ones((len(x), 1), x.dtype) if alive is None else alive[:, None].astype(x.dtype)
    count = jnp.asarray(len(x) if alive is None else jnp.maximum(alive.sum(), 1), x.dtype)
    # The second pass recovers the digits that a float32 sum loses far from zero.
    rough = (kept * x).sum(axis=0) / count
    mean = rough + (kept * (x - rough)).sum(axis=0) / count
    offsets = kept * (x - mean)
    cov = offsets.T @ offsets / jnp.maximum(count - 1, 1)
    # The root of zero would spoil every gradient. One path has no spread from which to tell.
    squares = jnp.diagonal(cov) / count
    stderr = (squares != 0) * jnp.sqrt(jnp.where(squares != 0, squares, 1))
    return mean, cov, jnp.where(count > 1, stderr, jnp.nan)
