"""The true densities of the paper's cases, in NumPy and with no part of the solver."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .cases import Case

_Drift = Callable[[np.ndarray], np.ndarray]

_DRIFTS: dict[str, _Drift] = {
    "gene": lambda x: 6 * x**2 / (x**2 + 10) - x + 0.4,
    "soft": lambda x: -x / 2 + (x + x**3 / 15) / (1 + 2 * x**2 / 5),
    "tanh": lambda x: -x / 2 + np.tanh(x),
}
_HALF_WIDTH = 13.0  # of a periodic box about the start, at whose walls the density is negligible
_MODES = 201  # odd, or the highest would never decay
_REFINEMENT = 8
_STEPS = 300  # between two saved times; good to about 1e-7 in L1
_SQUARINGS = 16


def grid(case: Case, nodes: int = _MODES * _REFINEMENT) -> Float[np.ndarray, " P"]:
    return case.centre + np.linspace(-_HALF_WIDTH, _HALF_WIDTH, nodes, endpoint=False)


def stationary(case: Case, drift: str | None = None) -> Float[np.ndarray, " P"]:
    """`P ∝ exp(∫f dx / D)` on the grid, with the integral by Simpson's rule."""
    x, f = grid(case), _DRIFTS[drift or case.system]
    h = x[1] - x[0]
    rises = h * ((f(x - h) + 4 * f(x - h / 2) + f(x)) / 6 + case.level)
    exponent = np.cumsum(rises) / case.D
    density = np.exp(exponent - exponent.max())
    return density / (h * density.sum())


def driven(case: Case) -> Float[np.ndarray, "T P"]:
    """The density on the grid at the case's times, by a Fourier method.

    The drive only shifts the density, which is exact in Fourier space. Strang's splitting puts
    half a step's shift on each side of a step of the undriven equation.
    """
    x, ts = grid(case, _MODES), case.ts
    ik = 2j * np.pi * np.fft.fftfreq(_MODES, x[1] - x[0])
    h = (ts[1] - ts[0]) / _STEPS
    times_drift = np.fft.fft(_DRIFTS[case.system](x)[:, None] * np.fft.ifft(np.eye(_MODES)), axis=0)
    step = _exponential(h * (np.diag(case.D * ik**2) - ik[:, None] * times_drift))
    middles = ts[:-1, None] + h * (np.arange(2 * _STEPS) + 0.5) / 2
    spectra = [np.fft.fft(np.exp(-((x - case.centre) ** 2) / 2) / np.sqrt(2 * np.pi))]
    for drive in np.asarray(case.drive(middles)):
        spectrum = spectra[-1]
        for before, after in np.exp(-ik * drive[:, None] * h / 2).reshape(_STEPS, 2, _MODES):
            spectrum = after * (step @ (before * spectrum))
        spectra.append(spectrum)
    positive = np.array(spectra)[:, : _MODES // 2 + 1]
    return np.fft.irfft(positive, _MODES * _REFINEMENT) * _REFINEMENT


def distance(case: Case, first: np.ndarray, second: np.ndarray) -> float:
    """The largest L1 distance between densities on the grid. Mass off the grid counts in full."""
    h = np.diff(grid(case))[0]
    difference = h * (first - second)
    return float(np.max(abs(difference).sum(axis=-1) + abs(difference.sum(axis=-1))))


def _exponential(matrix: np.ndarray) -> np.ndarray:
    """By scaling and squaring, with the identity kept apart so that rounding does not grow."""
    small = matrix / 2**_SQUARINGS
    rest = small + small @ small / 2
    for _ in range(_SQUARINGS):
        rest = 2 * rest + rest @ rest
    return np.eye(len(rest)) + rest
