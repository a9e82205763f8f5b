"""The sizes of lattices: those that a user asks for, and those that error control tries."""

import math
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from .._control.engine import Components
from .._control.refine import Attempt
from .._control.results import RESULTS, Code, Result, first_of
from .._ground.backend import AnyArray
from .._ground.memory import check_memory, fits_in_memory
from .._ground.progress import Progress
from .._model.operator import Operator
from .layout import count_dimensions, count_joints
from .mixture import OVERSAMPLING
from .tables import OVERHANG

Sites = tuple[int, ...]
T = TypeVar("T")

_FIRST_SITES = (40, 34, 28, 20)  # along an axis at tol = 1e-3, in one to four variables
MOST_VARIABLES = len(_FIRST_SITES)
PLAINLY_COARSE = 10  # times tol, in roughness and lost mass, at which a fixed lattice is flagged
SHARES = (10, 25, 60, 100)  # tol/τ at each level, so that two lattices do not share an error
_MOST_SITES = 800, 500  # along an axis, in one variable and in more


def finer_lattices(
    operator: Operator,
    tol: float,
    times: int,
    attempt: Callable[[Sites, float], Attempt[T]],
    compared: Callable[[Attempt[T], Attempt[T], float], Attempt[T]],
    bar: Progress,
    share: float = 1.0,
) -> Iterator[Attempt[T]]:
    """Yield attempts on lattices that are finer along every axis, and most where that is needed.

    `attempt(sites, τ)` has the roughness in its details, and the error that one lattice can show.
    `compared(fine, coarse, kept)` adds what two show: `kept` is the share of the gap between them
    that the finer is thought to keep. The first lattice has this `share` of the usual sites.
    """
    sites, level, coarse = _whole(operator, share * np.array(first_sites(operator, tol))), 0, None
    what = f"a lattice at {times:,} time(s)"
    check_memory(
        memory_needed(operator, sites, times), what, "ask for fewer times, or loosen `tol`"
    )
    while True:
        bar.show(sites="×".join(map(str, sites)))
        began, own = time.monotonic(), attempt(sites, tol / SHARES[min(level, len(SHARES) - 1)])
        roughness, steering = own.details["roughness"] + 1e-300, own.worst
        found = own._replace(error=own.error + np.inf)
        # One lattice may show rounding by chance, or for want of sites. Two in a row do not.
        rounded = all(x and x.result == Result.ROUNDING and x.worst > tol for x in (own, coarse))
        if own.finished and own.details.get("every_state"):  # so that no lattice is finer
            found = own._replace(error=own.error + roughness.sum())
        elif own.finished and coarse is not None:
            # With no noise a jump's density need not be smooth, and its roughness is damped.
            damped = operator.jumping & ~operator.integers & ~operator.shaken
            found = compared(own, coarse, kept := 1 if damped.any() else share_kept(own, coarse))
            steering += kept * (found.worst - own.worst)
        if own.finished:  # a box is too small only for want of sites, so its loss is roughness too
            level, coarse = level + 1, own
            roughness *= max(1, np.fmin(steering, 2) / roughness.sum())
        finer = _finer(operator, sites, roughness, tol)
        # The sites are more, each product is dearer, and the steps are shorter.
        growth = math.prod(finer) / math.prod(sites) * max(np.divide(finer, sites)) ** 2
        limit = first_of(
            (not fits_in_memory(memory_needed(operator, finer, times)), Result.MEMORY),
            (rounded, Result.ROUNDING),
            (max(finer) > _MOST_SITES[count_dimensions(operator) > 1], Result.MOST_SITES),
            (growth * (time.monotonic() - began) > 2 * bar.seconds_left, Result.TIME_UP),
        )
        yield found._replace(result=RESULTS[own.result] or limit)
        if limit or not (own.finished or own.result == Result.TOO_COARSE):
            return
        sites = finer


def share_kept(fine: Attempt[T], coarse: Attempt[T]) -> float:
    """Return the share of the gap between two lattices that the finer is thought to keep."""
    ours, theirs = (each.details["roughness"].sum() + 1e-300 for each in (fine, coarse))
    return np.clip(3 * ours / theirs, 0.05, 1)


def verdict(result: Code, roughness: AnyArray, error: AnyArray, tol: float) -> Code:
    """Judge a fixed lattice. It makes no estimate, but shows when it is plainly too coarse."""
    fine = roughness.sum() + error.max() <= PLAINLY_COARSE * tol
    return first_of((result != Result.OK, result), (~fine, Result.TOO_COARSE))


def memory(sites: Sites) -> tuple[float, float]:
    """Return about the bytes that a step needs, and that a saved time takes."""
    count, size = math.prod(sites), len(sites)
    step = 60 * count**2 if size == 1 else 30 * size * count
    return 8.0 * step, 8.0 * count * (2 + 3 * OVERSAMPLING[min(size, 4) - 1] ** min(size, 4))


def memory_needed(operator: Operator, sites: Sites, times: int) -> float:
    """Return the bytes for error control, which keeps the lattice before to compare with."""
    step, saved = memory(tuple(np.where(operator.integers, 1, sites).tolist()))  # windows vary
    return step + 2 * times * saved


def sites_for(operator: Operator, components: Components) -> Sites:
    """Return the lattice with these sites along each axis, or with about so many in all."""
    if not isinstance(components, tuple):
        return _whole(operator, np.full(operator.size, components ** (1 / operator.size) - 0.5))
    if len(components) != operator.size:
        raise ValueError(
            f"components={components} gives the sites along {len(components)} axes, but the model "
            f"has {operator.size} variable(s); give one number for each"
        )
    return _whole(operator, np.array(components))


def first_sites(operator: Operator, tol: float) -> Sites:
    """Return the first lattice to try. A smooth density needs sites as the logarithm of `tol`."""
    usual = _FIRST_SITES[count_dimensions(operator) - 1] * (1 + math.log(tol) / math.log(1e-3)) / 2
    cuts = np.isfinite(operator.coordinates.bounds).sum(axis=1) + 2 * count_joints(operator)
    far = np.where(operator.jumping & ~operator.integers, 2, 1)  # a jump's tails are long
    return _whole(operator, far * usual + OVERHANG * cuts)


def _finer(
    operator: Operator, sites: Sites, roughness: Float[np.ndarray, " N"], tol: float
) -> Sites:
    """Return the next lattice, given that the roughness falls exponentially with the sites."""
    roughness = np.clip(np.nan_to_num(roughness, nan=0.5), 1e-300, 0.5)
    least = np.where(roughness < tol / 100, 1.25**0.5, 1.25)  # nearer lattices agree by chance
    return _whole(operator, sites * np.clip(np.log(tol / 2) / np.log(roughness), least, 1.8))


def _whole(operator: Operator, wanted: Float[np.ndarray, " N"]) -> Sites:
    """Return counts that the pieces between each axis's joints can share."""
    pieces = count_joints(operator) + 1
    each = np.maximum(
        np.ceil(wanted / pieces), np.where(operator.integers, 1, 8)
    )  # the guards take 4
    # On a circle an even count has a sawtooth that no drift moves.
    each += (operator.geometry.circles.periods > 0) & (each % 2 == 0)
    return tuple((pieces * each).astype(int).tolist())
