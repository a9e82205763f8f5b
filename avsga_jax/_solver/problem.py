"""A checked request, and one run of it with a given number of components."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from tqdm import tqdm

from .._density.arguments import poison
from .._density.gaussians import Gaussians
from .._density.point import Point
from .._density.start import Start, check_start, start_size, start_time
from .._ground.checks import check_times, is_traced, require_x64, times_ok
from .._ground.derivatives import frozen, spoilt_by
from .._math.rules import DENSE
from .._model.coordinates import Coordinates
from .._model.dynamics import Dynamics
from .._model.rational import is_linear
from .._model.sde import SDE
from .._variational.collocation import Collocation
from .._variational.grid import Stencil
from .._variational.moments import Moments
from .directions import nonlinear_directions
from .evolve import UNLIMITED, Record, State, Status, evolve
from .flow import BLOWN_UP, Flow, Knobs
from .method import check_size, choose, pole_free
from .resize import Layout, carry_over, resize
from .spark import spark
from .stops import Stops, jump_stops, turn_stops

CHUNK = 32  # saved times in one call, so that their number compiles nothing


class Run(NamedTuple):
    """One pass over the asked times."""

    flow: Flow
    state: State  # the last one
    record: Record
    misfit: Float[Array, ""]  # of the start, in L1

    @property
    def finished(self) -> Bool[Array, ""]:
        return self.state.status == Status.RUNNING

    @property
    def blown_up(self) -> Bool[Array, ""]:
        return self.state.health.peak > BLOWN_UP

    @property
    def components(self) -> int:
        return len(self.state.mixture.log_weights)

    @property
    def method(self) -> str:
        return "collocation" if self.flow.moments is None else "moments"


class Opening(NamedTuple):
    """What a run needs that does not depend on its size."""

    t: Float[Array, ""]
    mixture: Gaussians
    step: Float[Array, ""]
    directions: Float[Array, "N N"]
    rank: Int[Array, ""]
    stencil: Stencil
    stops: Stops


class Problem(eqx.Module):
    dynamics: Dynamics
    moments: Moments | None
    start: Start
    t0: Float[Array, ""]
    ts: Float[Array, " T"]
    may_switch: bool = eqx.field(static=True)  # from moments to collocation

    @classmethod
    def of(cls, model: SDE, start: Start, ts: Any, t0: Any, method: str) -> Self:
        require_x64()
        dynamics = Dynamics.of(model, start_size(start))
        start = check_start(start, dynamics)
        ts, t0 = check_times(ts, start_time(start, t0))
        dynamics.check_span(t0, ts[-1])
        moments = choose(method, dynamics, t0)
        may_switch = method == "auto" and moments is not None and not moments.is_linear
        return cls(dynamics, moments, start, t0, ts, may_switch)

    @property
    def method(self) -> str:
        return "collocation" if self.moments is None else "moments"

    @property
    def is_linear(self) -> bool:
        """Whether each Gaussian of the start stays one."""
        return is_linear(self.dynamics) and self._own == self.dynamics.coordinates

    @property
    def _own(self) -> Coordinates:
        """The coordinates in which the start is a mixture."""
        return (
            self.dynamics.coordinates if isinstance(self.start, Point) else self.start._coordinates
        )

    @property
    def given_components(self) -> int:
        return 1 if isinstance(self.start, Point) else self.start.components

    def by_collocation(self) -> Self:
        return dataclasses.replace(self, moments=None, may_switch=False)

    def open(self, knobs: Knobs) -> Opening:
        library = jnp if is_traced(self.ts, self.t0) else np
        gaps = self.ts - self.t0
        gap = library.where(gaps[0] > 0, gaps[0], gaps[1] if len(gaps) > 1 else 1.0)
        t0, gap, t1 = map(library.asarray, (self.t0, gap, self.ts[-1]))
        opening = _open(self.dynamics, self.moments, self.start, t0, gap, t1, knobs.tau)
        if self.dynamics.size <= DENSE or is_traced(opening.stencil):
            return opening
        return opening._replace(stencil=opening.stencil.trimmed())

    def resized(
        self, opening: Opening, components: int, knobs: Knobs, error: float | None = None
    ) -> tuple[Gaussians, Float[Array, ""]]:
        """The start in this many components, split within `error` or τ, and any further misfit."""
        size, wanted = self.dynamics.size, self.dynamics.coordinates
        within = _rounded(error or float(knobs.tau))
        layout = Layout.of(self.given_components, components, size, within)
        return resize(
            opening.mixture, self._own, wanted, layout, opening.directions, opening.rank, knobs
        )

    def run(
        self,
        components: int,
        knobs: Knobs,
        adjoint: diffrax.AbstractAdjoint | None = None,
        budget: int | None = None,
        bar: tqdm | None = None,
    ) -> Run:
        """Solve with this size, in at most `budget` steps."""
        check_size(self.dynamics.size, components, len(self.ts))
        opening = self.open(knobs)
        mixture, misfit = self.resized(opening, components, knobs)
        flow = Flow(Collocation(self.dynamics, opening.stencil), self.moments, knobs)
        settings: tuple[Any, ...] = opening.stops, adjoint, np.int64(budget or UNLIMITED)
        if is_traced(self, mixture):
            step = poison(opening.step, times_ok(self.ts, self.t0))
            state, record = evolve(flow, _begin(opening.t, mixture, step), self.ts, *settings)
            record = record._replace(mixture=spoilt_by(record.mixture, self))
        else:
            state = _begin(opening.t, mixture, opening.step)
            state, record = _in_chunks(flow, state, self.ts, settings, bar)
        if isinstance(self.start, Point):
            y = self.dynamics.coordinates.from_user(self.start.mean)
            record = _with_point(record, y, self.ts == self.t0)
        return Run(flow, state, record, misfit)


_begin = jax.jit(State.at)


def _rounded(error: float) -> float:
    """Down to a power of two, so that few tables of splits are ever made."""
    return 2.0 ** math.floor(math.log2(max(error, 1e-12)))


@eqx.filter_jit
def _open(
    dynamics: Dynamics,
    moments: Moments | None,
    start: Start,
    t0: Array,
    gap: Array,
    t1: Array,
    tau: Array,
) -> Opening:
    coordinates, stops = dynamics.coordinates, jump_stops(dynamics)
    if isinstance(start, Point):
        for breaks in stops:
            gap = jnp.minimum(gap, jnp.min(jnp.where(breaks > t0, breaks - t0, jnp.inf)))
        step, mixture = spark(
            dynamics, t0, coordinates.from_user(start.mean), gap, 0.7 * jnp.sqrt(tau)
        )
        t, rough = t0 + step, mixture
    else:
        t, step, mixture = t0, gap / 100, start._gaussians
        rough = carry_over(frozen(mixture), start._coordinates, coordinates)
    directions, rank = nonlinear_directions(dynamics, rough, t0, t1)
    stops += turn_stops(dynamics, rough, t0, t1)
    step = poison(step, pole_free(moments, t0))
    return Opening(t, mixture, step, directions, rank, Stencil.of(directions, rank), stops)


def _in_chunks(
    flow: Flow,
    state: State,
    ts: Float[Array, " T"],
    settings: tuple[Any, ...],
    bar: tqdm | None,
) -> tuple[State, Record]:
    records = []
    flow = jax.device_put(flow)
    for first in range(0, len(ts), CHUNK):
        chunk = ts[np.minimum(np.arange(first, first + CHUNK), len(ts) - 1)]
        state, record = evolve(flow, state, chunk, *settings)
        records.append(record)
        if bar is not None and not bar.disable:
            bar.set_postfix(components=len(state.mixture.log_weights), refresh=False)
            bar.update(np.searchsorted(ts, float(state.t), "right") - bar.n)
    return jax.device_get(state), jax.tree.map(
        lambda *parts: np.concatenate(parts)[: len(ts)], *records
    )


@jax.jit
def _with_point(record: Record, y: Float[Array, " N"], at_start: Bool[Array, " T"]) -> Record:
    """A point has no density, so at its own time a Gaussian too narrow to matter stands for it."""
    log_weights, means, factors = record.mixture
    now = at_start[:, None, None]
    means, factors = jnp.where(now, y, means), jnp.where(now[..., None], 1e-9 * factors, factors)
    return record._replace(mixture=Gaussians(log_weights, means, factors))
