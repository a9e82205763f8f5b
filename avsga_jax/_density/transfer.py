"""Carrying a cotangent from one result to another of a different size.

A cotangent says how a user's number depends on a result's arrays. That is a linear functional of
the density, or of the hazards, and so it also applies to the same thing on another lattice.
"""

from dataclasses import replace
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._ground.backend import AnyArray, namespace
from .._ground.batches import flattened
from .._ground.host import hosted
from .hazards import WEIGHTS, Hazards, nodes_of
from .lattice import Lattice, along_each, log_gaussians, summed


@hosted
def between_lattices(cotangent: Lattice, own: Lattice, other: Lattice) -> Lattice:
    """Return the cotangent of `other`, whose Gaussians are projected on those of `own`."""
    xp, axes = namespace(cotangent), len(own.batch)
    along_axes = cotangent.table, replace(own, lift=None), replace(other, lift=None)
    tables, ours, theirs = flattened(along_axes, axes)

    def carried(k: int) -> AnyArray:
        if xp is np and not tables[k].any():
            return np.zeros(other.shape)
        a, b = jax.tree.map(itemgetter(k), (ours, theirs))
        # The mass cannot change, and a constant would be cut off where the box ends.
        centred = tables[k] - (tables[k] * a.table).sum()
        return along_each([_projection(a, b, i).T for i in range(len(a.shape))], centred)

    table = xp.stack(list(map(carried, range(len(tables))))).reshape(other.table.shape)
    # Centres have a derivative only where they all move together, about a point start.
    shifts = (each.sum(axis=-1, keepdims=True) for each in cotangent.centres)
    centres = tuple(shift * summed(other, (i,)) for i, shift in enumerate(shifts))
    return replace(jax.tree.map(np.zeros_like, other), table=table, centres=centres)


def _projection(own: Lattice, other: Lattice, i: int) -> Float[np.ndarray, "own other"]:
    """Return the weights with which the own Gaussians along axis i best make each of the others."""
    y = own.select((i,)).grid(3)[0][0][:, None]
    ours, theirs = (np.exp(log_gaussians(np, each, i, y)) for each in (own, other))
    if not np.isfinite(ours.sum() + theirs.sum()):
        return np.full((own.shape[i], other.shape[i]), np.nan)
    return own.widths[i][:, None] * np.linalg.lstsq(ours * own.widths[i], theirs, 1e-9)[0]


@jax.jit
def between_hazards(cotangent: Hazards, own: Hazards, other: Hazards) -> Hazards:
    """Return the cotangent of `other`, from `∫ φ(t) h(t) dt` with the φ that `own` has."""
    lengths = jnp.diff(own.edges)[:, None, None] * WEIGHTS[:, None]
    kernel = Hazards(own.edges, cotangent.rates / jnp.where(lengths > 0, lengths, jnp.inf))

    def integral(other: Hazards) -> Float[Array, ""]:
        first, last = other.edges[0], other.edges[-1]
        cuts = jnp.where(own.edges < last, jnp.maximum(own.edges, first), last)
        cuts = jnp.where(cuts > (1 - 1e-12) * last, last, cuts)
        edges = jnp.sort(jnp.concatenate([cuts, other.edges]))
        ts = nodes_of(edges)
        return jnp.diff(edges) @ (kernel.at(ts)[0] * other.at(ts)[0]).sum(axis=-1) @ WEIGHTS

    return jax.grad(integral)(other)
