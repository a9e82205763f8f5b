"""Moving a component from where it is least missed to where the equation is worst met."""

from functools import partial
from typing import Any, NamedTuple, Self

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from .._control import tuning
from .._density.gaussians import Gaussians, least, relocate
from .._ground.dense import one_by_one
from .._ground.tracing import attempt, select, stop_gradient
from .collocation import Collocation
from .cubature import Points, fit, log_density, surplus
from .frame import Frame
from .system import System, mass_vectors

FEWEST = 3  # components: one to split, and two to merge


# The collocation, the time, the frame, ε, and the change in L1 that is allowed.
Conditions = tuple[Collocation, Float[Array, ""], Frame, Float[Array, ""], Float[Array, ""]]


class Reseeding(NamedTuple):
    wait: Int[Array, ""]  # steps until the next
    failures: Int[Array, ""]  # in a row

    @classmethod
    def fresh(cls) -> Self:
        return cls(jnp.zeros((), int), jnp.zeros((), int))


def reseed_if(
    mixture: Gaussians,
    state: Reseeding,
    worthwhile: Bool[Array, ""],
    conditions: Conditions,
    adjoint: Any,
    *,
    together: bool = False,
) -> tuple[Gaussians, Reseeding]:
    """Try a reseeding if one is due, and wait longer after each that fails.

    Under `vmap` all members pay for any one's, so `together` they wait a little for each other.
    """
    due = worthwhile & (state.wait <= 1)
    if together:
        due &= eqxi.unvmap_any(due & (state.wait <= 1 - tuning.LOCKSTEP_WAIT))

    def if_due(due: Array, *arguments: Any) -> tuple[Gaussians, Array]:
        changed, better = _reseed(*arguments)
        return changed, better & due

    # Under `vmap` the branch is taken if any member needs it, and not at every step.
    changed, better = jax.lax.cond(
        eqxi.unvmap_any(due),
        lambda: attempt(if_due, (due, mixture, conditions, state.failures), adjoint),
        lambda: (mixture, jnp.array(False)),
    )
    failures = jnp.where(better, 0, state.failures + due)
    wait = jnp.minimum(2 + failures**2 // 2, tuning.LONGEST_WAIT)
    wait = jnp.where(due, wait, state.wait - (worthwhile | (state.wait > 1)))
    return select(better, changed, mixture), Reseeding(wait, failures)


reseed_together = partial(reseed_if, together=True)


def _reseed(
    mixture: Gaussians, conditions: Conditions, failures: Int[Array, ""]
) -> tuple[Gaussians, Bool[Array, ""]]:
    """Another mixture, and whether it is within the allowance and has a smaller defect.

    After `failures` it tries the second choices in turn.
    """
    collocation, t, frame, epsilon, allowance = conditions

    def examine(mixture: Gaussians) -> tuple[Points, System, Float[Array, " P"]]:
        points, target, _ = collocation.sample(t, stop_gradient(mixture), frame)
        system = points.project(target).conserving(points.mixture)
        return points, system, points.misfit(target, system.solve(points.mixture, epsilon))

    def original(points: Float[Array, "N P"]) -> Float[Array, " P"]:
        return log_density(mixture, points)

    points, system, misfit = examine(mixture)
    blame = points.shares * (points.weights * misfit**2)
    parent = least(-jnp.sum(blame, axis=1), failures % 2)
    losses = _losses(system, points.mixture, epsilon / 10).at[parent].set(jnp.inf)
    spare = least(losses, failures // 2 % 2)

    offset = tuning.RESEED_OFFSET * _direction(points.z[parent], blame[parent])
    changed, _ = relocate(mixture, spare, parent, offset)
    changed = fit(changed, original, collocation.cubature, epsilon, tuning.RESEED_FITS)

    new_points, _, new_misfit = examine(changed)
    better = new_points.norm(new_misfit) < tuning.RESEED_GAIN * points.norm(misfit)
    return changed, better & (surplus(new_points, original) < allowance)


def _losses(system: System, mixture: Gaussians, epsilon: Float[Array, ""]) -> Float[Array, " K"]:
    """The squared error of dropping each component, once the others have made up for it."""
    count, n = len(mixture.log_weights), len(system.load)
    masses = mass_vectors(mixture, n)[1]

    def losses(matrix: Float[Array, "n n"]) -> Float[Array, " K"]:
        inverse = cho_solve((jnp.linalg.cholesky(matrix), True), jnp.eye(n))
        blocks = jnp.diagonal(inverse.reshape(count, n // count, count, -1), axis1=0, axis2=2)
        # The first entry of a block's inverse is its last Cholesky pivot, taken in reverse order.
        return jnp.linalg.cholesky(blocks.T[:, ::-1, ::-1])[:, -1, -1] ** -2

    matrix = system.regularised(mixture, epsilon) + jnp.outer(masses, masses)
    return one_by_one(losses)(stop_gradient(matrix))


def _direction(z: Float[Array, "N P"], blame: Float[Array, " P"]) -> Float[Array, " N"]:
    """The unit vector along which a component's part of the defect lies farthest out."""
    if len(z) == 1:
        return jnp.ones(1)
    direction = jnp.linalg.eigh((z * blame) @ z.T)[1][:, -1]
    return direction * jnp.sign(direction @ np.sqrt(np.arange(2, len(z) + 2)))
