"""The data of trials, checked with messages that name the row."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._density.passage import find_end
from .._ground.checks import as_floats, check_number, is_traced, suggest
from .._model.sde import SDE

ANY_END, NO_END = -1, -2  # in place of an end's number


def read_column(values: Any, what: str, length: int | None) -> Float[np.ndarray, " n"]:
    if is_traced(values):
        raise TypeError(f"{what} decide which solves are made, so they cannot be traced")
    column = np.asarray(as_floats(values, what))
    if column.ndim != 1 or not column.size or length not in (None, len(column)):
        wanted = (
            "one number for each trial" if length is None else f"{length} numbers, as times has"
        )
        raise ValueError(f"{what} has shape {column.shape}, but must have {wanted}")
    if (wrong := np.flatnonzero(~np.isfinite(column))).size:
        raise ValueError(f"row {wrong[0]} of {what} is {column[wrong[0]]}; leave that trial out")
    return column


def read_conditions(given: Any, model: SDE, length: int) -> dict[str, np.ndarray]:
    if given is not None and not hasattr(given, "items"):
        raise TypeError(
            f"conditions must be {{parameter: a value for each trial}}, not {given!r:.60}"
        )
    columns = {}
    for name, values in () if given is None else given.items():
        _check_parameter(name, model, "conditions")
        columns[name] = read_column(values, f"conditions[{name!r}]", length)
    return columns


def read_ends(ends: Any, names: tuple[str, ...], length: int) -> Int[np.ndarray, " n"]:
    if ends is None:
        return np.full(length, ANY_END)
    if np.shape(ends) != (length,):
        raise ValueError(f"ends has shape {np.shape(ends)}, but times has {length}; give one each")
    given, known = np.asarray(ends, object).tolist(), {"none": NO_END}
    for row, end in enumerate(given):
        if end not in known:
            try:
                known[end] = find_end(end, names)
            except ValueError as error:
                raise ValueError(
                    f'row {row} of ends: {error} ("none" is a censored trial)'
                ) from None
    return np.array([known[end] for end in given])


def read_delay(delay: Any, model: SDE) -> Any:
    if isinstance(delay, str):
        return _check_parameter(delay, model, "delay")
    return check_number(delay, "delay")


def _check_parameter(name: str, model: SDE, where: str) -> str:
    if name not in model.params:
        raise ValueError(
            f"{where}: the model has no parameter {name!r}{suggest(name, model.params)}"
        )
    check_number(model.params[name], f"the parameter {name!r}")
    return name


def read_outliers(outliers: Any) -> tuple[Any, Any]:
    if outliers is not None and (not isinstance(outliers, tuple | list) or len(outliers) != 2):
        raise TypeError(
            f"outliers must be (share, longest), as in (0.02, 2.0), not {outliers!r:.60}"
        )
    share, longest = (check_number(each, "outliers") for each in outliers or (0.0, 1.0))
    if not is_traced(share, longest) and not (0 <= share < 1 and longest > 0):
        raise ValueError(
            f"outliers needs a share in [0, 1) and a longest time above 0, not {outliers}"
        )
    return share, longest
