"""Solutions that are known in closed form, built without the solver."""

from functools import cache

import jax.numpy as jnp
import numpy as np

import avsga_jax as av
from avsga_jax._density.gaussians import Gaussians
from avsga_jax._model.operator import Operator

TS = np.linspace(0.5, 3, 11)


def solution(model, weights, means, covs, ts=TS):
    """From `(T, K)` weights, and means and covariances in the working coordinates."""
    operator = Operator.of(model, means.shape[-1])
    gaussians = Gaussians(np.log(weights), means, np.linalg.cholesky(covs))
    where = operator.coordinates, operator.names
    return av.Solution(ts, gaussians, *where, model, "moments", 0 * ts, 1e-4 * ts, True)


@cache
def benes(name="x"):
    """`dX = tanh X dt + dW` from 0 is ½N(t, t) + ½N(−t, t)."""
    model = av.SDE(lambda t, x, p: jnp.tanh(x), lambda t, x, p: 1.0, names=[name])
    model = av.SDE({"x": "tanh(x)"}, {"x": 1}) if name == "x" else model
    t = TS[:, None, None]
    return solution(
        model, np.full((11, 2), 0.5), t * [[1], [-1]], t[..., None] * np.ones((2, 1, 1))
    )


@cache
def gbm():
    """`ln X ~ N(−0.025t, 0.25t)`, as two equal halves."""
    model = av.SDE({"s": "0.1*s"}, {"s": "0.5*s"}, calculus="ito", domain={"s": (0, None)})
    t = TS[:, None, None] * np.ones((2, 1))
    return solution(model, np.full((11, 2), 0.5), -0.025 * t, 0.25 * t[..., None])


@cache
def whirl():
    """A stationary N(0, diag(1, 100²)) whose current turns anticlockwise: J = (−v/100, 100u) P."""
    model = av.SDE({"u": "-u - v/100", "v": "-v + 100*u"}, {"u": "sqrt(2)", "v": "100*sqrt(2)"})
    covs = np.broadcast_to(np.diag([1.0, 1e4]), (11, 1, 2, 2))
    return solution(model, np.ones((11, 1)), np.zeros((11, 1, 2)), covs)
