"""Orthonormal combinations of evenly spaced Gaussians on (0, 1), each of which belongs to a node.

At an open end the Gaussians just stop. At a cut end they go on past it, and only what lies inside
is integrated. A density is `P = w Σ cⱼφⱼ`, where the weight `w = ξᵃ(1 − ξ)ᵇ` carries its powers at
the cut ends, and the φ are orthonormal under w. So `cⱼ = ∫φⱼP`, and a function times P is that
function's value at the nodes times c.

An end absorbs by Nitsche's method: the basis stays, and the current through the end is kept in the
weak form, with a penalty on D·P there. What leaves is then exactly what the mass loses.

The tables hold no box, so that can be traced. They are made on the host unless a power is traced.
"""

import math
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._ground.backend import AnyArray, Namespace, constant, gathered, namespace, scan
from .._math.quadrature import legendre_rule

# In spacings. Wider Gaussians leave less ripple, here 1e-10 on an open axis, but are worse
# conditioned: 1e9 on a cut one, whose ends need the width.
_OPEN_WIDTH, _CUT_WIDTH = 1.1, 1.3
OVERHANG = 5  # sites past a cut end; with 3 the error stalls at 1e-4
_CORNER, _CORNER_NODES = 2.0, 32  # the panel at a cut end, in spacings, on which w may be infinite
_PANEL_NODES = 6  # in each spacing
_BAND = 11  # spacings, past which a Gaussian is under rounding


class Table(NamedTuple):
    """The basis on the unit interval, and its matrices."""

    centres: Float[AnyArray, " n"]
    width: Float[AnyArray, ""]
    mix: Float[AnyArray, "n n"]  # φ from the Gaussians
    powers: Float[AnyArray, " 2"]
    nodes: Float[AnyArray, " n"]
    masses: Float[AnyArray, " n"]  # ∫wφ
    from_values: Float[AnyArray, "n n"]  # c from P at the nodes
    divergence: Float[AnyArray, "n n"]  # −∂J, for a current J that is nothing at the cut ends
    gradient: Float[AnyArray, "n n"]  # ∂P
    laplacian: Float[AnyArray, "n n"]  # the product of those two, integrated whole
    rough: Float[AnyArray, "n n"]  # the part of c that a slightly coarser lattice would miss
    softening: Float[AnyArray, "n n"]  # slows the few stiff modes that lie against a cut end
    edges: Float[AnyArray, "2 2 n"]  # φ and φ′, at 0 and at 1
    outflow: Float[AnyArray, "2 2 n"]  # by each end: from the rest of the current, and from D·P
    period: Float[AnyArray, ""]  # 1 on a circle, and else 0
    points: Float[AnyArray, " P"]  # of a rule for `∫ w`, which is padded to one length for each n
    volumes: Float[AnyArray, " P"]

    def values(
        self, xi: Float[AnyArray, " P"], rest: Float[AnyArray, " P"], scale: Any = 1.0
    ) -> Float[AnyArray, "P n"]:
        """Return `scale · wφ`. `rest` is 1 − ξ, which near that end has digits that ξ has lost."""
        xp, offsets = namespace(self.mix, xi), xi[:, None] - self.centres
        gaussians = xp.exp(-(((offsets - self.period * xp.round(offsets)) / self.width) ** 2) / 2)
        if namespace(self.powers) is not np or self.powers.any():
            scale = scale * _weight(xp, self.powers, xi, rest)
        return xp.reshape(scale, (-1, 1)) * gaussians @ self.mix

    def tested(self, xi: Float[AnyArray, "Q ..."], weights: Any) -> Float[AnyArray, "... n"]:
        """Return the weighted sum of φ at Q places. It is 0 past a cut end."""
        xp, (first, second), count = (
            namespace(self.mix, xi, weights),
            self.centres[:2],
            len(self.mix),
        )
        is_cut = (self.centres[0] < 0) & (xi < -1e-9) | (self.centres[-1] > 1) & (xi > 1 + 1e-9)
        weights = xp.where(is_cut | ~(abs(xi) < 3), 0, weights)
        offsets = xp.where(abs(xi) < 3, xi, 0) - first
        if len(xi) == 1:
            offsets = offsets[0, ..., None] - (self.centres - first)
            offsets -= self.period * xp.round(offsets)
            return weights[0, ..., None] * xp.exp(-((offsets / self.width) ** 2) / 2) @ self.mix
        nearest = constant(xp, xp.round(offsets / (second - first))).astype(int)

        def add(total: AnyArray, shift: AnyArray) -> tuple[AnyArray, None]:
            rows = nearest + shift
            values = weights * xp.exp(
                -(((offsets - rows * (second - first)) / self.width) ** 2) / 2
            )
            values *= (self.period > 0) | (rows >= 0) & (rows < count)
            return total + gathered(xp, count, rows % count, values, dense=True), None

        blank = xp.zeros((count, *weights.shape[1:]))
        return xp.moveaxis(scan(xp, add, blank, np.arange(-_BAND, _BAND + 1))[0], 0, -1) @ self.mix


