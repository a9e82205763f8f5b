"""Points that move with the components: least squares, fits and distances on them.

Each component carries a copy of one rule, so together the points sample P itself. Tables end in
the axis P of all the points, along which the hardware vectorises.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._control import tuning
from .._density.gaussians import Gaussians
from .._ground.batches import chunks
from .._math.polynomials import contract, pick
from .._math.quadrature import DENSE, collocation_rules
from .._math.triangular import invert_lower
from .system import System, mass_vectors, move

LogDensity = Callable[[Float[Array, "N P"]], Float[Array, " P"]]


class Cubature(eqx.Module):
    """The rule that every component carries.

    In many variables it is dense only along the first rows of `directions`, which are covectors.
    """

    nodes: Float[Array, "Q N"]
    weights: Float[Array, " Q"]
    directions: Float[Array, "N N"] | None
    alpha: Float[Array, ""]  # in the weight ρ = P^(α − 1)

    @classmethod
    def of(cls, directions: Float[Array, "N N"], rank: Int[Array, ""]) -> Self:
        """The cubature for a model that is non-linear along the first `rank` directions."""
        nodes, weights = collocation_rules(len(directions))
        # Fisher's α = 0 keeps moments best, but chases empty tails in few variables.
        if len(directions) <= DENSE:
            alpha = jnp.asarray(0.45 / len(directions), float)
            return cls(jnp.asarray(nodes[0]), jnp.asarray(weights[0]), None, alpha)
        choice = jnp.clip(rank, 1, len(nodes)) - 1
        return cls(
            jnp.asarray(nodes)[choice], jnp.asarray(weights)[choice], directions, jnp.zeros(())
        )

    def for_tails(self) -> Self:
        """With a weight nearer to Fisher's, which fits the logarithm of the density."""
        return eqx.tree_at(lambda rule: rule.alpha, self, self.alpha / 3)

    def trimmed(self) -> Self:
        """Without the nodes of no weight. This reads values, so it cannot be traced."""
        used = np.asarray(self.weights) > 0
        nodes, weights = (np.asarray(table)[used] for table in (self.nodes, self.weights))
        return type(self)(jnp.asarray(nodes), jnp.asarray(weights), self.directions, self.alpha)

    def place(self, mixture: Gaussians) -> tuple[Float[Array, "N P"], Float[Array, " P"]]:
        """The points, and the share of the mixture's mass at each."""
        factors = mixture.factors
        if self.directions is not None:
            factors = factors @ align(jax.lax.stop_gradient(factors), self.directions)
        offsets = transform(factors, self.nodes.T[None])
        points = (mixture.means[..., None] + offsets).swapaxes(0, 1)
        return points.reshape(len(points), -1), jnp.outer(mixture.weights, self.weights).ravel()


def align(factors: Float[Array, "K N N"], directions: Float[Array, "N N"]) -> Float[Array, "K N N"]:
    """Rotations of z after which direction r depends on the first r + 1 coordinates alone."""
    turns, upper = jnp.linalg.qr((directions @ factors).mT)
    return turns * jnp.sign(jnp.diagonal(upper, axis1=1, axis2=2))[:, None]


def transform(
    matrices: Float[Array, "K N N"], vectors: Float[Array, "#K N P"]
) -> Float[Array, "K N P"]:
    if matrices.shape[-1] > DENSE:
        return matrices @ vectors
    return contract(jnp.moveaxis(matrices[..., None] * vectors[:, None], 2, 0))


def whiten(mixture: Gaussians, points: Float[Array, "N P"]) -> Float[Array, "K N P"]:
    return transform(invert_lower(mixture.factors), points - mixture.means[..., None])


def log_density(mixture: Gaussians, points: Float[Array, "N P"]) -> Float[Array, " P"]:
    return _shares(mixture, whiten(mixture, points))[1]


def _shares(
    mixture: Gaussians, z: Float[Array, "K N P"]
) -> tuple[Float[Array, "K P"], Float[Array, " P"]]:
    logs = mixture.log_heights[:, None] - contract((z**2).swapaxes(0, 1)) / 2
    top = jax.lax.stop_gradient(jnp.max(logs, axis=0))
    terms = jnp.exp(logs - top)
    total = jnp.sum(terms, axis=0)
    return terms / total, top + jnp.log(total)


