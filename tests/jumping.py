"""Models with jumps or counts: named ones, and random ones with references of their own.

The references are the master equation on a wide box, and characteristic functions. They share no
code with the package.
"""

import warnings

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply, spsolve

import avsga_jax as av
from avsga_jax._model.sde import source

TELEGRAPH = {"-> g": "0.5*(1 - g)", "g ->": "0.8*g", "-> m": "30*g", "m ->": "m"}
SCHLOGL = {"-> x": "0.015*x*(x - 1) + 200", "x ->": "x*(x - 1)*(x - 2)/60000 + 3.5*x"}
COUNTS = {
    "-> A": "2 + 80*900/(900 + B^2)",
    "-> B": "2 + 80*900/(900 + A^2)",
    "A ->": "A",
    "B ->": "B",
}
EXPRESSION = TELEGRAPH | {"-> m": "20*g", "-> p": "8*m", "p ->": "0.2*p"}


def crowd(size):
    return av.reactions({"-> n": size, "n ->": "n"})


def merton():
    jump = av.Jump(0.4, {"x": "normal(-0.12, 0.18)"})
    return av.SDE({"x": "0.04 - 0.0072 - 0.4*(exp(-0.1038) - 1)"}, 0.12, jumps=[jump])


class Master:
    """The master equation on a box. A reaction is a function for its rate, and its change."""

    def __init__(self, shape, reactions):
        self.shape, self.states = shape, np.indices(shape).reshape(len(shape), -1)
        sources, self.matrix = np.arange(self.states.shape[1]), 0
        for rate, change in reactions:
            landed = self.states + np.reshape(change, (-1, 1))
            inside = ((landed >= 0) & (landed < np.reshape(shape, (-1, 1)))).all(axis=0)
            rates = inside * np.broadcast_to(rate(*self.states * 1.0), inside.shape)
            targets = np.ravel_multi_index(landed * inside, shape)
            gains = sp.csc_array((rates, (targets, sources)), (len(sources),) * 2)
            self.matrix += gains - sp.diags_array(rates)

    def at(self, start, t, kill=0.0):
        p = 1.0 * (start == self.states.T).all(axis=1)
        return expm_multiply(t * (self.matrix - sp.diags_array(kill + 0 * p)), p)

    def stationary(self, usual):
        pinned = 1.0 * (np.asarray(usual) == self.states.T).all(axis=1)
        p = spsolve((sp.diags_array(pinned) - self.matrix).tocsc(), pinned)
        return p / p.sum()

    def mean_time(self, start, inside):
        times = spsolve(-self.matrix.T.tocsr()[inside][:, inside], np.ones(inside.sum()))
        return times[(self.states.T[inside] == start).all(axis=1)][0]

    def distance(self, density, p, lift=lambda x: x):
        counts = p > 1e-13
        found = np.asarray(density.pdf(np.transpose(lift(self.states[:, counts]))))
        return abs(found - p[counts]).sum() + abs(1 - found.sum())


def _between(rng, low, high):
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def one_species(rng):
    """Feedback, with bursts, pairs that vanish or killing."""
    a, b, k, t = (_between(rng, *ends) for ends in [(0.2, 8), (1, 40), (3, 40), (0.05, 20)])
    burst, c, kill = rng.choice([0, 1.5, 4]), rng.choice([0, 0.02]), rng.choice([0, 0, 0.01])
    made = f"-> geometric({burst}) n" if burst else f"-> {(step := rng.choice([1, 1, 3]))} n"
    rates = {made: f"{a} + {b}*n^2/({k}^2 + n^2)", "n ->": "n", "2 n ->": f"{c}*n*(n - 1)"}
    sizes = {m: burst**m / (1 + burst) ** (m + 1) for m in range(1, 130)} if burst else {step: 1}
    births = [(lambda n, w=w: w * (a + b * n**2 / (k**2 + n**2)), [m]) for m, w in sizes.items()]
    master = Master((700,), [*births, (lambda n: n, [-1]), (lambda n: c * n * (n - 1), [-2])])
    model, start = av.reactions(rates), rng.integers(0, 30)
    if kill:
        model = av.SDE(**source(model) | {"kill": f"{kill}*n"})
    elif rng.random() < 0.4:
        found = av.stationary(model)
        return found, master.distance(found, master.stationary([round(found.mean[0])]))
    found, p = av.solve(model, av.point(start), [t]), master.at([start], t, kill * master.states[0])
    return found, master.distance(found, p / p.sum()) + abs(found.survival[0] - p.sum())


