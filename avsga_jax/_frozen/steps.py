"""One step of `ċ = A c`.

One variable takes implicit steps, which no stiffness slows. In several no matrix is formed: a step
is the exponential's series in Faber polynomials, or under a drive an explicit Runge–Kutta step.
All three are fixed linear maps of c, so a derivative is as stable as the value.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._control import tuning
from .._control.runge_kutta import lower_rows, stage_times
from .._ground.tracing import stop_gradient
from .._math.dense import LU
from .weak_form import WeakForm, Weights


def implicit(
    form: Callable[[Array], WeakForm], t0: Array, t1: Array, c: Weights, growth: Any, whole: bool
) -> tuple[Weights, Weights]:
    """The new c and its error, by Kennedy and Carpenter's pair of order 5.

    A at t0 is taken implicitly, and what the drive has changed since explicitly, so one
    factorisation will do. That leaves stiff errors, which an outflow would magnify; so the `whole`
    of A may be factorised at each stage. With `growth` added to A, a density that only decays at
    that rate stands still, and takes long steps.
    """
    (outer, inner), h, unit = diffrax.KenCarp5.tableau.tableaus, t1 - t0, np.eye(len(c))
    gammas: Any = inner.a_diagonal

    def factorised(t: Array) -> tuple[WeakForm, LU]:
        held = form(t)
        matrix = stop_gradient(held).matrix() + growth * unit
        return held, LU.of(unit - gammas[-1] * h * matrix)

    def stage(state: Any, row: Any) -> tuple[Any, None]:
        ks, (i, weights, t) = state[0], row
        held, factors = factorised(t) if whole else first
        given = c + h * jnp.tensordot(weights, ks, 2)
        value = factors.solve(lambda x: x - gammas[-1] * h * (held(x) + growth * x), given)
        slope = held(value) + growth * value
        rest = 0 * slope if whole else form(t)(value) + growth * value - slope
        return (ks.at[i].set(jnp.stack([rest, slope])), factors), None

    weights, first = np.stack([lower_rows(outer), lower_rows(inner)], axis=-1), factorised(t0)
    rows = np.arange(1, len(weights)), weights[1:], stage_times(inner, t0, t1)[1:]
    ks = jnp.zeros((len(weights), 2, len(c))).at[0, 1].set(first[0](c) + growth * c)
    ks, factors = jax.lax.scan(stage, (ks, first[1]), rows)[0]
    # The last solve leaves out of the error the modes that the step has damped.
    error = factors.substitute(stop_gradient(h * inner.b_error @ ks.sum(1)))
    return c + h * inner.b_sol @ ks.sum(1), error


def exponential(form: WeakForm, h: Array, c: Weights) -> tuple[Weights, Weights]:
    """`exp(hA) c` and its error, by the Faber series on an ellipse about A's spectrum.

    The ellipse is `z = −α + γ(w + δ/w)` for |w| = 1. With `Z = (A + α)/γ` the polynomials follow
    from `Fₖ₊₁ = Z Fₖ − δ Fₖ₋₁`, and their coefficients are those of `exp(hz)` in powers of w. Under
    noise alone they are Chebyshev's, and a step grows as the square of their number.
    """
    alpha, beta = spectrum(form)
    gamma, delta = (alpha + beta) / 2, (alpha - beta) / (alpha + beta)
    k = np.arange(tuning.FABER_TERMS + 1)
    w = np.exp(2j * np.pi * np.arange(4 * len(k)) / (4 * len(k)))
    series = jnp.real(w ** -k[:, None] @ jnp.exp(h * (gamma * (w + delta / w) - alpha))) / len(w)

    def add(state: Any, row: Any) -> tuple[Any, None]:
        before, term, total = state
        after = (form(term) + alpha * term) / gamma - row[1] * delta * before
        return (term, after, total + row[0] * after), None

    rows = series[1:], np.where(k[1:] < 3, 2.0 * (k[1:] - 1), 1)
    (_, last, total), _ = jax.lax.scan(add, (c, c, series[0] * c), rows)
    # What was cut off is put back at z = 0, where Fₖ = 1 + δᵏ, so that the mass is kept.
    total /= series[0] + series[1:] @ (1 + delta ** k[1:])
    return total, jnp.sum(jnp.abs(series[-2:])) * (jnp.abs(last) + jnp.abs(c))


def spectrum(form: WeakForm) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The real and the imaginary half-axis of an ellipse that holds nearly all of it.

    The bounds are reached only in the box's corners. What lies outside shows in the last term.
    """
    turning, damping = (jnp.max(rates) + 1e-300 for rates in form.rates())
    return damping / 2 + turning / 4, turning / 2


def safe_exponential(form: WeakForm) -> tuple[Callable[[Weights], Weights], Float[Array, ""]]:
    """`exp(hA)` in a few steps that need no control, and that h. It leaves only the slow modes."""
    alpha, beta = spectrum(form)
    h = tuning.FABER_TERMS / (alpha + 3 * beta)

    def later(c: Weights) -> Weights:
        return jax.lax.scan(lambda c, _: (exponential(form, h, c)[0], None), c, length=4)[0]

    return later, 4 * h
