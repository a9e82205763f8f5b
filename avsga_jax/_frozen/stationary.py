"""The stationary density as the null vector of A, in a closed box that holds every well.

With ends that absorb, the same solve gives the time spent at each place by paths from the wells.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._control import tuning
from .._control.results import Code, Result, first_of
from .._control.wells import Landscape
from .._density.gaussians import Gaussians
from .._density.lattice import Plan, outer
from .._ground.checks import under_trace
from .._ground.tracing import stop_gradient
from .._model.ends import behaviour
from .._model.operator import Operator
from . import box as boxes
from .axes import Box, Variable, variables
from .linear import solver
from .mixture import Conversion
from .propagator import Record
from .start import weights_of
from .weak_form import WeakForm, Weights, l1_norm


class Settled(NamedTuple):
    record: Record  # its `lost` is the mass at the faces, and what the linear solve left undone
    c: Weights
    solved: Box  # in which c lies
    hopping: Float[Array, ""]  # about the time that the wells take to reach their weights
    box: Box  # that would suit it
    fits: Bool[Array, ""]  # that is the box that it was solved in


class Search(eqx.Module):
    operator: Operator
    variables: tuple[Variable, ...]
    conversion: Conversion
    wells: Gaussians  # with equal weights

    @classmethod
    def of(cls, operator: Operator, landscape: Landscape, plan: Plan, tau: float) -> Self:
        wells = landscape.mixture()
        ends = behaviour(operator, jnp.zeros(()), operator.coordinates.to_user(wells.means[0]))
        lattice = variables(operator, ends, plan.sites, plan.sites, closed=True)
        return cls(operator, lattice, Conversion.of(lattice, plan.shape, tau), wells)

    def verdict(self, landscape: Landscape, settled: Settled) -> Code:
        record = settled.record
        return first_of(
            (landscape.result != Result.OK, landscape.result),
            (sum(v.holds.sum() for v in self.variables) > 0, Result.HELD),
            (~jnp.isfinite(record.misfit), Result.NOT_FOUND),
            (record.roughness.max() > tuning.MOST_ROUGHNESS, Result.TOO_COARSE),
            (~settled.fits & (record.lost > tuning.MOST_UNDETECTED), Result.SPREADS),
        )

    def settle(self, box: Box | None = None) -> Settled:
        """Solve, refit the box, and so on until it stays."""
        box = _around(self.variables, self.wells, tuning.FIRST_REACH) if box is None else box
        if not under_trace(self):
            for _ in range(tuning.MOST_BOXES):
                settled = self._solve(box)
                if settled.fits:
                    break
                box = settled.box
            return settled

        def refit(state: tuple[Any, ...]) -> tuple[Any, ...]:
            settled = stop_gradient(self)._solve(state[0])
            return settled.box, settled.fits, state[2] + 1

        def unsettled(state: tuple[Any, ...]) -> Array:
            return ~state[1] & (state[2] < tuning.MOST_BOXES - 1)

        return self._solve(jax.lax.while_loop(unsettled, refit, (box, False, 0))[0])

    @eqx.filter_jit
    def _solve(self, box: Box) -> Settled:
        variables, axes = self.variables, boxes.axes_in(self.variables, box)
        form = WeakForm.of(self.operator.in_user_variables(), variables, axes, jnp.zeros(()))
        masses = outer([axis.masses for axis in axes])
        seed = stop_gradient(weights_of(self.wells, self.operator.coordinates, variables, axes))
        seed /= jnp.sum(masses * seed)
        solve, rate = solver(form, seed)
        c, undone = solve(seed)
        several = jnp.sum(self.wells.weights > 0) > 1
        hopping = l1_norm(axes, solve(stop_gradient(several * (seed - c)))[0]) / rate

        c /= jnp.sum(masses * c)
        roughness = boxes.roughness(axes, c)
        lost = boxes.escaping(variables, box, c).sum() + undone
        mixture, misfit = self.conversion(variables, axes, c)
        record = Record(mixture, *stop_gradient((roughness, lost, misfit)))
        outline = boxes.Outline.of(axes, c, tuning.FAINTEST * self.conversion.tau)
        new = self._refitted(box, outline, roughness.max() < tuning.MOST_ROUGHNESS, several)
        return Settled(record, c, box, hopping, new, jnp.all(new == box))

    def _refitted(self, box: Box, outline: boxes.Outline, resolved: Array, several: Array) -> Box:
        """A density that is all ripple says only that the box is too wide, not where it lies."""
        variables, middle = self.variables, box.mean(axis=1, keepdims=True)
        core = jnp.where(several, boxes.around(variables, self.wells, 1.0), jnp.nan)
        outline = outline._replace(wide=boxes.union(outline.wide, core))
        fitted = boxes.refitted(variables, box, outline, tuning.STATIONARY_GROWTH)
        smaller = boxes.union(middle + tuning.SHRINKING * (box - middle), core)
        return jnp.where(resolved, fitted, boxes.within_walls(variables, smaller))


_around = eqx.filter_jit(boxes.around)
