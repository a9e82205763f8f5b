"""The jumps' term of the operator, `Σ (E[S] − 1)(λc)`, and what it says about the box."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float

from .._density.lattice import along
from .._ground.backend import AnyArray, add_diagonal, namespace, totals
from .box import Grid, Outline, Weights, union
from .transfers import Leg, Transfer
from .variables import extremes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Jumps:
    """All kinds of jump together."""

    rates: Float[AnyArray, "..."]  # by the kinds, any axis for time, and the sites
    transfers: tuple[tuple[Transfer, ...], ...]  # at each time, or once for all
    axes: tuple[tuple[int, ...], ...] = field(metadata={"static": True})  # of each kind's legs
    merged: Any = None  # the sparse transfers times their rates, where that will often be needed
    negative: Any = False  # at each site, whether a rate is; it is then taken to be 0

    def at(self, stage: Any) -> Self:
        xp, transfers = namespace(self.rates, stage), self.transfers
        rates = xp.asarray(self.rates)[:, stage if self.rates.shape[1] > 1 else 0]
        if len(transfers) > 1 and namespace(stage) is np:
            transfers = (transfers[stage],)
        elif len(transfers) > 1:
            transfers = (jax.tree.map(lambda *each: xp.stack(each)[stage], *transfers),)
        return replace(self, rates=rates, transfers=transfers)

    def with_merged(self) -> Self:
        """Return jumps of a single time, made quick to apply."""
        pairs = zip(self.transfers[0], self.rates[:, 0], strict=True)
        parts = [_scaled(each.whole, rate) for each, rate in pairs if each.whole is not None]
        return replace(self, merged=sum(parts[1:], parts[0]).tocsr()) if parts else self

    def _kinds(self) -> Iterator[tuple[Weights, tuple[int, ...], Transfer]]:
        return zip(self.rates, self.axes, self.transfers[0], strict=True)

    def _legs(self) -> Iterator[tuple[Weights, int, Leg]]:
        for rate, axes, transfer in self._kinds():
            yield from ((rate, i, leg) for i, leg in zip(axes, transfer.legs, strict=True))

    def product(self, scale: Any) -> Callable[[Weights], Weights]:
        merged = None if self.merged is None else scale * self.merged
        rest = [
            (scale * rate, axes, transfer)
            for rate, axes, transfer in self._kinds()
            if merged is None or transfer.whole is None
        ]

        def apply(c: Weights) -> Weights:
            first = 0 * c if merged is None else (merged @ c.ravel()).reshape(c.shape)
            return sum((transfer.apply(axes, rate * c) for rate, axes, transfer in rest), first)

        return apply

    def pulled_back(self, u: Weights) -> Weights:
        """Return the transpose of this term, times u."""
        return sum(rate * each.pulled_back(axes, u) for rate, axes, each in self._kinds())

    def sparse(self) -> Any:
        return sum(_scaled(each.sparse(axes, r.shape), r) for r, axes, each in self._kinds())

    def add_to(self, total: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        """Add the dense matrix to a total that has axes for the rows, and then for the columns."""
        xp, size = namespace(self.rates), total.ndim // 2
        for rate, axes, transfer in self._kinds():
            if transfer.whole is not None:
                total += _scaled(transfer.whole, rate).toarray().reshape(total.shape)
                continue
            block = rate = rate.reshape(*[1] * size, *rate.shape)
            for i, (matrix, *_) in zip(axes, transfer.legs, strict=True):
                block = block * xp.expand_dims(matrix, [k for k in range(size) if k != i])
            total = add_diagonal(xp, total, block, [i for i in range(size) if i not in axes])
            total = add_diagonal(xp, total, -rate * transfer.loss, list(range(size)))
        return total

    def on_line(self) -> Iterator[tuple[list[Any], Float[AnyArray, "times n"]]]:
        """In one variable, yield each kind's matrices, by the times or once, and its rates."""

        def matrix(transfer: Transfer) -> Any:
            if transfer.whole is not None:
                return transfer.whole
            return transfer.legs[0].matrix - transfer.loss * np.eye(self.rates.shape[-1])

        for j in (j for j, axes in enumerate(self.axes) if axes):
            yield [matrix(each[j]) for each in self.transfers], self.rates[j]

    def outflows(self, places: Sequence[tuple[int, int]]) -> list[Float[AnyArray, "times ..."]]:
        """Return the rate of jumps over the wall at each of these axes and sides."""
        xp, flows = namespace(self.rates), dict.fromkeys(places, 0 * self.rates[0])
        for j, axes in enumerate(self.axes):
            left = self.rates[j]
            for k, i in enumerate(axes):
                shares = xp.stack([each[j].legs[k].absorbed for each in self.transfers], axis=1)
                for side in (side for side in range(2) if (i, side) in flows):
                    flows[i, side] = flows[i, side] + left * shares[side]
                left = left * (1 - shares.sum(axis=0))
        return [flows[place] for place in places]

    def drift(self, i: int) -> Any:
        return sum(rate * leg.mean for rate, k, leg in self._legs() if k == i)

    def diffusion(self, i: int) -> Any:
        return sum(rate * leg.square for rate, k, leg in self._legs() if k == i) / 2

    def bounds(self, wavenumbers: Sequence[AnyArray]) -> tuple[Any, Any]:
        """Return about how fast the jumps turn c at each site, and how fast they damp it."""
        xp, turnings, damping = namespace(self.rates), dict[int, Any](), 0
        for rate, axes, transfer in self._kinds():
            legs = list(zip(axes, transfer.legs, strict=True))
            phase = sum(wavenumbers[i] * leg.square**0.5 for i, leg in legs)
            damping += rate * xp.minimum(phase**2 / 2, 2)
            for i, leg in legs:  # jumps up and down cancel, and two values cannot turn at all
                turn = xp.clip(wavenumbers[i] * leg.mean, -1, 1) * (wavenumbers[i].size > 2)
                turnings[i] = turnings.get(i, 0) + rate * turn
        return sum(map(abs, turnings.values())), damping

    def straying(self) -> Any:
        """Return the rate of jumps out of the domain, at each site."""
        return sum(rate * leg.strayed for rate, _, leg in self._legs())

    def escaping(self, masses: Weights) -> Sequence[Float[AnyArray, ""]]:
        """Return the mass that jumps out of the box in unit time, and out of the domain."""
        spilling = sum(rate * leg.spilt for rate, _, leg in self._legs())
        return totals(namespace(masses), spilling * masses, self.straying() * masses)

    def extended(
        self, outline: Outline, grid: Grid, c: Weights, span: AnyArray, tau: AnyArray
    ) -> Outline:
        """Return the outline, extended to where a jump may land within a `span` of time."""
        xp, reach, masses = namespace(c), outline.support * np.nan, grid.masses * c
        for rate, i, leg in self._legs():
            flux, axis = rate * masses, grid.axes[i]
            shape = np.broadcast_shapes(leg.places.shape, leg.weights.shape)[1:]
            flux = flux.sum(tuple(k for k, n in enumerate(shape) if n == 1), keepdims=True)
            own = grid.marginal(c, i) * axis.masses
            if axis.blur is not None:
                flux, own = along(i, axis.blur, flux), axis.blur @ own
            there = (own > outline.level[i]).reshape(-1, *[1] * (c.ndim - 1 - i))
            landed = there * flux * leg.weights / (abs(flux.sum()) + 1 / span + 1e-300)
            places = xp.broadcast_to(leg.places, landed.shape).ravel()
            ends = extremes(places, landed.ravel() > xp.minimum(outline.level[i], tau / 100))
            reach = union(reach, xp.where((np.arange(c.ndim) == i)[:, None], ends, np.nan))
        return outline._replace(
            support=union(outline.support, reach), wide=union(outline.wide, reach)
        )


def _scaled(matrix: Any, values: np.ndarray) -> Any:
    """Return a matrix, which is kept by columns, with each column times its value."""
    data = matrix.data * np.repeat(values.ravel(), np.diff(matrix.indptr))
    return scipy.sparse.csc_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
