"""Ways to write the standard normal as a mixture of narrower Gaussians.

These tables depend on sizes and an accuracy alone, so they are made once, on the host.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._control import tuning


class Split(NamedTuple):
    """`N(0, I) ≈ Σ weights · N(centres, diag(widths²))`, with exactly its mean and covariance."""

    weights: Float[np.ndarray, " K"]
    centres: Float[np.ndarray, "K N"]
    widths: Float[np.ndarray, "K N"]


def _grid_shape(count: int, directions: int) -> list[int]:
    """The most even grid that has at most `count` cells, longest side first."""
    shape = [1] * directions
    while True:
        for axis in np.argsort(shape, kind="stable"):
            if math.prod(shape) // shape[axis] * (shape[axis] + 1) <= count:
                shape[axis] += 1
                break
        else:
            return sorted(shape, reverse=True)


@cache
def split_normal(count: int, size: int, directions: int, error: float) -> Split:
    """`count` pieces in `size` variables, spread along the first few, within about `error`."""
    shape = _grid_shape(count, directions) + [1] * (size - directions)
    lines = [_split_line(side, error / directions) for side in shape]
    cells = np.indices(shape).reshape(size, -1)
    weights, centres, widths = (
        np.stack([line[field][cell] for line, cell in zip(lines, cells, strict=True)], axis=-1)
        for field in range(3)
    )
    weights = weights.prod(axis=-1)

    # A count that fills no grid is made up by halving the heaviest cells.
    _, (_, offset), (narrowing, _) = _split_line(2, error)
    for turn in range(count - len(weights)):
        heaviest, axis = np.argmax(weights), (directions - 1 - turn) % directions
        step = np.eye(size)[axis] * offset * widths[heaviest, axis]
        weights[heaviest] /= 2
        widths[heaviest, axis] *= narrowing
        weights = np.append(weights, weights[heaviest])
        widths = np.vstack([widths, widths[heaviest]])
        centres = np.vstack([centres, centres[heaviest] + step])
        centres[heaviest] -= step
    return Split(weights, centres, widths)


@cache
def _split_line(count: int, error: float) -> tuple[Float[np.ndarray, " K"], ...]:
    """Weights, centres and widths of the narrowest evenly spaced pieces that are within `error`."""
    if count == 1:
        return np.ones(1), np.zeros(1), np.ones(1)
    narrow, wide = tuning.NARROWEST_PIECE, 1.0
    for _ in range(12):
        width = (narrow + wide) / 2
        if _best_spacing(count, width)[0] <= error:
            wide = width
        else:
            narrow = width
    width = min(wide, 0.9998)
    _, weights, centres = _best_spacing(count, width)
    return weights, centres, np.full(count, width)


def _best_spacing(
    count: int, width: float
) -> tuple[float, Float[np.ndarray, " K"], Float[np.ndarray, " K"]]:
    """The L1 error, weights and centres of the best trapezoid rule for `N(0, 1−w²) ∗ N(0, w²)`."""
    reaches = np.linspace(0.5, 7.0, 66)[:, None]
    centres = reaches * np.linspace(-1, 1, count)
    weights = np.exp(-(centres**2) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    centres *= np.sqrt((1 - width**2) / np.sum(weights * centres**2, axis=1, keepdims=True))

    x, dx = np.linspace(0.0, 8.0, 161, retstep=True)
    pieces = np.exp(-(((x[:, None, None] - centres) / width) ** 2) / 2) / width
    gaps = np.sum(weights * pieces, axis=-1) - np.exp(-(x[:, None] ** 2) / 2)
    errors = 2 * dx * np.abs(gaps).sum(axis=0) / np.sqrt(2 * np.pi)
    best = np.argmin(errors)
    return errors[best], weights[best], centres[best]
