"""The lattices that error control tries, each finer than the last."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._control import narrow, tuning
from .._control.refine import Estimate, Ladder, Trial, refine
from .._control.results import RESULTS, Code, Result, first_of
from .._control.stepping import UNLIMITED
from .._density.lattice import Plan, Size
from .._ground.memory import check_memory, fits_in_memory
from .._ground.progress import Progress
from .._model.operator import Operator
from .axes import Box, Variable, count_joints
from .mixture import shape_for

Sites = tuple[int, ...]
T = TypeVar("T")


class Region(NamedTuple):
    """Where a lattice has been."""

    variables: tuple[Variable, ...]
    box: Box
    sites: Sites

    def points(self) -> list[np.ndarray]:
        """Along each axis, as far apart as the sites, and in the user's variables."""
        axes = zip(self.variables, np.asarray(self.box), self.sites, strict=True)
        to_user: Any = eqx.filter_jit(Variable.to_user)
        return jax.device_get([to_user(v, np.linspace(a, b, n))[0] for v, (a, b), n in axes])


class Rung(NamedTuple, Generic[T]):
    """What was found on one lattice."""

    value: T
    result: Code
    roughness: Float[Any, " N"]
    error: Float[Any, "..."]  # as far as this lattice alone shows it
    steps: Any
    blame: Result = Result.OK  # for a miss, if not the effort
    region: Region | None = None


Attempt = Callable[[Sites, float, int], Rung[T]]  # with these sites, this τ and this many steps


def trials(
    operator: Operator,
    tol: float,
    times: int,
    attempt: Attempt[T],
    bar: Progress,
    most_work: float | None = None,
) -> Iterator[Trial[T]]:
    """Each lattice is finer along every axis, and most along those that were too coarse.

    With `most_work` they have to be cheap, and none is compiled anew after a failure.
    """
    work_limit = most_work or (math.inf if bar.has_deadline else tuning.MOST_LATTICE_WORK)
    sites, level = first_sites(operator, tol), 0
    needed, what = rung_memory(operator, sites, tol, times), f"a lattice at {times:,} time(s)"
    check_memory(needed, what, "ask for fewer times, or loosen `tol`")
    while True:
        tau = tol / tuning.LATTICE_SHARES[min(level, len(tuning.LATTICE_SHARES) - 1)]
        bar.show(sites="×".join(map(str, sites)))
        rung = attempt(sites, tau, int(min(work_limit / _step_cost(sites), UNLIMITED)))
        result = RESULTS[rung.result]
        level += result is Result.OK
        # A box that is too small is so for want of sites, so its loss counts as roughness.
        roughness = rung.roughness + 1e-300
        roughness *= max(1, min(np.nan_to_num(np.max(rung.error)), 2) / roughness.sum())
        finer = _finer(operator, sites, roughness, tol)
        # Steps shorten at least as the spacing does.
        work = int(rung.steps) * max(np.divide(finer, sites)) * _step_cost(finer)
        limit = first_of(
            (not fits_in_memory(rung_memory(operator, finer, tol, times)), Result.MEMORY),
            (rung.blame is Result.ROUNDING and rung.error > tol and level > 1, Result.ROUNDING),
            (max(finer) > tuning.MOST_SITES[operator.size > 1], Result.MOST_SITES),
            ((result is not Result.OK or level > 1) and work > work_limit, Result.EFFORT),
        )
        yield Trial(rung.value, result is Result.OK, result or rung.blame or RESULTS[limit])
        dearer = capacity(operator, finer) != capacity(operator, sites)
        if (
            limit
            or (most_work and result and dearer)
            or result not in (Result.OK, Result.TOO_COARSE)
        ):
            return
        sites = finer


def converge(
    operator: Operator,
    t: Any,
    tol: float,
    attempt: Attempt[T],
    gap: Callable[[T, T], float],
    bar: Progress,
) -> Estimate[Rung[T]]:
    """For a few numbers and not a density: a lattice's error is its `gap` to the one before."""
    before: Rung[T] | None = None

    def rung(sites: Sites, tau: float, budget: int) -> Rung[Rung[T]]:
        nonlocal before
        own = attempt(sites, tau, budget)
        steering, apart = own.error, 0.0
        if own.result == Result.OK:
            if before is not None:
                apart = gap(own.value, before.value)
                # Only what is put down to this lattice says how much finer the next must be.
                gain = own.roughness.sum() / (before.roughness.sum() + 1e-300)
                steering = own.error + apart * min(tuning.KEPT_PER_GAIN * gain, 1)
            before = own
        return own._replace(value=own._replace(error=own.error + apart), error=steering)  # type: ignore[return-value, arg-type]

    def error(fine: Rung[T], coarse: Rung[T] | None) -> float:
        return float(fine.error) if coarse else np.inf

    best = refine([Ladder(trials(operator, tol, 0, rung, bar), error, may_stall=True)], tol, bar)
    if best.result or (region := best.trial.value.region) is None:
        return best
    return narrow.checked_across(best, region.points(), operator, t, tol)


