"""The result of `first_passage`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._ground.backend import AnyArray, constant, namespace, to_device
from .._ground.checks import as_floats, is_traced, suggest
from .._ground.errors import warn
from .._ground.host import hosted, run_once
from .._model.sde import SDE
from .density import as_verdict
from .describe import Columns, Described
from .hazards import Hazards
from .members import Members, table
from .stack import Numbers

if TYPE_CHECKING:
    import pandas as pd


class Passage(Described, Members):
    """The distribution of the first-passage time, and of the end at which the process is absorbed.

    An `end` is a name such as `"x.high"`, or `"high"` if only one variable absorbs. `None` is all
    of them together. `error` is the estimated L1 error of `pdf` over time, or the relative error of
    `mean` if that is larger; with a fixed size it is NaN. A sweep puts one more axis before every
    value, and `result[b]` is the passage of member b.
    """

    _hazards: Hazards = eqx.field(converter=to_device)
    _t0: Float[Array, "*batch"] = eqx.field(converter=to_device)
    # At late times the survival falls as t^(−1/_tail).
    _tail: Float[Array, "*batch"] = eqx.field(converter=to_device)
    # The relative error of the mean time, for each end and for all ends together.
    _mean_errors: Float[Array, "*batch ends"] = eqx.field(converter=to_device)
    error: Float[AnyArray, "*batch"] = eqx.field(converter=to_device)
    _ok: Bool[AnyArray, "*batch"] = eqx.field(converter=to_device)
    _model: SDE | None
    ends: tuple[str, ...] = eqx.field(static=True)
    components: tuple[int, ...] = eqx.field(static=True)
    _settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    @property
    def ok(self) -> bool | Bool[Array, "*batch"]:
        """Whether the solve finished, and met `tol` if the solver chose the size."""
        return as_verdict(self._ok)

    def pdf(self, t: Numbers, end: str | None = None) -> Array:
        """Return the passage-time density. For one `end` it integrates to its `probability`."""
        return self._over_time(Hazards.pdf, t, end, np.inf)

    def cdf(self, t: Numbers, end: str | None = None) -> Array:
        """Return the probability of a passage at `end` by the time t."""
        return self._over_time(Hazards.cdf, t, end, 1.0)

    def survival(self, t: Numbers) -> Array:
        """Return the probability of no passage by the time t."""
        return to_device(self._each(_survival, self._check_times(t)))

    def probability(self, end: str | None = None) -> Float[Array, "*batch"]:
        """Return the probability of a passage at `end` at any time, or by `until` if it was set."""
        moments = self._each(_moments)[..., self._column(end)]
        return to_device(_figure(0, moments, self._t0, self._tail))

    def mean(self, end: str | None = None) -> Float[Array, "*batch"]:
        """Return the mean passage time, given a passage at `end`. It is not counted from `t0`."""
        return self._moment(1, end)

    def std(self, end: str | None = None) -> Float[Array, "*batch"]:
        """Return the standard deviation of the passage time, given a passage at `end`."""
        return self._moment(2, end)

    def to_pandas(self) -> "pd.DataFrame":
        """Return a table of the probability and the time's mean and spread, by sweep member."""
        figures, ends = self._figures(), [f" {end}" for end in self.ends]
        columns = {
            name + end: figures[order, ..., i]
            for i, end in enumerate([*ends, ""])
            for order, name in enumerate(("probability", "mean", "std"))
            if len(ends) > 1 or not end
        }
        return table(self._model, self._ok, columns | {"error": self.error})

    def _moment(self, order: int, end: str | None) -> Float[Array, "*batch"]:
        what, column = ("mean", "spread")[order - 1], self._column(end)
        moments = self._each(_moments)[..., column]
        if not is_traced(self, moments):
            ok = np.asarray(self._ok)
            rare = np.asarray(self._mean_errors)[..., column] > 10 * dict(self._settings)["tol"]
            if is_infinite(order, np.asarray(self._tail)).any():
                warn(f"the {what} of this time is infinite, as its tail is heavy; give `until`")
            elif np.any((moments[..., 0] <= 0) | (rare & ok)):
                warn(f"a passage there is too rare for its {what} time to be known; tighten `tol`")
        return to_device(_figure(order, moments, self._t0, self._tail))

    def _over_time(self, fn: Callable[..., Any], t: Numbers, end: str | None, most: float) -> Array:
        values = self._each(fn, self._check_times(t))
        values = values.sum(axis=-1) if end is None else values[..., self._column(end)]
        return to_device(values.clip(0, most))

    def _check_times(self, t: Numbers) -> AnyArray:
        times, until = as_floats(t, "t"), dict(self._settings).get("until")
        if until is not None and not is_traced(times, self._t0):
            later = np.asarray(times) - until > 1e-9 * (until - np.min(np.asarray(self._t0)))
            if np.any(later & np.isfinite(np.asarray(times))):
                warn(f"no passage after until = {until:g} is counted; for later times, raise that")
        return times

    def _each(self, fn: Callable[[Hazards, AnyArray], AnyArray], t: AnyArray = 0.0) -> AnyArray:
        """Return `fn(hazards, t − t0)` for each member, along the axes that `vmap` put in front."""
        cost = np.size(self._t0) * (20_000 + 20 * np.size(t))
        return run_once(cost, _for_members, fn, self._hazards, self._t0, t)

    def _column(self, end: str | None) -> int:
        return len(self.ends) if end is None else find_end(end, self.ends)

    def _figures(self) -> Float[np.ndarray, "3 *batch ends"]:
        """Return the probability, the mean and the standard deviation, with no warning."""
        moments = self._each(_moments).swapaxes(-1, -2)
        t0, tail = np.asarray(self._t0)[..., None], np.asarray(self._tail)[..., None]
        found = np.stack([_figure(order, moments, t0, tail) for order in range(3)])
        found[1:, ~(found[0] > 0)] = np.nan
        return found

    def _table(self) -> Columns:
        if np.ndim(self._t0):
            return {}
        figures = zip(("probability", "mean", "std"), self._figures(), strict=True)
        rows = len(self.ends) + (len(self.ends) > 1)
        return {"end": [*self.ends, "any"][:rows]} | {name: each[:rows] for name, each in figures}

    def _summary(self) -> dict[str, Any]:
        if np.ndim(self._t0):
            return {"ends": self.ends} | self._members_summary()
        if is_traced(self):
            return {"ends": self.ends, "ok": self.ok}
        probability, mean, _ = self._figures()
        return {
            "ends": self.ends,
            "probability": probability[:-1],
            "mean": mean[-1],
            "error": None if np.isnan(self.error) else f"{float(self.error):.2g}",
            "ok": self.ok,
        }


