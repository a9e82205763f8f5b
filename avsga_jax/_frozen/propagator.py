"""Steps of `ċ = A c`, in a box that follows the density.

One variable takes implicit steps, which no stiffness slows. In several no matrix is formed: a step
is the exponential's series in Faber polynomials, or under a drive an explicit Runge–Kutta step.
All three are fixed linear maps of c, so a derivative is as stable as the value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from .._control import tuning
from .._control.results import Code, Result, first_of
from .._control.stepping import AbstractPropagator, State, just_before
from .._density.lattice import Lattice
from .._ground.tracing import attempt, stop_gradient
from .._model.operator import Operator
from . import box as boxes
from .axes import Box, Variable
from .mixture import Conversion
from .weak_form import WeakForm, Weights, l1_norm, site_masses


class Density(NamedTuple):
    box: Box
    c: Weights


class Diagnostics(NamedTuple):
    """What the accepted steps have shown."""

    roughest: Float[Array, " N"]  # the largest roughness along each axis
    held: Float[Array, ""]  # the most mass against an end that the process cannot leave

    @classmethod
    def fresh(cls, size: int) -> Self:
        return cls(jnp.zeros(size), jnp.zeros(()))


class Record(NamedTuple):
    """What is kept of a saved time."""

    mixture: Lattice
    roughness: Float[Array, "*T N"]
    lost: Float[Array, "*T"]  # the mass that has left the box
    misfit: Float[Array, "*T"]  # the L1 error of going back to a mixture


class Propagator(AbstractPropagator):
    operator: Operator  # in the user's variables
    variables: tuple[Variable, ...]
    conversion: Conversion
    tau: Float[Any, ""]  # about the L1 error that stepping may add in all

    @property
    def order(self) -> int:
        return 5 if self.operator.size == 1 or self.operator.driven else tuning.FABER_TERMS // 2

    @property
    def chunk(self) -> int:
        return tuning.FROZEN_CHUNK if self.operator.size == 1 else 1

    def step(
        self, t0: Float[Array, ""], t1: Float[Array, ""], y: Density, diagnostics: Diagnostics
    ) -> tuple[Density, Float[Array, ""], Diagnostics, Code]:
        variables, faintest = self.variables, tuning.FAINTEST * self.tau
        outline = boxes.Outline.of(boxes.axes_in(variables, y.box), y.c, faintest)
        box, c = boxes.follow(variables, *y, outline)
        (c, error, undefined), _ = attempt(_stepped, (self, t0, t1, box, c, outline), self.adjoint)

        variables, still = stop_gradient((variables, c))
        roughness = boxes.roughness(boxes.axes_in(variables, box), still)
        held = diagnostics.held
        if self.conversion.is_bounded:
            holds = jnp.stack([v.holds & v.touches(e) for v, e in zip(variables, box, strict=True)])
            held = jnp.maximum(held, jnp.abs(holds * boxes.at_faces(variables, box, still)).sum())
        result = first_of(
            (undefined > self.tau, Result.NOT_FINITE),
            (held > tuning.MOST_HELD, Result.HELD),
            (roughness.max() > tuning.MOST_ROUGHNESS, Result.TOO_COARSE),
        )
        diagnostics = Diagnostics(jnp.maximum(diagnostics.roughest, roughness), held)
        return Density(box, c), stop_gradient(error), diagnostics, result

    def record(self, before: State, after: State) -> Record:
        box, c = after.y
        axes = boxes.axes_in(self.variables, box)
        mass = jnp.sum(site_masses(axes, c))
        mixture, misfit = self.conversion(self.variables, axes, c / mass)
        return Record(mixture, *stop_gradient((boxes.roughness(axes, c), abs(1 - mass), misfit)))


def _stepped(
    propagator: Propagator, t0: Array, t1: Array, box: Box, c: Weights, outline: boxes.Outline
) -> tuple[tuple[Weights, Float[Array, ""], Float[Array, ""]], Array]:
    """The new c, its error over that allowed, and the mass at which the model is not finite."""
    operator, variables, tau = propagator.operator, propagator.variables, propagator.tau
    axes = boxes.axes_in(variables, box)
    first = WeakForm.of(operator, variables, axes, t0)
    masses = stop_gradient(site_masses(axes, c))
    bearable = outline.level[:, None] + boxes.escaping(variables, box, c)

    def form(t: Array) -> WeakForm:
        return WeakForm.of(operator, variables, axes, t) if operator.driven else first

    if operator.size == 1:
        c, e = _implicit(form, t0, t1, c)
        error = l1_norm(axes, e) / (tuning.IMPLICIT_SHARE * tau)
    else:
        occupied = masses > jnp.maximum(tuning.OCCUPIED * tau * masses.max(), -2 * masses.min())

        def slowed(t: Array) -> WeakForm:
            whole = form(t)
            return whole.slowed(tuning.HEADROOM * jnp.max(occupied * whole.rates()[0]) + 1e-300)

        if operator.driven:
            c, e = _explicit(slowed, t0, t1, c)
        else:
            c, e = exponential(slowed(t0), t1 - t0, c)
        error = l1_norm(axes, e) / (tuning.EXPLICIT_SHARE * tau)
    overflow = jnp.max(boxes.escaping(variables, box, c) / bearable)
    error = jnp.maximum(error, (overflow / tuning.MOST_OVERFLOW) ** (propagator.order / 4))
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    return (c, error, jnp.abs(jnp.sum(first.undefined * masses))), error <= 1


def _rows(tableau: Any) -> Float[np.ndarray, "stages stages"]:
    """The part of a Butcher tableau below its diagonal."""
    count = tableau.num_stages
    return np.array([np.zeros(count), *(np.pad(r, (0, count - len(r))) for r in tableau.a_lower)])


def _times(tableau: Any, t0: Array, t1: Array) -> Float[Array, " stages"]:
    return jnp.minimum(t0 + np.append(0, tableau.c) * (t1 - t0), just_before(t1, t1 - t0))


def _explicit(
    form: Callable[[Array], WeakForm], t0: Array, t1: Array, c: Weights
) -> tuple[Weights, Weights]:
    """The new c and its error, by Tsitouras's method of order 5."""
    tableau, h = diffrax.Tsit5.tableau, t1 - t0

    def stage(ks: Array, row: Any) -> tuple[Array, None]:
        i, weights, t = row
        return ks.at[i].set(form(t)(c + h * jnp.tensordot(weights, ks, 1))), None

    rows = np.arange(tableau.num_stages), _rows(tableau), _times(tableau, t0, t1)
    ks, _ = jax.lax.scan(stage, jnp.zeros((tableau.num_stages, *c.shape)), rows)
    return c + h * jnp.tensordot(tableau.b_sol, ks, 1), h * jnp.tensordot(tableau.b_error, ks, 1)


