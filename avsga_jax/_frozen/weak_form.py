"""The operator A on a lattice, as a sum of terms."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import issparse

from .._density.lattice import along
from .._ground.backend import AnyArray, add_diagonal, constant, identity, maxima, namespace
from .axes import Axis
from .box import Weights
from .jumps import Jumps
from .terms import Diffusion, Drift, Matrices, Term
from .transfers import sparse_matrix


class WeakForm(NamedTuple):
    """A at one time, or with a leading axis for several."""

    axes: tuple[Axis, ...]
    terms: tuple[Term, ...]
    jumps: Jumps | None
    undefined: Bool[AnyArray, "*sites"]  # the model is not finite here, or the process cannot be
    # Their sums with c are what leaves by each absorbing end in unit time, and then the mass.
    probes: Float[AnyArray, "..."] | None

    def product(self, scale: Any = 1.0, shift: Any = 0.0) -> Callable[[Weights], Weights]:
        """Return the function `c ↦ scale · (A + shift) c`."""
        parts = [_product(term.matrices(self.axes), scale * term.values) for term in self.terms]
        parts += [self.jumps.product(scale)] if self.jumps else []

        def apply(c: Weights) -> Weights:
            total = scale * shift * c
            for part in parts:
                total += part(c)
            return total

        return apply

    def at(self, stage: Any) -> Self:
        """Return the form at one of its times."""
        xp = namespace(self.undefined, stage)

        def own(values: AnyArray) -> AnyArray:
            return values[0] if len(values) == 1 else xp.asarray(values)[stage]

        terms = tuple(replace(term, values=own(term.values)) for term in self.terms)
        probes = None if self.probes is None else own(self.probes)
        return self._replace(terms=terms, jumps=self.jumps and self.jumps.at(stage), probes=probes)

    def during(self, stages: AnyArray) -> Self:
        """Return a form without jumps at several of its times."""
        xp = namespace(self.undefined, stages)

        def own(values: AnyArray) -> AnyArray:
            return values if len(values) == 1 else xp.asarray(values)[stages]

        terms = tuple(replace(term, values=own(term.values)) for term in self.terms)
        return self._replace(terms=terms, probes=None if self.probes is None else own(self.probes))

    def drift(self, i: int) -> Any:
        """Return fᵢ, with the jumps' mean step in unit time."""
        own = sum(t.values for t in self.terms if isinstance(t, Drift) and t.i == i)
        return own + self.jumps.drift(i) if self.jumps else own

    def diffusion(self, i: int) -> Any:
        """Return Dᵢᵢ, with half the jumps' mean square in unit time."""
        own = sum(t.values for t in self.terms if isinstance(t, Diffusion) and t.i == i)
        return own + self.jumps.diffusion(i) if self.jumps else own

    def currents(self, c: Weights) -> list[Weights]:
        """Return `fP − ∇·(DP)` along each axis."""
        parts = [(t.i, _product(t.current(self.axes), t.values)(c)) for t in self.terms]
        return [sum(part for k, part in parts if k == i) for i in range(c.ndim)]

    def matrix(self, base: Any = 0.0) -> Float[AnyArray, "n n"]:
        """Return A itself, for a small lattice, added to a `base`, which may be changed."""
        xp, shape = namespace(self.undefined), self.undefined.shape
        total = base.reshape(*shape, *shape) if np.ndim(base) else xp.zeros((*shape, *shape))
        for term in self.terms:
            block, own = term.values, term.matrices(self.axes)
            for i, matrix in own.items():
                others = [k for k in range(total.ndim) if k % len(shape) != i]
                block = block * xp.expand_dims(matrix, others)
            block = block.reshape(*[1] * (total.ndim - block.ndim), *block.shape)
            total = add_diagonal(xp, total, block, [i for i in range(len(shape)) if i not in own])
        return (self.jumps.add_to(total) if self.jumps else total).reshape(self.undefined.size, -1)

    def sparse(self) -> Any:
        """Return A as a sparse matrix."""
        shape, total = self.undefined.shape, self.jumps.sparse() if self.jumps else 0
        for term in self.terms:
            pairs = term.matrices(self.axes).items()
            own = {
                i: np.expand_dims(m, [1 + k for k in range(len(shape)) if k != i]) for i, m in pairs
            }
            total += sparse_matrix(own, shape) * np.broadcast_to(term.values, shape).ravel()
        return total

    def on_line(self) -> tuple[list[tuple[list[Any], Float[AnyArray, "times _"]]], Any]:
        """In one variable, return each term's matrices and values, and the unit matrix."""
        jumps, count = list(self.jumps.on_line()) if self.jumps else [], self.undefined.size
        is_sparse = any(issparse(matrices[0]) for matrices, _ in jumps)
        unit = identity(np, count) if is_sparse else np.eye(count)
        return [([t.matrices(self.axes).get(0, unit)], t.values) for t in self.terms] + jumps, unit

    def in_full(self) -> "InFull":
        return InFull(*self)

    def transposed(self) -> "Transposed":
        return Transposed(*self)

    def rates(self) -> tuple[AnyArray, AnyArray]:
        """Return Gershgorin's bounds at each site on how fast A turns c, and damps it."""
        xp, last = namespace(self.undefined), len(self.axes) - 1
        ks = [axis.wavenumbers.reshape(-1, *[1] * (last - i)) for i, axis in enumerate(self.axes)]
        parts = [term.rates(ks) for term in self.terms]
        parts.append(self.jumps.bounds(ks) if self.jumps else (0.0, 0.0))
        turning, damping = map(sum, zip(*parts, strict=True))
        return constant(xp, (turning, damping))

    def slowed(self, masses: Weights, tau: AnyArray) -> tuple[Self, tuple[AnyArray, AnyArray]]:
        """Return the form with the drift cut off in empty corners, and its fastest `rates` then."""
        xp, (turning, damping) = namespace(self.undefined), self.rates()
        peak, ripple, fastest, damping = maxima(xp, masses, -masses, turning, damping)
        if self.jumps:  # they reach an empty corner within a step
            return self, (fastest, damping)
        occupied = masses > xp.maximum(0.01 * tau * peak, 2 * ripple)
        limit = xp.minimum(1.5 * maxima(xp, occupied * turning)[0], fastest) + 1e-300
        factor = limit / xp.maximum(turning, limit)
        terms = (
            replace(t, values=factor * t.values) if isinstance(t, Drift) else t for t in self.terms
        )
        return self._replace(terms=tuple(terms)), (limit, damping)


