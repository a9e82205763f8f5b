"""One step of `ċ = A c`, by one of four methods.

One variable takes implicit steps, which no stiffness slows. In several no matrix is formed: a step
is the exponential's series in Faber polynomials, or under a drive an explicit Runge–Kutta step.
The backward equation may also factorise a small and stiff A. Each step is a linear map of c that
sees the model only as arrays, so a derivative is as stable as the value, and models of one shape
share a compiled step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import Chebyshev, Legendre

from .._control import runge_kutta
from .._control.stops import Time
from .._density.hazards import NODES
from .._ground.backend import AnyArray, constant, identity, lu_solver, maxima, namespace, scan, when
from .box import Grid, Weights
from .weak_form import InFull, WeakForm


class Stepped(NamedTuple):
    path: Float[AnyArray, "..."]  # c at some shares of the step, of which the last is its end
    error: Float[AnyArray, ""]  # in L1, over that allowed
    probed: Float[AnyArray, "nodes probes"] | None  # the form's probes, at the hazards' nodes


class Method(NamedTuple):
    # From the form at the stages, the grid, h, c, τ, and a rate to be added to A if it can be.
    step: Callable[[WeakForm, Grid, Time, Weights, AnyArray, AnyArray], Stepped]
    order: int  # the power of h with which its error grows
    stages: Float[np.ndarray, " stages"]  # the shares of a step at which it needs a driven model
    spill: float  # of τ, that a step may carry into the outermost spacing in any case


def _through(known: Float[np.ndarray, " K"]) -> Callable[[Any], Float[AnyArray, "... K"]]:
    """Return what gives the weights of the polynomial through values at known shares of a step."""
    powers = np.arange(len(known))
    inverse = np.linalg.inv((2 * known[:, None] - 1) ** powers)
    return lambda wanted: (2 * wanted[..., None] - 1) ** powers @ inverse


# Radau's collocation with six stages, which has order 11 at the end of a step ---------------------

_RADAU = np.append((Legendre.basis(6) - Legendre.basis(5)).roots().real[:-1] / 2 + 0.5, 1)
PATH = np.append(0, _RADAU)
_POWERS = np.arange(1, len(PATH))
_SLOPES = _POWERS * _RADAU[:, None] ** (_POWERS - 1) @ np.linalg.inv(_RADAU[:, None] ** _POWERS)
# Its eigenvectors part the stages' equations into three conjugate pairs, each of the size of c.
_SHIFTS, _VECTORS = np.linalg.eig(_SLOPES)
_UPPER = _SHIFTS.imag > 0
_PARTED, _REJOINED = np.linalg.inv(_VECTORS)[_UPPER], 2 * _VECTORS[:, _UPPER]
_AT_START, _AT_NODES = map(_through(_RADAU), (np.zeros(()), NODES))
on_path, between_nodes = _through(PATH), _through(NODES)


def _implicit(
    form: WeakForm, grid: Grid, h: AnyArray, c: Weights, tau: Any, growth: Any
) -> Stepped:
    """Solve for the stages with the mean of A, and correct for the drive until that is done.

    With `growth` added to A, a density that only decays at that rate stands still, and so takes
    long steps. The error is how far the stages' polynomial misses the start, which bounds that of
    any time within the step. On an uneven clock, h is given for each stage.
    """
    xp, spans = namespace(c), h * np.ones((len(_RADAU), 1))
    # A stage's matrix is not formed: most terms have one for all stages, which their values scale.
    terms, unit = form.on_line()
    varies = any(len(matrices) > 1 or len(values) > 1 for matrices, values in terms)
    terms = [(matrices, spans * values) for matrices, values in terms]
    mean = spans.sum() * growth * unit
    for matrices, values in terms:
        rows = values.reshape(len(matrices), -1, values.shape[-1]).sum(axis=1)
        mean = sum((matrix * row for matrix, row in zip(matrices, rows, strict=True)), mean)
    mean = constant(xp, mean / len(_RADAU))
    solvers = [lu_solver(xp, shift * unit - mean) for shift in _SHIFTS[_UPPER]]

    def applied(matrices: list[Any], rows: Float[AnyArray, "stages n"]) -> AnyArray:
        if len(matrices) == 1:
            return (matrices[0] @ rows.T).T
        return xp.stack([matrix @ row for matrix, row in zip(matrices, rows, strict=True)])

    def corrected(state: Any) -> Any:
        changes, stages = state[0], c + state[0]
        rates = sum((applied(m, values * stages) for m, values in terms), spans * growth * stages)
        misses = rates - _SLOPES @ changes
        parts = [solve(part) for solve, part in zip(solvers, _PARTED @ misses, strict=True)]
        correction = (_REJOINED @ xp.array(parts)).real
        return changes + correction, (abs(constant(xp, correction)) @ grid.masses).max()

    def sweep(state: Any, k: Any) -> tuple[Any, None]:
        return when(xp, (k < 3) | (state[1] > tau / 30), corrected, state), None

    # A constant A needs one sweep, and each order of derivative one more.
    sweeps = np.arange(10 if varies else 1 if xp is np else 3)
    changes, last = scan(xp, sweep, (xp.zeros((len(_RADAU), len(c))), xp.zeros(())), sweeps)[0]
    # No step is held to less than the lattice's own error, unless that is soon to pass.
    passes = grid.axes[0].blur is not None or isinstance(form, InFull)
    rough = xp.minimum(grid.roughness(c)[0], 30 * tau if passes else np.inf)
    error = grid.l1_norm(_AT_START @ changes) / (3 * tau + rough)
    error = xp.maximum(error, 10 * last / tau) if varies else error
    stages = c + changes
    probed = None if form.probes is None else _AT_NODES @ (form.probes @ stages[..., None])[..., 0]
    return Stepped(xp.concatenate([c[None], stages]), error, probed)


# The exponential ----------------------------------------------------------------------------------

Ellipse = tuple[Float[AnyArray, ""], Float[AnyArray, ""]]  # its real and its imaginary half-axis

_BLOCK, _TERMS = 8, 96  # of the Faber series: those between two looks at its error, and the most
_SAFE_TERMS = 32  # in a step that has no control
_ORDER = 16  # about the power of h with which the rest of the series grows
_DEGREES = np.arange(_TERMS + 1)
_CIRCLE = np.exp(2j * np.pi * np.arange(3 * _TERMS) / (3 * _TERMS))
_FOURIER = _CIRCLE[:, None] ** -_DEGREES / len(_CIRCLE)
_EXPLICIT_SHARE = 0.01  # of τ, for an explicit step, whose error is ripple that misleads the box


def _faber(
    form: WeakForm,
    axes: Ellipse,
    h: Time,
    c: Weights,
    terms: int,
    weigh: Callable[[Weights], Any] | None,
) -> tuple[Weights, Float[AnyArray, ""], AnyArray | None]:
    """Return `exp(hA) c`, its error and the probes, by the series on an ellipse about A's spectrum.

    The ellipse is `z = −α + γ(w + δ/w)` for |w| = 1. With `Z = (A + α)/γ` the polynomials follow
    from `Fₖ₊₁ = Z Fₖ − δ Fₖ₋₁`, and their coefficients are those of `exp(hz)` in powers of w. Under
    noise alone they are Chebyshev's, and a step grows as the square of their number.

    The series stops when its rest is under 1 by the norm `weigh`. The error is then given by the
    share of the terms that were needed, so that the next step uses most of them.
    """
    xp, (alpha, beta) = namespace(c), axes
    gamma, delta = (alpha + beta) / 2, (alpha - beta) / (alpha + beta)
    spans = h * (np.ones(1) if form.probes is None else np.append(NODES, 1))[:, None]
    series = (xp.exp(spans * (gamma * (_CIRCLE + delta / _CIRCLE) - alpha)) @ _FOURIER).real
    rests = abs(series[-1]) @ (_DEGREES[:, None] >= _DEGREES[_BLOCK - 1 : terms : _BLOCK])

    advance, factors = form.product(1 / gamma, alpha), np.append([0, 2], np.ones(terms - 2))
    rows = series[-1, 1 : terms + 1].reshape(-1, _BLOCK), factors.reshape(-1, _BLOCK), rests

    def probe(term: Weights) -> AnyArray:
        return np.zeros(0) if form.probes is None else form.probes @ term.ravel()

    def add(state: Any, row: Any) -> tuple[Any, AnyArray]:
        before, term, total = state
        after = advance(term)
        after -= row[1] * delta * before
        return (term, after, total + row[0] * after), probe(after)

    def extend(state: Any, row: Any) -> tuple[Any, AnyArray]:
        def extended(state: Any) -> Any:
            sums, probed = scan(xp, add, state[0], row[:2])
            rest = state[1] if weigh is None else constant(xp, row[2]) * weigh(sums[1])
            return sums, rest, state[2] + _BLOCK, probed

        state = when(xp, state[1] > 1, extended, state)
        return state, state[3]

    # The coefficients peak at the degree hβ. Past the last term the rest would not show that peak.
    too_long = constant(xp, h * beta) > terms
    first = (c, c, series[-1, 0] * c), 2.0 * ~too_long, np.int64(0), xp.tile(probe(c), (_BLOCK, 1))
    ((*_, total), rest, used, _), probed = scan(xp, extend, first, rows)
    series *= used >= _DEGREES
    # What is cut off is put back at z = 0, where Fₖ = 1 + δᵏ, so that the mass is kept.
    kept = series @ (delta**_DEGREES + (_DEGREES > 0))
    if form.probes is not None:
        probed = (series[:-1] @ xp.vstack([probe(c), probed.reshape(terms, -1)])) / kept[:-1, None]
    error = xp.where(rest <= 1, (used / terms) ** _ORDER, xp.minimum(rest, 1e5))
    return total / kept[-1], xp.where(too_long, np.inf, error), probed


def spectrum(form: WeakForm) -> Ellipse:
    """Return an ellipse that holds nearly all of A's."""
    return _ellipse(*maxima(namespace(form.undefined), *form.rates()))


