"""Points that move with the components: least squares, fits and distances on them.

Each component carries a copy of one rule, so together the points sample P itself. Tables end in
the axis P of all the points, along which the hardware vectorises.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from .._density.gaussians import Gaussians
from .._ground.backend import AnyArray, namespace, scan
from .._ground.checks import is_traced
from .._ground.host import hosted
from .._ground.tracing import stop_gradient
from .._math.polynomials import contract, pick
from .._math.quadrature import DENSE, collocation_rules
from .._math.triangular import invert_lower, product
from .system import System, move

LogDensity = Callable[[Float[AnyArray, "N P"]], Float[AnyArray, " P"]]


class Cubature(NamedTuple):
    """The rule that every component carries.

    In many variables it is dense only along the first rows of `directions`, which are covectors.
    """

    nodes: Float[AnyArray, "Q N"]
    weights: Float[AnyArray, " Q"]
    directions: Float[AnyArray, "N N"] | None
    alpha: Float[AnyArray, ""]  # in the weight ρ = P^(α − 1)

    @classmethod
    def of(cls, directions: Float[AnyArray, "N N"], rank: Int[AnyArray, ""]) -> Self:
        """Return the cubature for a model that is non-linear along the first `rank` directions."""
        xp, size = namespace(rank), len(directions)
        rules = collocation_rules(size)
        # Fisher's α = 0 keeps moments best, but chases empty tails in few variables.
        if size <= DENSE:
            return cls(rules.nodes[0], rules.weights[0], None, np.array(0.45 / size))
        choice = xp.clip(rank, 1, len(rules.nodes)) - 1
        nodes, weights = (xp.asarray(table)[choice] for table in rules)
        used = slice(None) if is_traced(rank) else weights > 0
        return cls(nodes[used], weights[used], directions, np.zeros(()))

    def for_tails(self) -> Self:
        """Return the rule with a weight nearer to Fisher's, which fits the density's logarithm."""
        return self._replace(alpha=self.alpha / 3)

    def place(self, mixture: Gaussians) -> tuple[Float[AnyArray, "N P"], Float[AnyArray, " P"]]:
        """Return the points, and the share of the mixture's mass at each."""
        factors = mixture.factors
        if self.directions is not None:
            factors = factors @ align(stop_gradient(factors), self.directions)
        points = (mixture.means[..., None] + product(factors, self.nodes.T[None])).swapaxes(0, 1)
        return points.reshape(len(points), -1), (mixture.weights[:, None] * self.weights).ravel()


def align(
    factors: Float[AnyArray, "K N N"], directions: Float[AnyArray, "N N"]
) -> Float[AnyArray, "K N N"]:
    """Return rotations of z after which direction r depends on the first r + 1 coordinates only."""
    xp = namespace(factors, directions)
    turns, upper = xp.linalg.qr((directions @ factors).mT)
    return turns * xp.sign(upper.diagonal(0, 1, 2))[:, None]


def log_density(mixture: Gaussians, x: Float[AnyArray, "N P"]) -> Float[AnyArray, " P"]:
    return _seen_at(mixture, x)[0]


def _seen_at(
    mixture: Gaussians, x: Float[AnyArray, "N P"]
) -> tuple[Float[AnyArray, " P"], Float[AnyArray, "K N P"], Float[AnyArray, "K P"]]:
    """Return the log density, the points in each component's z, and each one's share there."""
    xp = namespace(mixture, x)
    z = product(invert_lower(mixture.factors), x - mixture.means[..., None])
    logs = mixture.log_heights[:, None] - contract(z**2, axis=1) / 2
    top = stop_gradient(logs.max(axis=0))
    terms = xp.exp(logs - top)
    total = terms.sum(axis=0)
    return top + xp.log(total), z, terms / total


