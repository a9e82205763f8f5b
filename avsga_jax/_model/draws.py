"""The random draws in a jump's size or a trial's parameters, as quadrature rules."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._math.quadrature import legendre_rule

MOST_DRAWS = 3  # in one expression, since the rule is a product over them

_NORMAL_REACH, _EXPONENTIAL_REACH = 6.0, 22.0  # past which 1e-9 is left
_TAIL_NODES, _TAIL_WEIGHTS = np.polynomial.laguerre.laggauss(12)


class Quadrature:
    """Answers each draw of an expression with nodes along an axis of its own.

    The nodes are evenly spread, since they must resolve a lattice and not only a polynomial.
    `weights` is the product of the rules that have been drawn from.
    """

    def __init__(self, count: int, draws: int) -> None:
        # Several draws smooth each other, and so need fewer nodes each.
        self._count, self._left = max(math.ceil(count / 4 ** (draws - 1)), 12), draws
        self.weights: Any = np.ones(())

    def __call__(self, law: str, *arguments: Any) -> Float[Array, "..."]:
        self._left -= 1
        rule = self._rule(law, *arguments)
        nodes, weights = (each.reshape(-1, *[1] * self._left) for each in rule)
        self.weights = self.weights * weights
        return nodes

    def _rule(self, law: str, *arguments: Any) -> tuple[Any, Any]:
        return _RULES[law](self._count, *arguments)


class GaussQuadrature(Quadrature):
    """The same by Gauss's rules, which need far fewer nodes for a smooth function."""

    def __init__(self, count: int, draws: int) -> None:
        super().__init__(count, draws)
        self._count = count

    def _rule(self, law: str, *arguments: Any) -> tuple[Any, Any]:
        if law == "normal":
            z, weights = np.polynomial.hermite_e.hermegauss(self._count)
            nodes = arguments[0] + arguments[1] * z
        elif law == "exponential":
            z, weights = np.polynomial.laguerre.laggauss(self._count)
            nodes = arguments[0] * z
        else:
            return _RULES[law](math.ceil(self._count / (1 + (law == "uniform"))), *arguments)
        counts = weights > 1e-9 * weights.sum()
        return nodes[counts], weights[counts] / weights[counts].sum()


def _normal(count: int, mean: Any, sd: Any) -> tuple[Any, Any]:
    z = np.linspace(-_NORMAL_REACH, _NORMAL_REACH, count)
    weights = np.exp(-(z**2) / 2)
    return mean + sd * z, weights / weights.sum()


def _uniform(count: int, low: Any, high: Any) -> tuple[Any, Any]:
    shares, weights = legendre_rule(count)
    return low + (high - low) * shares, weights


def _exponential(count: int, mean: Any) -> tuple[Any, Any]:
    shares, weights = legendre_rule(count)
    weights = weights * np.exp(-_EXPONENTIAL_REACH * shares)
    return mean * _EXPONENTIAL_REACH * shares, weights / weights.sum()


def _geometric(count: int, mean: Any) -> tuple[Any, Any]:
    """Take the first whole numbers one by one, and the rest as an exponential law like theirs."""
    whole, log_ratio = np.arange(float(count)), -jnp.log1p(1 / jnp.maximum(mean, 1e-30))
    tail = count + mean + (_TAIL_NODES - 1) * jnp.sqrt(mean * (1 + mean) + 1e-30)
    weights = jnp.exp(whole * log_ratio) / (1 + mean), jnp.exp(count * log_ratio) * _TAIL_WEIGHTS
    return jnp.concatenate([whole, tail]), jnp.concatenate(weights)


_RULES: dict[str, Any] = {
    "normal": _normal,
    "uniform": _uniform,
    "exponential": _exponential,
    "geometric": _geometric,
}
