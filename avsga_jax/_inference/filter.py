"""`filter` and `smooth`, and the choice between moving Gaussians and a lattice."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._control.results import Result, report
from .._density.gaussians import Gaussians
from .._density.lattice import distances
from .._density.start import Origin, start_of, start_size
from .._ground.checks import require_x64, under_trace
from .._ground.memory import fits_in_memory
from .._model.operator import Operator
from .._model.sde import SDE
from .._moving.cubature import Cubature, distance
from .cell_filtering import CellFiltering
from .data import Series
from .filtering import Filtering
from .lattice_filtering import QUICK_SITES, LatticeFiltering, obstacle_to
from .laws import Law
from .likelihood import Likelihood, Resolution, Terms, compiled, confirm
from .result import Filtered

_BYTES = 500  # that a fit on a lattice takes, for each row and site


def filter(
    model: SDE,
    ts: Any,
    ys: Any,
    *,
    observe: Mapping[str, Any] | Law,
    start: Origin,
    tol: float = 1e-3,
    components: int | tuple[int, ...] | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> Filtered | list[Filtered]:
    """Return the density of the whole state after each row of `ys`, as a solution with `loglik`.

    The arguments are as for `loglik`, and a list of series gives a list. `error` is the densities'
    L1 distance from those of another size. `ok` says that `tol` was met by the log-likelihood, and
    on a lattice by the densities too.
    """

    def filtered(series: Series) -> Filtered:
        lattice, moving, is_sound = _candidates(model, series, observe, start, tol, components)
        likelihood = lattice if is_sound or moving is None else moving
        return _densities(likelihood, model, tol, components, adjoint, smoothed=False)

    return _for_each(filtered, ts, ys)


def smooth(
    model: SDE,
    ts: Any,
    ys: Any,
    *,
    observe: Mapping[str, Any] | Law,
    start: Origin,
    tol: float = 1e-3,
    components: int | tuple[int, ...] | None = None,
) -> Filtered | list[Filtered]:
    """Return the density of the whole state at each row of `ys`, given all the rows.

    The arguments and the result are as for `filter`. It always runs on a lattice.
    """

    def smoothed(series: Series) -> Filtered:
        likelihood = _on_lattice(model, series, observe, start, tol, components)
        return _densities(likelihood, model, tol, components, None, smoothed=True)

    return _for_each(smoothed, ts, ys)


def of_hidden(
    model: SDE,
    series: Series,
    observe: Mapping[str, Any] | Law,
    start: Origin | None,
    tol: float,
    components: int | tuple[int, ...] | None,
) -> Likelihood:
    """Return the likelihood, with the slower ones that it falls back to in a checked call."""
    lattice, moving, is_sound = _candidates(model, series, observe, start, tol, components)
    if lattice is None:
        return moving
    if components is not None or under_trace(lattice, model):
        return lattice
    has_cells = CellFiltering.serves(Operator.of(model, lattice.size))
    if not is_sound and lattice.has_outliers and has_cells:
        return CellFiltering(lattice, moving or lattice)
    if not is_sound and moving:
        return moving
    return replace(lattice, slower=CellFiltering(lattice, moving) if has_cells else moving)


def _candidates(
    model: SDE,
    series: Series,
    observe: Mapping[str, Any] | Law,
    start: Origin | None,
    tol: float,
    components: int | tuple[int, ...] | None,
) -> tuple[Any, Any, bool]:
    """Return a lattice and moving Gaussians, or None for either, and whether the lattice is sound.

    The lattice is tried where moving Gaussians cannot serve, and where it is the quicker.
    """
    if callable(observe) or isinstance(components, tuple) or _has_events(model, start):
        lattice = _on_lattice(model, series, observe, start, tol, components)
        return lattice, None, not lattice.has_outliers
    moving = Filtering.of(model, series, observe, start)
    if moving.size > 1 or components is not None or under_trace(moving, model):
        return None, moving, False
    operator, first = Operator.of(model, 1), start_of(moving.start, model)
    is_barred = operator.driven or obstacle_to(operator, series, moving.observation, first)
    if (
        is_barred
        or moving.exact_size(model)
        or not fits_in_memory(QUICK_SITES * _BYTES * len(series.ts))
    ):
        return None, moving, False
    lattice, is_sound = LatticeFiltering.of(model, series, observe, start).piloted(
        model, tol, QUICK_SITES
    )
    return lattice, moving, is_sound


def _has_events(model: SDE, start: Origin | None) -> bool:
    """Return whether the model jumps, counts, kills or absorbs."""
    if start is None:
        return False
    operator = Operator.of(model, start_size(start_of(start, model)))
    return bool(operator.has_rates or operator.counts or operator.geometry.exits)


def _on_lattice(
    model: SDE,
    series: Series,
    observe: Mapping[str, Any] | Law,
    start: Origin | None,
    tol: float,
    components: int | tuple[int, ...] | None,
) -> LatticeFiltering:
    likelihood = LatticeFiltering.of(model, series, observe, start)
    return likelihood.piloted(model, tol)[0] if components is None else likelihood


def _for_each(one: Callable[[Series], Filtered], ts: Any, ys: Any) -> Filtered | list[Filtered]:
    require_x64()
    whole = Series.of(ts, ys)
    if Series.is_list(ts):
        return [one(Series.of(*pair)) for pair in zip(ts, ys, strict=True)]
    return one(whole)


def _densities(
    likelihood: Filtering | LatticeFiltering,
    model: SDE,
    tol: float,
    components: int | tuple[int, ...] | None,
    adjoint: diffrax.AbstractAdjoint | None,
    smoothed: bool,
) -> Filtered:
    resolutions = likelihood.resolutions(model, tol, components, adjoint)
    ts, on_lattice = likelihood.series.ts, isinstance(likelihood, LatticeFiltering)
    runs: dict[int, tuple[Terms, Any, Any]] = {}

    def terms_at(level: int) -> Terms:
        if isinstance(likelihood, LatticeFiltering):
            runs[level] = likelihood.densities(model, resolutions[level], smoothed)
        else:
            runs[level] = compiled(_run, likelihood, model, resolutions[level])
        return runs[level][0]

    def error_at(level: int) -> Float[Any, " T"]:
        if not (other := runs.get(level + 1, runs.get(level - 1))):
            return np.full(len(ts), np.nan)
        if on_lattice:
            return distances(runs[level][1], other[1]) + runs[level][2]
        cubature = Cubature.of(np.eye(likelihood.size), np.asarray(likelihood.size))
        return distance(runs[level][1], other[1], cubature)

    # Each row's density is a result, so one that is plainly wrong counts however good the rest.
    level, _, result, context, details, _ = confirm(
        likelihood, resolutions, terms_at, tol, pool=np.max
    )
    errors = {level: error_at(level)}
    if on_lattice and len(runs) > 1 and not result:
        while not errors[level].max() <= tol and (level := level + 1) < len(resolutions):
            if level + 1 < len(resolutions):
                terms_at(level + 1)
            errors[level] = error_at(level)
        level = min(errors, key=lambda each: errors[each].max())
        if not (worst := errors[level].max()) <= tol:
            result, where = Result.MOST_SITES, likelihood.place(int(np.argmax(errors[level])))
            context = f"tol = {tol:g} was missed: the L1 error at {where} is about {worst:.2g}"
    ok, (terms, mixtures, defect) = report(result, runs[level], context, **details), runs[level]
    operator = Operator.of(model, likelihood.size)
    method = "frozen" if on_lattice else "collocation"
    fields = ts, mixtures, operator.coordinates, operator.names, model, method
    total = jnp.nan_to_num(terms.logs.sum(), nan=-jnp.inf, neginf=-jnp.inf)
    kept = ("tol", tol), ("components", components)
    return Filtered(*fields, defect, errors[level], ok, kept, loglik=total)


@eqx.filter_jit
def _run(
    likelihood: Filtering, model: SDE, resolution: Resolution
) -> tuple[Terms, Gaussians, Array]:
    return likelihood.run(model, resolution)
