"""A Fourier-spectral Fokker–Planck solver on a box. It shares no code with the package.

    ∂P/∂t = −∂ᵢ(fᵢP) + ∂ᵢ∂ⱼ(DᵢⱼP)

The box is periodic, so it must be wide enough for P to vanish at its walls. A reference is a list
with one `Snapshot` for each time.
"""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import integrate, interpolate, linalg, signal, sparse


class Snapshot(NamedTuple):
    """A true density at the nodes of a quadrature rule: `∫g dx ≈ Σ volumes · g(points)`."""

    points: np.ndarray  # (P, N)
    volumes: np.ndarray  # (P,)
    pdf: np.ndarray  # (P,)

    def expect(self, fn):
        """The mean of `fn(x₁, ..., x_N)`."""
        return fn(*self.points.T) @ (self.volumes * self.pdf)

    def mapped(self, to_user, slope):
        """The density of `x = to_user(y)`, in one variable."""
        stretch = slope(self.points[:, 0])
        return Snapshot(to_user(self.points), self.volumes * stretch, self.pdf / stretch)


def l1(density, reference, i):
    """`∫|P − P_true|` at time number i. Mass that the nodes miss counts in full."""
    points, volumes, truth = reference[i]
    blocks = np.array_split(points, 1 + len(points) // 100_000)
    pdf = np.concatenate([np.asarray(density.pdf(block)) for block in blocks])
    return float(volumes @ np.abs(pdf - truth) + abs(1 - volumes @ pdf))


def tabulate(pdf, box, *, normalise=False):
    """A snapshot of the formula `pdf(x₁, ..., x_N)`. A box is `(low, high, nodes)` by variable."""
    values = pdf(*_mesh(box))
    snapshot = _snapshot(values, box, refine=1)
    mass = snapshot.volumes @ snapshot.pdf if normalise else 1.0
    return snapshot._replace(pdf=snapshot.pdf / mass)


def normal(mean, variance):
    """The density of independent normal variables, as a start."""

    def pdf(*x):
        squares = sum((xi - m) ** 2 for xi, m in zip(x, np.atleast_1d(mean), strict=True))
        return np.exp(-squares / (2 * variance)) / (2 * np.pi * variance) ** (len(x) / 2)

    return pdf


def spike(at):
    """A point start in one variable: a delta function without the grid's highest frequencies."""

    def pdf(x):
        step = x[1] - x[0]
        k = 2 * np.pi * np.fft.fftfreq(len(x), step)
        spectrum = np.exp(-36 * (k * step / np.pi) ** 16 - 1j * k * (at - x[0]))
        return np.fft.ifft(spectrum).real / step

    return pdf


def solve_1d(drift, diffusion, start, ts, box, *, driven=True):
    """Solve from `start(x)` at t = 0, with `drift(t, x)` and D a number or `diffusion(t, x)`.

    `box` is `(low, high, nodes)`. With `driven=False` time is exact, by the matrix exponential.
    """
    (x,) = _mesh([box])
    first = _derivative(*box)
    second = first @ first
    spread = diffusion if callable(diffusion) else lambda t, x: diffusion

    def operator(t, p=None):
        return second * spread(t, x) - first * drift(t, x)

    def rate(t, p):
        return second @ (spread(t, x) * p) - first @ (drift(t, x) * p)

    if driven:
        times = np.concatenate([[0.0], ts])
        accuracy = {"rtol": 1e-11, "atol": 1e-12, "mxstep": 10**6}
        states = integrate.odeint(rate, start(x), times, Dfun=operator, tfirst=True, **accuracy)[1:]
    else:
        propagator = cache(lambda gap: linalg.expm(gap * operator(0.0)))
        states = [start(x)]
        for gap in np.diff(ts, prepend=0.0):
            states.append(propagator(float(f"{gap:.12e}")) @ states[-1])
        states = states[1:]
    return [_snapshot(p, [box], refine=8) for p in states]


def solve_nd(drift, diffusion, start, ts, box, *, driven=True):
    """Solve from `start(*x)` at t = 0 in two or three variables, by explicit steps.

    `drift(t, *x)` gives N arrays. D is a constant matrix, or `diffusion(t, *x)` gives its rows.
    """
    x = _mesh(box)
    matrices = [_derivative(*axis) for axis in box]
    spread = diffusion if callable(diffusion) else lambda t, *x: diffusion
    frozen = drift(0.0, *x), spread(0.0, *x)

    def along(i, values):
        return (values.swapaxes(i, -1) @ matrices[i].T).swapaxes(i, -1)

    def rate(t, flat):
        p = flat.reshape(x[0].shape)
        f, d = (drift(t, *x), spread(t, *x)) if driven else frozen
        total = np.zeros_like(p)
        for i, row in enumerate(d):
            diffusive = sum(along(j, dij * p) for j, dij in enumerate(row) if np.any(dij))
            total += along(i, diffusive - f[i] * p)
        return total.ravel()

    initial = start(*x).ravel()
    accuracy = {"method": "DOP853", "rtol": 1e-7, "atol": 1e-9 * initial.max()}
    run = integrate.solve_ivp(rate, (0.0, ts[-1]), initial, t_eval=ts, **accuracy)
    assert run.success, run.message
    refine = 2 if len(box) == 2 else 1
    return [_snapshot(p.reshape(x[0].shape), box, refine) for p in run.y.T]


def solve_walled(drift, diffusion, start, ts, box):
    """The same in one variable between reflecting walls, by finite volumes of second order.

    `diffusion(x)` does not depend on time. A start that is a number is a point.
    """
    low, high, cells = box
    faces, h = np.linspace(low, high, cells + 1, retstep=True)
    x = faces[1:] - h / 2
    difference = sparse.diags([-1.0, 1.0], [0, 1], (cells - 1, cells)) / h
    spreading = difference.T @ difference @ sparse.diags(diffusion(x))

    def operator(t, p=None):
        return difference.T @ abs(difference) @ sparse.diags(drift(t, x) * h / 2) - spreading

    def rate(t, p):
        current = drift(t, x) * p
        return difference.T @ (current[1:] + current[:-1]) / 2 - spreading @ p

    first = start(x) if callable(start) else np.maximum(1 - abs(x - start) / h, 0) / h
    accuracy = {"jac": operator, "rtol": 1e-7, "atol": 1e-9}
    with np.errstate(invalid="ignore"):  # BDF's first step subtracts memory that it has not set
        first /= h * first.sum()
        run = integrate.solve_ivp(rate, (0, ts[-1]), first, "BDF", ts, **accuracy)
    return [Snapshot(x[:, None], np.full(cells, h), p) for p in run.y.T]


def stationary_1d(drift, diffusion, box):
    """`P ∝ exp(∫f dx / D)` for `drift(x)` and a constant D."""

    def pdf(x):
        exponent = interpolate.make_interp_spline(x, drift(x) / diffusion, k=7).antiderivative()(x)
        return np.exp(exponent - exponent.max())

    low, high, nodes = box
    return tabulate(pdf, [(low, high, 8 * nodes)], normalise=True)


@cache
def rossler():
    """The first variable of the Rössler system (0.2, 0.2, 5.7) from (1, 1, 1), up to time 60."""

    def rate(t, s):
        return -s[1] - s[2], s[0] + 0.2 * s[1], 0.2 + s[2] * (s[0] - 5.7)

    times = np.linspace(0, 60, 30_001)
    run = integrate.solve_ivp(rate, (0, 60), (1, 1, 1), "DOP853", times, rtol=1e-13, atol=1e-13)
    return interpolate.CubicSpline(times, run.y[0], extrapolate=False)


def _mesh(box):
    axes = [np.linspace(low, high, nodes, endpoint=False) for low, high, nodes in box]
    return np.meshgrid(*axes, indexing="ij")


def _derivative(low, high, nodes):
    assert nodes % 2, "an even grid has a highest mode that never decays"
    k = 2 * np.pi * np.fft.fftfreq(nodes, (high - low) / nodes)
    return linalg.circulant(np.fft.ifft(1j * k).real)


def _snapshot(values, box, refine):
    """Interpolate onto a finer grid, since the density it is compared with may be rougher."""
    box = [(low, high, refine * nodes) for low, high, nodes in box]
    if refine > 1:
        values = reduce(lambda v, i: signal.resample(v, box[i][2], axis=i), range(len(box)), values)
    points = np.stack([axis.ravel() for axis in _mesh(box)], axis=-1)
    cell = np.prod([(high - low) / nodes for low, high, nodes in box])
    return Snapshot(points, np.full(len(points), cell), values.ravel())