def _implicit(
    form: Callable[[Array], WeakForm], t0: Array, t1: Array, c: Weights
) -> tuple[Weights, Weights]:
    """The same by Kennedy and Carpenter's pair of order 5, which needs one factorisation.

    A at t0 is taken implicitly, and what the drive has changed since explicitly.
    """
    (explicit, implicit), h = diffrax.KenCarp5.tableau.tableaus, t1 - t0
    first, gammas = form(t0).matrix(), implicit.a_diagonal
    factors = lu_factor(np.eye(len(c)) - gammas[-1] * h * first)  # type: ignore[index]

    def stage(ks: Array, row: Any) -> tuple[Array, None]:
        i, weights, gamma, t = row
        known = c + h * jnp.tensordot(weights, ks, 2)
        value = jnp.where(gamma > 0, lu_solve(factors, known), known)
        held = first @ value
        return ks.at[i].set(jnp.stack([form(t)(value) - held, held])), None

    weights = np.stack([_rows(explicit), _rows(implicit)], axis=-1)
    rows = np.arange(len(weights)), weights, gammas, _times(implicit, t0, t1)
    ks = jax.lax.scan(stage, jnp.zeros((len(weights), 2, len(c))), rows)[0].sum(axis=1)
    # The last solve leaves out of the error the modes that the step has damped.
    return c + h * implicit.b_sol @ ks, lu_solve(factors, h * implicit.b_error @ ks)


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
