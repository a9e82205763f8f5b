"""What an engine is asked, and what it gives back."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from .._density import moments
from .._density.counted import counted
from .._density.lattice import AnyMixture, Lattice
from .._density.placing import check_start
from .._density.start import Point, Start, short_time_gaussian, start_size, start_time
from .._ground.backend import AnyArray, namespace, to_host
from .._ground.checks import check_times, is_traced, require_x64, times_ok
from .._ground.memory import check_memory
from .._ground.progress import Progress
from .._ground.tracing import nan_unless
from .._model import ends
from .._model.coordinates import Coordinates
from .._model.operator import Operator
from .._model.sde import SDE
from .adjoint import Adjoint, by_cheaper_mode
from .pace import State
from .refine import Attempt
from .results import RESULTS, Result

Components = int | tuple[int, ...]  # a number of Gaussians, or a lattice's sites along each axis

_TOO_MANY = "that is too many variables or times for a mixture; use av.simulate"


class Problem(eqx.Module):
    """`∂P/∂t = LP` from a start at t0, wanted at the times ts. All of it has been checked."""

    operator: Operator
    start: Start
    t0: Float[AnyArray, ""]
    ts: Float[AnyArray, " T"]

    @classmethod
    def of(cls, model: SDE, start: Start, ts: Any, t0: Any) -> Self:
        require_x64()
        operator, start = to_host((Operator.of(model, start_size(start)), start))
        ts, t0 = check_times(ts, start_time(start, t0))
        sound = operator.check_span(t0, ts[-1])
        start = check_start(start, operator, t0, _first_gap(ts, t0))
        operator, start = counted(operator, start, t0, ts[-1])
        return cls(operator, to_host(start), nan_unless(t0, sound), ts)

    @property
    def start_coordinates(self) -> Coordinates:
        """Those in which the start is a mixture."""
        start = self.start
        return self.operator.coordinates if isinstance(start, Point) else start._coordinates

    @property
    def start_components(self) -> int:
        """The Gaussians that it is made of. A lattice has too many to keep, and counts as one."""
        is_whole = isinstance(self.start, Point) or self.on_lattice
        return 1 if is_whole else self.start._gaussians.count  # type: ignore[union-attr]

    @property
    def on_lattice(self) -> bool:
        return not isinstance(self.start, Point) and isinstance(self.start._gaussians, Lattice)

    @property
    def exact_size(self) -> int | None:
        """The start's size, if each of its Gaussians stays one."""
        stays = self.operator.is_linear and self.start_coordinates == self.operator.coordinates
        return self.start_components if stays and not self.on_lattice else None

    @property
    def is_point(self) -> Bool[AnyArray, " T"]:
        """At each time, whether the density is still the point that it starts as, and so exact."""
        return isinstance(self.start, Point) & (self.ts == self.t0)

    @property
    def early(self) -> Float[AnyArray, ""]:
        """A time just after the start, since a drive may have no value at t0 itself."""
        return self.t0 + 1e-6 * self.operator.driven * (self.ts[-1] - self.t0)

    def with_point(self, mixtures: AnyMixture) -> AnyMixture:
        """A point has no density, so at its own time a mixture too narrow to matter stands in."""
        if not isinstance(self.start, Point) or not (is_traced(self) or self.is_point.any()):
            return mixtures
        if self.operator.integers.all():  # a window holds the point itself
            return mixtures
        # Exactly on the cut of a circle, half of it would count at the other end.
        y = self.operator.coordinates.from_user(self.start.mean)
        y = y + 1e-8 * self.operator.geometry.circles.periods
        xp, mixtures = namespace(self, mixtures), to_host(mixtures)
        narrow = jax.tree.map(lambda leaf: leaf[0], mixtures).shrunk(y, 1e-9)

        def leading(first: AnyArray, leaf: AnyArray) -> AnyArray:
            return xp.concatenate([xp.where(self.is_point[0], first, leaf[0])[None], leaf[1:]])

        return jax.tree.map(leading, narrow, mixtures)

    def first_mixture(self, tau: AnyArray) -> tuple[AnyArray, AnyMixture, AnyArray]:
        """Return a time, the mixture then, and a first step. A point has to spread first."""
        gap = nan_unless(_first_gap(self.ts, self.t0), times_ok(self.ts, self.t0))
        if not isinstance(self.start, Point):
            return self.t0, self.start._gaussians, gap / 100
        xp = namespace(self)
        for breaks in self.operator.break_tables():
            gap = xp.minimum(gap, xp.where(breaks > self.t0, breaks - self.t0, np.inf).min())
        y, share = self.operator.coordinates.from_user(self.start.mean), 0.7 * tau**0.5
        span, mixture = short_time_gaussian(self.operator, self.t0, y, gap, share)
        return self.t0 + span * (not self.operator.integers.all()), mixture, span

    def behaviour(self) -> ends.Behaviour:
        """Return that at the ends of the domain, as seen from the start."""
        operator = self.operator
        x = _mean_of(self.start) if operator.ends or not operator.additive else None
        found = ends.behaviour(operator, self.early, x)
        if operator.size > 1 or not operator.geometry.exits:  # explicit steps cannot afford a layer
            return found
        ts = self.t0 + (self.ts[-1] - self.t0) * np.linspace(
            1e-6, 0.99, 64 if operator.driven else 1
        )
        return ends.with_layers(found, operator, ts, x)

    def failure(self, state: State) -> tuple[Result, dict[str, Any]]:
        """Why a plain call's stepping failed, and when."""
        if state.result == Result.BAD_START:
            return self._bad_start(), {"when": f"at t = {float(self.t0):.6g}"}
        return RESULTS[state.result], {"when": f"at t = {float(state.t):.6g}"}

    def _bad_start(self) -> Result:
        if not isinstance(self.start, Point):
            return Result.BAD_START
        y = self.operator.coordinates.from_user(self.start.mean)
        fields = self.operator.fields().at(self.t0, y[None])
        return Result.NO_SPREAD if all(np.isfinite(x).all() for x in fields) else Result.BAD_START


