"""A Gaussian mixture on a product of axes, which is quick to use even with a million components."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from operator import itemgetter
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._ground.backend import AnyArray, Namespace, constant, namespace, special
from .._ground.batches import flattened, piece_length
from .._ground.host import changes, hosted, in_pieces
from .._model.coordinates import Circles, Frame, nearest_image
from .._model.counts import Lift
from .gaussians import Gaussians
from .lifted import is_exact, selected

Vectors = Sequence[Float[AnyArray, " _"]]

WEIGHTLESS = 1e-300  # of Gaussians that only fill up a shape; unlike 0, it has a logarithm


class Lattice(eqx.Module):
    """`P = Σ table[a, b, …] N(y₀; centres[0][a], widths[0][a]²) N(y₁; …) …`.

    It stands in for `Gaussians`. Results stack it along leading axes. In a stack that `runs` gives,
    only the table has such an axis.

    An integer's values lie whole steps from its `origin`. Along its axis a Gaussian with next to no
    width stands for one value, and wider ones give the probabilities by their heights. If totals
    are conserved, the axes are those of z, and the variables are `lift · z`.
    """

    table: Float[AnyArray, "..."]
    centres: tuple[Float[AnyArray, "*batch _"], ...]
    widths: tuple[Float[AnyArray, "*batch _"], ...]
    # A reflecting wall is infinitely far in y, so between it and these the density is level in x.
    limits: Float[AnyArray, "*batch N 2"]
    sites: tuple[int, ...] = eqx.field(static=True, default=())  # of the lattice that was solved on
    circles: Circles = eqx.field(static=True, default=Circles())  # round which Gaussians wrap
    integers: tuple[int, ...] = eqx.field(static=True, default=())  # those axes
    origin: Float[AnyArray, "*batch N"] | None = None
    lift: Lift | None = eqx.field(static=True, default=None)

    @classmethod
    @hosted
    def of(cls, single: Gaussians) -> Self:
        """Return a mixture in one variable as a lattice."""
        limits = np.broadcast_to([[-1e300, 1e300]], (*single.batch, 1, 2))
        return cls(single.weights, (single.means[..., 0],), (single.factors[..., 0, 0],), limits)

    @property
    def batch(self) -> tuple[int, ...]:
        return self.table.shape[: -len(self.centres)]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.table.shape[-len(self.centres) :]

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    @hosted
    def weights(self) -> Float[AnyArray, "*batch K"]:
        return self.table.reshape(*self.batch, self.count)

    @hosted
    def expanded(self) -> Gaussians:
        """Return the mixture with each component written out."""
        xp, places = namespace(self), np.indices(self.shape).reshape(len(self.shape), -1)
        means, widths = (
            xp.stack([axis[..., i] for axis, i in zip(axes, places, strict=True)], axis=-1)
            for axes in (self.centres, self.widths)
        )
        return Gaussians(xp.log(self.weights), means, widths[..., None] * np.eye(len(places)))

    @hosted
    def select(self, kept: tuple[int, ...]) -> Self:
        """Return the marginal of these variables."""
        centres, widths = (tuple(axes[i] for i in kept) for axes in (self.centres, self.widths))
        integers = tuple(k for k, i in enumerate(kept) if i in self.integers)
        sites = self.sites and tuple(self.sites[i] for i in kept)
        origin = self.origin[..., kept] if integers else None  # type: ignore[index]
        shared = self.limits[..., kept, :], sites, self.circles.select(kept), integers, origin
        own = type(self)(summed(self, kept), centres, widths, *shared)
        return replace(own, **selected(self, kept)) if self.lift and integers else own

    def lifted(self, z: Float[AnyArray, "*P N"]) -> Float[AnyArray, "*P N"]:
        return z if self.lift is None else z @ np.array(self.lift).T

    def variables_at(self, z: Float[AnyArray, "*P N"]) -> Float[AnyArray, "*P N"]:
        """Return the variables at a `rounded` place along the axes. Integers are exactly whole."""
        xp, whole = namespace(z), integers_of(self, z.shape[-1])
        return xp.where(whole, xp.round(self.lifted(z)), z) if self.integers else z

    @hosted
    def unrounded(self) -> Self:
        """Return the density along the axes whose rounding gives the integers' probabilities."""
        xp, widths = namespace(self), list(self.widths)
        for i in self.integers:
            widths[i] = xp.sqrt(xp.maximum(widths[i] ** 2 - 1 / 12, 1e-12))
        return replace(self, widths=tuple(widths), integers=(), origin=None, lift=None)

    def rounded(self, z: Float[AnyArray, "*P N"]) -> Float[AnyArray, "*P N"]:
        """Return the nearest place along the axes at which each integer has a value."""
        if self.origin is None:
            return z
        xp = namespace(self, z)
        nearest = self.origin + xp.floor(z - self.origin + 0.5)
        return xp.where(integers_of(self, z.shape[-1]), nearest, z)

    @hosted
    def padded(self, shape: Sequence[int], sites: tuple[int, ...]) -> Self:
        """Return it with weightless Gaussians that continue each axis. An angle's middle stays."""
        xp, batch, centres, widths = namespace(self), [(0, 0)] * len(self.batch), [], []
        extras = [(n // 2, n - n // 2) for n in np.subtract(shape, self.shape).tolist()]
        for (before, after), own, width in zip(extras, self.centres, self.widths, strict=True):
            steps = xp.diff(own, axis=-1) if own.shape[-1] > 1 else xp.ones_like(own)
            low = own[..., :1] - steps[..., :1] * np.arange(before, 0, -1)
            high = own[..., -1:] + steps[..., -1:] * np.arange(1, after + 1)
            centres.append(xp.concatenate([low, own, high], axis=-1))
            widths.append(xp.pad(width, [*batch, (before, after)], mode="edge"))
        table = xp.pad(self.table, batch + extras, constant_values=WEIGHTLESS)
        return replace(self, table=table, centres=tuple(centres), widths=tuple(widths), sites=sites)

    @hosted
    def shrunk(self, y: Float[AnyArray, " N"], scale: float) -> Self:
        """Return the mixture scaled about the point y."""
        centres = tuple(y[i] + scale * (each - y[i]) for i, each in enumerate(self.centres))
        widths = tuple(scale * each for each in self.widths)
        return replace(self, centres=centres, widths=widths)

    @hosted
    def matched(self) -> Self:
        """Replace each Gaussian that wraps by a plain one of the same mean and variance."""
        xp, centres, widths = namespace(self), list(self.centres), list(self.widths)
        for i, ends in enumerate(self.circles.bounds):
            if ends is not None:
                middle, period = sum(ends) / 2, self.circles.period(i)
                offset = nearest_image(centres[i], middle, period) - middle
                # The share that lies past the nearer end comes back a period away.
                z = (xp.abs(offset) - period / 2) / widths[i]
                past = special(xp).ndtr(z)
                overlap = 2 * period * widths[i] * xp.exp(-(z**2) / 2) / math.tau**0.5
                centres[i] = middle + offset - xp.sign(offset) * period * past
                widths[i] = xp.sqrt(widths[i] ** 2 + period**2 * past * (1 - past) - overlap)
        return replace(self, centres=tuple(centres), widths=tuple(widths), circles=Circles())

    @hosted
    def unrolled(self) -> Gaussians:
        """Return one periodic variable on the line, as three periods that hold a third each."""
        xp, (logs, means, factors) = namespace(self), self.expanded()
        images = [self.circles.wrap(means) + turn * self.circles.period(0) for turn in (-1, 0, 1)]
        return Gaussians(
            xp.tile(logs, 3) - math.log(3), xp.concatenate(images, -2), xp.tile(factors, (3, 1, 1))
        )

    @hosted
    def stretched(self, shift: Float[AnyArray, " N"], scale: Float[AnyArray, " N"]) -> Self:
        """Return the mixture of `shift + scale·y`."""
        centres = tuple(shift[i] + scale[i] * each for i, each in enumerate(self.centres))
        widths = tuple(scale[i] * each for i, each in enumerate(self.widths))
        limits = (shift[:, None] + scale[:, None] * self.limits).clip(-1e300, 1e300)
        return replace(self, centres=centres, widths=widths, limits=limits, circles=Circles())

    @hosted
    def rough(self) -> Gaussians:
        """Return one Gaussian with each variable's mean and variance."""
        xp, means, variances = namespace(self), [], []
        for i, (centres, widths) in enumerate(zip(self.centres, self.widths, strict=True)):
            weights = summed(self, (i,))
            means.append(weights @ centres)
            variances.append(weights @ (widths**2 + (centres - means[i]) ** 2))
        squares = np.square(self.lift) if self.lift else np.eye(len(means))
        factor = xp.diag(xp.sqrt(squares @ xp.stack(variances)))
        return Gaussians(xp.zeros(1), self.lifted(xp.stack(means))[None], factor[None])

    @hosted
    def logpdf(self, y: Float[AnyArray, "*#points N"]) -> Float[AnyArray, "*#points"]:
        """Return the log density. For a stack from `runs`, y is `(..., 1, N)`."""
        xp, batch, shape = namespace(self, y), self.batch, self.shape

        def at(points: Float[AnyArray, "P N"]) -> Float[AnyArray, "P ..."]:
            total, scale = None, 0.0
            if self.integers:
                points = xp.where(integers_of(self, len(shape)), xp.floor(points + 0.5), points)
                points = points @ np.linalg.inv(self.lift).T if self.lift else points
                missed = (abs(points - self.rounded(points)) > 1e-5).any(axis=1, keepdims=True)
                scale = xp.where(missed, -np.inf, 0.0)
            for i in reversed(range(len(shape))):
                logs = log_gaussians(xp, self, i, points[:, i, None])
                top = constant(xp, logs.max(axis=1, keepdims=True))
                values, scale = xp.exp(logs - top), scale + top
                if total is None:
                    total = values @ self.table.reshape(-1, shape[i]).T
                else:
                    blocks = total.reshape(len(points), total.shape[1] // shape[i], shape[i])
                    total = xp.einsum("pab,pb->pa", blocks, values)
            return xp.log(total) + (
                xp.where(scale < -1e299, -np.inf, scale) if self.integers else scale
            )

        cost = self.table.size // shape[-1] + sum(shape)
        found = in_pieces(xp, at, y.reshape(math.prod(y.shape[:-1]), len(shape)), cost)
        return found.reshape(np.broadcast_shapes(y.shape[:-1], batch))

    def draw(self, key: PRNGKeyArray, n: int) -> Float[Array, "n N"]:
        pick_key, normal_key = jax.random.split(key)
        picks = jax.random.choice(pick_key, self.count, (n,), p=self.weights)
        z = jax.random.normal(normal_key, (len(self.shape), n), self.table.dtype)
        return self.placed(picks, z)

    def placed(self, picks: Int[Array, " n"], z: Float[Array, "N n"]) -> Float[Array, "n N"]:
        """Return the points z standard deviations from the centres of the picked components."""
        widths, places = self.unrounded().widths, jnp.unravel_index(picks, self.shape)
        rows = zip(self.centres, map(jnp.asarray, widths), places, z, strict=True)
        y = self.rounded(jnp.stack([c[i] + w[i] * each for c, w, i, each in rows], axis=1))
        return self.circles.wrap(self.variables_at(y))

    @hosted
    def on_grid(self, ys: Vectors, xp: Namespace = None) -> Float[AnyArray, "*grid"]:
        """Return the density on a product of points."""
        xp, values, first = xp or namespace(self, ys), self.table, len(self.batch)
        for i, y in enumerate(ys):
            values = along(first + i, xp.exp(log_gaussians(xp, self, i, y[:, None])), values)
        return values

    @hosted
    def grid(self, finer: int, offset: float = 0.5) -> tuple[Vectors, Float[AnyArray, "*grid"]]:
        """Return points along each axis, `finer` to each site, and the volume of each cell."""
        xp, ys, lengths = namespace(self), list[AnyArray](), list[AnyArray]()
        for i, centres in enumerate(self.centres):
            if i in self.integers:
                y, step = self._values(i, finer, offset)
                ys, lengths = [*ys, y], [*lengths, step + 0 * y]
                continue
            # The grid goes on for four sites past each end.
            u = (np.arange(-4 * finer, (len(centres) + 4) * finer) + offset) / finer - 0.5
            left = np.clip(u.astype(int), 0, len(centres) - 2)
            y = centres[left] + (u - left) * (centres[left + 1] - centres[left])
            length, period = xp.gradient(y), self.circles.period(i)
            if circle := self.circles[i]:
                length *= xp.abs(y - (centres[0] + centres[-1]) / 2) < period / 2
                y = nearest_image(y, sum(circle) / 2, period)
            ys.append(y)
            lengths.append(length)
        return ys, outer(lengths)

    def _values(self, i: int, finer: int, offset: float) -> tuple[Float[AnyArray, " P"], AnyArray]:
        """Return an integer's values, or an even choice of them, and the step between two."""
        xp, centres, width = namespace(self), self.centres[i], self.widths[i][0]
        if xp is np and not width > 0.01:
            return centres, 1
        origin = self.origin[i]  # type: ignore[index]
        first = origin + xp.round(centres[0] - 4 * width - origin)
        values, count = xp.round(centres[-1] + 4 * width - first) + 1, finer * (len(centres) + 8)
        step = xp.ceil(values / count)
        count = int(min(count, values)) if xp is np else count
        return constant(xp, (first + step * np.arange(count) + xp.floor(offset * step), step))


AnyMixture = Gaussians | Lattice


def log_gaussians(xp: Namespace, lattice: Lattice, i: int, y: AnyArray) -> AnyArray:
    offsets, widths = y - lattice.centres[i], lattice.widths[i]
    if lattice.circles[i]:
        offsets = nearest_image(offsets, 0, lattice.circles.period(i))
    if i not in lattice.integers:
        return -0.5 * (offsets / widths) ** 2 - xp.log(widths * math.tau**0.5)
    exact = is_exact(widths)
    widths = xp.where(exact, 1, widths)
    heights = -0.5 * (offsets / widths) ** 2 - xp.log(widths * math.tau**0.5)
    return xp.where(exact, xp.where(abs(offsets) > 1e-3, -1e300, 0.0), heights)


def integers_of(mixture: AnyMixture, size: int) -> Bool[np.ndarray, " N"]:
    return np.isin(np.arange(size), mixture.integers if isinstance(mixture, Lattice) else ())


def summed(lattice: Lattice, kept: tuple[int, ...]) -> Float[AnyArray, "..."]:
    """Return the table of these variables, summed over the others."""
    table, axes = lattice.table, range(len(lattice.centres))
    return namespace(table).einsum(table, [..., *axes], [..., *kept])


@hosted
def marginal(mixture: AnyMixture, i: int) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the weights, centres and widths of the mixture along one axis."""
    if isinstance(mixture, Lattice):
        return summed(mixture, (i,)), mixture.centres[i], mixture.widths[i]
    widths = (mixture.factors[..., i, :] ** 2).sum(axis=-1) ** 0.5
    return mixture.weights, mixture.means[..., i], widths


def circles_of(mixture: AnyMixture) -> Circles:
    return mixture.circles if isinstance(mixture, Lattice) else Circles()


def runs(stack: Lattice, frame: Frame | None = None) -> Iterator[tuple[slice, Lattice]]:
    """Yield each run of a known stack's members that differ only in their weights.

    A box seldom moves, so the Gaussians of a run are evaluated once for many times.
    """
    axes = {name: getattr(stack, name) for name in ("centres", "widths", "limits", "origin")}
    firsts = changes((axes, frame))
    firsts[:: piece_length(np, stack.count // 16)] = True
    starts = np.flatnonzero(firsts).tolist()
    for run in map(slice, starts, [*starts[1:], None]):
        shared = jax.tree.map(itemgetter(run.start), axes)
        yield run, replace(stack, table=stack.table[run], **shared)


@hosted
def distances(a: Lattice, b: Lattice) -> Float[np.ndarray, "*batch"]:
    """Return the L1 distances of known stacks on a's grid. Mass of b off that grid counts fully."""
    batch, gaps = a.batch, []
    a, b = flattened((a, b), len(batch))
    for run, own in runs(a):
        ys, volumes = own.grid(2 if len(a.shape) == 1 else 1)
        ours = own.on_grid(ys)
        for part, other in runs(jax.tree.map(itemgetter(run), b)):
            gap = (volumes * (ours[part] - other.on_grid(ys))).reshape(-1, volumes.size)
            gaps.extend(np.abs(gap).sum(axis=1) + np.abs(gap.sum(axis=1)))
    return np.reshape(gaps, batch)


def along(i: int, matrix: Float[AnyArray, "m n"], values: AnyArray) -> AnyArray:
    """Apply the matrix along axis i, as one product with no transposing."""
    shape = (*values.shape[:i], matrix.shape[0], *values.shape[i + 1 :])
    if scipy.sparse.issparse(matrix):
        if not matrix.count_nonzero():
            return np.zeros(shape)
        rows = np.moveaxis(values, i, 0)
        rows = (matrix @ rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:])
        return np.ascontiguousarray(np.moveaxis(rows, 0, i))
    if i == 0:
        return (matrix @ values.reshape(len(values), -1)).reshape(shape)
    if i == values.ndim - 1:
        return (values.reshape(-1, values.shape[-1]) @ matrix.T).reshape(shape)
    blocks = values.reshape(math.prod(shape[:i]), values.shape[i], -1)
    if not isinstance(matrix, np.ndarray) or not isinstance(blocks, np.ndarray):
        matrix = jnp.broadcast_to(matrix, (len(blocks), *matrix.shape))  # or XLA would transpose
    return (matrix @ blocks).reshape(shape)


def along_each(matrices: Sequence[Float[AnyArray, "_ _"]], values: AnyArray) -> AnyArray:
    for i, matrix in enumerate(matrices):
        values = along(i, matrix, values)
    return values


def outer(vectors: Vectors) -> Float[AnyArray, "..."]:
    return reduce(lambda product, vector: product[..., None] * vector, vectors)
