"""A type checker for jaxtyping's import hook that checks the arrays' shapes, and nothing else.

JAX and NumPy arrays stand in for each other throughout the package, which a general checker would
refuse.
"""

import functools
import inspect
import types
import typing

import jax
import jaxtyping
import numpy as np


def check(value, hint):
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin is tuple and isinstance(value, tuple) and len(value) == len(parts):
        for pair in zip(value, parts, strict=True):
            check(*pair)
    elif origin in (typing.Union, types.UnionType):
        check(value, parts[0] if hint != jaxtyping.PRNGKeyArray else None)
    elif isinstance(value, jax.Array | np.ndarray) and not _fits(value, hint):
        raise TypeError(f"the shape {value.shape} is not {hint.dim_str!r}")


def _fits(array, hint):
    return not hasattr(hint, "dim_str") or isinstance(array, _any_array(hint.dim_str))


@functools.cache
def _any_array(dims):
    return jaxtyping.Shaped[typing.Any, dims]


def _has_shape(hint):
    return hasattr(hint, "dim_str") or any(map(_has_shape, typing.get_args(hint)))


def checked(fn):
    signature = inspect.signature(fn)
    shaped = {n: p.annotation for n, p in signature.parameters.items() if _has_shape(p.annotation)}
    if not shaped and not _has_shape(signature.return_annotation):
        return fn

    @functools.wraps(fn)
    def wrapper(*args, **kwargs):
        arguments = signature.bind(*args, **kwargs).arguments
        for name, hint in shaped.items():
            check(arguments.get(name), hint)
        result = fn(*args, **kwargs)
        check(result, signature.return_annotation)
        return result

    return wrapper
