"""The likelihood of trials that each end in a passage, as reaction or failure times do."""

from collections.abc import Mapping
from typing import Any, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._control import tuning
from .._density.hazards import Hazards, nodes_of
from .._density.passage import find_end
from .._density.start import start_size, start_time
from .._frozen.passage import followed
from .._frozen.scope import passage_problem
from .._frozen.sizes import PLAINLY_COARSE
from .._ground.batches import chunks
from .._ground.checks import (
    as_floats,
    check_components,
    check_number,
    check_tol,
    is_traced,
    suggest,
)
from .._ground.tracing import stop_gradient
from .._model.operator import Operator
from .._model.sde import SDE
from .._moving.monitors import Symptoms
from .likelihood import Likelihood, Origin, Resolution, Terms, start_of

_STEPS = 512, 2048  # the most for one set of conditions, in one variable and in more
_ANY, _NONE = -1, -2  # in place of an end's number


class Trials(Likelihood):
    """They are dealt into batches of one length, each with one set of conditions and one solve."""

    times: Float[np.ndarray, " n"]
    ends: Int[np.ndarray, " n"]
    batches: Int[np.ndarray, "B L"]  # of trials, filled up with copies
    conditions: dict[str, Float[np.ndarray, " B"]]
    delay: Any  # a number, or a parameter's name
    outliers: tuple[Any, Any]  # their share, and the longest
    start: Origin
    tol: Float[Any, ""]
    variables: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: SDE,
        origin: Origin,
        data: tuple[Any, Any, Mapping[str, Any] | None],
        delay: Any,
        outliers: Any,
        tol: float,
    ) -> Self:
        """`data` are the times, the ends and the conditions."""
        operator = Operator.of(model, start_size(start_of(origin, model)))
        times = _column(data[0], "times", None)
        if (wrong := np.flatnonzero(times < 0)).size:
            raise ValueError(f"row {wrong[0]} of times is {times[wrong[0]]:g}, which is negative")
        columns = _read_conditions(data[2], model, len(times))
        batches = _dealt(np.column_stack([0 * times, *columns.values()]))
        conditions = {name: column[batches[:, 0]] for name, column in columns.items()}
        first = model.with_params(**{name: each[0] for name, each in conditions.items()})
        start = start_of(origin, first)  # which has to suit the model, for a moment at least
        passage_problem(first, start, start_time(start, None) + 1e-6 * times.max() + 1e-300, None)
        ends = _read_ends(data[1], operator.exit_names, len(times))
        rest = (
            _read_delay(delay, model),
            _read_outliers(outliers),
            origin,
            np.float64(check_tol(tol)),
        )
        return cls(times, ends, batches, conditions, *rest, operator.size)

    @property
    def size(self) -> int:
        return self.variables

    @property
    def observations(self) -> int:
        return len(self.times)

    def names(self, model: SDE) -> tuple[str, ...]:
        return ("time",)

    def place(self, term: int) -> str:
        return f"row {term}"

    def too_soon(self, model: SDE) -> np.ndarray:
        """The rows that end within the delay, and that no outlier explains."""
        name = self.delay if isinstance(self.delay, str) else None
        delays = np.empty(len(self.times))
        delays[self.batches] = np.reshape(self.conditions.get(name, self._delay(model)), (-1, 1))  # type: ignore[arg-type]
        explained = (self.outliers[0] > 0) & (self.times < self.outliers[1])
        return np.flatnonzero((self.times <= delays) & (self.ends != _NONE) & ~explained)

    def resolutions(
        self,
        model: SDE,
        tol: float,
        components: int | tuple[int, ...] | None,
        adjoint: diffrax.AbstractAdjoint | None,
    ) -> list[Resolution]:
        if components is None:
            sizes: list[Any] = [sites**self.size for sites in tuning.TRIAL_SITES[self.size > 1]]
        else:
            sizes = [check_components(components)]
        pairs = zip(sizes, tuning.TRIAL_SHARES, strict=False)
        return [Resolution.of(size, tol / share, True, adjoint) for size, share in pairs]

    def terms(self, model: SDE, resolution: Resolution) -> Terms:
        def batch(part: tuple[Array, dict[str, Array]]) -> tuple[Array, Array, Array]:
            return self._score(model.with_params(**part[1]), part[0], resolution)

        scores = jax.lax.map(jax.checkpoint(batch), (self.batches, self.conditions))
        places = (
            jnp.zeros(len(self.times), int)
            .at[self.batches.ravel()]
            .max(np.arange(self.batches.size))
        )
        logs, cdfs, flaws = (each.ravel()[places] for each in scores)
        damped_defect = flaws * tuning.MOST_DEFECT / (PLAINLY_COARSE * self.tol)
        return Terms(
            logs, stop_gradient(cdfs)[:, None], Symptoms(damped_defect, 0 * flaws, 0 * flaws)
        )

    def _delay(self, model: SDE) -> Any:
        return model.params[self.delay] if isinstance(self.delay, str) else self.delay

    def _score(self, model: SDE, rows: Array, resolution: Resolution) -> tuple[Array, Array, Array]:
        """Each trial's log density, its place in the law of the time, and the lattice's flaws."""
        times, ends, (share, longest) = (
            *(jnp.asarray(x)[rows] for x in (self.times, self.ends)),
            self.outliers,
        )
        start = start_of(self.start, model)
        own = times - self._delay(model)
        tau = resolution.tolerances.tau
        last = stop_gradient(jnp.maximum(1.001 * own.max(), 1e-3 * times.max() + 1e-300))
        problem = passage_problem(model, start, start_time(start, None) + last, None)
        hazards, flaws = followed(
            problem, resolution.components, tau, resolution.adjoint, _STEPS[self.size > 1]
        )

        log_survival, exits = hazards.at(own)[1], hazards.rates.shape[-1]
        counted = (ends[:, None] == np.arange(exits)) | (ends[:, None] < 0)
        logs = _log_hazards(hazards, jnp.where(own > 0, own, last), tuning.FAINT_HAZARD * tau)
        logs = jax.nn.logsumexp(logs, axis=1, where=counted)
        logs = log_survival + jnp.where(ends == _NONE, 0, jnp.where(own > 0, logs, -1e300))
        later = jnp.maximum(1 - times / longest, 0)
        stray = share * jnp.where(
            ends == _NONE, later, (later > 0) * counted.mean(axis=1, dtype=float) / longest
        )
        logs = jnp.logaddexp(
            jnp.log1p(-share) + logs, jnp.log(jnp.where(stray > 0, stray, 1)) - 1e300 * (stray <= 0)
        )
        # A censored trial is spread evenly over what would have come later.
        left = (1 - share) * jnp.exp(log_survival) + share * later
        cdfs = 1 - left * jnp.where(ends == _NONE, (rows + 1) * (5**0.5 - 1) / 2 % 1, 1)
        return jnp.where(logs < -1e299, -jnp.inf, logs), cdfs, jnp.full_like(logs, flaws)


