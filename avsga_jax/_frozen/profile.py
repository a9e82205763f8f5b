"""The stationary density of one variable by quadrature: `log P = ∫ f/D dy − log D`.

A lattice is accurate only relative to its peak. This is accurate in `log P`, and so serves tails
that fall as a power, wells that exchange slowly, and the small current round a circle.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial import legendre
from scipy.special import logsumexp

from .._density.gaussians import Gaussians
from .._math.quadrature import legendre_rule
from .._model.operator import Operator

Vector = Float[np.ndarray, " _"]
AtNodes = Float[np.ndarray, "panels nodes"]

NODES, WEIGHTS = legendre_rule(8)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, len(NODES) - 1))
# The integral from the start of a panel to each of its nodes.
PARTIAL = legendre.legval(2 * NODES - 1, legendre.legint(_TO_LEGENDRE, lbnd=-1, scl=0.5)).T
_FARTHEST = 138.0  # in the logarithm of a distance: 1e60, whose fourth power is still a number
_DEPTH = 60.0  # in `log P`, below which nothing counts
_SMOOTH, _MOST_PANELS = 1e-7, 20_000  # a panel's error in `log P`, and the panels allowed for that


class Profile(NamedTuple):
    """`log P` in the working coordinate y, at the nodes of Gauss's rule on each panel.

    Its methods raise `ArithmeticError` where the noise vanishes, or the model is too rough.
    """

    edges: Vector
    logs: AtNodes  # normalised
    log_diffusions: AtNodes
    rises: Vector  # of `∫ f/D dy`, over each panel
    flaws: Vector  # about each panel's error in that

    @classmethod
    def on(cls, operator: Operator, edges: Vector, near: float) -> Self:
        """Return it on those panels, about the place `near`, where the model is finite."""
        lengths = np.diff(edges)
        y = edges[:-1, None] + lengths[:, None] * NODES
        drift, noise = operator.fields().at(np.zeros(()), y.reshape(-1, 1))
        diffusions = (noise**2).sum(axis=(1, 2)).reshape(y.shape) / 2
        slopes, log_diffusions = drift.reshape(y.shape) / diffusions, np.log(diffusions)
        broken = np.flatnonzero(~(abs(slopes * lengths[:, None] + log_diffusions) < 1e250).all(1))
        middle = np.searchsorted(edges[1:-1], near)
        kept = slice(
            broken[broken <= middle].max(initial=-1) + 1,
            broken[broken > middle].min(initial=len(y)),
        )
        lengths, slopes, log_diffusions = lengths[kept], slopes[kept], log_diffusions[kept]
        if len(lengths) < 3:
            raise ArithmeticError
        rises, peak = lengths * (slopes @ WEIGHTS), max(middle - kept.start, 0)
        for _ in range(2):  # sums that start at the peak lose no digits near it
            starts = np.append(
                -np.cumsum(rises[:peak][::-1])[::-1], np.cumsum([0, *rises[peak:-1]])
            )
            logs = (
                starts[: len(rises), None] + lengths[:, None] * slopes @ PARTIAL.T - log_diffusions
            )
            peak = int(logs.max(axis=1).argmax())
        flaws = lengths * _highest(slopes) + np.minimum(_highest(log_diffusions), 1e-4)
        logs -= logs.max()
        logs -= np.log(lengths @ np.exp(logs) @ WEIGHTS)
        return cls(edges[kept.start : kept.stop + 1], logs, log_diffusions, rises, flaws)

    @property
    def y(self) -> AtNodes:
        return self.edges[:-1, None] + np.diff(self.edges)[:, None] * NODES

    @property
    def log_masses(self) -> AtNodes:
        return self.logs + np.log(np.diff(self.edges)[:, None] * WEIGHTS)

    def quantile(self, q: list[float] | float) -> Vector:
        return np.interp(q, np.cumsum(np.exp(self.log_masses)), self.y.ravel())

    @property
    def median(self) -> float:
        return float(self.quantile(0.5))

    def log_distances(self, operator: Operator) -> AtNodes:
        """Return `log(1 + |x − median|/spread)` at the nodes."""
        x = operator.coordinates.to_user(self.y[..., None])[..., 0]
        low, median, high = operator.coordinates.to_user(self.quantile([0.01, 0.5, 0.99])[:, None])
        return np.log1p(abs(x - median) / (high - low + 1e-300))

    def bulk(self, operator: Operator) -> Self:
        """Return it without the outer panels, which add nothing to the first four moments."""
        weights = (self.log_masses + 4 * self.log_distances(operator)).max(axis=1)
        first, last = np.flatnonzero(weights > -_DEPTH)[[0, -1]]
        kept = slice(max(first - 2, 0), last + 3)
        return type(self)(self.edges[kept.start : kept.stop + 1], *(x[kept] for x in self[1:]))

    def refined(self, operator: Operator, everywhere: bool = False) -> Self:
        """Halve the panels that count until each is smooth, and holds a few e-folds at most."""
        for _ in range(40):
            changes = np.ptp(self.logs, axis=1)
            weights = (self.log_masses + 4 * self.log_distances(operator)).max(axis=1)
            matter = everywhere | (
                weights + np.minimum(changes, self.flaws + changes / 4) > -_DEPTH
            )
            between = _hull(matter)
            rough = (between & (self.flaws > _SMOOTH + 1e-12 * changes)) | (matter & (changes > 4))
            if not rough.any():
                break
            if len(rough) > _MOST_PANELS:
                raise ArithmeticError
            halves = (self.edges[:-1] + self.edges[1:])[rough] / 2
            self = self.on(operator, np.union1d(self.edges, halves), self.median)
        if self.flaws[between].max() > 1e-3:  # `f/D` has a pole
            raise ArithmeticError
        return self

    def falls(self, operator: Operator) -> Float[np.ndarray, "2 2"]:
        """Return the power of the distance with which the mass falls off towards each end.

        Each is given for the last panel and for the one before.
        """
        panels = np.array([[0, 1], [-1, -2]])
        y, logs = self.y[panels], self.logs[panels]
        far = y * np.reshape([-1, 1], (2, 1, 1))
        if operator.coordinates.is_identity:
            far = np.log(abs(y - self.median))
            logs = logs + far
        return (logs[..., 0] - logs[..., -1]) / (far[..., -1] - far[..., 0])


def _highest(values: AtNodes) -> Vector:
    """Return the size of each panel's two highest Legendre coefficients."""
    return abs(values @ _TO_LEGENDRE[-2:].T).sum(axis=1)


