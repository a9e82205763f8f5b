"""How finely a likelihood is computed."""

from typing import Self

import diffrax
import equinox as eqx

from .._solver.flow import Knobs
from .._variational.chart import block_size

DEFAULT = 1  # the level of a traced call; level 0 is a single Gaussian

_ONE_VARIABLE = (1, 8, 12, 20, 32)
_SEVERAL = (1, 4, 9, 16, 32, 48)
_MOST_UNKNOWNS = 400
_CHECKPOINTS = 24


class Effort(eqx.Module):
    knobs: Knobs
    components: int = eqx.field(static=True)
    exact: bool = eqx.field(static=True)  # the model is linear, so Gaussians stay Gaussian
    adjoint: diffrax.AbstractAdjoint = eqx.field(static=True)

    @classmethod
    def of(
        cls, components: int, tau: float, linear: bool, adjoint: diffrax.AbstractAdjoint | None
    ) -> Self:
        adjoint = adjoint or diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS)
        return cls(Knobs.of(tau), components, linear, adjoint)


def levels(
    size: int,
    tol: float,
    linear: int | None,
    components: int | None,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> list[Effort]:
    """Efforts from the least to the most. `linear` is the size that is exact, if one is.

    With `components` there is only one.
    """
    if linear and components in (None, linear):
        taus = [tol / 1e3] if components else [tol / 1e3, tol / 1e3, tol / 1e4]
        return [Effort.of(linear, tau, True, adjoint) for tau in taus]
    if components:
        return [Effort.of(components, tol / 5, False, adjoint)]
    usual = _ONE_VARIABLE if size == 1 else _SEVERAL
    fitting = [count for count in usual if count * block_size(size) <= _MOST_UNKNOWNS]
    sizes = tuple(fitting) if len(fitting) > 2 else (1, 2, 4)
    shares = [10, *(2.5 * 2**level for level in range(len(sizes) - 1))]
    return [Effort.of(k, tol / s, False, adjoint) for k, s in zip(sizes, shares, strict=True)]
