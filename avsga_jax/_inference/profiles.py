"""Profile likelihoods: hold one parameter, and maximise over the others.

A point's depth is `sqrt(2·(top − loglik))`, which counts standard errors where the likelihood is
Gaussian. It is nearly linear in θ, so a few secant steps find where it reaches an interval's level.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from .._control import tuning
from .._control.results import explain
from .._ground.checks import as_floats, check_number
from .._ground.errors import warn
from . import search
from .search import Iterate, Optimum
from .surface import Surface

_POINTS, _SPAN = 21, 3.0  # of a profile by default, and the depth to which they reach
_PRECISION = 2e-3  # of an interval's end, relative to its distance from the estimate
_FARTHEST = 30.0, 1e5  # that a side is followed: in a logarithm, and else in first strides
_MOST_STEPS = 60


def depth_of(level: float) -> float:
    """Return the depth at which an interval of this level ends."""
    if not 0 < (level := float(check_number(level, "level"))) < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level:g}")
    return float(ndtri((1 + level) / 2))


class Profiles:
    """What a fit keeps of its data and its top. A pickle leaves it out, as a saved file does."""

    def __init__(self, surface: Surface, optimum: Optimum) -> None:
        self._surface, self._optimum = surface, optimum

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def interval(self, name: str, level: float) -> tuple[float, float]:
        entry, depth = self._surface.parameters.entry(name), depth_of(level)
        low, high = self._checked(name, lambda ridge: [ridge.end(side, depth) for side in (-1, 1)])
        bound = 0.0 if self._surface.parameters.positive[entry] else -np.inf
        return (
            bound if low is None else self._value(low.theta, entry),
            np.inf if high is None else self._value(high.theta, entry),
        )

    def curve(
        self, name: str, values: Any
    ) -> tuple[Float[np.ndarray, " V"], Float[np.ndarray, " V"]]:
        entry = self._surface.parameters.entry(name)
        places = None if values is None else self._places(name, values)
        points = self._checked(
            name, lambda ridge: ridge.along(ridge.span() if places is None else places)
        )
        if values is None:
            values = [self._value(point.theta, entry) for point in points]
        return np.array(values, float, ndmin=1), np.array([point.value for point in points])

    def _value(self, theta: Float[np.ndarray, " p"], entry: int) -> float:
        return float(self._surface.parameters.values(theta)[entry])

    def _places(self, name: str, values: Any) -> Float[np.ndarray, " V"]:
        """Return the entry of θ for each of the user's values."""
        parameters, values = self._surface.parameters, np.atleast_1d(as_floats(values, "values"))
        entry = parameters.entry(name)
        if values.ndim != 1 or not values.size or not np.isfinite(values).all():
            raise ValueError(f"values must be a list of finite numbers for {name!r}")
        if parameters.positive[entry] and values.min() <= 0:
            raise ValueError(f"{name!r} is in `positive`, so its values must be above 0")
        held = np.arange(len(parameters.first)) == entry
        rows = np.where(held, values[:, None], parameters.first)
        return np.array([parameters.theta(row)[entry] for row in rows])

    def _checked(self, name: str, follow: Callable[["_Ridge"], list[Any]]) -> list[Any]:
        """Follow the ridge, and again more finely if its outermost points show the need."""
        surface, entry = self._surface, self._surface.parameters.entry(name)
        while True:
            ridge = _Ridge(surface, self._optimum, entry)
            points = follow(ridge)
            solved = [point for point in points if point and np.isfinite(point.value)]
            solved.sort(key=lambda point: point.theta[entry])
            checks = [surface.check(point.theta) for point in solved[:1] + solved[1:][-1:]]
            if (level := max([0, *(check.level for check in checks)])) <= surface.level:
                break
            surface = surface._replace(level=level)
        if missed := next((check for check in checks if check.result), None):
            warn(explain(missed.result, missed.context, **missed.details))
        if (best := ridge.highest).value > ridge.top.value + 2 * tuning.LOGLIK_NOISE:
            warn(
                f"the log-likelihood is {best.value - ridge.top.value:.3g} above the fit's at "
                f"{name} = {self._value(best.theta, entry):.6g}; fit again from there"
            )
        return points


