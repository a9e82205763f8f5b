"""What the accepted steps have shown, and how finely the next one should therefore be made."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .flow import Knobs

_MOST_EPSILON = 1e-3  # more would freeze the mixture
_MOST_SLIP = 0.1


class Health(NamedTuple):
    """None of this is differentiated."""

    defect: Float[Array, ""]  # δ, at the last step
    dose: Float[Array, ""]  # ∫δ dt
    strain: Float[Array, ""]  # the defect that noise has not yet smoothed away
    peak: Float[Array, ""]  # of the strain
    roughness: Float[Array, ""]  # how much shorter the steps are than the model asks, squared
    leak: Float[Array, ""]  # the mass misplaced at jumps of the model
    wall: Float[Array, ""]  # about the mass that has reached an end of the domain
    wait: Int[Array, ""]  # steps until the next reseeding
    failures: Int[Array, ""]  # of reseedings, in a row

    @classmethod
    def fresh(cls) -> Self:
        zero, none = jnp.zeros(()), jnp.zeros((), int)
        return cls(zero, zero, zero, zero, zero, zero, zero, none, none)

    @property
    def unseen(self) -> Float[Array, ""]:
        """The error that neither the defect nor a second size would show."""
        return self.leak + self.wall

    def slip(self, rate: Float[Array, ""]) -> Float[Array, ""]:
        """About the error that this size makes anyway, while a component changes."""
        return jnp.minimum(jnp.minimum(self.defect / rate, self.strain), _MOST_SLIP)

    def epsilon(self, knobs: Knobs, slip: Float[Array, ""]) -> Float[Array, ""]:
        """An ε far below the squared slip makes steps collapse; a larger one adds to the slip."""
        share = jnp.clip(self.roughness / 2, 0.01, 3.0)
        return knobs.epsilon + jnp.minimum(share * slip**2, _MOST_EPSILON)

    def after(
        self, h: Array, error: Array, defect: Array, rate: Array, smoothing: Array
    ) -> "Health":
        strain = (self.strain + h * defect) / (1 + h * smoothing)
        return self._replace(
            defect=defect,
            dose=self.dose + h * defect,
            strain=strain,
            peak=jnp.maximum(self.peak, strain),
            roughness=0.7 * self.roughness
            + 0.3 * jnp.minimum(jnp.cbrt(error) / (h * rate), 9) ** 2,
            wait=self.wait - 1,
        )