class Ends(NamedTuple):
    """The low and the high end of an interval."""

    powers: Any = (0.0, 0.0)
    noisy: Any = (True, True)  # there is noise at the end itself
    absorbs: Any = (False, False)


def table(count: int, cuts: tuple[bool, bool], ends: Ends | None = None) -> Table:
    """Return the table of so many sites, with each end either cut or open."""
    if (xp := namespace(ends := ends or Ends())) is not np:
        return _table(xp, count, cuts, Ends(*map(xp.asarray, ends)))
    return _known(count, cuts, Ends(*(tuple(np.array(each).tolist()) for each in ends)))


@lru_cache(maxsize=64)
def _known(count: int, cuts: tuple[bool, bool], ends: Ends) -> Table:
    return _table(np, count, cuts, Ends(*map(np.array, ends)))


def _table(xp: Namespace, count: int, cuts: tuple[bool, bool], ends: Ends) -> Table:
    powers, walls, absorbs = ends.powers, ends.noisy & np.array(cuts), ends.absorbs
    centres, width, plain, xi, volumes, rough = _orthonormal(count, cuts)
    weights = volumes * _weight_factors(xp, xi, cuts, powers)
    values, slopes, bends = (each @ plain for each in _gaussians(xi, centres, width))

    # Make them orthonormal under w, and then diagonalise ξ.
    lower = xp.linalg.cholesky((values.T * weights) @ values)
    inverse = xp.linalg.inv(lower)
    nodes, turn = xp.linalg.eigh(inverse @ (values.T * weights * xi) @ values @ inverse.T)
    turn = turn * xp.sign(weights @ values @ inverse.T @ turn)
    change = inverse.T @ turn
    values, slopes, bends = values @ change, slopes @ change, bends @ change
    masses, mix = weights @ values, plain @ change
    edges = xp.stack([each @ mix for each in _gaussians(np.array([0.0, 1.0]), centres, width)[:2]])

    # By parts. Where the noise vanishes so does D·P, and no term is left at that end.
    outwards, (at, slope) = np.array([-1.0, 1.0]), edges
    divergence = (slopes.T * weights) @ values
    # With P = 0 any share of f·P may leave, and half of it neither damps nor amplifies.
    gradient = (at.T * outwards * walls * (1 - absorbs / 2)) @ at - divergence
    laplacian = (bends.T * weights) @ values - (slope.T * outwards * (walls & ~absorbs)) @ at
    penalty, tests = 2 * xp.sum(at**2, axis=1), at.T
    if all(cuts):  # slow rates need the mass kept to rounding
        unit = masses / (masses @ masses)
        divergence, laplacian = (m - xp.outer(unit, masses @ m) for m in (divergence, laplacian))
        tests = tests / (masses @ tests)
    outflow = xp.stack([at.T * outwards * (1 - walls / 2), at.T * penalty - slope.T * outwards])
    outflow = (outflow * absorbs).transpose(2, 0, 1)
    divergence, laplacian = divergence - tests @ outflow[:, 0], laplacian - tests @ outflow[:, 1]

    # Those modes just follow the rest, and still do if they are slowed to the fastest of the rest.
    noise = xp.prod(xp.where((np.array(cuts) & ~walls)[:, None], np.stack([xi, 1 - xi]), 1), axis=0)
    unit = ((centres[1] - centres[0]) / np.pi) ** 2 / 1.5
    stiffness = (slopes.T * weights * noise) @ slopes * unit
    rates, modes = xp.linalg.eigh(constant(xp, stiffness))
    # The penalty's mode is slowed by an inertia of P at the end, which changes nothing as P is 0.
    inertia = (at.T * (absorbs & walls) * penalty * unit) @ at
    softening = xp.linalg.inv(modes * xp.maximum(rates, 1) @ modes.T + inertia)

    whole = Table(
        *(centres, np.float64(width), mix, powers, nodes, masses, mix),
        *(divergence, gradient, laplacian, turn.T @ lower.T @ rough @ change, softening),
        *(edges, outflow, np.float64(0)),
        *(_padded(xp, count, xi, weights) if any(cuts) else _even_rule(count, 14)),
    )
    return _completed(xp, whole)


@lru_cache(maxsize=64)
def circle(count: int) -> Table:
    """Wrapped Gaussians. Each matrix is a circulant, which Fourier's modes make diagonal."""
    nodes, width = (np.arange(count) + 0.5) / count, _OPEN_WIDTH / count
    waves = math.tau * (np.fft.fftfreq(count, 1 / count) + count * np.arange(-2, 3)[:, None])
    shares = math.tau * count * width**2 * np.exp(-((waves * width) ** 2))  # of each alias
    norms = shares.sum(axis=0)

    def circulant(symbol: np.ndarray) -> Float[np.ndarray, "n n"]:
        return np.fft.ifft(symbol).real[np.subtract.outer(*[np.arange(count)] * 2)]

    gradient, laplacian = (circulant(((1j * waves) ** p * shares).sum(0) / norms) for p in (1, 2))
    rough = circulant(np.abs(waves[2]) >= np.pi * _coarser(count))
    mix, nothing = circulant(norms**-0.5), np.zeros((2, 2, count))
    whole = Table(
        *(nodes, np.float64(width), mix, np.zeros(2), nodes, np.full(count, count**-0.5), mix),
        *(-gradient, gradient, laplacian, rough, np.eye(count), nothing, nothing, np.float64(1)),
        *_even_rule(count, 0),
    )
    return _completed(np, whole)


