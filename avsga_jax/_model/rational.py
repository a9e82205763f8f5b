"""The Fokker–Planck operator of a rational model, with its denominators cleared.

    L = c + Σᵢ vᵢ ∂ᵢ + Σᵢⱼ Dᵢⱼ ∂ᵢ∂ⱼ,    vᵢ = −fᵢ + 2 ∂ⱼDᵢⱼ,    c = −∂ᵢfᵢ + ∂ᵢ∂ⱼDᵢⱼ

H is the smallest product of the model's own denominator factors that makes `H L` polynomial. The
form is read from the jaxpr, so text and callables take one route, and it holds no numbers that
can change: it is static data, shared by all models of one structure.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .dynamics import Dynamics
from .rational_algebra import NotRational, Term, common_denominator, total
from .rational_graph import Graph, Node
from .rational_reader import Terms, read_terms
from .rational_values import Coefficients


@dataclass(frozen=True, eq=False)
class RationalForm:
    weight: Term  # H
    operator: tuple[Term, ...]  # H times the factors of 1, ∂ᵢ, and ∂ᵢ∂ⱼ in `tril_indices` order
    is_linear: bool
    arguments: Sequence[Node]  # the time, then the arrays of the dynamics

    @staticmethod
    def of(dynamics: Dynamics) -> "RationalForm":
        """The form of a model, or `NotRational`. Either is remembered by structure."""
        if not dynamics.coordinates.is_identity:
            raise NotRational("has a bounded variable (a domain)")
        leaves, tree = jax.tree.flatten(dynamics)
        outline = tuple(
            jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf
            for leaf in leaves
        )
        form = _form_or_reason(tree, outline, dynamics.size)
        if isinstance(form, str):
            raise NotRational(form)
        return form

    def coefficients(self, dynamics: Dynamics, t: Float[Array, ""]) -> Coefficients:
        """The numbers that go into the form at one time."""
        arrays = [jnp.asarray(t, float), *filter(eqx.is_array, jax.tree.leaves(dynamics))]
        return Coefficients(dict(zip(self.arguments, arrays, strict=True)))


def is_linear(dynamics: Dynamics) -> bool:
    """Whether the drift is affine and the noise constant, so that a Gaussian stays one."""
    try:
        return RationalForm.of(dynamics).is_linear
    except NotRational:
        return False


@lru_cache(maxsize=256)
def _form_or_reason(tree: Any, outline: tuple[Any, ...], size: int) -> RationalForm | str:
    shapes, static = eqx.partition(outline, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))

    def drift_and_diffusion(x: Array, t: Array, arrays: Any) -> tuple[Array, Array]:
        dynamics = jax.tree.unflatten(tree, eqx.combine(arrays, static))
        return dynamics.drift(t, x), dynamics.diffusion(t, x)

    state, time = jax.ShapeDtypeStruct((size,), float), jax.ShapeDtypeStruct((), float)
    graph = Graph(drift_and_diffusion, state, time, shapes)
    try:
        return _clear_denominators(*read_terms(graph), arguments=graph.arguments)
    except NotRational as refusal:
        return refusal.args[0]
    except RecursionError:
        return "has brackets nested too deeply"


def _clear_denominators(
    drift: Terms, diffusion: Terms, *, arguments: Sequence[Node]
) -> RationalForm:
    for name, terms in ("drift", drift), ("diffusion g gᵀ/2", diffusion):
        if any(term.roots for term in terms.flat):
            raise NotRational(f"has a square root (sqrt or abs) of the state left in its {name}")
    size, two = len(drift), Term(2.0)
    slopes = [total(term.derivative(j) for j, term in enumerate(row)) for row in diffusion]
    operator = [
        total((slopes[i] - drift[i]).derivative(i) for i in range(size)),
        *(two * slopes[i] - drift[i] for i in range(size)),
        *(
            diffusion[i, j] if i == j else two * diffusion[i, j]
            for i, j in zip(*np.tril_indices(size), strict=True)
        ),
    ]
    weight = common_denominator(operator)
    is_linear = (
        not weight.powers
        and all(term.degree <= 1 for term in drift)
        and all(term.degree == 0 for term in diffusion.flat)
    )
    return RationalForm(weight, tuple(weight * term for term in operator), is_linear, arguments)
