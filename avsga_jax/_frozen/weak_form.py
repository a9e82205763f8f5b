"""The operator A on a lattice, as a sum of terms. This is the only place that sees the model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from .._density.lattice import along, outer
from .._ground.backend import AnyArray, add_diagonal, constant, maxima, namespace
from .._model.operator import Operator
from .axes import Axis
from .box import Grid, Weights
from .terms import CrossDiffusion, Diffusion, Drift, Matrices, Term, Upwind
from .variables import OUTWARDS, Variable, Walled


class WeakForm(NamedTuple):
    """A at one time, or with a leading axis for several."""

    axes: tuple[Axis, ...]
    terms: tuple[Term, ...]  # the drifts come first
    undefined: Bool[AnyArray, "*sites"]  # the model is not finite here, and is taken to be still
    # Their sums with c are what leaves by each absorbing end in unit time, and then the mass.
    probes: Float[AnyArray, "..."] | None

    def product(self, scale: Any = 1.0, shift: Any = 0.0) -> Callable[[Weights], Weights]:
        """Return the function `c ↦ scale · (A + shift) c`."""
        parts = [_product(term.matrices(self.axes), scale * term.values) for term in self.terms]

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
        return self._replace(terms=terms, probes=None if self.probes is None else own(self.probes))

    def diffusion(self, i: int) -> Any:
        """Return Dᵢᵢ."""
        return sum(t.values for t in self.terms if isinstance(t, Diffusion) and t.i == i)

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
            total = add_diagonal(xp, total, block, [i for i in range(len(shape)) if i not in own])
        return total.reshape(self.undefined.size, -1)

    def rates(self) -> tuple[AnyArray, AnyArray]:
        """Return Gershgorin's bounds at each site on how fast A turns c, and damps it."""
        last = len(self.axes) - 1
        ks = [abs(axis.laplacian).sum(axis=0) ** 0.5 for axis in self.axes]
        ks = [k.reshape(-1, *[1] * (last - i)) for i, k in enumerate(ks)]
        turning, damping = map(sum, zip(*(term.rates(ks) for term in self.terms), strict=True))
        return constant(namespace(self.undefined), (turning, damping))

    def slowed(self, masses: Weights, tau: AnyArray) -> tuple[Self, tuple[AnyArray, AnyArray]]:
        """Return the form with the drift cut off in empty corners, and its fastest `rates` then."""
        xp, (turning, damping), size = namespace(self.undefined), self.rates(), len(self.axes)
        peak, ripple, fastest, damping = maxima(xp, masses, -masses, turning, damping)
        occupied = masses > xp.maximum(0.01 * tau * peak, 2 * ripple)
        limit = xp.minimum(1.5 * maxima(xp, occupied * turning)[0], fastest) + 1e-300
        factor = limit / xp.maximum(turning, limit)
        drifts = (replace(term, values=factor * term.values) for term in self.terms[:size])
        return self._replace(terms=(*drifts, *self.terms[size:])), (limit, damping)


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


