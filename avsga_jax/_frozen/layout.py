"""Which kind of variable each axis of a lattice has."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from .._ground.backend import AnyArray, namespace
from .._model import ends as model_ends
from .._model.operator import Operator
from .integers import Integer
from .tables import Ends
from .variables import FAR, OUTWARDS, Open, Pair, Periodic, Stretched, Variable, Walled, logarithmic

_MOST_JOINTS = 4  # along one variable; each costs two overhangs
_FEW_VALUES = 8  # of an integer, such as a gene's state, that hardly adds to a lattice's cost


def count_joints(operator: Operator) -> Float[np.ndarray, " N"]:
    """Return the joints along each axis. Too many discontinuities get none, and converge slowly."""
    counts = np.array(model_ends.count_discontinuities(operator))
    counts *= (operator.geometry.circles.periods == 0) & ~operator.integers
    return counts * (counts <= _MOST_JOINTS)


def count_dimensions(operator: Operator) -> int:
    """Return the number of axes that are long, as far as that is known, from one to four."""
    short = np.zeros(operator.size, bool)
    if operator.counts is not None and namespace(operator.counts) is np:
        short = np.diff(operator.counts.walls)[:, 0] < _FEW_VALUES
    return int(np.clip(operator.size - short.sum(), 1, 4))


def variables_of(
    operator: Operator,
    behaviour: model_ends.Behaviour,
    sites: tuple[int, ...],
    *,
    closed: bool,
    elastic: bool,
) -> tuple[Variable, ...]:
    """Return the variables of a lattice. A `closed` box lets nothing out, but by absorbing ends.

    On an `elastic` lattice an integer has as many sites as it needs.
    """
    (order, nu, anchors, centres, cores), geometry = behaviour, operator.geometry
    xp, joints, shaken = namespace(order, nu), count_joints(operator), operator.shaken
    noisy, absorbs = (order == 0) & (abs(nu - 1) < 1e-3), behaviour.crossed & geometry.absorbing
    # P/w is smooth for any whole number of powers less, and smaller powers are better conditioned.
    # With ν under 0.02 nearly all the mass lies within 1e-20 of the end.
    powers = xp.clip(nu - xp.maximum(xp.ceil(nu) - 2, 0), 0.02, 2) - 1
    # Against an end that absorbs, P is smooth whatever the drift.
    powers = xp.where(behaviour.algebraic & ~noisy & ~behaviour.holds & ~absorbs, powers, 0)
    mapped = ~(behaviour.reached | absorbs | (order == 1)).any(axis=1)
    may_stretch = model_ends.may_have_power_laws(operator)

    def variable(i: int) -> Variable:
        own, explicit = operator.coordinates.select([i]), operator.size > 1
        if operator.integers[i]:
            return _integer(operator, i, sites[i], closed, elastic)
        cut = closed and bool(shaken[i])  # without noise, mass would pile up at a cut
        if around := geometry.circles[i]:
            return Periodic(sites[i], False, False, around, closed)
        if own.is_identity and not joints[i]:
            plain = sites[i], cut, explicit and cut
            is_light = not may_stretch[i] or (namespace(cores) is np and np.isinf(cores[i]))
            return Open(*plain) if is_light else Stretched(*plain, centres[i], cores[i])
        anchor, walls = None, np.clip(own.bounds[0], -FAR, FAR)
        if geometry.absorbing[i].any():
            anchor, walls = _anchored(walls, geometry.absorbing[i], anchors[i], mapped[i])
        return Walled(
            *(sites[i], cut, explicit, own, closed, mapped[i], anchor),
            walls=namespace(mapped, walls).where(mapped[i], FAR * OUTWARDS, walls),
            ends=Ends(powers[i], noisy[i], absorbs[i]),
            holds=behaviour.holds[i] & ~absorbs[i],
            discontinuities=model_ends.discontinuities(operator, i) if joints[i] else np.empty(0),
            exits=geometry.absorbing[i],
        )

    found, rough = map(variable, range(operator.size)), operator.jumping & ~operator.integers
    return tuple(replace(v, jumps=True) if rough[i] else v for i, v in enumerate(found))


def _integer(operator: Operator, i: int, count: int, closed: bool, elastic: bool) -> Integer:
    counts = operator.counts
    assert counts is not None
    ours = [[place == (i, side) for place in counts.exits] for side in range(2)]
    absorbs = (np.array(ours, bool) & counts.takes).any(axis=1)
    # A window's sites cost far less than Gaussians do, and need no second lattice to check them.
    widest = count * (16, 4, 2, 1)[count_dimensions(operator) - 1] if elastic else None
    ends = counts.walls[i] + OUTWARDS / 2, absorbs, counts.holds[i] & ~absorbs
    return Integer(count, False, False, counts.origin[i], *ends, closed, widest)


def _anchored(
    walls: np.ndarray, absorbing: np.ndarray, point: AnyArray, mapped: AnyArray
) -> tuple[Pair | None, Pair]:
    """Return a variable's anchor, and its walls in z. One at the anchor is infinitely far."""
    xp = namespace(point, mapped)
    used = xp.isfinite(point) & ~mapped
    if xp is np and not used:
        return None, walls
    wall = xp.where(point == walls[0], walls[1], walls[np.argmax(absorbing)])
    anchor = xp.where(used, xp.stack([point, wall - point]), 0)
    far = (walls == point) | (abs(walls) == FAR)
    return anchor, xp.where(far, FAR * OUTWARDS, logarithmic(anchor, xp.where(far, wall, walls)))