class Points(NamedTuple):
    """A mixture at its own points. `∫ρ g h dx / ∫ρP² ≈ Σ weights · (g/P)(h/P)`."""

    mixture: Gaussians
    x: Float[AnyArray, "N P"]
    masses: Float[AnyArray, " P"]
    weights: Float[AnyArray, " P"]
    logpdf: Float[AnyArray, " P"]
    z: Float[AnyArray, "K N P"]
    shares: Float[AnyArray, "K P"]  # wₘNₘ/P

    @classmethod
    def of(cls, mixture: Gaussians, cubature: Cubature) -> Self:
        x, masses = cubature.place(mixture)
        logpdf, z, shares = _seen_at(mixture, x)
        lower = logpdf - stop_gradient(mixture.log_heights.max())
        weights = masses * namespace(lower, cubature).exp(cubature.alpha * lower)
        return cls(mixture, x, masses, weights / weights.sum(), logpdf, z, shares)

    @property
    def polynomials(self) -> Float[AnyArray, "K B P"]:
        """Each tangent function over its own `wₘNₘ`."""
        return basis(1.0, self.z, lambda i, j: pair(self.z, i, self.z, j) - (i == j)[:, None])

    def over_density(self, values: Float[AnyArray, "K B P"]) -> Float[AnyArray, "n P"]:
        """Return functions that are given over `wₘNₘ`, now over P."""
        return (self.shares[:, None] * values).reshape(-1, values.shape[-1])

    def project(self, target: Float[AnyArray, " P"]) -> System:
        """Return the normal equations for `Σ cᵢTᵢ ≈ target · P`."""
        root = (self.weights + np.finfo(float).tiny) ** 0.5
        design = self.over_density(self.polynomials) * root
        return System(design @ design.T, design @ (target * root))

    def misfit(
        self, target: Float[AnyArray, " P"], c: Float[AnyArray, " n"]
    ) -> Float[AnyArray, " P"]:
        """Return what the solution c of the conserving system leaves of the target."""
        blocks = c.reshape(self.mixture.count, -1)
        fitted = (self.shares * contract(blocks[..., None] * self.polynomials, axis=1)).sum(axis=0)
        return target - fitted + (self.mixture.weights * blocks[:, 0]).sum()

    def norm(self, values: Float[AnyArray, " P"]) -> Float[AnyArray, ""]:
        return (self.weights @ values**2) ** 0.5


def pair(a: AnyArray, i: Int[np.ndarray, " S"], b: AnyArray, j: Int[np.ndarray, " S"]) -> AnyArray:
    return pick(a, i, axis=1) * pick(b, j, axis=1)


def basis(
    constant: float,
    linear: Float[AnyArray, "K N P"],
    quadratic: Callable[..., Float[AnyArray, "K S P"]],
) -> Float[AnyArray, "K B P"]:
    """Return values in the order of the tangent functions, with the squares over √2."""
    xp, (i, j) = namespace(linear), np.nonzero(np.tri(linear.shape[1]))
    second = quadratic(i, j) * np.where(i == j, 0.5**0.5, 1.0)[:, None]
    return xp.concatenate([xp.full_like(linear[:, :1], constant), linear, second], axis=1)


def fit(
    mixture: Gaussians, target: LogDensity, cubature: Cubature, epsilon: AnyArray, steps: int
) -> Gaussians:
    """Take Gauss–Newton steps towards a multiple of a density, damped while it is far away."""
    xp = namespace(mixture, cubature, epsilon)

    def step(mixture: Gaussians, _: AnyArray) -> tuple[Gaussians, None]:
        points = Points.of(mixture, cubature)
        logs, masses = target(points.x) - points.logpdf, points.masses
        # The multiple is the mean ratio, in which no far point may outweigh the rest.
        usual = masses @ xp.maximum(logs, masses @ xp.maximum(logs, -1e6) - 5)
        level = usual + xp.log(masses @ xp.exp(xp.minimum(logs - usual, 3.0)))
        gap = xp.expm1(xp.minimum(logs - level, 2.0))
        damping = epsilon + 0.1 * stop_gradient(points.norm(gap))
        return move(mixture, points.project(gap).conserving(mixture).solve(mixture, damping)), None

    return scan(xp, step, mixture, np.arange(steps))[0]


def surplus(points: Points, target: LogDensity) -> Float[AnyArray, ""]:
    """Return the L1 distance to a normalised density, `2∫(P − target)₊`, which P's points cover."""
    logs = target(points.x) - points.logpdf
    return -2 * points.masses @ namespace(logs).expm1(logs.clip(None, 0.0))


@hosted
def distance(a: Gaussians, b: Gaussians, cubature: Cubature) -> Float[AnyArray, "*T"]:
    """Return `∫|a − b| = ∫(a + b) |tanh(½ log(a/b))|`, on the points of both, or of stacks."""
    xp = namespace(a, b, cubature)

    def half(own: Gaussians, other: Gaussians) -> Float[AnyArray, ""]:
        x, masses = cubature.place(own)
        return masses @ abs(xp.tanh((log_density(own, x) - log_density(other, x)) / 2))

    def of_row(_: None, row: tuple[AnyArray, ...]) -> tuple[None, Float[AnyArray, ""]]:
        return None, distance(Gaussians(*row[:3]), Gaussians(*row[3:]), cubature)

    return scan(xp, of_row, None, (*a, *b))[1] if a.batch else half(a, b) + half(b, a)
