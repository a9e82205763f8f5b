"""Seeded random models with a true density, for judging error control on what it has not seen.

Models of one family differ only in their parameters, so they share compiled programs.
"""

from functools import partial

import numpy as np

import avsga_jax as av
from tests.cases import Case
from tests.reference import normal, solve_1d, solve_nd

_WELLS = " + ".join(f"d{i}*(c{i} - x)/s{i}^2*exp(-(x - c{i})^2/(2*s{i}^2))" for i in range(4))


def _wells(rng):
    """One to four Gaussian wells in a bowl."""
    count = rng.integers(1, 5)
    centres = 2.0 * (np.arange(4) - (count - 1) / 2) + rng.uniform(-0.3, 0.3, 4)
    depths, widths = rng.uniform(0.4, 1.5, 4) * (np.arange(4) < count), rng.uniform(0.45, 0.8, 4)
    k = rng.uniform(0.1, 0.3)

    def force(x):
        offsets = (centres - x[:, None]) / widths
        return -k * x + (offsets * np.exp(-(offsets**2) / 2)) @ (depths / widths)

    tables = {"d": depths, "c": centres, "s": widths}
    params = {f"{name}{i}": table[i] for name, table in tables.items() for i in range(4)}
    return f"-k*x + {_WELLS}", params | {"k": k}, force


def _cubic(rng):
    """One or two wells, tilted."""
    a, b, c = rng.uniform(-0.5, 1.5), rng.uniform(0.2, 1.0), rng.uniform(-0.3, 0.3)
    return "a*x - b*x^3 + c", {"a": a, "b": b, "c": c}, lambda x: a * x - b * x**3 + c


def _hill(rng):
    """A gene that activates itself: one or two wells."""
    K = rng.uniform(0.5, 6.0)
    a, c = np.sqrt(K) * rng.uniform(1.5, 2.5), rng.uniform(-1.0, -0.6) * np.sqrt(K)

    def force(x):
        return a * (x - c) ** 2 / ((x - c) ** 2 + K) - (x - c) + 0.1

    return "a*(x - c)^2/((x - c)^2 + K) - (x - c) + 0.1", {"a": a, "K": K, "c": c}, force


def one_variable(seed):
    """D from 0.02 to 2, a start from 0.1 to 1.2 wide, and a drive in every second model."""
    rng = np.random.default_rng([1, seed])
    text, params, force = (_wells, _wells, _cubic, _hill)[seed % 4](rng)
    D, sd = np.exp(rng.uniform(np.log([0.02, 0.1]), np.log([2.0, 1.2])))
    A, w = rng.uniform(0.05, 0.4) * rng.integers(2), rng.uniform(0.3, 3.0)
    mean, ts = rng.uniform(-2, 2), rng.uniform(5, 30) * np.array([0.03, 0.1, 0.3, 1.0])

    def truth(ts):
        x, dx = np.linspace(-40, 40, 16001, retstep=True)
        height = -np.cumsum(force(x)) * dx
        held = x[height - height.min() - A * np.abs(x) < 16 * D + 2]
        low, high = min(held[0], mean - 6 * sd) - 0.5, max(held[-1], mean + 6 * sd) + 0.5
        steepest = np.abs(np.gradient(force(held), dx)).max()
        nodes = int(2.5 * (high - low) / min(sd, np.sqrt(D / steepest), 0.4)) | 1
        # The drift at the empty ends of the box would only make the problem stiff.
        fastest = np.abs(force(np.append(held, [mean - 5 * sd, mean + 5 * sd]))).max()

        def drift(t, x):
            return np.clip(force(x), -fastest, fastest) + A * np.sin(w * t)

        return solve_1d(drift, D, normal(mean, sd**2), ts, (low, high, nodes), driven=A > 0)

    params |= {"D": D, "A": A, "w": w}
    model = partial(av.SDE, {"x": f"{text} + A*sin(w*t)"}, {"x": "sqrt(2*D)"}, params=params)
    return Case(f"random-1-{seed}", model, partial(av.gaussian, mean, sd**2), ts, truth)


def two_variables(seed):
    """Coupled double wells or mutual inhibition, with a rotation that breaks detailed balance."""
    rng = np.random.default_rng([2, seed])
    a, b, c, r = rng.uniform([0.0, -1.0, -0.5, -1.0], [1.2, 0.8, 0.5, 1.0])
    if seed % 2:
        drift = {"x": "a*x - x^3 + (c + r)*y", "y": "b*y - y^3/2 + (c - r)*x"}
        half = 3.6

        def force(x, y):
            return a * x - x**3 + (c + r) * y, b * y - y**3 / 2 + (c - r) * x
    else:
        drift = {"x": "-x - (1 + a)*tanh(y + c) + r*y/2", "y": "-y - (1.5 + b)*tanh(x) - r*x/2"}
        half = 6.5

        def force(x, y):
            return (
                -x - (1 + a) * np.tanh(y + c) + r * y / 2,
                -y - (1.5 + b) * np.tanh(x) - r * x / 2,
            )

    D, variance = np.exp(rng.uniform(np.log([0.1, 0.06]), np.log([0.5, 0.25])))
    start, ts = (rng.uniform(-0.8, 0.8, 2), variance), rng.uniform(3, 8) * np.array([0.1, 0.4, 1])
    params = {"a": a, "b": b, "c": c, "r": r, "D": D}
    model = partial(av.SDE, drift, dict.fromkeys(drift, "sqrt(2*D)"), params=params)
    truth = partial(
        solve_nd,
        lambda t, x, y: force(x, y),
        D * np.eye(2),
        normal(*start),
        box=[(-half, half, 81)] * 2,
        driven=False,
    )
    return Case(f"random-2-{seed}", model, partial(av.gaussian, *start), ts, truth)
