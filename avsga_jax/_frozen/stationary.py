"""The stationary density as the null vector of A, in a closed box that holds every well."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float

from .._control import tuning
from .._density.gaussians import Gaussians
from .._density.lattice import outer
from .._ground.checks import is_traced
from .._ground.tracing import stop_gradient
from .._model.operator import Operator
from . import box as boxes
from .axes import Box, Variable
from .mixture import Conversion
from .propagator import Record, exponential, spectrum
from .start import weights_of
from .weak_form import WeakForm, Weights, l1_norm


class Settled(NamedTuple):
    record: Record  # its `lost` is the mass at the faces, and what the linear solve left undone
    hopping: Float[Array, ""]  # about the time that the wells take to reach their weights
    box: Box  # that would suit it
    fits: Bool[Array, ""]  # that is the box that it was solved in


class Search(eqx.Module):
    operator: Operator
    variables: tuple[Variable, ...]
    conversion: Conversion
    wells: Gaussians  # with equal weights

    def settle(self, box: Box | None = None) -> Settled:
        """Solve, refit the box, and so on until it stays."""
        box = _around(self.variables, self.wells, tuning.FIRST_REACH) if box is None else box
        if not is_traced(self, jnp.zeros(())):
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
        solver = _direct if seed.size <= tuning.MOST_DENSE else _iterative
        solve, rate = solver(form, masses, seed)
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
        return Settled(record, hopping, new, jnp.all(new == box))

    def _refitted(self, box: Box, outline: boxes.Outline, resolved: Array, several: Array) -> Box:
        """A density that is all ripple says only that the box is too wide, not where it lies."""
        variables, middle = self.variables, box.mean(axis=1, keepdims=True)
        core = jnp.where(several, boxes.around(variables, self.wells, 1.0), jnp.nan)
        outline = outline._replace(wide=_union(outline.wide, core))
        fitted = boxes.refitted(variables, box, outline, tuning.STATIONARY_GROWTH)
        smaller = _union(middle + tuning.SHRINKING * (box - middle), core)
        return jnp.where(resolved, fitted, boxes.within_walls(variables, smaller))


_around = eqx.filter_jit(boxes.around)
_Solver = Callable[[Weights], tuple[Weights, Float[Array, ""]]]


def _union(a: Box, b: Box) -> Box:
    return jnp.where(np.array([True, False]), jnp.fmin(a, b), jnp.fmax(a, b))


def _direct(form: WeakForm, masses: Weights, seed: Weights) -> tuple[_Solver, Float[Array, ""]]:
    """A solver of `(seed massesᵀ − A/rate) c = b`, and that rate. For b = seed, c is stationary."""
    rate = spectrum(form)[0]
    matrix = jnp.outer(seed, masses) - form.matrix() / rate
    factors = lu_factor(stop_gradient(matrix))

    def solve(b: Weights) -> tuple[Weights, Float[Array, ""]]:
        c = jax.lax.custom_linear_solve(
            lambda c: matrix @ c,
            b.ravel(),
            lambda _, b: lu_solve(factors, b),
            lambda _, b: lu_solve(factors, b, trans=1),
        )
        return c.reshape(b.shape), jnp.zeros(())

    return solve, rate


def _iterative(form: WeakForm, masses: Weights, seed: Weights) -> tuple[_Solver, Float[Array, ""]]:
    """The same by GMRES, with `exp(A/rate) − 1` for `A/rate`, which leaves only the slow modes."""
    alpha, beta = spectrum(form)
    h = tuning.FABER_TERMS / (alpha + 3 * beta)

    def apply(c: Weights) -> Weights:
        later = jax.lax.scan(lambda c, _: (exponential(form, h, c)[0], None), c, length=4)[0]
        return seed * jnp.sum(masses * c) + c - later

    def solve(b: Weights) -> tuple[Weights, Float[Array, ""]]:
        restart, restarts, tolerance = tuning.GMRES
        c, _ = jax.scipy.sparse.linalg.gmres(
            apply, b, tol=tolerance, restart=restart, maxiter=restarts, solve_method="incremental"
        )
        left = jnp.linalg.norm(stop_gradient(apply(c) - b)) / (jnp.linalg.norm(b) + 1e-300)
        return c, jnp.where(left < 100 * tolerance, 0, 1.0)

    return solve, 1 / (4 * h)
