"""The diffrax solver: a Rosenbrock step, a record of its defect, and now and then a reseeding."""

from typing import Any, ClassVar, NamedTuple, Self

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._density.gaussians import Gaussians
from .._ground.derivatives import attempt, frozen, select
from .._variational.frame import Frame
from .flow import Flow, Setting
from .guards import leak_rate, mass_at_walls
from .reseed import FEWEST, reseed
from .rosenbrock import Step, rosenbrock

_MOST_EPSILON = 1e-3  # more would freeze the mixture
_MOST_SLIP = 1e-2


class Health(NamedTuple):
    """What the accepted steps have shown. None of it is differentiated."""

    defect: Float[Array, ""]  # δ, at the last step
    dose: Float[Array, ""]  # ∫δ dt
    strain: Float[Array, ""]  # the defect that noise has not yet smoothed away
    peak: Float[Array, ""]  # of the strain
    leak: Float[Array, ""]  # the mass misplaced at jumps of the model
    wall: Float[Array, ""]  # about the mass that has reached an end of the domain
    wait: Int[Array, ""]  # steps until the next reseeding
    failures: Int[Array, ""]  # of reseedings, in a row
    tries: Any
    wins: Any

    @classmethod
    def fresh(cls) -> Self:
        zero, none = jnp.zeros(()), jnp.zeros((), int)
        return cls(zero, zero, zero, zero, zero, zero, none, none, none, none)

    @property
    def unseen(self) -> Float[Array, ""]:
        """The error that neither the defect nor a second size would show."""
        return self.leak + self.wall


class Stepper(diffrax.AbstractAdaptiveSolver[Health]):
    """Its error estimate is one number, already divided by what is allowed."""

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
        y1, ratio, health = _advance(terms.term, t0, t1, y0, solver_state)
        results, strained = diffrax.RESULTS, health.peak > terms.term.knobs.most_strain
        result = results.where(strained, results.event_occurred, results.successful)
        return y1, ratio, {"y0": y0, "y1": y1}, health, result


@eqx.filter_jit
def _advance(
    flow: Flow, t0: Array, t1: Array, mixture: Gaussians, health: Health
) -> tuple[Gaussians, Float[Array, ""], Health]:
    still, start, now, h = frozen((flow, mixture, t0, t1 - t0))
    x = flow.knobs.x
    smoothing = still.smoothing(now, start)
    # There is no use in stepping more finely, or regularising less, than the mixture can follow.
    slip = jnp.minimum(health.strain, x[7])
    epsilon = flow.knobs.epsilon + jnp.minimum(x[0] * slip**2, _MOST_EPSILON)
    grid, target = still.collocation.sample(now, start)
    setting = Setting(Frame.following(grid, target, x), epsilon)
    allowed = flow.knobs.tau + x[1] * slip

    step, keep = attempt((flow, t0, t1, mixture, setting, allowed), fn=_step)
    mixture, defect = step.mixture, grid.norm(grid.misfit(target, frozen(step.velocity)))
    ratio = jnp.where(jnp.isfinite(step.error + defect), step.error / allowed, jnp.inf)
    strain = (health.strain + h * defect) / (1 + h * smoothing)
    health = health._replace(
        defect=defect,
        dose=health.dose + h * defect,
        strain=strain,
        peak=jnp.maximum(health.peak, strain),
        wait=health.wait - 1,
    )
    dynamics = still.collocation.dynamics
    if flow.guarded and flow.moments is None:
        health = health._replace(leak=health.leak + h * leak_rate(dynamics, now, start))
    if flow.guarded and not dynamics.coordinates.is_identity:
        near = mass_at_walls(dynamics, now, start)
        health = health._replace(wall=health.wall + (h * smoothing + 1e-100) * near)
    if flow.reseeds and len(mixture.log_weights) >= FEWEST:
        due = keep & (health.wait <= 0) & (h * defect > x[2] * flow.knobs.tau)
        arguments = (
            flow.collocation,
            t1,
            mixture,
            setting,
            x[3] * flow.knobs.tau + x[9] * slip,
            x[8],
            health.failures,
        )
        mixture, health = _reseed_if(due, arguments, mixture, health, x)
    return mixture, *frozen((ratio, health))


def _step(
    flow: Flow, t0: Array, t1: Array, mixture: Gaussians, setting: Setting, allowed: Array
) -> tuple[Step, Bool[Array, ""]]:
    step = rosenbrock(flow, t0, t1, mixture, setting)
    return step, step.error <= allowed


def _reseed_if(
    due: Bool[Array, ""], arguments: tuple[Any, ...], mixture: Gaussians, health: Health, x
) -> tuple[Gaussians, Health]:
    def with_guard(due: Array, *arguments: Any) -> tuple[Gaussians, Array]:
        changed, better = reseed(*arguments)
        return changed, better & due

    # Under `vmap` the branch is taken if any member needs it, and not at every step.
    changed, better = jax.lax.cond(
        eqxi.unvmap_any(due),
        lambda: attempt((due, *arguments), fn=with_guard),
        lambda: (mixture, jnp.array(False)),
    )
    failures = jnp.where(better, 0, health.failures + due)
    wait = jnp.where(
        due, jnp.minimum(2 + (x[4] * failures**2).astype(int), x[5].astype(int)), health.wait
    )
    return select(better, changed, mixture), health._replace(
        wait=wait, failures=failures, tries=health.tries + due, wins=health.wins + better
    )
