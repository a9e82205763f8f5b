"""Observation laws at a lattice's sites: Gaussian errors, exact counts, or a user's function."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._ground.backend import AnyArray, constant, namespace, special, to_host
from .._model.sde import SDE
from .data import Observation

# The log density of a row of the data, given the state and the parameters.
Law = Callable[[Array, Array, Any], Any]


class Evidence(NamedTuple):
    """What the rows say of each site. A missing value has a log density of 0."""

    logs: Float[AnyArray, "T n"]
    columns: Float[AnyArray, "T C n"]  # the same for each column that has a residual
    cdfs: Float[AnyArray, "T C n"]  # of those columns' values, and NaN where one is missing


def evidence(
    law: Observation | Law,
    model: SDE,
    rows: Float[AnyArray, "T C"],
    with_residuals: bool,
    xs: Float[AnyArray, "n N"],
) -> Evidence:
    blank = np.zeros((2, len(rows), 0, len(xs)))
    if not isinstance(law, Observation):
        whole = to_host(_by_function(law, dict(model.params), rows, xs))
        return Evidence(whole, *blank)
    errors = to_host([model.params[sd] if isinstance(sd, str) else sd for sd in law.errors])
    xp, logs, cdfs = namespace(errors, rows, xs), [], []
    spread = np.arange(1, len(rows) + 1)[:, None] * (5**0.5 - 1) / 2 % 1  # over a count's own step
    for column, (i, sd) in enumerate(zip(law.variables, errors, strict=True)):
        missing = xp.isnan(values := rows[:, column, None])
        offsets = xp.where(missing, 0, values) - xs[:, i]
        if sd is None:
            equal = abs(offsets) < 1e-6
            log = xp.where(equal, 0.0, -np.inf)
        else:
            log = offsets**2 * (-0.5 / sd**2) - xp.log(abs(sd) * math.tau**0.5)
        logs.append(xp.where(missing, 0, log))
        if with_residuals and sd is None:
            cdfs.append(xp.where(missing, np.nan, xp.where(equal, spread, offsets > 0)))
        elif with_residuals:
            cdf = special(xp).ndtr(constant(xp, offsets / abs(sd)))
            cdfs.append(xp.where(missing, np.nan, cdf))
    if not with_residuals:
        return Evidence(sum(logs[1:], logs[0]), *blank)
    return Evidence(sum(logs), constant(xp, xp.stack(logs, axis=1)), xp.stack(cdfs, axis=1))


def residuals(seen: Evidence, masses: Float[AnyArray, "T n"]) -> Float[AnyArray, "T C"]:
    """Return each value's place in its law, given the predicted masses and the columns before."""
    xp = namespace(seen, masses)
    masses, found = constant(xp, masses), [xp.zeros((len(masses), 0))]
    for column in range(seen.cdfs.shape[1]):
        found.append(((masses * seen.cdfs[:, column]).sum(1) / masses.sum(1))[:, None])
        masses = masses * xp.exp(seen.columns[:, column])
    return xp.clip(xp.concatenate(found, axis=1), 0, 1)


@eqx.filter_jit
def _by_function(
    law: Law, params: Any, rows: Float[AnyArray, "T C"], xs: Float[AnyArray, "n N"]
) -> Float[Array, "T n"]:
    """A skipped row is given another's values, so that its NaN cannot reach a gradient."""

    def log_density(y: Array, x: Array) -> Array:
        if jnp.size(logs := law(y, x, params)) not in (1, len(y)):
            raise ValueError(
                f"`observe` must give one log density for a row, not shape {jnp.shape(logs)}; "
                "pick the variables out of the state, as in x[0]"
            )
        return jnp.sum(logs)

    skipped = jnp.isnan(rows).any(axis=1, keepdims=True)
    rows = jnp.where(skipped, rows[jnp.argmin(skipped)], rows)
    logs = jax.vmap(lambda y: jax.vmap(lambda x: log_density(y, x))(xs))(rows)
    return jnp.where(skipped, 0.0, logs)
