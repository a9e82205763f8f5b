"""One step of ROS34PW2 (Rang and Angermann, BIT 45, 2005), in the chart at the step's start.

    (I − γhJ) kᵢ = h F(t + αᵢh, Σ aᵢⱼkⱼ) + hJ Σ gᵢⱼkⱼ

The method is of third order with any J, so it takes `(M + εR)⁻¹A`, which is nearly free.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from .._density.gaussians import Gaussians
from .._ground.derivatives import frozen
from .._variational.chart import chart_rate, move
from .._variational.system import ridge
from .flow import Flow, Setting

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


class Step(NamedTuple):
    mixture: Gaussians
    error: Float[Array, ""]  # in the density
    velocity: Float[Array, " n"]  # at the start


def rosenbrock(
    flow: Flow, t0: Float[Array, ""], t1: Float[Array, ""], mixture: Gaussians, setting: Setting
) -> Step:
    h = flow.contr(t0, t1)
    system = flow.system(t0, mixture, setting, full=True)
    velocity = system.solve(mixture, setting.epsilon) + setting.frame.carry(mixture)
    metric, stiffness = frozen((system.regularised(mixture, setting.epsilon), system.stiffness))
    factors = lu_factor(metric - _GAMMA * frozen(h) * stiffness)

    def increment(displacement: Array, velocity: Array, history: Array) -> Array:
        rate = flow.prod(chart_rate(mixture, displacement, velocity), h)
        return lu_solve(factors, metric @ (rate + history)) - history

    # A drive may jump at t1, so the last stage stays just short of it.
    last = t1 - frozen(1e-13 * h + 2 * jnp.finfo(float).eps * jnp.abs(t1))

    def stage(ks: Array, row: tuple[Any, ...]) -> tuple[Array, None]:
        a, g, place = row
        displacement, t = a @ ks, jnp.minimum(t0 + jnp.sum(a) * h, last)
        velocity = flow.vf(t, move(mixture, displacement), setting)
        return ks + place[:, None] * increment(displacement, velocity, g @ ks), None

    zero = jnp.zeros_like(velocity)
    ks = increment(zero, velocity, zero) * np.eye(4)[0, :, None]
    ks, _ = jax.lax.scan(stage, ks, (_A, _G / _GAMMA, np.eye(4)[1:]))

    # Most of the parameters' motion changes nothing, so the error is measured in the density.
    # The rest is held to a share of √ε, past which it turns chaotic and spoils derivatives.
    e, gram = frozen(((_B - _B_EMBEDDED) @ ks, system.gram))
    motion = frozen(ridge(mixture, len(e))) @ e**2 / (flow.knobs.play**2 * setting.epsilon)
    error = jnp.sqrt(jnp.abs(e @ gram @ e) + setting.allowed**2 * motion)
    return Step(move(mixture, _B @ ks), error, velocity)