def _for_members(
    fn: Callable[..., AnyArray], hazards: Hazards, t0: AnyArray, t: AnyArray
) -> AnyArray:
    if not t0.ndim:
        return fn(hazards, t - t0)
    if is_traced(t0):
        return jax.vmap(lambda own, t0: _for_members(fn, own, t0, t))(hazards, t0)
    members = zip(*hazards, t0, strict=True)
    return np.stack([_for_members(fn, Hazards(*own), start, t) for *own, start in members])


def _moments(hazards: Hazards, _: AnyArray) -> Float[AnyArray, "3 ends"]:
    return hazards.moments()


def _survival(hazards: Hazards, t: Float[AnyArray, "*times"]) -> Float[AnyArray, "*times"]:
    xp = namespace(hazards, t)
    return xp.exp(xp.minimum(hazards.at(t)[1], 0))


@hosted
def _figure(
    order: int, moments: Float[AnyArray, "... 3"], t0: AnyArray, tail: AnyArray
) -> AnyArray:
    """Return the probability (order 0), the mean or the standard deviation, from `moments`."""
    xp, probability, value = namespace(moments, t0, tail), moments[..., 0], moments[..., order]
    if order == 0:
        return value + constant(xp, xp.clip(value, 0, 1) - value)
    value = xp.where(probability > 0, t0 + value if order == 1 else xp.sqrt(xp.abs(value)), xp.nan)
    return xp.where(is_infinite(order, tail), xp.inf, value)


def is_infinite(order: AnyArray, tail: AnyArray) -> AnyArray:
    """Return whether that moment is infinite, with a margin for a tail that was measured."""
    return order * tail > 0.98


def find_end(end: Any, ends: tuple[str, ...]) -> int:
    names = {name: i for i, name in enumerate(ends)}
    if len({name.rpartition(".")[0] for name in ends} - {""}) == 1:
        names |= {name.rpartition(".")[2]: i for name, i in names.items()}
    if len(meant := [name for name in ends if name.endswith(f".{end}")]) > 1:
        raise ValueError(f"the end {end!r} is ambiguous; write {' or '.join(map(repr, meant))}")
    if not isinstance(end, str) or end not in names:
        raise ValueError(f"there is no absorbing end {end!r}{suggest(end, names)}")
    return names[end]
