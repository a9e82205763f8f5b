"""Probability densities of stochastic differential equations, as mixtures of Gaussians.

Names are imported on first use, so that `avsga --help` does not wait for JAX.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from . import models as models
    from . import plot as plot
    from . import signals as signals
    from ._analysis.backward import exit_probability as exit_probability
    from ._analysis.backward import exit_time as exit_time
    from ._analysis.backward import expected as expected
    from ._analysis.passage import first_passage as first_passage
    from ._analysis.solve import solve as solve
    from ._analysis.stationary import Stationary as Stationary
    from ._analysis.stationary import stationary as stationary
    from ._analysis.sweep import sweep as sweep
    from ._analysis.sweep import sweep_passages as sweep_passages
    from ._analysis.sweep import sweep_stationary as sweep_stationary
    from ._analysis.two_time import correlation as correlation
    from ._analysis.two_time import rates as rates
    from ._analysis.two_time import spectrum as spectrum
    from ._density.density import Density as Density
    from ._density.mixture import Mixture as Mixture
    from ._density.mixture import gaussian as gaussian
    from ._density.passage import Passage as Passage
    from ._density.solution import Solution as Solution
    from ._density.start import Point as Point
    from ._density.start import point as point
    from ._files.results import load as load
    from ._files.results import save as save
    from ._files.sbml import read_sbml as read_sbml
    from ._files.series import read_series as read_series
    from ._ground.errors import AccuracyWarning as AccuracyWarning
    from ._ground.errors import SolveError as SolveError
    from ._ground.setup import setup as setup
    from ._inference.filter import filter as filter
    from ._inference.filter import smooth as smooth
    from ._inference.fit import fit as fit
    from ._inference.fit import fit_snapshots as fit_snapshots
    from ._inference.loglik import loglik as loglik
    from ._inference.loglik import loglik_snapshots as loglik_snapshots
    from ._inference.passages import fit_passages as fit_passages
    from ._inference.passages import loglik_passages as loglik_passages
    from ._inference.result import Filtered as Filtered
    from ._inference.result import Fit as Fit
    from ._math.pade import pade as pade
    from ._model.jumps import Jump as Jump
    from ._model.reactions import reactions as reactions
    from ._model.sde import SDE as SDE
    from ._montecarlo.simulate import simulate as simulate
    from ._montecarlo.summary import Simulation as Simulation

_MODULES: tuple[str, ...] = (
    "models",
    "plot",
    "signals",
)
_HOMES = {
    "load": "_files.results",
    "save": "_files.results",
    "read_sbml": "_files.sbml",
    "read_series": "_files.series",
    "Density": "_density.density",
    "Stationary": "_analysis.stationary",
    "Mixture": "_density.mixture",
    "gaussian": "_density.mixture",
    "Point": "_density.start",
    "point": "_density.start",
    "Solution": "_density.solution",
    "Passage": "_density.passage",
    "first_passage": "_analysis.passage",
    "expected": "_analysis.backward",
    "exit_probability": "_analysis.backward",
    "exit_time": "_analysis.backward",
    "rates": "_analysis.two_time",
    "correlation": "_analysis.two_time",
    "spectrum": "_analysis.two_time",
    "solve": "_analysis.solve",
    "sweep": "_analysis.sweep",
    "sweep_stationary": "_analysis.sweep",
    "sweep_passages": "_analysis.sweep",
    "loglik": "_inference.loglik",
    "loglik_snapshots": "_inference.loglik",
    "filter": "_inference.filter",
    "smooth": "_inference.filter",
    "Filtered": "_inference.result",
    "fit": "_inference.fit",
    "fit_snapshots": "_inference.fit",
    "Fit": "_inference.result",
    "stationary": "_analysis.stationary",
    "SDE": "_model.sde",
    "Jump": "_model.jumps",
    "setup": "_ground.setup",
    "reactions": "_model.reactions",
    "loglik_passages": "_inference.passages",
    "fit_passages": "_inference.passages",
    "pade": "_math.pade",
    "Simulation": "_montecarlo.summary",
    "simulate": "_montecarlo.simulate",
    "AccuracyWarning": "_ground.errors",
    "SolveError": "_ground.errors",
}

__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(_import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
