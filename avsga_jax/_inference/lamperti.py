"""The coordinates in which a transition from one point is most nearly a Gaussian at rest.

Each variable takes the Box–Cox map that makes its own noise constant to first order. For noise that
is a power of a positive variable this is Lamperti's transform, which leaves Gaussian tails. In
similarity variables, the logarithm of time and distance over its root, a point stays still.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._ground.tracing import with_jacobian
from .._model.coordinates import Coordinates
from .._model.operator import Operator

EARLY = 1e-9  # in s: keeps rounding from carrying the last moment past a jump of a drive
_SOFT = 0.02  # where 1 + βu falls to about this, the map turns, and so covers the whole line
_TOP = 1 + (1 + _SOFT**2) ** 0.5
_LEAST_BEND, _MOST_BEND = 1e-5, 0.15  # of β times one standard deviation


class Lamperti(NamedTuple):
    """`y = origin + log(1 + βu)/β` in each of the working coordinates y; None stands for β = 0."""

    origin: Float[Array, "*batch N"]
    beta: Float[Array, "*batch N"] | None

    @classmethod
    def at(cls, operator: Operator, t: Array, y: Float[Array, " N"], gap: Array) -> Self:
        if operator.additive:
            return cls(y, None)
        slopes, variance = with_jacobian(lambda y: 2 * jnp.diagonal(operator.diffusion(t, y)), y)
        variance = jnp.where(variance > 0, variance, 1)
        sd = jnp.sqrt(variance * gap)
        bend = -sd * jnp.diagonal(slopes) / (2 * variance)
        # Bend less where the density would come near the end of Box–Cox's half-line.
        bend *= (1 + (bend / _MOST_BEND) ** 4) ** -0.25
        return cls(y, (bend + jnp.where(bend < 0, -_LEAST_BEND, _LEAST_BEND)) / sd)

    def outwards(self, u: Float[Array, "*batch N"]) -> Float[Array, "*batch N"]:
        if self.beta is None:
            return self.origin + u
        r = 1 + self.beta * u
        return self.origin + jnp.log((r + jnp.sqrt(r**2 + _SOFT**2)) / _TOP) / self.beta

    def inwards(self, y: Float[Array, "*batch N"]) -> Float[Array, "*batch N"]:
        if self.beta is None:
            return y - self.origin
        q = _TOP * jnp.exp(jnp.clip(self.beta * (y - self.origin), -100, 100))
        return ((q - _SOFT**2 / q) / 2 - 1) / self.beta

    def slopes(self, u: Float[Array, "*batch N"]) -> tuple[Array, Array]:
        """`du/dy`, and its derivative along u."""
        if self.beta is None:
            return jnp.ones_like(u), jnp.zeros_like(u)
        r = 1 + self.beta * u
        slope = jnp.sqrt(r**2 + _SOFT**2)
        return slope, self.beta * r / slope


class Transformed(Operator):
    """The operator in Lamperti's coordinates u."""

    lamperti: Lamperti
    plain: Coordinates = eqx.field(static=True)

    @classmethod
    def through(cls, lamperti: Lamperti, plain: Operator) -> Self:
        free, traits = Coordinates.free(plain.size), (plain.additive, plain.driven)
        return cls(plain.model, plain.names, free, *traits, lamperti, plain.coordinates)

    def drift(self, t: Float[Array, ""], u: Float[Array, " N"]) -> Float[Array, " N"]:
        y, (slope, bend) = self.lamperti.outwards(u), self.lamperti.slopes(u)
        drift = self._original.drift(t, y)
        if self.additive:
            return drift
        return slope * (drift + bend * jnp.diagonal(self._original.diffusion(t, y)))

    def _noise(self, t: Array, u: Array) -> Array:
        return (
            self._original._noise(t, self.lamperti.outwards(u)).T * self.lamperti.slopes(u)[0]
        ).T

    @property
    def _original(self) -> Operator:
        return Operator(self.model, self.names, self.plain, self.additive, self.driven)


class SelfSimilar(Operator):
    """The operator of `u·exp(−s/2)` in the time s, where `t = t0 + gap·exp(s)`."""

    transformed: Transformed
    t0: Float[Array, ""]
    gap: Float[Array, ""]

    @classmethod
    def over(cls, transformed: Transformed, t0: Array, gap: Array) -> Self:
        return cls(
            transformed.model,
            transformed.names,
            transformed.coordinates,
            transformed.additive,
            True,
            transformed,
            t0,
            gap,
        )

    def drift(self, s: Float[Array, ""], v: Float[Array, " N"]) -> Float[Array, " N"]:
        return self.gap * jnp.exp(s / 2) * self.transformed.drift(*self._outside(s, v)) - v / 2

    def _noise(self, s: Array, v: Array) -> Array:
        return jnp.sqrt(self.gap) * self.transformed._noise(*self._outside(s, v))

    def _outside(self, s: Array, v: Array) -> tuple[Array, Array]:
        return self.t0 + self.gap * jnp.exp(s - EARLY), v * jnp.exp(s / 2)