class Points(NamedTuple):
    """A mixture at its own points. `∫ρ g h dx / ∫ρP² ≈ Σ weights · (g/P)(h/P)`."""

    mixture: Gaussians
    x: Float[Array, "N P"]
    masses: Float[Array, " P"]
    weights: Float[Array, " P"]
    logpdf: Float[Array, " P"]
    z: Float[Array, "K N P"]
    shares: Float[Array, "K P"]  # wₘNₘ/P

    @classmethod
    def of(cls, mixture: Gaussians, cubature: Cubature) -> Self:
        points, masses = cubature.place(mixture)
        z = whiten(mixture, points)
        shares, logpdf = _shares(mixture, z)
        lower = logpdf - jax.lax.stop_gradient(jnp.max(logpdf))
        weights = masses * jnp.exp(cubature.alpha * lower)
        return cls(mixture, points, masses, weights / jnp.sum(weights), logpdf, z, shares)

    @property
    def polynomials(self) -> Float[Array, "K B P"]:
        """Each tangent function over its own `wₘNₘ`."""
        return basis(1.0, self.z, lambda i, j: pair(self.z, i, self.z, j) - (i == j)[:, None])

    def over_density(self, values: Float[Array, "K B P"]) -> Float[Array, "n P"]:
        """Functions that are given over `wₘNₘ`, now over P."""
        return (self.shares[:, None] * values).reshape(-1, values.shape[-1])

    def project(self, target: Float[Array, " P"], images: Array | None = None) -> System:
        """The normal equations for `Σ cᵢTᵢ ≈ target · P`."""
        root = jnp.sqrt(self.weights + jnp.finfo(float).tiny)
        design = self.over_density(self.polynomials) * root
        stiffness = None if images is None else design @ (images * root).T
        return System(design @ design.T, design @ (target * root), stiffness)

    def misfit(self, target: Float[Array, " P"], c: Float[Array, " n"]) -> Float[Array, " P"]:
        """What the solution c of the conserving system leaves of the target."""
        masses = mass_vectors(self.mixture, len(c))[1]
        return target - c @ self.over_density(self.polynomials) + masses @ c

    def norm(self, values: Float[Array, " P"]) -> Float[Array, ""]:
        return jnp.sqrt(self.weights @ values**2)


def pair(a: Array, i: Int[np.ndarray, " S"], b: Array, j: Int[np.ndarray, " S"]) -> Array:
    return pick(a, i, axis=1) * pick(b, j, axis=1)


def basis(
    constant: float, linear: Float[Array, "K N P"], quadratic: Callable[..., Float[Array, "K S P"]]
) -> Float[Array, "K B P"]:
    """Values in the order of the tangent functions, with the squares over √2."""
    i, j = np.tril_indices(linear.shape[1])
    second = quadratic(i, j) * np.where(i == j, 0.5**0.5, 1.0)[:, None]
    return jnp.concatenate([jnp.full_like(linear[:, :1], constant), linear, second], axis=1)


def fit(
    mixture: Gaussians,
    target: LogDensity,
    cubature: Cubature,
    epsilon: Float[Array, ""],
    steps: int,
) -> Gaussians:
    """Gauss–Newton steps towards a multiple of a density, damped while it is far away."""

    def step(mixture: Gaussians, _: None) -> tuple[Gaussians, None]:
        points = Points.of(mixture, cubature)
        logs = target(points.x) - points.logpdf
        gap = jnp.expm1(jnp.minimum(logs - _level(logs, points.masses), 2.0))
        damping = epsilon + tuning.FIT_DAMPING * jax.lax.stop_gradient(points.norm(gap))
        return move(mixture, points.project(gap).conserving(mixture).solve(mixture, damping)), None

    return jax.lax.scan(step, mixture, length=steps)[0]


def _level(logs: Float[Array, " P"], masses: Float[Array, " P"]) -> Float[Array, ""]:
    """The log of the mean ratio, in which no far point may outweigh the rest."""
    usual = masses @ jnp.maximum(logs, masses @ jnp.maximum(logs, -1e6) - 5)
    return usual + jnp.log(masses @ jnp.exp(jnp.minimum(logs - usual, 3.0)))


def surplus(points: Points, target: LogDensity) -> Float[Array, ""]:
    """The L1 distance to a normalised density, as `2∫(P − target)₊`, which P's points cover."""
    return -2 * points.masses @ jnp.expm1(jnp.minimum(target(points.x) - points.logpdf, 0.0))


def distance(a: Gaussians, b: Gaussians, cubature: Cubature) -> Float[Array, ""]:
    """`∫|a − b| = ∫(a + b) |tanh(½ log(a/b))|`, on the points of both."""

    def half(own: Gaussians, other: Gaussians) -> Float[Array, ""]:
        points, masses = cubature.place(own)
        return masses @ jnp.abs(
            jnp.tanh((log_density(own, points) - log_density(other, points)) / 2)
        )

    return half(a, b) + half(b, a)


def distances(a: Gaussians, b: Gaussians, cubature: Cubature) -> Float[np.ndarray, " T"]:
    """The L1 distance between two stacks of mixtures, in chunks that compile once."""
    count, pair = len(a.log_weights), jax.device_get((a, b))
    gaps = [
        _distances(jax.tree.map(lambda x, i=i: x[i], pair), cubature) for i in chunks(count, 32)
    ]
    return np.concatenate(gaps)[:count]


@eqx.filter_jit
def _distances(pairs: tuple[Gaussians, Gaussians], cubature: Cubature) -> Float[Array, " T"]:
    return jax.lax.map(lambda pair: distance(pair[0], pair[1], cubature), pairs)
