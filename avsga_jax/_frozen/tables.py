"""Orthonormal combinations of evenly spaced Gaussians on (0, 1), each of which belongs to a node.

At an open end the Gaussians just stop. At a cut end they go on past it, and only what lies inside
is integrated. A density is `P = w Σ cⱼφⱼ`, where the weight `w = ξᵃ(1 − ξ)ᵇ` carries its powers at
the cut ends, and the φ are orthonormal under w. So `cⱼ = ∫φⱼP`, and a function times P is that
function's value at the nodes times c.

The tables hold no box, so that can be traced. They are made on the host unless a power is traced.
"""

from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._control import tuning
from .._ground.checks import is_traced
from .._ground.tracing import stop_gradient
from .._math.quadrature import legendre_rule

_CORNER, _CORNER_NODES = 2.0, 32  # the panel at a cut end, in spacings, on which w may be infinite
_PANEL_NODES = 6  # in each spacing


class Table(NamedTuple):
    """Rows and columns past the count are zero, so that one compiled program serves many counts."""

    centres: Float[Any, " n"]
    width: Float[Any, ""]
    mix: Float[Any, "n n"]  # φ from the Gaussians
    powers: Float[Any, " 2"]
    nodes: Float[Any, " n"]
    masses: Float[Any, " n"]  # ∫wφ
    from_values: Float[Any, "n n"]  # c from P at the nodes
    divergence: Float[Any, "n n"]  # −∂J, for a current J that is nothing at the cut ends
    gradient: Float[Any, "n n"]  # ∂P
    laplacian: Float[Any, "n n"]  # the product of those two, integrated whole
    rough: Float[Any, "n n"]  # the part of c that a slightly coarser lattice would miss
    softening: Float[Any, "n n"]  # slows the few stiff modes that lie against a cut end
    edges: Float[Any, "2 2 n"]  # φ and φ′, at 0 and at 1

    def values(self, xi: Float[Any, " P"], rest: Float[Any, " P"]) -> Float[Any, "P n"]:
        """`wφ`. `rest` is 1 − ξ, which near that end has digits that ξ has lost."""
        xp = jnp if is_traced(self, xi) else np
        gaussians = xp.exp(-(((xi[:, None] - self.centres) / self.width) ** 2) / 2)
        return _weight(xp, self.powers, xi, rest)[:, None] * (gaussians @ self.mix)


def table(
    count: int, capacity: int, cuts: tuple[bool, bool], powers: Any = (0.0, 0.0), walls: Any = None
) -> Table:
    """`walls` marks the cut ends at which there is noise; by default all of them."""
    walls = cuts if walls is None else walls
    if is_traced(powers, walls):
        return _table(jnp, count, capacity, cuts, jnp.asarray(powers), jnp.asarray(walls))
    return _known(count, capacity, cuts, tuple(map(float, powers)), tuple(map(bool, walls)))


@cache
def _known(count: int, capacity: int, cuts: tuple[bool, bool], powers: Any, walls: Any) -> Table:
    return _table(np, count, capacity, cuts, np.array(powers), np.array(walls))


def _table(
    xp: Any, count: int, capacity: int, cuts: tuple[bool, bool], powers: Any, walls: Any
) -> Table:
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
    outwards = walls * np.array([-1.0, 1.0])
    divergence = (slopes.T * weights) @ values
    gradient = (edges[0].T * outwards) @ edges[0] - divergence
    laplacian = (bends.T * weights) @ values - (edges[1].T * outwards) @ edges[0]
    if all(cuts):  # slow rates need the mass kept to rounding
        keeping = np.eye(count) - xp.outer(masses, masses) / (masses @ masses)
        divergence, laplacian = keeping @ divergence, keeping @ laplacian

    # Those modes just follow the rest, and still do if they are slowed to the fastest of the rest.
    noise = xp.prod(xp.where((np.array(cuts) & ~walls)[:, None], np.stack([xi, 1 - xi]), 1), axis=0)
    stiffness = (slopes.T * weights * noise) @ slopes * ((centres[1] - centres[0]) / np.pi) ** 2
    rates, modes = xp.linalg.eigh(stop_gradient(stiffness) if xp is jnp else stiffness)
    softening = modes / xp.maximum(rates / tuning.STIFFEST, 1) @ modes.T

    unpadded = Table(
        *(centres, np.float64(width), mix, powers, nodes, masses, mix),
        *(divergence, gradient, laplacian, turn.T @ lower.T @ rough @ change, softening, edges),
    )
    return _padded(
        xp,
        unpadded._replace(from_values=xp.linalg.inv(unpadded.values(nodes, 1 - nodes))),
        capacity,
    )


