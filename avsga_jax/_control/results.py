"""Every way in which a computation can end, each with its message.

Engines give a code, as an array under a trace. The only way from a code to a result's `ok` is
`report`, so no caller can drop one.
"""

from enum import IntEnum
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from .._ground.checks import is_traced, under_trace
from .._ground.errors import SolveError, warn

Code = Int[Any, ""]

_FAILED = "time stepping failed {when}: "
_NONE = (
    "this model has no stationary density: {}; use av.solve for its density at given times. If a "
    "variable is an angle, give its period in `domain` and name it in `periodic`"
)


class Result(IntEnum):
    """A code with an `error` leaves nothing to return. The others are warnings."""

    message: str
    error: type[Exception] | None

    def __new__(cls, message: str, error: type[Exception] | None = None) -> Self:
        code = int.__new__(cls, len(cls.__members__))
        code._value_, code.message, code.error = int(code), message, error
        return code

    OK = ""

    TOO_FEW = (
        "components={components} is plainly too few for this density, and the result may be far "
        'off; use more, or components=None to have the size found, or method="collocation"'
    )
    TOO_COARSE = (
        "a lattice of {components} sites is plainly too coarse for this density, and the "
        "result may be far off; use more, or components=None to have the size found"
    )
    EFFORT = "that is the most effort allowed; allow more by `max_seconds`, or loosen `tol`"
    UNRESOLVED = "that is the most effort allowed; loosen `tol`, or ask for fewer values"
    TIME_UP = "the time was up; allow more by `max_seconds`, or loosen `tol`"
    MEMORY = "a finer lattice would not fit in memory; ask for fewer times, or loosen `tol`"
    MOST_SITES = (
        "that is the finest lattice allowed; loosen `tol`, or choose variables in which the "
        "density is less thin and has lighter tails"
    )
    WEIGHT = (
        "exact moments weigh the density so unevenly that a part of it may be ignored; "
        'try method="collocation"'
    )
    DISCONTINUITY = (
        "the drift or the noise has a discontinuity, or a cliff too narrow for the components, "
        'which moving Gaussians cannot follow; solve with method="frozen", smooth it (tanh(x/w) '
        "for sign(x)) or use av.simulate"
    )
    WALL = (
        "the process can reach an end of its domain, which moving Gaussians do not follow; "
        'a solve with method="frozen" reflects it there, and so does av.simulate'
    )
    HELD = (
        "the process can reach an end of its domain that it cannot leave again, so probability "
        "collects there; name that end in `absorb`, or check the drift there"
    )
    RARE_ESCAPE = (
        "the process escapes over a barrier too rarely for the components to follow; ask for a "
        "shorter time, or use av.stationary for the weights that the wells reach in the end"
    )
    SLOW_HOPPING = (
        "hopping between its wells may be too slow to follow, so that their weights are unknown"
    )
    LEAVES = (
        "the process stays long in a well, and may then leave for ever by an open end, which the "
        "mean time ignores; put an absorbing end on that side too"
    )
    ROUNDING = (
        "the slowest rate, such as that of escape over a barrier, is so far below the fastest that "
        "rounding decides it; lower the barrier, or loosen `tol`"
    )
    NARROW = (
        "the model has a well, a barrier or a step that is too narrow for the components; widen "
        "it, or use av.simulate with steps that resolve it"
    )
    OUTLIER = "{where} is too far out in the tails; check that row and the one before it"
    OUT_OF_TIME = (
        "the time was up before any solve reached its end, so the times that were not reached "
        "are NaN; allow more by `max_seconds`, loosen `tol`, or use av.simulate"
    )
    PAUSED = "the steps have stopped for a decision"  # which a caller takes, so none sees this

    BAD_START = (
        _FAILED + "the model is not finite at the start; check its parameters and its `domain`",
        SolveError,
    )
    NO_SPREAD = (
        "from this point the noise does not spread in every direction, so there is no density; "
        "start from a narrow av.gaussian, add noise, or drop a variable that the others determine",
        ValueError,
    )
    NOT_FINITE = (
        _FAILED + "the drift, the noise or a rate is not finite near {where}; give a `domain` to a "
        "variable that must stay in a range, and check that the process does not blow up",
        SolveError,
    )
    BLOWN_UP = (
        _FAILED + "the density runs away faster than any mixture can follow. Check that the "
        "process does not blow up; then try more components",
        SolveError,
    )
    STALLED = (
        _FAILED + "the steps became too small. Check that the process does not blow up; then try "
        'more components, a looser `tol`, more saved times or method="collocation"',
        SolveError,
    )
    OUT_OF_STEPS = (
        _FAILED + "it took too many steps; loosen `tol`, or allow more by `max_seconds`. An "
        "adjoint without a number of checkpoints allows 4096 between two saved times",
        SolveError,
    )
    NO_LIKELIHOOD = (
        _FAILED + "check that the model is finite there with these parameters, that its noise "
        "reaches every variable, and that a variable which must stay in a range has a `domain`",
        SolveError,
    )

    ESCAPES = _NONE.format("from some states its drift carries it off for ever"), ValueError
    UNCONFINED = (
        _NONE.format("the process dies out at an end, or its drift is too weak to hold it")
        + ". If it dies out, name that end in `absorb`; at late times av.solve then gives "
        "the quasi-stationary density",
        ValueError,
    )
    SPREADS = _NONE.format("it goes on spreading or travelling for ever"), ValueError
    MANY_WELLS = (
        "the search for a stationary density found more than its limit of {wells} wells, so there "
        "may be none; use av.solve for the density at given times. If a variable is an angle, give "
        "its period in `domain` and name it in `periodic`",
        ValueError,
    )
    NOT_FOUND = (
        "the search for a stationary density failed; check that the noise reaches every variable "
        "and that the model is finite, and give a `start` near the density",
        SolveError,
    )
    FEW_MOLECULES = (
        "a species is so often near zero that the Langevin equation does not describe the "
        "reactions; leave out langevin=True"
    )
    NEGATIVE_RATE = (
        "the rate of a jump is negative near {where}; keep it at 0 or more, as by max(0, ...)",
        ValueError,
    )
    STRAYS = (
        "near {where} a jump leaves the domain, or takes an integer off the whole numbers; make "
        "its rate 0 there, change its size, or name that end in `absorb`",
        ValueError,
    )
    EXPLODES = (
        _FAILED
        + "the process explodes: its rates grow so fast that it reaches infinity in a finite "
        "time; check them, or put an absorbing end at a high value",
        SolveError,
    )


