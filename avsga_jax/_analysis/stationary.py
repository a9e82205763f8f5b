"""`stationary`: the density that a model settles to."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._control.engine import Components
from .._control.results import Result, explain, report
from .._density.density import Density, as_verdict
from .._density.gaussians import Gaussians
from .._density.lattice import AnyMixture
from .._density.members import Members, table, take
from .._density.placing import check_start
from .._density.stack import Numbers, as_points
from .._density.start import Start, rough_mixture, start_size
from .._frozen.profile import circulation
from .._frozen.questions import EntropyProduction
from .._frozen.sizes import MOST_VARIABLES
from .._frozen.tails import Line
from .._ground.backend import AnyArray, namespace, quietly, to_device
from .._ground.checks import check_tol, is_traced, require_x64, under_trace
from .._ground.errors import SolveError
from .._ground.progress import progress_bar
from .._model.coordinates import Coordinates, Frame
from .._model.sde import SDE, count_variables
from .at_rest import ask, at_rest, check_lasts, with_guess
from .choice import check_method, engine_for, refined_stationary
from .gradient import with_checked_gradient
from .solve import Settings, check_size, lacks_molecules

if TYPE_CHECKING:
    import pandas as pd


class Stationary(Density, Members):
    """A stationary density, with its estimated L1 `error` and the `method` that found it.

    Its `t` is the time at which a driven model was frozen, and otherwise None. A sweep puts one
    more axis before every field, and `result[b]` is the density of member b.
    """

    error: Float[Array, ""]
    method: str = eqx.field(static=True)
    _ok: Bool[Array, ""]
    _settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    def __init__(
        self,
        gaussians: AnyMixture,
        coordinates: Coordinates,
        names: tuple[str, ...] | None,
        t: ArrayLike | None = None,
        model: SDE | None = None,
        *,
        method: str,
        error: ArrayLike,
        ok: ArrayLike,
        settings: tuple[tuple[str, Any], ...] = (),
        frame: Frame | None = None,
        moment_error: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            gaussians, coordinates, names, t, model, frame=frame, moment_error=moment_error
        )
        self.method, (self.error, self._ok) = method, to_device((error, ok))
        self._settings = settings

    @property
    def ok(self) -> bool | Bool[Array, "*batch"]:
        """Whether the search converged, and met `tol` if it chose the size."""
        return as_verdict(self._ok)

    @property
    def entropy_production(self) -> Float[Array, "*batch"]:
        """The entropy production rate. A plain call checks it to `tol`, on separate lattices.

        In several variables and near equilibrium, `tol` is relative to a thousandth of the mean of
        `fᵀD⁻¹f`. Under a trace, or in more than four variables, the rate is not checked.
        """
        if (flow := self._circulation()) is not None:
            return to_device(flow.prod(axis=-1))
        if self._shape and not is_traced(self):
            return to_device(np.stack([each.entropy_production for each in self]))
        rough = self._production()
        if is_traced(rough) or self._shape or self._size > MOST_VARIABLES:
            return rough.total if isinstance(self._gaussians, Gaussians) else rough.heat
        assert self._model is not None
        operator = at_rest(self._model, self._size, self.t)[0]
        tol = dict(self._settings).get("tol", 1e-3)
        found = ask(
            "entropy production", operator, EntropyProduction(), tol, check_start(self, operator)
        )
        return to_device(np.maximum(found[0], 0))

    def current(self, x: Numbers) -> Float[Array, "*points N"]:
        """Return the probability current. In one variable it is a constant, found by quadrature."""
        points = as_points(x, self._size)
        if is_traced(points) or (flow := self._circulation()) is None:
            return super().current(x)
        return to_device(np.multiply.outer(flow[..., 0], 0 * points + 1))

    @quietly
    def expect(self, fn: Callable[[Float[Array, " N"]], Any]) -> Any:
        """Return the mean of `fn(x)`. In one variable it is infinite if a power law makes it so."""
        means = super().expect(fn)
        if self._size > 1 or self._model is None or self._frame or under_trace(self, means):
            return means
        if self._shape:
            found = [
                self[b]._with_divergences(take(means, np.array(b)), fn) for b in range(len(self))
            ]
            return to_device(jax.tree.map(lambda *each: np.stack(each), *found))
        return to_device(self._with_divergences(means, fn))

    def _with_divergences(self, means: Any, fn: Callable[[Array], Any]) -> Any:
        assert self._model is not None
        if not np.isfinite(self.weights).all():
            return means
        operator = at_rest(self._model, 1, self.t)[0]
        line = Line.of(operator, rough_mixture(self, operator.coordinates), refined=False)
        return line.with_divergences(means, fn) if line else means

    @quietly
    def _circulation(self) -> Float[np.ndarray, "*batch 2"] | None:
        """Return the current and its affinity, if there is one variable and nothing is traced."""
        if self._size > 1 or self._model is None or self._model._jumps or under_trace(self):
            return None
        if self._shape:
            flows: list[Any] = [each._circulation() for each in self]
            return None if any(each is None for each in flows) else np.stack(flows)
        if not np.isfinite(self.weights).all():
            return np.full(2, np.nan)
        operator = at_rest(self._model, 1, self.t)[0]
        with suppress(ArithmeticError):
            return np.array(circulation(operator) if operator.geometry.periodic else (0.0, 0.0))
        return None

    def to_pandas(self) -> "pd.DataFrame":
        """Return a table of parameters, means, spreads and error, with a row for each member."""
        sd = np.sqrt(np.diagonal(self.cov, axis1=-2, axis2=-1))
        columns = self._moment_columns(self.mean, sd) | {"error": self.error}
        return table(self._model, self._ok, columns)

    def _summary(self) -> dict[str, Any]:
        if self._shape:
            own = {"names": self.names, "components": self.components, "method": self.method}
            return own | self._members_summary()
        return super()._summary() | {"method": self.method, "error": self.error, "ok": self.ok}


@quietly
def stationary(
    model: SDE,
    start: Start | None = None,
    *,
    at: ArrayLike | None = None,
    tol: float = 1e-3,
    components: Components | None = None,
    method: str = "auto",
    max_seconds: float | None = None,
) -> Stationary:
    """Return the stationary density, with its estimated L1 `error` and `ok`.

    Args:
        model: the equation.
        start: a first guess at where the density lies. Wells are also sought far from it.
        at: the time at which a driven model is frozen.
        tol: the wanted L1 error.
        components: None finds the size that meets `tol`. A fixed size is as for `solve`; then
            `ok` does not certify the accuracy.
        method: as for `solve`. Moving Gaussians are fitted to a potential, or else relaxed in time;
            frozen ones come from a linear solve.
        max_seconds: as for `solve`.

    Warns:
        AccuracyWarning: `tol` was missed, or a fixed size is plainly too small. `ok` is false.

    Raises:
        ValueError: the model has no stationary density, or has a drive and no `at`.
    """
    require_x64()
    tol = check_tol(tol)
    count = check_size(components, method)
    size = count_variables(model) if start is None else start_size(start)
    operator, at = at_rest(model, size, at)
    check_lasts(operator, "stationary density")
    check_method(method, operator)
    if count is None and under_trace(operator, start):
        arguments = {"model": operator.model, "start": start, "at": at}
        options = {"method": method, "max_seconds": max_seconds}
        return with_checked_gradient(stationary, arguments, tol, **options)
    operator, guess = with_guess(operator, start)

    if count is None:
        with progress_bar(None, None, "stationary", max_seconds) as bar:
            solved = refined_stationary(method, operator, guess, tol, bar.limited())
        error: AnyArray = solved.worst
        context = f"the stationary density may be off by {error:.2g} in L1, with tol = {tol:g}"
        if solved.value is None:
            raise SolveError(explain(solved.result, "no density was found", **solved.details))
    else:
        engine = engine_for(method, operator, count)
        engine.check_size(size, count)
        solved, context = engine.stationary(operator, guess, count, tol), ""
        exact = solved.details.get("exact", False)
        error = namespace(exact, solved.error).where(exact, solved.error, np.nan)
    if lacks_molecules(operator, solved):
        solved, context = solved._replace(result=Result.FEW_MOLECULES), ""
    mixture = to_device(solved.value.mixtures)
    return Stationary(
        *(mixture, operator.coordinates, operator.names, at, operator.model),
        method=solved.value.method,
        error=error,
        ok=report(solved.result, (operator, mixture), context, **solved.details),
        settings=Settings(tol, count, method).pairs(),
        frame=operator.frame(np.zeros(())),
        moment_error=solved.moment_error,
    )
