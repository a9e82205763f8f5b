"""Answers in one variable from its `Profile`, which hold however heavy the tails are.

The Gaussians of the mixture are as wide as the local scale of `log P`, so they widen along a power
law. They are fitted to a relative accuracy, out to where the moments that exist have converged.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float
from scipy.special import logsumexp

from .._control.engine import Densities, Solved
from .._control.refine import Attempt, refine
from .._control.results import Result
from .._density import moments
from .._density.gaussians import Gaussians
from .._density.lattice import Lattice
from .._ground.backend import to_device, to_host
from .._model.coordinates import Circles
from .._model.ends import HEAVY
from .._model.operator import Operator
from .mixture import OVERSAMPLING
from .profile import NODES, WEIGHTS, Profile, Vector, on_line
from .variables import FAR, OUTWARDS

_MOST_GAUSSIANS = 2000
_STEEPEST = 1e3  # of the powers; a tail that falls faster is no power law


class Line(NamedTuple):
    """A stationary density, and how it falls off towards each end."""

    operator: Operator
    profile: Profile
    falls: Float[np.ndarray, " 2"]  # the mass past a point goes as this power of its distance

    @classmethod
    def of(
        cls, operator: Operator, wells: Gaussians, refined: bool = True, edges: Vector | None = None
    ) -> Self | None:
        """Return None if quadrature cannot give it. If not `refined`, it shows only the tails.

        The first panels narrow towards the wells, unless their `edges` are given.
        """
        if (
            operator.size > 1
            or operator.geometry.exits
            or operator.geometry.periodic
            or operator.has_rates
            or operator.geometry.integers
        ):
            return None
        try:
            near = float(wells.means[0, 0])
            profile = (
                on_line(operator, wells) if edges is None else Profile.on(operator, edges, near)
            )
            profile = profile.refined(operator) if refined else profile
        except ArithmeticError:
            return None
        falls = profile.falls(operator)
        return cls(operator, profile, falls[:, 0]) if falls.min() > 1e-3 else None

    @property
    def is_open(self) -> np.ndarray:
        return np.isinf(self.operator.coordinates.bounds[0])

    @property
    def highest_moment(self) -> float:
        """Moments exist below this order, and only there."""
        return self.falls[self.is_open].min(initial=np.inf) - 1e-6

    @property
    def is_heavy(self) -> bool:
        """Whether a tail falls slowly, or the density piles up at an end."""
        return self.highest_moment < HEAVY or self.falls.min() < 0.5

    def with_divergences(self, means: Any, fn: Callable[[Array], Any]) -> Any:
        """Return a function's means, with infinity where it grows as fast as a power law falls."""
        profile, coordinates = self.profile, self.operator.coordinates
        spans = np.minimum(abs(profile.edges[[0, -1]] - profile.median) / 2, 14)
        offsets = np.outer([1, 2], spans)
        if coordinates.is_identity:
            spans = np.full(2, 14.0)
            offsets = np.ptp(profile.quantile([0.1, 0.9])) * np.exp(np.outer([1, 2], spans))
        x = coordinates.to_user(profile.median + (OUTWARDS * offsets).reshape(-1, 1))
        is_power = self.falls < _STEEPEST

        def corrected(mean: Any, values: np.ndarray) -> Any:
            if np.iscomplexobj(values):
                return mean
            near, far = values.reshape(2, 2, -1) * 1.0
            powers = np.log(abs(np.nan_to_num(far) / near)) / spans[:, None]
            powers[np.isinf(near)] = np.inf
            grows = is_power[:, None] & (near != 0) & (powers > self.falls[:, None] - 1e-3)
            return mean + np.where(grows, np.inf * far, 0).sum(axis=0).reshape(mean.shape)

        return jax.tree.map(corrected, to_host(means), to_host(jax.vmap(fn)(to_device(x))))

    def distance(self, mixture: Lattice) -> float:
        """Return the true L1 error of a mixture."""
        y, logs, volumes = self.continued(self.profile.bulk(self.operator))
        return volumes @ abs(mixture.on_grid([y]) - np.exp(logs))

    def stationary(self, tol: float) -> Solved:
        """Return the mixture that meets `tol`, or else the best."""
        bulk = self._replace(profile=self.profile.bulk(self.operator))
        attempts = (bulk._fitted(fineness, tol) for fineness in 0.5 * 0.7 ** np.arange(4))
        best = refine(attempts, tol, None, may_stall=True)
        exists = np.array([[1], [2]]) < self.highest_moment
        if best.result or exists.all():
            return best
        errors = 0.0 if best.moment_error is None else best.moment_error
        return best._replace(moment_error=np.where(exists, errors, np.nan))

    def rates(self, count: int, tol: float) -> Attempt[np.ndarray]:
        """Return the slowest rates, by finite volumes on finer and finer cells.

        Past the last of the discrete rates, a tail that falls as a power has a continuum.
        """
        profile, distances = self.profile, self.profile.log_distances(self.operator)
        weights = profile.log_masses + min(self.highest_moment, HEAVY) * distances
        counted = (weights > -50) & (distances < 80)
        cuts = self._places(profile.y.ravel(), profile.logs.ravel(), counted.ravel(), 0.5)
        beyond = self._beyond(profile)[~self.is_open].sum()

        def attempts() -> Iterator[Attempt[np.ndarray]]:
            coarse, before = self._rates_on(cuts, 1, count), np.inf
            for parts in 2, 4, 8, 16:
                fine = self._rates_on(cuts, parts, count)
                found = (4 * fine - coarse) / 3  # the error is of second order
                error = np.max(abs(found - before) / found) + beyond
                yield Attempt(found + 0j, Result.OK, error, {})
                coarse, before = fine, found

        return refine(attempts(), tol, None)

    def _rates_on(self, cuts: Vector, parts: int, count: int) -> Vector:
        """Return the rates with each stretch between two cuts in so many cells."""
        places = np.arange(2 * parts * (len(cuts) - 1) + 1) / (2 * parts)
        edges = np.interp(places, np.arange(len(cuts)), cuts)
        halves = Profile.on(self.operator, edges, self.profile.median)
        masses = logsumexp(halves.log_masses.reshape(-1, 2 * len(NODES)), axis=1)
        barriers = (halves.log_masses - 2 * halves.logs - halves.log_diffusions)[1:-1]
        resistances = logsumexp(barriers.reshape(-1, 2 * len(NODES)), axis=1)
        # The rates are the squared singular values of a bidiagonal matrix, and so keep their
        # digits however small they are.
        entries = np.exp(-(np.stack([masses[:-1], masses[1:]], 1) + resistances[:, None]) / 2)
        first, zeros = len(masses), np.zeros(entries.size + 1)
        values = scipy.linalg.eigvalsh_tridiagonal(
            zeros, entries.ravel(), "i", (first, first + count - 1), tol=1e-150
        )
        return values**2

    def _fitted(self, fineness: float, tol: float) -> Solved:
        """Return the mixture whose Gaussians are this share of the local scale apart."""
        operator, highest = self.operator, self.highest_moment
        order, least = 4 if highest > 4.5 else min(math.floor(highest), 2), math.log(1e-6 * tol)

        def sampled(profile: Profile) -> tuple[Vector, ...]:
            """Also return the logarithm of each point's weight in the moment of that order."""
            y, logs, volumes = self.continued(profile)
            far = np.interp(y, profile.y.ravel(), profile.log_distances(operator).ravel())
            return y, logs, volumes, order * far

        y, logs, volumes, leverage = sampled(self.profile)
        centres = self._places(y, logs, logs + leverage + np.log(10 * volumes) > least, fineness)
        widths, edges = np.gradient(centres), self.profile.edges
        edges = np.union1d(edges, centres[::2].clip(edges[0], edges[-1]))
        profile = Profile.on(operator, edges, self.profile.median)
        y, logs, volumes, leverage = sampled(profile)
        spacings = np.interp(y, centres, widths)
        scales = np.logaddexp(logs, least - leverage - np.log(spacings))
        weights = _weights(centres, widths, y, logs, scales, volumes / spacings)
        # Between a reflecting wall and its limit, the density is level.
        level = ~self.is_open & (abs(self.falls - 1) < 1e-3)
        limits = np.where(level, profile.quantile([tol / 100, 1 - tol / 100]), FAR * OUTWARDS)
        sites = (int(np.clip(len(centres) / OVERSAMPLING[0], 60, 200)),)
        mixture = Lattice(
            weights / weights.sum(), (centres,), (widths,), limits[None], sites, Circles((None,))
        )
        error = volumes @ abs(mixture.on_grid([y]) - np.exp(logs)) + self._unsettled(profile)
        moment_error = self._moment_errors(mixture, profile, y, volumes * np.exp(logs))
        densities = Densities(mixture, "frozen", error)
        return Attempt(densities, Result.OK, error, {"components": sites}, True, moment_error)

    def _beyond(self, profile: Profile) -> Float[np.ndarray, " 2"]:
        """Return the mass past each end of the profile."""
        y, logs = profile.y[[0, -1], [0, -1]], profile.logs[[0, -1], [0, -1]]
        scales = abs(y - profile.median) if self.operator.coordinates.is_identity else 1
        return np.exp(logs) * scales / self.falls

    def _unsettled(self, profile: Profile) -> float:
        """Return the error from that mass: all of it at an open end, and else a share."""
        shares = np.ptp(self.profile.falls(self.operator), axis=1) / self.falls
        return self._beyond(profile) @ np.where(self.is_open, 2, np.minimum(10 * shares, 2))

    def _moment_errors(
        self, mixture: Lattice, profile: Profile, y: Vector, masses: Vector
    ) -> Float[np.ndarray, "2 1"]:
        """Return those of the mean and the variance, or 0 for one that does not exist."""
        coordinates, orders = self.operator.coordinates, np.array([[1], [2]])
        x = coordinates.to_user(y[:, None])[:, 0]
        true = np.array([[mean := masses @ x], [masses @ (x - mean) ** 2]])
        gaps = abs(moments.means_and_variances(mixture, coordinates) - true)
        ends = abs(x[[0, -1]] - mean) ** orders * self.falls / (self.falls - orders)
        gaps += np.where(self.is_open, self._beyond(profile) * ends, 0).sum(axis=1, keepdims=True)
        units = np.array([[masses @ abs(x - mean)], true[1]])
        return np.where(orders < self.highest_moment, gaps / units, 0)

    def continued(self, profile: Profile) -> tuple[Vector, Vector, Vector]:
        """Return y, `log P` and the volumes, with the power at a finite end carried on past it."""
        parts = [(profile.y, profile.logs, np.diff(profile.edges)[:, None] * WEIGHTS)]
        for side in np.flatnonzero(~self.is_open & (self._beyond(profile) > 1e-20)):
            fall, reach = self.falls[side], (40 / self.falls[side]) ** 0.5
            cuts = np.linspace(0, reach, int(2 * reach) + 10)[:, None] ** 2
            y = profile.edges[-side] + OUTWARDS[side] * (cuts[:-1] + np.diff(cuts, axis=0) * NODES)
            logs = profile.logs[-side, -side] - fall * abs(y - profile.y[-side, -side])
            parts.append((y, logs, np.diff(cuts, axis=0) * WEIGHTS))
        y, logs, volumes = np.concatenate(parts, axis=1).reshape(3, -1)
        order = np.unique(y, return_index=True)[1]
        return y[order], logs[order] - np.log(volumes @ np.exp(logs)), volumes[order]

    def _places(self, y: Vector, logs: Vector, counted: np.ndarray, fineness: float) -> Vector:
        """Return places among the points that count, spaced by the local scale of `log P`."""
        slopes, coordinates = np.gradient(logs, y), self.operator.coordinates
        squares = abs(np.gradient(slopes, y)) + slopes**2 / 4
        if not coordinates.is_identity:  # a wide Gaussian in a logarithm has a huge mean
            stretches = coordinates.log_slope(np.append(y, self.profile.median)[:, None])[:, 0]
            squares += 1 / (4 + np.maximum(stretches[-1] - stretches[:-1], 0))
        first, last = np.flatnonzero(counted)[[0, -1]]
        wanted = np.where(counted, fineness / np.sqrt(squares), np.inf)[first : last + 1]
        # Neighbours may differ only by a share, so each spacing also limits those about it.
        y = y[first : last + 1]
        ramp = fineness / 2 * (y - self.profile.median)
        from_left = np.minimum.accumulate(wanted - ramp) + ramp
        from_right = np.minimum.accumulate((wanted + ramp)[::-1])[::-1] - ramp
        spacings = np.minimum(from_left, from_right)
        counts = np.append(0, np.cumsum(2 * np.diff(y) / (spacings[1:] + spacings[:-1])))
        total = int(np.clip(counts[-1], 16, _MOST_GAUSSIANS))
        places = np.interp(np.linspace(0, counts[-1], total), counts, y)
        for _ in range(6):  # a kink in the spacing would leave a ripple
            places[1:-1] += np.diff(places, 2) / 4
        return places


def _weights(
    centres: Vector, widths: Vector, y: Vector, logs: Vector, scales: Vector, shares: Vector
) -> Vector:
    """Fit Gaussians to `exp(logs)`, with each point's error measured in units of `exp(scales)`."""
    rows = (y >= centres[0]) & (y <= centres[-1])
    own, roots = np.interp(centres, y, scales), np.sqrt(shares[rows])
    powers = own - scales[rows, None] - ((y[rows, None] - centres) / widths) ** 2 / 2
    design = roots[:, None] * np.exp(np.maximum(powers, -100)) / math.tau**0.5
    normal, wanted = design.T @ design, design.T @ (roots * np.exp(logs - scales)[rows])
    # A Gaussian that would get a negative weight is left out, and the rest are fitted again.
    found, used = np.zeros(len(centres)), np.ones(len(centres), bool)
    for _ in range(20):
        part = normal[np.ix_(used, used)]
        found[used] = np.linalg.solve(part + 1e-10 * np.diag(np.diag(part)), wanted[used])
        if found.min() >= 0:
            break
        used &= found > 0
        found[~used] = 0
    return np.maximum(found, 1e-10) * np.exp(own) * widths