class Assembler:
    """Makes the weak form of one model on any grid, by Itô's formula for each axis's coordinate."""

    def __init__(self, operator: Operator, variables: Sequence[Variable], tau: AnyArray) -> None:
        plain, pattern = operator.in_user_variables(), operator.noise_pattern
        self.variables, self.exits, self._tau = variables, operator.geometry.exits, tau
        self._fields, self._additive = plain.fields(), plain.additive
        # The noises that each two variables share, where the formula lets them share any.
        pairs = np.argwhere(np.tril(pattern @ pattern.T)).tolist()
        self._shared = {(i, k): np.flatnonzero(pattern[i] & pattern[k]) for i, k in pairs}

    def charts(self, grid: Grid) -> list[tuple[Any, ...]]:
        """Return each x, its slope along an axis of length 1 and its bend in z, to broadcast."""
        last, charts = len(grid.axes) - 1, []
        for i, (variable, axis) in enumerate(zip(self.variables, grid.axes, strict=True)):
            x, slope, bend = variable.chart(axis.nodes[(..., *[None] * (last - i))])
            charts.append((x, slope * grid.lengths[i], bend))
        return list(zip(*charts, strict=True))

    def __call__(self, grid: Grid, ts: Float[AnyArray, " times"], speeds: Any = 0.0) -> WeakForm:
        """In one variable the grid may differ between the times, and its nodes have `speeds`."""
        xp, (drifts, diffusion) = namespace(grid.box), self._coefficients(grid, ts)
        if len(drifts) == 1:
            drift = self._capped(grid, drifts[0], diffusion[0, 0]) if self.exits else drifts[0]
            drifts = [drift - speeds]
        undefined = ~xp.isfinite(sum(diffusion.values(), sum(drifts, 0 * grid.masses)))

        def defined(values: AnyArray) -> AnyArray:
            if values[0].size == 1:
                return xp.where(xp.isfinite(values), values, 0)
            return xp.where(undefined, 0, values)

        terms: list[Term] = [Drift(xp.where(undefined, 0, f), i) for i, f in enumerate(drifts)]
        for (i, k), d in zip(diffusion, map(defined, diffusion.values()), strict=True):
            crossed = CrossDiffusion(d, i, k), CrossDiffusion(d, k, i)
            terms += [Diffusion(d, i)] if i == k else crossed
        if len(drifts) == 1 and isinstance(variable := self.variables[0], Walled):
            for _, side in self.exits:
                leaving = variable.vanishes[side] & (OUTWARDS[side] * terms[0].values[:, -side] > 0)
                if xp is not np or (leaving.any() and not grid.axes[0].free[side]):
                    terms.append(Upwind(leaving[:, None] * terms[0].values, 0, side))
        return WeakForm(grid.axes, tuple(terms), undefined.any(axis=0), self._probes(grid, terms))

    def _coefficients(
        self, grid: Grid, ts: Float[AnyArray, " times"]
    ) -> tuple[list[AnyArray], dict[tuple[int, int], AnyArray]]:
        """Return each fᵢ and Dᵢₖ at the times and the sites, in a box of length 1."""
        xp, shape, (xs, slopes, bends) = namespace(grid.box), grid.masses.shape, self.charts(grid)
        points = xp.stack(xp.broadcast_arrays(*xs)).reshape(len(xs), -1) if xs[1:] else xs[0][None]
        drift, noise = self._fields(ts, points)
        drift, noise = (
            x.reshape(*x.shape[:-1], *(shape if x.shape[-1] > 1 else [1] * len(shape)))
            for x in (drift, noise[..., :1] if self._additive else noise)
        )
        # The sums are written out, since a matrix product at each of many points would not fuse.
        diffusion = {
            (i, k): sum(noise[i, j] * noise[k, j] for j in js) / (2 * slopes[i] * slopes[k])
            for (i, k), js in self._shared.items()
        }
        drifts = [drift[i] / slope for i, slope in enumerate(slopes)]
        for i, bend in enumerate(bends):
            if (i, i) in diffusion and (namespace(bend) is not np or np.any(bend)):
                drifts[i] = drifts[i] - bend * grid.lengths[i] * diffusion[i, i]
        return drifts, diffusion

    def _capped(self, grid: Grid, drift: AnyArray, diffusion: AnyArray) -> AnyArray:
        """Cap a drift that runs away to a wall, at a speed that crosses the box in next to no time.

        A neuron's spike reaches 1e30 times the usual speed, and rounding would leave nothing else.
        """
        xp, count = namespace(grid.box), len(grid.masses)
        speeds = abs(drift) + diffusion * count
        fastest = constant(xp, xp.sort(speeds.max(axis=0))[speeds.shape[1] // 10] * 100 / self._tau)
        return xp.where(abs(drift) > fastest, xp.sign(drift) * fastest, drift)

    def _probes(self, grid: Grid, terms: Sequence[Term]) -> AnyArray | None:
        def through(term: Term, side: int) -> AnyArray:
            own, masses = term.outflow(grid.axes, side), [axis.masses for axis in grid.axes]
            rows = {k: m[0] if k == term.i else masses[k] @ m for k, m in own.items()}
            return term.values * outer([rows.get(k, each) for k, each in enumerate(masses)])

        if not self.exits:
            return None
        flows: Any = [sum(through(t, side) for t in terms if t.i == i) for i, side in self.exits]
        probes = namespace(grid.box).stack([*flows, grid.masses + 0 * flows[0]], axis=1)
        return probes.reshape(*probes.shape[:2], -1)
