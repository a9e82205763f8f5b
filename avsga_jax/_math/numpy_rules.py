"""JAX's primitives as NumPy functions, so that a traced formula runs without being compiled.

Every array here has two more axes than JAX traced, which come last: one for times and one for
points. Either has length 1 where the array does not vary along it.
"""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from inspect import signature
from string import ascii_letters
from typing import Any

import jax
import numpy as np
import scipy.special

Rule = Callable[..., Any]

_LOOKUPS: dict[str, Rule] = {}


def table_lookup(function: Rule) -> Rule:
    """Keep `function(t, *tables)` whole in a trace. It must serve both array libraries."""
    _LOOKUPS[function.__name__] = function
    return jax.jit(function)


def rule_for(equation: Any) -> Rule | None:
    """Return the NumPy function for an equation of a jaxpr, or None if there is none."""
    name, params = equation.primitive.name, equation.params
    if any(not isinstance(var.aval.dtype, np.dtype) for var in equation.outvars):
        return None  # a random key
    if name == "jit":
        lookup = _LOOKUPS.get(params["name"])
        if lookup is None or len(equation.invars) != len(signature(lookup).parameters):
            return None  # with more operands it is the derivative of a lookup
        return lambda t, *tables: lookup(t, *(table[..., 0, 0] for table in tables))
    if name == "div" and equation.outvars[0].aval.dtype.kind != "f":
        return None
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name]
    if name in _REDUCTIONS:
        return partial(_REDUCTIONS[name], axis=tuple(params["axes"]))
    return partial(_WITH_PARAMS[name], params) if name in _WITH_PARAMS else None


def _integer_pow(params: Any, x: np.ndarray) -> np.ndarray:
    """By squaring, since NumPy's own power is slow past the square."""
    result, power = None, abs(params["y"])
    while power:
        if power % 2:
            result = x if result is None else result * x
        if power := power // 2:
            x = x * x
    return np.ones_like(x) if result is None else result if params["y"] > 0 else 1 / result


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    if len(cases) == 2:
        return np.where(which, cases[1], cases[0])
    return reduce(lambda x, i: np.where(which == i, cases[i], x), range(1, len(cases)), cases[0])


def _broadcast_in_dim(params: Any, x: np.ndarray) -> np.ndarray:
    shape = (*params["shape"], *x.shape[-2:])
    if math.prod(shape) == x.size:
        return x.reshape(shape)
    kept = *params["broadcast_dimensions"], len(shape) - 2, len(shape) - 1
    added = [i for i in range(len(shape)) if i not in kept]
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _transposed(x: np.ndarray, order: Any) -> np.ndarray:
    return x if order is None else x.transpose(*order, -2, -1)


def _concatenate(axis: int, arrays: Any) -> np.ndarray:
    if len(arrays) == 1:
        return arrays[0]
    shape = [max(lengths) for lengths in zip(*(x.shape for x in arrays), strict=True)]
    shape[axis] = sum(x.shape[axis] for x in arrays)
    whole, start = np.empty(shape, arrays[0].dtype), 0
    for x in arrays:
        whole[(slice(None),) * axis + (slice(start, start := start + x.shape[axis]),)] = x
    return whole


