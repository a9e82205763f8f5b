"""The operator on a lattice. With the model's values at the nodes, the weak form

    ċⱼ = ∫ ∂ᵢφⱼ (fᵢP − ∂ₖ(DᵢₖP)) dz

is a few small matrix products along each axis. No current through a cut end is its natural
condition, so such an end reflects unless its table says otherwise.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._density.lattice import along, outer
from .._ground.tracing import stop_gradient
from .._model.operator import Operator
from .axes import Axis, Variable

Weights = Float[Array, "*sites"]


class WeakForm(NamedTuple):
    """A at one time. `diffusion` has only the entries with i ≥ k that can be other than zero."""

    axes: tuple[Axis, ...]
    drift: tuple[Weights, ...]
    diffusion: dict[tuple[int, int], Float[Array, "..."]]  # one number each, if it is additive
    undefined: Bool[Array, "*sites"]  # the model is not finite here, and is taken to be still

    @classmethod
    def of(
        cls, operator: Operator, variables: Sequence[Variable], axes: Sequence[Axis], t: Array
    ) -> Self:
        """By Itô's formula, from the operator in the user's variables."""
        charts = [v.to_user(axis.nodes) for v, axis in zip(variables, axes, strict=True)]
        xs, slopes, bends = (
            jnp.meshgrid(*each, indexing="ij") for each in zip(*charts, strict=True)
        )

        def fields(*point: Array) -> tuple[list[Array], dict[tuple[int, int], Array]]:
            return list(operator.drift(t, jnp.stack(point))), operator.entries(t, jnp.stack(point))

        flat = jax.vmap(fields)(*(x.ravel() for x in xs))
        drift, entries = jax.tree.map(lambda field: field.reshape(xs[0].shape), flat)
        diffusion = {(i, k): d / (slopes[i] * slopes[k]) for (i, k), d in entries.items()}
        drift = [f / slopes[i] - bends[i] * diffusion.get((i, i), 0) for i, f in enumerate(drift)]
        undefined = ~jnp.isfinite(sum([*drift, *diffusion.values()]))
        defined = jax.tree.map(lambda field: jnp.where(undefined, 0, field), (drift, diffusion))
        constant = operator.entries(t, jnp.zeros(len(axes))) if operator.additive else None
        if len(axes) == 1 and operator.geometry.exits:  # explicit steps could not afford it
            outwards = jnp.array([drift[0][0] < 0, drift[0][-1] > 0])
            axes = [axes[0].upwind(variables[0].vanishes & outwards)]
        return cls(tuple(axes), tuple(defined[0]), constant or defined[1], undefined)

    def __call__(self, c: Weights) -> Weights:
        """`A c`."""
        terms = []
        for i, axis in enumerate(self.axes):
            current = self._current(i, c)
            # Passes over memory cost more than the products, so there are as few as can be.
            if (own := self.diffusion.get((i, i))) is None:
                terms.append(along(i, axis.divergence, current))
            elif own.ndim == 0:
                terms += [along(i, axis.divergence, current), along(i, own * axis.laplacian, c)]
            else:
                both = jnp.hstack([axis.divergence, axis.laplacian])
                terms.append(along(i, both, jnp.concatenate([current, own * c], i)))
        return reduce(jnp.add, terms)

    def _current(self, i: int, c: Weights) -> Weights:
        """Along axis i, but for `−∂ᵢ(DᵢᵢP)`."""
        current = self.drift[i] * c
        for pair, d in self.diffusion.items():
            if i in pair and (k := sum(pair) - i) != i:
                current -= along(k, self.axes[k].gradient, d * c)
        return current

    def currents(self, c: Weights) -> list[Weights]:
        """`fP − ∇·(DP)`, along each axis."""
        own = (
            along(i, a.gradient, self.diffusion.get((i, i), 0) * c) for i, a in enumerate(self.axes)
        )
        return [self._current(i, c) - each for i, each in enumerate(own)]

    def outflows(self, exits: Sequence[tuple[int, int]], c: Weights) -> Float[Array, " E"]:
        """The mass that leaves in unit time through each of these ends."""

        def through(i: int, side: int) -> Float[Array, ""]:
            rows, masses = self.axes[i].outflow(side), [axis.masses for axis in self.axes]
            fields = self._current(i, c), self.diffusion[i, i] * c
            weights = (outer([*masses[:i], row, *masses[i + 1 :]]) for row in rows)
            return jnp.sum(reduce(jnp.add, map(jnp.multiply, weights, fields)))

        return jnp.stack([through(*end) for end in exits])

    def matrix(self) -> Float[Array, "n n"]:
        """A itself, for a small lattice."""

        def product(factors: dict[int, Array], field: Array) -> Any:
            parts = [factors.get(i, np.eye(len(a.nodes))) for i, a in enumerate(self.axes)]
            return reduce(jnp.kron, parts) * field.ravel()

        terms = [product({i: a.divergence}, self.drift[i]) for i, a in enumerate(self.axes)]
        for (i, k), d in self.diffusion.items():
            if i == k:
                terms.append(product({i: self.axes[i].laplacian}, d))
            else:
                terms += [
                    product({a: self.axes[a].divergence, b: self.axes[b].gradient}, -d)
                    for a, b in ((i, k), (k, i))
                ]
        return reduce(jnp.add, terms)

    def rates(self) -> tuple[Weights, Weights]:
        """Gershgorin's bounds at each site on how fast the drift turns c and the noise damps it."""
        form = stop_gradient(self)
        ks = [jnp.sqrt(jnp.abs(axis.laplacian).sum(axis=0)) for axis in form.axes]
        ks = jnp.meshgrid(*ks, indexing="ij")
        turning = sum(jnp.abs(f) * k for f, k in zip(form.drift, ks, strict=True))
        damping = sum(
            (jnp.abs(d) * ks[i] * ks[k] * (1 + (i != k)) for (i, k), d in form.diffusion.items()),
            jnp.zeros_like(ks[0]),
        )
        return turning, damping  # type: ignore[return-value]

    def slowed(self, fastest: Float[Array, ""]) -> Self:
        """With the drift cut off, since that in a box's empty corners would set the step."""
        factor = jnp.minimum(1, fastest / (self.rates()[0] + 1e-300))
        return self._replace(drift=tuple(factor * f for f in self.drift))


def site_masses(axes: Sequence[Axis], c: Weights) -> Weights:
    return outer([axis.masses for axis in axes]) * c


def l1_norm(axes: Sequence[Axis], c: Weights) -> Float[Array, ""]:
    return jnp.sum(jnp.abs(stop_gradient(site_masses(axes, c))))
