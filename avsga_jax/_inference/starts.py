"""Finding the maximum from a poor guess: where to start, and where to start again."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from .._control import tuning
from .._model.operator import Operator
from . import regression, search
from .likelihood import Likelihood
from .parameters import Parameters
from .search import Iterate, Objective, Optimum


def first_guess(likelihood: Likelihood, parameters: Parameters) -> regression.Guess | None:
    """Return the values that a regression finds, if every variable is seen."""
    series, few = likelihood.whole_series, len(parameters.first) <= tuning.MOST_FORWARD
    return regression.guess(series, parameters) if series and few else None


def find_top(
    objective: Objective, size: int, parameters: Parameters, guess: regression.Guess | None
) -> Optimum | None:
    """None if there is no likelihood at any first values."""
    noise, few = parameters.of_noise(size), len(parameters.first) <= tuning.MOST_FORWARD
    best = None
    if guess and np.isfinite((here := objective(guess.theta)).value):
        best = search.maximise(objective, here)
    if not (guess and best and _is_sound(best, parameters)):
        here = _with_noise_sized(objective, objective(parameters.origin), parameters, noise)
        best = _higher(objective, here, best)
    elif _may_know_better(Operator.of(parameters.model, size), guess, here):
        here = objective(np.where(noise, best.iterate.theta, parameters.origin))
        best = _higher(objective, here, best)
    if best is None or not few:
        return best

    budget = tuning.RESTART_TRIALS[best.iterate.noisy]

    def counted(theta: np.ndarray) -> Iterate:
        nonlocal budget
        budget -= 1
        return objective(theta)

    for theta, held in _restarts(best, parameters):
        if budget <= 0 or _is_sound(best, parameters):
            break
        others = search.holding(counted, held)
        if np.isfinite((here := others(theta)).value):
            here = search.climb(others, here, tuning.GLIMPSE)
            best = _higher(counted, objective(here.theta), best) or best
    return best


def unknown(optimum: Optimum, parameters: Parameters) -> Bool[np.ndarray, " p"]:
    """The entries that the data leave open at this top."""
    wide = np.diag(optimum.curvature.cov) > tuning.WIDEST_ERROR**2
    return optimum.curvature.flat | (parameters.positive & wide)


def _is_sound(optimum: Optimum, parameters: Parameters) -> bool:
    return optimum.converged and not unknown(optimum, parameters).any()


def _may_know_better(operator: Operator, guess: regression.Guess, there: Iterate) -> bool:
    """Whether the user may know of a higher peak, because sparse data hide an oscillation."""
    may_oscillate = operator.size > 1 or operator.driven or operator.geometry.periodic
    sparse = abs(there.logs.mean() - guess.top) > tuning.EULER_FITS
    return bool(may_oscillate and sparse and guess.gain < tuning.ABSURD_GUESS)


def _higher(objective: Objective, here: Iterate, best: Optimum | None) -> Optimum | None:
    """The top above `here`, if a short climb shows it to be higher than the best."""
    if not np.isfinite(here.value):
        return best
    if best is not None:
        here = search.climb(objective, here, tuning.GLIMPSE, best)
        if here.value < best.iterate.value + tuning.LOGLIK_NOISE:
            return best
    return search.maximise(objective, here)


def _with_noise_sized(
    objective: Objective, here: Iterate, parameters: Parameters, noise: Bool[np.ndarray, " p"]
) -> Iterate:
    """To the nearest power of ten. With the noise far off, the drift would be bent to make up."""
    for entry in np.flatnonzero(noise).tolist():
        slope = here.gradient[entry] * (1 if parameters.positive[entry] else here.theta[entry])
        while abs(slope) > tuning.NOISE_SLOPE * len(here.logs):
            trial = objective(parameters.scaled(here.theta, entry, 10 ** np.sign(slope)))
            if not trial.value > here.value + 1:
                break
            here = trial
    return here


def _restarts(best: Optimum, parameters: Parameters) -> Iterator[tuple[np.ndarray, int]]:
    """A value on a flat edge, such as a rate near 0, is put back and held until the rest follow."""
    theta, errors = best.iterate.theta, np.sqrt(np.diag(best.curvature.cov))
    lost = unknown(best, parameters)
    vague = lost | (errors > np.where(parameters.positive, 1, np.abs(theta)) / 2)
    for factor in tuning.RESTART_FACTORS:
        for entry in np.flatnonzero(lost if lost.any() else vague).tolist():
            yield parameters.scaled(np.where(vague, parameters.origin, theta), entry, factor), entry
