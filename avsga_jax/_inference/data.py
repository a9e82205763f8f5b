"""Series and samples, checked with messages that name the row, and how their values are seen."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int

from .._density.gaussians import Gaussians
from .._ground.backend import namespace
from .._ground.batches import extended, round_length
from .._ground.checks import (
    as_floats,
    check_increasing,
    check_number,
    is_traced,
    suggest,
)
from .._ground.tracing import select, stop_gradient
from .._math.quadrature import hermite_rule
from .._math.triangular import cholesky, product
from .._model.coordinates import Coordinates
from .._model.counts import NO_END
from .._model.operator import Operator
from .._model.reach import count_ends
from .._model.sde import SDE

_THINNEST = 1e-8  # the share of its variance that an exact observation leaves to a component
_NODES, _WEIGHTS = (table.ravel() for table in hermite_rule(1, 15))


class Series(NamedTuple):
    """One series or several, end to end."""

    ts: Float[Array, " T"]
    xs: Float[Array, "T columns"]
    rows: Int[np.ndarray, " T"]  # within its own series, so 0 marks a beginning

    @classmethod
    def of(cls, ts: Any, xs: Any) -> "Series":
        several = cls.is_list(ts)
        if several and (not hasattr(xs, "__len__") or len(xs) != len(ts)):
            raise ValueError(f"ts holds {len(ts)} series, so xs must be a list of {len(ts)} too")
        pairs = zip(ts, xs, strict=True) if several else [(ts, xs)]
        parts = [_one(*pair, f"[{i}]" if several else "") for i, pair in enumerate(pairs)]
        if len({values.shape[1] for _, values in parts}) > 1:
            raise ValueError("the series differ in their number of columns; mark gaps with NaN")
        xp = namespace(parts)
        rows = np.concatenate([np.arange(len(times)) for times, _ in parts])
        times, values = (xp.concatenate(each) for each in zip(*parts, strict=True))
        return cls(times, values, rows)

    @staticmethod
    def is_list(ts: Any) -> bool:
        return isinstance(ts, list | tuple) and len(ts) > 0 and as_floats(ts[0], "ts").ndim > 0

    def place(self, index: int) -> str:
        beginnings = np.asarray(self.rows) == 0
        series = f" of series {np.sum(beginnings[: index + 1]) - 1}" if sum(beginnings) > 1 else ""
        return f"row {self.rows[index]}{series}"

    def padded(self) -> "Series":
        """To a round length, by rows that take no time and show nothing."""
        length = round_length(len(self.ts))
        rows, xs = (
            extended(each, length, constant_values=fill)
            for each, fill in ((self.rows, 1), (self.xs, np.nan))
        )
        return Series(extended(self.ts, length), xs, rows)

    def pairs(self) -> tuple[Any, Any, Any]:
        """Each complete row with the complete row before it, and whether that pair counts."""
        xp = namespace(self.xs)
        index, complete = np.arange(len(self.rows)), ~xp.isnan(self.xs).any(axis=1)
        before = xp.maximum.accumulate(xp.where(complete, index, -1))[:-1]
        after, counts = index[1:], complete[1:] & (before >= (index - self.rows)[1:])
        if xp is np:
            return before[counts], after[counts], counts[counts]
        stand_in = jnp.where(counts, index[:-1], jnp.argmax(counts))
        return before[stand_in], stand_in + 1, counts

    def check_span(self, operator: Operator) -> None:
        if not is_traced(self.ts):
            operator.check_span(self.ts.min(), self.ts.max())


def _one(ts: Any, xs: Any, which: str) -> tuple[Any, Any]:
    ts, xs = check_increasing(ts, f"ts{which}"), as_table(xs, f"xs{which}")
    if len(xs) != len(ts):
        raise ValueError(
            f"ts{which} has {len(ts)} times but xs{which} has {len(xs)} rows; "
            "give one row for each time, with a column for each variable"
        )
    return ts, xs


def as_table(values: Any, what: str) -> Float[Array, "rows columns"]:
    table = as_floats(values, what)
    if table.ndim not in (1, 2) or 0 in table.shape[1:]:
        raise ValueError(f"{what} must have shape (rows,) or (rows, columns), not {table.shape}")
    table = table[:, None] if table.ndim == 1 else table
    if not is_traced(table) and np.isinf(table).any():
        row = np.isinf(table).any(axis=1).argmax()
        raise ValueError(f"row {row} of {what} is infinite; mark a missing value with NaN")
    return table


def check_domain(operator: Operator, most_angles: int = 0) -> None:
    """Moving Gaussians, on which these likelihoods rest, follow no wall."""
    geometry = operator.geometry
    if operator.has_rates or geometry.integers:
        raise ValueError(
            f"this likelihood cannot follow {operator.special} without `observe`; give that and "
            "`start`, with an error of 0 for a count that is exact"
        )
    if geometry.exits or geometry.floats:
        raise ValueError(
            f"this likelihood cannot follow {operator.special}; fit a model without it, if the "
            "data keep clear of that end"
        )
    if len(geometry.periodic) > most_angles:
        raise ValueError(
            "periodic variables, up to three, are only for a series that is seen whole and without "
            "error; unwrap the data, as by np.unwrap, and take them out of `periodic` and `domain`"
        )


def check_columns(columns: int, names: Sequence[str]) -> None:
    if columns != len(names):
        raise ValueError(
            f"the data have {columns} column(s) for {len(names)} observed variable(s) "
            f"({', '.join(names)}); `observe` says which of the model's variables are seen"
        )


def first_outside(
    xs: Float[Array, "rows columns"], operator: Operator, variables: Sequence[int | None]
) -> tuple[int, str] | None:
    """A row that is not strictly inside the domain, and why. A column of None may be anywhere."""
    if is_traced(xs):
        return None
    for column, i in zip(np.asarray(xs).T, variables, strict=True):
        low, high = (-np.inf, np.inf) if i is None else operator.coordinates.bounds[i]
        if i is not None and operator.integers[i]:
            for row in np.flatnonzero(column % 1 > 0).tolist():
                return row, (
                    f"has {operator.names[i]} = {column[row]:g}, but that is an integer; round it, "
                    "or give `observe` an error for it"
                )
            if not is_traced(ends := count_ends(operator)[i]):
                low, high = np.where(abs(ends) < NO_END, ends, [-np.inf, np.inf])
                low, high = low - 1, high + 1
        if i is not None and (wrong := np.flatnonzero((column <= low) | (column >= high))).size:
            return int(wrong[0]), (
                f"has {operator.names[i]} = {column[wrong[0]]:g}, which is not inside the domain "
                f"({low:g}, {high:g}); set it to NaN, or give `observe` an error for it"
            )
    return None


class Observation(eqx.Module):
    """The seen variables in the model's order, each with a number or a parameter as its error."""

    variables: tuple[int, ...] = eqx.field(static=True)
    errors: tuple[Any, ...]  # an array, a parameter's name, or None for an exact value

    @classmethod
    def of(cls, observe: Mapping[str, Any] | None, operator: Operator) -> Self:
        names = operator.names
        observe = dict.fromkeys(names, 0) if observe is None else observe
        if not isinstance(observe, Mapping) or not observe:
            raise TypeError(f"observe must be {{variable: sd}}, not {observe!r:.60}")
        for name in observe:
            if name not in names:
                raise ValueError(f"observe: there is no variable {name!r}{suggest(name, names)}")
        seen = [name for name in names if name in observe]
        errors = [_read_error(observe[name], name, operator.model) for name in seen]
        return cls(tuple(map(names.index, seen)), tuple(errors))

    @property
    def exact(self) -> list[int | None]:
        """For each column, its variable if that is seen without error."""
        return [
            i if sd is None else None for i, sd in zip(self.variables, self.errors, strict=True)
        ]

    def update(
        self, model: SDE, coordinates: Coordinates, mixture: Gaussians, row: Float[Array, " C"]
    ) -> tuple[Gaussians, Float[Array, ""], Float[Array, " C"]]:
        """The mixture given a row, the row's log density, and each value's conditional cdf."""
        total, cdfs = jnp.zeros(()), []
        for value, i, sd in zip(row, self.variables, self.errors, strict=True):
            sd = jnp.abs(model.params[sd]) if isinstance(sd, str) else sd
            own, there = coordinates.select([i]), ~jnp.isnan(value)
            value = jnp.where(there, value, stop_gradient(own.to_user(mixture.mean[i, None])[0]))
            spreads = jnp.linalg.norm(mixture.factors[:, i], axis=-1)
            sight = jax.vmap(partial(_sight, own, value, sd))(mixture.means[:, i], spreads)
            log = logsumexp(mixture.log_weights + sight.log)
            cdfs.append(jnp.where(there, mixture.weights @ sight.cdf, jnp.nan))
            mixture = select(there, _conditioned(mixture, i, spreads, sight, log), mixture)
            total += jnp.where(there, log, 0)
        return mixture, total, stop_gradient(jnp.stack(cdfs))