def two_species(rng):
    """A gene with feedback, or two species that repress, convert and bind each other."""
    a, b, k, t = (_between(rng, *ends) for ends in [(3, 40), (3, 40), (4, 25), (0.1, 6)])
    u, v, w = (_between(rng, 0.05, 3) for _ in range(3))
    if rng.random() < 0.4:
        rates = {"-> g": f"({u} + p/{k})*(1 - g)", "g ->": f"{v}*g", "-> p": f"{a}*g", "p ->": "p"}
        own = [(lambda g, p: (u + p / k) * (1 - g), [1, 0]), (lambda g, p: v * g, [-1, 0])]
        master = Master((2, 120), [*own, (lambda g, p: a * g, [0, 1]), (lambda g, p: p, [0, -1])])
        start = [rng.integers(2), rng.integers(20)]
    else:
        rates = {"-> x": f"{a}/(1 + (y/{k})^2)", "-> y": f"{b}/(1 + x/{k})", "x ->": "x"}
        rates |= {"y ->": "y", "x -> y": f"{u}*x", "x + y ->": f"{w / 30}*x*y"}
        made = [
            (lambda x, y: a / (1 + (y / k) ** 2), [1, 0]),
            (lambda x, y: b / (1 + x / k), [0, 1]),
        ]
        lost = [(lambda x, y: x, [-1, 0]), (lambda x, y: y, [0, -1])]
        both = [(lambda x, y: u * x, [-1, 1]), (lambda x, y: w / 30 * x * y, [-1, -1])]
        master, start = Master((85, 110), made + lost + both), rng.integers(0, 25, 2)
    if rng.random() < 0.4:
        found = av.stationary(av.reactions(rates))
        return found, master.distance(found, master.stationary(np.round(found.mean)))
    found = av.solve(av.reactions(rates), av.point(start), [t])
    return found, master.distance(found, master.at(start, t))


def conserved(rng):
    """An epidemic, or an enzyme with its substrate."""
    n, m, t = rng.integers(10, 90), rng.integers(1, 12), _between(rng, 0.1, 8)
    u, v, w = (_between(rng, 0.3, 3) for _ in range(3))
    if rng.random() < 0.5:
        model = av.reactions({"S + I -> 2 I": f"{2 * u / n}*S*I", "I -> R": f"{v}*I"})
        own = [(lambda s, i: 2 * u / n * s * i, [-1, 1]), (lambda s, i: v * i, [0, -1])]
        master, found = Master((n + 1, n + m + 1), own), av.solve(model, av.point([n, m, 0]), [t])
        p = master.at([n, m], t)
        return found, master.distance(found, p, lambda x: [*x, n + m - x.sum(axis=0)])
    rates = {"S + E -> C": f"{u / 10}*S*E", "C -> S + E": f"{v}*C", "C -> E + P": f"{w}*C"}
    own = [(lambda s, c: u / 10 * s * (m - c), [-1, 1]), (lambda s, c: v * c, [1, -1])]
    master = Master((n + 1, m + 1), [*own, (lambda s, c: w * c, [0, -1])])
    found, p = av.solve(av.reactions(rates), av.point([n, m, 0, 0]), [t]), master.at([n, 0], t)
    products = np.bincount(n - master.states.sum(axis=0) + m, p)[m:]
    gap = abs(found.marginal("P").pdf(np.arange(len(products)))[0] - products).sum()
    return found, max(gap, master.distance(found, p, lambda x: [x[0], m - x[1], x[1], n - sum(x)]))


