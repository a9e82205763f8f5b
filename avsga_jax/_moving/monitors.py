"""Monitors of discontinuities and reached ends, whose errors no defect or second size shows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from .._control.results import Code, Result, first_of
from .._density.gaussians import Gaussians
from .._ground.backend import AnyArray
from .._ground.tracing import stop_gradient
from .._math.triangular import invert_lower
from .._model.operator import Operator

_LINE = np.linspace(-4, 4, 25)
_CLOSER = np.linspace(0, _LINE[1] - _LINE[0], 13)


class Symptoms(NamedTuple):
    """What one run shows to be wrong with it."""

    damped_defect: Float[AnyArray, "*batch"]  # the largest so far
    discontinuity: Float[AnyArray, "*batch"]  # the mass misplaced at those of the model
    wall: Float[AnyArray, "*batch"]  # about the mass that has reached an end of the domain

    @property
    def undetected(self) -> Float[AnyArray, "*batch"]:
        return self.discontinuity + self.wall

    def verdict(self, most_undetected: Any, most_defect: float) -> Code:
        sound = (self.undetected <= most_undetected) & (self.damped_defect <= most_defect)
        return first_of(
            (sound, Result.OK),
            ((self.wall > self.discontinuity) & (self.wall > most_undetected / 100), Result.WALL),
            (self.discontinuity > most_undetected / 2, Result.DISCONTINUITY),
            otherwise=Result.TOO_FEW,
        )


def of(operator: Operator, *, discontinuities: bool) -> tuple[Callable[..., Symptoms], ...]:
    """Those that this operator needs.

    Each is given a span of time, and how often in it the noise turns a component over.
    """
    return (_at_discontinuities,) * discontinuities + (_at_walls,) * bool(operator.ends)


@eqx.filter_jit
def at_once(operator: Operator, t: AnyArray, mixture: Gaussians, span: AnyArray) -> Symptoms:
    """What the monitors make of a whole span, from the density at its end alone."""
    arguments = stop_gradient((operator, t, mixture, span))
    symptoms = Symptoms(*jnp.zeros(3))
    for monitor in of(operator, discontinuities=True):
        symptoms = monitor(symptoms, *arguments, 1.0)
    return symptoms


def _at_discontinuities(
    symptoms: Symptoms, operator: Operator, t: Array, mixture: Gaussians, span: Array, turns: Any
) -> Symptoms:
    return symptoms._replace(
        discontinuity=symptoms.discontinuity + span * _leak_rate(operator, t, mixture)
    )


def _at_walls(
    symptoms: Symptoms, operator: Operator, t: Array, mixture: Gaussians, span: Array, turns: Any
) -> Symptoms:
    near = _mass_at_walls(operator, t, mixture)
    return symptoms._replace(wall=symptoms.wall + (turns + 1e-100) * near)


def _leak_rate(operator: Operator, t: Float[Array, ""], mixture: Gaussians) -> Float[Array, ""]:
    """The rate at which mass is misplaced at discontinuities, which collocation does not show.

    Along each axis of each component it looks for a rise that the slopes at both ends cannot
    explain, and then looks closer. A kink leaves none. A cliff too narrow for the points does.
    """

    def along(mean: Array, axis: Array, covector: Array) -> Float[Array, ""]:
        def spread(s: Array) -> Array:
            return covector @ operator.diffusion(t, mean + s * axis) @ covector

        def profile(s: Array) -> Array:
            drift = covector @ operator.drift(t, mean + s * axis)
            if operator.additive:
                return drift[None]
            value, slope = jax.jvp(spread, (s,), (1.0,))
            return jnp.stack([drift - slope, value])

        def leaks(line: Array | np.ndarray) -> Array:
            spacing = jnp.full_like(line, line[1] - line[0])
            values, slopes = jax.jvp(jax.vmap(profile), (line,), (spacing,))
            rise, left, right = jnp.diff(values, axis=0), slopes[:-1], slopes[1:]
            excess = jnp.abs(rise - (left + right) / 2) - jnp.abs(left - right) / 2
            rounding = 1e-12 * jnp.abs(values[1:])
            # A smooth function leaves a little of its greatest rise unexplained too.
            excess -= 0.03 * jnp.max(jnp.abs(rise), axis=0) + rounding
            return 2 * norm.pdf(line[1:]) * jnp.sum(jnp.where(excess > 0, excess, 0), axis=1)

        return jnp.sum(leaks(jnp.asarray(_LINE)[jnp.argmax(leaks(_LINE))] + _CLOSER))

    axes = mixture.factors.mT, invert_lower(mixture.factors)
    return mixture.weights @ jax.vmap(jax.vmap(along, (None, 0, 0)))(mixture.means, *axes).sum(1)


def _mass_at_walls(operator: Operator, t: Float[Array, ""], mixture: Gaussians) -> Float[Array, ""]:
    """The mass near those ends of the domain that the process can reach; 0 only if there are none.

    The working coordinate puts an end at infinity. It is reached in a finite time if the drift
    there points outwards and grows exponentially, which is Feller's test.
    """
    (variables, sides), size = np.array([end[:2] for end in operator.ends]).T, operator.size
    usual = sides * mixture.mean[variables]
    two_sided = np.isfinite(operator.coordinates.bounds)[variables].all(axis=1)
    usual = jnp.where(two_sided, jnp.maximum(usual, 0), usual)
    own = np.eye(size)[variables, None]
    others = mixture.mean + 3 * mixture.cov.diagonal() ** 0.5 * np.vstack(
        [np.eye(size), -np.eye(size)]
    )
    depths = sides * (usual + np.array([[8.0], [14.0]]))
    points = jnp.where(own > 0, depths[..., None, None], others)
    drifts = jax.vmap(operator.drift, (None, 0))(t, points.reshape(-1, size))
    deep, deeper = sides[:, None] * jnp.where(own > 0, drifts.reshape(points.shape), 0).sum(axis=-1)

    beyond = sides * mixture.means[:, variables] - usual - 2.5  # a twelfth of the usual distance
    masses = mixture.weights @ ndtr(
        beyond / jnp.linalg.norm(mixture.factors, axis=-1)[:, variables]
    )
    return jnp.where(jnp.any(deeper > 3 * jnp.abs(deep), axis=1), masses + 1e-100, 0).sum()
