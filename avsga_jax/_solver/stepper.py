"""The diffrax solver: a Rosenbrock step, a record of its defect, and now and then a reseeding."""

from typing import Any, ClassVar

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._density.gaussians import Gaussians
from .._ground.derivatives import attempt, frozen, select
from .._variational.frame import Frame
from .flow import Flow, Setting
from .guards import leak_rate, mass_at_walls
from .health import Health
from .reseed import FEWEST, reseed
from .rosenbrock import Step, rosenbrock

STRAINED = diffrax.RESULTS.nonlinear_divergence  # the code for a size that is given up

_LONGEST_WAIT = 16


class Stepper(diffrax.AbstractAdaptiveSolver[Health]):
    """Its error estimate is one number, already divided by what is allowed."""

    adjoint: diffrax.AbstractAdjoint

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 3

    def init(self, terms: Any, t0: Any, t1: Any, y0: Gaussians, args: Setting) -> Health:
        return Health.fresh()

    def func(self, terms: Any, t0: Any, y0: Gaussians, args: Setting) -> Float[Array, " n"]:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Gaussians,
        args: Setting,
        solver_state: Health,
        made_jump: Any,
    ) -> tuple[Gaussians, Float[Array, ""], dict[str, Any], Health, diffrax.RESULTS]:
        y1, ratio, health = _advance(terms.term, t0, t1, y0, solver_state, self.adjoint)
        strained = (ratio <= 1) & (health.peak > terms.term.knobs.most_strain)
        result = diffrax.RESULTS.where(strained, STRAINED, diffrax.RESULTS.successful)
        return y1, ratio, {"y0": y0, "y1": y1}, health, result


@eqx.filter_jit
def _advance(
    flow: Flow, t0: Array, t1: Array, mixture: Gaussians, health: Health, adjoint: Any
) -> tuple[Gaussians, Float[Array, ""], Health]:
    still, start, now, h = frozen((flow, mixture, t0, t1 - t0))
    grid, target, rate = still.collocation.sample(now, start)
    # There is no use in stepping more finely, or regularising less, than the mixture can follow.
    slip, tau = health.slip(rate), still.knobs.tau
    allowed = tau + 0.03 * slip
    setting = Setting(Frame.following(grid, target), allowed, health.epsilon(still.knobs, slip))

    arguments = flow, t0, t1, mixture, setting
    (mixture, *measures), keep = attempt(_step, arguments, adjoint)
    error, velocity = frozen(measures)
    defect, smoothing = grid.norm(grid.misfit(target, velocity)), still.smoothing(now, start)
    health = health.after(h, error, defect, rate, smoothing)

    dynamics = still.collocation.dynamics
    if flow.guarded and flow.moments is None:
        health = health._replace(leak=health.leak + h * leak_rate(dynamics, now, start))
    if flow.guarded and not dynamics.coordinates.is_identity:
        near = mass_at_walls(dynamics, now, start)
        health = health._replace(wall=health.wall + (h * smoothing + 1e-100) * near)
    if flow.reseeds and len(mixture.log_weights) >= FEWEST:
        due = keep & (health.wait <= 0) & (h * defect > tau / 10)
        mixture, health = _reseed_if(
            due, flow, t1, mixture, setting, tau + slip / 2, health, adjoint
        )
    return mixture, jnp.where(jnp.isfinite(error + defect), error / allowed, jnp.inf), health


def _step(
    flow: Flow, t0: Array, t1: Array, mixture: Gaussians, setting: Setting
) -> tuple[Step, Bool[Array, ""]]:
    step = rosenbrock(flow, t0, t1, mixture, setting)
    return step, step.error <= setting.allowed


def _reseed_if(
    due: Bool[Array, ""],
    flow: Flow,
    t: Array,
    mixture: Gaussians,
    setting: Setting,
    allowance: Array,
    health: Health,
    adjoint: Any,
) -> tuple[Gaussians, Health]:
    def if_due(due: Array, *arguments: Any) -> tuple[Gaussians, Array]:
        changed, better = reseed(*arguments)
        return changed, better & due

    arguments = due, *frozen((flow.collocation, t)), mixture, setting, allowance, health.failures
    # Under `vmap` the branch is taken if any member needs it, and not at every step.
    changed, better = jax.lax.cond(
        eqxi.unvmap_any(due),
        lambda: attempt(if_due, arguments, adjoint),
        lambda: (mixture, jnp.array(False)),
    )
    failures = jnp.where(better, 0, health.failures + due)
    wait = jnp.where(due, jnp.minimum(2 + failures**2 // 2, _LONGEST_WAIT), health.wait)
    return select(better, changed, mixture), health._replace(wait=wait, failures=failures)
