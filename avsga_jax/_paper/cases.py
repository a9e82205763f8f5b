"""The paper's twelve cases and two with less noise, and their true densities by other means."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.linalg import expm

from .._density.mixture import Mixture, gaussian
from .._model.ready import gene, soft_bistable
from .._model.sde import SDE
from .._model.signals import Signal, rossler

ALPHA = 0.02
PADE = (3, 3)

_TIMES = 101
_END = 100.0
_LONG = 2000.0  # many times the slowest relaxation: hopping at D = 0.1 takes about 200

_DRIFTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "gene": lambda x: 6 * x**2 / (x**2 + 10) - x + 0.4,
    "soft": lambda x: -x / 2 + (x + x**3 / 15) / (1 + 2 * x**2 / 5),
    "tanh": lambda x: -x / 2 + np.tanh(x),
}
_HALF_WIDTH = 13.0  # of a periodic box about the start, at whose walls the density is negligible
_MODES = 201  # odd, or the highest would never decay
_REFINEMENT = 8
_STEPS = 300  # between two saved times; good to about 1e-7 in L1


class Drive(eqx.Module):
    """A constant plus the chaotic signal, so that every case of a model runs one program."""

    level: Float[np.ndarray, ""]
    chaos: Signal

    def __call__(self, t: ArrayLike) -> Array:
        return self.chaos(t) + self.level


class Case(NamedTuple):
    system: str  # "gene" or "soft"
    D: float
    components: int | None  # the paper's K, if it has this case
    level: float = 0.0
    omega: float = 0.0  # 0 in a stationary case

    @property
    def driven(self) -> bool:
        return self.omega > 0

    @property
    def title(self) -> str:
        drive = f"ω = {self.omega:g}" if self.driven else f"I = {self.level:g}"
        return f"D = {self.D:g}, {drive}"

    @property
    def drive(self) -> Drive:
        return Drive(np.asarray(self.level), rossler(ALPHA * self.driven, self.omega))

    @property
    def model(self) -> SDE:
        if self.system == "gene":
            return gene(self.D, self.drive)
        return soft_bistable(self.D, self.drive, pade=PADE)

    @property
    def centre(self) -> float:
        """The paper gives no start. Ours are normal, with variance 1."""
        return 2.0 if self.system == "gene" else 0.0

    @property
    def start(self) -> Mixture:
        return gaussian(self.centre, 1.0)

    @property
    def ts(self) -> Float[np.ndarray, " T"]:
        return np.linspace(0, _END if self.driven else _LONG, _TIMES)


CASES = (
    Case("gene", 1.0, 3),
    Case("gene", 1.0, 3, level=0.1),
    Case("gene", 0.5, 3),
    Case("gene", 1.0, 3, omega=0.25),
    Case("gene", 0.5, 3, omega=0.5),
    Case("gene", 0.5, 3, omega=0.25),
    Case("soft", 0.1, 5),
    Case("soft", 0.1, 5, level=0.1),
    Case("soft", 0.5, 3),
    Case("soft", 0.2, 4, omega=0.5),
    Case("soft", 0.2, 4, omega=0.25),
    Case("soft", 0.5, 3, omega=0.25),
)
BEYOND = (Case("gene", 0.1, None), Case("gene", 0.1, None, omega=0.5))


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
    step = expm(h * (np.diag(case.D * ik**2) - ik[:, None] * times_drift))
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
