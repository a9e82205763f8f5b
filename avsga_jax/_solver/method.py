"""Choosing between exact moments and collocation, and what a size costs."""

from contextlib import nullcontext

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._ground.checks import is_traced, suggest
from .._ground.memory import check_memory
from .._math.rules import collocation_rules
from .._model.dynamics import Dynamics
from .._model.rational_algebra import NotRational
from .._variational.chart import block_size
from .._variational.moments import Moments

METHODS = ("auto", "moments", "collocation")

_STEEPEST = 4  # the degree of H past which the weight H² drowns out one side of a density
_DEAREST = 3.0  # what moments may cost, in collocations
_TYPICAL = 16  # components


def choose(method: str, dynamics: Dynamics, t: Float[Array, ""]) -> Moments | None:
    """The moments to use, or None for collocation."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"there is no method {method!r}{suggest(method, METHODS)}")
    if method == "collocation":
        return None
    try:
        moments = Moments.of(dynamics)
    except NotRational as reason:
        _refuse(method, str(reason))
        return None
    if method == "auto" and (
        moments.form.weight.degree > _STEEPEST
        or moments.cost(_TYPICAL) > _DEAREST * collocation_cost(dynamics.size, _TYPICAL)
    ):
        return None
    if moments.is_polynomial or (method == "moments" and is_traced(moments, t)):
        return moments
    # Traced values are checked as the solve runs; here ones stand in for them.
    known = jax.tree.map(lambda x: np.ones(x.shape, x.dtype) if is_traced(x) else x, (moments, t))
    with jax.ensure_compile_time_eval() if is_traced(jnp.zeros(())) else nullcontext():
        if pole_free(*known):
            return moments
    _refuse(method, "has a denominator that may vanish (a real pole)")
    return None


@eqx.filter_jit
def pole_free(moments: Moments | None, t: Float[Array, ""]) -> Bool[Array, ""]:
    return jnp.array(True) if moments is None else moments.pole_free(t)


def _refuse(method: str, reason: str) -> None:
    if method == "moments":
        raise ValueError(
            'method="moments" needs a polynomial or rational model without real poles, and this '
            f'one {reason}; use method="collocation", or replace a function by av.pade'
        )


def count_points(size: int, components: int) -> int:
    return components * collocation_rules(size).weights.shape[1]


def workspace(size: int, components: int) -> int:
    """About how many bytes one step needs."""
    n = components * block_size(size)
    return 8 * n * (8 * count_points(size, components) + 12 * n)


def check_size(size: int, components: int, times: int = 1) -> None:
    """Refuse a size that cannot fit in memory."""
    check_memory(
        workspace(size, components) + 16 * times * components * block_size(size),
        f"{components} components in {size} variables at {times} time(s)",
        "use fewer components or fewer times",
    )


def collocation_cost(size: int, components: int) -> float:
    """About how many floating-point operations one full assembly takes."""
    n = components * block_size(size)
    return count_points(size, components) * n * (4.0 * n + 60)
