"""The eigenvalues and eigenvectors of A, about the stationary density.

A small lattice is diagonalised whole. On a larger one A is projected first, on a Krylov subspace of
`exp(hA)` for the slow modes and one of A itself for the fast. This runs on the host, since JAX
finds the eigenvalues of such a matrix nowhere else.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float
from scipy.sparse import diags_array

from .._density.lattice import along
from .._ground.backend import run_sized
from .._ground.progress import Progress
from .._model.coordinates import outwards
from .._model.operator import Operator
from .linear import Solver
from .steps import relaxed, safe_span
from .weak_form import WeakForm

Vectors = Float[np.ndarray, "vectors sites"]

_MOST_DIAGONALISED = 800  # sites, up to which all of A is; past that only a Krylov subspace
_FAST_POWERS, _SLOW_POWERS = 12, (30, 60, 120, 240, 480)  # of A, and of exp(hA), for each vector


class Sampled(NamedTuple):
    """The stationary state at the sites, with its operator."""

    operator: Operator  # in the user's variables
    form: WeakForm
    u: Float[np.ndarray, "sites N"]  # those variables
    slopes: Float[np.ndarray, "sites N"]  # of each, along its axis
    masses: Float[np.ndarray, " sites"]
    c: Float[np.ndarray, " sites"]
    bar: Progress | None
    solve: Solver | None  # with A, if that is quick

    @property
    def conserves(self) -> bool:
        return self.form.probes is None

    @property
    def x(self) -> Float[np.ndarray, "sites N"]:
        return outwards(self.operator.frame(np.zeros(())), self.operator.lifted(self.u))

    def massless(self, vectors: Vectors) -> Vectors:
        """Return them without the stationary mode, if there is one."""
        return vectors - np.outer(vectors @ self.masses, self.c) if self.conserves else vectors

    def roughness(self, vectors: Any) -> Float[np.ndarray, "vectors N"]:
        shape, size = self.form.undefined.shape, np.abs(vectors) @ self.masses
        shaped, parts = vectors.reshape(-1, *shape), enumerate(self.form.axes)
        rough = (  # all that a window can miss lies past its faces
            along(i + 1, diags_array(axis.free @ axis.faces) if axis.exact else axis.rough, shaped)
            for i, axis in parts
        )
        return np.stack([np.abs(r.reshape(vectors.shape)) @ self.masses / size for r in rough], 1)


class Modes(NamedTuple):
    """`−A ≈ basisᵀ · turn · diag(rates) · turn⁻¹ · basis`."""

    rates: Complex[np.ndarray, " m"]
    turn: Complex[np.ndarray, "m m"]
    basis: Float[np.ndarray, "m sites"]
    residuals: Float[np.ndarray, " m"]  # of each mode, over its rate


def modes_of(state: Sampled, starts: Vectors) -> Iterator[Modes]:
    """Yield the modes on larger and larger subspaces."""
    form, shape, h = state.form, state.form.undefined.shape, safe_span(state.form)
    if len(state.c) <= _MOST_DIAGONALISED / (1 if state.solve is None else 4):
        reached = np.eye(len(state.c))[
            (state.c != 0) & ~(form.undefined.ravel() & bool(form.jumps))
        ]
        basis = (
            scipy.linalg.null_space((reached @ state.masses)[None] * state.conserves).T @ reached
        )
        yield _diagonalised(basis, basis @ form.matrix().T)
        return

    product = form.product()

    def apply(c: np.ndarray) -> np.ndarray:
        return product(c.reshape(shape)).ravel()

    def advance(c: np.ndarray) -> np.ndarray:
        if state.bar is not None and state.bar.expired:
            raise TimeoutError
        if state.solve is not None:
            return state.solve(c.reshape(shape))[0].ravel()
        for _ in range(4):
            c = run_sized(c.size, relaxed, form, h, c.reshape(shape))
        return c.ravel()

    fast, slow = (_Krylov(state, step, starts) for step in (apply, advance))
    fast.grow(_FAST_POWERS)
    for powers in _SLOW_POWERS:
        slow.grow(powers // (1 if state.solve is None else 5))
        basis = _extended(slow.basis, fast.basis)
        yield _diagonalised(basis, np.stack(list(map(apply, basis))))


def _diagonalised(basis: Vectors, images: Vectors) -> Modes:
    small = basis @ images.T
    rates, turn = np.linalg.eig(-small)
    rest = images - small.T @ basis
    misses = np.sqrt(np.abs(np.sum(turn.conj() * (rest @ rest.T @ turn), axis=0)))
    floor = 1e-6 * np.abs(rates).max()  # what rounding and open faces leave
    return Modes(rates.astype(complex), turn, basis, misses / (np.abs(rates) + floor))


class _Krylov:
    """An orthonormal basis of some vectors, and of what a step makes of them again and again."""

    def __init__(
        self, state: Sampled, step: Callable[[np.ndarray], np.ndarray], starts: Vectors
    ) -> None:
        self.state, self.step, self.powers, self.done = state, step, 1, 0
        self.basis = _extended(starts[:0], state.massless(starts))

    def grow(self, powers: int) -> None:
        for _ in range(self.powers, powers):
            images: Any = [self.step(v) for v in self.basis[self.done :]]
            images = self.state.massless(np.reshape(images, (-1, len(self.state.c))))
            self.done, self.basis = len(self.basis), _extended(self.basis, images)
        self.powers = powers


def _extended(basis: Vectors, vectors: Float[np.ndarray, "_ sites"]) -> np.ndarray:
    """Return the basis with each of the vectors that is new to it."""
    whole, count = np.concatenate([basis, vectors]), len(basis)
    for vector in vectors:
        rest = vector
        for _ in range(2):
            rest = rest - whole[:count] @ rest @ whole[:count]
        if (norm := np.linalg.norm(rest)) > 1e-9 * np.linalg.norm(vector):
            whole[count], count = rest / norm, count + 1
    return whole[:count]
