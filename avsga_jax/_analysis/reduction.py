"""A problem in many variables as two that are independent: a small core, and a linear rest."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.random import Generator

from .._control.engine import Problem, Solved
from .._control.stops import stops_of
from .._density.density import Density
from .._density.gaussians import Gaussians
from .._density.lattice import AnyMixture, Lattice
from .._density.start import Point, rough_mixture
from .._ground.backend import to_host
from .._ground.batches import chunks
from .._ground.memory import check_memory
from .._ground.tracing import with_jacobian
from .._model.coordinates import Coordinates
from .._model.operator import Operator
from .._model.sde import SDE
from .subspace import LEAST_COUPLING, PROBES, Fields, Subspace, core_and_rest

REST_SHARE = 0.01  # of tol, for each of: the rest, a coupling that is left out, dropped components
_SIZES = range(3, 201)  # fewer variables gain nothing, and in more the check alone takes minutes


class Reduction(NamedTuple):
    """The core is wanted at the whole's times. The rest has more, at which the two are checked."""

    whole: Problem
    core: Problem
    rest: Problem
    subspaces: tuple[Subspace, Subspace]

    @classmethod
    def of(cls, whole: Problem) -> Self | None:
        """If the model and the start allow one, and the variables are enough to gain by it."""
        operator = whole.operator
        free = operator.coordinates.is_identity and whole.start_coordinates.is_identity
        if operator.size not in _SIZES or operator.special or not free or whole.exact_size:
            return None
        if whole.on_lattice or (subspaces := core_and_rest(whole)) is None:
            return None

        def part(subspace: Subspace, linear: bool) -> Problem:
            view = _View(operator, subspace, linear)
            fields = eqx.Partial(_View.drift, view), eqx.Partial(_View.noise, view)
            model = SDE(*fields, inputs=operator.model.inputs, calculus="ito")
            own = Operator.of(model, len(subspace.covectors))
            return replace(whole, operator=to_host(own), start=to_host(view.marginal(whole.start)))

        core, rest = part(subspaces[0], False), part(subspaces[1], True)
        return cls(whole, core, replace(rest, ts=_watched_times(rest)), subspaces)

    def joined(self, core: Solved, rest: Solved, tol: float) -> Solved | None:
        """The product of the two answers, unless the model couples them where they have been."""
        wanted = np.searchsorted(self.rest.ts, self.whole.ts)
        ours, dropped = _heaviest(core.value.mixtures, REST_SHARE * tol)
        theirs = rest.value.mixtures.expanded()
        times = np.flatnonzero(~self.rest.is_point)
        probes = np.resize(times, max(4 * PROBES, 4 * len(times)))
        rng, span = np.random.default_rng(1), self.whole.ts[-1] - self.whole.t0
        for some in chunks(len(probes), PROBES):
            if not span * self._coupling(ours, theirs, probes[some], rng) <= REST_SHARE * tol:
                return None
        mixtures = self._product(ours, jax.tree.map(lambda leaf: leaf[wanted], theirs))
        moments = core.moment_error
        if moments is not None:
            variances = [np.sum(each.vectors**2, axis=1) for each in self.subspaces]
            in_core = variances[0] > LEAST_COUPLING * variances[1]
            moments = np.where(in_core, moments.max(axis=-1, keepdims=True), 0)
        error = np.minimum(core.error + dropped + rest.error[wanted], 2)
        value, details = (
            core.value._replace(mixtures=mixtures),
            core.details | {"components": ours.count},
        )
        return core._replace(value=value, error=error, details=details, moment_error=moments)

    def _product(self, ours: Gaussians, theirs: Gaussians) -> Gaussians:
        (core, rest), shape = self.subspaces, ours.log_weights.shape
        size, what = len(core.origin), f"{shape[1]:,} components at {shape[0]:,} time(s)"
        check_memory(32.0 * np.prod(shape) * size**2, what, "ask for fewer times, or loosen `tol`")
        means = core.origin + ours.means @ core.vectors.T + theirs.means @ rest.vectors.T
        shared = np.broadcast_to(rest.vectors @ theirs.factors, (*shape, *rest.vectors.shape))
        roots = np.concatenate([core.vectors @ ours.factors, shared], axis=-1)
        return Gaussians(ours.log_weights, means, _lower(roots))

    @np.errstate(all="ignore")
    def _coupling(
        self, ours: Gaussians, theirs: Gaussians, when: Int[np.ndarray, " P"], rng: Generator
    ) -> float:
        """How fast what the two parts leave out could move the density, at the rest's times."""
        (core, rest), count = self.subspaces, len(when)
        # The core is known only at its own times, so these lie all along the way to them.
        anytime = rng.choice(np.flatnonzero(~self.core.is_point), count)
        u, ours_inverse = _draws(ours, anytime, rng)
        v, theirs_inverse = _draws(theirs, when, rng)
        inner = (rng.uniform(0, 1.5, (count, 1)) * u) @ core.vectors.T
        outer = v @ rest.vectors.T
        whole, own, still = (
            Fields.at(self.whole.operator, self.rest.ts[when], core.origin + offset)
            for offset in (inner + outer, inner, 0 * inner)
        )
        a, b = (each.vectors @ each.covectors for each in self.subspaces)
        drift = own.drift @ a.T + (still.drift + np.einsum("pij,pj->pi", still.slope, outer)) @ b.T
        diffusion = a @ own.diffusion @ a.T + b @ still.diffusion @ b.T

        units = np.concatenate([ours_inverse @ core.covectors, theirs_inverse @ rest.covectors], 1)
        rates = np.abs(np.einsum("pij,pj->pi", units, whole.drift - drift)).sum(axis=1)
        rates += np.abs(units @ (whole.diffusion - diffusion) @ units.swapaxes(1, 2)).sum((1, 2))
        defined = np.isfinite(drift).all(axis=1) & np.isfinite(diffusion).all(axis=(1, 2))
        return np.max(rates[defined], initial=0)