def many_molecules(rng):
    """Logistic growth with immigration, in the thousands."""
    size, r, t = _between(rng, 1500, 5000), _between(rng, 0.3, 2), _between(rng, 0.1, 1.5)
    start = int(size * rng.uniform(0, 1.3))
    model = av.reactions({"-> n": f"{size / 20} + {r}*n", "n ->": f"{r / size}*n^2"})
    own = [(lambda n: size / 20 + r * n, [1]), (lambda n: r / size * n**2, [-1])]
    master, found = Master((int(1.7 * size),), own), av.solve(model, av.point(start), [t])
    return found, master.distance(found, master.at([start], t))


def extinction(rng):
    size, r, start = rng.integers(10, 80), rng.uniform(0.5, 1.7), rng.integers(1, 10)
    rates = {"n -> 2 n": f"{r}*n", "n ->": f"n + n^2/{size}"}
    master = Master((400,), [(lambda n: r * n, [1]), (lambda n: n + n**2 / size, [-1])])
    found = av.first_passage(av.reactions(rates, absorb={"n": "low"}), av.point(start))
    return found, abs(found.mean() / master.mean_time([start], master.states[0] > 0) - 1)


def jump_diffusion(rng):
    """A linear drift with jumps of any law, sometimes in two regimes and sometimes killed."""
    k, s, rate, h, t = (
        _between(rng, *e) for e in [(0.1, 2), (0.2, 1), (0.1, 5), (0.1, 1), (0.3, 4)]
    )
    size, symbol = [
        (f"normal({-h / 2}, {h})", lambda u: np.exp(-0.5j * u * h - (u * h) ** 2 / 2)),
        (f"exponential({h})", lambda u: 1 / (1 - 1j * u * h)),
        (f"uniform({-h}, {2 * h})", lambda u: np.exp(0.5j * u * h) * np.sinc(1.5 * u * h / np.pi)),
        (f"{-h}", lambda u: np.exp(-1j * u * h)),
    ][rng.integers(4)]
    jumps, drift = [av.Jump(rate, {"x": size})], {"x": f"-{k}*x"}
    on, kill = rng.choice([0, 0, 0.7]), rng.choice([0, 0, 0.2])
    if on:
        jumps += [av.Jump(f"{on}*(1 - g)", {"g": 1}), av.Jump("g", {"g": -1})]
        drift = {"x": f"-{k}*x + g", "g": 0}
    options = {"integers": list(drift)[1:], "kill": f"{kill}*x" if kill else None}
    model = av.SDE(drift, s, jumps=jumps, **options)
    found, us = (
        av.solve(model, av.point([0.0] * len(drift)), [t]),
        np.arange(1500) * 2 * np.pi / 120,
    )

    def backwards(tau, values):
        """E[exp(iuX − ∫kill) | x, g] is `values[g] · exp(iwx)`."""
        w = us * np.exp(-k * tau) + 1j * kill * -np.expm1(-k * tau) / k
        low, high = values.reshape(2, -1)
        shared = -((s * w) ** 2) / 2 + rate * (symbol(w) - 1)
        return np.append(shared * low + on * (high - low), (shared + 1j * w) * high + low - high)

    first = np.ones(2 * len(us), complex)
    transform = solve_ivp(backwards, (0, t), first, "DOP853", [t], rtol=1e-8, atol=1e-10).y[
        : len(us), 0
    ]
    xs, survival = np.fft.fftfreq(8192) * 120, transform[0].real
    exact = np.fft.irfft(transform.conj(), 8192) * 8192 / 120 / survival
    gap = abs(found.marginal("x").pdf(xs)[0] - exact).sum() * 120 / 8192
    return found, gap * min(survival, 1) ** 0.5 + abs(found.survival[0] - survival) / max(
        survival, 1
    )


KINDS = {
    "one species": (one_species, 45),
    "two species": (two_species, 35),
    "conserved totals": (conserved, 30),
    "many molecules": (many_molecules, 15),
    "extinction": (extinction, 25),
    "jump diffusions": (jump_diffusion, 50),
}


def tried(kind, seed):
    """Return whether a default call on a random model is `ok`, and its true error."""
    with warnings.catch_warnings(action="ignore", category=av.AccuracyWarning):
        result, error = KINDS[kind][0](np.random.default_rng(seed))
    return bool(result.ok), float(error)
