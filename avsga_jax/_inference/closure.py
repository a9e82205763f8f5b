"""A transition as one Gaussian. Under Fisher's weight the variational system then reduces to

    ṁ = E f,    Ċ = F C + C Fᵀ + 2 E D,    F = E ∂f/∂x,

which needs no linear solve, holds at a point too, and is a hundred times cheaper.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._density.arguments import poison
from .._density.gaussians import Gaussians
from .._ground.derivatives import frozen, with_jacobian
from .._math.rules import DENSE
from .._math.triangular import apply, cholesky, product
from .._model.dynamics import Dynamics
from .._solver.stops import Stops
from .effort import Effort

_MOST_STEPS = 4096
_Moments = tuple[Float[Array, " N"], Float[Array, "N N"]]


def closure(
    dynamics: Dynamics, t0: Float[Array, ""], gap: Float[Array, ""], stops: Stops, effort: Effort
) -> Gaussians:
    """From the origin at t0, after the gap. It is NaN if the solve fails."""
    size, unit = dynamics.size, _spread(*frozen((dynamics, t0, gap)))
    nodes, weights = (np.zeros((1, size)), np.ones(1)) if effort.exact else _rule(size)

    @jax.jit  # so that diffrax traces it once
    def rate(span: Any, state: _Moments, _: None) -> _Moments:
        """In units of the spread. A stage that is no covariance is given no width."""
        (mean, cov), t = state, t0 + span
        definite = jnp.all(jnp.diagonal(cholesky(frozen(cov))) > 1e-30)
        factor = jnp.where(definite, cholesky(jnp.where(definite, cov, jnp.eye(size))), 0)

        def at(z: Array) -> tuple[Array, Array, Array]:
            slope, drift = with_jacobian(lambda z: dynamics.drift(t, unit * z) / unit, z)
            return drift, slope, dynamics.diffusion(t, unit * z) / jnp.outer(unit, unit)

        values = jax.vmap(at)(mean + apply(factor[None], jnp.asarray(nodes)))
        drift, slope, diffusion = (jnp.sum(weights * jnp.moveaxis(v, 0, -1), -1) for v in values)
        half = product(slope[None], cov[None])[0] + diffusion
        return drift, half + half.T

    tolerance = effort.knobs.tau / 1000
    controller: Any = diffrax.PIDController(tolerance, tolerance)
    if stops:
        jumps = jnp.sort(jnp.concatenate(stops)) - t0
        controller = diffrax.ClipStepSizeController(controller, jump_ts=frozen(jumps))
    run = diffrax.diffeqsolve(
        diffrax.ODETerm(rate),
        diffrax.Tsit5(),
        0.0,
        gap,
        None,
        (jnp.zeros(size), jnp.zeros((size, size))),
        stepsize_controller=controller,
        adjoint=effort.adjoint,
        max_steps=_MOST_STEPS,
        throw=False,
    )
    (mean, cov), unit = run.ys, poison(unit, run.result == diffrax.RESULTS.successful)
    return Gaussians(jnp.zeros(1), unit * mean, unit[:, None] * cholesky(cov))


def _spread(dynamics: Dynamics, t0: Array, gap: Array) -> Float[Array, " N"]:
    """About how far each variable spreads, by its own noise or else through the drift."""
    origin, t = jnp.zeros(dynamics.size), t0 + gap / 2
    variances = 2 * gap * jnp.diagonal(dynamics.diffusion(t, origin))
    coupling = (gap * jax.jacfwd(dynamics.drift, 1)(t, origin)) ** 2
    for _ in range(dynamics.size - 1):
        variances = jnp.where(variances > 0, variances, coupling @ variances)
    return jnp.sqrt(jnp.where(variances > 0, variances, 1))


def _rule(size: int) -> tuple[Float[np.ndarray, "Q N"], Float[np.ndarray, " Q"]]:
    if size > DENSE:
        return np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)]), np.full(
            2 * size, 0.5 / size
        )
    line, weights = np.polynomial.hermite_e.hermegauss(5 if size == 1 else 3)
    cells = np.indices([len(line)] * size).reshape(size, -1).T
    return line[cells], (weights / weights.sum())[cells].prod(axis=1)
