"""A start that is known exactly."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._ground.checks import check_count, check_finite
from .arguments import Numbers, poison, positions
from .describe import describe


class Point(eqx.Module):
    """All the probability at `mean`. It has moments and samples, but no `pdf`."""

    mean: Float[Array, " N"]

    @property
    def cov(self) -> Float[Array, "N N"]:
        """A matrix of zeros."""
        return jnp.zeros(self.mean.shape + self.mean.shape[-1:], self.mean.dtype)

    @property
    def names(self) -> None:
        """None: a point takes the model's names."""

    @property
    def t(self) -> None:
        """None: a point holds at the solve's `t0`."""

    def expect(self, fn: Callable[[Float[Array, " N"]], Any]) -> Any:
        """`fn` at the point."""
        return fn(self.mean)

    def marginal(self, *names: str | int) -> "Point":
        """The point in these variables alone, named x0, x1, ... or given by position."""
        return Point(self.mean[..., positions(names, None, self.mean.shape[-1])])

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n N"]:
        """The point, n times."""
        return jnp.repeat(self.mean[..., None, :], check_count(n, "n", least=0), axis=-2)

    def __repr__(self) -> str:
        return describe(self, mean=self.mean)


def point(x: Numbers) -> Point:
    """A start at exactly x, a number or a vector `(N,)`."""
    at = jnp.atleast_1d(check_finite(x, "the point"))
    if at.ndim > 1 or not at.size:
        raise ValueError(
            f"a point is a number or a vector, but x has shape {at.shape}; "
            "for a cloud of points use av.Mixture.from_samples"
        )
    return Point(poison(at, jnp.isfinite(at).all()))
