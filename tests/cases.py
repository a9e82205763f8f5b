"""Reference problems with known answers, for the tests and the benchmarks.

    problem = case("gene-0.5-w0.5")
    problem.l1(av.solve(problem.model, problem.start, problem.ts))

Every truth is a formula, or a grid solve of a drift written here a second time in NumPy. Truths are
kept in the folder that the environment variable AVSGA_REFERENCE_CACHE names, if it is set.
"""

import hashlib
import os
from functools import cache, cached_property, partial
from pathlib import Path

import numpy as np
from scipy import special, stats

import avsga_jax as av
from tests import reference
from tests.reference import Snapshot, normal, solve_1d, solve_nd, spike, stationary_1d, tabulate

TIMES = (0.1, 1.0, 5.0)
SAMPLES = 40_000


class Case:
    """A problem. `model`, `start`, `truth(ts)` and `limit` are given as functions, called late."""

    def __init__(self, name, model, start, ts, truth, limit=None, paper_components=None):
        self.name, self.ts, self.paper_components = name, np.asarray(ts, float), paper_components
        self._model, self._start, self._truth, self._limit = model, start, truth, limit

    @cached_property
    def model(self):
        return self._model()

    @cached_property
    def start(self):
        return self._start()

    @cached_property
    def truth(self):
        """A `Snapshot` for each of `ts`."""
        folder = os.environ.get("AVSGA_REFERENCE_CACHE")
        if not folder:
            return self._truth(self.ts)
        source = Path(__file__).read_bytes() + Path(reference.__file__).read_bytes()
        path = Path(folder) / f"{self.name}-{hashlib.sha256(source).hexdigest()[:12]}.npz"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            unfinished = path.with_suffix(f".{os.getpid()}.npz")
            np.savez(unfinished, *map(np.stack, zip(*self._truth(self.ts), strict=True)))
            unfinished.replace(path)
        with np.load(path) as stored:
            return list(map(Snapshot, *stored.values()))

    @cached_property
    def stationary(self):
        """The stationary density's `Snapshot`, where it has a formula."""
        return self._limit()

    def l1(self, solution):
        """The true L1 error at each of `ts`."""
        np.testing.assert_allclose(solution.ts, self.ts)
        return np.array([reference.l1(solution[i], self.truth, i) for i in range(len(self.ts))])

    def stationary_l1(self, density):
        return reference.l1(density, [self.stationary], 0)


def _gaussian(mean, variance):
    return lambda: av.gaussian(mean, variance)


def _point(x):
    return lambda: av.point(x)


def _additive(drift, D):
    return lambda: av.SDE(drift, dict.fromkeys(drift, "sqrt(2*D)"), params={"D": D})


def _text(drift, noise, calculus="ito", domain=None):
    domain = domain and {"x": domain}
    return lambda: av.SDE({"x": drift}, {"x": noise}, calculus=calculus, domain=domain)


def _formula(pdf, box, chart=None):
    """A truth from `pdf(t, x)`, on a grid that is even in y where `chart` is `(x(y), x′(y))`."""
    to_user, slope = chart or (lambda y: y, np.ones_like)

    def at(t):
        return tabulate(lambda y: pdf(t, to_user(y)) * slope(y), [box]).mapped(to_user, slope)

    return lambda ts: [at(t) for t in ts]


def _law(distribution, box, chart):
    return lambda: _formula(lambda t, x: distribution.pdf(x), box, chart)([np.inf])[0]


LOG = np.exp, np.exp
LOGIT = special.expit, lambda y: special.expit(y) * special.expit(-y)
SINH = lambda y: np.sqrt(5) * np.sinh(y), lambda y: np.sqrt(5) * np.cosh(y)


