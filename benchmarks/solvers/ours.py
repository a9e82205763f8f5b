"""The solver and our own Monte Carlo, and diffrax's Euler as the peer of the latter."""

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np

import avsga_jax as av
from tests import cases

from ..problems import DUMBBELL, counts_errors, dumbbell_moments, last_error, problem
from ..trials import Job


def solve(case: str, every: bool = False, **settings) -> Job:
    """At the last time alone, as the peers are run, or with `every` at all of the case's times."""
    truth = problem(case)
    model, start, ts = truth.model, truth.start, truth.ts if every else truth.ts[-1:]

    def judge(solution: av.Solution) -> dict:
        error = truth.l1(solution).max() if every else last_error(truth, solution[-1])
        figures = {"error": float(error), "ok": solution.ok, "size": solution.components}
        figures["method"] = solution.method
        if case == "dumbbell":
            found = solution[-1].expect(dumbbell_moments)
            figures |= {
                k: abs(float(v) - DUMBBELL[k]) for k, v in zip(DUMBBELL, found, strict=True)
            }
        return figures

    return Job(lambda: av.solve(model, start, ts, **settings), judge)


def frozen(case: str, sites: list[int], tol: float) -> Job:
    """With a lattice of this shape."""
    return solve(case, components=tuple(sites), tol=tol)


def counts() -> Job:
    """The density over time and the stationary one, by default calls."""
    model, start = cases.counts()

    def judge(results: tuple[av.Solution, av.Stationary]) -> dict:
        solution, last = results
        errors = counts_errors(solution.mean[-1], last.mean, last.cov)
        return errors | {"ok": solution.ok and last.ok}

    return Job(lambda: (av.solve(model, start, np.arange(21.0)), av.stationary(model)), judge)


def heston(xi: float, in_price: bool = False) -> Job:
    model, start = cases.heston(xi, in_price)

    def call() -> tuple[bool, jax.Array]:
        solution = av.solve(model, start, [1.0])
        price = (lambda x: x[0]) if in_price else lambda x: 100 * jnp.exp(x[0])
        return solution.ok, solution[0].expect(lambda x: jnp.maximum(price(x) - cases.STRIKES, 0))

    def judge(result: tuple[bool, jax.Array]) -> dict:
        errors = np.exp(-0.05) * np.asarray(result[1]) - cases.CALLS[xi]
        return {"ok": result[0], "error": float(np.abs(errors).max())}

    return Job(call, judge)


def simulate(case: str, dtype: str = "float64", span: float = 0.5, paths: int = 100_000) -> Job:
    """The paper's settings over a part of the time, scaled to the whole."""
    truth, key = problem(case), jax.random.key(0)
    model, start = truth.model, truth.start
    return Job(
        lambda: av.simulate(model, start, [span], key=key, paths=paths, dt=1e-3, dtype=dtype),
        scale=truth.ts[-1] / span,
    )


def diffrax_euler(case: str, span: float = 0.25, paths: int = 100_000) -> Job:
    """With all paths as one state, and the Brownian path and the adjoint that make it fastest."""
    truth = problem(case)
    model, starts = truth.model, truth.start.sample(jax.random.key(1), paths)
    noise = jnp.full(paths, jnp.sqrt(2 * model.diffusion(0.0, truth.start.mean)[0, 0]))

    @jax.jit
    def run(key: jax.Array, x: jax.Array) -> jax.Array:
        brownian = diffrax.UnsafeBrownianPath((paths,), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: model.drift(t, x[:, None])[:, 0]),
            diffrax.ControlTerm(lambda t, x, _: lineax.DiagonalLinearOperator(noise), brownian),
        )
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": None, "throw": False}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, span, 1e-3, x, **options).ys

    return Job(lambda: run(jax.random.key(0), starts.ravel()), scale=truth.ts[-1] / span)


def scaled(span: float = 100.0, times: int = 101, members: int = 0) -> Job:
    """Driven gene with 8 components: one solve, or a sweep over the noise."""
    truth, ts = problem("gene"), np.linspace(0, span, times)
    model, start, noises = truth.model, truth.start, np.linspace(0.45, 0.55, members)
    if members:
        return Job(lambda: av.sweep(model, start, ts, params={"D": noises}, components=8))
    return Job(lambda: av.solve(model, start, ts, components=8))


def gradient(differentiate: bool) -> Job:
    """The last mean of driven gene under `jit`, alone or with its derivative by the noise."""
    truth = problem("gene")
    model, start = truth.model, truth.start

    def mean(D: jax.Array) -> jax.Array:
        return av.solve(model.with_params(D=D), start, [100.0], components=12).mean[0, 0]

    run = jax.jit(jax.value_and_grad(mean) if differentiate else mean)
    return Job(lambda: run(0.5))
