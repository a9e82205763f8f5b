"""The result of a simulation, and the checks that decide whether it can be trusted."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._ground.checks import is_traced
from .._model import sde
from .._model.dynamics import Dynamics
from .schedule import Schedule

# Euler's step amplifies what the drift damps once h·|∂f/∂x| passes 2. A few paths may do so
# harmlessly, next to a singular boundary; a path that is far past it is on its way to overflow.
_UNSTABLE = 2.0
_UNSTABLE_SHARE = 0.01
_RUNAWAY = 1e6


class Simulation(eqx.Module):
    """Sample paths at the asked times, in the user's variables.

    A path that blew up is NaN from then on, and so are the statistics; `lost` counts such paths.
    `ok` is false if there are any, or if `dt` is too long for Euler's method to be stable.
    """

    ts: Float[Array, " T"]
    samples: Float[Array, "T paths N"]
    mean: Float[Array, "T N"]
    cov: Float[Array, "T N N"]
    mean_stderr: Float[Array, "T N"]
    lost: Int[Array, " T"]
    ok: Bool[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)

    def __repr__(self) -> str:
        *batch, times, paths, _ = self.samples.shape
        text = f"Simulation({paths:,} paths of {', '.join(self.names)} at {times} time(s)"
        if batch or is_traced(self):
            return text + ")"
        means = zip(self.names, self.mean[-1].tolist(), self.mean_stderr[-1].tolist(), strict=True)
        shown = ", ".join(f"⟨{name}⟩ = {mean:.6g} ± {error:.2g}" for name, mean, error in means)
        return f"{text}; at t = {float(self.ts[-1]):g}, {shown}; ok={bool(self.ok)})"


@jax.jit
def summarise(
    dynamics: Dynamics, schedule: Schedule, ts: Float[Array, " T"], history: Float[Array, "T P N"]
) -> Simulation:
    widths = jnp.zeros_like(ts).at[schedule.slots].max(schedule.widths)

    def review(gone: Array, row: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        t, h, x = row
        stiffness = h * jax.vmap(_steepest, (None, None, 0))(dynamics, t, x)
        runaway = (stiffness > _RUNAWAY) & jnp.isfinite(stiffness)
        gone = gone | runaway | ~jnp.isfinite(x).all(axis=1)
        x = jnp.where(gone[:, None], jnp.nan, x)
        stable = jnp.mean((stiffness > _UNSTABLE) & jnp.isfinite(stiffness)) <= _UNSTABLE_SHARE
        return gone, (x, *_moments(x), gone.sum(), stable)

    gone = jnp.full(history.shape[1], ~schedule.valid)
    samples, mean, cov, lost, stable = jax.lax.scan(review, gone, (ts, widths, history))[1]
    stderr = jnp.sqrt(jnp.diagonal(cov, axis1=1, axis2=2) / history.shape[1])
    ok = stable.all() & jnp.isfinite(cov).all()
    # One path has no spread from which to tell the error.
    stderr = stderr if history.shape[1] > 1 else jnp.full_like(stderr, jnp.nan)
    return Simulation(ts, samples, mean, cov, stderr, lost, ok, dynamics.names)


def _steepest(dynamics: Dynamics, t: Array, x: Float[Array, " N"]) -> Array:
    """The largest `|∂fᵢ/∂xᵢ|`, a rate that does not depend on the variables' units."""
    jacobian = jax.jacfwd(sde.ito_drift, argnums=2)(dynamics.model, t, x)
    return jax.lax.stop_gradient(jnp.abs(jnp.diagonal(jacobian)).max())


def _moments(x: Float[Array, "P N"]) -> tuple[Array, Array]:
    # The second pass recovers the digits that a float32 sum loses far from zero.
    rough = x.mean(axis=0)
    mean = rough + (x - rough).mean(axis=0)
    offsets = x - mean
    return mean, jnp.matmul(offsets.T, offsets, precision="highest") / max(len(x) - 1, 1)
