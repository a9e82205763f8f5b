"""The likelihood of snapshots on a lattice, for a model with jumps, integers or killing."""

import math
from dataclasses import replace
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._control import tuning
from .._control.results import RESULTS, explain
from .._density import moments, pointwise
from .._density.lattice import Lattice
from .._frozen.engine import Frozen, on_lattice
from .._frozen.scope import check_lattice
from .._frozen.sizes import PLAINLY_COARSE, sites_for
from .._ground.backend import AnyArray, constant, namespace, quietly, still, to_host
from .._ground.checks import check_components, check_tol, is_traced
from .._ground.progress import progress_bar
from .._ground.tracing import nan_unless
from .._model.coordinates import Coordinates, Frame, inwards
from .._model.sde import SDE
from .._moving.monitors import Symptoms
from .likelihood import Resolution, Terms
from .snapshots import Snapshots

_SHARES = 30, 100, 300, 1000, 3000  # tol/τ at each level


class LatticeSnapshots(Snapshots):
    """The samples are of the survivors."""

    compiles: ClassVar[bool] = False
    counts: tuple[int, ...] = eqx.field(static=True, kw_only=True)  # of samples at each time

    def resolutions(
        self,
        model: SDE,
        tol: float,
        components: int | tuple[int, ...] | None,
        adjoint: diffrax.AbstractAdjoint | None,
    ) -> list[Resolution]:
        """Unless they are given, the sizes grow from that which a plain solve needs."""
        tol, operator = check_tol(tol), self._problem(model).operator
        check_lattice(operator)
        if components is not None:
            fixed = sites_for(operator, check_components(components))
            return [Resolution.on_lattice(fixed, tol / _SHARES[1], adjoint)]
        advice = "pass components=av.solve(model, start, ts).components, or a little more"
        own, model = known((self, model), advice)
        with progress_bar(False, None, "") as bar, np.errstate(all="ignore"):
            pilot = Frozen().refined_solve(problem := own._problem(model), tol, bar.limited())
        if RESULTS[pilot.result].error:
            explain(pilot.result, **pilot.details)
        counts, sites = problem.operator.counts, np.array(pilot.details["components"])
        most = np.inf if counts is None else np.diff(counts.walls)[:, 0] + 1
        sizes = (sites_for(operator, tuple(np.minimum(sites * 1.3**k, most))) for k in range(5))
        return [
            Resolution.on_lattice(n, tol / s, adjoint) for n, s in zip(sizes, _SHARES, strict=True)
        ]

    @quietly
    def terms(self, model: SDE, resolution: Resolution) -> Terms:
        problem, tau = self._problem(model), resolution.fixed_tau
        xp, operator = namespace(problem), problem.operator
        sites = resolution.components
        solved = on_lattice(problem, sites, tau, resolution.mode, None)
        seen, frame = solved.value.mixtures.select(self.seen), operator.frame(problem.ts)
        whole = seen, frame and frame.select(self.seen)
        errors = [model.params[sd] if isinstance(sd, str) else sd for sd in self.observation.errors]
        coordinates, parts = operator.coordinates.select(self.seen), []
        for k, rows in enumerate(pairwise(accumulate(self.counts, initial=0))):
            if rows[1] > rows[0]:
                lattice, own = jax.tree.map(itemgetter(k), whole)
                given = to_host((self.samples[slice(*rows)], errors))
                parts.append(_scored(lattice, coordinates, own, *given, 1e-4 * tau))
        logs, cdfs, unresolved = (xp.concatenate(each) for each in zip(*parts, strict=True))
        flaws = constant(xp, solved.details["roughness"].sum() + solved.error.max())
        zeros = xp.zeros(len(logs))
        defects = zeros + flaws * tuning.MOST_DEFECT / (PLAINLY_COARSE * _SHARES[-1] * tau)
        logs = nan_unless(logs, solved.result == 0)
        return Terms(logs, constant(xp, cdfs), Symptoms(defects, zeros, zeros), unresolved)


def known(tree: Any, advice: str) -> Any:
    """Return the tree's values, which `jax.grad` alone does not hide."""
    if is_traced(tree := still(tree)):
        raise ValueError(
            f"under jit or vmap the lattice of this likelihood cannot be found by trial; {advice}"
        )
    return tree


