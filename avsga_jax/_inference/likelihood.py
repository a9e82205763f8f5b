"""What every likelihood has in common: its terms, their sum, and the check on their accuracy."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._density.gaussians import Gaussians
from .._ground.checks import is_traced
from .._ground.derivatives import attempt, frozen
from .._ground.errors import SolveError
from .._model.dynamics import Dynamics
from .._model.sde import SDE
from .._solver.guards import leak_rate, mass_at_walls
from .._solver.verdict import warn
from .effort import DEFAULT, Effort


class Terms(NamedTuple):
    """One entry for each observation. A term is NaN where a solve failed."""

    logs: Float[Array, " n"]
    residuals: Float[Array, "n columns"]
    unseen: Float[Array, " n"]  # an error that a finer solve would share


class Likelihood(eqx.Module):
    """Checked data, and the way to their density under a model."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of the model's variables."""

    @property
    @abstractmethod
    def seen(self) -> tuple[int, ...]:
        """The variable that each column of the data shows."""

    @property
    @abstractmethod
    def observations(self) -> int:
        """The number of values that count."""

    @abstractmethod
    def terms(self, model: SDE, effort: Effort) -> Terms: ...

    @abstractmethod
    def exact_size(self, model: SDE) -> int | None:
        """The number of components that is exact for this model, if there is one."""

    @abstractmethod
    def place(self, term: int) -> str:
        """Where a term's observation is, for a message."""


def unseen(dynamics: Dynamics, t: Array, mixture: Gaussians, gap: Array) -> Float[Array, ""]:
    """What the solver's guards make of a density at the end of a gap."""
    dynamics, t, mixture, gap = frozen((dynamics, t, mixture, gap))
    return gap * leak_rate(dynamics, t, mixture) + mass_at_walls(dynamics, t, mixture)


@eqx.filter_jit
def evaluate(likelihood: Likelihood, model: SDE, effort: Effort) -> Terms:
    return likelihood.terms(model, effort)


@eqx.filter_jit
def total(likelihood: Likelihood, model: SDE, effort: Effort) -> Float[Array, ""]:
    """The log-likelihood; −inf with no gradient if a solve failed."""
    value, sound = attempt(_sum, (likelihood, model, effort), effort.adjoint)
    return jnp.where(sound, value, -jnp.inf)


def _sum(likelihood: Likelihood, model: SDE, effort: Effort) -> tuple[Array, Bool[Array, ""]]:
    value = jnp.sum(likelihood.terms(model, effort).logs)
    return value, jnp.isfinite(value)


def disagreement(coarse: Terms, fine: Terms) -> float:
    """The error of the sum for each term, by a finer solve. It is infinite if either failed.

    Errors that cancel count for a fifth, so that luck alone confirms nothing.
    """
    gaps = np.asarray(coarse.logs) - np.asarray(fine.logs)
    error = max(abs(np.mean(gaps)), np.mean(np.abs(gaps)) / 5) + np.mean(fine.unseen)
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))


class Checked(NamedTuple):
    level: int
    terms: Terms
    error: float  # of a term, on average; NaN if there is no finer level


def confirm(
    terms_at: Callable[[int], Terms],
    levels: int,
    tol: float,
    place: Callable[[int], str],
    first: int = DEFAULT,
) -> Checked:
    """The first level that the next one confirms, or else the finest that could be compared."""
    first = min(first, levels - 1)
    coarse = terms_at(first)
    best, failures = Checked(first, coarse, np.inf if levels > 1 else np.nan), 0
    for level in range(first + 1, levels):
        fine = terms_at(level)
        error = disagreement(coarse, fine)
        if error <= tol:
            return Checked(level - 1, coarse, error)
        if np.isfinite(fine.logs).all() and error <= best.error:
            best = Checked(level, fine, error)
        failures += not np.isfinite(fine.logs).all()
        if failures > 1 or np.mean(fine.unseen) > max(tol, np.mean(coarse.unseen) / 2):
            break
        coarse = fine
    if (failed := np.flatnonzero(~np.isfinite(best.terms.logs))).size:
        raise SolveError(
            f"time stepping failed on the way to {place(failed[0])}; check that the "
            "model is finite there with these parameters, that its noise reaches every variable, "
            "and that a variable which must stay in a range has a `domain`"
        )
    return best


def missed(checked: Checked, tol: float) -> str:
    reached = f"by {checked.error:.2g}" if np.isfinite(checked.error) else "by an unknown amount"
    cause = (
        "the process can reach an end of its domain, or its drift or noise has a jump, and the "
        "solver follows neither"
        if np.mean(checked.terms.unseen) > tol / 2
        else "that is the most effort allowed; loosen `tol`, or compare fixed `components`"
    )
    return f"tol = {tol:g} was missed: an observation's log density may be off {reached}; {cause}"


def default_level(efforts: list[Effort]) -> int:
    return min(DEFAULT, len(efforts) - 1)


def value(
    likelihood: Likelihood, model: SDE, efforts: list[Effort], tol: float
) -> Float[Array, ""]:
    """The log-likelihood: checked in a plain call, and at the default level in a traced one."""
    if is_traced(likelihood, model, jnp.zeros(())):
        return total(likelihood, model, efforts[default_level(efforts)])

    def terms_at(level: int) -> Terms:
        return evaluate(likelihood, model, efforts[level])

    checked = confirm(terms_at, len(efforts), tol, likelihood.place)
    if checked.error > tol:
        warn(missed(checked, tol))
    return jnp.sum(checked.terms.logs)
