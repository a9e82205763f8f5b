"""A Gaussian mixture on a product of axes, which is quick to use even with a million components."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from .._ground.batches import map_leading
from .._model.coordinates import Circles, Coordinates, nearest_image
from .gaussians import Gaussians

_Index = tuple[int, ...]
_BEYOND = 4  # sites past the last, over which a grid goes on


class Plan(NamedTuple):
    """What it takes to run an engine again at the same resolution."""

    method: str
    sites: tuple[int, ...] = ()  # of the frozen engine's own lattice
    shape: tuple[int, ...] = ()  # of the mixture that it gives
    steps: int = 0  # that a passage took


class Size(int):
    """A result's number of components, which also tells `components=` how to get such a result."""

    plan: Plan

    def __new__(cls, count: int, plan: Plan) -> Self:
        size = super().__new__(cls, count)
        size.plan = plan
        return size

    def __reduce__(self) -> tuple[Any, ...]:
        return Size, (int(self), self.plan)

    def __eq__(self, other: object) -> bool:
        """Two lattices of one size must not share a compiled program."""
        both = isinstance(other, Size) and self.plan.sites and other.plan.sites
        return int(self) == other and (not both or self.plan == other.plan)  # type: ignore[attr-defined]

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = int.__hash__


class Lattice(eqx.Module):
    """`P = Σ table[a, b, …] N(y₀; centres[0][a], widths[0][a]²) N(y₁; …) …`.

    It stands in for `Gaussians`. Results stack it along leading axes.
    """

    table: Float[Array, "..."]
    centres: tuple[Float[Array, "*batch _"], ...]
    widths: tuple[Float[Array, "*batch _"], ...]
    # A reflecting wall is infinitely far in y, so between it and these the density is level in x.
    limits: Float[Array, "*batch N 2"]
    sites: tuple[int, ...] = eqx.field(static=True, default=())  # of the lattice that was solved on
    circles: Circles = eqx.field(static=True, default=Circles())  # round which Gaussians wrap

    @classmethod
    def of(cls, single: Gaussians) -> Self:
        """Any mixture in one variable is one."""
        logs, means, factors = map(np.asarray, single)
        limits = np.broadcast_to([[-1e300, 1e300]], (*logs.shape[:-1], 1, 2))
        return cls(np.exp(logs), (means[..., 0],), (factors[..., 0, 0],), limits)  # type: ignore[arg-type]

    @property
    def batch(self) -> tuple[int, ...]:
        return self.limits.shape[:-2]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(centres.shape[-1] for centres in self.centres)

    @property
    def count(self) -> int:
        count = math.prod(self.shape)
        return Size(count, Plan("frozen", self.sites, self.shape)) if self.sites else count

    @property
    def weights(self) -> Float[Array, "*batch K"]:
        return self.table.reshape(*self.batch, -1)

    def expanded(self) -> Gaussians:
        """With each component written out."""
        places = np.indices(self.shape).reshape(len(self.shape), -1)
        means, widths = (
            jnp.stack([axis[..., i] for axis, i in zip(axes, places, strict=True)], axis=-1)
            for axes in (self.centres, self.widths)
        )
        return Gaussians(jnp.log(self.weights), means, widths[..., None] * np.eye(len(places)))

    def select(self, kept: tuple[int, ...]) -> Self:
        """The marginal of these variables."""
        table = jnp.einsum(self.table, [..., *range(len(self.shape))], [..., *kept])
        centres, widths = (tuple(axes[i] for i in kept) for axes in (self.centres, self.widths))
        sites = self.sites and tuple(self.sites[i] for i in kept)
        return type(self)(
            table, centres, widths, self.limits[..., kept, :], sites, self.circles.select(kept)
        )

    def shrunk(self, y: Float[Array, " N"], scale: float) -> Self:
        """At y, and this much as wide."""
        centres = tuple(y[i] + scale * (each - y[i]) for i, each in enumerate(self.centres))
        return replace(self, centres=centres, widths=tuple(scale * each for each in self.widths))

    def matched(self) -> Self:
        """With each Gaussian that wraps replaced by a plain one of its mean and variance."""
        centres, widths = list(self.centres), list(self.widths)
        for i, ends in enumerate(self.circles.bounds):
            if ends is not None:
                middle, period = sum(ends) / 2, self.circles.period(i)
                offset = nearest_image(centres[i], middle, period) - middle
                # The share that lies past the nearer end comes back a period away.
                z = (jnp.abs(offset) - period / 2) / widths[i]
                past, overlap = norm.cdf(z), 2 * period * widths[i] * norm.pdf(z)
                centres[i] = middle + offset - jnp.sign(offset) * period * past
                widths[i] = jnp.sqrt(widths[i] ** 2 + period**2 * past * (1 - past) - overlap)
        return type(self)(self.table, tuple(centres), tuple(widths), self.limits, self.sites)

    def unrolled(self) -> Gaussians:
        """A circle's one variable on the line, three times over: each period holds a third."""
        period, (logs, means, factors) = self.circles.period(0), self.expanded()
        means = self.circles.wrap(means) + period * np.arange(-1, 2)[:, None, None]
        return Gaussians(
            jnp.tile(logs, 3) - np.log(3), means.reshape(-1, 1), jnp.tile(factors, (3, 1, 1))
        )

    def stretched(self, shift: Float[Array, " N"], scale: Float[Array, " N"]) -> Self:
        """The mixture of `shift + scale·y`."""
        centres = tuple(shift[i] + scale[i] * each for i, each in enumerate(self.centres))
        widths = tuple(scale[i] * each for i, each in enumerate(self.widths))
        limits = jnp.clip(shift[:, None] + scale[:, None] * self.limits, -1e300, 1e300)
        return type(self)(self.table, centres, widths, limits, self.sites)

    def rough(self) -> Gaussians:
        """One Gaussian with each variable's mean and variance."""
        singles = [self.select((i,)).expanded() for i in range(len(self.shape))]
        means = jnp.concatenate([single.mean for single in singles])
        variances = jnp.concatenate([single.cov[0] for single in singles])
        return Gaussians(jnp.zeros(1), means[None], jnp.diag(jnp.sqrt(variances))[None])

    def held(self, coordinates: Coordinates, x: Float[Array, "*points N"]) -> Array:
        """Points on a reflecting wall, or all but on it, moved in to the limits."""
        if coordinates.is_identity:
            return x
        low, high = np.transpose(coordinates.bounds)
        limits = jax.lax.stop_gradient(coordinates.to_user(self.limits.T))
        return jnp.where((x >= low) & (x <= high), jnp.clip(x, *limits), x)

    def logpdf(self, y: Float[Array, "*points N"]) -> Float[Array, "*points"]:
        def at(point: Float[Array, " N"]) -> Float[Array, ""]:
            total, scale = self.table, jnp.zeros(())
            for i in reversed(range(len(point))):
                logs = self._log_gaussians(jnp, i, point[i])
                top = jax.lax.stop_gradient(jnp.max(logs))
                total, scale = total @ jnp.exp(logs - top), scale + top
            return jnp.log(total) + scale

        return map_leading(at, y, y.ndim - 1, self.count // self.shape[-1] + sum(self.shape))

    def draw(self, key: PRNGKeyArray, n: int) -> Float[Array, "n N"]:
        pick_key, normal_key = jax.random.split(key)
        picks = jax.random.choice(pick_key, int(self.count), (n,), p=self.weights)
        z = jax.random.normal(normal_key, (len(self.shape), n), self.table.dtype)
        return self.placed(picks, z)

    def placed(self, picks: Any, z: Float[Array, "N n"]) -> Float[Array, "n N"]:
        """Points so many standard deviations from the centres of the picked components."""
        rows = zip(self.centres, self.widths, jnp.unravel_index(picks, self.shape), z, strict=True)
        return self.circles.wrap(jnp.stack([c[i] + w[i] * each for c, w, i, each in rows], axis=1))

    def on_grid(self, ys: Sequence[Any], xp: Any = jnp) -> Float[Any, "*grid"]:
        """The density on a product of points."""
        return along_each(self.gaussians_at(ys, xp), self.table)

    def gaussians_at(self, ys: Sequence[Any], xp: Any = jnp) -> list[Float[Any, "_ _"]]:
        """For each axis, its Gaussians' values at its points."""
        return [xp.exp(self._log_gaussians(xp, i, y[:, None])) for i, y in enumerate(ys)]

    def grid(
        self, finer: int, xp: Any = jnp, offset: float = 0.5
    ) -> tuple[list[Any], Float[Any, "*grid"]]:
        """Points along each axis, `finer` to each site, and the volume of each cell."""

        def axis(centres: Any, circle: tuple[float, float] | None) -> tuple[Any, Any]:
            u = (
                np.arange(-_BEYOND * finer, (len(centres) + _BEYOND) * finer) + offset
            ) / finer - 0.5
            left = np.clip(u.astype(int), 0, len(centres) - 2)
            y = centres[left] + (u - left) * (centres[left + 1] - centres[left])
            if circle is None:
                return y, xp.gradient(y)
            period = circle[1] - circle[0]
            once = xp.abs(y - (centres[0] + centres[-1]) / 2) < period / 2
            return nearest_image(y, sum(circle) / 2, period), xp.gradient(y) * once

        axes = [axis(centres, self.circles[i]) for i, centres in enumerate(self.centres)]
        return [y for y, _ in axes], outer([lengths for _, lengths in axes])

    def _log_gaussians(self, xp: Any, i: int, y: Any) -> Any:
        offsets = nearest_image(y - self.centres[i], 0, self.circles.period(i))
        return -((offsets / self.widths[i]) ** 2) / 2 - xp.log(self.widths[i] * math.tau**0.5)


def distances(a: Lattice, b: Lattice) -> Float[np.ndarray, "*batch"]:
    """In L1, on a's grid and on the host. Mass that b has off that grid counts in full."""
    (a, b), gaps = jax.device_get((a, b)), np.empty(a.batch)
    with np.errstate(all="ignore"):
        for own, indices in _stretches(a, np.ndindex(a.batch)):
            ys, volumes = own.grid(2 if len(a.shape) == 1 else 1, np)
            ours = own.gaussians_at(ys, np)
            for other, common in _stretches(b, indices):
                theirs = other.gaussians_at(ys, np)
                for i in common:
                    gap = volumes * (along_each(ours, a.table[i]) - along_each(theirs, b.table[i]))
                    gaps[i] = np.abs(gap).sum() + abs(gap.sum())
    return gaps


def _stretches(stack: Lattice, indices: Iterable[_Index]) -> Iterator[tuple[Lattice, list[_Index]]]:
    """Each run of members that differ only in their weights, since a box seldom moves."""

    def axes(index: _Index) -> list[bytes]:
        return [axis[index].tobytes() for axis in stack.centres + stack.widths]

    for _, run in groupby(indices, axes):
        members = list(run)
        yield jax.tree.map(itemgetter(members[0]), stack), members


def along(i: int, matrix: Float[Any, "m n"], values: Any) -> Any:
    """The matrix applied along axis i, as one product with no transposing."""
    shape = (*values.shape[:i], len(matrix), *values.shape[i + 1 :])
    if i == 0:
        return (matrix @ values.reshape(len(values), -1)).reshape(shape)
    if i == values.ndim - 1:
        return (values.reshape(-1, values.shape[-1]) @ matrix.T).reshape(shape)
    blocks = values.reshape(math.prod(shape[:i]), values.shape[i], -1)
    xp = np if isinstance(blocks, np.ndarray) else jnp
    return (xp.broadcast_to(matrix, (len(blocks), *matrix.shape)) @ blocks).reshape(shape)


def along_each(matrices: Sequence[Float[Any, "_ _"]], values: Any) -> Any:
    for i, matrix in enumerate(matrices):
        values = along(i, matrix, values)
    return values


def outer(vectors: Sequence[Float[Any, " _"]]) -> Any:
    return reduce(lambda product, vector: product[..., None] * vector, vectors)


AnyMixture = Gaussians | Lattice


def circles_of(mixture: AnyMixture) -> Circles:
    return mixture.circles if isinstance(mixture, Lattice) else Circles()