def _mean_of(start: Start) -> Float[AnyArray, " N"]:
    return start.mean if isinstance(start, Point) else to_host(start._mean)


def _first_gap(ts: Float[AnyArray, " T"], t0: Float[AnyArray, ""]) -> Float[AnyArray, ""]:
    gaps, xp = ts - t0, namespace(ts, t0)
    return xp.where(gaps[0] > 0, gaps[0], gaps[1] if len(gaps) > 1 else 1.0)


class Densities(NamedTuple):
    """An engine's answer: at each time, or with no such axis if it is stationary."""

    mixtures: Any  # `Gaussians` or a `Lattice`, in the working coordinates; NaN where not reached
    method: str
    defect: Float[AnyArray, "*T"]
    survival: Float[AnyArray, "*T"] | None = None  # if an end absorbs, or the process is killed


Solved = Attempt[Densities]


def moment_gaps(
    problem: Problem | Operator, ours: Solved, theirs: Solved
) -> Float[np.ndarray, "*T 2 N"]:
    """Return the gaps between two answers' means and variances."""
    operator = problem.operator if isinstance(problem, Problem) else problem
    mixtures = ours.value.mixtures, theirs.value.mixtures
    found = moments.gaps(
        *(moments.means_and_variances(each, operator.coordinates) for each in mixtures)
    )
    if isinstance(problem, Problem):
        found[problem.is_point] = 0
    return found


class Engine(ABC):
    """A way to solve the Fokker–Planck equation.

    The methods that take `components` can be traced and differentiated. Those that are `refined`
    find the size that meets `tol`, and are for plain calls.
    """

    def solve(
        self,
        problem: Problem,
        components: Any,
        tol: float,
        adjoint: Adjoint = None,
        bar: Progress | None = None,
    ) -> Solved:
        return by_cheaper_mode(partial(self.run, components, tol, bar), problem, adjoint)

    @abstractmethod
    def run(
        self, components: Any, tol: float, bar: Progress | None, problem: Problem, adjoint: Adjoint
    ) -> Solved:
        """Do as `solve` does, but take no adjoint to mean reverse mode."""

    @abstractmethod
    def refined_solve(self, problem: Problem, tol: float, bar: Progress) -> Solved: ...

    @abstractmethod
    def stationary(
        self, operator: Operator, guess: Start, components: Any, tol: float
    ) -> Solved: ...

    @abstractmethod
    def refined_stationary(
        self, operator: Operator, guess: Start, tol: float, bar: Progress
    ) -> Solved: ...

    @abstractmethod
    def memory(self, size: int, components: Any) -> tuple[float, float]:
        """Return about the bytes that a step needs in `size` variables, and a saved time."""

    def check_size(self, size: int, components: Components, times: int = 1) -> None:
        """Refuse a size that cannot fit in memory."""
        step, saved = self.memory(size, components)
        what = f"{components} component(s) in {size} variables at {times} time(s)"
        remedy = "use fewer components or fewer times" if np.max(components) > 2 else _TOO_MANY
        check_memory(step + times * saved, what, remedy)
