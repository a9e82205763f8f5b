"""The likelihood of trials that each end in a passage, as reaction or failure times do."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from operator import itemgetter
from typing import Any, ClassVar, Self

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._control import tuning
from .._control.engine import Problem
from .._density.hazards import Hazards, mixed, nodes_of, stacked
from .._density.start import Origin, start_of, start_size, start_time
from .._frozen.corridor import Corridor, is_corridor
from .._frozen.passage import followed
from .._frozen.scope import passage_problem
from .._frozen.sizes import PLAINLY_COARSE, sites_for
from .._ground.backend import AnyArray, Namespace, constant, namespace, put, quietly, to_host
from .._ground.checks import check_components, check_tol, under_trace
from .._model.operator import Operator
from .._model.sde import SDE
from .._model.vary import Vary
from .._moving.monitors import Symptoms
from .conditions import Columns, Conditions, table, worth_interpolating
from .likelihood import Likelihood, Resolution, Terms
from .trial_data import (
    ANY_END,
    NO_END,
    read_column,
    read_conditions,
    read_delay,
    read_ends,
    read_outliers,
)

_STEPS = 512, 2048  # the most for one set of conditions, in one variable and in more
_NEVER = -1e300  # a log density, which keeps derivatives finite


class Trials(Likelihood):
    """Each solve follows its density, or else lies `in_corridor`, which only NumPy can."""

    compiles: ClassVar[bool] = False

    times: Float[np.ndarray, " n"]
    ends: Int[np.ndarray, " n"]
    conditions: Conditions
    delay: Any  # a number, one for each trial, or a parameter's name
    outliers: tuple[Any, Any]  # their share, and the longest
    start: Origin
    tol: Float[Any, ""]
    vary: Vary = eqx.field(static=True)
    variables: int = eqx.field(static=True)
    in_corridor: bool = eqx.field(static=True, default=False)
    slower: Likelihood | None = None

    @classmethod
    def of(
        cls,
        model: SDE,
        origin: Origin,
        data: tuple[Any, Any, Mapping[str, Any] | None],
        variation: tuple[Any, Any, Mapping[str, str] | None],
        tol: float,
        components: Any,
    ) -> Self:
        """`data` are the times, ends and conditions; `variation` the delay, outliers and `vary`."""
        operator = Operator.of(model, start_size(start_of(origin, model)))
        times = read_column(data[0], "times", None)
        if (wrong := np.flatnonzero(times < 0)).size:
            raise ValueError(f"row {wrong[0]} of times is {times[wrong[0]]:g}, which is negative")
        columns = read_conditions(data[2], model, len(times))
        delay = read_delay(variation[0], model)
        vary = Vary.of(variation[2], model)
        if isinstance(delay, str) and operator.reads(delay) and delay in vary.names:
            raise ValueError(f"the delay {delay!r} varies, so the equation itself cannot use it")
        first = model.with_params(**{name: each[0] for name, each in columns.items()})
        start = start_of(origin, first)  # which has to suit the model, for a moment at least
        passage_problem(first, start, start_time(start, None) + 1e-6 * times.max() + 1e-300, None)
        if isinstance(delay, str) and delay in columns and delay not in vary.names:
            is_only_delay = not (operator.reads(delay) or vary.uses(delay))
            delay = columns.pop(delay) if is_only_delay else columns[delay]
        ends = read_ends(data[1], operator.exit_names, len(times))
        conditions, outliers = Conditions.of(columns, len(times), ()), read_outliers(variation[1])
        accuracy = np.float64(check_tol(tol))
        trials = cls(
            times, ends, conditions, delay, outliers, origin, accuracy, vary, operator.size
        )
        is_checked = components is None and not under_trace(trials, model)
        if names := worth_interpolating(columns):
            conditions = Conditions.of(columns, len(times), names)
            trials = replace(trials, conditions=conditions, slower=trials if is_checked else None)
        if is_checked and is_corridor(trials._problem(first, trials.times.max())):
            return replace(trials, in_corridor=True, slower=trials)
        return trials

    @property
    def size(self) -> int:
        return self.variables

    @property
    def observations(self) -> int:
        return len(self.times)

    @property
    def fallback(self) -> Likelihood | None:
        return self.slower

    def is_quick(self, resolution: Resolution) -> bool:
        return self.in_corridor

    def names(self, model: SDE) -> tuple[str, ...]:
        return ("time",)

    def place(self, term: int) -> str:
        return f"row {term}"

    def too_soon(self, model: SDE) -> np.ndarray:
        """The rows that end within the shortest delay, and that no outlier explains."""
        explained = (self.outliers[0] > 0) & (self.times < self.outliers[1])
        delays = self._delays(model, 24)[0].min(axis=0)
        return np.flatnonzero((self.times <= delays) & (self.ends != NO_END) & ~explained)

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

    @quietly
    def terms(self, model: SDE, resolution: Resolution) -> Terms:
        """The rules for the draws and the table of conditions grow with the lattice."""
        self, model, resolution = to_host((self, model, resolution))
        xp, (batches, discrete, continuous) = namespace(self, model), self.conditions
        count = max(sites_for(Operator.of(model, self.size), resolution.components)) // 4
        nodes, weights = table(xp, continuous, count)
        passage = self._solver(xp, model, resolution, count + 2)

        def batch(part: tuple[AnyArray, Columns]) -> tuple[AnyArray, ...]:
            def node(values: Columns) -> tuple[AnyArray, ...]:
                own = model.with_params(**part[1], **values)
                return self._scored(own, part[0], passage, resolution, 3 * count)

            found = _each(xp, node, nodes) if nodes else [x[None] for x in node({})]
            own = xp.asarray(weights)[:, part[0]] if nodes else 1
            logs, survivals, flaws = found
            logs = xp.where((logs > _NEVER / 2).all(axis=0), (own * logs).sum(axis=0), _NEVER)
            return logs, (own * survivals).sum(axis=0), flaws.max(axis=0)

        places = xp.zeros(len(self.times), int)
        places = put(xp, places, batches.ravel(), np.arange(batches.size))
        found = (each.ravel()[places] for each in _each(xp, batch, (batches, discrete)))
        return self._with_outliers(xp, len(Operator.of(model, self.size).exit_names), *found)

    def _problem(self, model: SDE, last: Any) -> Problem:
        start = start_of(self.start, model)
        return passage_problem(model, start, start_time(start, None) + last, None)

    def _delays(self, model: SDE, count: int) -> tuple[AnyArray, Float[AnyArray, " R"]]:
        """Return the delays, as `(R, 1)` or for each trial as `(1, n)`, and their weights."""
        if not isinstance(self.delay, str):
            return self.delay.reshape(1, -1), np.ones(1)
        values, weights = self.vary.rule(model, [self.delay], count, even=True)
        return values.get(self.delay, model.params[self.delay]).reshape(-1, 1), weights

    def _solver(
        self, xp: Namespace, model: SDE, resolution: Resolution, count: int
    ) -> Callable[[SDE, Any], tuple[Hazards, AnyArray]]:
        """Return a function that gives a model's hazards up to a time, and the lattice's flaws."""
        tau, operator = resolution.tolerances.tau, Operator.of(model, self.size)
        solved = [name for name in self.vary.names if operator.reads(name)]
        moving = [name for name in self.vary.names if name not in solved and callable(self.start)]
        moving = [name for name in moving if not isinstance(self.delay, str) or name != self.delay]

        def following(own: SDE, last: Any) -> tuple[Hazards, AnyArray]:
            def member(values: Columns) -> tuple[Hazards, AnyArray]:
                problem = self._problem(own.with_params(**values), last)
                steps = _STEPS[self.size > 1]
                return followed(problem, resolution.components, tau, resolution.adjoint, steps)

            return _over_draws(xp, member, *self.vary.rule(own, solved + moving, count))

        if not self.in_corridor:
            return following
        columns = self.conditions.discrete | self.conditions.continuous
        first = model.with_params(**{name: each[0] for name, each in columns.items()})
        earliest = min(self._delays(first, 3 * count)[0].min(), 0)
        problem = self._problem(first, 1.001 * self.times.max() - earliest)
        sites = sites_for(operator, resolution.components)[0]
        corridor = Corridor(problem, sites, tau, resolution.repeated)

        def between_walls(own: SDE, _: Any) -> tuple[Hazards, AnyArray]:
            """The starts are mixed within one solve, since the equation is linear."""
            starts, shares = self.vary.rule(own, moving, count)

            def member(values: Columns) -> tuple[Hazards, AnyArray]:
                drawn = own.with_params(**values)

                def point(values: Columns) -> AnyArray:
                    return np.ravel(start_of(self.start, drawn.with_params(**values)).mean)[0]

                points = _each(np, point, starts) if starts else point({})[None]
                return corridor.hazards(drawn, points, shares)

            return _over_draws(np, member, *self.vary.rule(own, solved, count), corridor.edges)

        return between_walls

    def _scored(
        self,
        model: SDE,
        rows: Int[AnyArray, " L"],
        passage: Callable[[SDE, Any], tuple[Hazards, AnyArray]],
        resolution: Resolution,
        count: int,
    ) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Return each trial's log density and log survival, and the lattice's flaws."""
        xp, (delays, weights) = namespace(self, model, rows), self._delays(model, count)
        times, ends = (xp.asarray(x)[rows] for x in (self.times, self.ends))
        own = times - (xp.asarray(delays)[:, rows] if delays.shape[1] > 1 else delays)
        last = constant(xp, xp.maximum(1.001 * own.max(), 1e-3 * times.max() + 1e-300))
        hazards, flaws = passage(model, last)
        faint = tuning.FAINT_HAZARD * resolution.tolerances.tau
        logs, survivals = _log_hazards(hazards, xp.where(own > 0, own, last), ends, faint)
        survivals = xp.where(own > 0, survivals, 0)
        if self.in_corridor:  # what left unseen must not count again, or a fit would seek that
            survivals += np.log1p(-min(flaws, 0.99))
        logs = survivals + xp.where(ends == NO_END, 0, xp.where(own > 0, logs, _NEVER))

        def averaged(logs: AnyArray) -> AnyArray:
            peaks = constant(xp, logs.max(axis=0))
            return peaks + xp.log(weights @ xp.exp(logs - peaks)) if len(logs) > 1 else logs[0]

        return averaged(logs), averaged(survivals), flaws + xp.zeros(len(times))

    def _with_outliers(
        self, xp: Namespace, exits: int, logs: AnyArray, survivals: AnyArray, flaws: AnyArray
    ) -> Terms:
        (share, longest), is_open = self.outliers, self.ends == NO_END
        later = xp.maximum(1 - self.times / longest, 0)
        stray = (later > 0) * xp.where(self.ends < 0, 1, 1 / exits) / longest
        stray = share * xp.where(is_open, later, stray)
        strays = xp.log(xp.where(stray > 0, stray, 1)) + _NEVER * (stray <= 0)
        logs = xp.logaddexp(xp.log1p(-share) + logs, strays)
        # A censored trial is spread evenly over what would have come later.
        left = (1 - share) * xp.exp(xp.minimum(survivals, 0)) + share * later
        spread = np.arange(1, len(logs) + 1) * (math.sqrt(5) - 1) / 2 % 1
        cdfs = constant(xp, 1 - left * xp.where(is_open, spread, 1))
        defects = flaws * tuning.MOST_DEFECT / (PLAINLY_COARSE * self.tol)
        symptoms = Symptoms(defects, 0 * flaws, 0 * flaws)
        return Terms(xp.where(logs < _NEVER / 10, -np.inf, logs), cdfs[:, None], symptoms)