def _hull(counted: Bool[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    return np.logical_or.accumulate(counted) & np.logical_or.accumulate(counted[::-1])[::-1]


def on_line(operator: Operator, wells: Gaussians) -> Profile:
    """Return a first profile out to very far, whose panels narrow towards each of the wells."""
    near, steps = float(wells.means[0, 0]), np.outer([-1, 1], 2.0 ** np.arange(20)).ravel()
    marks = wells.means + wells.factors[:, 0] * steps
    low, high = operator.coordinates.bounds[0]
    if operator.coordinates.is_identity:
        offsets = np.exp(np.arange(-46, _FARTHEST, 0.5))
        offsets = offsets[offsets > 1e-9 * abs(near)]
        edges = near + np.concatenate([-offsets[::-1], offsets])
    else:
        # Near an end that is not 0, x has too few digits to say how far it is from there.
        unit = high - low if math.isfinite(high - low) else 1.0
        reaches = (
            _FARTHEST if end == 0 or math.isinf(end) else -math.log(1e-7 * abs(end) / unit)
            for end in (low, high)
        )
        edges = np.arange(-next(reaches), next(reaches), 0.5)
    return Profile.on(operator, np.union1d(edges, marks.clip(edges[0], edges[-1])), near)


def circulation(operator: Operator) -> tuple[float, float]:
    """Return the current round a circle, and the affinity `A = ∮ f/D dy` that drives it.

    With `Q = exp(−∫ f/D dy)`, the density is `P(y) = J/(1 − e⁻ᴬ) · ∫ Q dz / (D(y) Q(y))`, where
    z runs over one period from y.
    """
    low, high = operator.geometry.circles.bounds[0] or (0, 0)
    profile = Profile.on(operator, np.linspace(low, high, 65), low).refined(operator, True)
    if profile.edges[0] > low or profile.edges[-1] < high:
        raise ArithmeticError
    affinity, logs = profile.rises.sum(), -profile.logs - profile.log_diffusions
    tops, lengths = logs.max(axis=1, keepdims=True), np.diff(profile.edges)[:, None]
    scaled = lengths * np.exp(logs - tops)
    wholes = tops[:, 0] + np.log(scaled @ WEIGHTS)
    earlier = np.logaddexp.accumulate(np.append(-np.inf, wholes[:-1]))[:, None]
    later = np.logaddexp.accumulate(np.append(-np.inf, wholes[:0:-1]))[::-1, None]
    before = np.logaddexp(earlier, tops + np.log(scaled @ PARTIAL.T))
    after = np.logaddexp(later, tops + np.log(scaled @ (WEIGHTS - PARTIAL).T))
    total = logsumexp(profile.log_masses + np.logaddexp(after, before - affinity))
    return np.sign(affinity) * -np.expm1(-abs(affinity)) * np.exp(
        max(-affinity, 0) - total
    ), affinity