class _Ridge:
    """The highest points at fixed values of one entry of θ. Each is climbed to from a neighbour."""

    def __init__(self, surface: Surface, optimum: Optimum, entry: int) -> None:
        self._surface, self._entry = surface, entry
        self._objective = search.holding(surface.at, entry)
        self.top = self.highest = surface.at(optimum.iterate.theta)
        cov, is_flat = optimum.curvature.cov, optimum.curvature.flat[entry]
        self._is_log = bool(surface.parameters.positive[entry])
        # The length of a standard error, or of a fair step where the fit found none.
        size = 1.0 if self._is_log else max(abs(self.top.theta[entry]), 1.0)
        error = size if is_flat else float(np.sqrt(cov[entry, entry]))
        self._unit = min(error, size / 2 if self._is_log or is_flat else self.top.reach[entry])
        self._heading = np.eye(len(cov))[entry] if is_flat else cov[entry] / cov[entry, entry]

    def end(self, side: int, depth: float) -> Iterate | None:
        """Return the point at this depth, or None if no point that can be solved is so deep."""
        inner, heading, stride = self.top, self._heading, depth * self._unit
        farthest = _FARTHEST[0] if self._is_log else _FARTHEST[1] * stride
        for _ in range(_MOST_STEPS):
            trial = self._step(inner, heading, side * stride)
            distance = abs(trial.theta - self.top.theta)[self._entry]
            left, rise = depth - self._depth(trial), self._depth(trial) - self._depth(inner)
            if abs(left) < _PRECISION * depth or stride < _PRECISION * distance / 2:
                return trial if np.isfinite(trial.value) else None
            if left < 0:
                stride *= max(1 + left / rise, 0.1) if np.isfinite(rise) else 0.5
            elif distance > farthest:
                return None
            else:
                inner, heading = trial, (trial.theta - inner.theta) / (side * stride)
                stride *= left / max(rise, left / 3)
        warn("the profile is too rough to find where it ends; fit with a tighter `tol`")
        return None

    def span(self) -> Float[np.ndarray, " V"]:
        """Return evenly spaced places on each side of the top."""
        middle, shares = self.top.theta[self._entry], np.linspace(0, 1, _POINTS // 2 + 1)
        low, high = (
            end.theta[self._entry] - middle
            if (end := self.end(side, _SPAN))
            else side * 2 * _SPAN * self._unit
            for side in (-1, 1)
        )
        return middle + np.concatenate([low * shares[:0:-1], high * shares])

    def along(self, places: Float[np.ndarray, " V"]) -> list[Iterate]:
        """Return the points at these places, which are visited from the top outwards."""
        offsets, points = places - self.top.theta[self._entry], {}
        nearest = dict.fromkeys((False, True), (self.top, self._heading))
        for i in np.argsort(np.abs(offsets)):
            inner, heading = nearest[offsets[i] > 0]
            move = places[i] - inner.theta[self._entry]
            points[i] = point = self._step(inner, heading, move)
            if np.isfinite(point.value) and abs(move) > _PRECISION * self._unit:
                nearest[offsets[i] > 0] = point, (point.theta - inner.theta) / move
        return [points[i] for i in range(len(places))]

    def _step(self, inner: Iterate, heading: Float[np.ndarray, " p"], move: float) -> Iterate:
        """Move the entry, with the others along the heading or left as they are, and climb."""
        alone = np.eye(len(heading))[self._entry]
        starts = [self._objective(inner.theta + move * each) for each in (heading, alone)]
        point = max(starts, key=lambda start: start.value)
        if np.isfinite(point.value) and len(heading) > 1:
            point = search.climb(self._objective, point, tuning.ITERATIONS)
        self.highest = max(self.highest, point, key=lambda each: each.value)
        return point

    def _depth(self, point: Iterate) -> float:
        return float(np.sqrt(2 * max(self.top.value - point.value, 0)))
