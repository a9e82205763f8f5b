"""One explicit step, by the Runge–Kutta pair of Dormand and Prince, which has order 5."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._ground.backend import AnyArray, Namespace, put, scan
from .stops import Time

ORDER = 5
_A = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
SHARES = _A.sum(axis=1)  # of a step, at which its stages lie


def explicit_step(
    xp: Namespace, rate: Callable[[Any, AnyArray], tuple[AnyArray, Any]], h: Time, y: AnyArray
) -> tuple[AnyArray, AnyArray, Any]:
    """Return the new y, its error, and what each stage has seen.

    `rate(i, y)` gives ẏ at stage number i, and anything to be seen there.
    """

    def stage(slopes: AnyArray, i: Any) -> tuple[AnyArray, Any]:
        slope, seen = rate(i, y + (h * xp.asarray(_A)[i] @ slopes).reshape(y.shape))
        return put(xp, slopes, i, slope.ravel()), seen

    slopes, seen = scan(xp, stage, xp.zeros((len(_A), y.size)), np.arange(len(_A)))
    change, error = (h * np.stack([_A[-1], _ERROR]) @ slopes).reshape(2, *y.shape)
    return y + change, error, seen


def between_stages(shares: Float[np.ndarray, " P"]) -> Float[np.ndarray, "P stages"]:
    """Return the weights that carry what the stages see to these shares of a step, to order 4."""
    c, s = SHARES, shares
    trees = [c**0, c, c**2, _A @ c, c**3, c * (_A @ c), _A @ c**2, _A @ _A @ c]
    exact = [s**0, s, s**2, s**2 / 2, s**3, s**3 / 2, s**3 / 3, s**3 / 6]
    return np.linalg.lstsq(np.array(trees), np.array(exact), rcond=1e-10)[0].T
