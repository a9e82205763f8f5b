"""The committor of Maier and Stein's model, also by finite differences, and a call option."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.interpolate import RectBivariateSpline
from scipy.sparse.linalg import spsolve
from scipy.stats import norm

import avsga_jax as av
from tests import walls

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
    options = {"kill": 0.05, "domain": {"s": (0, None)}, "calculus": "ito"}
    stock = av.SDE({"s": "0.05*s"}, {"s": "vol*s"}, params={"vol": 0.2}, **options)
    spots = np.linspace(60, 140, 41)

    def prices(spots: jax.Array, vol: float = 0.2) -> jax.Array:
        model = stock.with_params(vol=vol)
        return av.expected(model, lambda s: jnp.maximum(s[0] - 100, 0), spots, [1.0])[0]

    d = (np.log(spots / 100) + 0.07) / 0.2
    price = spots * norm.cdf(d) - 100 * np.exp(-0.05) * norm.cdf(d - 0.2)
    call, exact = {
        "price": (lambda: prices(spots), price),
        "delta": (lambda: jax.grad(lambda spots: prices(spots).sum())(spots), norm.cdf(d)),
        "vega": (lambda: jax.jacfwd(prices, 1)(spots, 0.2), spots * norm.pdf(d)),
    }[figure]
    return Job(call, lambda found: {"error": float(abs(found - exact).max() / exact.max())})
