"""The equation that diffrax integrates: how the mixture moves."""

from typing import Any, NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._density.gaussians import Gaussians
from .._math.triangular import invert_lower
from .._variational.collocation import Collocation
from .._variational.frame import Frame
from .._variational.moments import Moments
from .._variational.system import System

BLOWN_UP = 1e3  # a strain that no lack of components explains

_LEAST_EPSILON = 5e-13
_ROUNDING = 5e-17  # over ε, this is the noise in a velocity, which no shorter step would cure


class Knobs(NamedTuple):
    """How finely a solve is made. These are arrays, so a new value compiles nothing."""

    tau: Float[Array, ""]  # the error that one step may make in the density
    epsilon: Float[Array, ""]  # the least regularisation
    play: Float[Array, ""]  # the error that it may make in the parameters, in units of √ε
    most_strain: Float[ArrayLike, ""]  # past which the solve is given up

    @classmethod
    def of(cls, tau: float, *, differentiable: bool = True) -> Self:
        """A run that will not be differentiated may take rougher steps, and so fewer."""
        share, play = (30, 0.2) if differentiable else (10, 2.0)
        epsilon = np.clip(share * tau**2, _LEAST_EPSILON, 3e-5)
        play = max(play, _ROUNDING / epsilon**1.5)
        return cls(*np.array([max(tau, 1e-12), epsilon, play, BLOWN_UP]))


class Setting(NamedTuple):
    """What is held fixed during one step."""

    frame: Frame
    allowed: Float[Array, ""]  # the error that the step may make in the density
    epsilon: Float[Array, ""]


class Flow(diffrax.AbstractTerm):
    """The mixture's velocity, in its own tangent functions.

    It comes from exact `moments` if there are any. Collocation always measures the defect and
    places the components, so that both methods are judged in one norm.
    """

    collocation: Collocation
    moments: Moments | None
    knobs: Knobs
    reseeds: bool = eqx.field(static=True, default=True)
    guarded: bool = eqx.field(static=True, default=True)

    def system(self, t: Array, mixture: Gaussians, setting: Setting, *, full: bool) -> System:
        assemble = self.collocation if self.moments is None else self.moments
        return assemble(t, mixture, setting.frame, full=full).conserving(mixture)

    @eqx.filter_jit
    def vf(self, t: Any, y: Gaussians, args: Setting) -> Float[Array, " n"]:
        return self.system(t, y, args, full=False).solve(y, args.epsilon) + args.frame.carry(y)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: Float[Array, " n"], control: Any) -> Float[Array, " n"]:
        return control * vf

    def smoothing(self, t: Float[Array, ""], mixture: Gaussians) -> Float[Array, ""]:
        """The rate at which noise wipes out detail as fine as a component."""
        diffusions = jax.vmap(self.collocation.dynamics.diffusion, (None, 0))(t, mixture.means)
        inverses = invert_lower(mixture.factors)
        rates = jnp.sum(inverses[..., None] * diffusions[:, None] * inverses[:, :, None], (1, 2, 3))
        return mixture.weights @ rates / mixture.means.shape[1]
