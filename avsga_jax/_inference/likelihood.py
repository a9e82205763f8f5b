"""What every likelihood has in common: its terms, their sum, and the check on their accuracy."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._control import tuning
from .._control.adjoint import by_cheaper_mode
from .._control.engine import Problem
from .._control.pace import State
from .._control.refine import Attempt, refine
from .._control.results import RESULTS, Code, Result, first_of, report
from .._density.start import Origin, Point
from .._ground.backend import either, to_device
from .._ground.checks import check_adjoint, check_count, check_tol, is_traced, under_trace
from .._ground.tracing import attempt, stop_gradient
from .._model.operator import Operator
from .._model.sde import SDE, current
from .._moving import monitors
from .._moving.collocation import Collocation
from .._moving.engine import Moving
from .._moving.initial import Initial
from .._moving.monitors import Symptoms
from .._moving.propagator import Propagator, Tolerances
from .._moving.stepping import Stepper
from .._moving.system import block_size
from .data import Series

DEFAULT = 1  # the level of a traced call; level 0 is a single Gaussian

T = TypeVar("T")


class Resolution(eqx.Module):
    """How finely a likelihood is computed."""

    tolerances: Tolerances
    components: Any = eqx.field(static=True)  # a number of Gaussians, or a lattice's sites
    exact: bool = eqx.field(static=True)  # a linear model, or a lattice: no fitted mixture
    mode: diffrax.AbstractAdjoint | None = eqx.field(static=True)  # as the user gave it
    fixed_tau: float = eqx.field(static=True, default=0.0)  # which shapes a lattice's mixture
    repeated: bool = eqx.field(static=True, default=False)  # hundreds of times, as in a fit
    # A box that suited similar values, from which the search for one begins. If it is `pinned`,
    # that box is taken as it is, and only the terms' `logs` are wanted.
    box: Float[Any, "N 2"] | None = None
    pinned: bool = eqx.field(static=True, default=False)

    @classmethod
    def on_lattice(
        cls, sites: tuple[int, ...], tau: float, adjoint: diffrax.AbstractAdjoint | None
    ) -> Self:
        return cls(Tolerances.of(tau), sites, True, adjoint, tau)

    @classmethod
    def of(
        cls, components: Any, tau: float, exact: bool, adjoint: diffrax.AbstractAdjoint | None
    ) -> Self:
        return cls(Tolerances.of(tau), components, exact, adjoint)

    @property
    def adjoint(self) -> diffrax.AbstractAdjoint:
        return self.mode or diffrax.RecursiveCheckpointAdjoint(tuning.LIKELIHOOD_CHECKPOINTS)

    def stepper(
        self, operator: Operator, initial: Initial, budget: int, watch: tuple[Any, ...] = ()
    ) -> Stepper:
        """Return the steps for a likelihood, with these monitors.

        Their weight fits the logarithm of the density. They never reseed, which would make the
        answer discontinuous in the parameters.
        """
        collocation = Collocation(operator, initial.cubature.for_tails())
        propagator = Propagator(collocation, self.tolerances, self.adjoint, monitors=watch)
        return Stepper(propagator, initial.stops, np.int64(budget))

    def launch(self, problem: Problem, budget: int) -> tuple[Stepper, State, Initial]:
        """The engine at this resolution. A point becomes a Gaussian at once, at t0 itself."""
        tau, epsilon, *_ = self.tolerances
        initial = Initial.of(problem, 1e-12 if isinstance(problem.start, Point) else tau)
        mixture, _ = initial.resized(problem, self.components, epsilon, 1e-4 / self.components)
        watch = monitors.of(problem.operator, discontinuities=True)
        stepper = self.stepper(problem.operator, initial, budget, watch)
        return stepper, stepper.start(problem.t0, mixture, initial.step), initial


class Terms(NamedTuple):
    """One entry for each observation. A term is NaN where a solve failed."""

    logs: Float[Any, " n"]
    residuals: Float[Any, "n columns"]
    symptoms: Symptoms
    unresolved: Bool[Any, " n"] | None = None  # it is too far out for its density to be known
    box: Float[Any, "N 2"] | None = None  # of the one lattice, if there is one and it is known

    @classmethod
    def of_logs(cls, logs: Float[Any, " n"]) -> Self:
        return cls(logs, np.empty((len(logs), 0)), Symptoms(*np.zeros((3, len(logs)))))

    def verdict(
        self,
        pool: Callable[..., Any] = np.mean,
        most_undetected: float = tuning.MOST_UNDETECTED,
        most_defect: float = tuning.MOST_DEFECT,
    ) -> Code:
        """What is plainly wrong, if anything, with the symptoms of all the rows pooled."""
        return first_of(
            (~(abs(self.logs) < np.inf).all(), Result.NO_LIKELIHOOD),
            (self.unresolved is not None and self.unresolved.any(), Result.OUTLIER),
            otherwise=jax.tree.map(pool, self.symptoms).verdict(most_undetected, most_defect),
        )


class Likelihood(eqx.Module):
    """Checked data, and the way to their density under a model."""

    compiles: ClassVar[bool] = True  # even in a plain call

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of the model's variables."""

    @abstractmethod
    def names(self, model: SDE) -> tuple[str, ...]:
        """Of the residuals' columns."""

    @property
    @abstractmethod
    def observations(self) -> int:
        """The number of values that count."""

    @abstractmethod
    def terms(self, model: SDE, resolution: Resolution) -> Terms: ...

    @abstractmethod
    def resolutions(
        self,
        model: SDE,
        tol: float,
        components: int | tuple[int, ...] | None,
        adjoint: diffrax.AbstractAdjoint | None,
    ) -> list[Resolution]:
        """From the coarsest to the finest. With `components` there is only one."""

    @abstractmethod
    def place(self, term: int) -> str:
        """Where a term's observation is, for a message."""

    @property
    def whole_series(self) -> Series | None:
        """The data, if they are a series of every variable."""
        return None

    @property
    def fallback(self) -> "Likelihood | None":
        """A slower way to compute this likelihood, which is tried if this one fails."""
        return None

    @property
    def methods(self) -> list["Likelihood"]:
        """This one, and then each fallback."""
        return [self, *(self.fallback.methods if self.fallback else [])]

    def is_quick(self, resolution: Resolution) -> bool:
        """Return whether a fit should take finite differences on NumPy, and compile no gradient."""
        return False

    def padded(self) -> tuple[Self, int | None]:
        """With terms of zero added, so that data of many lengths share a compiled program.

        Also the number of real terms.
        """
        return self, None


