"""The result of a solve: a density at each of the asked times."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self, overload

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._ground.backend import AnyArray, quietly, to_device
from .._ground.checks import is_traced, under_trace
from .._model.coordinates import Coordinates, Frame
from .._model.sde import SDE
from .density import Density, as_verdict
from .describe import Columns
from .lattice import AnyMixture
from .members import read_index, table, take
from .stack import Stack

if TYPE_CHECKING:
    import pandas as pd

_BY_TIME = ("ts", "defect", "error", "_gaussians", "_frame", "_survival", "_moment_error")


class Solution(Stack):
    """Densities at the times `ts`: `solution[i]` is one, and a slice is a shorter solution.

    `mean`, `cov`, `pdf` and the rest are as for a `Density`, with a leading axis for time. `error`
    is the estimated L1 error (NaN with a fixed size), `defect` the rate at which the mixture
    departs from the equation, and `method` the engine that ran.

    A sweep puts one more axis before all of these, and `result[b]` is the solution of member b.
    """

    ts: Float[Array, "*batch T"]
    defect: Float[Array, "*batch T"]
    error: Float[Array, "*batch T"]
    method: str = eqx.field(static=True)
    _survival: Float[Array, "*batch T"] | None  # None unless an end absorbs
    _ok: Bool[Array, "*batch"]
    _settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    def __init__(
        self,
        ts: Float[AnyArray, "*batch T"],
        gaussians: AnyMixture,
        coordinates: Coordinates,
        names: tuple[str, ...],
        model: SDE | None,
        method: str,
        defect: Float[AnyArray, "*batch T"],
        error: Float[AnyArray, "*batch T"],
        ok: AnyArray,
        settings: tuple[tuple[str, Any], ...] = (),
        *,
        frame: Frame | None = None,
        survival: Float[AnyArray, "*batch T"] | None = None,
        moment_error: AnyArray | None = None,
    ) -> None:
        self._gaussians, self._frame, self._survival, self._moment_error = to_device(
            (gaussians, frame, survival, moment_error)
        )
        self.ts, self.defect, self.error, self._ok = to_device((ts, defect, error, ok))
        self._coordinates, self._model = coordinates, model
        self.names, self.method, self._settings = tuple(names), method, settings

    @property
    def ok(self) -> bool | Bool[Array, "*batch"]:
        """Whether every time was reached, and `tol` met if the solver chose the size."""
        return as_verdict(self._ok)

    @property
    def survival(self) -> Float[Array, "*batch T"]:
        """The probability of not yet being absorbed. The densities are conditional on survival."""
        return jax.device_put(np.ones(self.ts.shape)) if self._survival is None else self._survival

    def __len__(self) -> int:
        return self._shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    @overload
    def __getitem__(self, index: slice) -> Self: ...
    @overload
    def __getitem__(self, index: ArrayLike) -> Any: ...
    def __getitem__(self, index: ArrayLike | slice) -> Any:
        picks = read_index(index, len(self))
        if len(self._shape) > 1:
            return take(self, picks)
        each = take({name: getattr(self, name) for name in _BY_TIME}, picks)
        if picks.ndim:
            return self._replace(**each)
        whole = each["_gaussians"], self._coordinates, self.names, each["ts"], self._model
        point = False
        if not under_trace(self, picks) and picks == 0 and len(self) > 1:
            point = not self._spreads(self[:2]._cov)[0].any()
        return Density(
            *whole, frame=each["_frame"], moment_error=each["_moment_error"], point=point
        )

    def to_pandas(self) -> "pd.DataFrame":
        """Return a table of means, spreads and error, with a row for each time and sweep member."""
        columns = {"t": self.ts} | self._moment_columns(self.mean, self._spreads(self.cov))
        columns |= {} if self._survival is None else {"survival": self.survival}
        return table(self._model, self._ok, columns | {"error": self.error})

    @quietly
    def _spreads(self, cov: AnyArray) -> Float[np.ndarray, "*batch T N"]:
        """Return the standard deviations, with 0 for the narrow mixture of a point start."""
        sd = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
        if self._shape[-1] > 1:
            sd[..., 0, :] *= ~(sd[..., 0, :] < 1e-8 * sd[..., 1, :]).all(axis=-1, keepdims=True)
        return sd

    def _table(self) -> Columns:
        """Return the moments at a few of the times, from the first to the last."""
        if self.ts.ndim > 1:
            return {}
        columns: dict[str, Any] = {"t": self.ts, "survival": self._survival}
        columns |= self._moment_columns(self._mean, self._spreads(self._cov))
        if not np.isnan(self.error).all():
            columns["L1 error"] = [f"{value:.1e}" for value in np.asarray(self.error)]
        rows = np.unique(np.linspace(0, len(self) - 1, min(len(self), 6)).round().astype(int))
        return {name: np.asarray(each)[rows] for name, each in columns.items() if each is not None}

    def _summary(self) -> dict[str, Any]:
        *members, times = self._shape
        estimated = not is_traced(self.error) and not np.isnan(self.error).all()
        counted = members and not is_traced(self._ok)
        return {
            "names": self.names,
            "members": "×".join(map(str, members)) or None,
            "times": times,
            "ts": None if members else self.ts,
            "survival": None if members else self._survival,
            "unsure": self._unsure,
            "components": self.components,
            "method": self.method,
            "error": f"{np.nanmax(self.error):.2g}" if estimated else None,
            "ok": f"{np.sum(np.asarray(self._ok))} of {self._ok.size}" if counted else self.ok,
        }
