"""The terms of the operator, each one small class.

With the model's values at the nodes, every term of the weak form

    ċⱼ = ∫ ∂ᵢφⱼ (fᵢP − ∂ₖ(DᵢₖP)) dz

is a product by a field, and then a small matrix along one or two axes. No current through a cut end
is the natural condition, so such an end reflects unless its table says otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
from jaxtyping import Float

from .._ground.backend import AnyArray
from .axes import Axis

Matrices = dict[int, Float[AnyArray, "n n"]]  # by the axis that each acts along


def _static() -> Any:
    return field(metadata={"static": True})


@dataclass(frozen=True)
class Term:
    """A part of the current along axis i."""

    values: Float[AnyArray, "..."]  # at the sites, after any axis for time; of length 1 if constant
    i: int = _static()

    def matrices(self, axes: Sequence[Axis]) -> Matrices:
        """Return those that give this term of ċ from `values · c`."""
        return self.current(axes) | {self.i: axes[self.i].divergence}

    def current(self, axes: Sequence[Axis]) -> Matrices:
        """Return those that give its current."""
        return {}

    def outflow(self, axes: Sequence[Axis], side: int) -> Matrices:
        """Return those that give what it lets out through an end. That along i is one row."""
        return self.matrices(axes) | {self.i: axes[self.i].outflow[side, :1]}

    def rates(self, wavenumbers: Sequence[AnyArray]) -> tuple[Any, Any]:
        """Return bounds at each site on how fast it turns c, and on how fast it damps c."""
        return 0.0, 0.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Drift(Term):
    """`−∂ᵢ(fᵢP)`."""

    def rates(self, wavenumbers: Sequence[AnyArray]) -> tuple[Any, Any]:
        return abs(self.values) * wavenumbers[self.i], 0.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Diffusion(Term):
    """`∂ᵢ²(DᵢᵢP)`."""

    def matrices(self, axes: Sequence[Axis]) -> Matrices:
        return {self.i: axes[self.i].laplacian}

    def current(self, axes: Sequence[Axis]) -> Matrices:
        return {self.i: -axes[self.i].gradient}

    def outflow(self, axes: Sequence[Axis], side: int) -> Matrices:
        return {self.i: axes[self.i].outflow[side, 1:]}

    def rates(self, wavenumbers: Sequence[AnyArray]) -> tuple[Any, Any]:
        return 0.0, abs(self.values) * wavenumbers[self.i] ** 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AddedDiffusion(Diffusion):
    """Noise that is not the model's, and so lets nothing out by an absorbing end."""

    def matrices(self, axes: Sequence[Axis]) -> Matrices:
        axis = axes[self.i]
        tests = axis.at_ends.T / (axis.at_ends @ axis.masses + 1e-300)
        tests = tests if axis.softening is None else axis.softening @ tests
        return {self.i: axis.laplacian + tests @ axis.outflow[:, 1]}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CrossDiffusion(Term):
    """`∂ᵢ∂ₖ(DᵢₖP)`, for k ≠ i."""

    k: int = _static()

    def current(self, axes: Sequence[Axis]) -> Matrices:
        return {self.k: -axes[self.k].gradient}

    def rates(self, wavenumbers: Sequence[AnyArray]) -> tuple[Any, Any]:
        return 0.0, abs(self.values) * (wavenumbers[self.i] * wavenumbers[self.k])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Upwind(Term):
    """The half of an outward `fᵢP` that `Drift` keeps in at an absorbing end.

    With it a boundary layer that is too thin to resolve leaves no ripple. It is stiff, so only
    implicit steps can afford it.
    """

    side: int = _static()

    def matrices(self, axes: Sequence[Axis]) -> Matrices:
        axis = axes[self.i]
        tests = axis.at_ends[self.side] / (axis.at_ends[self.side] @ axis.masses)
        return {self.i: -tests[:, None] * axis.outflow[self.side, 0]}

    def outflow(self, axes: Sequence[Axis], side: int) -> Matrices:
        return {self.i: (side == self.side) * axes[self.i].outflow[side, :1]}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Killing(Term):
    """`−kP`, whose values are −k. It belongs to no axis."""

    def matrices(self, axes: Sequence[Axis]) -> Matrices:
        return {}

    def rates(self, wavenumbers: Sequence[AnyArray]) -> tuple[Any, Any]:
        return 0.0, abs(self.values)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Viscosity(Term):
    """Damps the finest ripple along an axis that jumps and has no noise to do so.

    That ripple would run against the drift, and come back from the far face as smooth mass.
    """

    def matrices(self, axes: Sequence[Axis]) -> Matrices:
        rough, masses = axes[self.i].rough, axes[self.i].masses
        return {self.i: masses[:, None] * (masses @ rough) / (masses @ masses) - rough}

    def outflow(self, axes: Sequence[Axis], side: int) -> Matrices:
        return {self.i: 0 * axes[self.i].outflow[side, :1]}

    def rates(self, wavenumbers: Sequence[AnyArray]) -> tuple[Any, Any]:
        return 0.0, abs(self.values)