class _View(eqx.Module):
    """A model within a subspace. A `linear` one is its tangent at the origin."""

    operator: Operator
    subspace: Subspace
    linear: bool = eqx.field(static=True)

    def drift(self, t: Float[Array, ""], u: Float[Array, " R"], _: Any) -> Float[Array, " R"]:
        origin, vectors, covectors = self.subspace
        if not self.linear:
            return covectors @ self.operator.drift(t, origin + vectors @ u)
        slope, drift = with_jacobian(lambda x: self.operator.drift(t, x), origin)
        return covectors @ drift + (covectors @ slope @ vectors) @ u

    def noise(self, t: Float[Array, ""], u: Float[Array, " R"], _: Any) -> Float[Array, "R M"]:
        origin, vectors, covectors = self.subspace
        return covectors @ self.operator.noise(t, origin if self.linear else origin + vectors @ u)

    def marginal(self, start: Point | Density) -> Point | Density:
        """In a linear subspace all of a start's components are alike, so one will do."""
        origin, _, covectors = self.subspace
        if isinstance(start, Point):
            return Point(np.zeros(len(covectors)))
        logs, means, factors = jax.device_get(start._gaussians)
        if self.linear:
            logs, means, factors = np.zeros(1), means[:1], factors[:1]
        mixture = Gaussians(logs, (means - origin) @ covectors.T, _lower(covectors @ factors))
        return Density(mixture, Coordinates.free(len(covectors)), None)


def _watched_times(problem: Problem) -> Float[np.ndarray, " T"]:
    """Its own, some evenly spaced, and one between each two on which a step has to land."""
    t0, t1 = problem.t0, problem.ts[-1]
    start = rough_mixture(problem.start, problem.operator.coordinates)
    stops, landings = stops_of(problem.operator, start, t0, t1), [t0]
    while stops and landings[-1] < t1:
        landings += [stops.first(landings[-1], 1)[0]]
    edges = np.unique(np.minimum([*landings, *np.linspace(t0, t1, 32)], t1))
    return np.union1d(problem.ts, (edges[1:] + edges[:-1]) / 2)


def _heaviest(mixtures: AnyMixture, most: float) -> tuple[Gaussians, Float[np.ndarray, " T"]]:
    """Written out, but a lattice without the many components that weigh next to nothing."""
    whole = jax.device_get(mixtures.expanded())
    if not isinstance(mixtures, Lattice):
        return whole, np.zeros(whole.batch)
    order = np.argsort(-whole.log_weights, axis=1)
    times = np.arange(len(order))[:, None]
    left = 1 - np.cumsum(np.exp(whole.log_weights[times, order]), axis=1)
    count = 1 + int(np.sum(2 * left.max(axis=0) > most))
    logs, means, factors = (leaf[times, order[:, :count]] for leaf in whole)
    kept = np.exp(logs).sum(axis=1)
    return Gaussians(logs - np.log(kept)[:, None], means, factors), 2 * np.abs(1 - kept)


def _draws(
    mixtures: Gaussians, times: np.ndarray, rng: Generator
) -> tuple[Float[np.ndarray, "P R"], Float[np.ndarray, "P R R"]]:
    """A point at each of these times, well out into the tails, and its component's L⁻¹."""
    picks = rng.integers(mixtures.count, size=len(times))
    means, factors = mixtures.means[times, picks], mixtures.factors[times, picks]
    z = rng.uniform(0, 3, (len(times), 1)) * rng.normal(size=means.shape)
    return means + np.einsum("pij,pj->pi", factors, z), np.linalg.inv(factors)


def _lower(roots: Float[Any, "*batch N M"]) -> Float[Any, "*batch N N"]:
    """The Cholesky factor of `roots @ roots.T`, whose condition that product would square."""
    lower = np.swapaxes(np.linalg.qr(roots.swapaxes(-1, -2), mode="r"), -1, -2)
    return lower * np.sign(np.diagonal(lower, axis1=-2, axis2=-1))[..., None, :]
