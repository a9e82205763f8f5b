"""The log-likelihood as a function of a fit's free parameters."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._control import tuning
from .._ground.backend import quietly
from .chain import Chain
from .likelihood import Checked, Likelihood, Resolution, Terms, compiled, confirm, evaluate
from .parameters import Parameters
from .search import Iterate

_CHANGE = 1e-6  # in the terms, that a difference aims at: rounding against curvature


@dataclass
class _Memory:
    """What the differences at one point leave for those at the next."""

    steps: Float[np.ndarray, " p"]
    box: Any = None  # that of the highest point
    value: float = -np.inf


class Surface(NamedTuple):
    """The log-likelihood over θ, at one `level` of its resolutions."""

    likelihood: Likelihood
    parameters: Parameters
    resolutions: list[Resolution]
    tol: float
    memory: _Memory
    level: int = 0

    @classmethod
    def of(
        cls, likelihood: Likelihood, parameters: Parameters, ladder: list[Resolution], tol: float
    ) -> "Surface":
        return cls(
            likelihood, parameters, ladder, tol, _Memory(np.full(len(parameters.first), _CHANGE))
        )

    @property
    def resolution(self) -> Resolution:
        return self.resolutions[self.level]

    @property
    def by_differences(self) -> bool:
        """Whether gradients are differences of values on NumPy, so that little is compiled."""
        is_forward = isinstance(self.resolution.adjoint, diffrax.ForwardMode)
        return is_forward and self.likelihood.is_quick(self.resolution)

    def at(self, theta: Float[np.ndarray, " p"]) -> Iterate:
        """Return the value and the gradient."""
        if self.by_differences:
            return self._iterate(theta, *self._differences(theta))
        gradient, terms = _gradient(self.likelihood, self.parameters, theta, self.resolution)
        return self._iterate(theta, gradient, terms.logs)

    def check(self, theta: Float[np.ndarray, " p"]) -> Checked:
        """Find the first level, from this one up, that the next confirms at θ."""

        def terms_at(level: int) -> Terms:
            if level == self.level:
                return self.terms(theta)
            return evaluate(self.likelihood, self.parameters.at(theta), self.resolutions[level])

        return confirm(self.likelihood, self.resolutions, terms_at, self.tol, self.level)

    def terms(self, theta: Float[np.ndarray, " p"]) -> Terms:
        """Return the terms. Where the gradient is compiled, its program gives them."""
        if self.by_differences:
            return self.likelihood.terms(self.parameters.at(theta), self.resolution)
        return _gradient(self.likelihood, self.parameters, theta, self.resolution)[1]

    @quietly
    def _differences(self, theta: np.ndarray) -> tuple[Float[np.ndarray, "n p"], np.ndarray]:
        """Return the slopes of each term, and the terms."""
        memory, steps = self.memory, self.memory.steps

        def terms_at(theta: np.ndarray, resolution: Resolution) -> tuple[np.ndarray, Any]:
            try:
                terms = self.likelihood.terms(self.parameters.at(theta), resolution)
            except ValueError:  # a trial may be unfit, as with a start outside the walls
                return np.full(1, np.nan), None
            return terms.logs, terms.box

        logs, box = terms_at(theta, replace(self.resolution, repeated=True, box=memory.box))
        if logs.sum() > memory.value:
            memory.box, memory.value = box, logs.sum()
        pinned = replace(self.resolution, repeated=True, box=box, pinned=box is not None)
        scores = np.zeros((len(logs), len(theta)))
        for i in range(len(theta) * bool(np.isfinite(logs.sum()))):
            longest = 0.01 if self.parameters.positive[i] else 1e12
            for _ in range(4):  # until the step suits the parameter's units, which may be any
                moved = theta + steps[i] * (np.arange(len(theta)) == i)
                changes = terms_at(moved, pinned)[0] - logs
                scores[:, i] = changes / (moved - theta)[i]
                size = np.sqrt(np.mean(changes**2) / max(np.mean(abs(logs - logs.mean())), 1))
                factor = np.clip(_CHANGE / size, 1e-4, 1e4) if np.isfinite(size) else 1e-3
                step = np.clip(factor * steps[i], 1e-12 * abs(theta[i]), longest)
                is_apt, steps[i] = 0.03 < step / steps[i] < 30, step
                if is_apt:
                    break
        return scores, logs

    def _iterate(self, theta: np.ndarray, slopes: np.ndarray, logs: np.ndarray) -> Iterate:
        gradient, scores = (slopes.sum(axis=0), slopes) if slopes.ndim > 1 else (slopes, None)
        if not np.isfinite(logs.sum() + gradient.sum()):
            return Iterate.failed(theta, logs)
        # A value's own size may be an accident of the guess or the origin, so the data have a say.
        reach = np.maximum(np.abs(theta), 1)
        if scores is not None:
            norms = np.linalg.norm(scores, axis=0)
            errors = 1 / np.where(norms * reach > 1e-13, norms, tuning.REACH / reach)
            reach = np.maximum(np.abs(theta), tuning.REACH * errors)
        reach = np.where(self.parameters.positive, 1, reach)
        noisy = self.resolution.components != 1 and not self.resolution.exact
        # Where all is seen, only the formula itself can confound two values, and does so exactly.
        is_exact = scores is not None and isinstance(self.likelihood, Chain)
        faintest = tuning.FLAT ** (2 if is_exact else 1)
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