def _slice(params: Any, x: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * (x.ndim - 2)
    return x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _pad(params: Any, x: np.ndarray, fill: np.ndarray) -> np.ndarray:
    for axis, (low, high, between) in enumerate(params["padding_config"]):
        # Each new entry is one of x, or else the filling, which is put after them.
        count = x.shape[axis]
        places = np.arange(-low, (count - 1) * (between + 1) + high + 1)
        picks, rest = np.divmod(places, between + 1)
        filling = np.broadcast_to(fill, (*x.shape[:axis], 1, *x.shape[axis + 1 : -2], *fill.shape))
        picks = np.where((rest == 0) & (picks >= 0) & (picks < count), picks, count)
        x = _concatenate(axis, [x, filling]).take(picks, axis)
    return x


def _dot_general(params: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    formula = _product_formula(params["dimension_numbers"], a.ndim - 2, b.ndim - 2)
    return np.einsum(formula, a, b, optimize=a[..., 0, 0].size * b[..., 0, 0].size > 1e4)


@cache
def _product_formula(dimensions: Any, a_rank: int, b_rank: int) -> str:
    (a_summed, b_summed), (a_shared, b_shared) = dimensions
    left, right = list(ascii_letters[:a_rank]), list(ascii_letters[26 : 26 + b_rank])
    for i, k in zip((*a_summed, *a_shared), (*b_summed, *b_shared), strict=True):
        right[k] = left[i]
    out = [left[i] for i in a_shared] + [x for x in left + right if (x in left) != (x in right)]
    return "{}...,{}...->{}...".format(*map("".join, (left, right, out)))


def _polynomial(x: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
    return reduce(lambda total, lower: total * x + lower, reversed(coefficients))


def _shift_right_logical(x: np.ndarray, bits: np.ndarray) -> np.ndarray:
    unsigned = f"u{x.dtype.itemsize}"
    return (x.astype(unsigned) >> bits.astype(unsigned)).astype(x.dtype)


def _iota(params: Any) -> np.ndarray:
    return np.indices(params["shape"], params["dtype"])[params["dimension"]][..., None, None]


_SAME_NAME = (
    "abs acos acosh add asin asinh atan atan2 atanh cbrt ceil cos cosh exp exp2 expm1 floor log "
    "log1p log2 nextafter pow sign sin sinh sqrt square tan tanh"
)
# fmt: off
_ELEMENTWISE: dict[str, Rule] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{name: getattr(scipy.special, name) for name in ("digamma", "erf", "erfc")},
    **dict.fromkeys(["copy", "stop_gradient"], np.asarray),
    "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative,
    "rem": np.fmod, "max": np.maximum, "min": np.minimum, "is_finite": np.isfinite,
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater,
    "ge": np.greater_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert,
    "logistic": scipy.special.expit, "lgamma": scipy.special.gammaln, "select_n": _select,
    "rsqrt": lambda x: 1 / np.sqrt(x), "clamp": lambda low, x, high: np.clip(x, low, high),
    "shift_left": np.left_shift, "shift_right_arithmetic": np.right_shift,
    "shift_right_logical": _shift_right_logical, "polynomial": _polynomial,
    "polygamma": lambda n, x: scipy.special.polygamma(n.astype(int), x),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
}
_REDUCTIONS: dict[str, Rule] = {
    "reduce_sum": np.sum, "reduce_prod": np.prod, "reduce_max": np.max, "reduce_min": np.min,
    "reduce_and": np.all, "reduce_or": np.any,
}
# fmt: on
_WITH_PARAMS: dict[str, Rule] = {
    "argmax": lambda p, x: np.argmax(x, *p["axes"]).astype(p["index_dtype"]),
    "bitcast_convert_type": lambda p, x: x.view(p["new_dtype"]),
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda p, *xs: _concatenate(p["dimension"], xs),
    "convert_element_type": lambda p, x: x.astype(p["new_dtype"], copy=False),
    "dot_general": _dot_general,
    "integer_pow": _integer_pow,
    "iota": _iota,
    "pad": _pad,
    "reshape": lambda p, x: _transposed(x, p["dimensions"]).reshape(*p["new_sizes"], *x.shape[-2:]),
    "rev": lambda p, x: np.flip(x, p["dimensions"]),
    "round": lambda p, x: np.rint(x) if p["rounding_method"] else np.trunc(x + np.sign(x) / 2),
    "slice": _slice,
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, x: x.squeeze(tuple(p["dimensions"])),
    "stack": lambda p, *xs: _concatenate(
        p["axis"], [x[(slice(None),) * p["axis"] + (None,)] for x in xs]
    ),
    "transpose": lambda p, x: _transposed(x, p["permutation"]),
    "unstack": lambda p, x: np.moveaxis(x, p["axis"], 0),
}