class OfStates(Likelihood):
    """Of values of the variables, whose densities come from moving Gaussians."""

    @property
    @abstractmethod
    def seen(self) -> tuple[int, ...]:
        """The variable that each column of the data shows."""

    @abstractmethod
    def exact_size(self, model: SDE) -> int | None:
        """The number of components that is exact for this model, if there is one."""

    def names(self, model: SDE) -> tuple[str, ...]:
        return tuple(Operator.of(model, self.size).names[i] for i in self.seen)

    def resolutions(
        self,
        model: SDE,
        tol: float,
        components: int | tuple[int, ...] | None,
        adjoint: diffrax.AbstractAdjoint | None,
    ) -> list[Resolution]:
        check_adjoint(adjoint)
        # A lattice's size says nothing here.
        on_lattice = isinstance(components, tuple)
        count = None if components is None or on_lattice else check_count(components, "components")
        Moving(Collocation).check_size(self.size, count or 1)
        tol, exact = check_tol(tol), self.exact_size(model)
        if exact and count in (None, exact):
            taus = [tol / 1e3] if count else [tol / 1e3, tol / 1e3, tol / 1e4]
            return [Resolution.of(exact, tau, True, adjoint) for tau in taus]
        if count:
            return [Resolution.of(count, tol / 5, False, adjoint)]
        most = tuning.LIKELIHOOD_UNKNOWNS / block_size(self.size)
        sizes = [k for k in tuning.LIKELIHOOD_SIZES[self.size > 1] if k <= most]
        sizes = sizes if len(sizes) > 2 else [1, 2, 4]
        shares = [10, *(2.5 * 2**level for level in range(len(sizes) - 1))]
        return [
            Resolution.of(k, tol / s, False, adjoint) for k, s in zip(sizes, shares, strict=True)
        ]