def _log_hazards(hazards: Hazards, t: Float[Array, " L"], faint: Any) -> Float[Array, "L E"]:
    """A lattice has only absolute accuracy, so a hazard counts once it has risen above the ripple.

    Before that it is `exp(−c/t)/t^1.5`, as any diffusion's is at first, joined on smoothly.
    """
    nodes, rates = stop_gradient((nodes_of(hazards.edges).ravel(), hazards.rates))
    sizes = nodes[:, None] * rates.reshape(len(nodes), -1)
    joints = nodes[jnp.argmax(sizes >= jnp.minimum(faint, sizes.max(axis=0) / 2), axis=0)]

    def logs(t: Array) -> Array:
        return jnp.log(jnp.maximum(hazards.at(t)[0], 1e-300))

    at, after = (jnp.diagonal(logs(each)) + 1.5 * jnp.log(each) for each in (joints, 1.1 * joints))
    early = (
        at - 11 * jnp.maximum(after - at, 0) * (joints / t[:, None] - 1) - 1.5 * jnp.log(t)[:, None]
    )
    return jnp.where(t[:, None] < joints, early, logs(t))


def _dealt(conditions: Float[np.ndarray, "n columns"]) -> Int[np.ndarray, "B L"]:
    """A set of conditions that is far commoner than the others takes several batches."""
    _, groups, counts = np.unique(conditions, axis=0, return_inverse=True, return_counts=True)
    length = min(counts.max(), 4 * int(counts.mean()))
    members = np.split(np.argsort(groups.ravel(), kind="stable"), np.cumsum(counts)[:-1])
    return np.vstack([each[chunks(len(each), length)] for each in members])


def _column(values: Any, what: str, length: int | None) -> Float[np.ndarray, " n"]:
    if is_traced(values):
        raise TypeError(f"{what} decide which solves are made, so they cannot be traced")
    column = np.asarray(as_floats(values, what))
    if column.ndim != 1 or not column.size or length not in (None, len(column)):
        wanted = (
            "one number for each trial" if length is None else f"{length} numbers, as times has"
        )
        raise ValueError(f"{what} has shape {column.shape}, but must have {wanted}")
    if (wrong := np.flatnonzero(~np.isfinite(column))).size:
        raise ValueError(f"row {wrong[0]} of {what} is {column[wrong[0]]}; leave that trial out")
    return column


def _read_conditions(given: Any, model: SDE, length: int) -> dict[str, np.ndarray]:
    if given is not None and not hasattr(given, "items"):
        raise TypeError(
            f"conditions must be {{parameter: a value for each trial}}, not {given!r:.60}"
        )
    columns = {}
    for name, values in () if given is None else given.items():
        _check_parameter(name, model, "conditions")
        columns[name] = _column(values, f"conditions[{name!r}]", length)
    return columns


def _read_ends(ends: Any, names: tuple[str, ...], length: int) -> Int[np.ndarray, " n"]:
    if ends is None:
        return np.full(length, _ANY)
    if np.shape(ends) != (length,):
        raise ValueError(f"ends has shape {np.shape(ends)}, but times has {length}; give one each")
    given, known = np.asarray(ends, object).tolist(), {"none": _NONE}
    for row, end in enumerate(given):
        if end not in known:
            try:
                known[end] = find_end(end, names)
            except ValueError as error:
                raise ValueError(
                    f'row {row} of ends: {error} ("none" is a censored trial)'
                ) from None
    return np.array([known[end] for end in given])


def _read_delay(delay: Any, model: SDE) -> Any:
    if isinstance(delay, str):
        return _check_parameter(delay, model, "delay")
    return check_number(delay, "delay")


def _check_parameter(name: str, model: SDE, where: str) -> str:
    if name not in model.params:
        raise ValueError(
            f"{where}: the model has no parameter {name!r}{suggest(name, model.params)}"
        )
    check_number(model.params[name], f"the parameter {name!r}")
    return name


def _read_outliers(outliers: Any) -> tuple[Any, Any]:
    if outliers is not None and (not isinstance(outliers, tuple | list) or len(outliers) != 2):
        raise TypeError(
            f"outliers must be (share, longest), as in (0.02, 2.0), not {outliers!r:.60}"
        )
    share, longest = (check_number(each, "outliers") for each in outliers or (0.0, 1.0))
    if not is_traced(share, longest) and not (0 <= share < 1 and longest > 0):
        raise ValueError(
            f"outliers needs a share in [0, 1) and a longest time above 0, not {outliers}"
        )
    return share, longest
