"""The noise matrix g of every path, and its products."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

States = Float[Array, "N paths"]
Noises = Float[Array, "M paths"]

_MOST_WRITTEN_OUT = 256  # entries: such sums run many times faster, but each term is compiled


class Noise(NamedTuple):
    """g as an array, or as its diagonal, or else as those of its entries that are not zero."""

    g: Float[Array, "N ..."] | dict[tuple[int, int], Float[Array, " paths"]]
    pattern: Bool[np.ndarray, "N M"]

    @classmethod
    def at(cls, noise: Callable[[Array], Array], pattern: np.ndarray, x: States) -> Self:
        def entries(x: Float[Array, " N"]) -> Array | dict[tuple[int, int], Array]:
            g = noise(x)
            if g.ndim == 1 or not 0 < pattern.sum() <= _MOST_WRITTEN_OUT:
                return g
            return {(i, j): g[i, j] for i, j in np.argwhere(pattern).tolist()}

        return cls(jax.vmap(entries, 1, -1)(x), pattern)

    @property
    def is_shared(self) -> bool:
        """Whether one noise shakes several variables."""
        return bool(self.pattern.sum(axis=0).max() > 1)

    @property
    def variances(self) -> States:
        """The diagonal of `g gᵀ`."""
        if isinstance(self.g, dict):
            return _summed(len(self.pattern), ((i, g**2) for (i, _), g in self.g.items()))
        return self.g**2 if self.g.ndim == 2 else jnp.sum(self.g**2, axis=1)

    def times(self, dw: Noises) -> States:
        """Return `g dw`."""
        if isinstance(self.g, dict):
            return _summed(len(self.pattern), ((i, g * dw[j]) for (i, j), g in self.g.items()))
        return self.g * dw if self.g.ndim == 2 else jnp.sum(self.g * dw, axis=1)

    def covariance_times(self, v: States) -> States:
        """Return `g gᵀ v`, for noise that is shared."""
        if isinstance(self.g, dict):
            terms = ((j, g * v[i]) for (i, j), g in self.g.items())
            return self.times(_summed(self.pattern.shape[1], terms))
        return self.times(jnp.sum(self.g * v[:, None], axis=0))


def _summed(count: int, terms: Iterable[tuple[int, Array]]) -> Float[Array, "count paths"]:
    """Return so many rows, each the sum of the terms that have its number."""
    rows: dict[int, Array] = {}
    for i, term in terms:
        rows[i] = rows[i] + term if i in rows else term
    return jnp.stack([rows.get(i, jnp.zeros_like(term)) for i in range(count)])