def _scored(
    lattice: Lattice,
    coordinates: Coordinates,
    frame: Frame | None,
    rows: Float[AnyArray, "n C"],
    errors: list[Any],
    faintest: Any,
) -> tuple[Float[AnyArray, " n"], Float[AnyArray, "n C"], AnyArray]:
    """Return each row's log density, each value's place in its law, and if it is too far out.

    A lattice has only absolute accuracy, so past the `faintest` mass a slow tail stands in, which
    only leads a fit back.
    """
    xp, scale = (
        namespace(lattice, rows, errors),
        np.ones(len(errors)) if frame is None else frame.scale,
    )
    there, mean = ~xp.isnan(rows), moments.mean(lattice, coordinates, None)
    u = xp.where(there, inwards(frame, rows), constant(xp, mean))
    sds = [None if sd is None else abs(sd) / scale[i] for i, sd in enumerate(errors)]
    if lattice.lift and len(sds) > 1:
        if any(sd is not None for sd in sds) or (not is_traced(there) and not there.all()):
            raise ValueError(
                "conserved totals tie the observed variables together; observe only those that "
                "the others do not determine"
            )
        density = pointwise.pdf(lattice, coordinates, u)
    else:
        density = lattice.table[None]
        for i, sd in enumerate(sds):
            values = xp.where(there[:, i, None], _sighted(lattice, coordinates, i, u[:, i], sd), 1)
            density = (
                xp.einsum("pa,pa...->p...", values, density)
                if i
                else xp.tensordot(values, lattice.table, 1)
            )
    variances = xp.diag(moments.cov(lattice, coordinates, None))
    variances = variances + xp.array(
        [(i in lattice.integers) + (0 if sd is None else sd**2) for i, sd in enumerate(sds)]
    )
    floor = constant(xp, faintest / xp.where(there, variances**0.5, 1).prod(axis=1))
    tail = xp.log(floor) - xp.log1p(((u - mean) ** 2 / variances).sum(axis=1))
    logs = xp.where(density > floor, xp.log(xp.maximum(density, floor)), tail)

    def place(i: int) -> Float[AnyArray, " n"]:
        own, x = (lattice.select((i,)), coordinates.select((i,))), u[:, i, None]
        below = pointwise.cdf(*own, x - (i in lattice.integers))
        shares = np.arange(1, len(x) + 1) * (5**0.5 - 1) / 2 % 1  # spread over a value's own step
        return below + shares * (pointwise.cdf(*own, x) - below)

    exact = there & np.array([sd is None for sd in sds])
    cdfs = xp.where(exact, xp.stack([*map(place, range(len(sds)))], axis=1), np.nan)
    return logs - there @ xp.log(scale), cdfs, ~(density > floor)


def _sighted(
    lattice: Lattice, coordinates: Coordinates, i: int, x: Float[AnyArray, " n"], sd: Any
) -> Float[AnyArray, "n m"]:
    """Return each value's density under each Gaussian of axis i, seen with any error `sd`."""
    xp, own = namespace(lattice, x, sd), coordinates.select((i,))
    step = lattice.lift[i][i] if lattice.lift else 1
    if sd is None and i in lattice.integers:
        z = xp.floor(x + 0.5) / step
        occurs = abs((z - lattice.origin[i] + 0.5) % 1 - 0.5) < 1e-5  # type: ignore[index]
        return occurs[:, None] * pointwise.on_axis(lattice, coordinates, i, z)
    if sd is None:
        return pointwise.on_axis(lattice, coordinates, i, x)
    if own.is_identity:
        widths = xp.hypot(step * lattice.widths[i], sd)
        offsets = x[:, None] - step * lattice.centres[i]
        return xp.exp(-((offsets / widths) ** 2) / 2) / (widths * math.tau**0.5)
    (y,), cells = replace(lattice.select((i,)), lift=None).grid(8)
    places = own.to_user(y[:, None])[:, 0]
    masses = (
        pointwise.on_axis(lattice, coordinates, i, places)
        * (cells * xp.exp(own.log_slope(y[:, None]))[:, 0])[:, None]
    )
    return xp.exp(-(((x[:, None] - places) / sd) ** 2) / 2) / (sd * math.tau**0.5) @ masses