def _over_draws(
    xp: Namespace,
    member: Callable[[Columns], tuple[Hazards, AnyArray]],
    values: Columns,
    weights: Float[AnyArray, " R"],
    edges: Float[AnyArray, " _"] | None = None,
) -> tuple[Hazards, AnyArray]:
    """Return the hazards and the flaws of a mixture over the values of what varies by trial."""
    if not values:
        return member({})
    laws, flaws = _each(xp, member, values)
    return mixed(laws, weights, edges), weights @ flaws


def _each(xp: Namespace, function: Callable[[Any], Any], items: Any) -> Any:
    """Do as `jax.lax.map` does. On NumPy, hazards may differ in their number of pieces."""
    if xp is not np:
        return jax.lax.map(function, items)
    count = len(jax.tree.leaves(items)[0])
    rows = [function(jax.tree.map(itemgetter(k), items)) for k in range(count)]

    def joined(*parts: Any) -> Any:
        return stacked(parts) if isinstance(parts[0], Hazards) else np.stack(parts)

    return jax.tree.map(joined, *rows, is_leaf=lambda part: isinstance(part, Hazards))


def _log_hazards(
    hazards: Hazards, t: Float[AnyArray, "R L"], ends: Int[AnyArray, " L"], faint: Any
) -> tuple[Float[AnyArray, "R L"], Float[AnyArray, "R L"]]:
    """Return the logarithm of the hazard at each trial's end, and that of the survival.

    A lattice has only absolute accuracy, so a hazard counts once it has risen above the ripple.
    Before that it is `exp(−c/t)/t^1.5`, as any diffusion's is at first, joined on smoothly.
    """
    xp = namespace(hazards, t)
    nodes, rates = constant(xp, (nodes_of(hazards.edges).ravel(), hazards.rates))
    sizes = nodes[:, None] * rates.reshape(len(nodes), -1)
    joints = nodes[xp.argmax(sizes >= xp.minimum(faint, sizes.max(axis=0) / 2), axis=0)]
    near = np.array([[1], [1.1]]) * joints
    at, after = xp.log(xp.maximum(xp.diagonal(hazards.at(near)[0], 0, 1, 2) * near**1.5, 1e-300))
    (rates, survivals), log_t = hazards.at(t), xp.log(t)
    total = _NEVER
    for e, joint in enumerate(joints):
        early = at[e] - 11 * xp.maximum(after[e] - at[e], 0) * (joint / t - 1) - 1.5 * log_t
        logs = xp.where(t < joint, early, xp.log(xp.maximum(rates[..., e], 1e-300)))
        total = xp.where(ends == e, logs, total)
        if xp is not np or (ends == ANY_END).any():
            total = xp.where(ends == ANY_END, xp.logaddexp(total, logs), total)
    return total, survivals
