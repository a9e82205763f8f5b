"""Derivatives of a stationary density that came from quadrature.

The density changes by `P · δlog P`, and `log P` is an integral of the model. The Gaussians stay in
place, and their weights are fitted to that change with the same relative accuracy everywhere.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import softmax

from .._density.lattice import Lattice, log_gaussians
from .._model.operator import Operator
from .profile import PARTIAL, WEIGHTS, Profile
from .tails import Line


def weights_of_model(line: Line, mixture: Lattice) -> Callable[[Operator], Float[Array, " K"]]:
    """Return a function whose value is the mixture's weights, and whose derivative is theirs."""
    (centres,), edges, median = mixture.centres, line.profile.edges, line.profile.median
    edges = np.union1d(
        edges[(edges > centres[0]) & (edges < centres[-1])], centres.clip(*edges[[0, -1]])
    )
    profile = Profile.on(line.operator, edges, median)
    y, lengths, (points, logs, volumes) = profile.y, np.diff(profile.edges), line.continued(profile)
    # Past the last nodes `log P` is a straight line.
    nodes, masses = y.ravel(), volumes * np.exp(logs)
    left = np.clip(np.searchsorted(nodes, points) - 1, 0, len(nodes) - 2)
    onward = (points - nodes[left]) / np.diff(nodes)[left]
    logs = np.log(mixture.table) + log_gaussians(np, mixture, 0, points[:, None])
    shares = softmax(logs, axis=1)  # of each Gaussian in the density at each point
    # A Gaussian that the nodes do not decide changes as its neighbours do.
    steps = 1e-4 * np.diff(np.eye(len(centres)), 2, axis=0)
    fit = np.linalg.solve(shares.T @ shares + steps.T @ steps, shares.T)
    from_median = np.tri(len(lengths), k=-1) - (profile.edges[1:] <= median)

    def weights(operator: Operator) -> Float[Array, " K"]:
        drift, noise = operator.fields().at(np.zeros(()), y.reshape(-1, 1))
        diffusions = (noise**2).sum(axis=(1, 2)).reshape(y.shape) / 2
        slopes = lengths[:, None] * drift.reshape(y.shape) / diffusions
        starts = from_median @ (slopes @ WEIGHTS)
        logs = (starts[:, None] + slopes @ PARTIAL.T - jnp.log(diffusions)).ravel()
        change = logs - jax.lax.stop_gradient(logs)
        change = change[left] + onward * (change[left + 1] - change[left])
        return mixture.table * (1 + fit @ (change - masses @ change))

    return weights
