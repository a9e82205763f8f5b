"""What a filter and a fit give back."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._density.describe import Columns, Described, text_table
from .._density.solution import Solution
from .._model.sde import SDE
from .parameters import flattened, labels_of
from .profiles import Profiles

if TYPE_CHECKING:
    import pandas as pd


class Filtered(Solution):
    """The density of the state after each observation, and the `loglik` of them all."""

    loglik: Float[Array, "*batch"]

    def __init__(self, *arguments: Any, loglik: Float[Array, "*batch"]) -> None:
        super().__init__(*arguments)
        self.loglik = loglik

    def _summary(self) -> dict[str, Any]:
        return super()._summary() | {"loglik": self.loglik}


class Fit(Described):
    """A maximum-likelihood fit.

    Attributes:
        params: the estimates of the free parameters, by name.
        stderr: their standard errors; infinite for those that the data cannot tell apart.
        cov: their covariance, in the order of `free` and on the natural scale.
        loglik: the log-likelihood at the estimates.
        residuals: each observation's place in its predicted distribution, between 0 and 1. For
            the right model they are independent and uniform. Empty if `observe` is a function.
        names: the observed variables, one for each column of the residuals.
        model: the model with the estimates in it.
        ok: whether the fit converged, told all parameters apart and met `tol`.
        message: what is wrong if it is not ok, and otherwise empty.
        components: the size that the likelihood was found to need.
    """

    params: dict[str, Any]
    stderr: dict[str, Any]
    cov: Float[np.ndarray, "p p"]
    loglik: float
    residuals: Float[np.ndarray, "*rows"]
    names: tuple[str, ...] = eqx.field(static=True)
    model: SDE
    ok: bool
    message: str = eqx.field(static=True)
    components: int | tuple[int, ...] = eqx.field(static=True)
    _settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    _profiles: Profiles | None = eqx.field(static=True)

    def __init__(self, _profiles: Profiles | None = None, **fields: Any) -> None:
        self._profiles = _profiles
        for name, value in fields.items():
            setattr(self, name, value)

    @property
    def observations(self) -> int:
        """The number of rows that count in the likelihood."""
        if not self.names:
            return len(self.residuals)
        return int((~np.isnan(self.residuals.reshape(len(self.residuals), -1))).any(axis=1).sum())

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Lower is better."""
        return 2 * len(self.cov) - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. Lower is better."""
        return len(self.cov) * float(np.log(self.observations)) - 2 * self.loglik

    def summary(self) -> str:
        """A table of the estimates, with the figures of merit and any complaint."""
        merit = (
            f"log-likelihood {self.loglik:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}, "
            f"from {self.observations} observations"
        )
        verdict = [] if self.ok else [f"NOT OK: {self.message}"]
        return "\n".join([text_table(self._table()), merit, *verdict])

    def to_pandas(self) -> "pd.DataFrame":
        """The `estimate` and `stderr` of each free parameter, or of each entry of an array."""
        import pandas as pd

        columns = {"estimate": self._numbers(self.params), "stderr": self._numbers(self.stderr)}
        return pd.DataFrame(columns, pd.Index(labels_of(self.params), name="parameter"))

    def profile(
        self, name: str, values: ArrayLike | None = None
    ) -> tuple[Float[np.ndarray, " V"], Float[np.ndarray, " V"]]:
        """Return values of one parameter, and at each the log-likelihood maximised over the others.

        By default the values span three standard errors on each side, as the profile measures
        them. An entry of an array is named as in `"w[2]"`. Where no solve succeeds, the
        log-likelihood is −inf.
        """
        return self._with_data().curve(name, values)

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """Return the profile-likelihood interval `(low, high)` of one parameter.

        A side that does not close is infinite, or 0 for the low side of a positive parameter.
        """
        return self._with_data().interval(name, level)

    def _with_data(self) -> Profiles:
        if self._profiles is None:
            raise ValueError(
                "a fit that was loaded or copied has no data, which a profile needs; fit its "
                "`model` to the data again"
            )
        return self._profiles

    def _numbers(self, values: dict[str, Any]) -> Float[np.ndarray, " p"]:
        return np.concatenate([flattened(values[name]) for name in self.params])

    def __str__(self) -> str:
        return self.summary()

    def _summary(self) -> dict[str, Any]:
        numbers = {name: value for name, value in self.params.items() if np.isscalar(value)}
        return numbers | {"loglik": f"{self.loglik:.3f}", "ok": self.ok}

    def _table(self) -> Columns:
        def shown(value: Any) -> Any:
            return value if np.isscalar(value) or eqx.is_array(value) else flattened(value)

        return {
            "parameter": list(self.params),
            "estimate": [shown(value) for value in self.params.values()],
            "stderr": [shown(value) for value in self.stderr.values()],
        }
