"""What an engine is asked, and what it gives back."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._density import doubts
from .._density.lattice import AnyMixture, Lattice
from .._density.placing import check_start
from .._density.start import Point, Start, short_time_gaussian, start_size, start_time
from .._ground.backend import namespace
from .._ground.checks import check_times, is_traced, require_x64, times_ok
from .._ground.memory import check_memory
from .._ground.progress import Progress
from .._ground.tracing import nan_unless, select
from .._model import ends
from .._model.coordinates import Coordinates
from .._model.operator import Operator
from .._model.rational import is_linear
from .._model.sde import SDE
from .adjoint import by_cheaper_mode
from .refine import Ladder
from .results import RESULTS, Code, Result
from .stepping import State

_TOO_MANY = "that is too many variables or times for a mixture; use av.simulate"


class Problem(eqx.Module):
    """`∂P/∂t = LP` from a start at t0, wanted at the times ts. All of it has been checked."""

    operator: Operator
    start: Start
    t0: Float[Any, ""]
    ts: Float[Any, " T"]

    @classmethod
    def of(cls, model: SDE, start: Start, ts: Any, t0: Any) -> Self:
        require_x64()
        operator = Operator.of(model, start_size(start))
        ts, t0 = check_times(ts, start_time(start, t0))
        sound = operator.check_span(t0, ts[-1])
        start = check_start(start, operator, t0, _first_gap(ts, t0))
        return cls(operator, start, t0 if sound is True else nan_unless(t0, sound), ts)

    @property
    def start_coordinates(self) -> Coordinates:
        """Those in which the start is a mixture."""
        start = self.start
        return self.operator.coordinates if isinstance(start, Point) else start._coordinates

    @property
    def start_components(self) -> int:
        """The Gaussians that it is made of. A lattice has too many to keep, and counts as one."""
        is_whole = isinstance(self.start, Point) or self.on_lattice
        return 1 if is_whole else self.start.components  # type: ignore[union-attr]

    @property
    def on_lattice(self) -> bool:
        return not isinstance(self.start, Point) and isinstance(self.start._gaussians, Lattice)

    @property
    def exact_size(self) -> int | None:
        """The start's size, if each of its Gaussians stays one."""
        stays = is_linear(self.operator) and self.start_coordinates == self.operator.coordinates
        return self.start_components if stays and not self.on_lattice else None

    @property
    def is_point(self) -> Bool[Any, " T"]:
        """At each time, whether the density is still the point that it starts as, and so exact."""
        return isinstance(self.start, Point) & (self.ts == self.t0)

    def with_point(self, mixtures: AnyMixture) -> AnyMixture:
        """A point has no density, so at its own time a mixture too narrow to matter stands in."""
        if not isinstance(self.start, Point) or not (is_traced(self) or self.is_point.any()):
            return mixtures
        # Exactly on the cut of a circle, half of it would count at the other end.
        y = self.operator.coordinates.from_user(self.start.mean)
        return _shrunk(mixtures, y + 1e-8 * self.operator.geometry.circles.periods, self.is_point)

    def first_mixture(self, tau: Float[Array, ""]) -> tuple[Array, AnyMixture, Array]:
        """When the start is a mixture, that mixture, and a first step. A point has to spread."""
        gap = nan_unless(_first_gap(self.ts, self.t0), times_ok(self.ts, self.t0))
        if not isinstance(self.start, Point):
            return self.t0, self.start._gaussians, gap / 100
        for jumps in self.operator.jumps():
            gap = jnp.minimum(gap, jnp.min(jnp.where(jumps > self.t0, jumps - self.t0, jnp.inf)))
        y, share = self.operator.coordinates.from_user(self.start.mean), 0.7 * jnp.sqrt(tau)
        span, mixture = short_time_gaussian(self.operator, self.t0, y, gap, share)
        return self.t0 + span, mixture, span

    def outline(self) -> Self:
        """With only the first gap and the span, so that the number of times compiles nothing."""
        if is_traced(self.ts, self.t0):
            return self
        first, *later = self.ts[self.ts > self.t0].tolist() or [self.ts[0] + 1]
        return replace(self, ts=np.array([first, np.nextafter(max([first, *later]), np.inf)]))

    def behaviour(self) -> ends.Behaviour:
        """At the ends of the domain, as seen from the start."""
        return ends.behaviour(
            self.operator, self.t0, self.start.mean if self.operator.ends else None
        )

    def failure(self, state: State) -> tuple[Result, dict[str, Any]]:
        """Why a plain call's stepping failed, and when."""
        if state.result == Result.BAD_START:
            return self._bad_start(), {"when": f"at t = {float(self.t0):.6g}"}
        return RESULTS[state.result], {"when": f"at t = {float(state.t):.6g}"}

    def _bad_start(self) -> Result:
        if not isinstance(self.start, Point):
            return Result.BAD_START
        y = self.operator.coordinates.from_user(self.start.mean)
        fields = self.operator.drift(self.t0, y) + self.operator.diffusion(self.t0, y)
        return Result.NO_SPREAD if np.isfinite(fields).all() else Result.BAD_START


