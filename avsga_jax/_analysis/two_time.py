"""`rates`, `correlation` and `spectrum`: how a model forgets, in its stationary state."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from .._density.start import Start, start_size
from .._frozen import questions
from .._frozen.scope import check_lattice
from .._ground.backend import quietly, to_device
from .._ground.checks import (
    check_count,
    check_finite,
    check_tol,
    is_traced,
    require_x64,
    under_trace,
)
from .._math.vectorised import Vectorised
from .._model.sde import SDE, count_variables
from .at_rest import ask, at_rest, check_lasts, with_guess
from .choice import heavy_line

MAX_RATES = 100

Observable = Callable[[Float[Array, " N"]], Any]


def rates(
    model: SDE,
    count: int = 3,
    *,
    at: ArrayLike | None = None,
    tol: float = 1e-3,
    start: Start | None = None,
) -> Complex[Array, " count"]:
    """Return the `count` slowest relaxation rates, by rising real part.

    They are the nonzero eigenvalues of −L, for the Fokker–Planck operator L. With an absorbing end,
    the first is the rate of escape. `at` freezes a drive at that time, and `tol` is relative to
    each rate. `start` is as for `stationary`, and is needed only to give the totals that jumps
    conserve.

    Warns:
        AccuracyWarning: `tol` was missed.
    """
    if (count := check_count(count, "count")) > MAX_RATES:
        raise ValueError(f"count = {count} is past the limit of {MAX_RATES} rates")
    return to_device(
        _answer("rates", model, questions.Rates(count, check_tol(tol)), at, tol, start)[:count]
    )


def correlation(
    model: SDE,
    lags: Any,
    *,
    of: Observable | None = None,
    at: ArrayLike | None = None,
    tol: float = 1e-3,
    start: Start | None = None,
) -> Array:
    """Return the stationary covariance `Cov(Xᵢ(t + τ), Xⱼ(t))` at each lag τ.

    The shape is `(L, N, N)`, or `(L,)` for an observable `of(x)`. `tol` is relative to the value at
    lag 0. The other arguments are as for `rates`.
    """
    question = questions.Correlation(_observer(of), _points(lags, "lags"))
    values = _answer("correlation", model, question, at, tol, start)[1:]
    return to_device(values if of is None else values[:, 0, 0])


def spectrum(
    model: SDE,
    omegas: Any,
    *,
    of: Observable | None = None,
    at: ArrayLike | None = None,
    tol: float = 1e-3,
    start: Start | None = None,
) -> Array:
    """Return the stationary power spectrum, `∫Cᵢᵢ(τ) exp(−iωτ) dτ` over all τ.

    The shape is `(W, N)`, or `(W,)` for an observable `of(x)`. `tol` is relative to each value, or
    near a zero to a thousandth of a Lorentzian with the same variance. The other arguments are as
    for `rates`.
    """
    question = questions.Spectrum(_observer(of), _points(omegas, "omegas"))
    values = _answer("spectrum", model, question, at, tol, start)[0]
    return to_device(values if of is None else values[:, 0])


@quietly
def _answer(
    name: str, model: SDE, question: questions.Question, at: Any, tol: float, start: Start | None
) -> np.ndarray:
    require_x64()
    size = count_variables(model) if start is None else start_size(start)
    tol, (operator, _) = check_tol(tol), at_rest(model, size, at)
    if under_trace(operator):
        raise TypeError(f"av.{name} finds its lattice by trial, so it cannot be traced")
    if name != "rates":
        check_lasts(operator, f"stationary {name}")
    check_lattice(operator)
    operator, guess = with_guess(operator, start)
    if isinstance(question, questions.Rates):
        line = heavy_line(operator, guess)
        if line and not (found := line.rates(question.count, tol)).result:
            return found.value
    return ask(name, operator, question, tol, guess)


def _points(values: Any, what: str) -> Float[np.ndarray, " P"]:
    if is_traced(values):
        raise TypeError(f"{what} cannot be traced; pass numbers")
    points = np.atleast_1d(check_finite(values, what))
    if points.ndim > 1 or not points.size:
        raise ValueError(f"{what} must be a non-empty list of numbers, not of shape {points.shape}")
    return points


def _observer(of: Observable | None) -> Callable[[Any], Any]:
    if of is not None and not callable(of):
        raise TypeError(f"`of` must be a function such as `lambda x: x[0]**2`, not {of!r:.60}")

    if of is None:
        return lambda x: x

    def at_point(_: None, t: Array, x: Array) -> tuple[Array]:
        if (value := jnp.asarray(of(x))).size != 1 or jnp.iscomplexobj(value):
            raise ValueError("`of` must return one real number; call once for each observable")
        return (value.reshape(1),)

    return lambda x: Vectorised(at_point, None, x.shape[1]).at(np.zeros(()), x)[0]
