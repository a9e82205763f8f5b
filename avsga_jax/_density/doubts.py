"""How far two mixtures differ in their means and variances, which an L1 error does not bound.

It is NumPy, so that error control compiles nothing for it.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._model.coordinates import Coordinates
from .lattice import AnyMixture, Lattice

_Z = np.linspace(-7, 7, 57)
_WEIGHTS = np.exp(-(_Z**2) / 2) / np.exp(-(_Z**2) / 2).sum()


def gaps(
    ours: Float[np.ndarray, "*T 2 N"], theirs: Float[np.ndarray, "*T 2 N"]
) -> Float[np.ndarray, "*T 2 N"]:
    """Between two `figures`, in units of the smaller spread. One that is not finite gives inf."""
    with np.errstate(all="ignore"):
        variances = np.fmin(ours, theirs)[..., 1:, :]
        found = np.abs(ours - theirs) / variances ** np.array([[0.5], [1]])
    return np.where(np.isnan(found), np.inf, found)


def figures(mixture: AnyMixture, coordinates: Coordinates) -> Float[np.ndarray, "*T 2 N"]:
    """Each variable's mean and variance, up to a shift and a sign that its domain sets."""
    mixture, found = jax.device_get(mixture), []
    for i, bounds in enumerate(coordinates.bounds):
        if isinstance(mixture, Lattice) and mixture.circles[i]:  # which has no tails
            found.append(np.ones((*mixture.batch, 2)))
            continue
        weights, centres, widths = marginal(mixture, i)
        with np.errstate(all="ignore"):
            means, variances = _of_components(centres, widths, np.isfinite(bounds))
            mean = np.sum(weights * means, axis=-1, keepdims=True)
            variance = np.sum(weights * (variances + (means - mean) ** 2), axis=-1)
        found.append(np.stack([mean[..., 0], variance], axis=-1))
    return np.stack(found, axis=-1)


def marginal(mixture: AnyMixture, i: int) -> tuple[Any, Any, Any]:
    """The weights, centres and widths along one axis."""
    if isinstance(mixture, Lattice):
        weights = np.einsum(mixture.table, [..., *range(len(mixture.shape))], [..., i])
        return weights, mixture.centres[i], mixture.widths[i]
    widths = np.linalg.norm(mixture.factors[..., i, :], axis=-1)
    return np.exp(mixture.log_weights), mixture.means[..., i], widths


def _of_components(centres: Any, widths: Any, finite: Any) -> tuple[Any, Any]:
    if not finite.any():
        return centres, widths**2
    if not finite.all():  # the distance from the end is log-normal
        means = np.exp((1 if finite[0] else -1) * centres + widths**2 / 2)
        return means, means**2 * np.expm1(widths**2)
    shares = 1 / (1 + np.exp(-centres[..., None] - widths[..., None] * _Z))
    means = shares @ _WEIGHTS
    return means, (shares - means[..., None]) ** 2 @ _WEIGHTS