def _ellipse(turning: Float[AnyArray, ""], damping: Float[AnyArray, ""]) -> Ellipse:
    """Fall short of rates that only the box's corners reach. What lies outside shows as error."""
    return damping / 2 + turning / 4 + 1e-300, 0.75 * turning


def safe_span(form: WeakForm) -> Time:
    """Return a time for `relaxed`, which is short enough to need no control."""
    alpha, beta = spectrum(form)
    return _SAFE_TERMS / (alpha + 2 * beta)


def relaxed(form: WeakForm, h: Time, c: Weights) -> Weights:
    """Return `exp(hA) c`, which leaves only the slow modes."""
    return _faber(form._replace(probes=None), spectrum(form), h, c, _SAFE_TERMS, None)[0]


def _exponential(form: WeakForm, grid: Grid, h: Time, c: Weights, tau: Any, _: Any) -> Stepped:
    def weigh(term: Weights) -> AnyArray:
        return (grid.l1_norm(term) + 1) / (_EXPLICIT_SHARE * tau)

    form, rates = form.at(0).slowed(grid.masses * c, tau)
    c, error, probed = _faber(form, _ellipse(*rates), h, c, _TERMS, weigh)
    return Stepped(c[None], error, probed)


# The exponential again, by powers of a resolvent --------------------------------------------------