def _paper(name, family, D, components, *, drive=0.0, omega=None, pade=False):
    """Gene or soft, with a constant `drive`, or with the Rössler drive at frequency `omega`."""
    if family == "gene":
        mean, half = 2.0, 8 + 6 * np.sqrt(D)
        box = (3 - half, 3 + half, 135 if D >= 0.5 else 225)
    else:
        mean, half = 0.0, 5 + 10 * np.sqrt(D)
        box = (-half, half, 175)

    def force(x):
        if family == "gene":
            return 6 * x**2 / (x**2 + 10) - x + 0.4
        return -x / 2 + ((x + x**3 / 15) / (1 + 2 * x**2 / 5) if pade else np.tanh(x))

    def drift(t, x):
        return force(x) + (0.02 * reference.rossler()(omega * t) if omega else drive)

    def model():
        signal = av.signals.rossler(alpha=0.02, omega=omega) if omega else drive
        if family == "gene":
            return av.models.gene(D=D, drive=signal)
        return av.models.soft_bistable(D=D, drive=signal, pade=(3, 2) if pade else None)

    truth = partial(solve_1d, drift, D, normal(mean, 1.0), box=box, driven=bool(omega))
    limit = None if omega else partial(stationary_1d, partial(drift, 0.0), D, box)
    ts = np.linspace(0, 100, 101 if omega else 11)
    return Case(name, model, _gaussian(mean, 1.0), ts, truth, limit, components)


def _landscape(name, text, force, D, start, ts, box):
    """An undriven model in one variable with additive noise."""
    truth = partial(solve_1d, lambda t, x: force(x), D, normal(*start), box=box, driven=False)
    limit = partial(stationary_1d, force, D, box)
    return Case(name, _additive({"x": text}, D), _gaussian(*start), ts, truth, limit)


def _ou(name):
    def pdf(t, x):
        mean = 1.4 * np.exp(-t) + (np.sin(2 * t) - 2 * np.cos(2 * t)) / 5
        return normal(mean, 0.5 - 0.4 * np.exp(-2 * t))(x)

    truth = _formula(pdf, (-7, 7, 2001))
    return Case(name, _text("-x + sin(2*t)", 1.0), _gaussian(1.0, 0.1), TIMES, truth)


def _student(name):
    def truth(ts):  # y = asinh(x/√5) has additive noise and exponential tails
        def start(y):
            return normal(0.0, 1.0)(SINH[0](y)) * SINH[1](y)

        in_y = solve_1d(
            lambda t, y: -1.25 * np.tanh(y), 0.25, start, ts, (-8, 8, 255), driven=False
        )
        return [snapshot.mapped(*SINH) for snapshot in in_y]

    limit = _law(stats.t(5), (-8, 8, 2001), SINH)
    return Case(name, _text("-x", "sqrt((5 + x^2)/2)"), _gaussian(0.0, 1.0), TIMES, truth, limit)


def _benes(name):
    truth = _formula(lambda t, x: (normal(t, t)(x) + normal(-t, t)(x)) / 2, (-22, 22, 4001))
    return Case(name, _text("tanh(x)", 1.0), _point(0.0), TIMES, truth)


def _gbm(name, calculus):
    growth = -0.025 if calculus == "ito" else 0.1

    def pdf(t, x):
        return normal(growth * t, 0.25 * t)(np.log(x)) / x

    model = _text("0.1*x", "0.5*x", calculus, (0, None))
    return Case(name, model, _point(1.0), TIMES, _formula(pdf, (-9, 9, 2001), LOG))


def _cir(name):
    def pdf(t, x):
        scale = (1 - np.exp(-t)) / 16
        return stats.ncx2.pdf(x, 16, 0.5 * np.exp(-t) / scale, scale=scale)

    box = (-6, 2.2, 2001)
    model = _text("1 - x", "0.5*sqrt(x)", domain=(0, None))
    limit = _law(stats.gamma(8, scale=1 / 8), box, LOG)
    return Case(name, model, _point(0.5), TIMES, _formula(pdf, box, LOG), limit)


def _logistic(name, calculus):
    shape, box = (7 if calculus == "ito" else 8), (-8, 2.2, 301)

    def truth(ts):  # in y = ln x
        start = spike(np.log(0.2))
        in_y = solve_1d(lambda t, y: shape / 8 - np.exp(y), 0.125, start, ts, box, driven=False)
        return [snapshot.mapped(*LOG) for snapshot in in_y]

    model = _text("x*(1 - x)", "0.5*x", calculus, (0, None))
    limit = _law(stats.gamma(shape, scale=1 / 8), (-8, 2.2, 2001), LOG)
    return Case(name, model, _point(0.2), TIMES, truth, limit)


