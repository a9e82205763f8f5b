"""The log-likelihood as a function of a fit's free parameters."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._control import tuning
from .chain import Chain
from .likelihood import Checked, Likelihood, Resolution, Terms, compiled, confirm, evaluate
from .parameters import Parameters
from .search import Iterate


class Surface(NamedTuple):
    """The log-likelihood over θ, at one `level` of its resolutions."""

    likelihood: Likelihood
    parameters: Parameters
    resolutions: list[Resolution]
    tol: float
    level: int = 0

    @property
    def resolution(self) -> Resolution:
        return self.resolutions[self.level]

    def at(self, theta: Float[np.ndarray, " p"]) -> Iterate:
        """Return the value and the gradient."""
        return _iterate(self.likelihood, self.parameters, theta, self.resolution)

    def terms(self, theta: Float[np.ndarray, " p"]) -> Terms:
        """Return the terms, by the gradient's program, which is compiled in any case."""
        return _gradient(self.likelihood, self.parameters, theta, self.resolution)[1]

    def check(self, theta: Float[np.ndarray, " p"]) -> Checked:
        """Find the first level, from this one up, that the next confirms at θ."""

        def terms_at(level: int) -> Terms:
            if level == self.level:
                return self.terms(theta)
            return evaluate(self.likelihood, self.parameters.at(theta), self.resolutions[level])

        return confirm(self.likelihood, self.resolutions, terms_at, self.tol, self.level)


def _iterate(
    likelihood: Likelihood, parameters: Parameters, theta: np.ndarray, resolution: Resolution
) -> Iterate:
    gradient, (logs, *_) = _gradient(likelihood, parameters, theta, resolution)
    gradient, scores = (gradient.sum(axis=0), gradient) if gradient.ndim > 1 else (gradient, None)
    if not np.isfinite(logs.sum() + gradient.sum()):
        return Iterate.failed(theta, logs)
    # A value's own size may be an accident of the guess or of the origin, so the data have a say.
    reach = np.maximum(np.abs(theta), 1)
    if scores is not None:
        norms = np.linalg.norm(scores, axis=0)
        errors = 1 / np.where(norms * reach > 1e-13, norms, tuning.REACH / reach)
        reach = np.maximum(np.abs(theta), tuning.REACH * errors)
    reach = np.where(parameters.positive, 1, reach)
    noisy = resolution.components != 1 and not resolution.exact
    # Where all is seen, only the formula itself can confound two values, and it does so exactly.
    faintest = tuning.FLAT ** (2 if scores is not None and isinstance(likelihood, Chain) else 1)
    return Iterate(theta, float(logs.sum()), gradient, logs, scores, noisy, reach, faintest)


def _gradient(
    likelihood: Likelihood, parameters: Parameters, theta: np.ndarray, resolution: Resolution
) -> tuple[Float[np.ndarray, "*n p"], Terms]:
    """Of each term in forward mode, and else of their sum."""
    if isinstance(resolution.adjoint, diffrax.ForwardMode):
        return compiled(_slopes, likelihood, parameters, theta, resolution)
    return jax.device_get(_slopes(likelihood, parameters, theta, resolution))


@eqx.filter_jit
def _slopes(
    likelihood: Likelihood, parameters: Parameters, theta: Float[Any, " p"], resolution: Resolution
) -> tuple[Any, Terms]:
    forward = isinstance(resolution.adjoint, diffrax.ForwardMode)

    def logs(theta: Array) -> tuple[Array, Terms]:
        terms = likelihood.terms(parameters.at(theta), resolution)
        return terms.logs if forward else jnp.sum(terms.logs), terms

    return (jax.jacfwd if forward else jax.grad)(logs, has_aux=True)(theta)
