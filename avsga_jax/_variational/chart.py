"""Coordinates for the mixtures near a given one, in which its tangent functions are the axes.

A displacement `(s, a, u)` of a component gives the weight `w·eˢ`, the mean `μ + La` and the factor
`LU`. U is lower triangular with the entries u, those on its diagonal through `exp(u/√2)`. None of
these has units, and any displacement gives a density.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._density.gaussians import Gaussians
from .._math.polynomials import pick
from .._math.triangular import apply, product

_FARTHEST = 20.0  # in a logarithm: keeps a wild trial step finite


def block_size(size: int) -> int:
    """The number of tangent functions of one component in `size` variables."""
    return (size + 1) * (size + 2) // 2


def move(mixture: Gaussians, displacement: Float[Array, " n"]) -> Gaussians:
    growth, shift, shape = _parts(displacement, mixture)
    return Gaussians(
        jax.nn.log_softmax(mixture.log_weights + jnp.clip(growth, -_FARTHEST, _FARTHEST)),
        mixture.means + apply(mixture.factors, shift),
        product(mixture.factors, _stretch(shape)),
    )


def chart_rate(
    mixture: Gaussians, displacement: Float[Array, " n"], velocity: Float[Array, " n"]
) -> Float[Array, " n"]:
    """How the displacement changes, given a velocity in the displaced mixture's own tangents."""
    size = mixture.means.shape[1]
    stretch = _stretch(_parts(displacement, mixture)[2])
    growth, shift, shape = _parts(velocity, mixture)
    diagonal = np.eye(size, dtype=bool)
    shape = jnp.where(diagonal, shape, product(stretch, shape * np.where(diagonal, 0.5**0.5, 1)))
    shift = apply(stretch, shift)
    lower = pick(shape.reshape(-1, size**2), np.flatnonzero(np.tri(size)), axis=1)
    return jnp.concatenate([growth[:, None], shift, lower], axis=1).ravel()


def _parts(
    vector: Float[Array, " n"], mixture: Gaussians
) -> tuple[Float[Array, " K"], Float[Array, "K N"], Float[Array, "K N N"]]:
    count, size = mixture.means.shape
    blocks = vector.reshape(count, -1)
    shape = pick(blocks, _lower_places(size), axis=1) * np.tri(size)
    return blocks[:, 0], blocks[:, 1 : size + 1], shape


@cache
def _lower_places(size: int) -> Int[np.ndarray, "N N"]:
    places = np.zeros((size, size), int)
    places[np.tril_indices(size)] = np.arange(size + 1, block_size(size))
    return places


def _stretch(shape: Float[Array, "K N N"]) -> Float[Array, "K N N"]:
    logs = jnp.clip(shape / np.sqrt(2), -_FARTHEST, _FARTHEST)
    return jnp.where(np.eye(shape.shape[-1], dtype=bool), jnp.exp(logs), shape)
