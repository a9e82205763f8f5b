"""The coordinates in which a transition from one point is most nearly a Gaussian at rest.

Each variable is bent by the Box–Cox map that makes its own noise constant to first order. For noise
that is a power of a positive variable this is Lamperti's map, which leaves Gaussian tails. Time is
measured by its logarithm and distance in units of its root, so that a spreading point is at rest.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.coordinates import Coordinates
from .._model.dynamics import Dynamics

EARLY = 1e-9  # in s: keeps rounding from carrying the last moment past a jump of a drive
_SOFT = 1 / 24  # where 1 + βu falls to about this, the map stops bending, and so covers the line
_SMALL = 1e-3  # below this a series stands in for a quotient
_MOST_BEND = 0.15  # of β times one standard deviation


class Lens(NamedTuple):
    """`y = origin + log(1 + βu)/β` in each of the working coordinates y; None stands for β = 0."""

    origin: Float[Array, "*batch N"]
    beta: Float[Array, "*batch N"] | None

    @classmethod
    def at(cls, dynamics: Dynamics, t: Array, y: Float[Array, " N"], gap: Array) -> Self:
        if dynamics.additive:
            return cls(y, None)

        def variances(y: Array) -> tuple[Array, Array]:
            own = 2 * jnp.diagonal(dynamics.diffusion(t, y))
            return own, own

        slopes, variance = jax.jacfwd(variances, has_aux=True)(y)
        beta = -jnp.diagonal(slopes) / (2 * jnp.where(variance > 0, variance, 1))
        # Where the density would come near the end of Box–Cox's half-line, bend less.
        return cls(y, beta * (1 + (beta**2 * variance * gap / _MOST_BEND**2) ** 2) ** -0.25)

    def outwards(self, u: Float[Array, "*batch N"]) -> Float[Array, "*batch N"]:
        if self.beta is None:
            return self.origin + u
        w = self.beta * u
        safe = jnp.where(jnp.abs(w) < _SMALL, 1, w)
        far = (1 + safe) / _SOFT < -30
        soft = jnp.log(jax.nn.softplus(jnp.where(far, 0, (1 + safe) / _SOFT)))
        whole = (jnp.where(far, (1 + safe) / _SOFT, soft) + jnp.log(_SOFT)) / safe
        series = 1 - w * (1 / 2 - w * (1 / 3 - w / 4))
        return self.origin + u * jnp.where(jnp.abs(w) < _SMALL, series, whole)

    def inwards(self, y: Float[Array, "*batch N"]) -> Float[Array, "*batch N"]:
        if self.beta is None:
            return y - self.origin
        w = self.beta * (y - self.origin)
        safe = jnp.clip(jnp.where(jnp.abs(w) < _SMALL, 1, w), -300, 300)
        r = jnp.exp(safe)
        whole = (r + _SOFT * jnp.log(-jnp.expm1(-r / _SOFT)) - 1) / safe
        series = 1 + w * (1 / 2 + w * (1 / 6 + w / 24))
        return (y - self.origin) * jnp.where(jnp.abs(w) < _SMALL, series, whole)

    def slopes(self, u: Float[Array, "*batch N"]) -> tuple[Array, Array]:
        """`dy/du`, and the derivative of its logarithm."""
        if self.beta is None:
            return jnp.ones_like(u), jnp.zeros_like(u)
        v = jnp.maximum((1 + self.beta * u) / _SOFT, -30)
        rise = jax.nn.sigmoid(v)
        slope = rise / (_SOFT * jax.nn.softplus(v))
        return slope, self.beta * ((1 - rise) / _SOFT - slope)


class Bent(Dynamics):
    """The dynamics in a lens's coordinates u."""

    lens: Lens
    plain: Coordinates = eqx.field(static=True)

    @classmethod
    def through(cls, lens: Lens, plain: Dynamics) -> Self:
        free, traits = Coordinates.free(plain.size), (plain.additive, plain.driven)
        return cls(plain.model, plain.names, free, *traits, lens, plain.coordinates)

    def drift(self, t: Float[Array, ""], u: Float[Array, " N"]) -> Float[Array, " N"]:
        y, (slope, bend) = self.lens.outwards(u), self.lens.slopes(u)
        drift = self._unbent.drift(t, y)
        if self.additive:
            return drift
        return drift / slope - bend * jnp.diagonal(self._unbent.diffusion(t, y)) / slope**2

    def _noise(self, t: Array, u: Array) -> Array:
        return (self._unbent._noise(t, self.lens.outwards(u)).T / self.lens.slopes(u)[0]).T

    @property
    def _unbent(self) -> Dynamics:
        return Dynamics(self.model, self.names, self.plain, self.additive, self.driven)


class Magnified(Dynamics):
    """The dynamics of `u·exp(−s/2)` in the time s, where `t = t0 + gap·exp(s)`."""

    bent: Bent
    t0: Float[Array, ""]
    gap: Float[Array, ""]

    @classmethod
    def over(cls, bent: Bent, t0: Array, gap: Array) -> Self:
        return cls(bent.model, bent.names, bent.coordinates, bent.additive, True, bent, t0, gap)

    def drift(self, s: Float[Array, ""], v: Float[Array, " N"]) -> Float[Array, " N"]:
        return self.gap * jnp.exp(s / 2) * self.bent.drift(*self._outside(s, v)) - v / 2

    def _noise(self, s: Array, v: Array) -> Array:
        return jnp.sqrt(self.gap) * self.bent._noise(*self._outside(s, v))

    def _outside(self, s: Array, v: Array) -> tuple[Array, Array]:
        return self.t0 + self.gap * jnp.exp(s - EARLY), v * jnp.exp(s / 2)
