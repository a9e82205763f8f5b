"""The likelihood of a series with a hidden state, on a lattice: its checks and its sizes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import diffrax
import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._control import tuning
from .._control.engine import Problem
from .._density.lattice import Lattice
from .._density.start import Origin, Point, start_of, start_size
from .._frozen.box import Box
from .._frozen.gaps import DrivenGaps, Gaps
from .._frozen.mixture import to_mixtures
from .._frozen.scope import check_lattice
from .._frozen.sizes import PLAINLY_COARSE, Sites, first_sites, sites_for
from .._ground.backend import AnyArray, constant, namespace, quietly, to_host
from .._ground.checks import check_adjoint, check_components, check_tol, is_traced
from .._ground.memory import check_memory
from .._model.features import Watch
from .._model.operator import Operator
from .._model.sde import SDE
from .._moving.monitors import Symptoms
from .data import Observation, Series, check_columns, first_outside
from .hidden import HiddenState, Pass
from .lattice_snapshots import known
from .laws import Law, evidence
from .likelihood import Likelihood, Resolution, Terms, require_start

_MOST_SITES = 800, 2500  # along an axis, and in all: a propagator is a dense matrix
QUICK_SITES = 200  # up to which a lattice filters sooner than moving Gaussians do
_SHARE = 30  # tol/τ
_LEVELS = 7


class LatticeFiltering(Likelihood):
    compiles: ClassVar[bool] = False

    series: Series
    gaps: Gaps | DrivenGaps
    law: Observation | Law
    start: Origin
    variables: int = eqx.field(static=True)
    # What a pilot found: the size that resolves the states, and a box to begin the search from.
    sites: Sites | None = eqx.field(static=True, default=None)
    box: Box | None = None
    has_outliers: bool = eqx.field(static=True, default=False)
    slower: Likelihood | None = None

    @classmethod
    def of(
        cls, model: SDE, series: Series, observe: Mapping[str, Any] | Law, start: Origin | None
    ) -> Self:
        start = require_start(start)
        operator = Operator.of(model, start_size(first := start_of(start, model)))
        law = observe if callable(observe) else Observation.of(observe, operator)
        if obstacle := obstacle_to(operator, series, law, first):
            raise ValueError(f"this needs a filter on a lattice, which {obstacle}")
        check_lattice(operator)
        if isinstance(law, Observation):
            check_columns(series.xs.shape[1], [operator.names[i] for i in law.variables])
            if outside := first_outside(series.xs, operator, law.exact):
                raise ValueError(f"{series.place(outside[0])} {outside[1]}")
        series = to_host(series)
        spans = np.where(series.rows == 0, 0, np.diff(series.ts, prepend=0))
        gaps: Gaps | DrivenGaps = Gaps.of(spans)
        if operator.driven:
            gaps = DrivenGaps.of(np.asarray(series.ts), spans, _breaks(operator, first, series.ts))
        likelihood = cls(series, gaps, law, start, operator.size)
        if not is_traced(series.xs) and not likelihood.observations:
            raise ValueError("there are too few points: every row is missing a value")
        return likelihood

    @property
    def size(self) -> int:
        return self.variables

    @property
    def observations(self) -> int:
        there = ~np.isnan(self.series.xs)
        return int(np.sum(there if isinstance(self.law, Observation) else there.all(axis=1)))

    @property
    def whole_series(self) -> Series | None:
        is_whole = isinstance(self.law, Observation) and len(self.law.variables) == self.size
        return self.series if is_whole else None

    @property
    def fallback(self) -> Likelihood | None:
        return self.slower

    def is_quick(self, resolution: Resolution) -> bool:
        return isinstance(self.gaps, Gaps) and math.prod(resolution.components) <= QUICK_SITES

    def names(self, model: SDE) -> tuple[str, ...]:
        seen = self.law.variables if isinstance(self.law, Observation) else ()
        return tuple(Operator.of(model, self.size).names[i] for i in seen)

    def place(self, term: int) -> str:
        return self.series.place(term)

    @quietly
    def piloted(self, model: SDE, tol: float, most: int = _MOST_SITES[0]) -> tuple[Self, bool]:
        """Return it with the first size that resolves the states, and whether there is one."""
        advice = "pass components=av.filter(...).components, from a plain call"
        own, model = known((self, model), advice)
        operator, tol = own._problem(model).operator, check_tol(tol)
        sites = _grown(operator, first_sites(operator, tol), 1)
        while True:
            found = own._filtered(model, sites, tol / _SHARE)[1]
            own, is_rough = replace(own, box=found.box), ~(found.roughness.mean(axis=0) < 3 * tol)
            is_sound = not (is_rough.any() or found.unresolved.any())
            is_sound &= bool(np.isfinite(found.logs).all())
            finer = _grown(operator, sites, np.where(is_rough | ~is_rough.any(), 1.4, 1))
            has_room = _fits(_grown(operator, finer, _ratio(operator) ** 2)) and max(finer) <= most
            has_room &= (
                bool(is_rough.any()) or not found.unresolved.any() or max(sites) < QUICK_SITES
            )
            if is_sound or finer == sites or not has_room or found.undefined.any():
                break
            sites = finer
        own._check_rows(found)
        return replace(
            self, sites=sites, box=found.box, has_outliers=bool(found.unresolved.any())
        ), is_sound

    def resolutions(
        self,
        model: SDE,
        tol: float,
        components: int | tuple[int, ...] | None,
        adjoint: diffrax.AbstractAdjoint | None,
    ) -> list[Resolution]:
        check_adjoint(adjoint)
        operator = self._problem(model).operator
        if components is not None:
            sizes = [sites_for(operator, check_components(components))]
        else:
            assert self.sites is not None
            ladder = (_grown(operator, self.sites, _ratio(operator) ** k) for k in range(_LEVELS))
            sizes = [*filter(_fits, ladder if operator.driven else dict.fromkeys(ladder))]
        taus = check_tol(tol) / _SHARE / (1 + 4 * operator.driven) ** np.arange(len(sizes))
        return [
            Resolution.on_lattice(*each, adjoint) for each in zip(sizes, taus.tolist(), strict=True)
        ]

    @quietly
    def terms(self, model: SDE, resolution: Resolution) -> Terms:
        tau, box = resolution.fixed_tau, self.box if resolution.box is None else resolution.box
        hidden = self._hidden(model, resolution.components, tau, resolution.repeated)
        seen = partial(evidence, self.law, model, self.series.xs, not resolution.repeated)
        if resolution.pinned:
            return Terms.of_logs(hidden.logs(seen, box))
        found = hidden.filter(seen, box)
        return _terms_of(found, tau)._replace(box=found.box if resolution.repeated else None)

    @quietly
    def densities(
        self, model: SDE, resolution: Resolution, smoothed: bool
    ) -> tuple[Terms, Lattice, Float[AnyArray, " T"]]:
        """Also return each row's mixture, and the error of making it."""
        sites, tau = resolution.components, resolution.fixed_tau
        hidden, found = self._filtered(model, sites, tau)
        cs = (hidden.smooth(found) if smoothed else found.filtered).reshape(-1, *sites)
        boxes = hidden.xp.broadcast_to(found.box, (len(cs), *found.box.shape))
        mixtures = to_mixtures(hidden.problem.operator, hidden.variables, boxes, cs, tau)
        return _terms_of(found, tau), *mixtures

    def _filtered(self, model: SDE, sites: Sites, tau: float) -> tuple[HiddenState, Pass]:
        hidden = self._hidden(model, sites, tau, repeated=False)
        seen = partial(evidence, self.law, model, self.series.xs, True)
        return hidden, hidden.filter(seen, self.box)

    def _hidden(self, model: SDE, sites: Sites, tau: float, repeated: bool) -> HiddenState:
        count, (rows, columns) = math.prod(sites), self.series.xs.shape
        if not _fits(sites):
            raise ValueError(
                f"this filter needs a lattice of {'×'.join(map(str, sites))} sites, past its limit "
                f"of {_MOST_SITES[0]} along an axis and {_MOST_SITES[1]:,} in all; use fewer "
                "variables"
            )
        numbers = (2 * len(self.gaps.durations) + 6) * count**2 + (12 + 4 * columns) * rows * count
        check_memory(8.0 * numbers, f"a filter of {rows:,} rows", "use fewer rows, or fewer gaps")
        problem = self._problem(model)
        xp = namespace(problem, self, model)
        return HiddenState(xp, problem, sites, tau, self.gaps, self.series.rows == 0, repeated)

    def _problem(self, model: SDE) -> Problem:
        """Without a drive the clock starts at 0, whatever the series' own times."""
        if isinstance(self.gaps, DrivenGaps):
            first, last = self.series.ts.min(), self.series.ts.max()
            return Problem.of(model, start_of(self.start, model), last[None], first)
        span = self.gaps.durations[self.gaps.parts].sum()
        times = (span + (span == 0)) * np.array([1 / (len(self.series.ts) + 1), 1])
        return Problem.of(model, start_of(self.start, model), times, 0.0)

    def _check_rows(self, found: Pass) -> None:
        for row in np.flatnonzero(found.undefined).tolist():
            raise ValueError(
                f"`observe` gives NaN for {self.place(row)}, at states that the model can reach; "
                "check that row, and that the law is defined for every state"
            )
        for row in np.flatnonzero(found.logs == -np.inf).tolist():
            raise ValueError(
                f"{self.place(row)} is impossible at every state that the model can reach; check "
                "that row, or mark it as missing with NaN"
            )


