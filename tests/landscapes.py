"""Seeded random models with a true density, for judging error control on what it has not seen.

Models of one family differ only in their parameters, so they share compiled programs.
"""

from functools import partial

import numpy as np
from scipy import stats

import avsga_jax as av
from tests.cases import LOG, Case
from tests.reference import Snapshot, normal, solve_1d, solve_nd, solve_walled, tabulate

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


def _start(rng, mean, sd):
    """A point or a Gaussian: for the package, and for `solve_walled`."""
    if rng.integers(2):
        return partial(av.point, mean), mean
    return partial(av.gaussian, mean, sd**2), normal(mean, sd**2)


def awkward(seed):
    """One variable, with walls, a jump, noise that grows with x, or noise that vanishes at 0."""
    rng, kind = np.random.default_rng([3, seed]), seed % 4
    name, ts = f"awkward-{seed}", rng.uniform(2, 10) * np.array([0.03, 0.2, 1.0])
    if kind == 3:
        return _square_root(name, rng, ts)
    a, b, c, J, q = rng.uniform([-0.5, 0.2, -0.5, -1.0, 0.0], [1.5, 1.0, 0.5, 1.0, 0.5])
    D, A, w = (
        np.exp(rng.uniform(-2.5, 0)),
        rng.uniform(0.05, 0.4) * rng.integers(2),
        rng.uniform(0.3, 3),
    )
    params = {
        "a": a,
        "b": b,
        "c": c,
        "J": J * (kind == 1),
        "q": q * (kind == 2),
        "D": D,
        "A": A,
        "w": w,
    }
    drift = "a*x - b*x^3 + c + A*sin(w*t)" + " + J*sign(x - c)" * (kind == 1)
    noise = "sqrt(2*D*(1 + q*x^2))" if kind == 2 else "sqrt(2*D)"
    domain = {"x": (-1, 1.5)} if kind == 0 else None
    start, first = _start(rng, rng.uniform(-0.4, 0.9), rng.uniform(0.05, 0.12))

    def force(t, x):
        return a * x - b * x**3 + c + A * np.sin(w * t) + params["J"] * np.sign(x - c)

    box = (-1, 1.5, 2000) if kind == 0 else (c - 8, c + 8, 8000)  # a jump lies between two cells
    truth = partial(solve_walled, force, lambda x: D * (1 + params["q"] * x**2), first, box=box)
    model = partial(
        av.SDE, {"x": drift}, {"x": noise}, params=params, calculus="ito", domain=domain
    )
    return Case(name, model, start, ts, truth)


def _square_root(name, rng, ts, nodes=3001):
    """Feller's process, whose density at 0 goes as a power between −0.7 and 7."""
    k, m, x0, nu = np.exp(rng.uniform(np.log([0.3, 0.1, 0.05, 0.3]), np.log([3, 2, 2, 8])))
    s = np.sqrt(2 * k * m / nu)

    def at(t):
        scale = s**2 * (1 - np.exp(-k * t)) / (4 * k)
        law = stats.ncx2(2 * nu, x0 * np.exp(-k * t) / scale, scale=scale)
        box = (*np.log([law.ppf(1e-7), law.isf(1e-9)]), nodes)
        return tabulate(lambda y: law.pdf(np.exp(y)) * np.exp(y), [box]).mapped(*LOG)

    settings = {"params": {"k": k, "m": m, "s": s}, "calculus": "ito", "domain": {"x": (0, None)}}
    model = partial(av.SDE, {"x": "k*(m - x)"}, {"x": "s*sqrt(x)"}, **settings)
    return Case(name, model, partial(av.point, x0), ts, lambda ts: [at(t) for t in ts])


def awkward_pair(seed):
    """Two variables: driven, with correlated noise that grows with them; or sheared over a wall."""
    rng = np.random.default_rng([4, seed])
    name, ts = f"awkward-2-{seed}", rng.uniform(2, 5) * np.array([0.2, 1.0])
    if seed % 2:
        return _sheared(name, rng, ts)
    a, r, A, rho, q = rng.uniform([0.0, -1.0, 0.0, -0.7, 0.0], [1.0, 1.0, 0.5, 0.7, 0.3])
    D, mean = rng.uniform(0.15, 0.4), rng.uniform(-0.8, 0.8, 2)
    size = "sqrt(2*D*(1 + q*y^2))"
    model = partial(
        av.SDE,
        {"x": "a*x - x^3 + r*y + A*sin(2*t)", "y": "-y - y^3/2 - r*x"},
        {"x": [size, 0], "y": ["rho*sqrt(2*D)", "sqrt(2*D*(1 - rho^2))"]},
        params={"a": a, "r": r, "A": A, "rho": rho, "q": q, "D": D},
        calculus="ito",
    )

    def force(t, x, y):
        return a * x - x**3 + r * y + A * np.sin(2 * t), -y - y**3 / 2 - r * x

    def diffusion(t, x, y):
        across = rho * D * np.sqrt(1 + q * y**2)
        return [D * (1 + q * y**2), across], [across, D]

    truth = partial(solve_nd, force, diffusion, normal(mean, 0.1), box=[(-3.4, 3.4, 81)] * 2)
    return Case(name, model, partial(av.gaussian, mean, 0.1), ts, truth)


def _sheared(name, rng, ts):
    """x is Feller's process and u is Ornstein–Uhlenbeck's, but the solver is given y = u + c·x."""
    root = _square_root(name, rng, ts, nodes=500)
    c, u0, x0 = rng.uniform(-0.5, 0.5), rng.uniform(-1, 1), float(root.start.mean[0])
    model = partial(
        av.SDE,
        {"x": "k*(m - x)", "y": "c*x - y + c*k*(m - x)"},
        {"x": ["s*sqrt(x)", 0], "y": ["c*s*sqrt(x)", 1]},
        params={**root.model.params, "c": c},
        calculus="ito",
        domain={"x": (0, None)},
    )

    def at(t, first):
        u, h = np.linspace(-5, 5, 150, retstep=True)
        points = np.stack(np.broadcast_arrays(first.points, u + c * first.points), axis=-1)
        pdf = np.outer(first.pdf, normal(u0 * np.exp(-t), (1 - np.exp(-2 * t)) / 2)(u))
        return Snapshot(points.reshape(-1, 2), h * first.volumes.repeat(len(u)), pdf.ravel())

    start = partial(av.point, [x0, u0 + c * x0])
    return Case(name, model, start, ts, lambda ts: list(map(at, ts, root.truth)))


def three_variables(seed):
    """Three saturating variables in a ring, one of them driven."""
    rng = np.random.default_rng([5, seed])
    a, b, c, A = rng.uniform([-2.0, -2.0, -2.0, 0.0], [2.0, 2.0, 2.0, 0.5])
    D, mean = rng.uniform(0.15, 0.4), rng.uniform(-0.8, 0.8, 3)
    drift = {"x": "a*tanh(y) - x + A*sin(2*t)", "y": "b*tanh(z) - y", "z": "c*tanh(x) - z"}
    model = partial(av.SDE, drift, "sqrt(2*D)", params={"a": a, "b": b, "c": c, "A": A, "D": D})

    def force(t, x, y, z):
        return a * np.tanh(y) - x + A * np.sin(2 * t), b * np.tanh(z) - y, c * np.tanh(x) - z

    truth = partial(solve_nd, force, D * np.eye(3), normal(mean, 0.2), box=[(-5, 5, 41)] * 3)
    ts = rng.uniform(2, 4) * np.array([0.3, 1])
    return Case(f"random-3-{seed}", model, partial(av.gaussian, mean, 0.2), ts, truth)
