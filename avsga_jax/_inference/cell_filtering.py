"""The likelihood of a hidden variable whose series has a row far out in the tails.

A lattice has only absolute accuracy. Finite volumes with Scharfetter and Gummel's rates make a
Markov chain, whose probabilities are sums of positive terms, and so keep their digits however small
they are. The error is of second order in the spacing, and two spacings cancel that.
"""

from typing import Any, ClassVar

import diffrax
import numpy as np
from jaxtyping import Float
from scipy.special import exprel

from .._density.density import Density
from .._density.start import start_of
from .._ground.backend import quietly, to_host
from .._model.operator import Operator
from .._model.sde import SDE
from .data import Series
from .expansion import drift_and_noise
from .hidden import filtered
from .lattice_filtering import LatticeFiltering
from .laws import evidence, residuals
from .likelihood import Likelihood, Resolution, Terms

_CELLS = 100, 150, 225, 340, 500  # of the coarser chain at each level; the finer has twice as many
_MOST_BOXES, _FAINT = 12, 1e-9  # that are tried, and the mass that a cell at a face may hold


class CellFiltering(Likelihood):
    """It takes its data from a filter on a lattice, and runs only on NumPy."""

    compiles: ClassVar[bool] = False

    lattice: LatticeFiltering
    slower: Likelihood | None

    @staticmethod
    def serves(operator: Operator) -> bool:
        return (
            operator.size == 1 and operator.shaken[0] and not (operator.special or operator.driven)
        )

    @property
    def size(self) -> int:
        return 1

    @property
    def observations(self) -> int:
        return self.lattice.observations

    @property
    def whole_series(self) -> Series | None:
        return self.lattice.whole_series

    @property
    def fallback(self) -> Likelihood | None:
        return self.slower

    def is_quick(self, resolution: Resolution) -> bool:
        return True

    def names(self, model: SDE) -> tuple[str, ...]:
        return self.lattice.names(model)

    def place(self, term: int) -> str:
        return self.lattice.place(term)

    def resolutions(
        self,
        model: SDE,
        tol: float,
        components: int | tuple[int, ...] | None,
        adjoint: diffrax.AbstractAdjoint | None,
    ) -> list[Resolution]:
        return [Resolution.on_lattice((count,), tol, adjoint) for count in _CELLS]

    @quietly
    def terms(self, model: SDE, resolution: Resolution) -> Terms:
        (count,) = resolution.components
        box: Any = resolution.box if resolution.pinned else self._box(model)
        coarse, fine = (self._chain(model, box[0], cells)[0] for cells in (count, 2 * count))
        return fine._replace(logs=(4 * fine.logs - coarse.logs) / 3, box=box)

    def _start(self, model: SDE) -> Density:
        start = start_of(self.lattice.start, model)
        assert isinstance(start, Density)  # a lattice has refused a point
        return start

    def _box(self, model: SDE) -> Float[np.ndarray, "1 2"]:
        """Return ends in the working coordinate that the state keeps clear of, at every row."""
        quantiles = self._start(model).quantile(np.array([1e-6, 1 - 1e-6]))
        ends = Operator.of(model, 1).coordinates.from_user(np.reshape(quantiles, (2, 1)))[:, 0]
        for _ in range(_MOST_BOXES):
            masses = self._chain(model, ends, _CELLS[0])[1]
            if not (crowded := masses[[0, -1]] > _FAINT).any():
                break
            ends = ends + crowded * np.array([-0.4, 0.4]) * np.ptp(ends)
        held = np.flatnonzero(~(masses < _FAINT))[[0, -1]] + np.array([-1, 2])
        return (ends[0] + np.ptp(ends) * held / _CELLS[0])[None]

    def _chain(self, model: SDE, ends: Any, count: int) -> tuple[Terms, Float[np.ndarray, " n"]]:
        """Also return the most mass that each cell holds, before any row or after it."""
        own, operator = self.lattice, to_host(Operator.of(model, 1))
        edges, spacing = np.linspace(ends[0], ends[1], count + 1, retstep=True)
        ys = edges[:-1] + spacing / 2
        xs, (drift, noise) = (
            operator.coordinates.to_user(ys[:, None]),
            drift_and_noise(operator, edges[1:-1]),
        )
        spreads = drift_and_noise(operator, ys)[1] ** 2 / (2 * spacing**2)
        gains = 2 * spacing * drift / noise**2
        matrix = np.diag(spreads[:-1] / exprel(-gains), -1) + np.diag(
            spreads[1:] / exprel(gains), 1
        )
        matrix -= np.diag(matrix.sum(axis=0))
        first = np.asarray(self._start(model).pdf(xs))
        first = first * np.exp(operator.coordinates.log_slope(ys[:, None])[:, 0])
        seen = evidence(own.law, model, own.series.xs, True, xs)
        rows = seen.logs, own.gaps.parts, own.series.rows == 0
        propagators = own.gaps.propagators(lambda _: matrix, 1.0)
        logs, before, factors = filtered(propagators, first / first.sum(), np.ones(count), rows)
        densities = (before * factors).sum(axis=1, keepdims=True)
        terms = Terms.of_logs(logs)._replace(
            residuals=residuals(seen, before), unresolved=densities[:, 0] < 1e-280
        )
        return terms, np.fmax(before, before * factors / densities).max(axis=0)