def _jacobi(name):
    def pdf(t, x):  # Jacobi polynomials are the eigenfunctions, with rates n(n + 5)
        n = np.arange(30)[:, None]
        norms = 30 * (n + 1) * (n + 2) / ((2 * n + 5) * (n + 3) * (n + 4))
        modes = special.eval_jacobi(n, 2, 2, 2 * x - 1) * special.eval_jacobi(n, 2, 2, -0.6)
        return stats.beta.pdf(x, 3, 3) * np.sum(np.exp(-n * (n + 5) * t) * modes / norms, axis=0)

    box = (-11, 11, 2001)
    model = _text("3*(1 - 2*x)", "sqrt(2*x*(1 - x))", domain=(0, 1))
    limit = _law(stats.beta(3, 3), box, LOGIT)
    return Case(name, model, _point(0.2), TIMES, _formula(pdf, box, LOGIT), limit)


def _plateau_force(x):
    s = x / 5
    return (4 * s**3 - s**4 * np.tanh(s)) / (5 * np.cosh(s))


def _banana(name):
    def at(t):  # given the start's x₀, both x and u = y − x² are normal, and independent
        decay, grown = np.exp(-t), (1 - np.exp(-2 * t)) / 2
        x0 = np.linspace(-1.2, 3.2, 201)
        x, u = np.linspace(-4, 4.5, 281)[:, None], np.linspace(-8, 3.5, 341)[:, None]
        across = normal(0.0, grown)(x - decay * x0) * normal(1.0, 0.1)(x0) * (x0[1] - x0[0])
        along = normal(0.0, 0.1 * decay**2 + grown / 4)(u - decay * (1 - x0**2))
        points = np.stack(np.broadcast_arrays(x, x**2 + u.T), axis=-1).reshape(-1, 2)
        volumes = np.full(len(points), (x[1, 0] - x[0, 0]) * (u[1, 0] - u[0, 0]))
        return Snapshot(points, volumes, (across @ along.T).ravel())

    def model():
        noise = {"x": [1.0, 0.0], "y": ["2*x", 0.5]}
        return av.SDE({"x": "-x", "y": "1 - y - x^2"}, noise, calculus="ito")

    start = _gaussian([1.0, 1.0], 0.1)
    return Case(name, model, start, (0.5, 1.0, 2.0), lambda ts: [at(t) for t in ts])


def _on_grid(name, model, force, diffusion, start, ts, box, exponent=None):
    """An undriven model in two or three variables, whose stationary density is exp(exponent)."""
    truth = partial(
        solve_nd, lambda t, *x: force(*x), diffusion, normal(*start), box=box, driven=False
    )
    fine = [(low, high, 2 * nodes) for low, high, nodes in box]
    limit = exponent and partial(tabulate, lambda *x: np.exp(exponent(*x)), fine, normalise=True)
    return Case(name, model, _gaussian(*start), ts, truth, limit)


def _duffing(name):
    return _on_grid(
        name,
        lambda: av.SDE({"x": "y", "y": "x - 0.4*y - x^3"}, {"y": "sqrt(0.4)"}),
        lambda x, y: (y, x - 0.4 * y - x**3),
        np.diag([0.0, 0.2]),
        ([-1.0, 0.0], 0.1),
        (1.0, 2.0, 5.0, 10.0),
        [(-3.1, 3.1, 95), (-5.0, 5.0, 95)],
        lambda x, y: x**2 - x**4 / 2 - y**2,
    )


def _toggle(name):
    return _on_grid(
        name,
        _additive({"u": "3/(1 + v^2) - u", "v": "3/(1 + u^2) - v"}, 0.1),
        lambda u, v: (3 / (1 + v**2) - u, 3 / (1 + u**2) - v),
        0.1 * np.eye(2),
        ([1.2, 1.0], 0.1),
        (1.0, 2.0, 5.0, 10.0),
        [(-1.8, 5.0, 63)] * 2,
    )


def _ring(name):
    def force(x, y):
        pull = -4 * np.minimum(x**2 + y**2 - 1, 5)  # the empty corners would set the step size
        return pull * x + y, pull * y - x

    return _on_grid(
        name,
        _additive({"x": "-4*(x^2 + y^2 - 1)*x + y", "y": "-4*(x^2 + y^2 - 1)*y - x"}, 0.5),
        force,
        0.5 * np.eye(2),
        ([1.0, 0.0], 0.05),
        (0.5, 1.0, 2.0, 3.0),
        [(-2.1, 2.3, 55), (-2.1, 2.1, 55)],
        lambda x, y: -2 * (x**2 + y**2 - 1) ** 2,
    )


