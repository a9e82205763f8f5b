"""A linear model, whose Gaussians stay Gaussian, so that the variational system reduces to

    ṁ = f(m),    Ċ = F C + C Fᵀ + 2D,    F = ∂f/∂x.

A step of that costs N³ where the full system costs N⁶, and compiles in a fraction of the time.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._control import tuning
from .._control.engine import Problem, Run
from .._control.refine import Ladder, Trial
from .._control.results import Code, Result
from .._control.runge_kutta import explicit
from .._control.stepping import AbstractPropagator, State
from .._control.stops import Stops, stops_of
from .._density.gaussians import Gaussians
from .._ground.progress import Progress
from .._ground.tracing import with_jacobian
from .._math.triangular import invert_lower
from .._model.operator import Operator
from .moments import Moments


class Propagator(AbstractPropagator):
    """Its diagnostics are the sum of the steps' errors. No flow of densities makes one grow."""

    operator: Operator
    tau: Float[Any, ""]

    @property
    def order(self) -> int:
        return 5

    def step(
        self, t0: Float[Array, ""], t1: Float[Array, ""], y: Gaussians, total: Float[Array, ""]
    ) -> tuple[Gaussians, Float[Array, ""], Float[Array, ""], Code]:
        means, factors, errors = jax.vmap(partial(_step, self.operator, t0, t1))(y.means, y.factors)
        error = jnp.where(jnp.isfinite(factors).all(), errors.max(), jnp.inf)
        moved = Gaussians(y.log_weights, means, factors)
        rounding = jnp.finfo(float).eps * jnp.max(abs(means) / jnp.diagonal(factors, 0, 1, 2))
        return moved, error / self.tau, total + error + rounding, jnp.zeros((), int)

    def record(self, before: State, after: State) -> tuple[Gaussians, Float[Array, ""]]:
        return after.y, after.diagnostics


def _step(
    operator: Operator, t0: Array, t1: Array, mean: Float[Array, " N"], factor: Float[Array, "N N"]
) -> tuple[Float[Array, " N"], Float[Array, "N N"], Float[Array, ""]]:
    """In the Gaussian's own variable z, where an error in m or C is about one in L1."""
    inverse, size = invert_lower(factor), len(mean)

    def rate(t: Array) -> Callable[[Array], Array]:
        slope, drift = with_jacobian(partial(operator.drift, t), mean)
        slope, noise = inverse @ slope @ factor, inverse @ operator.noise(t, mean)

        def of(moments: Float[Array, "rows N"]) -> Float[Array, "rows N"]:
            half = slope @ moments[1:] + noise @ noise.T / 2
            return jnp.vstack([inverse @ drift + slope @ moments[0], half + half.T])

        return of

    moments, error = explicit(rate, t0, t1, jnp.eye(size + 1, size, -1))
    moved = mean + factor @ moments[0], factor @ jnp.linalg.cholesky(moments[1:])
    return *moved, jnp.linalg.norm(error)


def ladder(problem: Problem, tol: float, bar: Progress) -> Ladder[Run]:
    """The steps are explicit, so it gives up on a stiff model."""

    def trials() -> Iterator[Trial[Run]]:
        for share in tuning.LINEAR_SHARES:
            run = _run(problem, np.maximum(tol / share, tuning.LEAST_LINEAR_TAU), bar)
            yield Trial(run, not run.result, Result(run.result))
            if run.result:
                return

    return Ladder(trials(), lambda run, _: run.error)


def _run(problem: Problem, tau: Float[Any, ""], bar: Progress) -> Run:
    state, stops = first_state(problem.outline(), tau)
    propagator = Propagator(stops, np.int64(tuning.LINEAR_STEPS), None, problem.operator, tau)
    state, (mixtures, error) = propagator.evolve(state, problem.ts, bar)
    result, details = problem.failure(state)
    details |= {"components": mixtures.count}
    return Run(problem.with_point(mixtures), Moments.name, 0 * error, error + tau, result, details)


@eqx.filter_jit
def first_state(problem: Problem, tau: Float[Any, ""]) -> tuple[State, Stops]:
    t, mixture, step = problem.first_mixture(tau)
    stops = stops_of(problem.operator, mixture.expanded(), problem.t0, problem.ts[-1])
    return State.at(t, mixture, jnp.zeros(()), step), stops
