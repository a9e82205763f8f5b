"""One Gaussian, for which the variational system under Fisher's weight reduces to

    ṁ = E f,    Ċ = F C + C Fᵀ + 2 E D,    F = E ∂f/∂x.

That needs no linear solve and holds at a point too. It is the cheap level of a likelihood, and the
answer of last resort in many variables.
"""

from functools import partial

import numpy as np
import scipy.integrate
from jaxtyping import Array, Float

from .._control.stops import Stops, Time
from .._density.gaussians import Gaussians
from .._ground.backend import AnyArray, namespace
from .._ground.progress import Progress
from .._ground.tracing import stop_gradient, with_jacobian
from .._math.polynomials import contract
from .._math.quadrature import Rule, small_rule
from .._math.triangular import apply, cholesky, product
from .._math.vectorised import Vectorised
from .._model.operator import Operator

Moments = tuple[Float[AnyArray, " N"], Float[AnyArray, "N N"]]


def rates(operator: Operator, rule: Rule, unit: AnyArray, t: Time, moments: Moments) -> Moments:
    """Return ṁ and Ċ, with each variable in its `unit`. A C that is no covariance gets no width."""
    xp, (mean, cov) = namespace(operator, unit, t, moments), moments
    definite = (cholesky(stop_gradient(cov)).diagonal() > 1e-30).all()
    factor = xp.where(definite, cholesky(xp.where(definite, cov, np.eye(len(cov)))), 0)
    points = unit * (mean + apply(factor[None], rule.nodes))
    fields = Vectorised(_fields, operator, len(mean))(xp.reshape(t, 1), points.T)
    drift, slope, diffusion = (contract(rule.weights * each[..., 0, :], -1) for each in fields)
    half = product((slope * unit)[None], cov[None])[0] + diffusion / unit
    half /= unit[:, None]
    return drift / unit, half + half.T


def _fields(operator: Operator, t: Array, y: Array) -> tuple[Array, Array, Array]:
    slope, drift = with_jacobian(partial(operator.drift, t), y)
    return drift, slope, operator.diffusion(t, y)


def solve(
    operator: Operator, start: Gaussians, t: Time, ts: np.ndarray, stops: Stops, bar: Progress
) -> Gaussians | None:
    """Return the Gaussian at each of the times, on NumPy, or None if they are not all reached."""
    size, unit, rule = operator.size, start.cov.diagonal() ** 0.5, small_rule(operator.size)

    def rate(t: Time, y: np.ndarray) -> np.ndarray:
        first, *rest = y.reshape(-1, size)
        return np.vstack(
            rates(operator, rule, unit, np.float64(t), (first, np.array(rest)))
        ).ravel()

    # LSODA copes with stiffness, but its Jacobian takes N² evaluations.
    method = scipy.integrate.LSODA if size <= 12 else scipy.integrate.RK45
    y, rows, steps = (np.vstack([start.mean, start.cov / unit[:, None]]) / unit).ravel(), [], 0
    for saved in ts:
        while t < saved:
            stop = min(saved, stops.first(t, 1)[0])
            solver = method(rate, t, y, stop, rtol=1e-6, atol=1e-6)
            while solver.status == "running" and stop - solver.t > 1e-13 * abs(stop):
                solver.step()
                steps += 1
                if solver.status == "failed" or steps > 5000 + 10 * len(ts) or bar.expired:
                    return None
            t, y = stop, solver.y
        rows.append(y.reshape(-1, size) * unit)
    table = np.array(rows)[:, None]
    factors = cholesky(unit[:, None] * table[:, :, 1:])
    found = Gaussians(np.zeros((len(ts), 1)), table[:, :, 0], factors)
    return found if np.isfinite(factors).all() else None