def obstacle_to(operator: Operator, series: Series, law: Observation | Law, start: Any) -> str:
    """Return what a filter on a lattice cannot do here, with the remedy, or else nothing."""
    exact = law.exact if isinstance(law, Observation) else []
    if operator.geometry.floats:
        return "cannot follow an end that is no plain number"
    if is_traced(series.ts):
        return "shares work between equal gaps, so that `ts` cannot be traced"
    if isinstance(start, Point) and not operator.integers.all():
        return "cannot resolve a point; give `start` some spread, as by av.gaussian"
    if any(i is not None and not operator.integers[i] for i in exact):
        return "cannot resolve an exact value of a variable that is no integer; give it an error"
    return ""


@quietly
def _breaks(operator: Operator, start: Any, ts: AnyArray) -> Float[np.ndarray, " _"]:
    """Return the times at which the drive has a step, a kink or a pulse, by the values given."""
    advice = "its steps end where the drive breaks, so use it in a plain call, a fit or jax.grad"
    operator, x = known((operator, start.mean), advice)
    watch = Watch(operator, operator.coordinates.from_user(x), ts.max(), np.ptp(ts))
    features = watch.first(ts.min(), 4 * len(ts)) if watch.is_needed else []
    return np.append(operator.breaks(), features)


def _terms_of(found: Pass, tau: float) -> Terms:
    xp = namespace(found)
    defects = found.roughness.sum(axis=1) * tuning.MOST_DEFECT / (PLAINLY_COARSE * _SHARE * tau)
    symptoms = constant(xp, Symptoms(defects, 0 * defects, 0 * defects))
    return Terms(found.logs, found.residuals, symptoms, found.unresolved)


def _ratio(operator: Operator) -> float:
    """Return the growth of each axis from one level to the next."""
    return 1.25 if operator.size == 1 else 1.15


def _grown(operator: Operator, sites: Sites, factors: Any) -> Sites:
    """Return a larger lattice. An integer gets no more sites than it has values."""
    counts = operator.counts
    most = np.inf if counts is None or is_traced(counts) else np.diff(counts.walls)[:, 0] + 1
    return sites_for(operator, tuple(np.minimum(np.multiply(sites, factors), most)))


def _fits(sites: Sites) -> bool:
    return max(sites) <= _MOST_SITES[0] and math.prod(sites) <= _MOST_SITES[1]