def _dumbbell(name):
    def force(x1, x2, x3):
        spring = (1 - 3.2 * np.exp(-2 * (x1**2 + x2**2 + x3**2))) / 2
        return x2 - spring * x1, -spring * x2, -spring * x3

    spring = "(1 - 3.2*exp(-2*(x1^2 + x2^2 + x3^2)))/2"
    drift = {"x1": f"x2 - x1*{spring}", "x2": f"-x2*{spring}", "x3": f"-x3*{spring}"}
    box = [(-10, 10, 69), (-5.6, 5.6, 39), (-5.4, 5.4, 37)]
    start = ([0.0, 0.0, 0.0], 1.0)
    return _on_grid(name, _additive(drift, 0.5), force, np.eye(3) / 2, start, (1, 5, 10), box)


def _sinking(t, x, x0):
    """From x₀ with drift −1 and noise 1: the densities if reflected at 0, and if absorbed there."""
    direct, image = normal(x0 - t, t)(x), np.exp(2 * x0) * normal(-x0 - t, t)(x)
    settled = 2 * np.exp(-2 * x) * special.ndtr((t - x - x0) / np.sqrt(t))
    return direct + image + settled, direct - image


def _sediment(name):
    truth = _formula(lambda t, x: _sinking(t, x, 1.0)[0], (-16, 2.8, 4001), LOG)
    limit = _law(stats.expon(scale=0.5), (-16, 2.8, 4001), LOG)
    return Case(name, _text("-1", 1.0, domain=(0, None)), _point(1.0), TIMES, truth, limit)


def _feller(name):
    def pdf(t, x):
        scale = 0.36 * (1 - np.exp(-t))
        return stats.ncx2.pdf(x, 0.2 / 0.36, 0.5 * np.exp(-t) / scale, scale=scale)

    box, model = (-70, 3.2, 8001), _text("0.2 - x", "1.2*sqrt(x)", domain=(0, None))
    limit = _law(stats.gamma(0.2 / 0.72, scale=0.72), box, LOG)
    return Case(name, model, _point(0.5), TIMES, _formula(pdf, box, LOG), limit)


def _friction(name):
    def pdf(t, x):  # its even part is reflected at 0, and its odd part absorbed
        starts, step = np.linspace(-1.2, 3.2, 881, retstep=True)
        parts = (
            np.multiply(_sinking(t, abs(x), abs(x0)), [x**0, np.sign(x * x0)]) for x0 in starts
        )
        return step / 2 * normal(1.0, 0.1)(starts) @ [part.sum(axis=0) for part in parts]

    box = (-9, 9, 6001)
    limit = _law(stats.laplace(scale=0.5), box, None)
    return Case(name, _text("-sign(x)", 1.0), _gaussian(1.0, 0.1), TIMES, _formula(pdf, box), limit)


def counts():
    """A toggle switch in molecules, and its start."""
    made = {x: f"(2 + 80*900/(900 + {other}^2))" for x, other in ("AB", "BA")}
    drift, noise = (
        {x: form.format(made[x], x) for x in made} for form in ("{} - {}", "sqrt({} + {})")
    )
    model = av.SDE(drift, noise, calculus="ito", domain=dict.fromkeys(made, (0, None)))
    return model, av.gaussian([70.0, 15.0], [50.0, 15.0])


# Calls on 100·exp(x) at t = 1, discounted, by Heston's formula: for each ξ, at each of the strikes.
STRIKES = np.array([70.0, 100.0, 120.0])
CALLS = {0.3: [33.82799, 10.39422, 2.33263], 0.6: [34.07579, 10.00468, 1.49852]}


def heston(xi, in_price=False):
    """The model and its start, in the logarithm of the price or in the price itself."""
    drift, own = ("0.05*x", "x*sqrt(v)") if in_price else ("0.05 - v/2", "sqrt(v)")
    model = av.SDE(
        {"x": drift, "v": "2*(0.04 - v)"},
        {"x": [own, 0], "v": ["-0.7*xi*sqrt(v)", "sqrt(0.51)*xi*sqrt(v)"]},
        params={"xi": xi},
        calculus="ito",
        domain=dict.fromkeys("xv" if in_price else "v", (0, None)),
    )
    return model, av.point([100.0 if in_price else 0.0, 0.04])


def _sampled(points, pdf):
    """Importance sampling, with points drawn from the true density."""
    return Snapshot(points, 1 / (len(pdf) * pdf), pdf)


