"""`collapse`, a leaky decision between walls that close in: by PyDDM, and by `first_passage`."""

from functools import cache

import numpy as np

import avsga_jax as av
from tests import walls

from ..trials import Job

_UNTIL = 4.0


@cache
def _truth() -> av.Passage:
    """It has the reference figures of `tests/analysis/test_passage.py` to all their digits."""
    return av.first_passage(walls.collapse(), av.point(0), until=_UNTIL, tol=1e-7)


def _error(t: np.ndarray, low: np.ndarray, high: np.ndarray) -> dict:
    gaps = abs(low - _truth().pdf(t, "low")) + abs(high - _truth().pdf(t, "high"))
    return {"error": float(np.trapezoid(gaps, t))}


def ours(**settings) -> Job:
    model, start, t = walls.collapse(), av.point(0), np.linspace(0, _UNTIL, 4001)

    def call() -> tuple:
        passage = av.first_passage(model, start, until=_UNTIL, **settings)
        return passage.pdf(t, "low"), passage.pdf(t, "high")

    return Job(call, lambda result: _error(t, *result))


def pyddm(dx: float, dt: float) -> Job:
    """Its solver for moving walls is the implicit one, in C. Its parameter checks are off."""
    import paranoid
    import pyddm

    paranoid.settings.Settings.set(enabled=False)
    pyddm.set_log_level("ERROR")
    model = pyddm.gddm(
        drift=lambda x: 1.2 - 10 * x,
        bound=lambda t: 0.8 * np.exp(-0.8 * t),
        mixture_coef=0,
        **{"dx": dx, "dt": dt, "T_dur": _UNTIL},
    )
    return Job(model.solve, lambda s: _error(s.t_domain, s.pdf("error"), s.pdf("correct")))
