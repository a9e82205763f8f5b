"""A checked model as the solver sees it: an Itô equation on the whole space."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._ground.checks import is_traced
from . import sde
from .coordinates import Coordinates
from .signals import Signal


class Dynamics(eqx.Module):
    """`dY = drift dt + noise dW` in the working coordinates y."""

    model: sde.SDE
    names: tuple[str, ...] = eqx.field(static=True)
    coordinates: Coordinates = eqx.field(static=True)
    additive: bool = eqx.field(static=True)  # the diffusion is known not to depend on y
    driven: bool = eqx.field(static=True)  # the drift or the noise depends on t

    @classmethod
    def of(cls, model: sde.SDE, size: int) -> "Dynamics":
        if not isinstance(model, sde.SDE):
            raise TypeError(f"model must be an SDE, not {type(model).__name__}")
        names, coordinates, additive, driven = sde.examine(model, size)
        return cls(model, names, coordinates, additive and coordinates.is_identity, driven)

    @property
    def size(self) -> int:
        return len(self.names)

    def drift(self, t: Float[Array, ""], y: Float[Array, " N"]) -> Float[Array, " N"]:
        f = sde.ito_drift(self.model, t, self.coordinates.to_user(y))
        if self.coordinates.is_identity:
            return f
        # Itô's formula, with s = dx/dy: f/s − (log s)′ Dᵢᵢ/s².
        spread = jnp.sum(self._noise(t, y).reshape(self.size, -1) ** 2, axis=1) / 2
        return f * jnp.exp(-self.coordinates.log_slope(y)) - self.coordinates.bend(y) * spread

    def noise(self, t: Float[Array, ""], y: Float[Array, " N"]) -> Float[Array, "N M"]:
        return sde.as_matrix(self._noise(t, y))

    def diffusion(self, t: Float[Array, ""], y: Float[Array, " N"]) -> Float[Array, "N N"]:
        return sde.half_square(self._noise(t, y))

    def _noise(self, t: Array, y: Array) -> Array:
        g = sde.noise(self.model, t, self.coordinates.to_user(y))
        if self.coordinates.is_identity:
            return g
        return (g.T * jnp.exp(-self.coordinates.log_slope(y))).T

    def breaks(self) -> Any:
        """The sorted times `(J,)` at which an input jumps or has a kink. Some may be equal."""
        signals = [each for each in self.model.inputs.values() if isinstance(each, Signal)]
        times = [np.empty(0), *(signal._breaks() for signal in signals)]
        library = jnp if is_traced(times) else np
        return library.sort(library.concatenate(times))

    def check_span(self, t0: Any, t1: Any) -> None:
        """Refuse times at which an input is not defined. Traced ones give NaN instead."""
        sde.check_span(self.model, t0, t1)

    def pull(self, t: Float[Array, ""], y: Float[Array, " N"]) -> Float[Array, " N"]:
        """`f − ∇·D`. Where there is no current it is `D ∇log P`."""
        if self.additive:
            return self.drift(t, y)
        return self.drift(t, y) - jnp.einsum("ijj->i", jax.jacfwd(self.diffusion, 1)(t, y))