def judged(result: Code, roughness: Any, error: Any, tol: float) -> Code:
    """A fixed lattice makes no estimate, but its roughness shows when it is plainly too coarse."""
    fine = roughness.sum() + error.max() <= tuning.PLAINLY_COARSE * tol
    return first_of((result != Result.OK, result), (~fine, Result.TOO_COARSE))


def memory(size: int, components: int) -> tuple[float, float]:
    """In one variable a step holds matrices, and in several about 40 arrays of the sites."""
    planned = isinstance(components, Size) and components.plan.sites
    count = math.prod(planned or [components])
    gaussians = components if planned else count * tuning.OVERSAMPLING[size - 1] ** size
    return 8.0 * (60 * count**2 if size == 1 else 40 * count), 24.0 * gaussians


def rung_memory(operator: Operator, sites: Sites, tol: float, times: int) -> float:
    """With the rung before it, which is kept to compare with."""
    plan = rung_plan(operator, sites, tol)
    step, saved = memory(operator.size, Size(math.prod(plan.shape), plan))
    return step + 2 * times * saved


def plan_for(operator: Operator, components: int, tau: float) -> Plan:
    """The lattice that a result's size carries, or else one of about that many sites."""
    if isinstance(components, Size) and len(components.plan.sites) == operator.size:
        sites = _whole(operator, components.plan.sites)
        if sites == components.plan.sites and components.plan.shape:
            return components.plan
    else:
        sites = _whole(operator, [components ** (1 / operator.size) - 0.5] * operator.size)
    return Plan("frozen", sites, shape_for(operator, sites, tau))


def _whole(operator: Operator, wanted: Any) -> Sites:
    """Counts that the pieces between each axis's joints can share."""
    pieces = np.add(count_joints(operator), 1)
    each = np.maximum(np.ceil(wanted / pieces), tuning.FEWEST_SITES)
    # On a circle an even count has a sawtooth that no drift moves.
    each += (operator.geometry.circles.periods > 0) & (each % 2 == 0)
    return tuple((pieces * each).astype(int).tolist())


def first_sites(operator: Operator, tol: float) -> Sites:
    """The sites that a smooth density needs grow as the logarithm of the tolerance."""
    usual = tuning.FIRST_SITES[operator.size - 1] * (1 + math.log(tol) / math.log(1e-3)) / 2
    cuts = np.isfinite(operator.coordinates.bounds).sum(1) + 2 * np.array(count_joints(operator))
    return _whole(operator, usual + tuning.OVERHANG * cuts)


def _finer(operator: Operator, sites: Sites, roughness: Any, tol: float) -> Sites:
    """The roughness falls about exponentially with the sites."""
    roughness = np.clip(np.nan_to_num(roughness, nan=0.5), 1e-300, 0.5)
    least, most = tuning.REFINEMENT
    least = np.where(roughness < tol / 100, least**0.5, least)  # type: ignore[assignment]
    return _whole(operator, sites * np.clip(np.log(tol / 2) / np.log(roughness), least, most))


def capacity(operator: Operator, sites: Sites) -> Sites:
    """A small lattice is padded, since compiling costs more than its steps."""
    roomy = [n for n in tuning.CAPACITIES.get(operator.size, ()) if n >= max(sites)]
    return _whole(operator, [roomy[0]] * operator.size) if roomy else sites


def rung_plan(operator: Operator, sites: Sites, tol: float) -> Plan:
    """Rungs that are padded alike share the mixture's shape too, and so a compiled program."""
    tau = tol / tuning.LATTICE_SHARES[1]
    return Plan("frozen", sites, shape_for(operator, capacity(operator, sites), tau))


def _step_cost(sites: Sites) -> float:
    """About its floating-point operations, with what memory and small arrays cost counted in."""
    if len(sites) == 1:
        return 5.0 * sites[0] ** 3 + 3e6
    return tuning.FABER_TERMS * (math.prod(sites) * (4.0 * sum(sites) + 100 * len(sites)) + 3e5)
