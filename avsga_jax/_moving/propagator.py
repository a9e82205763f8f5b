"""One step of the mixture: its velocity θ̇, a Rosenbrock step, and what that step shows.

The step is ROS34PW2 (Rang and Angermann, BIT 45, 2005), in the chart at the step's start:

    (I − γhJ) kᵢ = h F(t + αᵢh, Σ aᵢⱼkⱼ) + hJ Σ gᵢⱼkⱼ

The method is of third order with any J, so it takes `(M + εR)⁻¹A`, which is nearly free.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._control.adjoint import Adjoint
from .._control.pace import stage_times
from .._control.results import Code, Result, first_of
from .._density.gaussians import Gaussians
from .._ground.backend import AnyArray, namespace
from .._ground.dense import one_by_one
from .._ground.tracing import attempt, stop_gradient
from .collocation import Assembler, Collocation, Flag
from .frame import Frame
from .monitors import Symptoms
from .polynomials import Table
from .reseed import Reseeding, reseed_if_due
from .system import System, block_size, chart_rate, move, ridge

ORDER = 3
BLOWN_UP = 1e3  # a damped defect that no lack of components explains
# ε/τ², and the error allowed in θ in units of √ε. Past the first pair θ turns chaotic along the
# directions that change no density. That keeps values and blurs derivatives, by 0.3% on the gene,
# so the second is for a loose tol and for the sizes that error control tries.
SMOOTH_STEPS, LONG_STEPS = (30, 0.2), (10, 2.0)

_GAMMA = 0.435866521508459
_A = np.array(
    [
        [0, 0, 0, 0],
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_G = np.array(
    [
        [0, 0, 0, 0],
        [-0.87173304301691801, 0, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, 0, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, 0],
    ]
)
_B = np.array([0.24212380706095346, -1.2232505839045147, 1.5452602553351020, _GAMMA])
_B_EMBEDDED = np.array([0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295])


class Tolerances(NamedTuple):
    """These are arrays, so a new value compiles nothing."""

    tau: Float[AnyArray, ""]  # the error that one step may make in the density
    epsilon: Float[AnyArray, ""]  # the least regularisation
    play: Float[AnyArray, ""]  # the error that it may make in θ, in units of √ε
    most_defect: Float[AnyArray, ""]  # past which the solve is given up

    @classmethod
    def of(
        cls, tau: float, steps: tuple[float, float] = SMOOTH_STEPS, most_defect: float = BLOWN_UP
    ) -> Self:
        # Below this range Cholesky's rounding wins, and above it light components lag.
        epsilon = np.clip(steps[0] * tau**2, 5e-13, 3e-5)
        noise = 5e-17 / epsilon  # in a velocity, which no shorter step would cure
        play = max(steps[1], noise / epsilon**0.5)
        return cls(*np.array([max(tau, 1e-12), epsilon, play, most_defect]))


class Diagnostics(NamedTuple):
    """What the accepted steps have shown."""

    defect: Float[AnyArray, ""]  # δ, at the last step
    integrated_defect: Float[AnyArray, ""]  # ∫δ dt
    damped_defect: Float[AnyArray, ""]  # what of ∫δ dt the noise has not smoothed away
    roughness: Float[AnyArray, ""]  # how much shorter the steps are than the model asks, squared
    underflowed: Bool[AnyArray, ""]  # the assembler's weight has lost sight of part of the density
    stale: Bool[AnyArray, ""]  # the density has moved too far from where the model was tabulated
    symptoms: Symptoms
    reseeding: Reseeding

    @classmethod
    def fresh(cls, size: int, underflowed: Any = False) -> Self:
        zero = np.zeros(())
        symptoms, reseeding = Symptoms(zero, zero, zero), Reseeding.fresh(size)
        return cls(zero, zero, zero, zero, np.False_ | underflowed, np.False_, symptoms, reseeding)

    def packed(self) -> Float[AnyArray, " _"]:
        """Return all the numbers as one vector."""
        xp = namespace(self)
        return xp.concatenate([leaf.reshape(-1) for leaf in jax.tree.leaves(self)], dtype=float)

    @classmethod
    def unpacked(cls, vectors: Float[AnyArray, "*T _"], size: int) -> Self:
        leaves, structure = jax.tree.flatten(cls.fresh(size))
        batch, ends = vectors.shape[:-1], accumulate(leaf.size for leaf in leaves)
        parts = [
            vectors[..., end - leaf.size : end].reshape(batch + leaf.shape).astype(leaf.dtype)
            for leaf, end in zip(leaves, ends, strict=True)
        ]
        return jax.tree.unflatten(structure, parts)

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


class Setting(NamedTuple):
    """What is held fixed during one step."""

    frame: Frame
    epsilon: Float[Array, ""]
    allowed: Float[Array, ""]  # the error that the step may make in the density
    underflowed: Bool[Array, ""]


class Propagator(eqx.Module):
    """Takes steps. The `assembler` gives θ̇, and collocation measures the defect.

    Now and then the mixture is reseeded, or collocation takes over from a `provisional` assembler
    whose weight underflows. A plain call `pauses` for that, so that its program need not hold it.
    """

    collocation: Collocation
    tolerances: Tolerances
    adjoint: Adjoint
    assembler: type[Assembler] = eqx.field(static=True, default=Collocation)
    monitors: tuple[Callable[..., Symptoms], ...] = eqx.field(static=True, default=())
    provisional: Flag = False
    reseeds: Flag = False
    pauses: bool = eqx.field(static=True, default=False)

    def system(
        self, t: Array, mixture: Gaussians, frame: Frame, underflowed: Array, *, full: Flag = False
    ) -> System:
        """Return the system as seen from a frame. Its tangents do not yet conserve the mass."""

        def by(assembler: Assembler) -> Callable[[], System]:
            return lambda: assembler(t, mixture, frame, full=full)

        own = by(self.assembler.beside(self.collocation))
        if self.pauses or not self.provisional:
            return own()
        # Without the checkpoint, reverse mode would fill and store the residuals of both.
        return jax.lax.cond(underflowed, jax.checkpoint(by(self.collocation)), own)

    def step(
        self, t0: Float[Array, ""], t1: Float[Array, ""], y: Gaussians, diagnostics: Diagnostics
    ) -> tuple[Gaussians, Float[Array, ""], Diagnostics, Code]:
        """Return the new y, its error over that allowed, the diagnostics and any reason to stop."""
        collocation, tolerances = stop_gradient((self.collocation, self.tolerances))
        start, now, h = stop_gradient((y, t0, t1 - t0))
        sample = collocation.sample(now, start)
        points, target, rate, smoothing = (
            sample.points,
            sample.target,
            sample.rate,
            sample.smoothing,
        )
        # There is no use in stepping more finely, or regularising less, than the mixture can
        # follow: an ε far below the square of its own error makes the steps collapse.
        floor = jnp.minimum(diagnostics.defect / rate, diagnostics.damped_defect).clip(None, 0.1)
        raised = jnp.clip(diagnostics.roughness / 2, 0.01, 3.0) * floor**2
        epsilon = tolerances.epsilon + jnp.minimum(raised, 1e-3)  # more would freeze the mixture
        allowed, frame = tolerances.tau + 0.03 * floor, Frame.following(points, target)

        arguments = self, t0, t1, y, Setting(frame, epsilon, allowed, diagnostics.underflowed)
        (y, *measures), keep = attempt(_rosenbrock, arguments, self.adjoint)
        error, velocity = stop_gradient(measures)
        defect = points.norm(points.misfit(target, velocity))
        diagnostics = diagnostics.after(h, error, defect, rate, smoothing)
        symptoms = diagnostics.symptoms
        for monitor in self.monitors:
            symptoms = monitor(symptoms, collocation.operator, now, start, h, h * smoothing)

        # Reseeding pays only where the mixture errs more than the steps do, now and on the whole.
        errs = (h * defect > tolerances.tau) & (diagnostics.damped_defect > 10 * tolerances.tau)
        worthwhile = self.reseeds & keep & errs
        allowance = tolerances.tau + floor / 2
        reseeding = diagnostics.reseeding.after(worthwhile, frame, epsilon, allowance)
        diagnostics = diagnostics._replace(symptoms=symptoms, reseeding=reseeding)
        if isinstance(collocation.operator, Table):
            diagnostics = diagnostics._replace(stale=collocation.operator.is_far_from(start))
        y, diagnostics, paused = self._tended(stop_gradient(t1), y, diagnostics)
        result = first_of(
            (symptoms.damped_defect > BLOWN_UP, Result.BLOWN_UP),
            (symptoms.damped_defect > tolerances.most_defect, Result.TOO_FEW),
            (paused, Result.PAUSED),
        )
        return (
            y,
            jnp.where(jnp.isfinite(error + defect), error / allowed, np.inf),
            diagnostics,
            result,
        )

    def underflows(self, t: Float[AnyArray, ""], y: Gaussians) -> Flag:
        """Return whether collocation should take over."""
        own = self.assembler.beside(stop_gradient(self.collocation))
        if self.provisional is False or not own.is_weighted:
            return False
        return self.provisional & own.weight_underflows(*stop_gradient((t, y)))

    def _tended(
        self, t: Array, y: Gaussians, diagnostics: Diagnostics
    ) -> tuple[Gaussians, Diagnostics, Flag]:
        """Do what is due between two steps, or else say whether the host has to."""
        collocation, reseeding = stop_gradient(self.collocation), diagnostics.reseeding
        underflows = self.underflows(t, y)
        diagnostics = diagnostics._replace(underflowed=diagnostics.underflowed | underflows)
        if self.pauses:
            return y, diagnostics, reseeding.due | underflows | diagnostics.stale
        if self.reseeds:
            y, reseeding = reseed_if_due(collocation, t, y, reseeding, self.adjoint)
        return y, diagnostics._replace(reseeding=reseeding), False


class _First(NamedTuple):
    """What the first stage leaves to the others."""

    gram: Float[Array, "n n"]
    gain: Float[Array, "n n"]  # (I − γhJ)⁻¹
    velocity: Float[Array, " n"]


def _rosenbrock(
    propagator: Propagator, t0: Array, t1: Array, mixture: Gaussians, setting: Setting
) -> tuple[tuple[Gaussians, Float[Array, ""], Float[Array, " n"]], Bool[Array, ""]]:
    """Return the new mixture, its error and the first velocity; and whether the step is kept."""
    (frame, epsilon, allowed, underflowed), h = setting, t1 - t0

    def stage(carry: tuple[Array, _First], i: Array) -> tuple[tuple[Array, _First], None]:
        ks, first = carry
        displacement, history = (jnp.stack([_A, _G / _GAMMA])[:, i, :, None] * ks).sum(axis=1)
        t = stage_times(jnp.asarray(_A.sum(axis=1))[i], t0, t1)
        moved = move(mixture, displacement)
        raw = propagator.system(t, moved, frame, underflowed, full=i == 0)
        system = raw._replace(stiffness=None).conserving(moved)
        velocity = system.solve(moved, epsilon) + frame.carry(moved)

        def from_first(raw: System, system: System, y: Gaussians, h: Array, v: Array) -> _First:
            metric = system.regularised(y, epsilon)
            matrix = metric - _GAMMA * h * raw.conserving(y).stiffness
            return _First(system.gram, one_by_one(jnp.linalg.solve)(matrix, metric), v)

        known = stop_gradient((raw, system, moved, h, velocity))
        first = jax.lax.cond(i == 0, lambda: from_first(*known), lambda: first)
        k = first.gain @ (h * chart_rate(mixture, displacement, velocity) + history) - history
        return (jnp.where(np.arange(4)[:, None] == i, k, ks), first), None

    n = mixture.count * block_size(mixture.means.shape[1])
    blank = jnp.zeros((4, n)), _First(jnp.zeros((n, n)), jnp.zeros((n, n)), jnp.zeros(n))
    (ks, first), _ = jax.lax.scan(stage, blank, jnp.arange(4, dtype="uint32"))
    change, e = (np.stack([_B, _B - _B_EMBEDDED])[..., None] * ks).sum(axis=1)
    # Most of θ's motion changes nothing, so the error is measured in the density. The rest is held
    # to a share of √ε, past which it turns chaotic and spoils derivatives.
    e, weights = stop_gradient((e, ridge(mixture, n)))
    motion = weights * (allowed / propagator.tolerances.play) ** 2 / epsilon
    error = jnp.sqrt(jnp.abs(e @ (first.gram @ e + motion * e)))
    return (move(mixture, change), error, first.velocity), error <= allowed
