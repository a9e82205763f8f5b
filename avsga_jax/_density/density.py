"""A probability density in the user's variables."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._ground.batches import map_leading
from .._ground.checks import check_count, is_traced
from .._model.coordinates import Coordinates
from .._model.sde import SDE
from . import pointwise
from .lattice import AnyMixture
from .stack import Numbers, Stack, as_points


class Density(Stack):
    """A density: a mixture of Gaussians, carried onto the domain where a variable is bounded.

    `names` are its variables and `t` is its time. Both are None unless it came from a model.
    """

    t: Float[Array, ""] | None

    def __init__(
        self,
        gaussians: AnyMixture,
        coordinates: Coordinates,
        names: tuple[str, ...] | None,
        t: ArrayLike | None = None,
        model: SDE | None = None,
    ) -> None:
        self._gaussians, self._coordinates, self._model = gaussians, coordinates, model
        self.names = None if names is None else tuple(names)
        self.t = None if t is None else jnp.asarray(t, dtype=float)

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n N"]:
        """n independent draws."""
        return _sample(self._gaussians, self._coordinates, key, check_count(n, "n", least=0))

    def current(self, x: Numbers) -> Float[Array, "*points N"]:
        """The probability current `fP − ∇·(DP)`, at points given as for `pdf`."""
        if self._model is None:
            raise ValueError(
                "the current needs the model, and a start or a marginal has none; "
                "take it from a density in all the variables that a solve or a filter returned"
            )
        return _current(self, as_points(x, self._size))

    def _summary(self) -> dict[str, Any]:
        return {
            "names": self.names,
            "t": self.t,
            "mean": self.mean,
            "sd": jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1)),
            "components": self.components,
        }


class Stationary(Density):
    """A stationary density, with its estimated L1 `error` and the `method` that found it.

    Its `t` is the time at which a driven model was frozen, and otherwise None.
    """

    error: Float[Array, ""]
    method: str = eqx.field(static=True)
    _ok: Bool[Array, ""]
    _settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    def __init__(
        self,
        gaussians: AnyMixture,
        coordinates: Coordinates,
        names: tuple[str, ...] | None,
        t: ArrayLike | None = None,
        model: SDE | None = None,
        *,
        method: str,
        error: ArrayLike,
        ok: ArrayLike,
        settings: tuple[tuple[str, Any], ...] = (),
    ) -> None:
        super().__init__(gaussians, coordinates, names, t, model)
        self.method, self.error, self._ok = method, jnp.asarray(error, float), jnp.asarray(ok)
        self._settings = settings

    @property
    def ok(self) -> bool | Bool[Array, "*batch"]:
        """Whether the search converged, and met `tol` if it chose the size."""
        return as_verdict(self._ok)

    def _summary(self) -> dict[str, Any]:
        return super()._summary() | {"method": self.method, "error": self.error, "ok": self.ok}


def as_verdict(ok: Bool[Array, "*batch"]) -> bool | Bool[Array, "*batch"]:
    """A Python bool where there is one known value, and otherwise the array."""
    return ok if is_traced(ok) or ok.ndim else bool(ok)


@partial(jax.jit, static_argnames=("coordinates", "n"))
def _sample(gaussians: AnyMixture, coordinates: Coordinates, key: PRNGKeyArray, n: int) -> Array:
    cost = n * len(coordinates.bounds) ** 2 + gaussians.count
    draw = partial(pointwise.sample, coordinates=coordinates, key=key, n=n)
    return map_leading(draw, gaussians, len(gaussians.batch), cost)


@eqx.filter_jit
def _current(density: Density, x: Float[Array, "*points N"]) -> Array:
    if density._shape:
        return eqx.filter_vmap(lambda member: _current(member, x))(density)
    assert density._model is not None
    t = jnp.zeros(()) if density.t is None else density.t
    at = partial(pointwise.current, density._gaussians, density._coordinates, density._model, t)
    return map_leading(at, x, x.ndim - 1, density.components * density._size**2)
