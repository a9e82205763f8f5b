"""The committor of Maier and Stein's model, also by finite differences, and a call option."""

import jax
import numpy as np
from scipy import sparse
from scipy.interpolate import RectBivariateSpline
from scipy.sparse.linalg import spsolve
from scipy.stats import norm

import avsga_jax as av
from tests import walls
from tests.options import SPOTS, STOCK, black_scholes, call

from ..trials import Job

_HALF_WIDTHS = np.array([0.8, 1.3])


def _starts(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, (count, 2)) * [0.8, 1]


def _by_differences(points: int, starts: np.ndarray) -> np.ndarray:
    """Second order, with the walls in x held at 0 and 1, and no slope at the ends in y."""
    (xs, dx), (ys, dy) = (np.linspace(-w, w, points, retstep=True) for w in _HALF_WIDTHS)
    x, y = (each.ravel() for each in np.meshgrid(xs, ys, indexing="ij"))
    shape, unit = (points, points), sparse.eye_array(points)
    slope = sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=shape).tolil()
    bend = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=shape).tolil()
    slope[0, 1] = slope[-1, -2] = 0
    bend[0, 1] = bend[-1, -2] = 2
    operator = (
        sparse.diags_array(x - x**3 - 4 * x * y**2) @ sparse.kron(slope / dx, unit)
        - sparse.diags_array((1 + x**2) * y) @ sparse.kron(unit, slope / dy)
        + 0.05 * sparse.kronsum(bend / dy**2, bend / dx**2)
    ).tocsr()
    inner, values = slice(points, -points), 1.0 * (x == xs[-1])
    values[inner] = spsolve(operator[inner, inner], -(operator @ values)[inner], "MMD_AT_PLUS_A")
    return RectBivariateSpline(xs, ys, values.reshape(shape)).ev(*starts.T)


def _judge(count: int):
    def error(found: np.ndarray) -> dict:
        """Against Richardson's extrapolation from two fine grids."""
        coarse, fine = (_by_differences(points, _starts(count)) for points in (201, 401))
        return {"error": float(abs(np.asarray(found) - (4 * fine - coarse) / 3).max())}

    return error


def ours(count: int) -> Job:
    starts = _starts(count)
    return Job(lambda: av.exit_probability(walls.maier(), starts, "high"), _judge(count))


def differences(count: int, points: int) -> Job:
    starts = _starts(count)
    return Job(lambda: _by_differences(points, starts), _judge(count))


def option(figure: str) -> Job:
    """The price, the delta or the vega at 41 spots, against Black and Scholes."""

    def prices(spots: jax.Array, vol: float = 0.2) -> jax.Array:
        return av.expected(STOCK.with_params(v=vol), call, spots, [1.0])[0]

    d, price, _ = black_scholes(SPOTS, 1)
    run, exact = {
        "price": (lambda: prices(SPOTS), price),
        "delta": (lambda: jax.grad(lambda spots: prices(spots).sum())(SPOTS), norm.cdf(d)),
        "vega": (lambda: jax.jacfwd(prices, 1)(SPOTS, 0.2), SPOTS * norm.pdf(d)),
    }[figure]
    return Job(run, lambda found: {"error": float(abs(found - exact).max() / exact.max())})
