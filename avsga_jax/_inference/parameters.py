"""The free parameters of a fit, as one vector θ."""

from collections.abc import Iterable, Mapping
from itertools import accumulate, pairwise
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from .._ground.backend import namespace
from .._ground.checks import suggest, under_trace
from .._math.graph import ancestors
from .._model.operator import Operator
from .._model.sde import SDE


class Parameters(eqx.Module):
    """A value is `first · exp(θ)` if it must be positive, and else `|first| · θ`."""

    model: SDE
    free: tuple[str, ...] = eqx.field(static=True)
    first: Float[np.ndarray, " p"]
    positive: Bool[np.ndarray, " p"]

    @classmethod
    def of(cls, model: SDE, free: Iterable[str], positive: Iterable[str]) -> Self:
        if under_trace(model):
            raise TypeError("a fit cannot be traced; use `loglik` under jit, vmap and grad")
        free, positive = (_names(each, model) for each in (free, positive))
        if not free or len(set(free)) < len(free):
            raise ValueError(f"`free` must name at least one parameter, and each once, not {free}")
        values = [np.asarray(flattened(model.params[name])) for name in free]
        for name, value in zip(free, values, strict=True):
            if name in positive and not (value > 0).all():
                raise ValueError(f"{name!r} is in `positive`, so its first value must be above 0")
        signs = np.repeat([name in positive for name in free], [len(value) for value in values])
        return cls(model, free, np.concatenate(values), signs)

    @property
    def owners(self) -> list[str]:
        """The name of the parameter to which each entry belongs."""
        return [name for name in self.free for _ in range(len(flattened(self.model.params[name])))]

    def entry(self, label: str) -> int:
        """Return the place in θ of a free parameter, or of an array's entry such as `w[2]`."""
        labels = labels_of({name: self.model.params[name] for name in self.free})
        if label not in labels:
            known = ", ".join(labels[:12]) + ", ..." * (len(labels) > 12)
            raise ValueError(f"{label!r} is not one of the fit's free numbers, which are {known}")
        return labels.index(label)

    @property
    def origin(self) -> Float[np.ndarray, " p"]:
        """The θ of the model's own values."""
        return np.where(self.positive, 0, np.sign(self.first))

    def values(self, theta: Float[Any, " p"]) -> Float[Any, " p"]:
        xp = namespace(self, theta)
        grown = xp.exp(xp.where(self.positive, theta, 0))
        return xp.where(self.positive, grown, theta) * self._units(xp)

    def slopes(self, theta: Float[np.ndarray, " p"]) -> Float[np.ndarray, " p"]:
        """Return the derivative of each value in its θ."""
        return np.where(self.positive, self.values(theta), self._units(np))

    def theta(self, values: Float[np.ndarray, " p"]) -> Float[np.ndarray, " p"]:
        ratios = values / self._units(np)
        return np.where(self.positive, np.log(np.where(self.positive, ratios, 1)), ratios)

    def _units(self, xp: Any) -> Float[Any, " p"]:
        return xp.where(self.first == 0, 1, xp.abs(self.first))

    def scaled(self, theta: Float[np.ndarray, " p"], entry: int, factor: float) -> np.ndarray:
        """With one value multiplied by a positive factor."""
        changed = theta + np.log(factor) if self.positive[entry] else theta * factor
        return np.where(np.arange(len(theta)) == entry, changed, theta)

    def of_noise(self, size: int) -> Bool[np.ndarray, " p"]:
        """The single numbers that enter the noise, or else not the drift, as an error does."""
        operator = Operator.of(self.model, size)
        graph = operator.graph
        drift, noise = (set(ancestors([output])) for output in graph.outputs[:2])
        noise -= drift if operator.geometry.floats else set()  # a wall's place enters both

        def is_one(name: str) -> bool:
            nodes = operator.nodes_of(name)
            return self.owners.count(name) == 1 and (nodes[0] in noise or nodes[0] not in drift)

        found = {name: is_one(name) for name in set(self.owners)}
        return np.array([found[name] for name in self.owners])

    def by_name(self, vector: Float[Any, " p"]) -> dict[str, Any]:
        """A vector in the shapes of the parameters."""
        arrays, rest = eqx.partition(
            [self.model.params[n] for n in self.free], eqx.is_inexact_array
        )
        leaves, structure = jax.tree.flatten(arrays)
        ends = pairwise(accumulate((leaf.size for leaf in leaves), initial=0))
        parts = (vector[a:b].reshape(x.shape) for x, (a, b) in zip(leaves, ends, strict=True))
        arrays = jax.tree.unflatten(structure, parts)
        return dict(zip(self.free, eqx.combine(arrays, rest), strict=True))

    def at(self, theta: Float[Any, " p"]) -> SDE:
        return self.model.with_params(**self.by_name(self.values(theta)))


def flattened(value: Any) -> Float[np.ndarray, " size"]:
    leaves = (
        [value]
        if isinstance(value, float)
        else jax.tree.leaves(eqx.filter(value, eqx.is_inexact_array))
    )
    return np.concatenate([np.empty(0), *map(np.ravel, leaves)])


def labels_of(params: Mapping[str, Any]) -> list[str]:
    """Name each number: `k` for a single one, and `w[0]`, `w[1]`, ... for the entries of others."""
    return [
        name if np.isscalar(value) or getattr(value, "ndim", 1) == 0 else f"{name}[{i}]"
        for name, value in params.items()
        for i in range(len(flattened(value)))
    ]


def _names(given: Iterable[str], model: SDE) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else tuple(given)
    for name in names:
        if name not in model.params:
            raise ValueError(f"the model has no parameter {name!r}{suggest(name, model.params)}")
    return names
