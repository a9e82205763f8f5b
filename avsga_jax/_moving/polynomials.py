"""A rational model as the polynomials H and H·L, which is all that exact moments need of it.

A traced call works them out from the model's formulas. A plain call tabulates their coefficients
on the host, so that its program holds no model, and serves every model of the same degrees.
"""

from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .._control.stops import Stops, Time
from .._density.gaussians import Gaussians
from .._ground.backend import AnyArray, namespace
from .._ground.tracing import stop_gradient
from .._math.polynomials import count_monomials, pick, powers
from .._math.triangular import cholesky, invert_lower, product
from .._math.vectorised import Vectorised
from .._model.operator import Operator
from .._model.rational import Degrees, RationalForm

_NODES = (1 - np.cos(np.pi * (np.arange(10) + 0.5) / 10)) / 2  # Chebyshev's, in a panel of time
_TO_POWERS = np.linalg.inv(np.vander(2 * _NODES - 1, increasing=True))
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, len(_NODES) - 1))


class Formulas(eqx.Module):
    """The polynomials, from the model itself."""

    operator: Operator
    form: RationalForm = eqx.field(static=True)

    @classmethod
    def of(cls, operator: Any) -> Self:
        return cls(operator, RationalForm.of(operator))

    @property
    def degrees(self) -> Degrees:
        return self.form.degrees

    def expand(
        self, t: Time, state: Float[AnyArray, "N Z K"], count: int | None = None
    ) -> Float[AnyArray, "terms P K"]:
        """Return H and the factors of H·L as polynomials in z, given the state as such."""
        values = [each[0] for each in self.scales(t.reshape(1))]
        return _in_units_of_h(self.form.expand(values, state, count))

    def scales(self, ts: Float[AnyArray, " T"]) -> list[Float[AnyArray, " #T"]]:
        """Return the numbers that go into the formulas, at these times."""
        values = Vectorised(self.form.values, self.operator, 1)(ts, np.zeros((1, 1)))
        return [each[:, 0] for each in values]


class Table(eqx.Module):
    """The polynomials in `u = whiten · (x − centre)`, and in time on each of many panels.

    It holds until its last edge, and while the density stays near its centre.
    """

    edges: Float[AnyArray, " edges"]  # padded with the last
    values: Float[AnyArray, "panels powers terms P"]
    centre: Float[AnyArray, " N"]
    factor: Float[AnyArray, "N N"]
    degrees: Degrees = eqx.field(static=True)

    @classmethod
    def of(cls, formulas: Formulas, edges: Float[np.ndarray, " _"], mixture: Gaussians) -> Self:
        """Return the table on these panels, about this mixture."""
        centre, factor, used = mixture.mean, cholesky(mixture.cov), np.unique(edges)
        state = np.column_stack([centre, factor])[..., None]
        terms = _in_units_of_h(formulas.form.expand(formulas.scales(_nodes(used)), state))
        values = np.zeros((len(edges) - 1, len(_NODES), *terms.shape[:2]))
        values[:, 0] = terms[..., 0]
        if terms.shape[-1] > 1:  # only the changes are fitted, so that a constant stays exact
            changes = (terms - terms[..., :1]).reshape(*terms.shape[:2], len(_NODES), -1)
            values[: len(used) - 1] += (_TO_POWERS @ changes).transpose(3, 2, 0, 1)
        return cls(edges, values, centre, factor, formulas.degrees)

    @property
    def end(self) -> Time:
        return self.edges[-1]

    @property
    def size(self) -> int:
        return len(self.centre)

    def is_far_from(self, mixture: Gaussians) -> Bool[AnyArray, ""]:
        """Return whether the polynomials might lose five digits about this mixture."""
        xp = namespace(self, mixture)
        offsets = xp.column_stack([self.centre - mixture.mean, self.factor])
        sizes = abs(product(invert_lower(cholesky(mixture.cov))[None], offsets[None])[0])
        return xp.column_stack([sizes, 1 / sizes.diagonal(1)]).max() > 1 + 1e5 ** (
            1 / self.degrees.flow
        )

    def expand(
        self, t: Time, state: Float[AnyArray, "N Z K"], count: int | None = None
    ) -> Float[AnyArray, "terms P K"]:
        """Do as `Formulas.expand` does."""
        xp, (size, length, _) = namespace(self, t, state), state.shape
        offsets = state - self.centre[:, None, None] * np.eye(length, 1)
        u = product(invert_lower(self.factor)[None], offsets.reshape(1, size, -1))
        monomials = powers(u.reshape(state.shape), self.degrees.flow, length - 1)
        return xp.tensordot(self._at(t)[:count], monomials, 1)

    def coefficients(self, t: Time, points: Float[AnyArray, "N P"]) -> tuple[AnyArray, ...]:
        """Return c, v and D at each point, as an operator does."""
        values, size = self.expand(t, points[:, None])[:, 0], self.size
        values = values[1:] / values[0]
        places = np.zeros((size, size), int)
        places[np.tril_indices(size)] = np.arange(size + 1, len(values))
        diffusion = pick(values, np.maximum(places, places.T)) * (1 + np.eye(size))[..., None] / 2
        return values[0], values[1 : size + 1], diffusion

    def _at(self, t: Time) -> Float[AnyArray, "terms P"]:
        inner = self.edges[1:-1]
        panel = ((inner <= t) & (inner < self.end)).sum().astype("uint32")
        left, right = self.edges[panel], self.edges[1:][panel]
        s, (total, *rest) = (2 * t - left - right) / (right - left), self.values[panel][::-1]
        for coefficient in rest:
            total = total * s + coefficient
        return total


