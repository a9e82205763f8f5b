"""The problems by name, and what a grid solver must be told about them."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import avsga_jax as av
from tests import cases, reference

TAIL = 1e-4

# η and Ψ of the dumbbell at t = 10, on which two different grids agree to 3e-8.
DUMBBELL = {"eta": 1.032939, "psi": 2.072582}


def dumbbell_moments(x: jax.Array) -> jax.Array:
    """The functions whose means are η and Ψ."""
    spring = x * (1 - 3.2 * jnp.exp(-2 * x @ x))
    return jnp.array([x[0] * spring[1], x[0] * spring[0] - x[1] * spring[1]])


def counts_errors(later: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> dict:
    """The worst relative error of `counts`, in its means at t = 20 and its stationary moments."""
    found = np.concatenate([later, mean, np.ravel(cov)])
    true = [53.6409, 24.7065, 39.10539, 39.10539, 481.875, -446.008, -446.008, 481.875]
    return {"error": float(np.abs(found / true - 1).max())}


def problem(name: str) -> cases.Case:
    """A case of the tests. `six-4` is `six` in four variables, and `six-4-2` has two bistable."""
    family, *numbers = name.split("-")
    if family in ("six", "hidden"):
        return (cases.six if family == "six" else cases.hidden_gene)(*map(int, numbers))
    return cases.case("gene-0.5-w0.5" if name == "gene" else name)


class Estimate(NamedTuple):
    """A peer's answer, with the one method of a density that is needed to judge it."""

    pdf: Callable[[np.ndarray], np.ndarray]


def last_error(case: cases.Case, density: av.Density | Estimate) -> float:
    """The true L1 error at the last time."""
    return reference.l1(density, case.truth, -1)


def box(case: cases.Case, margin: float) -> np.ndarray:
    """`(N, 2)` ends, a margin past those that leave `TAIL` of the true density beyond, at any time.

    A user would have to find this box by trial.
    """
    reach = -special.ndtri(TAIL) * np.sqrt(np.diag(case.start.cov))
    ends = [np.stack([case.start.mean - reach, case.start.mean + reach])]
    ends += [_quantiles(each.points, each, [TAIL, 1 - TAIL]) for each in case.truth]
    return np.stack([np.min(ends, axis=(0, 1)) - margin, np.max(ends, axis=(0, 1)) + margin], 1)


def speed_limits(case: cases.Case, tail: float) -> np.ndarray:
    """`(N,)` sizes that the drift exceeds on only `tail` of the true density.

    Unless it is cut off there, the drift in a box's empty corners sets the step.
    """
    snapshots = case.truth[:: 1 + len(case.truth) // 10]
    speeds = [np.abs(case.model.drift(0.0, each.points)) for each in snapshots]
    return np.max([_quantiles(*pair, 1 - tail) for pair in zip(speeds, snapshots, strict=True)], 0)


def _quantiles(values: np.ndarray, snapshot: reference.Snapshot, q: float | list) -> np.ndarray:
    masses = np.maximum(snapshot.volumes * snapshot.pdf, 0)
    return np.quantile(values, q, axis=0, weights=masses, method="inverted_cdf")


class Fields(NamedTuple):
    """The equation on a grid's nodes. Every drive here is additive: `f(t, x) = drift + push(t)`."""

    start: np.ndarray  # (*grid)
    drift: np.ndarray  # (N, *grid)
    diffusion: np.ndarray  # (N, N, *grid), or (N, N) if it is constant


def fields(case: cases.Case, axes: list[np.ndarray]) -> Fields:
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    model, size = case.model, len(axes)
    drift = np.moveaxis(np.asarray(model.drift(0.0, points)), -1, 0)
    diffusion = np.asarray(model.diffusion(0.0, np.zeros(size)))
    if not np.array_equal(diffusion, model.diffusion(0.0, np.ones(size))):
        diffusion = np.moveaxis(np.asarray(model.diffusion(0.0, points)), (-2, -1), (0, 1))
    return Fields(
        np.array(case.start.pdf(points.reshape(-1, size))).reshape(drift.shape[1:]),
        drift,
        diffusion,
    )


def push(case: cases.Case, ts: np.ndarray) -> np.ndarray:
    """`(T, N)`: how far the drive has moved the drift since time 0."""
    origin = np.zeros(len(case.start.mean))
    drifts = np.asarray(jax.vmap(lambda t: case.model.drift(t, origin))(np.append(ts, 0.0)))
    return drifts[:-1] - drifts[-1]


@cache
def coupled(name: str) -> tuple[av.SDE, av.Density, np.ndarray]:
    """The model, start and times of a problem that is checked against Monte Carlo."""
    if name == "repressilator":
        drift = {x: f"5/(1 + {by}^4) - {x}" for x, by in zip("xyz", "zxy", strict=True)}
        model = av.SDE(drift, dict.fromkeys(drift, "sqrt(2*D)"), params={"D": 0.05})
        return model, av.gaussian([2.5, 1.0, 0.5], 0.05), np.array([1.0, 2.0, 5.0])
    if name == "dumbbell":
        return problem(name).model, problem(name).start, problem(name).ts
    if name == "lorenz":
        drift = {"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8*z/3"}
        return av.SDE(drift, 20.0), av.gaussian([0.0] * 3, 16.0), np.array([0.5, 1.0])
    if name == "pair":
        drift = {"x1": "y1", "x2": "y2"}
        drift |= {f"y{i}": f"x{i} - x{i}^3 - 0.4*y{i} + (x{3 - i} - x{i})/2" for i in (1, 2)}
        model = av.SDE(drift, {"y1": "sqrt(0.4)", "y2": "sqrt(0.4)"})
        return model, av.gaussian([-1.0, -1.0, 0.0, 0.0], 0.1), np.array([1.0, 2.0])
    springs = {1: "x2 - x1", 2: "x1 - 2*x2 + x3", 3: "x2 - x3"}
    drift = {f"x{i}": f"y{i}" for i in springs}
    drift |= {f"y{i}": f"x{i} - x{i}^3 - 0.4*y{i} + ({pull})/2" for i, pull in springs.items()}
    model = av.SDE(drift, {f"y{i}": "sqrt(0.4)" for i in springs})
    return model, av.gaussian([-1.0] * 3 + [0.0] * 3, 0.1), np.array([1.0, 2.0, 5.0])