def _even_rule(count: int, overhang: int) -> tuple[AnyArray, AnyArray]:
    """Return two points to a spacing, which integrate a product of two Gaussians to rounding."""
    xi = (np.arange(-overhang, 2 * count + overhang) + 0.5) / (2 * count)
    return _padded(np, count, xi, np.full(len(xi), 0.5 / count))


def _padded(xp: Namespace, count: int, xi: np.ndarray, weights: AnyArray) -> tuple[AnyArray, ...]:
    extra = _PANEL_NODES * (count + 12) + 2 * _CORNER_NODES - len(xi)
    return np.pad(xi, (0, extra), constant_values=0.5), xp.pad(weights, (0, extra))


def _completed(xp: Namespace, whole: Table) -> Table:
    return whole._replace(from_values=xp.linalg.inv(whole.values(whole.nodes, 1 - whole.nodes)))


def _lattice(count: int, cuts: tuple[bool, bool]) -> tuple[Float[np.ndarray, " n"], float]:
    """The Gaussians' centres and their width. A short lattice cannot spare the whole overhang."""
    overhang = np.where(cuts, min(OVERHANG, count / 4 - 1), -0.5)
    spacing = 1 / (count - 1 - overhang.sum())
    width = spacing * (_CUT_WIDTH if any(cuts) else _OPEN_WIDTH)
    return spacing * (np.arange(count) - overhang[0]), width


def _coarser(count: int) -> int:
    return count - 2 - count // 16


@lru_cache(maxsize=64)
def _orthonormal(count: int, cuts: tuple[bool, bool]) -> tuple[AnyArray, ...]:
    """Centres, width, an orthonormal mix, a quadrature rule, and what a coarser lattice misses."""
    centres, width = _lattice(count, cuts)
    spacing = centres[1] - centres[0]
    first, last = np.where(cuts, _CORNER * spacing, -7 * width) * [1, -1] + [0, 1]
    knots = np.linspace(first, last, int((last - first) / spacing) + 2)
    panels = [(a, b, _PANEL_NODES) for a, b in pairwise(knots)]
    panels = [(0, first, _CORNER_NODES)] * cuts[0] + panels + [(last, 1, _CORNER_NODES)] * cuts[1]
    xi = np.concatenate([a + (b - a) * legendre_rule(n)[0] for a, b, n in panels])
    volumes = np.concatenate([(b - a) * legendre_rule(n)[1] for a, b, n in panels])

    def span(*lattice: Any) -> Any:
        """By the SVD, since the Gram matrix of cut Gaussians has a condition number past 1e16."""
        values = np.sqrt(volumes)[:, None] * _gaussians(xi, *lattice)[0]
        return np.linalg.svd(values, full_matrices=False)

    left, singular, right = span(centres, width)
    shared = left.T @ span(*_lattice(_coarser(count), cuts))[0]
    return centres, width, right.T / singular, xi, volumes, np.eye(count) - shared @ shared.T


def _gaussians(xi: np.ndarray, centres: np.ndarray, width: float) -> tuple[np.ndarray, ...]:
    """Their values, slopes and second derivatives."""
    z = (xi[:, None] - centres) / width
    values = np.exp(-(z**2) / 2)
    return values, -z / width * values, (z**2 - 1) / width**2 * values


def _weight(xp: Namespace, powers: Any, xi: Any, rest: Any) -> Any:
    return xp.exp(powers @ xp.log(xp.maximum(xp.stack([xi, rest]), 1e-100)))


def _weight_factors(xp: Namespace, xi: np.ndarray, cuts: tuple[bool, bool], powers: Any) -> Any:
    """w at the nodes, but in the corners what makes the rule exact for w times a polynomial."""
    t, k = legendre_rule(_CORNER_NODES)[0], np.arange(_CORNER_NODES)
    legendre = np.polynomial.legendre.legvander(2 * t - 1, _CORNER_NODES - 1) * (2 * k + 1)
    factors = _weight(xp, powers, xi, 1 - xi)
    for side in np.flatnonzero(cuts):
        # ∫ tᵃ Pₖ(2t − 1) dt = Π (a + 1 − i) / Π (a + 1 + i), over 0 < i ≤ k and 0 ≤ i ≤ k.
        nu = powers[side] + 1
        moments = xp.cumprod(xp.where(k > 0, nu - k, 1) / (nu + k))
        corner = legendre @ moments / t ** powers[side]
        whole = xp.concatenate([corner, np.ones(len(xi) - len(t))])
        factors = factors * (whole[::-1] if side else whole)
    return factors
