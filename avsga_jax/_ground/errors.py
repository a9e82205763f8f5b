"""What the package raises and warns of, beyond `ValueError` and `TypeError` for bad input."""


class SolveError(RuntimeError):
    """Time stepping failed. The message gives the time reached and what to try."""


class AccuracyWarning(UserWarning):
    """A result was returned with `ok` false. The message says what was reached."""