RESULTS = tuple(Result)


def first_of(*cases: tuple[Bool[ArrayLike, ""], Code], otherwise: Code = Result.OK) -> Code:
    """The code of the first case that holds. Known conditions give a `Result`, with no device."""
    if not is_traced(cases, otherwise):
        return RESULTS[next((code for holds, code in cases if holds), otherwise)]
    for holds, code in reversed(cases):
        otherwise = jnp.where(holds, code, otherwise)
    return jnp.asarray(otherwise, int)


def explain(code: Code, context: str = "", advice: str = "", **details: Any) -> str:
    """The warning for a known code, after `context`, or "" if it is OK. A failure is raised."""
    result = RESULTS[int(code)]
    if isinstance(sites := details.get("components"), tuple):
        details["components"] = "×".join(map(str, sites))
    message = result.message.format(**details)
    if result.error:
        raise result.error(message)
    if message and advice and "simulate" not in message:
        message += f". {advice}"
    return f"{context}; {message}" if message and context else message


def report(code: Code, about: Any, context: str = "", **details: Any) -> bool | Bool[Array, ""]:
    """The `ok` of the arrays that it is `about`. A plain call also gets the error or warning."""
    if under_trace(code, about):
        return jnp.asarray(code == Result.OK)
    if message := explain(code, context, **details):
        warn(message)
    return not message
