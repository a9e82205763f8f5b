"""An expert's grid: Fourier collocation on the tightest box, with the fewest steps that serve.

One variable is stepped by Runge–Kutta in Numba. Several are stepped in JAX by a Chebyshev series
for the exponential of the operator, whose cost grows as the square root of the stiffness.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, special

from ..problems import TAIL, Estimate, Fields, box, fields, last_error, problem, push, speed_limits
from ..trials import Job

_CUTOFF = 1e-6  # the least coefficient of the Chebyshev series that is kept


def solve(
    case: str,
    spacing: float | list[float],
    margin: float,
    steps: int,
    sway: float = 0.3,
    part: int = 0,
) -> Job:
    """With `part`, only that many steps are run, and none is judged."""
    truth = problem(case)
    ends = box(truth, margin)
    axes = [
        _axis(*pair, h) for pair, h in zip(ends, np.broadcast_to(spacing, len(ends)), strict=True)
    ]
    equation, step = fields(truth, axes), truth.ts[-1] / steps
    limits = speed_limits(truth, TAIL / 100)
    equation = equation._replace(drift=np.clip(equation.drift.T, -limits, limits).T.copy())
    if len(axes) == 1:
        call = _runge_kutta(
            equation, axes[0], push(truth, np.arange(2 * steps + 1) * step / 2), step
        )
    else:
        call = _chebyshev(
            equation, axes, push(truth, (np.arange(part or steps) + 0.5) * step), step, sway
        )

    def judge(values: np.ndarray) -> dict:
        estimate = Estimate(partial(_interpolate, np.asarray(values), axes))
        return {"nodes": values.shape} | ({} if part else {"error": last_error(truth, estimate)})

    return Job(call, judge, steps / (part or steps))


def _axis(low: float, high: float, spacing: float) -> np.ndarray:
    nodes = round((high - low) / spacing)
    return (low + high) / 2 + spacing * (np.arange(nodes) - (nodes - 1) / 2)


def _wavenumbers(axis: np.ndarray) -> np.ndarray:
    return 2 * np.pi * np.fft.fftfreq(len(axis), axis[1] - axis[0])


def _derivative(axis: np.ndarray, order: int) -> np.ndarray:
    return linalg.circulant(np.fft.ifft((1j * _wavenumbers(axis)) ** order).real)


def _runge_kutta(equation: Fields, axis: np.ndarray, pushes: np.ndarray, step: float):
    import numba

    first = _derivative(axis, 1)
    fixed = equation.diffusion[0, 0] * _derivative(axis, 2) - first * equation.drift[0]

    @numba.njit(fastmath=True)
    def march(fixed, first, pushes, p):
        p, stage, total, rate = p.copy(), p.copy(), p.copy(), p.copy()
        for n in range(0, len(pushes) - 1, 2):
            for half, weight, ahead in (
                (0, 1 / 6, 0.5),
                (1, 1 / 3, 0.5),
                (1, 1 / 3, 1.0),
                (2, 1 / 6, 0.0),
            ):
                for i in range(len(p)):
                    row = 0.0
                    for j in range(len(p)):
                        row += (fixed[i, j] - pushes[n + half] * first[i, j]) * stage[j]
                    rate[i] = step * row
                for i in range(len(p)):
                    total[i] += weight * rate[i]
                    stage[i] = p[i] + ahead * rate[i]
            for i in range(len(p)):
                p[i] = stage[i] = total[i]
        return p

    return partial(march, *map(np.ascontiguousarray, (fixed, first, pushes[:, 0], equation.start)))


def _series(equation: Fields, axes: list[np.ndarray], step: float, sway: float):
    """λ and the cₙ in `exp(hL) = Σ cₙ Tₙ(1 + 2L/λ)`.

    Diffusion spreads the spectrum over [−λ, 0], and the drift stretches it and lifts it off the
    axis, where Tₙ grows. `sway` is the share of the drift's bound that is allowed for.
    """
    k = np.array([np.pi / (axis[1] - axis[0]) for axis in axes])
    lift = sway * np.tensordot(k, np.abs(equation.drift), 1).max()
    radius = lift + np.einsum("i,ij...,j->...", k, np.abs(equation.diffusion), k).max()
    growth = np.arccosh(1 + 2j * lift / radius).real
    n = np.arange(5000)
    series = 2 * special.ive(n, step * radius / 2)
    return radius, series[series > np.minimum(_CUTOFF, np.exp(-growth * n))]


def _chebyshev(equation: Fields, axes: list, pushes: np.ndarray, step: float, sway: float):
    """Steps by the series, with the drive frozen at the middle of each."""
    radius, series = _series(equation, axes, step, sway)
    matrices = [(_derivative(axis, 1), _derivative(axis, 2)) for axis in axes]

    @jax.jit
    def march(equation, pushes):
        def advance(p, push):
            def shifted(p):
                return p + 2 / radius * _operator(equation, matrices, push, p)

            def add_term(state, coefficient):
                before, term, total = state
                after = 2 * shifted(term) - before
                return (term, after, total + coefficient * after), None

            term = shifted(p)
            start = p, term, series[0] / 2 * p + series[1] * term
            return jax.lax.scan(add_term, start, series[2:])[0][2], None

        return jax.lax.scan(advance, equation.start, pushes)[0]

    return partial(march, *jax.device_put((equation, pushes)))


def _operator(equation: Fields, matrices: list, push: jax.Array, p: jax.Array) -> jax.Array:
    """`LP = ∂ᵢ(∂ⱼ(DᵢⱼP) − fᵢP)`. A constant D is diagonal in every problem here."""
    D, total = equation.diffusion, 0
    for i, (first, second) in enumerate(matrices):
        flux = (equation.drift[i] + push[i]) * p
        if D.ndim > 2:
            flux -= 2 * sum(_along(j, matrices[j][0], D[i, j] * p) for j in range(i))
        total += _along(i, second, D[i, i] * p) - _along(i, first, flux)
    return total


def _along(i: int, matrix: np.ndarray, values: jax.Array) -> jax.Array:
    if i == values.ndim - 1:
        return values @ matrix.T
    blocks = values.reshape(-1, len(matrix), np.prod(values.shape[i + 1 :]))
    return (jnp.broadcast_to(matrix, (len(blocks), *matrix.shape)) @ blocks).reshape(values.shape)


def _interpolate(values: np.ndarray, axes: list[np.ndarray], points: np.ndarray) -> np.ndarray:
    """The trigonometric interpolant inside the box, and zero outside."""
    pdfs = []
    for block in np.array_split(points, 1 + len(points) // 2000):
        weights = [_cardinal(axis, x) for axis, x in zip(axes, block.T, strict=True)]
        pdf = weights[0] @ values.reshape(len(values), -1)
        for weight in weights[1:]:
            pdf = (weight[:, None] @ pdf.reshape(*weight.shape, -1))[:, 0]
        pdfs.append(pdf[:, 0])
    return np.concatenate(pdfs)


def _cardinal(axis: np.ndarray, x: np.ndarray) -> np.ndarray:
    waves = np.exp(1j * np.outer(x - axis[0], _wavenumbers(axis)))
    inside = np.abs(x - axis.mean()) < len(axis) * (axis[1] - axis[0]) / 2
    return inside[:, None] * np.fft.fft(waves).real / len(axis)
