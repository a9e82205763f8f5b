"""A user's function of the state, whose mean the backward equation gives."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._ground.backend import AnyArray, namespace, to_host
from .._ground.tracing import traced_on_state
from .._math.graph import Graph
from .._math.intervals import Interval
from .._math.vectorised import Vectorised
from .features import changes_zone


@dataclass(frozen=True)
class _Program:
    """Equal texts are equal programs, so a function that is written again compiles nothing."""

    text: str
    jaxpr: Any = field(compare=False)


class Payoff(eqx.Module):
    """The function as it is now, with all that it reads as leaves."""

    constants: list[Any]
    program: _Program = eqx.field(static=True)

    @classmethod
    def of(cls, fn: Callable[..., Any], size: int) -> "Payoff":
        if not callable(fn):
            raise TypeError(
                f"fn must be a function of the state, as lambda x: x[0], not {fn!r:.60}"
            )

        def one(x: Array) -> Array:
            if jnp.size(value := fn(x)) != 1:
                raise ValueError(
                    f"fn must give one number, not shape {jnp.shape(value)}; pick the variables "
                    "out of the state, as in x[0], and call `expected` once for each function"
                )
            return jnp.reshape(value, ()).astype(float)

        try:
            traced = traced_on_state(one, size)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                "fn must be traceable by JAX: use jnp.maximum in place of max or np.maximum, and "
                "jnp.where in place of `if`"
            ) from error
        return cls(
            to_host(list(traced.consts)),
            _Program(re.sub(r" at 0x\w+", "", str(traced.jaxpr)), traced.jaxpr),
        )

    def __call__(self, x: Float[Array, " N"]) -> Float[Array, ""]:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, x)[0]

    def at(self, xs: Float[AnyArray, "P N"]) -> Float[AnyArray, " P"]:
        """Return the value at each of the points."""
        return Vectorised(_called, self, xs.shape[1]).at(np.zeros(()), xs)[0]

    def has_feature(
        self, these: Float[AnyArray, "P N"], those: Float[AnyArray, "P N"]
    ) -> Bool[AnyArray, " P"]:
        """Return whether the formula may have a step, a kink or a bump between pairs of points."""
        xp = namespace(these, those)
        cells = xp.hstack([xp.minimum(these, those), xp.maximum(these, those)])
        changes = Vectorised(_may_change, self, cells.shape[1])
        return (
            changes.at(np.zeros(()), cells)[0]
            if changes.has_outputs
            else xp.zeros(len(cells), bool)
        )


def _called(payoff: Payoff, _: Array, x: Float[Array, " N"]) -> tuple[Float[Array, ""]]:
    return (payoff(x),)


def _may_change(
    payoff: Payoff, _: Array, cell: Float[Array, " bounds"]
) -> tuple[Bool[Array, ""], ...]:
    low, high = jnp.split(cell, 2)
    return changes_zone(Graph(payoff, low), Interval(low, high), equalities=True)
