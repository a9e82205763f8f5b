"""Linear solves with A."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._ground.backend import (
    AnyArray,
    constant,
    gmres,
    identity,
    lu_solver,
    namespace,
    run_sized,
    scan,
)
from .._ground.memory import fits_in_memory
from .._ground.progress import Progress
from .._math.quadrature import legendre_rule
from .box import Grid, Weights
from .steps import relaxed, safe_span, spectrum
from .terms import Diffusion
from .weak_form import WeakForm

Solver = Callable[[Weights], tuple[Weights, Float[AnyArray, ""]]]

# Sites up to which A is factorised. The first is for many solves, and for a variable with no
# noise, on which GMRES crawls.
MOST_DENSE = 12_000, 3000
_RESIDUAL = 1e-10  # of GMRES, which slow modes need
_MOST_ACROSS = 2000  # sites in a slice of a sparse lattice, up to which A is factorised
LEAK = 1e-15  # of the fastest rate


def is_banded(grid: Grid) -> bool:
    """Return whether A is sparse, and thin enough across its longest window to be factorised."""
    if namespace(grid.box) is not np or not grid.exact.any():
        return False
    across = grid.masses.size / (grid.exact[:, 0] * grid.masses.shape).max()
    if not grid.exact.all():  # Gaussians fill their part of each slice
        return across < _MOST_ACROSS / 4 and grid.masses.size > 1000
    return across < _MOST_ACROSS and fits_in_memory(10.0 * across * grid.masses.size)


def _is_dense(form: WeakForm, often: bool) -> bool:
    sites = form.undefined
    noisy = sum(type(term) is Diffusion for term in form.terms) == sites.ndim
    return sites.size <= MOST_DENSE[noisy and not often] and fits_in_memory(24 * sites.size**2)


def solver(
    form: WeakForm, grid: Grid, seed: Weights, bar: Progress | None, often: bool
) -> tuple[Solver, Float[AnyArray, ""]]:
    """Return a solver of `(seed massesᵀ − A/rate) c = b` that also says if it failed, and the rate.

    For b = seed, c is stationary. With ends that absorb, a seed of 0 gives the time spent inside.
    The solver may be wanted `often`, or only once or twice.
    """
    xp = namespace(grid.box)
    # States that no path reaches would make A singular. A leak as slow as rounding mends that.
    leak = LEAK * any(namespace(axis.exact) is not np or axis.exact for axis in grid.axes)
    if is_banded(grid):
        rate = spectrum(form)[0]
        direct = lu_solver(xp, leak * identity(xp, seed.size) - form.sparse() / rate)
        spread, masses = direct(seed.ravel()), grid.masses.ravel()

        def with_seed(b: Weights) -> tuple[Weights, Float[AnyArray, ""]]:
            """Add the seed's term by Sherman and Morrison's formula."""
            share = grid.mass(b) / (grid.mass(seed) or np.inf)
            c = direct((b - share * seed).ravel())
            c += spread * (share - masses @ c) / (1 + masses @ spread)
            return c.reshape(b.shape), np.zeros(())

        return with_seed, rate
    if _is_dense(form, often):
        rate = spectrum(form)[0]
        base = xp.outer(-rate * seed, grid.masses)
        base = base - leak * rate * np.eye(seed.size) if leak else base
        direct = lu_solver(xp, form.matrix(base))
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


def integrator(form: WeakForm, grid: Grid, bar: Progress | None) -> Solver:
    """Return a solver for `∫ exp(tA) b dt` over all time, which is `(−A)⁻¹b`."""
    xp = namespace(grid.box, form)
    solve, rate = solver(form, grid, xp.zeros(grid.masses.shape), bar, often=False)

    def integrated(b: Weights) -> tuple[Weights, Float[AnyArray, ""]]:
        if is_banded(grid) or _is_dense(form, often=False):
            return solve(b / rate)
        # GMRES sums over spans of 1/rate, so it needs the integral over the first. b may be stiff.
        shares, weights = legendre_rule(16)

        def add(total: Weights, node: tuple[Any, Any]) -> tuple[Weights, None]:
            part = run_sized(b.size, relaxed, form, node[0] ** 2 / rate, b)
            return total + 2 * node[0] * node[1] / rate * part, None

        return solve(scan(xp, add, xp.zeros(b.shape), (shares, weights))[0])

    return integrated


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
        # A lattice of few states has few modes. What is left then is rounding, and adds none.
        norm = xp.linalg.norm(rest + 1e-150)
        scale = xp.where(norm > 1e-14 * xp.linalg.norm(image + 1e-150), 1 / norm, 0)
        return basis + (rows == k + 1) * rest * scale, (image, failed)

    basis = (rows == 0) * first.ravel() / xp.linalg.norm(first.ravel())
    basis, (images, failed) = scan(xp, extend, basis, np.arange(count))
    return basis, images, failed.max()
