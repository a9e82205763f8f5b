"""`stationary`: the density that a model settles to."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._density.density import Stationary
from .._density.gaussians import Gaussians
from .._density.point import Point
from .._density.start import Start, check_start, start_size
from .._ground.checks import check_count, check_number, is_traced, require_x64
from .._ground.errors import SolveError
from .._model.dynamics import Dynamics
from .._model.rational import is_linear
from .._model.sde import SDE, count_variables
from .._solver import ladder
from .._solver.flow import Knobs
from .._solver.method import check_size, choose
from .._solver.resize import carry_over
from .._solver.solve import check_tol
from .._solver.verdict import warn
from .._variational.fitting import distance
from .settle import Search, Settled
from .wells import MOST_WELLS

_PLAINLY_WRONG = 0.1  # in L1
_SPREADING = 1.4  # the growth of a variance in a doubling of time, of which free diffusion has 2
_NONE = "this model has no stationary density: {}; use av.solve for its density at given times"


def stationary(
    model: SDE,
    start: Start | None = None,
    *,
    at: ArrayLike | None = None,
    tol: float = 1e-3,
    components: int | None = None,
    method: str = "auto",
) -> Stationary:
    """The stationary density, with its estimated L1 `error` and `ok`.

    Args:
        model: the equation.
        start: a first guess at where the density lies. Wells are also sought far from it.
        at: the time at which a driven model is frozen.
        tol: the wanted L1 error.
        components: None finds the size that meets `tol`. A number fixes it, and is the form for
            `jit`, `vmap` and `grad`; then `ok` does not certify the accuracy.
        method: as for `solve`, for a model that has no potential and must be relaxed.

    Warns:
        AccuracyWarning: `tol` was missed, or a fixed size is plainly too small. `ok` is false.

    Raises:
        ValueError: the model has no stationary density, or has a drive and no `at`.
    """
    require_x64()
    tol = check_tol(tol)
    count = None if components is None else check_count(components, "components")
    at = None if at is None else check_number(at, "at")
    size = count_variables(model) if start is None else start_size(start)
    dynamics = _held(Dynamics.of(model, size), at)
    traced = is_traced(dynamics, start, jnp.zeros(()))
    if components is None and traced:
        raise ValueError("under jit, vmap or grad the size cannot be found; pass `components`")
    search = Search.of(dynamics, choose(method, dynamics, jnp.zeros(())), _guess(start, dynamics))
    if not traced:
        _check_landscape(search)

    if count is None:
        mixture, error, _ = best = min(_refine(search, tol), key=lambda s: _number(s.error))
        ok: Any = bool(error <= tol)
    else:
        check_size(dynamics.size, count)
        mixture, error, _ = best = search.settle(count, Knobs.of(tol / 10))
        ok = (error <= _PLAINLY_WRONG) & ~search.landscape.escapes
        error = jnp.where(search.exact, error, jnp.nan)
    if not traced and not ok:
        _complain(search, best, tol)
    return Stationary(
        *(mixture, dynamics.coordinates, dynamics.names, at, model),
        method="collocation" if search.exact is True or search.moments is None else "moments",
        error=error,
        ok=ok,
        settings=(("tol", tol), ("components", count), ("method", method)),
    )


class _Held(Dynamics):
    """The dynamics at one time, for ever."""

    at: Float[Array, ""]

    def drift(self, t: Float[Array, ""], y: Float[Array, " N"]) -> Float[Array, " N"]:
        return super().drift(self.at, y)

    def _noise(self, t: Array, y: Array) -> Array:
        return super()._noise(self.at, y)


def _held(dynamics: Dynamics, at: Any) -> Dynamics:
    if not dynamics.driven:
        return dynamics
    if at is None:
        raise ValueError(
            "this model depends on time, so it has no stationary density; pass at=t to freeze its "
            "drive at that time, or use av.solve"
        )
    dynamics.check_span(at, at)
    return _Held(dynamics.model, dynamics.names, dynamics.coordinates, dynamics.additive, False, at)


def _guess(start: Start | None, dynamics: Dynamics) -> Gaussians:
    y, size = np.zeros(dynamics.size), dynamics.size
    if start is not None:
        start = check_start(start, dynamics)
        if not isinstance(start, Point):
            return carry_over(start._gaussians, start._coordinates, dynamics.coordinates)
        y = dynamics.coordinates.from_user(start.mean)  # type: ignore[assignment]
    return Gaussians(jnp.zeros(1), jnp.asarray(y)[None], jnp.eye(size)[None])


def _check_landscape(search: Search) -> None:
    landscape = search.landscape
    if landscape.escapes:
        raise ValueError(_NONE.format("from some states its drift carries it off for ever"))
    if search.dynamics.size == 1 and not search.potential.confines(landscape):
        raise ValueError(_NONE.format("far out, its drift does not hold it against the noise"))
    if landscape.wells > MOST_WELLS:
        raise ValueError(_NONE.format(f"or else it has more than the limit of {MOST_WELLS} wells"))


def _refine(search: Search, tol: float) -> Iterator[Settled]:
    """Larger and larger sizes, until one meets `tol` or they stop gaining."""
    size, wells = search.dynamics.size, max(int(search.landscape.wells), 1)
    rungs = ladder.fitting(size, int(search.rank), tol, (5 if size == 1 else 2) * wells)
    lower, errors = None, [np.inf, np.inf]
    for level, count in enumerate([1, *rungs] if is_linear(search.dynamics) else rungs):
        # Successive sizes start with other weights in the wells, so that slow hopping shows.
        knobs = ladder.knobs(tol, level, may_give_up=False)
        settled = own = search.settle(count, knobs, 0.0 if level % 2 else -0.5)
        if not search.exact:
            gap = 2.0 if lower is None else _distance(own.mixture, lower.mixture, search.stencil)
            settled, lower = own._replace(error=own.error + gap), own
        yield settled
        errors.append(_number(settled.error))
        stuck = not search.exact and errors[-1] > 0.7 * errors[-2] > 0.5 * errors[-3]
        if errors[-1] <= tol or stuck or (own.growth > _SPREADING and level > 0):
            return


_distance = eqx.filter_jit(distance)


def _number(error: Float[Array, ""]) -> float:
    return np.inf if np.isnan(error) else float(error)


def _complain(search: Search, best: Settled, tol: float) -> None:
    if best.growth > _SPREADING:
        raise ValueError(_NONE.format("it goes on spreading or travelling for ever"))
    if np.isnan(best.error):
        raise SolveError(
            "the search for a stationary density failed; check that the noise reaches every "
            "variable and that the model is finite, and give a `start` near the density"
        )
    cause = (
        "hopping between its wells may be too slow to follow, so that their weights are unknown"
        if not search.exact and search.landscape.wells > 1
        else "loosen `tol`, or use more `components`"
    )
    warn(
        f"the stationary density may be off by {best.error:.2g} in L1, with tol = {tol:g}; {cause}"
    )