def compiled(fn: Callable[..., T], likelihood: Likelihood, *arguments: Any) -> T:
    """`fn(likelihood, *arguments)`, whose arrays have a row for each term or are single numbers."""
    if under_trace(likelihood):
        return fn(likelihood, *arguments)
    padded, count = likelihood.padded()
    rows = fn(padded, *arguments)
    rows = rows if is_traced(rows) else jax.device_get(rows)
    return jax.tree.map(lambda leaf: leaf[:count] if leaf.ndim else leaf, rows)


def evaluate(likelihood: Likelihood, model: SDE, resolution: Resolution) -> Terms:
    if not (likelihood.compiles or under_trace(likelihood, model)):
        return likelihood.terms(model, resolution)
    return compiled(_terms, likelihood, model, resolution)


@eqx.filter_jit
def _terms(likelihood: Likelihood, model: SDE, resolution: Resolution) -> Terms:
    return likelihood.terms(model, resolution)


def total(likelihood: Likelihood, model: SDE, resolution: Resolution) -> Float[Array, ""]:
    """The log-likelihood; −inf with no gradient if a solve failed."""
    return _total(likelihood, model, resolution)[0]


@eqx.filter_jit
def _total(
    likelihood: Likelihood, model: SDE, resolution: Resolution
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Also return whether nothing is plainly wrong with it."""
    (value, code), sound = attempt(_sum, (likelihood, model, resolution), resolution.adjoint)
    return jnp.where(sound, value, -jnp.inf), code == Result.OK


def _sum(
    likelihood: Likelihood, model: SDE, resolution: Resolution
) -> tuple[tuple[Array, Array], Bool[Array, ""]]:
    terms = likelihood.terms(model, resolution)
    value = jnp.sum(terms.logs)
    return (value, 1.0 * jnp.asarray(stop_gradient(terms).verdict(jnp.max))), jnp.isfinite(value)


def require_start(origin: Origin | None) -> Origin:
    """Return the start of a filter, which cannot do without one."""
    if origin is None:
        raise ValueError(
            "with `observe` the state is never known, so give `start`, its density at ts[0]"
        )
    return origin


def disagreement(coarse: Terms, fine: Terms) -> float:
    """The error of the sum for each term, by a finer solve. It is infinite if either failed.

    Errors that cancel count for a fifth, so that luck alone confirms nothing.
    """
    gaps = np.asarray(coarse.logs) - np.asarray(fine.logs)
    error = max(abs(np.mean(gaps)), np.mean(np.abs(gaps)) / 5) + np.mean(fine.symptoms.undetected)
    if fine.unresolved is not None:
        error += np.mean(fine.unresolved * np.abs(fine.logs))
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))


def _outliers_miss(coarse: Terms, fine: Terms, tol: float) -> bool:
    """No finer solve would help those, whose densities come from Laplace's method."""
    usual = fine.logs > np.median(fine.logs) - tuning.OUTLIER_DEPTH
    return disagreement(coarse._replace(logs=np.where(usual, fine.logs, coarse.logs)), fine) > tol


class Checked(NamedTuple):
    """The terms at a level, and the arguments for `report`."""

    level: int
    terms: Terms
    result: Code
    context: str
    details: dict[str, Any]
    error: float = 0.0  # for each observation, where two levels were compared

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """A key that sorts the results of several methods from the best to the worst."""
        return bool(RESULTS[self.result].error), bool(self.result), self.error


def confirm(
    likelihood: Likelihood,
    resolutions: list[Resolution],
    terms_at: Callable[[int], Terms],
    tol: float,
    first: int = DEFAULT,
    pool: Callable[..., Any] = np.mean,
) -> Checked:
    """The first level that the next one confirms. A fixed size or a traced call has no next."""
    first, terms_at = min(first, len(resolutions) - 1), cache(terms_at)

    def attempts() -> Iterator[Attempt[tuple[int, int]]]:
        """Yield each level, with the one before it that it checks."""
        coarse, hidden = None, np.inf
        for level in range(first, len(resolutions)):
            terms = terms_at(level)
            cause = RESULTS[terms.verdict(np.mean, tol / 2, np.inf)]
            if level > first and not cause and _outliers_miss(terms_at(level - 1), terms, tol):
                cause = Result.OUTLIER
            error = np.inf if coarse is None else disagreement(terms_at(coarse), terms)
            yield Attempt(
                (level, level if coarse is None else coarse), cause, error, {}, not cause.error
            )
            if not cause.error:
                undetected = float(np.mean(terms.symptoms.undetected))
                if (
                    cause is Result.OUTLIER and (level > first + 1 or terms.unresolved is None)
                ) or undetected > max(tol, hidden / 2):
                    return
                coarse, hidden = level, undetected

    if len(resolutions) == 1 or is_traced(terms_at(first)):
        level, terms, context, error = first, terms_at(first), "", 0.0
        result = terms.verdict(pool)
    else:
        best = refine(attempts(), tol, None)
        result, error = best.result, best.worst
        off = f"{error:.2g}".replace("inf", "an unknown amount")
        terms = terms_at(level := best.value[not result])
        context = f"tol = {tol:g} was missed: an observation's log density may be off by {off}"
    details: dict[str, Any] = {"components": resolutions[level].components}
    if result is Result.NO_LIKELIHOOD:
        failed = int(np.argmin(np.isfinite(terms.logs)))
        details["when"] = f"on the way to {likelihood.place(failed)}"
    elif result is Result.OUTLIER:
        is_marked = terms.unresolved is not None and terms.unresolved.any()
        row = np.argmax(np.asarray(terms.unresolved)) if is_marked else np.argmin(terms.logs)
        details["where"] = likelihood.place(int(row))
    return Checked(level, terms, result, context, details, error)


def value(
    likelihood: Likelihood,
    model: SDE,
    tol: float,
    components: int | tuple[int, ...] | None,
    adjoint: diffrax.AbstractAdjoint | None,
) -> Float[Array, ""]:
    """The log-likelihood: checked in a plain call, and at the default level in a traced one."""
    model = current(model, likelihood.size)
    if under_trace(likelihood, model):
        ladders = (m.resolutions(model, tol, components, adjoint) for m in likelihood.methods)
        defaults = [ladder[min(DEFAULT, len(ladder) - 1)] for ladder in ladders]

        def with_adjoint(pair: tuple[Likelihood, SDE], adjoint: Any) -> Array:
            return _traced(*pair, [replace(each, mode=adjoint) for each in defaults])

        return by_cheaper_mode(with_adjoint, (likelihood, model), adjoint)
    tried = []
    for method in likelihood.methods:
        resolutions = method.resolutions(model, tol, components, adjoint)
        terms_at = partial(_terms_at, method, model, resolutions)
        tried.append(confirm(method, resolutions, terms_at, tol))
        if not tried[-1].result:
            break
    best = min(reversed(tried), key=lambda each: each.rank)
    report(best.result, best.terms, best.context, **best.details)
    return to_device(best.terms.logs.sum())


def _terms_at(likelihood: Likelihood, model: SDE, ladder: list[Resolution], level: int) -> Terms:
    return evaluate(likelihood, model, ladder[level])


def _traced(likelihood: Likelihood, model: SDE, resolutions: list[Resolution]) -> Float[Array, ""]:
    """Return the value by the first method that shows no fault, or else the last finite one."""
    first, is_sound = compiled(_total, likelihood, model, resolutions[0])
    if (fallback := likelihood.fallback) is None:
        return first

    def second() -> Float[Array, ""]:
        found = _traced(fallback, model, resolutions[1:])
        return jnp.where(jnp.isfinite(found), found, first)

    return either(is_sound, lambda: first, second)
