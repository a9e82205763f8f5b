"""The likelihood of one variable that is seen exactly, with nothing to compile.

Each row takes the short-time expansion if that is accurate for it. The other rows share a lattice,
in a box about them alone, so that dense data need it only where they come near an end.
"""

from typing import Any, ClassVar, NamedTuple, Self

import diffrax
import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from .._control import tuning
from .._frozen.assembler import Assembler
from .._frozen.box import Grid, Weights, allowed
from .._frozen.gaps import Gaps
from .._frozen.layout import variables_of
from .._frozen.one_box import in_one_box
from .._frozen.sizes import PLAINLY_COARSE, sites_for
from .._frozen.variables import OUTWARDS
from .._ground.backend import AnyArray, constant, namespace, quietly, to_host, when
from .._ground.checks import check_adjoint, check_components, check_tol, is_traced
from .._model.ends import behaviour
from .._model.operator import Operator
from .._model.sde import SDE
from .._moving.monitors import Symptoms
from .data import Series
from .expansion import drift_and_noise, expanded, of_linear
from .likelihood import Likelihood, Resolution, Terms

_SITES = 48, 72, 108, 162, 244, 366, 550
_SHARE = 10  # tol/τ. Between errors of τ and 3τ the expansion hands a row over to the lattice
_SMOOTH = 1e-5  # the roughness below which ripple is the tail's fault, and not the size's


class Rows(NamedTuple):
    logs: Float[AnyArray, " n"]
    cdfs: Float[AnyArray, " n"]
    roughness: Float[AnyArray, " n"]
    unresolved: Bool[AnyArray, " n"]


