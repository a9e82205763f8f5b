"""A start, made ready for the solves inside a filter or a likelihood of snapshots."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float

from .._density.gaussians import Gaussians
from .._density.point import Point
from .._density.start import Start, start_size
from .._model.sde import SDE
from .._solver.flow import Flow, Knobs
from .._solver.problem import Problem
from .._solver.stops import Stops
from .._variational.collocation import Collocation
from .effort import Effort
from .transition import for_tails

Origin = Start | Callable[[SDE], Start]

_INSTANT = Knobs.of(1e-12)  # a point becomes a Gaussian after a millionth of the first gap


class Launch(NamedTuple):
    flow: Flow
    mixture: Gaussians
    step: Float[Array, ""]
    stops: Stops
    directions: Float[Array, "N N"]


def start_of(origin: Origin, model: SDE) -> Start:
    start = origin(model) if callable(origin) else origin
    start_size(start)
    return start


def launch(problem: Problem, effort: Effort) -> Launch:
    opening = problem.open(_INSTANT if isinstance(problem.start, Point) else effort.knobs)
    count = effort.components
    mixture, _ = problem.resized(opening, count, effort.knobs, error=1e-4 / count)
    collocation = Collocation(problem.dynamics, for_tails(opening.stencil))
    flow = Flow(collocation, None, effort.knobs, reseeds=False, guarded=False)
    return Launch(flow, mixture, opening.step, opening.stops, opening.directions)


def exact_size(problem: Problem) -> int | None:
    return problem.given_components if problem.is_linear else None
