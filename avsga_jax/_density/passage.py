"""The result of `first_passage`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._ground.checks import as_floats, is_traced, suggest, under_trace
from .._ground.errors import warn
from .._model.sde import SDE
from .density import as_verdict
from .describe import Columns, Described
from .hazards import Hazards
from .lattice import Size
from .stack import Numbers

_UNSURE = 10  # times tol, in a mean's relative error, past which reading it gives a warning


class Passage(Described):
    """When the process is first absorbed, and at which of its `ends`.

    An `end` is a name such as `"x.high"`, or `"high"` if only one variable absorbs. `None` is all
    of them together. `error` is the estimated L1 error of `pdf` over time, or the relative error of
    `mean` if that is larger; with a fixed size it is NaN.
    """

    _hazards: Hazards
    _t0: Float[Array, "*batch"]
    _tail: Float[Array, "*batch"]  # in the end the survival falls as t^(−1/this)
    _doubts: Float[Array, "*batch ends"]  # the relative error of each end's mean, and of theirs
    error: Float[Array, "*batch"]
    _ok: Bool[Array, "*batch"]
    _model: SDE | None
    ends: tuple[str, ...] = eqx.field(static=True)
    components: Size = eqx.field(static=True)
    _settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    @property
    def ok(self) -> bool | Bool[Array, "*batch"]:
        """Whether it was followed to its end, and met `tol` if the size was chosen."""
        return as_verdict(self._ok)

    def pdf(self, t: Numbers, end: str | None = None) -> Array:
        """The density of the time. An end's integrates to that end's probability."""
        return self._over_time(Hazards.pdf, t, end, np.inf)

    def cdf(self, t: Numbers, end: str | None = None) -> Array:
        """The probability of a passage there by the time t."""
        return self._over_time(Hazards.cdf, t, end, 1.0)

    def survival(self, t: Numbers) -> Array:
        """The probability of none by the time t."""
        t = self._check_times(t)
        return jnp.exp(jnp.minimum(self._each(lambda own, t0: own.at(t - t0)[1]), 0))

    def probability(self, end: str | None = None) -> Float[Array, "*batch"]:
        """That there is a passage there at all, or by `until`."""
        value = self._moment(0, end)
        return value + jax.lax.stop_gradient(jnp.clip(value, 0, 1) - value)

    def mean(self, end: str | None = None) -> Float[Array, "*batch"]:
        """The mean time on the model's clock, given a passage there."""
        return self._t0 + self._if_finite(1, end)

    def std(self, end: str | None = None) -> Float[Array, "*batch"]:
        """The standard deviation of the time, given a passage there."""
        return jnp.sqrt(self._if_finite(2, end))

    def _if_finite(self, order: int, end: str | None) -> Float[Array, "*batch"]:
        what, infinite = ("mean", "spread")[order - 1], is_infinite(order, self._tail)
        possible = self._moment(0, end) > 0
        if not is_traced(self):
            doubt = np.max(np.asarray(self._doubts)[..., self._column(end)])
            if np.any(infinite):
                warn(f"the {what} of this time is infinite, as its tail is heavy; give `until`")
            elif not np.all(possible) or (
                doubt > _UNSURE * dict(self._settings)["tol"] and self._ok.all()
            ):
                warn(f"a passage there is too rare for its {what} time to be known; tighten `tol`")
        return jnp.where(infinite, jnp.inf, jnp.where(possible, self._moment(order, end), jnp.nan))

    def _moment(self, order: int, end: str | None) -> Float[Array, "*batch"]:
        column = self._column(end)
        return self._each(lambda own, _: own.moments()[order, column])

    def _over_time(self, fn: Callable[..., Any], t: Numbers, end: str | None, most: float) -> Array:
        t = self._check_times(t)
        picks = (
            np.ones(len(self.ends)) if end is None else np.eye(len(self.ends))[self._column(end)]
        )
        return jnp.clip(self._each(lambda own, t0: fn(own, t - t0) @ picks), 0, most)

    def _check_times(self, t: Numbers) -> Array:
        times, until = as_floats(t, "t"), dict(self._settings).get("until")
        if until is not None and not is_traced(times, self._t0):
            later = np.asarray(times) - until > 1e-9 * (until - np.min(np.asarray(self._t0)))
            if np.any(later & np.isfinite(np.asarray(times))):
                warn(f"no passage after until = {until:g} is counted; for later times, raise that")
        return times

    def _each(self, fn: Callable[[Hazards, Any], Any]) -> Array:
        """Mapped over the axes that `vmap` has put in front."""
        for _ in np.shape(self._t0):
            fn = jax.vmap(fn)
        parts = self._hazards, self._t0
        return jnp.asarray(fn(*(parts if under_trace(parts) else jax.device_get(parts))))

    def _column(self, end: str | None) -> int:
        return len(self.ends) if end is None else find_end(end, self.ends)

    def _figures(self) -> Float[np.ndarray, "3 ends"]:
        probability, mean, variance = jax.device_get(self._hazards).moments()
        found = np.stack([self._t0 + mean, np.sqrt(np.abs(variance))])
        found = np.where(is_infinite(np.array([[1], [2]]), np.asarray(self._tail)), np.inf, found)
        return np.vstack([probability.clip(0, 1), np.where(probability > 0, found, np.nan)])

    def _table(self) -> Columns:
        if np.ndim(self._t0):
            return {}
        figures = zip(("probability", "mean", "std"), self._figures(), strict=True)
        rows = len(self.ends) + (len(self.ends) > 1)
        return {"end": [*self.ends, "any"][:rows]} | {name: each[:rows] for name, each in figures}

    def _summary(self) -> dict[str, Any]:
        if is_traced(self) or np.ndim(self._t0):
            return {"ends": self.ends, "ok": self.ok}
        probability, mean, _ = self._figures()
        return {
            "ends": self.ends,
            "probability": probability[:-1],
            "mean": mean[-1],
            "error": None if np.isnan(self.error) else f"{self.error:.2g}",
            "ok": self.ok,
        }


def is_infinite(order: Any, tail: Any) -> Any:
    """Whether that moment is, with a margin for a tail that was measured."""
    return order * tail > 0.98


def find_end(end: Any, ends: tuple[str, ...]) -> int:
    names = {name: i for i, name in enumerate(ends)}
    if len({name.rpartition(".")[0] for name in ends}) == 1:
        names |= {name.rpartition(".")[2]: i for name, i in names.items()}
    if not isinstance(end, str) or end not in names:
        raise ValueError(f"there is no absorbing end {end!r}{suggest(end, names)}")
    return names[end]