@jax.jit
def _shrunk(mixtures: AnyMixture, y: Float[Array, " N"], chosen: Bool[Array, " T"]) -> AnyMixture:
    def at(mixture: AnyMixture, chosen: Bool[Array, ""]) -> AnyMixture:
        return select(chosen, mixture.shrunk(y, 1e-9), mixture)

    return jax.vmap(at)(mixtures, chosen)


def _first_gap(ts: Float[Any, " T"], t0: Float[Any, ""]) -> Float[Any, ""]:
    gaps, xp = ts - t0, namespace(ts, t0)
    return xp.where(gaps[0] > 0, gaps[0], gaps[1] if len(gaps) > 1 else 1.0)


class Run(NamedTuple):
    """An engine's answer at one resolution: at each time, or with no such axis if stationary."""

    densities: AnyMixture  # in the working coordinates; NaN at the times not reached
    method: str
    defect: Float[Array, "*T"]
    error: Float[Array, "*T"]  # as far as this run alone shows it
    result: Code  # OK unless something is plainly wrong
    details: dict[str, Any]  # for the result's message
    survival: Float[Array, "*T"] | None = None  # if an end absorbs


def moment_gaps(problem: Problem | Operator, ours: Run, theirs: Run) -> Float[np.ndarray, "*T 2 N"]:
    """Between the means and the variances of two runs. A point is exact at its own time."""
    operator = problem.operator if isinstance(problem, Problem) else problem
    found = doubts.gaps(
        *(doubts.figures(r.densities, operator.coordinates) for r in (ours, theirs))
    )
    if isinstance(problem, Problem):
        found[problem.is_point] = 0
    return found


class Engine(eqx.Module):
    """A way to solve the Fokker–Planck equation.

    The methods that take `components` can be traced and differentiated. The ladders, which
    `refine` climbs to find a size, are for plain calls.
    """

    def solve(
        self,
        problem: Problem,
        components: int,
        tol: float,
        adjoint: diffrax.AbstractAdjoint | None = None,
        bar: Progress | None = None,
    ) -> Run:
        return by_cheaper_mode(partial(self.run, components, tol, bar), problem, adjoint)

    @abstractmethod
    def run(
        self,
        components: int,
        tol: float,
        bar: Progress | None,
        problem: Problem,
        adjoint: diffrax.AbstractAdjoint | None,
    ) -> Run:
        """`solve`, for which no adjoint means reverse mode."""

    @abstractmethod
    def solve_ladder(self, problem: Problem, tol: float, bar: Progress) -> Ladder[Run]: ...

    @abstractmethod
    def stationary(self, operator: Operator, guess: Start, components: int, tol: float) -> Run: ...

    @abstractmethod
    def stationary_ladder(
        self, operator: Operator, guess: Start, tol: float, bar: Progress
    ) -> Ladder[Run]: ...

    @abstractmethod
    def memory(self, size: int, components: int) -> tuple[float, float]:
        """About the bytes that a step needs in `size` variables, and that a saved time takes."""

    def check_size(self, size: int, components: int, times: int = 1) -> None:
        """Refuse a size that cannot fit in memory."""
        step, saved = self.memory(size, components)
        what = f"{components} component(s) in {size} variables at {times} time(s)"
        remedy = "use fewer components or fewer times" if components > 2 else _TOO_MANY
        check_memory(step + times * saved, what, remedy)
