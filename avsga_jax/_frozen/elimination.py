"""Solving with a Markov chain's generator, without a subtraction.

Gaussian elimination loses the rate of a rare exit in the rounding of its pivots. Grassmann, Taksar
and Heyman form each pivot as the sum of the rates out of its state, which keeps every digit.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._ground.backend import AnyArray, namespace, put, scan

MOST_STATES = 5000


def accumulated(
    rates: Float[AnyArray, "n n"], leaving: Float[AnyArray, " n"], gains: Float[AnyArray, " n"]
) -> Float[AnyArray, " n"]:
    """Return the mean of all that is gained before leaving, from each state.

    `rates[i, j]` is that of going from i to j, but for its diagonal. `gains` are in unit time.
    """
    xp, states = namespace(rates, leaving, gains), np.arange(len(gains))

    def eliminate(table: AnyArray, k: Any) -> tuple[AnyArray, AnyArray]:
        """Send what goes to state k on to where that leads."""
        row = table[k] * (np.arange(table.shape[1]) > k)
        pivot = row[:-1].sum()
        row /= xp.where(pivot > 0, pivot, np.inf)
        sources = table[:, k] * (states > k)
        if xp is not np:
            return table + xp.outer(sources, row), row
        table[sources > 0] += np.outer(sources[sources > 0], row)
        return table, row

    def substitute(means: AnyArray, pair: tuple[Any, AnyArray]) -> tuple[AnyArray, None]:
        return put(xp, means, pair[0], pair[1][:-2] @ means + pair[1][-1]), None

    rows = scan(xp, eliminate, xp.column_stack([rates, leaving, gains]), states)[1]
    return scan(xp, substitute, xp.zeros(len(gains)), (states[::-1], rows[::-1]))[0]
