"""The paper's two models, as text, so that they print and save like any other."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._ground.checks import check_count, check_number, is_traced
from .._math.pade import pade as approximate
from .sde import SDE


def gene(D: ArrayLike, drive: Any = 0.0) -> SDE:
    """Return the model `dx = (6x²/(x² + K) − x + 0.4 + I(t)) dt + √(2D) dW` with K = 10.

    It describes a gene that activates itself. `drive`, a number or a signal, is the input `I`.
    """
    return _driven("6*x^2/(x^2 + K) - x + 0.4 + I", D, drive, K=10.0)


def soft_bistable(D: ArrayLike, drive: Any = 0.0, pade: tuple[int, int] | None = None) -> SDE:
    """Return the model `dx = (−x/2 + tanh x + I(t)) dt + √(2D) dW`.

    `drive`, a number or a signal, is the input `I`. With `pade=(m, n)`, tanh is replaced by that
    approximant, which makes the model rational; the paper's is `(3, 3)`.
    """
    if pade is None:
        return _driven("-x/2 + tanh(x) + I", D, drive)
    if np.shape(pade) != (2,):
        raise ValueError(f"pade must be a pair of orders (m, n), such as (7, 6), not {pade!r}")
    m, n = (check_count(order, "an order in pade", least=0) for order in pade)
    return _driven(f"-x/2 + {_rational_tanh(m, n)} + I", D, drive)


def _driven(drift: str, D: Any, drive: Any, **params: float) -> SDE:
    D = check_number(D, "D")
    if not is_traced(D) and D < 0:
        raise ValueError(f"D is a noise intensity and cannot be negative, but is {D:g}")
    return SDE({"x": drift}, {"x": "sqrt(2*D)"}, params={**params, "D": D}, inputs={"I": drive})


@cache
def _rational_tanh(m: int, n: int) -> str:
    form = approximate(jnp.tanh, m, n)
    top, bottom = form.numerator, form.denominator
    remedy = "choose an odd m and n = m − 1, such as (3, 2) or (7, 6)"
    roots = np.roots(bottom[::-1])
    if (poles := roots[abs(roots.imag) <= 1e-9 * abs(roots)].real).size:
        raise ValueError(
            f"the [{m}/{n}] approximant of tanh has a real pole at x = {poles.max():.4g}; {remedy}"
        )
    # Far out the approximant is `lead · x^growth`, with growth odd, and −x/2 has to beat it.
    growth, lead = len(top) - len(bottom), top[-1] / bottom[-1]
    if (growth == 1 and lead >= 0.5) or (growth > 1 and lead > 0):
        raise ValueError(
            f"with the [{m}/{n}] approximant of tanh the drift does not confine: it points "
            f"outwards at large |x|; {remedy}"
        )
    return f"({_polynomial(top)})/({_polynomial(bottom)})"


def _polynomial(coefficients: np.ndarray) -> str:
    terms = [f"{c!r}*x^{k}" if k else repr(c) for k, c in enumerate(coefficients.tolist()) if c]
    return " + ".join(terms).replace("+ -", "- ") or "0"
