"""`fit` and `fit_snapshots`."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import optax
from jax.typing import ArrayLike

from .._density.start import Origin
from .._ground.checks import require_x64
from .._model.sde import SDE
from .data import Series
from .laws import Law
from .loglik import of_series
from .maximise import maximise
from .parameters import Parameters
from .result import Fit
from .snapshots import Snapshots


def fit(
    model: SDE,
    ts: Any,
    xs: Any,
    *,
    free: Iterable[str],
    positive: Iterable[str] = (),
    observe: Mapping[str, Any] | Law | None = None,
    start: Origin | None = None,
    optimizer: optax.GradientTransformation | None = None,
    tol: float = 1e-3,
    components: int | tuple[int, ...] | None = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> Fit:
    """Maximise `loglik` over the parameters in `free`, from the model's values and from the data.

    Args:
        free: the parameters to estimate.
        positive: those among them that must stay above 0.
        optimizer: any optax optimiser, in place of L-BFGS. It minimises the mean negative
            log-likelihood over each parameter's relative change, or its logarithm if positive.
        progress: show a bar. By default only in a terminal or a notebook.
        max_seconds: when this time is up the best values so far come back, with `ok` false and no
            standard errors. A compilation that has begun may finish.

    The other arguments are as for `loglik`. Unless `components` is given, the fit confirms at its
    optimum that a finer solve agrees to `tol`, and refines if not.

    Warns:
        AccuracyWarning: the fit did not converge, the data cannot tell some parameters apart, or
            `tol` was missed. `ok` is false.

    Raises:
        SolveError: a solve fails at all the first values.
    """
    likelihood = of_series(model, ts, xs, observe, start, tol, components)
    flat = np.ndim(xs[0] if Series.is_list(ts) else xs) == 1
    parameters = Parameters.of(model, free, positive)
    return maximise(
        likelihood, start, parameters, flat, optimizer, tol, components, progress, max_seconds
    )


def fit_snapshots(
    model: SDE,
    start: Origin,
    ts: Any,
    samples: Any,
    *,
    free: Iterable[str],
    positive: Iterable[str] = (),
    observe: Mapping[str, Any] | None = None,
    t0: ArrayLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
    tol: float = 1e-3,
    components: int | None = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> Fit:
    """Maximise `loglik_snapshots`. The other arguments are as for `fit`."""
    require_x64()
    likelihood = Snapshots.of(model, start, ts, samples, observe, t0)
    parameters, flat = Parameters.of(model, free, positive), np.ndim(samples[0]) == 1
    return maximise(
        likelihood, start, parameters, flat, optimizer, tol, components, progress, max_seconds
    )
