"""Monte Carlo in many variables: its first call, the memory of its gradient, and its marginals.

python -m benchmarks.paths
"""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import avsga_jax as av

from . import results
from .trials import Row, elsewhere

_PATHS, _VARIABLES = 100_000, 30


def _positive(count: int) -> av.SDE:
    """A ring of species, each made at a rate that saturates in the one before."""
    names = [f"x{i}" for i in range(count)]
    drift = {x: f"1 + {names[i - 1]}/(1 + {names[i - 1]}) - {x}" for i, x in enumerate(names)}
    noise = {x: f"sqrt({x})/2" for x in names}
    return av.SDE(drift, noise, calculus="ito", domain=dict.fromkeys(names, (0, None)))


def _configure() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


def first_call(count: int) -> float:
    """Return the seconds of 20 steps, nearly all of which are for compiling."""
    _configure()
    model, start, key = _positive(count), av.point(np.ones(count)), jax.random.key(0)
    began = time.perf_counter()
    jax.block_until_ready(av.simulate(model, start, [0.02], key=key, paths=20_000))
    return time.perf_counter() - began


def gradient(steps: int) -> Row:
    """Return the work space that XLA reserves, in arrays of the size of the paths' state."""

    def mean(x: jax.Array) -> jax.Array:
        run = av.simulate(_positive(1), av.point(x), [1.0], key=jax.random.key(0), dt=1 / steps)
        return run.mean[0, 0]

    program = jax.jit(jax.grad(mean)).lower(1.0).compile()
    return {"steps": steps, "states": program.memory_analysis().temp_size_in_bytes / (8 * _PATHS)}


def marginals() -> dict[str, Row]:
    """Return the true and the estimated L1 errors. Euler's bias counts in the true ones."""
    names, t = [f"x{i}" for i in range(_VARIABLES)], 1.0
    rates = np.linspace(0.5, 1.5, _VARIABLES - 4)

    def drift(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
        return jnp.append(jnp.array([0, 0, 2 * jnp.tanh(2 * x[2]), 3]), -rates * x[4:])

    def noise(t: jax.Array, x: jax.Array, p: dict) -> jax.Array:
        return jnp.ones_like(x).at[0].set(0.6 * x[0])

    def bimodal(x: np.ndarray) -> np.ndarray:
        return (stats.norm.pdf(x, 2 * t) + stats.norm.pdf(x, -2 * t)) / 2

    def wrapped(x: np.ndarray) -> np.ndarray:
        return sum(stats.norm.pdf(x + 5 * k, 4) for k in range(-2, 3))

    sds = np.sqrt(-special.expm1(-2 * rates * t) / (2 * rates))
    truths = {
        "skewed": (stats.lognorm(0.6, scale=np.exp(-0.18)).pdf, 0, 20),
        "at a wall": (stats.foldnorm(0.5).pdf, 0, 7),
        "bimodal": (bimodal, -8, 8),
        "periodic": (wrapped, 0, 5),
        "Gaussian": (stats.norm(0, sds[0]).pdf, -6, 6),
    }
    domain = {"x0": (0, None), "x1": (0, None), "x3": (0, 5)}
    model = av.SDE(drift, noise, names=names, domain=domain, periodic="x3", calculus="ito")
    start = av.point(np.pad([1, 0.5, 0, 1], (0, _VARIABLES - 4)))
    run, rows = av.simulate(model, start, [t], key=jax.random.key(0), paths=_PATHS, dt=4e-3), {}
    for name, (kind, (pdf, low, high)) in zip(names, truths.items(), strict=False):
        found, x = run.marginal(name), np.linspace(low, high, 4001)
        true = np.trapezoid(abs(np.asarray(found.pdf(x))[0] - pdf(x)), x)
        rows[kind] = {"true": true, "estimated": found.error[0], "ok": found.ok}
    found, x = run.marginal("x2", "x4"), np.linspace(-8, 8, 321)
    gaps = found.pdf(np.stack(np.meshgrid(x, x), -1))[0] - np.outer(
        truths["Gaussian"][0](x), bimodal(x)
    )
    true = abs(gaps).sum() * (x[1] - x[0]) ** 2
    return rows | {"two variables": {"true": true, "estimated": found.error[0], "ok": found.ok}}


if __name__ == "__main__":
    one, twelve = (elsewhere(partial(first_call, count)) for count in (1, 12))
    _configure()
    figures = {
        "machine": results.machine(),
        "first call": {"one": one, "twelve": twelve, "ratio": twelve / one},
        "gradient": [gradient(1_000), gradient(10_000)],
        "marginals": marginals(),
    }
    print(figures)
    results.write("paths", figures)
