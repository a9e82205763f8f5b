"""Rates, correlations, spectra and entropy production: numbers that two lattices must agree on."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._control import tuning
from .._control.refine import Estimate
from .._control.results import Result
from .._control.wells import survey
from .._density.entropy import NEAR_EQUILIBRIUM
from .._density.lattice import Plan, outer
from .._density.start import Start
from .._ground.progress import Progress
from .._model.operator import Operator
from . import box as boxes
from .axes import Box
from .ladder import Region, Rung, Sites, converge
from .mixture import shape_for
from .modes import Modes, Sampled, Vectors, modes_of
from .stationary import Search
from .weak_form import WeakForm


class Found(NamedTuple):
    value: np.ndarray
    roughness: Float[np.ndarray, " N"]  # of the vectors that it rests on
    error: float = 0.0
    steps: int = 0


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
        return Found(np.asarray(_heat(state)), np.zeros(state.u.shape[1]))

    def _gaps(self, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        return abs(fine[0] - coarse[0]) / max(fine[0], NEAR_EQUILIBRIUM * fine[1], 1e-300)


@eqx.filter_jit
def _heat(state: Sampled) -> Float[Array, " 2"]:
    operator, t = state.operator, jnp.zeros(())
    drifts = jax.vmap(operator.effective_drift, (None, 0))(t, state.u)
    diffusions = jax.vmap(operator.diffusion, (None, 0))(t, state.u)
    forces = jnp.linalg.solve(diffusions, drifts[..., None])[..., 0]
    along_axes = state.form.currents(state.c.reshape(state.form.undefined.shape))
    currents = jnp.stack([each.ravel() for each in along_axes], axis=1) * state.slopes
    flows = jnp.stack([currents, drifts * state.c[:, None]])
    return jnp.sum(flows * forces, axis=2) @ state.masses


class Modal(Question):
    """Answered on larger and larger subspaces, until two agree."""

    @abstractmethod
    def starts(self, state: Sampled) -> Vectors:
        """The weights whose decay it is about."""

    @abstractmethod
    def answer(self, state: Sampled, modes: Modes) -> Found: ...

    def ask(self, state: Sampled, tau: float) -> Found:
        found: Any = None
        for modes, steps in modes_of(state, self.starts(state)):
            before, found = found, self.answer(state, modes)._replace(steps=steps)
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
        offsets /= np.sqrt(np.abs(state.masses * state.c) @ offsets**2)
        rng, count = np.random.default_rng(0), min(self.count, tuning.MOST_ALIKE)
        waves = np.cos(rng.standard_normal((count, 8, offsets.shape[1])) @ offsets.T + 1)
        return waves.sum(axis=1) * state.c

    def answer(self, state: Sampled, modes: Modes) -> Found:
        rates, wanted = modes.rates, self.count + tuning.MOST_ALIKE
        order = np.lexsort((-rates.imag, rates.real + self.tol * np.abs(rates.imag)))
        order = order[modes.residuals[order] < 0.1][: 4 * wanted]
        roughness = state.roughness(modes.turn[:, order].T @ modes.basis)
        true = roughness.max(axis=1) < tuning.ROUGHEST_MODE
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

    A velocity's spectrum has a true zero at ω = 0, to which no error can be relative.
    """

    def _sum(self, rates: np.ndarray, weights: Complex[np.ndarray, "m n n"]) -> np.ndarray:
        weights, squares = np.diagonal(weights, 0, 1, 2), self.points[:, None] ** 2
        variances, first, second = np.abs(rates ** np.arange(3)[:, None] @ weights) + 1e-300
        usual = np.maximum(first / variances, np.sqrt(second / variances))
        floors = tuning.SPECTRUM_FLOOR * variances * 2 * usual / (usual**2 + squares) + 1e-300
        return np.stack([np.maximum((2 * rates / (rates**2 + squares) @ weights).real, 0), floors])

    def _gaps(self, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        return np.abs(fine[0] - coarse[0]) / fine.max(axis=0)


def answered(
    operator: Operator, guess: Start, question: Question, tol: float, bar: Progress
) -> Estimate[Rung[np.ndarray]]:
    landscape, box = survey(operator, guess), None

    def attempt(sites: Sites, tau: float, budget: int) -> Rung[Any]:
        nonlocal box
        plan = Plan("frozen", sites, shape_for(operator, sites, tau))
        search = Search.of(operator, landscape, plan, tau)
        settled = search.settle(box)
        box, record = settled.box if settled.fits else None, jax.device_get(settled.record)
        if result := search.verdict(landscape, settled):
            return Rung(None, result, record.roughness, record.lost, tuning.STATIONARY_STEPS)
        form, u, slopes = _sampled(search, settled.solved)
        masses = np.ravel(outer([np.asarray(axis.masses) for axis in form.axes]))
        fields = form, np.asarray(u), np.asarray(slopes), masses, np.asarray(settled.c).ravel()
        state = Sampled(operator.in_user_variables(), *fields, not operator.geometry.exits)
        found = question.ask(state, tau)
        roughness, error = np.maximum(found.roughness, record.roughness), record.lost + found.error
        blame = Result.SLOW_HOPPING if landscape.wells > 1 else Result.OK
        steps = found.steps + tuning.STATIONARY_STEPS
        region = Region(search.variables, settled.solved, sites)
        return Rung(found.value, Result.OK, roughness, error, steps, blame, region)

    return converge(operator, 0, tol, attempt, question.gap, bar)


@eqx.filter_jit
def _sampled(
    search: Search, box: Box
) -> tuple[WeakForm, Float[Array, "sites N"], Float[Array, "sites N"]]:
    variables, axes = search.variables, boxes.axes_in(search.variables, box)
    charts = [v.to_user(axis.nodes)[:2] for v, axis in zip(variables, axes, strict=True)]
    u, slopes = (
        jnp.stack(jnp.meshgrid(*each, indexing="ij"), axis=-1).reshape(-1, len(axes))
        for each in zip(*charts, strict=True)
    )
    form = WeakForm.of(search.operator.in_user_variables(), variables, axes, jnp.zeros(()))
    return form, u, slopes
