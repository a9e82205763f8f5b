"""Linear solves with A."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._ground.backend import AnyArray, constant, gmres, lu_solver, namespace, run_sized, scan
from .._ground.memory import fits_in_memory
from .._ground.progress import Progress
from .box import Grid, Weights
from .steps import relaxed, safe_span, spectrum
from .terms import Diffusion
from .weak_form import WeakForm

Solver = Callable[[Weights], tuple[Weights, Float[AnyArray, ""]]]

# Sites up to which A is factorised. The first is for many solves, and for a variable with no
# noise, on which GMRES crawls.
_MOST_DENSE = 12_000, 3000
_RESIDUAL = 1e-10  # of GMRES, which slow modes need


def solver(
    form: WeakForm, grid: Grid, seed: Weights, bar: Progress | None, often: bool
) -> tuple[Solver, Float[AnyArray, ""]]:
    """Return a solver of `(seed massesᵀ − A/rate) c = b` that also says if it failed, and the rate.

    For b = seed, c is stationary. With ends that absorb, a seed of 0 gives the time spent inside.
    The solver may be wanted `often`, or only once or twice.
    """
    xp = namespace(grid.box)
    noisy = sum(isinstance(term, Diffusion) for term in form.terms) == seed.ndim
    if seed.size <= _MOST_DENSE[noisy and not often] and fits_in_memory(24 * seed.size**2):
        rate = spectrum(form)[0]
        direct = lu_solver(xp, form.matrix(xp.outer(-rate * seed, grid.masses)))
        return lambda b: (direct(-rate * b.ravel()).reshape(b.shape), xp.zeros(())), rate
    h = safe_span(form)

    def apply(c: Weights) -> Weights:
        """With `exp(A/rate) − 1` in place of `A/rate`, only the slow modes are left to GMRES."""
        if bar is not None and bar.expired:
            raise TimeoutError
        return seed * grid.mass(c) + c - run_sized(c.size, relaxed, form, h, c)

    def iterative(b: Weights) -> tuple[Weights, Float[AnyArray, ""]]:
        c = gmres(xp, apply, b, _RESIDUAL, 200)
        left = xp.linalg.norm(constant(xp, apply(c) - b).ravel())
        return c, 1.0 * ~(left <= 100 * _RESIDUAL * xp.linalg.norm(constant(xp, b).ravel()))

    return iterative, 1 / h


def slow_modes(
    solve: Solver, rate: AnyArray, first: Weights, count: int
) -> tuple[Float[AnyArray, "count sites"], Float[AnyArray, "count sites"], Float[AnyArray, ""]]:
    """Return Arnoldi's basis for `−A⁻¹` from `first`, the images of that, and if a solve failed."""
    xp, rows = namespace(first), np.arange(count)[:, None]

    def extend(basis: AnyArray, k: Any) -> tuple[AnyArray, tuple[AnyArray, AnyArray]]:
        image, failed = solve(basis[k].reshape(first.shape))
        image = rest = image.ravel() / rate
        for _ in range(2):
            rest = rest - basis @ rest @ basis
        return basis + (rows == k + 1) * rest / xp.linalg.norm(rest), (image, failed)

    basis = (rows == 0) * first.ravel() / xp.linalg.norm(first.ravel())
    basis, (images, failed) = scan(xp, extend, basis, np.arange(count))
    return basis, images, failed.max()
