"""Linear solves with A."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._control import tuning
from .._density.lattice import outer
from .._ground.tracing import stop_gradient
from .._math.dense import LU
from .steps import safe_exponential, spectrum
from .weak_form import WeakForm, Weights

Solver = Callable[[Weights], tuple[Weights, Float[Array, ""]]]


def solver(form: WeakForm, seed: Weights) -> tuple[Solver, Float[Array, ""]]:
    """A solver of `(seed massesᵀ − A/rate) c = b` that also says if it failed, and that rate.

    For b = seed, c is stationary. With ends that absorb, a seed of 0 gives the time spent inside.
    """
    masses = outer([axis.masses for axis in form.axes])
    return (_direct if seed.size <= tuning.MOST_DENSE else _iterative)(form, masses, seed)


def _direct(form: WeakForm, masses: Weights, seed: Weights) -> tuple[Solver, Float[Array, ""]]:
    rate = spectrum(form)[0]
    matrix = jnp.outer(seed, masses) - form.matrix() / rate + jnp.diag(masses.ravel() == 0)
    factors = LU.of(matrix)

    def solve(b: Weights) -> tuple[Weights, Float[Array, ""]]:
        return factors.solve(lambda c: matrix @ c, b.ravel()).reshape(b.shape), jnp.zeros(())

    return solve, rate


def _iterative(form: WeakForm, masses: Weights, seed: Weights) -> tuple[Solver, Float[Array, ""]]:
    """The same by GMRES, with `exp(A/rate) − 1` for `A/rate`, which leaves only the slow modes."""
    later, h = safe_exponential(form)

    def apply(c: Weights) -> Weights:
        return seed * jnp.sum(masses * c) + c - later(c)

    def solve(b: Weights) -> tuple[Weights, Float[Array, ""]]:
        restart, restarts, tolerance = tuning.GMRES
        c, _ = jax.scipy.sparse.linalg.gmres(
            apply, b, tol=tolerance, restart=restart, maxiter=restarts, solve_method="incremental"
        )
        left = jnp.linalg.norm(stop_gradient(apply(c) - b)) / (jnp.linalg.norm(b) + 1e-300)
        return c, jnp.where(left < 100 * tolerance, 0, 1.0)

    return solve, 1 / h
