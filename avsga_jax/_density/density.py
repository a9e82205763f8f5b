"""A probability density in the user's variables."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._ground.backend import AnyArray, quietly, to_device, to_host
from .._ground.batches import map_leading
from .._ground.checks import as_floats, check_count, is_traced
from .._ground.errors import warn
from .._ground.memory import check_memory
from .._model.coordinates import Coordinates, Frame, outwards
from .._model.sde import SDE
from . import pointwise
from .entropy import NEAR_EQUILIBRIUM, Production, production
from .lattice import AnyMixture
from .stack import Numbers, Stack, as_points


class Density(Stack):
    """A density: a mixture of Gaussians, mapped onto the domain where a variable is bounded.

    `names` are its variables and `t` is its time. Both are None unless it came from a model.
    """

    t: Float[Array, ""] | None
    _point: Float[Array, ""]  # 1 for a point start. A leaf, so that densities still stack.

    def __init__(
        self,
        gaussians: AnyMixture,
        coordinates: Coordinates,
        names: tuple[str, ...] | None,
        t: ArrayLike | None = None,
        model: SDE | None = None,
        *,
        frame: Frame | None = None,
        moment_error: AnyArray | None = None,
        point: ArrayLike = False,
    ) -> None:
        t = None if t is None else as_floats(t, "t")
        self._gaussians, self._frame, self._moment_error, self.t, self._point = to_device(
            (gaussians, frame, moment_error, t, as_floats(point, "point"))
        )
        self._coordinates, self._model = coordinates, model
        self.names = None if names is None else tuple(names)

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n N"]:
        """Return n independent samples, `(n, N)`."""
        n = check_count(n, "n", least=0)
        size = 8.0 * n * prod(self._shape) * (3 * self._size + 2)
        check_memory(size, f"a sample of {n:,}", "draw it in parts, with a key for each")
        return _sample(self._gaussians, self._coordinates, self._frame, key, n)

    def current(self, x: Numbers) -> Float[Array, "*points N"]:
        """Return the probability current `fP − ∇·(DP)`, at points given as for `pdf`."""
        self._require_model("the current")
        return _under_model(pointwise.current, self, as_points(x, self._size))

    @property
    def entropy_production(self) -> Float[Array, "*batch"]:
        """The entropy production rate `∫ JᵀD⁻¹J / P dx`, for the probability current J.

        It is 0 in equilibrium, and needs D invertible. It uses the gradient of the density, so its
        error is about ten times the density's.
        """
        found = self._production()
        total, _, scale, tails = to_host(found)
        if not is_traced(total) and np.any(tails > 0.01 * (total + NEAR_EQUILIBRIUM**0.5 * scale)):
            warn("the far tails decide too much of this entropy production; tighten `tol`")
        return found.total

    def _production(self) -> Production:
        self._require_model("entropy production")
        if self._model is not None and self._model._absorb:
            raise ValueError(
                "entropy production is infinite at an absorbing end, where P is 0 and J is not"
            )
        found = _under_model(production, self)
        if not is_traced(found) and np.isnan(found.scale).any() and np.isfinite(self._mean).all():
            raise ValueError(
                "entropy production needs noise in every direction, and here the diffusion matrix "
                "is singular; give each variable noise of its own"
            )
        return found

    def _require_model(self, wanted: str) -> None:
        if self._model is None:
            raise ValueError(
                f"{wanted} needs the model, and a start or a marginal has none; "
                "take it from a density in all the variables that a solve or a filter returned"
            )
        if self._model._jumps or self._model._integers:
            raise ValueError(f"{wanted} is that of a diffusion, and this model has jumps")

    @property
    def _is_point(self) -> bool:
        """Whether this is a point start, for which a mixture too narrow to matter stands."""
        return not is_traced(self._point) and bool(np.all(np.asarray(self._point)))

    @property
    @quietly
    def _position(self) -> Float[np.ndarray, "*batch N"]:
        """Where a point start is: the mean, with 0 for what is within the mixture's width of 0."""
        variances = np.diagonal(self._cov, axis1=-2, axis2=-1)
        return np.where(self._mean**2 > variances, self._mean, 0)

    @quietly
    def _summary(self) -> dict[str, Any]:
        if self._is_point:
            return {"names": self.names, "t": self.t, "point": self._position}
        return {
            "names": self.names,
            "t": self.t,
            "mean": self._mean,
            "sd": self._cov.diagonal(axis1=-2, axis2=-1) ** 0.5,
            "unsure": self._unsure,
            "components": self.components,
        }


def as_verdict(ok: Bool[Array, "*batch"]) -> bool | Bool[Array, "*batch"]:
    """Return a Python bool where there is one known value, and otherwise the array."""
    return ok if is_traced(ok) or ok.ndim else bool(ok)


@partial(jax.jit, static_argnames=("coordinates", "n"))
def _sample(
    gaussians: AnyMixture, coordinates: Coordinates, frame: Frame | None, key: PRNGKeyArray, n: int
) -> Array:
    cost = n * len(coordinates.bounds) ** 2 + gaussians.count

    def draw(one: tuple[AnyMixture, Frame | None]) -> Array:
        return outwards(one[1], pointwise.to_interior(coordinates, one[0].draw(key, n)))

    return map_leading(draw, (gaussians, frame), len(gaussians.batch), cost)


@eqx.filter_jit
def _under_model(fn: Callable[..., Any], density: Density, *more: Any) -> Any:
    """Return `fn(mixture, coordinates, frame, model, t, *more)` for each member of a batch."""
    if density._shape:
        return eqx.filter_vmap(lambda member: _under_model(fn, member, *more))(density)
    t = jnp.zeros(()) if density.t is None else density.t
    return fn(density._gaussians, density._coordinates, density._frame, density._model, t, *more)
