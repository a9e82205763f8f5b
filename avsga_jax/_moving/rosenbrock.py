"""One step of ROS34PW2 (Rang and Angermann, BIT 45, 2005), in the chart at the step's start.

    (I − γhJ) kᵢ = h F(t + αᵢh, Σ aᵢⱼkⱼ) + hJ Σ gᵢⱼkⱼ

The method is of third order with any J, so it takes `(M + εR)⁻¹A`, which is nearly free.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from .._control.stepping import just_before
from .._density.gaussians import Gaussians
from .._ground.tracing import stop_gradient
from .system import chart_rate, move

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


def rosenbrock(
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
    factors = lu_factor(metric - _GAMMA * stop_gradient(h) * stiffness)

    def increment(displacement: Array, velocity: Array, history: Array) -> Array:
        rate = h * chart_rate(mixture, displacement, velocity)
        return lu_solve(factors, metric @ (rate + history)) - history

    def stage(ks: Array, row: tuple[Any, ...]) -> tuple[Array, None]:
        a, g, place = row
        displacement, t = a @ ks, jnp.minimum(t0 + jnp.sum(a) * h, just_before(t1, h))
        velocity = velocity_at(t, move(mixture, displacement))
        return ks + place[:, None] * increment(displacement, velocity, g @ ks), None

    zero = jnp.zeros_like(velocity)
    ks = increment(zero, velocity, zero) * np.eye(4)[0, :, None]
    ks, _ = jax.lax.scan(stage, ks, (_A, _G / _GAMMA, np.eye(4)[1:]))
    return move(mixture, _B @ ks), (_B - _B_EMBEDDED) @ ks
