"""The passage of survivors that have settled, from a few linear solves.

In a closed box that holds the wells and the absorbing ends, `B = −A⁻¹` gives the time spent at each
place. Arnoldi's method on B leaves the slow modes as a small matrix H with the same mean time, and
`exp(−t H⁻¹)` then gives the hazards at any t.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._control import tuning
from .._control.wells import Landscape
from .._density.hazards import Hazards, nodes_of
from .._ground.tracing import stop_gradient
from .._model.operator import Operator
from . import box as boxes
from .axes import Box, Variable
from .linear import solver
from .propagator import Boxed, Stepper
from .weak_form import WeakForm, site_masses

# Half of Trefethen, Weideman and Schmelzer's parabola about the negative axis, good to 1e-12.
_ANGLES = np.pi * (np.arange(14) + 0.5) / 14
_CONTOUR = 28 * (0.1309 - 0.1194 * _ANGLES**2 + 0.25j * _ANGLES)
_RESIDUES = 2 * np.exp(_CONTOUR) * (0.25 + 0.2388j * _ANGLES)


class Tail(NamedTuple):
    hazards: Hazards
    shape: Float[Any, ""]  # of Pareto's law; 0 for an exponential
    roughness: Float[Any, " N"]
    error: Float[Any, ""]
    imbalance: Float[Any, ""]  # the mass that no end accounts for: rounding, or open faces


def offsets_to(xp: Any, first: Any, last: Any, longest: Any) -> Float[Any, " edges"]:
    """0, and then geometric steps from `first` to `last`, but none past `longest`."""
    offsets = first * (last / first) ** np.linspace(0, 1, tuning.TAIL_PIECES)
    return xp.minimum(xp.append(0, offsets), longest)


def has_trap(operator: Operator, landscape: Landscape) -> Bool[Array, ""]:
    """Whether a well lies clear of the absorbing ends.

    In the working coordinate an end is a barrier, and the heap before it is a well of width 1.
    """
    exiting = np.flatnonzero(operator.geometry.absorbing.any(axis=1))
    narrow = jnp.linalg.norm(landscape.factors[:, exiting], axis=-1) < tuning.WIDEST_TRAP
    return jnp.any(narrow.all(axis=1) & (jnp.arange(len(narrow)) < landscape.wells))


@eqx.filter_jit
def slow_tail(
    stepper: Stepper,
    closed: tuple[Variable, ...],
    landscape: Landscape,
    y: Boxed,
    elapsed: Array,
    longest: Array,
) -> Tail:
    operator, box = stepper.operator, _closed_box(closed, landscape, y.box, stepper.tau)
    axes = boxes.axes_in(closed, box)
    form = WeakForm.of(operator, closed, axes, jnp.zeros(()))
    solve, rate = solver(form, jnp.zeros(form.undefined.shape))
    first = boxes.carried(boxes.axes_in(stepper.variables, y.box), axes, y.c)

    def extend(basis: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        spent, failed = solve(basis[k])
        spent = rest = spent / rate
        for _ in range(2):
            rest -= jnp.tensordot(jnp.tensordot(basis, rest, rest.ndim), basis, 1)
        basis = basis.at[k + 1].set(rest / jnp.linalg.norm(rest.ravel()), mode="drop")
        return basis, (spent, failed)

    count = tuning.SLOW_MODES
    basis = jnp.zeros((count, *first.shape)).at[0].set(first / jnp.linalg.norm(first.ravel()))
    basis, solved = jax.lax.scan(extend, basis, jnp.arange(count))
    spent, failed = solved
    small = basis.reshape(count, -1) @ spent.reshape(count, -1).T
    masses = jax.vmap(lambda c: jnp.sum(site_masses(axes, c)))(basis)
    # Of each vector, the mass that each end will get. Their sum is known better than they are.
    fates = jax.vmap(lambda c: form.outflows(operator.geometry.exits, c))(spent)
    unexplained = masses - fates.sum(axis=1)
    fates += jnp.outer(unexplained, fates[0] / fates[0].sum())

    # Powers of H bring out the slowest mode, whose time sets the span.
    slowest = jax.lax.stop_gradient(jnp.linalg.norm(small))
    power = jnp.linalg.matrix_power(stop_gradient(small) / slowest, 8)[:, 0]
    slowest = jnp.linalg.norm(stop_gradient(small) @ power) / jnp.linalg.norm(power)
    first_offset = jnp.minimum(stop_gradient(elapsed), slowest) / 10
    edges = offsets_to(jnp, first_offset, tuning.TAIL_DECAY * slowest, longest - elapsed)
    # Past this the contour's own error would show, and the slowest mode is alone.
    times = jnp.minimum(nodes_of(edges), 12 * slowest)
    rates = jnp.vectorize(lambda t: _hazards(small, fates, t), signature="()->(e)")(times)

    usual = stop_gradient(spent[0] / jnp.sum(site_masses(axes, spent[0])))
    error = boxes.escaping(closed, box, usual).sum() + failed.max()
    # On too coarse a lattice a slow rate can have either sign.
    sound = jnp.all(rates.sum(axis=-1) * times > -1) & (rates[-1, -1].sum() > 0)
    roughness = jnp.where(sound, boxes.roughness(axes, usual), 1)
    checks = stop_gradient((roughness, error, jnp.abs(unexplained[0] / masses[0])))
    rates = jnp.where(sound, rates, 0)
    return Tail(Hazards(elapsed + edges, rates), jnp.zeros(()), *checks)


def _hazards(
    small: Float[Array, "m m"], fates: Float[Array, "m E"], t: Float[Array, ""]
) -> Float[Array, " E"]:
    """By `exp(−t/H) = Σ r H/(zH + t)`, which keeps slow modes' digits and drops unstable ones."""
    unit = np.eye(len(small))
    parts = jnp.linalg.solve(_CONTOUR[:, None, None] * small + t * unit, unit[:, :1])[..., 0]
    falling = jnp.real(_RESIDUES @ parts)
    return falling @ fates / (small @ falling @ fates).sum()


def _closed_box(closed: tuple[Variable, ...], landscape: Landscape, box: Box, tau: Any) -> Box:
    real = jnp.arange(len(landscape.centres)) < landscape.wells
    spreads = jnp.sqrt(-2 * jnp.log(tau / 100)) * jnp.linalg.norm(landscape.factors, axis=-1)

    def ends(variable: Variable, y: Array, spread: Array) -> Float[Array, " 2"]:
        z, reach = jax.jvp(stop_gradient(variable).from_working, (y,), (spread,))
        z = jnp.where(real, z, jnp.nan)
        return jnp.array([jnp.nanmin(z - reach), jnp.nanmax(z + reach)])

    wells = jnp.stack(list(map(ends, closed, landscape.centres.T, spreads.T)))
    return boxes.within_walls(closed, boxes.union(box, stop_gradient(wells)))
