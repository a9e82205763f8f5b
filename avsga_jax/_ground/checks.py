"""Checks on what users hand in, with messages that name the cause and the remedy."""

import difflib
import numbers
from collections.abc import Iterable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import tree_leaves
from jaxtyping import Array, Bool, Float

_TIGHTEST = 1e-12


def float_type() -> np.dtype:
    """Return JAX's widest real type, which depends on `jax_enable_x64`."""
    return jax.dtypes.canonicalize_dtype(float)


def require_x64() -> None:
    if float_type() != np.float64:
        raise ValueError(
            "this needs float64, which is off. Add this line after importing jax:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


@cache
def _is_tracer_type(kind: type) -> bool:
    """It is remembered, since time steps on NumPy ask so often."""
    return issubclass(kind, jax.core.Tracer)


def is_traced(*pytrees: Any) -> bool:
    """Whether any leaf belongs to a `jit`, `vmap` or `grad`, so that its value cannot be read."""
    return any(map(_is_tracer_type, map(type, tree_leaves(pytrees))))


def under_trace(*pytrees: Any) -> bool:
    """The same, or that this is inside a `jit`, where even work on known values gives tracers."""
    return is_traced(pytrees) or is_traced(jax.device_put(np.zeros(())))


def suggest(name: object, known: Iterable[str]) -> str:
    """The tail of a message about an unknown name: the near match, or else all there are."""
    names = list(known)
    wanted = str(name).casefold()
    folded = {other.casefold(): other for other in names}
    swapped = [other for other in folded if sorted(other) == sorted(wanted)]
    if near := swapped or difflib.get_close_matches(wanted, folded, n=1):
        return f"; did you mean {folded[near[0]]!r}?"
    return f"; the known names are {', '.join(names)}" if names else "; there are none"


def as_floats(value: Any, what: str) -> Any:
    """Real numbers as an array of one strong type, so that new values compile nothing.

    Concrete values become NumPy's float64, which stays exact while JAX's float64 is off and
    stays readable inside `jit`.
    """
    if is_traced(value):
        return jnp.asarray(value).astype(jnp.result_type(float))
    try:
        array = np.asarray(float(value) if isinstance(value, numbers.Real) else value)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{what} must be a number or a regular array: {error}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{what} must hold real numbers, not {value!r:.60}")
    return array.astype(np.float64)


def check_finite(value: Any, what: str) -> Any:
    """`as_floats`, refusing NaN and infinity where the values can be read."""
    array = as_floats(value, what)
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite, but holds {array[~np.isfinite(array)][0]}")
    return array


def check_number(value: Any, what: str) -> Any:
    """One finite number, as an array without axes."""
    array = check_finite(value, what)
    if array.ndim:
        raise ValueError(f"{what} must be one number, not an array of shape {array.shape}")
    return array


def check_count(value: Any, what: str, least: int = 1) -> int:
    """A whole number that fixes a shape. `1e5` will do."""
    if is_traced(value):
        raise TypeError(f"{what} fixes a shape, so it cannot be traced; pass a Python int")
    number = float(check_number(value, what))
    if isinstance(value, bool) or not number.is_integer() or number < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, not {value!r}")
    return int(number)


def check_components(value: Any) -> int | tuple[int, ...]:
    """Return a number of Gaussians, or a lattice's sites along each axis."""
    if isinstance(value, tuple | list) and value:
        return tuple(check_count(each, "each entry of components") for each in value)
    return check_count(value, "components")


def check_increasing(times: Any, what: str) -> Any:
    """A non-empty vector of finite, strictly increasing times."""
    times = check_finite(times, what)
    if times.ndim > 1 or times.size == 0:
        raise ValueError(f"{what} must be a non-empty list of times, but has shape {times.shape}")
    times = times.reshape(-1)
    if not is_traced(times) and (wrong := np.flatnonzero(np.diff(times) <= 0)).size:
        i = wrong[0]
        raise ValueError(
            f"{what} must be increasing, but {what}[{i + 1}] = {times[i + 1]:g} follows "
            f"{times[i]:g}; sort the times and drop repeats"
        )
    return times


def check_times(ts: Any, t0: Any) -> tuple[Any, Any]:
    """The asked times `(T,)` and the start's time `()`. For traced ones see `times_ok`."""
    if not is_traced(ts := as_floats(ts, "ts")) and np.isposinf(ts).any():
        raise ValueError(
            "ts must be finite, but holds inf; ask for a late time, or use av.stationary or "
            "av.exit_probability for what happens in the end"
        )
    ts, t0 = check_increasing(ts, "ts"), check_number(t0, "t0")
    if not is_traced(ts, t0) and ts[0] < t0:
        raise ValueError(
            f"ts begins at {ts[0]:g}, before the start's time t0 = {t0:g}; "
            "ask for later times or pass an earlier t0"
        )
    return ts, t0


def times_ok(ts: Float[Array, " T"], t0: Float[Array, ""]) -> Bool[Array, ""] | bool:
    """Return whether times are sound, which `check_times` cannot see of traced ones."""
    if not is_traced(ts, t0):
        return True
    return jnp.isfinite(ts[-1] - t0) & (ts[0] >= t0) & jnp.all(jnp.diff(ts) > 0)


def check_tol(tol: Any) -> float:
    if is_traced(tol):
        raise TypeError("tol cannot be traced; pass a Python float")
    value = float(check_number(tol, "tol"))
    if not _TIGHTEST <= value <= 1:
        raise ValueError(f"tol is an L1 error, between {_TIGHTEST:g} and 1, and not {value:g}")
    return value


def check_adjoint(adjoint: Any) -> None:
    if adjoint is None:
        return
    import diffrax  # here, since a call on NumPy should not wait for this import

    usable = diffrax.RecursiveCheckpointAdjoint, diffrax.ForwardMode, diffrax.DirectAdjoint
    if not isinstance(adjoint, usable):
        names = ", ".join(f"diffrax.{kind.__name__}()" for kind in usable)
        raise TypeError(f"adjoint must be None or one of {names}, not {adjoint!r}")