def _padded(xp: Any, whole: Table, capacity: int) -> Table:
    extra = (0, capacity - len(whole.nodes))
    squares = ("mix", "from_values", "divergence", "gradient", "laplacian", "rough", "softening")
    return whole._replace(
        centres=xp.pad(whole.centres, extra),
        nodes=xp.pad(whole.nodes, extra, mode="edge"),
        masses=xp.pad(whole.masses, extra),
        edges=xp.pad(whole.edges, [(0, 0), (0, 0), extra]),
        **{name: xp.pad(getattr(whole, name), extra) for name in squares},
    )


def _lattice(count: int, cuts: tuple[bool, bool]) -> tuple[Float[np.ndarray, " n"], float]:
    """The Gaussians' centres and their width. A short lattice cannot spare the whole overhang."""
    overhang = np.where(cuts, min(tuning.OVERHANG, count / 4 - 1), -0.5)
    spacing = 1 / (count - 1 - overhang.sum())
    width = spacing * (tuning.CUT_WIDTH if any(cuts) else tuning.OPEN_WIDTH)
    return spacing * (np.arange(count) - overhang[0]), width


@cache
def _orthonormal(count: int, cuts: tuple[bool, bool]) -> tuple[Any, ...]:
    """Centres, width, an orthonormal mix, a quadrature rule, and what a coarser lattice misses."""
    centres, width = _lattice(count, cuts)
    spacing = centres[1] - centres[0]
    first, last = np.where(cuts, _CORNER * spacing, -7 * width) * [1, -1] + [0, 1]
    knots = np.linspace(first, last, int((last - first) / spacing) + 2)
    panels = [(a, b, _PANEL_NODES) for a, b in pairwise(knots)]
    panels = [(0, first, _CORNER_NODES)] * cuts[0] + panels + [(last, 1, _CORNER_NODES)] * cuts[1]
    rules = [
        (a + (b - a) * legendre_rule(n)[0], (b - a) * legendre_rule(n)[1]) for a, b, n in panels
    ]
    xi, volumes = map(np.concatenate, zip(*rules, strict=True))

    def span(*lattice: Any) -> Any:
        """By the SVD, since the Gram matrix of cut Gaussians has a condition number past 1e16."""
        values = np.sqrt(volumes)[:, None] * _gaussians(xi, *lattice)[0]
        return np.linalg.svd(values, full_matrices=False)

    left, singular, right = span(centres, width)
    shared = left.T @ span(*_lattice(count - 2 - count // 16, cuts))[0]
    return centres, width, right.T / singular, xi, volumes, np.eye(count) - shared @ shared.T


def _gaussians(xi: np.ndarray, centres: np.ndarray, width: float) -> tuple[np.ndarray, ...]:
    """Their values, slopes and second derivatives."""
    z = (xi[:, None] - centres) / width
    values = np.exp(-(z**2) / 2)
    return values, -z / width * values, (z**2 - 1) / width**2 * values


def _weight(xp: Any, powers: Any, xi: Any, rest: Any) -> Any:
    return xp.exp(powers @ xp.log(xp.maximum(xp.stack([xi, rest]), 1e-100)))


def _weight_factors(xp: Any, xi: np.ndarray, cuts: tuple[bool, bool], powers: Any) -> Any:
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


def stacked(tables: list[list[Table]]) -> Table:
    """One table with two leading axes."""
    xp = jnp if is_traced(tables) else np

    def stack(rows: list[Table]) -> Table:
        return jax.tree.map(lambda *leaves: xp.stack(leaves), *rows)

    return stack([stack(row) for row in tables])
