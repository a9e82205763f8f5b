"""The passage of survivors that have settled, from a few linear solves.

In a closed box that holds the wells and the absorbing ends, `B = −A⁻¹` gives the time spent at each
place. Arnoldi's method on B leaves the slow modes as a small matrix H with the same mean time, and
`exp(−t H⁻¹)` then gives the hazards at any t.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._control.stops import Time
from .._control.wells import Landscape
from .._density.hazards import Hazards, nodes_of
from .._ground.backend import AnyArray, constant, namespace
from .._model.operator import Operator
from .assembler import Assembler
from .box import Box, Grid, Outline, allowed, carried, union
from .linear import slow_modes, solver
from .stepper import Boxed, Stepper
from .variables import OUTWARDS, Variable, extremes

_MODES = 8  # one for each well, and some for what is left of the others
_PIECES = 48  # of a tail's hazards
# Half of Trefethen, Weideman and Schmelzer's parabola about the negative axis, good to 1e-12.
_ANGLES = np.pi * (np.arange(14) + 0.5) / 14
_CONTOUR = 28 * (0.1309 - 0.1194 * _ANGLES**2 + 0.25j * _ANGLES)
_RESIDUES = 2 * np.exp(_CONTOUR) * (0.25 + 0.2388j * _ANGLES)


class Tail(NamedTuple):
    hazards: Hazards
    shape: Float[AnyArray, ""]  # of Pareto's law; 0 for an exponential
    roughness: Float[AnyArray, " N"]
    error: Float[AnyArray, ""]
    imbalance: Float[AnyArray, ""]  # the mass that no end accounts for: rounding, or open faces


def offsets_to(first: Time, last: Time, longest: Time) -> Float[AnyArray, " edges"]:
    """Return 0, and then geometric steps from `first` to `last`, but none past `longest`."""
    xp = namespace(first, last, longest)
    return xp.minimum(xp.append(0, first * (last / first) ** np.linspace(0, 1, _PIECES)), longest)


def has_trap(operator: Operator, landscape: Landscape) -> Bool[AnyArray, ""]:
    """Return whether a well lies five of its widths or more from every absorbing end.

    In the working coordinate an end is a barrier, and the heap before it is a well of width 1.
    """
    exiting = np.flatnonzero(operator.geometry.absorbing.any(axis=1))
    narrow = (landscape.factors[:, exiting] ** 2).sum(axis=-1) < 0.18**2
    far = narrow.all(axis=1) & landscape.real
    if operator.counts is not None and operator.counts.exits:
        variances = (landscape.factors[:, [i for i, _ in operator.counts.exits]] ** 2).sum(axis=-1)
        far &= (operator.counts.distances(landscape.centres) > 2 * variances**0.5).all(axis=1)
    return far.any()


def slow_tail(
    stepper: Stepper, landscape: Landscape, y: Boxed, elapsed: Time, longest: Time
) -> Tail:
    xp, operator = stepper.xp, stepper.problem.operator
    closed = stepper.variables_for(closed=True)
    grid = stepper.noted(Grid.of(closed, _closed_box(closed, landscape, y.box, stepper.tau)))
    form = Assembler(operator, closed, stepper.tau, closed=True)(grid, np.zeros(1)).at(0)
    solve, rate = solver(form, grid, xp.zeros(grid.masses.shape), stepper.bar, often=True)
    first = carried(stepper.variables, y.box, y.c, closed, grid)
    first = first if operator.counts is None else xp.where(form.undefined, 0, first)
    basis, spent, failed = slow_modes(solve, rate, first, _MODES)
    small, masses = basis @ spent.T, basis @ grid.masses.ravel()
    # Of each vector, the mass that each end will get. Their sum is known better than they are.
    assert form.probes is not None
    shares = (spent @ form.probes.T)[:, :-1]
    unexplained = masses - shares.sum(axis=1)
    shares += xp.outer(unexplained, shares[0] / shares[0].sum())

    # Powers of H bring out the slowest mode, whose time sets the span.
    still = constant(xp, small)
    power = xp.linalg.matrix_power(still / xp.linalg.norm(still), 8)[:, 0]
    slowest = xp.linalg.norm(still @ power) / xp.linalg.norm(power)
    soonest = xp.minimum(constant(xp, elapsed), slowest) / 10
    edges = offsets_to(soonest, 40 * slowest, longest - elapsed)
    # Past this the contour's own error would show, and the slowest mode is alone.
    times = xp.minimum(nodes_of(edges), 12 * slowest)
    rates = _hazards(small, shares, times)
    stay = spent[0].reshape(first.shape)
    outline = Outline.of(grid, stay / grid.mass(stay), stepper.tau)
    # A slow rate can have either sign, on too coarse a lattice or if rounding decides it.
    sound = xp.all(rates.sum(axis=-1) * times > -1) & (rates[-1, -1].sum() > 0)
    roughness = xp.where(sound | (slowest * rate > 1e13), outline.roughness, 1)
    imbalance = xp.where(sound, abs(unexplained[0] / masses[0]), 1)
    checks = roughness, outline.exposed(grid) + failed, imbalance
    hazards = Hazards(elapsed + edges, xp.where(sound, rates, 0))
    return Tail(hazards, xp.zeros(()), *constant(xp, checks))


def _hazards(
    small: Float[AnyArray, "m m"], shares: Float[AnyArray, "m E"], ts: Float[AnyArray, "*T"]
) -> Float[AnyArray, "*T E"]:
    """Use `exp(−t/H) = Σ r H/(zH + t)`, which keeps slow modes' digits and drops unstable ones."""
    xp, unit = namespace(small, ts), np.eye(len(small))
    matrices = _CONTOUR[:, None, None] * small + ts[..., None, None, None] * unit
    falling = (_RESIDUES @ xp.linalg.solve(matrices, unit[:, :1])[..., 0]).real
    return falling @ shares / (falling @ small.T @ shares).sum(axis=-1, keepdims=True)


def _closed_box(closed: Sequence[Variable], landscape: Landscape, box: Box, tau: AnyArray) -> Box:
    """Return a box that also holds each well, out to where its density is τ/100."""
    xp = namespace(box)
    spreads = xp.sqrt(-2 * xp.log(tau / 100)) * xp.linalg.norm(landscape.factors, axis=-1)

    def ends(variable: Variable, y: AnyArray, spread: AnyArray) -> Float[AnyArray, " 2"]:
        z = variable.from_working(y)
        reach = 1e3 * (variable.from_working(y + 1e-3 * spread) - z)  # along the tangent
        return extremes((z + OUTWARDS[:, None] * reach).ravel(), xp.tile(landscape.real, 2))

    wells = xp.array(list(map(ends, closed, landscape.centres.T, spreads.T)))
    return allowed(closed, union(box, constant(xp, wells)))
