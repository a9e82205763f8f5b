"""The times on which steps must land, so that nothing in a drive is stepped over."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._density.gaussians import Gaussians
from .._ground.backend import (
    AnyArray,
    Namespace,
    cholesky,
    choose,
    constant,
    count_up_to,
    inverse,
    least_from_here,
    namespace,
    scan,
)
from .._model.features import Watch
from .._model.operator import Operator

_SAMPLES = 4096  # over the span, to find where a drive turns; pulses are found by bounds
Time = Float[AnyArray, ""]


class Stops(NamedTuple):
    tables: tuple[Float[AnyArray, " _"], ...] = ()  # each is sorted, and ends in infinity
    watch: Watch | None = None  # whose times may be too many for a table

    def __bool__(self) -> bool:
        return bool(self.tables) or self.watch is not None

    def watched(self, xp: Namespace, t: Time, known: Any = -np.inf) -> Time:
        """Return the watch's next time."""
        if self.watch is None:
            return np.float64(np.inf)
        return self.watch.after(*constant(xp, (t, known)))

    def differentiable(self, feature: Time) -> Time:
        """Return the watch's time, with its derivative if the formula switches there."""
        return feature if self.watch is None else self.watch.differentiable(feature)

    def listed(self, xp: Namespace, t: Time, stop: Time) -> Time:
        """Return the tables' next time, or `stop` if that comes sooner."""
        for table in self.tables:
            ahead = xp.asarray(table)[count_up_to(*constant(xp, (table, t)))]
            stop = choose(xp, ahead < stop, ahead, stop)
        return stop

    def first(self, t: Time, count: int) -> Float[AnyArray, " count"]:
        """Return so many of those that follow t."""
        xp = namespace(self, t)

        def following(t: Time, _: Any) -> tuple[Time, Time]:
            return (self.listed(xp, t, self.differentiable(self.watched(xp, t))),) * 2

        return scan(xp, following, t, np.arange(count))[1]


def stops_of(operator: Operator, mixture: Gaussians, t0: Time, t1: Time) -> Stops:
    """Return where signals break, where the formula has a feature, and where the drive turns."""
    breaks, xp = operator.break_tables(), namespace(operator, mixture, t0, t1)
    if not operator.driven:
        return Stops(breaks)
    varied, (operator, mixture, t0, t1) = operator, constant(xp, (operator, mixture, t0, t1))
    factor = cholesky(xp, mixture.cov)
    generic = np.sqrt(np.arange(2, operator.size + 2) / (operator.size + 2))
    x, along = mixture.mean + factor @ generic, generic @ inverse(xp, factor)
    times = t0 + (t1 - t0) * np.linspace(0, 1, _SAMPLES)
    drift, noise = (
        xp.tensordot(along, each[..., 0], 1) for each in operator.fields()(times, x[:, None])
    )
    values = xp.broadcast_to(drift + (noise**2).sum(axis=0) / 2, times.shape)
    if operator.has_rates:  # at a state in which no reactant is lacking
        rates = operator.rate_fields()(times, (x + 1.3 * operator.integers)[:, None])[0][..., 0]
        values = values + np.sqrt(np.arange(2, len(rates) + 2)) @ xp.nan_to_num(rates)
    values = xp.where(xp.isfinite(values), values, 0)
    changes = xp.diff(values)
    trends = xp.where(abs(changes) > 1e-11 * abs(values).max(), xp.sign(changes), 0)
    turns = xp.append(xp.where(trends[1:] != trends[:-1], times[1:-1], np.inf), np.inf)
    watch = Watch(varied, x, t1, t1 - t0)
    return Stops((*breaks, least_from_here(xp, turns)), watch if watch.is_needed else None)