_SHIFT, _RESOLVENTS = 0.07, 20  # γ, and the degree in `B = (1 − γhA)⁻¹`
_IN_RESOLVENT = Chebyshev.interpolate(
    lambda b: np.exp((1 - 1 / b) / _SHIFT), _RESOLVENTS, (0, 1)
).coef


def _stiff(form: WeakForm, grid: Grid, h: Time, c: Weights, tau: Any, _: Any) -> Stepped:
    """Sum Chebyshev's series in B. It takes one factorisation, and no stiffness slows it."""
    xp, form = namespace(c), form.at(0)
    if xp is np and grid.exact.all():
        solve = lu_solver(xp, identity(xp, c.size) - _SHIFT * h * form.sparse())
    else:
        solve = lu_solver(xp, np.eye(c.size) - _SHIFT * h * form.matrix())

    def add(state: Any, row: Any) -> tuple[Any, AnyArray]:
        before, term, total = state
        after = row[1] * (2 * solve(term.ravel()).reshape(c.shape) - term) - before
        return (term, after, total + row[0] * after), abs(row[0]) * grid.l1_norm(after)

    rows = _IN_RESOLVENT[1:], np.append(1, np.full(_RESOLVENTS - 1, 2.0))
    (*_, total), sizes = scan(xp, add, (0 * c, c, _IN_RESOLVENT[0] * c), rows)
    return Stepped(total[None] / _IN_RESOLVENT.sum(), sizes[-3:].sum() / tau, None)


# Runge–Kutta --------------------------------------------------------------------------------------

_BETWEEN_STAGES = runge_kutta.between_stages(NODES)


def _explicit(form: WeakForm, grid: Grid, h: Time, c: Weights, tau: Any, _: Any) -> Stepped:
    form = form.slowed(grid.masses * c, tau)[0]

    def rate(stage: Any, c: Weights) -> tuple[Weights, AnyArray | None]:
        now = form.at(stage)
        return now.product()(c), None if now.probes is None else now.probes @ c.ravel()

    c, error, probed = runge_kutta.explicit_step(namespace(c), rate, h, c)
    probed = None if probed is None else _BETWEEN_STAGES @ probed
    return Stepped(c[None], grid.l1_norm(error) / (_EXPLICIT_SHARE * tau), probed)


IMPLICIT = Method(_implicit, len(_RADAU), _RADAU, 0)
EXPONENTIAL = Method(_exponential, _ORDER, np.zeros(1), _EXPLICIT_SHARE / 3)
STIFF = Method(_stiff, 4, np.zeros(1), 0)
EXPLICIT = Method(_explicit, runge_kutta.ORDER, runge_kutta.SHARES, _EXPLICIT_SHARE / 3)
