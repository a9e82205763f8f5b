"""Moving a component from where it is least missed to where the equation is worst met."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from .._density.gaussians import Gaussians
from .._density.surgery import halves, merged_with, put
from .._ground.derivatives import frozen
from .._variational.collocation import Collocation
from .._variational.fitting import fit, surplus
from .._variational.grid import Grid, log_density
from .._variational.system import System, mass_vectors
from .flow import Setting

FEWEST = 3  # components: one to split, and two to merge
_OFFSET = 0.5  # of each half, in standard deviations
_FITS = 4


def reseed(
    collocation: Collocation,
    t: Float[Array, ""],
    mixture: Gaussians,
    setting: Setting,
    allowance: Float[Array, ""],
    failures: Int[Array, ""],
) -> tuple[Gaussians, Bool[Array, ""]]:
    """Another mixture, and whether it is within `allowance` in L1 and has a smaller defect.

    After `failures` it tries the second choices in turn.
    """

    def examine(mixture: Gaussians) -> tuple[Grid, System, Float[Array, " P"]]:
        grid, target, _ = collocation.sample(t, frozen(mixture), setting.frame)
        system = grid.project(target).conserving(grid.mixture)
        return grid, system, grid.misfit(target, system.solve(grid.mixture, setting.epsilon))

    def original(points: Float[Array, "N P"]) -> Float[Array, " P"]:
        return log_density(mixture, points)

    grid, system, misfit = examine(mixture)
    blame = grid.shares * (grid.weights * misfit**2)
    parent = _pick(-jnp.sum(blame, axis=1), failures % 2)
    losses = _losses(system, grid.mixture, setting.epsilon / 10).at[parent].set(jnp.inf)
    spare = _pick(losses, failures // 2 % 2)

    merged, costs = merged_with(mixture, spare)
    partner = _pick(frozen(costs), 0)
    changed = put(mixture, partner, merged, partner)
    children = halves(changed, parent, _OFFSET * _direction(grid.z[parent], blame[parent]))
    changed = put(put(changed, parent, children, 0), spare, children, 1)
    changed = fit(changed, original, collocation.stencil, setting.epsilon, _FITS)

    new_grid, _, new_misfit = examine(changed)
    better = new_grid.norm(new_misfit) < 0.98 * grid.norm(misfit)
    return changed, better & (surplus(new_grid, original) < allowance)


def _pick(values: Float[Array, " K"], place: Int[Array, ""] | int) -> Int[Array, ""]:
    """The smallest, or the second smallest. Position settles near ties, so rounding does not."""
    values += 1e-6 * jnp.abs(values) * np.arange(1, len(values) + 1)
    first = jnp.argmin(values)
    return jnp.where(place == 0, first, jnp.argmin(values.at[first].set(jnp.inf)))


def _losses(system: System, mixture: Gaussians, epsilon: Float[Array, ""]) -> Float[Array, " K"]:
    """The squared error of dropping each component, once the others have made up for it."""
    count, n = len(mixture.log_weights), len(system.load)
    masses = mass_vectors(mixture, n)[1]
    lower = jnp.linalg.cholesky(system.regularised(mixture, epsilon) + jnp.outer(masses, masses))
    inverse = cho_solve((lower, True), jnp.eye(n)).reshape(count, n // count, count, -1)
    blocks = jnp.moveaxis(jnp.diagonal(inverse, axis1=0, axis2=2), -1, 0)
    # The first entry of a block's inverse is its last Cholesky pivot, taken in reverse order.
    return jnp.linalg.cholesky(blocks[:, ::-1, ::-1])[:, -1, -1] ** -2


def _direction(z: Float[Array, "N P"], blame: Float[Array, " P"]) -> Float[Array, " N"]:
    """The unit vector along which a component's part of the defect lies farthest out."""
    if len(z) == 1:
        return jnp.ones(1)
    direction = jnp.linalg.eigh((z * blame) @ z.T)[1][:, -1]
    return direction * jnp.sign(direction @ np.sqrt(np.arange(2, len(z) + 2)))
