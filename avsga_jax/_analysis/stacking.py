"""Results that were solved one by one, each at its own size, as one result with a leading axis."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np

from .._density.gaussians import Gaussians
from .._density.hazards import Hazards
from .._density.lattice import WEIGHTLESS, Lattice
from .._density.passage import Passage
from .._ground.backend import AnyArray, namespace, quietly, to_device, to_host

T = TypeVar("T")


@quietly
def stacked(results: Sequence[T]) -> T:
    """Stack solutions, stationary densities or passages. None of them changes in value."""
    own: Any = [to_host(each) for each in results]
    alike = _alike_passages(own) if isinstance(own[0], Passage) else _alike_densities(own)
    return to_device(jax.tree.map(lambda *each: namespace(each).stack(each), *alike))


def failed_like(result: T, model: Any) -> T:
    """Return a result for this model that holds only NaN, and is not `ok`."""
    blank = jax.tree.map(
        lambda x: np.full(x.shape, x.dtype.kind == "f" and np.nan, x.dtype), result
    )
    kept = {name: own for name, own in vars(result).items() if name in ("ts", "t", "_point", "_t0")}
    vars(blank).update(kept, _model=model)
    return blank


def _alike_passages(passages: Sequence[Passage]) -> list[Passage]:
    pieces = max(len(each._hazards.rates) for each in passages)
    sites = tuple(np.max([each.components for each in passages], axis=0).tolist())

    def padded(edges: AnyArray, rates: AnyArray) -> Hazards:
        xp, extra = namespace(edges, rates), (0, pieces - len(rates))
        return Hazards(xp.pad(edges, extra, mode="edge"), xp.pad(rates, [extra, (0, 0), (0, 0)]))

    return [replace(x, _hazards=padded(*to_host(x._hazards)), components=sites) for x in passages]


def _alike_densities(results: Sequence[Any]) -> list[Any]:
    mixtures, first = [each._gaussians for each in results], results[0]
    if isinstance(mixtures[0], Lattice):
        shape = np.max([each.shape for each in mixtures], axis=0)
        sites = tuple(np.max([each.sites for each in mixtures], axis=0).tolist())
        mixtures = [each.padded(shape, sites) for each in mixtures]
    else:
        count = max(each.count for each in mixtures)
        mixtures = [_padded_gaussians(each, count) for each in mixtures]
    errors = [each._moment_error for each in results]
    if any(each is not None for each in errors):
        none = np.zeros((*first._shape, 2, first._size))
        errors = [none if each is None else each for each in errors]
    return [
        each._replace(_gaussians=mixture, _moment_error=error, method=first.method)
        for each, mixture, error in zip(results, mixtures, errors, strict=True)
    ]


def _padded_gaussians(mixture: Gaussians, count: int) -> Gaussians:
    xp, places = namespace(mixture), np.arange(count)
    picks = np.minimum(places, mixture.count - 1)
    logs = xp.where(picks == places, mixture.log_weights[..., picks], math.log(WEIGHTLESS))
    return Gaussians(logs, mixture.means[..., picks, :], mixture.factors[..., picks, :, :])
