"""One step of the mixture: its velocity θ̇, a Rosenbrock step, and what that step shows.

The step is ROS34PW2 (Rang and Angermann, BIT 45, 2005), in the chart at the step's start:

    (I − γhJ) kᵢ = h F(t + αᵢh, Σ aᵢⱼkⱼ) + hJ Σ gᵢⱼkⱼ

The method is of third order with any J, so it takes `(M + εR)⁻¹A`, which is nearly free.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._control import tuning
from .._control.pace import State, just_before
from .._control.results import Code, Result, first_of
from .._control.stepping import AbstractPropagator
from .._density.gaussians import Gaussians
from .._ground.dense import LU
from .._ground.tracing import attempt, stop_gradient
from .._math.triangular import invert_lower
from .collocation import Assembler, Collocation
from .frame import Frame
from .monitors import Symptoms
from .reseed import Reseeding
from .system import System, chart_rate, move, ridge

_GAMMA = 0.435866521508459
_A = np.array(
    [
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_G = np.array(
    [
        [-0.87173304301691801, 0, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, 0, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, 0],
    ]
)
_B = np.array([0.24212380706095346, -1.2232505839045147, 1.5452602553351020, _GAMMA])
_B_EMBEDDED = np.array([0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295])


class Tolerances(NamedTuple):
    """These are arrays, so a new value compiles nothing."""

    tau: Float[Any, ""]  # the error that one step may make in the density
    epsilon: Float[Any, ""]  # the least regularisation
    play: Float[Any, ""]  # the error that it may make in θ, in units of √ε
    most_defect: Float[Any, ""]  # past which the solve is given up

    @classmethod
    def of(
        cls,
        tau: float,
        steps: tuple[float, float] = tuning.SMOOTH_STEPS,
        most_defect: float = tuning.BLOWN_UP,
    ) -> Self:
        epsilon = np.clip(steps[0] * tau**2, *tuning.EPSILON_RANGE)
        play = max(steps[1], tuning.ROUNDING / epsilon**1.5)
        return cls(*np.array([max(tau, 1e-12), epsilon, play, most_defect]))


class Diagnostics(NamedTuple):
    """What the accepted steps have shown."""

    defect: Float[Array, ""]  # δ, at the last step
    integrated_defect: Float[Array, ""]  # ∫δ dt
    damped_defect: Float[Array, ""]  # what of ∫δ dt the noise has not smoothed away
    roughness: Float[Array, ""]  # how much shorter the steps are than the model asks, squared
    underflowed: Bool[Array, ""]  # the assembler's weight has lost sight of a part of the density
    symptoms: Symptoms
    reseeding: Reseeding

    @classmethod
    def fresh(cls) -> Self:
        zero = jnp.zeros(())
        symptoms = Symptoms(zero, zero, zero)
        return cls(zero, zero, zero, zero, jnp.array(False), symptoms, Reseeding.fresh())

    def error_floor(self, rate: Float[Array, ""]) -> Float[Array, ""]:
        """About the error that this size makes anyway, while a component changes."""
        return jnp.minimum(
            jnp.minimum(self.defect / rate, self.damped_defect), tuning.MOST_ERROR_FLOOR
        )

    def after(
        self, h: Array, error: Array, defect: Array, rate: Array, smoothing: Array
    ) -> "Diagnostics":
        damped_defect = (self.damped_defect + h * defect) / (1 + h * smoothing)
        roughness = jnp.minimum(jnp.cbrt(error) / (h * rate), 9) ** 2
        return self._replace(
            defect=defect,
            integrated_defect=self.integrated_defect + h * defect,
            damped_defect=damped_defect,
            roughness=0.7 * self.roughness + 0.3 * roughness,
            symptoms=self.symptoms._replace(
                damped_defect=jnp.maximum(self.symptoms.damped_defect, damped_defect)
            ),
        )


class Record(NamedTuple):
    """What is kept of a saved time."""

    mixture: Gaussians
    defect: Float[Array, "*T"]  # its mean since the saved time before
    damped_defect: Float[Array, "*T"]
    symptoms: Symptoms


class Setting(NamedTuple):
    """What is held fixed during one step."""

    frame: Frame
    epsilon: Float[Array, ""]
    allowed: Float[Array, ""]  # the error that the step may make in the density
    underflowed: Bool[Array, ""]


class Propagator(AbstractPropagator):
    """Any assembler may give θ̇. Collocation always measures the defect, so that all are judged in
    one norm, and it takes over from a `provisional` one whose weight underflows.
    Each of the `monitors` adds to the symptoms, and `reseed` may replace the mixture.
    """

    collocation: Collocation
    tolerances: Tolerances
    assembler: type[Assembler] = eqx.field(static=True)
    provisional: bool = eqx.field(static=True)
    monitors: tuple[Callable[..., Symptoms], ...] = eqx.field(static=True)
    reseed: Callable[..., tuple[Gaussians, Reseeding]] | None = eqx.field(static=True)

    @property
    def order(self) -> int:
        return 3

    def system(
        self, t: Array, mixture: Gaussians, frame: Frame, underflowed: Array, *, full: bool = False
    ) -> System:
        own = self.assembler.beside(self.collocation)
        first, second = (
            partial(each, t, mixture, frame, full=full) for each in (own, self.collocation)
        )
        may_underflow = self.provisional and own.is_weighted
        # Without the checkpoint, reverse mode would fill and store the residuals of both.
        system = (
            jax.lax.cond(underflowed, jax.checkpoint(second), first) if may_underflow else first()
        )
        return system.conserving(mixture)

    @eqx.filter_jit
    def velocity(
        self, t: Array, mixture: Gaussians, setting: Setting, *, full: bool = False
    ) -> tuple[Float[Array, " n"], System]:
        """θ̇, from `(M + εR) θ̇ = b` in a frame that carries the rest, and that system."""
        system = self.system(t, mixture, setting.frame, setting.underflowed, full=full)
        return system.solve(mixture, setting.epsilon) + setting.frame.carry(mixture), system

    def step(
        self, t0: Float[Array, ""], t1: Float[Array, ""], y: Gaussians, diagnostics: Diagnostics
    ) -> tuple[Gaussians, Float[Array, ""], Diagnostics, Code]:
        collocation, tolerances = stop_gradient((self.collocation, self.tolerances))
        start, now, h = stop_gradient((y, t0, t1 - t0))
        points, target, rate = collocation.sample(now, start)
        frame = Frame.following(points, target)
        # There is no use in stepping more finely, or regularising less, than the mixture can
        # follow: an ε far below the squared floor makes the steps collapse.
        floor = diagnostics.error_floor(rate)
        allowed = tolerances.tau + tuning.FLOOR_SHARE * floor
        raised = jnp.clip(diagnostics.roughness / 2, 0.01, 3.0) * floor**2
        epsilon = tolerances.epsilon + jnp.minimum(raised, tuning.MOST_EPSILON)
        if self.provisional:
            weight_underflows = self.assembler.beside(collocation).weight_underflows(now, start)
            diagnostics = diagnostics._replace(
                underflowed=diagnostics.underflowed | weight_underflows
            )

        arguments = self, t0, t1, y, Setting(frame, epsilon, allowed, diagnostics.underflowed)
        (y, *measures), keep = attempt(_rosenbrock, arguments, self.adjoint)
        error, velocity = stop_gradient(measures)
        defect = points.norm(points.misfit(target, velocity))
        smoothing = _smoothing(collocation, now, start)
        diagnostics = diagnostics.after(h, error, defect, rate, smoothing)

        symptoms, reseeding = diagnostics.symptoms, diagnostics.reseeding
        for monitor in self.monitors:
            symptoms = monitor(symptoms, collocation.operator, now, start, h, h * smoothing)
        if self.reseed:
            worthwhile = keep & (h * defect > tolerances.tau / 10)
            conditions = collocation, stop_gradient(t1), frame, epsilon, tolerances.tau + floor / 2
            y, reseeding = self.reseed(y, reseeding, worthwhile, conditions, self.adjoint)
        return (
            y,
            jnp.where(jnp.isfinite(error + defect), error / allowed, jnp.inf),
            diagnostics._replace(symptoms=symptoms, reseeding=reseeding),
            first_of(
                (symptoms.damped_defect > tuning.BLOWN_UP, Result.BLOWN_UP),
                (symptoms.damped_defect > tolerances.most_defect, Result.TOO_FEW),
            ),
        )

    def record(self, before: State, after: State) -> Record:
        old, new, gap = before.diagnostics, after.diagnostics, stop_gradient(after.t - before.t)
        defect = (new.integrated_defect - old.integrated_defect) / gap
        return Record(
            after.y, jnp.where(gap > 0, defect, new.defect), new.damped_defect, new.symptoms
        )


def _rosenbrock(
    propagator: Propagator,
    t0: Array,
    t1: Array,
    mixture: Gaussians,
    setting: Setting,
) -> tuple[tuple[Gaussians, Float[Array, ""], Float[Array, " n"]], Bool[Array, ""]]:
    """The new mixture, its error and the first velocity; and whether the step will be kept."""
    _, epsilon, allowed, _ = setting
    velocity, system = propagator.velocity(t0, mixture, setting, full=True)

    def later(t: Array, mixture: Gaussians) -> Float[Array, " n"]:
        return propagator.velocity(t, mixture, setting)[0]

    assert system.stiffness is not None
    metric = system.regularised(mixture, epsilon)
    moved, e = _stages(later, t0, t1, mixture, velocity, metric, system.stiffness)
    # Most of θ's motion changes nothing, so the error is measured in the density. The rest is held
    # to a share of √ε, past which it turns chaotic and spoils derivatives.
    e, gram, weights = stop_gradient((e, system.gram, ridge(mixture, len(e))))
    motion = weights @ e**2 / (propagator.tolerances.play**2 * epsilon)
    error = jnp.sqrt(jnp.abs(e @ gram @ e) + allowed**2 * motion)
    return (moved, error, velocity), error <= allowed


def _smoothing(collocation: Collocation, t: Array, mixture: Gaussians) -> Float[Array, ""]:
    """The rate at which noise wipes out detail as fine as a component."""
    diffusions = jax.vmap(collocation.operator.diffusion, (None, 0))(t, mixture.means)
    inverses = invert_lower(mixture.factors)
    rates = jnp.sum(inverses[..., None] * diffusions[:, None] * inverses[:, :, None], (1, 2, 3))
    return mixture.weights @ rates / mixture.means.shape[1]


def _stages(
    velocity_at: Callable[[Float[Array, ""], Gaussians], Float[Array, " n"]],
    t0: Float[Array, ""],
    t1: Float[Array, ""],
    mixture: Gaussians,
    velocity: Float[Array, " n"],
    metric: Float[Array, "n n"],
    stiffness: Float[Array, "n n"],
) -> tuple[Gaussians, Float[Array, " n"]]:
    """The mixture at t1 and its error in θ, given the velocity, `M + εR` and A at t0."""
    h, (metric, stiffness) = t1 - t0, stop_gradient((metric, stiffness))
    matrix = metric - _GAMMA * stop_gradient(h) * stiffness
    factors = LU.of(matrix)

    def increment(displacement: Array, velocity: Array, history: Array) -> Array:
        rate = h * chart_rate(mixture, displacement, velocity)
        return factors.solve(lambda k: matrix @ k, metric @ (rate + history)) - history

    def stage(ks: Array, row: tuple[Any, ...]) -> tuple[Array, None]:
        a, g, place = row
        displacement, t = a @ ks, jnp.minimum(t0 + jnp.sum(a) * h, just_before(t1, h))
        velocity = velocity_at(t, move(mixture, displacement))
        return ks + place[:, None] * increment(displacement, velocity, g @ ks), None

    zero = jnp.zeros_like(velocity)
    ks = increment(zero, velocity, zero) * np.eye(4)[0, :, None]
    ks, _ = jax.lax.scan(stage, ks, (_A, _G / _GAMMA, np.eye(4)[1:]))
    return move(mixture, _B @ ks), (_B - _B_EMBEDDED) @ ks
