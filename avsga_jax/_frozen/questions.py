"""Rates, correlations, spectra and entropy production: numbers that two lattices must agree on."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._control import narrow
from .._control.refine import Attempt
from .._control.results import Result
from .._density.entropy import NEAR_EQUILIBRIUM
from .._density.start import Start
from .._ground.backend import inverse
from .._ground.progress import Progress
from .._math.vectorised import Vectorised
from .._model.mean_field import force_and_diffusion
from .._model.operator import Operator
from .engine import refined_at_rest
from .linear import is_banded
from .modes import Modes, Sampled, Vectors, modes_of
from .stationary import Search, Settled

_MOST_ALIKE = 4  # equal rates that a subspace can tell apart, as four like variables have


class Found(NamedTuple):
    value: np.ndarray
    roughness: Float[np.ndarray, " N"]  # of the vectors that it rests on
    error: float = 0.0


class Question(ABC):
    """Something that the stationary state decides."""

    @abstractmethod
    def ask(self, state: Sampled, tau: float) -> Found: ...

    @abstractmethod
    def _gaps(self, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        """As `tol` measures them."""

    def gap(self, fine: np.ndarray, coarse: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(np.max(self._gaps(fine, coarse)), nan=2.0, posinf=2.0))


class EntropyProduction(Question):
    """The heat `∫ JᵀD⁻¹(f − ∇·D) dx`, which is linear in P; and the size of its two parts."""

    def ask(self, state: Sampled, tau: float) -> Found:
        return Found(_heat(state), np.zeros(state.u.shape[1]))

    def _gaps(self, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        return abs(fine[0] - coarse[0]) / max(fine[0], NEAR_EQUILIBRIUM * fine[1], 1e-300)


def _heat(state: Sampled) -> Float[np.ndarray, " 2"]:
    fields = Vectorised(force_and_diffusion, state.operator, state.operator.size)
    drifts, diffusions = fields.at(np.zeros(()), state.u)
    forces = (inverse(np, diffusions) @ drifts[..., None])[..., 0]
    along_axes = state.form.currents(state.c.reshape(state.form.undefined.shape))
    currents = np.stack([each.ravel() for each in along_axes], axis=1) * state.slopes
    return np.sum([currents, drifts * state.c[:, None]] * forces, axis=2) @ state.masses


class Modal(Question):
    """Answered on larger and larger subspaces, until two agree."""

    @abstractmethod
    def starts(self, state: Sampled) -> Vectors:
        """The weights whose decay it is about."""

    @abstractmethod
    def answer(self, state: Sampled, modes: Modes) -> Found: ...

    def ask(self, state: Sampled, tau: float) -> Found:
        found: Any = None
        for modes in modes_of(state, self.starts(state)):
            before, found = found, self.answer(state, modes)
            if before is not None:
                found = found._replace(error=self.gap(found.value, before.value))
                if found.error < tau:
                    break
        return found


@dataclass(frozen=True)
class Rates(Modal):
    """A few more than are asked for, since two lattices may order equal real parts differently."""

    count: int
    tol: float

    def starts(self, state: Sampled) -> Vectors:
        offsets = state.x - state.masses * state.c @ state.x
        offsets /= (
            np.sqrt(np.abs(state.masses * state.c) @ offsets**2) + 1e-6 * state.operator.integers
        )
        rng, count = np.random.default_rng(0), min(self.count, _MOST_ALIKE)
        waves = np.cos(rng.standard_normal((count, 8, offsets.shape[1])) @ offsets.T + 1)
        return waves.sum(axis=1) * state.c

    def answer(self, state: Sampled, modes: Modes) -> Found:
        rates, wanted = modes.rates, self.count + _MOST_ALIKE
        if len(rates) < self.count and not any(
            a.free.any() or not a.exact for a in state.form.axes
        ):
            raise ValueError(
                f"this model has only {len(rates)} rate(s), so pass count={len(rates)}"
            )
        order = np.lexsort((-rates.imag, rates.real + self.tol * np.abs(rates.imag)))
        order = order[modes.residuals[order] < 0.1][: 4 * wanted]
        roughness = state.roughness(modes.turn[:, order].T @ modes.basis)
        true = roughness.max(axis=1) < 0.3  # a rougher mode is the lattice's own, not the model's
        found = np.append(rates[order[true]], np.full(wanted, np.nan))[:wanted]
        worst = roughness[true][: self.count].max(axis=0, initial=true.sum() < self.count)
        return Found(found, worst)

    def _gaps(self, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        """Each rate is compared with its nearest, and its real part with that of its own rank."""
        ours, theirs = fine[: self.count], np.nan_to_num(coarse, nan=np.inf)
        apart = np.abs(ours[:, None] - theirs).min(axis=1)
        apart = np.maximum(apart, np.abs(ours.real - theirs.real[: self.count]))
        return apart / np.where(ours.real > 0, np.abs(ours), np.nan)


@dataclass(frozen=True)
class Fluctuations(Modal):
    """Of `observe(x)`, with `C(τ) = Σ weights · exp(−rate·τ)`."""

    observe: Callable[[Float[np.ndarray, "sites N"]], Float[Any, "sites n"]]
    points: Float[np.ndarray, " P"]

    def starts(self, state: Sampled) -> Vectors:
        return self._offsets(state) * state.c

    def _offsets(self, state: Sampled) -> Vectors:
        values = np.asarray(self.observe(state.x), float).T
        if not np.isfinite(values).all():
            raise ValueError("`of` is not finite everywhere that the density lies; check it")
        return values - (values @ (state.masses * state.c))[:, None]

    def answer(self, state: Sampled, modes: Modes) -> Found:
        offsets = self._offsets(state)
        reads = (offsets * state.masses) @ modes.basis.T @ modes.turn
        starts = np.linalg.solve(modes.turn, modes.basis @ (offsets * state.c).T)
        roughness = state.roughness(offsets * state.c + 1e-300).max(axis=0)
        return Found(self._sum(modes.rates, np.einsum("im,mj->mij", reads, starts)), roughness)

    @abstractmethod
    def _sum(self, rates: np.ndarray, weights: Complex[np.ndarray, "m n n"]) -> np.ndarray: ...


class Correlation(Fluctuations):
    """At lag 0, and then at the points."""

    def _sum(self, rates: np.ndarray, weights: Complex[np.ndarray, "m n n"]) -> np.ndarray:
        lags = np.append(0, self.points)
        decays = np.outer(np.abs(lags), rates)
        # A mode that grows is the projection's own, and means something only at short lags.
        values = np.tensordot(np.exp(-np.where(decays.real < -1, np.inf, decays)), weights, 1).real
        return np.where(lags[:, None, None] < 0, values.mT, values)

    def _gaps(self, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        sds = np.sqrt(np.abs(np.diag(fine[0]))) + 1e-150
        return np.abs(fine - coarse) / np.outer(sds, sds)


class Spectrum(Fluctuations):
    """Its values, and below them the floors under which a value counts as a zero.

    A velocity's spectrum has a true zero at ω = 0, to which no error can be relative. The floor
    is a thousandth of a Lorentzian with the same variance.
    """

    def _sum(self, rates: np.ndarray, weights: Complex[np.ndarray, "m n n"]) -> np.ndarray:
        weights, squares = np.diagonal(weights, 0, 1, 2), self.points[:, None] ** 2
        variances, first, second = np.abs(rates ** np.arange(3)[:, None] @ weights) + 1e-300
        usual = np.maximum(first / variances, np.sqrt(second / variances))
        floors = 1e-3 * variances * 2 * usual / (usual**2 + squares) + 1e-300
        return np.stack([np.maximum((2 * rates / (rates**2 + squares) @ weights).real, 0), floors])

    def _gaps(self, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        return np.abs(fine[0] - coarse[0]) / fine.max(axis=0)


def answered(
    operator: Operator, guess: Start, question: Question, tol: float, bar: Progress
) -> Attempt[np.ndarray | None]:
    """Ask the question of finer and finer lattices. The value is None if none had an answer."""

    def answer(search: Search, settled: Settled) -> Attempt[Any]:
        result, details = search.judged(settled)
        if result:
            return Attempt(
                None, result, settled.lost, details | {"roughness": settled.roughness}, False
            )
        xs, slopes, _ = search.assemble.charts(settled.grid)
        u, stretch = (
            np.stack([np.broadcast_to(x, settled.c.shape).ravel() for x in each], axis=1)
            for each in (xs, slopes)
        )
        sites = settled.grid.masses.ravel(), settled.c.ravel()
        solve = settled.solver[0] if is_banded(settled.grid) else None
        state = Sampled(operator.in_user_variables(), settled.form, u, stretch, *sites, bar, solve)
        found = question.ask(state, search.tau)
        details = {"roughness": np.maximum(found.roughness, settled.roughness), "places": xs}
        return Attempt(found.value, Result.OK, settled.lost + found.error, details)

    def compared(fine: Attempt[Any], coarse: Attempt[Any], _: float) -> Attempt[Any]:
        return fine._replace(error=fine.error + question.gap(fine.value, coarse.value))

    best = refined_at_rest(operator, guess, tol, answer, compared, bar)
    if best.result:
        return best
    places = [x.ravel() for x in best.details["places"]]
    return narrow.checked_across(best, places, operator, 0, tol)