def _normal_draws(rng, variances):
    draws = np.sqrt(variances) * rng.standard_normal((SAMPLES, len(variances)))
    return draws, stats.norm.pdf(draws, scale=np.sqrt(variances)).prod(axis=1)


@cache
def _rotated(name, n, bistable, force, D, start, ts, box):
    """`X = QY` in n variables: `bistable` of the Y feel `force(t, y, xp)`, the rest are linear."""
    rotation = np.linalg.qr(np.random.default_rng(n).standard_normal((n, n)))[0]
    rates, (mean, variance) = np.linspace(0.8, 2.0, n - bistable), start

    def model():
        import jax.numpy as jnp

        def drift(t, x, p):
            y = x @ rotation
            return rotation @ jnp.concatenate([force(t, y[:bistable], jnp), -rates * y[bistable:]])

        return av.SDE(drift, lambda t, x, p: jnp.sqrt(2 * p["D"]), params={"D": D})

    def at(t, well):
        rng = np.random.default_rng(0)
        chances = np.maximum(well.pdf, 0)
        picks = rng.choice(len(chances), (SAMPLES, bistable), p=chances / chances.sum())
        rest, pdf = _normal_draws(rng, D / rates + (variance - D / rates) * np.exp(-2 * rates * t))
        y = np.hstack([well.points[picks, 0], rest])
        return _sampled(y @ rotation.T, pdf * well.pdf[picks].prod(axis=1))

    def truth(ts):
        return list(map(at, ts, solve_1d(partial(force, xp=np), D, normal(*start), ts, box)))

    centre = mean * rotation[:, :bistable].sum(axis=1)
    return Case(name, model, _gaussian(centre, variance), ts, truth)


def six(n=6, bistable=1):
    """Driven double wells, hidden among linear variables."""

    def force(t, y, xp):
        return -y / 2 + xp.tanh(y) + 0.1 * xp.sin(t)

    setting = 0.2, (0.0, 0.3), (1, 2, 5, 10), (-8, 8, 151)
    return _rotated(f"six-{n}-{bistable}", n, bistable, force, *setting)


def hidden_gene(n):
    """Gene's two wells, hidden in the same way."""

    def force(t, y, xp):
        return 6 * y**2 / (y**2 + 10) - y + 0.4

    return _rotated(f"hidden-{n}", n, 1, force, 0.4, (2.0, 1.0), (1, 3, 6), (-9, 15, 225))


def trap_moments(t):
    """The exact mean and covariance of `trap`: the centre relaxes at rate 1, the rest at 1.25."""
    start, centre = np.linspace(0.9, 3, 8), np.full((8, 8), 1 / 8)
    wave = np.sin(np.pi * t) - np.pi * np.cos(np.pi * t) + np.pi * np.exp(-t)
    forced = 1.25 * (1.5 * (1 - np.exp(-t)) + wave / (1 + np.pi**2))
    modes = (1.0, centre), (1.25, np.eye(8) - centre)
    mean = forced + sum(np.exp(-k * t) * part @ start for k, part in modes)
    return mean, sum((0.01 / k + (0.1 - 0.01 / k) * np.exp(-2 * k * t)) * part for k, part in modes)


def _trap(name):
    def at(t):
        law = stats.multivariate_normal(*trap_moments(t))
        points = law.rvs(SAMPLES, random_state=0)
        return _sampled(points, law.pdf(points))

    names = [f"x{i}" for i in range(8)]
    drift = {x: f"1.25*(sin(pi*t) + 1.5) - {x} + 0.25*(({'+'.join(names)})/8 - {x})" for x in names}
    start = _gaussian(np.linspace(0.9, 3, 8), 0.1)
    return Case(name, _additive(drift, 0.01), start, (1, 4, 8), lambda ts: [at(t) for t in ts])