def _in_units_of_h(terms: Float[AnyArray, "terms P K"]) -> Float[AnyArray, "terms P K"]:
    """Scale all so that H is about 1. They are NaN if H has begun to lose digits to underflow."""
    unit = stop_gradient(abs(terms[0]).max())
    return terms / namespace(unit).where(unit > 1e-280, unit, np.nan)


def panels(
    formulas: Formulas, mixture: Gaussians, stops: Stops, t0: Time, t1: Time
) -> Float[np.ndarray, " edges"]:
    """Return the edges of a table's panels from t0 on, as far towards t1 as it has room.

    Every stop is an edge. Panels are halved until polynomials fit the scales, and the terms at a
    point within the mixture.
    """
    size = formulas.operator.size
    entries = (count_monomials(size, 2) + 1) * count_monomials(size, formulas.degrees.flow)
    room, landings = int(np.clip(2**15 // entries, 8, 256)), [t0]
    while landings[-1] < t1 and len(landings) <= room // 2:
        landings.append(min(stops.first(landings[-1], 1)[0], t1) if stops else t1)
    point, edges = mixture.mean + 0.7 * mixture.cov.diagonal() ** 0.5, np.array(landings)
    while True:
        scales, widths = formulas.scales(_nodes(edges)), np.diff(edges)
        terms = formulas.form.expand(scales, point[:, None, None])[:, 0]
        rough = np.zeros(len(widths), bool)
        for row in (each for each in (*scales, *terms) if len(each) > 1):
            rest = abs(_TO_CHEBYSHEV[-2:] @ row.reshape(len(_NODES), -1)).max(axis=0)
            rough |= (rest > 1e-9 * abs(row).max()) & (widths > 1e-14 * abs(edges).max())
        if not rough.any():
            return np.pad(edges, (0, room + 1 - len(edges)), "edge")
        edges = np.union1d(edges, (edges[:-1] + widths / 2)[rough])[: room + 1]


def _nodes(edges: Float[np.ndarray, " edges"]) -> Float[np.ndarray, " times"]:
    return (edges[:-1] + np.outer(_NODES, np.diff(edges))).ravel()
