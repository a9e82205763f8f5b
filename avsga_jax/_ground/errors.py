"""What the package raises and warns of, beyond `ValueError` and `TypeError` for bad input."""

import inspect
import warnings


class SolveError(RuntimeError):
    """Time stepping failed. The message gives the time reached and what to try."""


class AccuracyWarning(UserWarning):
    """A result was returned with `ok` false. The message says what was reached."""


def warn(message: str) -> None:
    """Give an `AccuracyWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    wrappers = "avsga_jax", "equinox", "numpy"
    while frame and frame.f_globals["__name__"].partition(".")[0] in wrappers:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