class LineChain(Likelihood):
    """Each complete row with the complete row before it."""

    compiles: ClassVar[bool] = False

    series: Series
    before: Int[np.ndarray, " n"]
    after: Int[np.ndarray, " n"]
    gaps: Gaps
    is_linear: bool = eqx.field(static=True)
    by_gaussians: Likelihood | None

    @staticmethod
    def serves(operator: Operator, series: Series) -> bool:
        geometry = operator.geometry
        is_plain = not (operator.driven or geometry.floats or geometry.periodic)
        return is_plain and operator.size == 1 and operator.shaken[0] and not is_traced(series)

    @classmethod
    def of(cls, operator: Operator, series: Series, by_gaussians: Likelihood | None) -> Self:
        before, after, _ = (series := to_host(series)).pairs()
        gaps = Gaps.of(np.asarray(series.ts[after] - series.ts[before]))
        return cls(
            series, before, after, gaps, operator.is_linear and not operator.special, by_gaussians
        )

    @property
    def size(self) -> int:
        return 1

    @property
    def observations(self) -> int:
        return len(self.after)

    @property
    def whole_series(self) -> Series:
        return self.series

    @property
    def fallback(self) -> Likelihood | None:
        return self.by_gaussians

    def is_quick(self, resolution: Resolution) -> bool:
        return True

    def names(self, model: SDE) -> tuple[str, ...]:
        return Operator.of(model, 1).names

    def place(self, term: int) -> str:
        return self.series.place(int(self.after[term]))

    def resolutions(
        self,
        model: SDE,
        tol: float,
        components: int | tuple[int, ...] | None,
        adjoint: diffrax.AbstractAdjoint | None,
    ) -> list[Resolution]:
        check_adjoint(adjoint)
        operator, tau = Operator.of(model, 1), check_tol(tol) / _SHARE
        if self.is_linear:
            return [Resolution.of(1, tau, True, adjoint)]
        sizes = _SITES if components is None else [check_components(components)]
        return [Resolution.on_lattice(sites_for(operator, n), tau, adjoint) for n in sizes]

    @quietly
    def terms(self, model: SDE, resolution: Resolution) -> Terms:
        operator, (ts, xs, _) = to_host(Operator.of(model, 1)), self.series
        xp, tau = namespace(operator, self.series), resolution.fixed_tau
        starts, ends = (operator.coordinates.from_user(xs[i]) for i in (self.before, self.after))
        rows = starts[:, 0], ts[self.after] - ts[self.before], ends[:, 0]
        short = (of_linear if self.is_linear else expanded)(operator, *rows)
        logs = short.logs - operator.coordinates.log_slope(ends)[:, 0]
        zeros = xp.zeros(len(logs))
        found = Rows(logs, short.cdfs, zeros, zeros > 0)
        if not self.is_linear:
            shares = xp.clip((short.errors / tau - 1) / 2, 0, 1) + zeros
            shares = zeros + 1 if operator.has_rates else shares

            def blended(found: Rows) -> Rows:
                long = self._on_lattice(operator, resolution, rows, shares > 0)

                def blend(ours: AnyArray, theirs: AnyArray) -> AnyArray:
                    return xp.where(shares < 1, ours, 0) * (1 - shares) + shares * theirs

                both = blend(found.logs, long.logs), blend(found.cdfs, long.cdfs)
                return Rows(*both, shares * long.roughness, long.unresolved)

            found = when(xp, shares.any(), blended, found)
        defects = found.roughness * tuning.MOST_DEFECT / (PLAINLY_COARSE * _SHARE * (tau or 1))
        symptoms = Symptoms(defects, zeros, zeros)
        return Terms(found.logs, found.cdfs[:, None], symptoms, found.unresolved)

    def _on_lattice(
        self,
        operator: Operator,
        resolution: Resolution,
        rows: tuple[AnyArray, ...],
        wanted: Bool[AnyArray, " n"],
    ) -> Rows:
        """Return the rows that are wanted, and zeros for the others."""
        xp, tau, (starts, gaps, ends) = namespace(operator, *rows), resolution.fixed_tau, rows
        usual = operator.coordinates.to_user(starts.mean()[None])
        (variable,) = variables = variables_of(
            *(operator, behaviour(operator, np.zeros(()), usual), resolution.components),
            closed=True,
            elastic=False,
        )
        assemble = Assembler(operator, variables, np.float64(tau), closed=True)
        picks: Any = np.flatnonzero(wanted) if xp is np else slice(None)
        ys, parts = xp.stack([starts, ends], axis=1)[picks], self.gaps.parts[picks]
        counts = wanted[picks]
        zs = variable.from_working(xp.where(counts[:, None], ys, ys[xp.argmax(counts)]))
        xs, slopes, _ = variable.chart(zs)
        noises = drift_and_noise(operator.in_user_variables(), xs)[1] / slopes
        spread = (noises.max(axis=1) * xp.sqrt(counts * gaps[picks])).max()
        # Over a long gap the drift holds the density in, to about the range of the data.
        extent = xp.ptp(variable.from_working(xp.append(starts, ends)))
        margins = OUTWARDS * xp.minimum(spread, xp.maximum(extent / 3, spread / 30))
        hull = xp.stack([zs.min(), zs.max()])
        first, least = (allowed(variables, (hull + k * margins)[None]) for k in (3, 0.7))

        def run(grid: Grid) -> tuple[Rows, Weights]:
            form, box, (axis,) = assemble(grid, np.zeros(1)).at(0), grid.box[0], grid.axes
            cs = self.gaps.carried(form.matrix(), parts, variable.deposit(box, zs[:, 0]).T)
            values = variable.values(box, zs[:, 1], 1 / variable.chart(zs[:, 1])[1])
            densities = (values * cs).sum(axis=1)
            cs, values, axis = constant(xp, (cs, values, axis))
            sizes, rough = abs(cs) @ axis.masses, abs(cs @ axis.rough.T)
            # A lattice has only absolute accuracy. Where ripple is all, its size stands in.
            ripples = (abs(values) * (rough / 10 + 1e-10 * abs(cs).max(1, keepdims=True))).sum(1)
            logs = xp.log(xp.maximum(densities, ripples + 1e-300) / xp.maximum(sizes, 1))
            is_defined = abs(cs) @ (axis.masses * form.undefined) < tau
            offsets, _, volumes = constant(xp, variable.quadrature(box))
            masses = cs @ variable.deposit(box, box[0] + offsets) * volumes
            cell = grid.lengths[0] / (3 * len(axis.nodes))
            below = xp.clip((zs[:, 1:] - box[0] - offsets) / cell + 0.5, 0, 1)
            roughness = rough @ axis.masses / sizes
            found = Rows(
                xp.where(is_defined, logs, np.nan),
                constant(xp, xp.clip((masses * below).sum(axis=1) / masses.sum(axis=1), 0, 1)),
                roughness,
                (densities < 100 * ripples) & (roughness < _SMOOTH),
            )
            return found, counts / sizes @ cs / counts.sum()

        found = in_one_box(xp, variables, run, first, least, tau)
        if xp is not np:
            return Rows(*(xp.where(wanted, each, xp.zeros((), each.dtype)) for each in found))
        whole = Rows(*(np.zeros(len(wanted), each.dtype) for each in found))
        for all_rows, each in zip(whole, found, strict=True):
            all_rows[picks] = each
        return whole
