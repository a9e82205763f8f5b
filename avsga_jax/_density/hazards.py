"""The law of a passage time, by the rate at which each end takes those that are still inside.

With the hazards hₑ(t), the survival is `S = exp(−∫ Σhₑ dt)` and an end's density is `S·hₑ`. Hazards
level off where a density decays, so few pieces cover any span, and tails keep their digits.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from .._ground.backend import AnyArray, constant, namespace, scan
from .._ground.host import hosted
from .._math.quadrature import legendre_rule

NODES, WEIGHTS = legendre_rule(6)  # of each piece, on (0, 1)

_MIXED_EDGES = 400
_POWERS = np.arange(len(NODES))
_TO_POWERS = np.linalg.inv(NODES[:, None] ** _POWERS)


class Hazards(NamedTuple):
    """A polynomial between each two edges. Times count from the start, and a piece may be empty."""

    edges: Float[AnyArray, "*batch _"]
    rates: Float[AnyArray, "*batch pieces nodes E"]

    @hosted
    def at(
        self, t: Float[AnyArray, "*times"]
    ) -> tuple[Float[AnyArray, "*times E"], Float[AnyArray, "*times"]]:
        """Return the hazards, which are 0 outside the edges, and the logarithm of the survival."""
        xp, (piece, share) = namespace(self, t), self._place(t)
        lengths, totals = xp.diff(self.edges), xp.sum(self.rates, axis=-1)
        whole = lengths * (totals @ WEIGHTS)
        # The coefficients, by powers of the share, of the hazards and of their integral over it.
        both = xp.concatenate([self.rates, (lengths[:, None] * totals)[..., None]], axis=-1)
        table = xp.einsum("kn,pne->kep", _TO_POWERS, both)
        last = np.arange(both.shape[-1]) == both.shape[-1] - 1
        values: AnyArray = 0.0
        for k in _POWERS[::-1]:
            values = values * share + (table[k] / (1 + k * last[:, None])).take(piece, axis=1)
        log = (whole - xp.cumsum(whole))[piece] - share * values[-1]
        rates = values[:-1] * ((t > self.edges[0]) & (t <= self.edges[-1]))
        return xp.moveaxis(rates, 0, -1), log

    @hosted
    def pdf(self, t: Float[AnyArray, "*times"]) -> Float[AnyArray, "*times E"]:
        rates, log = self.at(t)
        return rates * namespace(self, t).exp(log)[..., None]

    @hosted
    def cdf(self, t: Float[AnyArray, "*times"]) -> Float[AnyArray, "*times E"]:
        xp, (piece, share) = namespace(self, t), self._place(t)
        whole, length = self.masses()[1].sum(axis=1), share * xp.diff(self.edges)[piece]
        inside = self.pdf(xp.asarray(self.edges)[piece][..., None] + length[..., None] * NODES)
        return (xp.cumsum(whole, axis=0) - whole)[piece] + length[..., None] * (WEIGHTS @ inside)

    @hosted
    def masses(self) -> tuple[Float[AnyArray, "pieces nodes"], Float[AnyArray, "pieces nodes E"]]:
        """Return the times of a quadrature rule, and the probability that each stands for."""
        xp = namespace(self)
        lengths, totals = xp.diff(self.edges)[:, None], self.rates.sum(axis=-1)
        whole = lengths * (totals @ WEIGHTS)[:, None]
        within = lengths * totals @ (NODES[:, None] ** (_POWERS + 1) / (_POWERS + 1) @ _TO_POWERS).T
        survival = xp.exp(whole - xp.cumsum(whole, axis=0) - within)
        return nodes_of(self.edges), (lengths * WEIGHTS * survival)[..., None] * self.rates

    @hosted
    def moments(self) -> Float[AnyArray, "3 ends"]:
        """Return the probability, the mean and the variance, at each end and at all together."""
        xp, (ts, masses) = namespace(self), self.masses()
        masses = xp.concatenate([masses, masses.sum(axis=-1, keepdims=True)], axis=-1)
        probability = masses.sum(axis=(0, 1))
        shares = masses / xp.where(probability > 0, probability, 1)
        mean = xp.einsum("pn,pne->e", ts, shares)
        variance = xp.sum((ts[..., None] - mean) ** 2 * shares, axis=(0, 1))
        return xp.stack([probability, mean, variance])

    @hosted
    def then(self, later: Self) -> Self:
        """Return these hazards followed by `later`, which begins where they end."""
        xp = namespace(self, later)
        edges = xp.concatenate([self.edges, later.edges[1:]])
        return type(self)(edges, xp.concatenate([self.rates, later.rates]))

    def _place(self, t: Float[AnyArray, "*times"]) -> tuple[AnyArray, Float[AnyArray, "*times"]]:
        """Return the piece that holds each time, and how far along it that is."""
        xp = namespace(self, t)
        edges = xp.asarray(self.edges)
        t = xp.where(t < edges[0], edges[0], xp.where(t > edges[-1], edges[-1], t))
        piece = xp.clip(xp.searchsorted(edges, t) - 1, 0, len(edges) - 2)
        length = edges[piece + 1] - edges[piece]
        return piece, (t - edges[piece]) / xp.where(length > 0, length, 1)


def nodes_of(edges: Float[AnyArray, " _"]) -> Float[AnyArray, "pieces nodes"]:
    return edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * NODES


def stacked(laws: Sequence[Hazards]) -> Hazards:
    """Return known laws along a first axis. The shorter ones end in empty pieces."""
    most = max(len(law.edges) for law in laws)
    extras = [(0, most - len(law.edges)) for law in laws]
    pairs = list(zip(laws, extras, strict=True))
    return Hazards(
        np.stack([np.pad(law.edges, extra, "edge") for law, extra in pairs]),
        np.stack([np.pad(law.rates, [extra, (0, 0), (0, 0)]) for law, extra in pairs]),
    )


def mixed(laws: Hazards, weights: Float[AnyArray, " Q"], edges: AnyArray | None = None) -> Hazards:
    """Return the mixture of stacked laws. Unless it is given `edges`, it has many of theirs."""
    xp = namespace(laws, weights)
    if edges is None:
        known = constant(xp, laws.edges)
        is_new = xp.diff(known, axis=1, prepend=-np.inf) > 0
        picks = xp.round(np.linspace(0, 1, _MIXED_EDGES) * (is_new.sum() - 1)).astype(int)
        edges = xp.sort(xp.where(is_new, known, np.inf).ravel())[picks]
        edges = np.unique(edges) if xp is np else edges
    ts = nodes_of(edges)
    rates, logs = scan(xp, lambda _, law: (None, Hazards(*law).at(ts)), None, tuple(laws))[1]
    logs = logs + xp.log(weights)[:, None, None]
    shares = xp.exp(logs - constant(xp, logs.max(axis=0)))  # of the survivors
    return Hazards(edges, (shares[..., None] * rates).sum(axis=0) / shares.sum(axis=0)[..., None])


@hosted
def distance(a: Hazards, b: Hazards) -> float:
    """Return the L1 distance over time and ends. Mass of b outside a's pieces counts in full."""
    ts, masses = a.masses()
    others = (np.diff(a.edges)[:, None] * WEIGHTS)[..., None] * b.pdf(ts)
    return float(np.abs(masses - others).sum() + abs(b.masses()[1].sum() - others.sum()))