def _read_error(sd: Any, name: str, model: SDE) -> Any:
    if isinstance(sd, str):
        if sd not in model.params:
            tail = suggest(sd, model.params)
            raise ValueError(f"observe[{name!r}]: the model has no parameter {sd!r}{tail}")
        check_number(model.params[sd], f"the parameter {sd!r}")
        return sd
    sd = check_number(sd, f"observe[{name!r}]")
    if is_traced(sd) or sd > 0:
        return sd
    if sd < 0:
        raise ValueError(f"observe[{name!r}] is a standard deviation, so it cannot be {sd:g}")
    return None


class _Sight(NamedTuple):
    """One value against one component, whose variable is standard normal before it."""

    log: Float[Array, "*K"]
    cdf: Float[Array, "*K"]
    mean: Float[Array, "*K"]
    variance: Float[Array, "*K"]


def _sight(
    own: Coordinates, value: Array, sd: Array | None, centre: Array, spread: Array
) -> _Sight:
    if sd is None:
        y = own.from_user(value[None])
        z = (y[0] - centre) / spread
        return _Sight(norm.logpdf(z) - jnp.log(spread) - own.log_slope(y)[0], ndtr(z), z, 0 * z)

    def shown(z: Array) -> Array:
        return own.to_user((centre + spread * z)[..., None])[..., 0]

    def along_tangent(at: Array) -> _Sight:
        x, slope = jax.jvp(shown, (at,), (jnp.ones(()),))
        width = jnp.hypot(slope, sd)
        z = (value - x + slope * at) / width
        return _Sight(
            norm.logpdf(z) - jnp.log(width), ndtr(z), z * slope / width, (sd / width) ** 2
        )

    if own.is_identity:
        return along_tangent(jnp.zeros(()))

    # A bounded variable: find the mode by Gauss–Newton steps, and integrate about it.
    def closer(z: Array, _: None) -> tuple[Array, None]:
        return z + jnp.clip(along_tangent(z).mean - z, -1 / spread, 1 / spread), None

    near = along_tangent(stop_gradient(jax.lax.scan(closer, jnp.zeros(()), length=12)[0]))
    zs = near.mean + jnp.sqrt(near.variance) * _NODES
    logs = (
        np.log(_WEIGHTS) - norm.logpdf(_NODES) + norm.logpdf(zs) + norm.logpdf(value, shown(zs), sd)
    )
    shares = jax.nn.softmax(logs)
    mean = shares @ zs
    log = logsumexp(logs) + jnp.log(near.variance) / 2
    return _Sight(log, near.cdf, mean, shares @ (zs - mean) ** 2)


def _conditioned(
    mixture: Gaussians, i: int, spreads: Float[Array, " K"], sight: _Sight, log: Array
) -> Gaussians:
    """Kalman's update of each component: the other variables follow number i by regression."""
    axes = mixture.factors[:, i] / spreads[:, None]
    lost = 1 - jnp.maximum(sight.variance, _THINNEST)
    left = jnp.eye(axes.shape[1]) - lost[:, None, None] * axes[:, None] * axes[..., None]
    return Gaussians(
        mixture.log_weights + sight.log - log,
        mixture.means + sight.mean[:, None] * jnp.sum(mixture.factors * axes[:, None], axis=-1),
        product(mixture.factors, cholesky(left)),
    )
