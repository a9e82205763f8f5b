"""A user's function of the state, as the vector v for which `v·c` is its mean.

That is its integral against each of the lattice's functions. The rule's panels end at the kinks and
steps that the function has along each axis, so those cost no accuracy.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._density.lattice import along_each
from .._ground.backend import AnyArray, constant, namespace, special
from .._math.quadrature import legendre_rule
from .box import Grid, Weights
from .integers import Integer
from .variables import Periodic, Variable

# From each z, stacked along a last axis, and a length along each axis that the points resolve.
Payoff = Callable[[Float[AnyArray, "... N"], Float[AnyArray, " N"] | None], Float[AnyArray, "..."]]

_FEATURES, _ZOOMS = 8, 7  # that are sought along an axis, and how often the search closes in
_SAMPLES = 4096  # at first, in one variable
_NODES = 6, 5, 3, 3  # of a panel, in one to four variables
_GRADED = 4.0 ** -np.arange(1, 7)  # spacings from each end, where the density may be singular
_PROBES = np.array(
    [0.21, 0.43, 0.64, 0.87]
)  # shares of the other axes, at which one is looked along


def projected(
    payoff: Payoff, still: Payoff, variables: tuple[Variable, ...], grid: Grid, is_traced: bool
) -> Weights:
    """Return v. `still` is the payoff without its derivatives."""
    xp, points, matrices = namespace(grid), [], []
    for i, (variable, axis) in enumerate(zip(variables, grid.axes, strict=True)):
        if variable.is_exact(grid.box[i]) is True or (xp is np and axis.exact):
            z, matrix = axis.nodes, np.eye(len(axis.nodes))
        else:
            z, matrix = _rule(variable, grid, i, _features(still, grid, i))
            if isinstance(variable, Integer):  # under a trace it may still prove to be a window
                extra = len(z) - len(axis.nodes)
                z = xp.where(axis.exact, xp.pad(axis.nodes, (0, extra), "edge"), z)
                matrix = xp.where(axis.exact, np.eye(*matrix.shape), matrix)
        points.append(z)
        matrices.append(matrix)
    xp = namespace(points)
    widths = 0.35 * constant(xp, grid.lengths) / np.array(grid.masses.shape) if is_traced else None
    return along_each(matrices, payoff(xp.stack(xp.meshgrid(*points, indexing="ij"), -1), widths))


def _rule(
    variable: Variable, grid: Grid, i: int, features: Float[AnyArray, " F"]
) -> tuple[Float[AnyArray, " Q"], Float[AnyArray, "n Q"]]:
    """Return points along an axis, and the matrix that integrates values there with its basis."""
    ends, axis, length = grid.box[i], grid.axes[i], grid.lengths[i]
    xp, count = namespace(grid, features), len(axis.nodes)
    graded = _GRADED[:: len(grid.axes)] / count
    shares = np.concatenate([np.linspace(0, 1, count + 1), graded, 1 - graded])
    joints = variable.pieces(ends)[0][1:-1]
    knots = xp.sort(xp.concatenate([ends[0] + length * shares, features, joints]))
    nodes, weights = legendre_rule(_NODES[min(len(grid.axes), 4) - 1])
    z = (knots[:-1, None] + xp.diff(knots)[:, None] * nodes).ravel()
    matrix = variable.values(ends, z, 1.0).T * (xp.diff(knots)[:, None] * weights).ravel()
    if isinstance(variable, Periodic):
        return z, matrix
    if isinstance(
        variable, Integer
    ):  # its Gaussians just stop, so the payoff must fade before that
        spacings = abs(z[:, None] - ends).min(axis=1) * count / length
        return z, matrix * special(xp).ndtr(spacings / 1.5 - 4)
    # A straight line is integrated exactly, which takes care of a singular weight at the ends.
    outer = ends + length * np.array([1e-9, -1e-9])
    rises = [(each - outer[0]) / (outer[1] - outer[0]) for each in (axis.nodes, z)]
    exact, ruled = (xp.stack([1 - each, each], axis=1) for each in rises)
    missed = axis.masses[:, None] * exact - matrix @ ruled
    return xp.concatenate([z, outer]), xp.concatenate([matrix, missed], axis=1)


def _features(payoff: Payoff, grid: Grid, i: int) -> Float[AnyArray, " F"]:
    """Return where the payoff is least smooth along an axis. Any other such place is harmless."""
    box, size = constant(namespace(grid), grid.box), len(grid.axes)
    others = box[:, 0] + _PROBES[: 1 + 3 * (size > 1), None] * (box[:, 1] - box[:, 0])

    def roughness(z: AnyArray) -> AnyArray:
        """Return the sizes of fourth differences along the last axis."""
        xp = namespace(z, others)
        points = xp.where(np.arange(size) == i, z[..., None, None], others)
        values = payoff(points, None)
        xp = namespace(values)
        return abs(xp.diff(xp.nan_to_num(values), 4, axis=-2)).sum(axis=-1)

    count = _SAMPLES // size
    half = (box[i, 1] - box[i, 0]) / count
    z = box[i, 0] + half * (np.arange(count) + 0.5)
    sizes = roughness(z)
    xp, near = (
        namespace(sizes),
        np.clip(np.arange(count - 4)[:, None] + np.arange(-3, 4), 0, count - 5),
    )
    # A smooth payoff may be steep, so what stands out from its surroundings is what counts.
    around = xp.asarray(sizes)[near]
    peaks = xp.where(sizes >= around.max(axis=1), sizes - 2 * around.min(axis=1), -np.inf)
    middles, half = xp.asarray(z)[2 + xp.argsort(-peaks)[:_FEATURES]], 4 * half
    for _ in range(_ZOOMS):
        z = xp.clip(middles[:, None] + half * np.linspace(-1, 1, 65), z.min(), z.max())
        middles, half = z[np.arange(_FEATURES), 2 + xp.argmax(roughness(z), axis=1)], half / 8
    return middles
