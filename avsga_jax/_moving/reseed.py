"""Moving a component from where it is least missed to where the equation is worst met."""

from functools import partial
from typing import Any, NamedTuple, Self

import equinox.internal as eqxi
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._density.gaussians import Gaussians
from .._ground.backend import AnyArray, choose, inverse, namespace
from .._ground.dense import one_by_one
from .._ground.devices import is_accelerated
from .._ground.tracing import attempt, stop_gradient
from .._math.triangular import cholesky
from .collocation import Collocation
from .cubature import Points, fit, log_density, surplus
from .frame import Frame
from .merging import least, relocate
from .system import System, masses_of

FEWEST = 3  # components: one to split, and two to merge


class Reseeding(NamedTuple):
    """When the next try is due, and what it takes from the last step."""

    wait: Int[AnyArray, ""]  # steps until it may be made
    failures: Int[AnyArray, ""]  # in a row
    due: Bool[AnyArray, ""]
    frame: Frame
    epsilon: Float[AnyArray, ""]
    allowance: Float[AnyArray, ""]  # the change that it may make, in L1

    @classmethod
    def fresh(cls, size: int) -> Self:
        never, zero = np.zeros((), int), np.zeros(())
        return cls(never, never, np.array(False), Frame.at_rest(size), zero, zero)

    def after(
        self, worthwhile: Array, frame: Frame, epsilon: Array, allowance: Array
    ) -> "Reseeding":
        """Return the state after a step, whose defect may have made a try `worthwhile`."""
        due = worthwhile & (self.wait <= 1)
        if is_accelerated():  # where a batch pays for any member's try, they wait for each other
            due &= eqxi.unvmap_any(due & (self.wait <= -3))
        wait = self.wait - (worthwhile | (self.wait > 1))
        return Reseeding(wait, self.failures, due, frame, epsilon, allowance)


def reseed_if_due(
    collocation: Collocation, t: Array, mixture: Gaussians, state: Reseeding, adjoint: Any
) -> tuple[Gaussians, Reseeding]:
    """Do as `reseed` does, within a traced step."""

    def tried(*arguments: Any) -> tuple[Any, Array]:
        changed, later = reseed(*arguments)
        return (changed, later), arguments[-1].due & (later.failures == 0)

    # Under `vmap` the branch is taken if any member needs it, and not at every step.
    (changed, later), better = jax.lax.cond(
        eqxi.unvmap_any(state.due),
        lambda: attempt(tried, (collocation, t, mixture, state), adjoint),
        lambda: ((mixture, state), False),
    )
    xp = namespace(better)
    return choose(xp, better, changed, mixture), choose(xp, state.due, later, state)


def reseed(
    collocation: Collocation, t: Float[AnyArray, ""], mixture: Gaussians, state: Reseeding
) -> tuple[Gaussians, Reseeding]:
    """Try another mixture, and keep it if it is within the allowance and has a smaller defect.

    After a failure it waits longer, and tries the second choices in turn.
    """
    xp, epsilon, failures = namespace(mixture, state), state.epsilon, state.failures

    def examine(mixture: Gaussians) -> tuple[Points, System, Float[AnyArray, " P"]]:
        sample = collocation.sample(t, stop_gradient(mixture), state.frame)
        points, target = sample.points, sample.target
        system = points.project(target).conserving(points.mixture)
        return points, system, points.misfit(target, system.solve(points.mixture, epsilon))

    points, system, misfit = examine(mixture)
    blame = points.shares * (points.weights * misfit**2)
    parent = least(-blame.sum(axis=1), failures % 2)
    losses = _losses(system, points.mixture, epsilon / 10)
    spare = least(xp.where(np.arange(len(losses)) == parent, np.inf, losses), failures // 2 % 2)

    # Half a standard deviation parts the two halves, and a few steps still refit them.
    changed, _ = relocate(mixture, spare, parent, _direction(points.z[parent], blame[parent]) / 2)
    original = partial(log_density, mixture)
    changed = fit(changed, original, collocation.cubature, epsilon, steps=4)

    new_points, _, new_misfit = examine(changed)
    better = new_points.norm(new_misfit) < 0.98 * points.norm(misfit)  # by more than rounding
    better &= surplus(new_points, original) < state.allowance
    failures = xp.where(better, 0, failures + 1)
    wait = xp.minimum(2 + failures**2 // 2, 16)  # a try costs as much as several steps
    later = state._replace(wait=wait, failures=failures, due=np.array(False))
    return choose(xp, better, changed, mixture), later


def _losses(system: System, mixture: Gaussians, epsilon: AnyArray) -> Float[AnyArray, " K"]:
    """Return the squared error of dropping each component, once the others have made up for it."""
    count, n = mixture.count, len(system.load)
    masses = masses_of(mixture, n)

    def losses(matrix: Float[AnyArray, "n n"]) -> Float[AnyArray, " K"]:
        blocks = inverse(namespace(matrix), matrix).reshape(count, n // count, count, -1)
        # The first entry of a block's inverse is its last Cholesky pivot, taken in reverse order.
        return cholesky(blocks.diagonal(0, 0, 2).T[:, ::-1, ::-1])[:, -1, -1] ** -2

    matrix = stop_gradient(system.regularised(mixture, epsilon) + masses[:, None] * masses)
    return losses(matrix) if namespace(matrix) is np else one_by_one(losses)(matrix)


def _direction(z: Float[AnyArray, "N P"], blame: Float[AnyArray, " P"]) -> Float[AnyArray, " N"]:
    """Return the unit vector along which a component's part of the defect lies farthest out."""
    if len(z) == 1:
        return np.ones(1)
    xp = namespace(z, blame)
    direction = xp.linalg.eigh(xp.nan_to_num((z * blame) @ z.T))[1][:, -1]
    return direction * xp.sign(direction @ np.sqrt(np.arange(2, len(z) + 2)))
