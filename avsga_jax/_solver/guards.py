"""Errors that the defect cannot see, and that two sizes would share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from .._density.gaussians import Gaussians
from .._math.triangular import invert_lower
from .._model.dynamics import Dynamics

_LINE = np.linspace(-4, 4, 25)
_CLOSER = np.linspace(0, _LINE[1] - _LINE[0], 13)
_SMOOTH = 0.03  # what a smooth function may leave unexplained, of its largest rise
_NEAR = 2.5  # in the working coordinate: a twelfth of the usual distance from the end


def leak_rate(dynamics: Dynamics, t: Float[Array, ""], mixture: Gaussians) -> Float[Array, ""]:
    """The rate at which mass is misplaced at jumps, which collocation's derivatives do not show.

    Along each axis of each component it looks for a rise that the slopes at both ends cannot
    explain, and then looks closer. A kink leaves none. A cliff too narrow for the points does.
    """

    def along(mean: Array, axis: Array, covector: Array) -> Float[Array, ""]:
        def spread(s: Array) -> Array:
            return covector @ dynamics.diffusion(t, mean + s * axis) @ covector

        def profile(s: Array) -> Array:
            drift = covector @ dynamics.drift(t, mean + s * axis)
            if dynamics.additive:
                return drift[None]
            value, slope = jax.jvp(spread, (s,), (1.0,))
            return jnp.stack([drift - slope, value])

        def leaks(line: Array | np.ndarray) -> Array:
            spacing = jnp.full_like(line, line[1] - line[0])
            values, slopes = jax.jvp(jax.vmap(profile), (line,), (spacing,))
            rise, left, right = jnp.diff(values, axis=0), slopes[:-1], slopes[1:]
            excess = jnp.abs(rise - (left + right) / 2) - jnp.abs(left - right) / 2
            excess -= _SMOOTH * jnp.max(jnp.abs(rise), axis=0) + 1e-12 * jnp.abs(values[1:])
            return 2 * norm.pdf(line[1:]) * jnp.sum(jnp.where(excess > 0, excess, 0), axis=1)

        return jnp.sum(leaks(jnp.asarray(_LINE)[jnp.argmax(leaks(_LINE))] + _CLOSER))

    axes = mixture.factors.mT, invert_lower(mixture.factors)
    return mixture.weights @ jax.vmap(jax.vmap(along, (None, 0, 0)))(mixture.means, *axes).sum(1)


def mass_at_walls(dynamics: Dynamics, t: Float[Array, ""], mixture: Gaussians) -> Float[Array, ""]:
    """The mass near those ends of the domain that the process can reach; 0 only if there are none.

    The working coordinate puts an end at infinity. It is reached in a finite time if the drift
    there points outwards and grows exponentially, which is Feller's test.
    """
    finite = np.isfinite(dynamics.coordinates.bounds)
    deviations = jnp.sqrt(jnp.diagonal(mixture.cov))
    others = mixture.mean + 3 * deviations * np.vstack(
        [np.eye(dynamics.size), -np.eye(dynamics.size)]
    )

    def at(i: int, outwards: int) -> Float[Array, ""]:
        usual = outwards * mixture.mean[i]
        usual = jnp.maximum(usual, 0) if finite[i].all() else usual

        def push(depth: Float[Array, ""]) -> Float[Array, " 2N"]:
            points = others.at[:, i].set(outwards * (usual + depth))
            return outwards * jax.vmap(dynamics.drift, (None, 0))(t, points)[:, i]

        deep, deeper = jax.vmap(push)(jnp.array([8.0, 14.0]))
        beyond = outwards * mixture.means[:, i] - usual - _NEAR
        mass = mixture.weights @ ndtr(beyond / jnp.linalg.norm(mixture.factors[:, i], axis=-1))
        return jnp.where(jnp.any(deeper > 3 * jnp.abs(deep)), mass + 1e-100, 0)

    return sum((at(i, 2 * side - 1) for i, side in np.argwhere(finite).tolist()), jnp.zeros(()))
