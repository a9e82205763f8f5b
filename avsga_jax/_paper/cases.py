"""The paper's twelve cases, and two with less noise than it could handle."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._density.mixture import Mixture, gaussian
from .._model.ready import gene, soft_bistable
from .._model.sde import SDE
from .._model.signals import Signal, rossler

ALPHA = 0.02
PADE = (3, 3)

_TIMES = 101
_END = 100.0
_LONG = 2000.0  # many times the slowest relaxation: hopping at D = 0.1 takes about 200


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
        return f"D = {self.D:g}, " + (
            f"ω = {self.omega:g}" if self.driven else f"I = {self.level:g}"
        )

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