# family-D, then the constant drive or the Rössler drive's ω; the paper fails where it has no K.
_PAPER = {
    "gene-1": partial(_paper, family="gene", D=1.0, components=3),
    "gene-1-i0.1": partial(_paper, family="gene", D=1.0, components=3, drive=0.1),
    "gene-0.5": partial(_paper, family="gene", D=0.5, components=3),
    "gene-0.1": partial(_paper, family="gene", D=0.1, components=None),
    "gene-1-w0.25": partial(_paper, family="gene", D=1.0, components=3, omega=0.25),
    "gene-0.5-w0.5": partial(_paper, family="gene", D=0.5, components=3, omega=0.5),
    "gene-0.5-w0.25": partial(_paper, family="gene", D=0.5, components=3, omega=0.25),
    "gene-0.1-w0.5": partial(_paper, family="gene", D=0.1, components=None, omega=0.5),
    "soft-0.1": partial(_paper, family="soft", D=0.1, components=5),
    "soft-0.1-i0.1": partial(_paper, family="soft", D=0.1, components=5, drive=0.1),
    "soft-0.5": partial(_paper, family="soft", D=0.5, components=3),
    "soft-0.2-w0.5": partial(_paper, family="soft", D=0.2, components=4, omega=0.5),
    "soft-0.2-w0.25": partial(_paper, family="soft", D=0.2, components=4, omega=0.25),
    "soft-0.5-w0.25": partial(_paper, family="soft", D=0.5, components=3, omega=0.25),
}
_PAPER |= {f"{name}-pade": partial(_PAPER[name], pade=True) for name in _PAPER if "soft" in name}

_ONE_VARIABLE = {
    "ou": _ou,
    "student": _student,
    "benes": _benes,
    "gbm": partial(_gbm, calculus="ito"),
    "gbm-stratonovich": partial(_gbm, calculus="stratonovich"),
    "cir": _cir,
    "logistic": partial(_logistic, calculus="ito"),
    "logistic-stratonovich": partial(_logistic, calculus="stratonovich"),
    "jacobi": _jacobi,
    "escape": lambda name: _landscape(
        name, "x - x^3", lambda x: x - x**3, 0.05, (-1, 0.05), (1, 10, 50, 100), (-2.7, 2.3, 201)
    ),
    "unstable": lambda name: _landscape(
        name,
        "9*x - x^3",
        lambda x: 9 * x - x**3,
        0.02,
        (0.0, 0.0015),
        (0.1, 0.25, 0.5, 1.0),
        (-3.4, 3.4, 501),
    ),
    "steep": lambda name: _landscape(
        name,
        "0.2 + 4*x^4/(1 + x^4) - x",
        lambda x: 0.2 + 4 * x**4 / (1 + x**4) - x,
        0.05,
        (1.0, 0.25),
        (1, 5, 10, 20),
        (-2.6, 6.2, 301),
    ),
    "plateau": lambda name: _landscape(
        name,
        "(4*(x/5)^3 - (x/5)^4*tanh(x/5))/(5*cosh(x/5))",
        _plateau_force,
        1.0,
        (5.0, 0.5),
        (1, 10, 50, 100),
        (-105, 115, 651),
    ),
}

_SEVERAL_VARIABLES = {
    "banana": _banana,
    "duffing": _duffing,
    "toggle": _toggle,
    "ring": _ring,
    "dumbbell": _dumbbell,
    "six": lambda name: six(),
    "trap": _trap,
}

_WALLS = {"sediment": _sediment, "feller": _feller, "friction": _friction}

PAPER, ONE_VARIABLE, SEVERAL_VARIABLES = map(tuple, (_PAPER, _ONE_VARIABLE, _SEVERAL_VARIABLES))
WALLS = tuple(_WALLS)


@cache
def case(name):
    """The problem of that name, from `PAPER`, `ONE_VARIABLE`, `SEVERAL_VARIABLES` or `WALLS`."""
    return (_PAPER | _ONE_VARIABLE | _SEVERAL_VARIABLES | _WALLS)[name](name)


def goodwin():
    """A ring of four species with negative feedback, as a Langevin equation, and its start."""
    made = {"-> M": "2 + 40/(1 + (Z/200)^4)", "-> P": "0.4*M", "-> Q": "0.2*P", "-> Z": "0.2*Q"}
    decays = {f"{name} ->": f"0.2*{name}" for name in "MPQZ"}
    return av.reactions(made | decays, langevin=True), av.point([50] * 4)


def cascade():
    """Five species, each of which drives the next, as a Langevin equation, and its start."""
    made = {"-> M": "20", "-> K": "0.5*M", "-> A": "60*K/(K + 500)"}
    made |= {"-> B": "5 + 60*A^2/(A^2 + 300^2)", "-> C": "5 + 60*B^2/(B^2 + 350^2)"}
    decays = {"M ->": "0.2*M"} | {f"{name} ->": f"0.1*{name}" for name in "KABC"}
    return av.reactions(made | decays, langevin=True), av.point([50] * 5)