class InFull(WeakForm):
    """A for weights that are no smooth density, and so cannot tell which corners are empty."""

    def slowed(self, masses: Weights, tau: AnyArray) -> tuple[Self, tuple[AnyArray, AnyArray]]:
        fastest, damping = maxima(namespace(self.undefined), *self.rates())
        return self, (fastest + 1e-300, damping)


class Transposed(InFull):
    """Aᵀ, the operator of the backward equation."""

    def product(self, scale: Any = 1.0, shift: Any = 0.0) -> Callable[[Weights], Weights]:
        terms = [(term.matrices(self.axes).items(), scale * term.values) for term in self.terms]

        def apply(u: Weights) -> Weights:
            total = scale * shift * u + (scale * self.jumps.pulled_back(u) if self.jumps else 0)
            for matrices, values in terms:
                total += values * reduce(lambda u, m: along(m[0], m[1].T, u), matrices, u)
            return total

        return apply

    def matrix(self, base: Any = 0.0) -> Float[AnyArray, "n n"]:
        return super().matrix(base.T if np.ndim(base) else base).T

    def sparse(self) -> Any:
        return super().sparse().T

    def on_line(self) -> tuple[list[tuple[list[Any], Float[AnyArray, "times _"]]], Any]:
        """The values come after the matrices here, so each stage's matrix is formed."""
        terms, unit = super().on_line()
        count = max(len(part) for term in terms for part in term)
        stages = [
            reduce(add, (m[k % len(m)] * values[k % len(values)] for m, values in terms)).T
            for k in range(count)
        ]
        return [(stages, np.ones((1, self.undefined.size)))], unit


def _product(matrices: Matrices, values: AnyArray) -> Callable[[Weights], Weights]:
    """Return the function that multiplies by the values, and then by the matrices."""
    steady = values.size == 1 and bool(matrices)
    if steady:  # a pass over a matrix is cheaper than one over the sites
        matrices = matrices | {(i := min(matrices)): values.reshape(()) * matrices[i]}
    by_columns = {i: m.T.copy().T for i, m in matrices.items()}  # as BLAS is quickest

    def apply(c: Weights) -> Weights:
        c = c if steady else values * c
        for i, matrix in by_columns.items():
            c = along(i, matrix, c)
        return c

    return apply
