"""`stationary`: the density that a model settles to."""

from typing import Any

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._control.engine import Components
from .._control.results import explain, report
from .._density.density import Density, as_verdict
from .._density.gaussians import Gaussians
from .._density.lattice import AnyMixture
from .._density.placing import check_start
from .._density.start import Start, start_size
from .._frozen.questions import EntropyProduction
from .._frozen.sizes import MOST_VARIABLES
from .._ground.backend import AnyArray, namespace, quietly, to_device, to_host
from .._ground.checks import check_tol, is_traced, require_x64, under_trace
from .._ground.errors import SolveError
from .._ground.progress import progress_bar
from .._model.coordinates import Coordinates, Frame
from .._model.sde import SDE, count_variables
from .at_rest import ask, at_rest, check_lasts, middle
from .choice import check_method, engine_for, refined_stationary
from .solve import Settings, check_fixed_if_traced, check_size


class Stationary(Density):
    """A stationary density, with its estimated L1 `error` and the `method` that found it.

    Its `t` is the time at which a driven model was frozen, and otherwise None.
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
        """As a density's, but a plain call checks it to `tol`, on lattices of its own.

        Near equilibrium that is relative to a thousandth of the mean of `fᵀD⁻¹f`. Under a trace, or
        past four variables, it is not checked.
        """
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

    def _summary(self) -> dict[str, Any]:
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
    """The stationary density, with its estimated L1 `error` and `ok`.

    Args:
        model: the equation.
        start: a first guess at where the density lies. Wells are also sought far from it.
        at: the time at which a driven model is frozen.
        tol: the wanted L1 error.
        components: None finds the size that meets `tol`. Any other is as for `solve`; then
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
    check_fixed_if_traced(count, under_trace(operator, start), "density")
    guess = middle(operator) if start is None else check_start(to_host(start), operator)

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
