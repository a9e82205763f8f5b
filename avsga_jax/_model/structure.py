"""What a function's results depend on, read from its jaxpr and so true of all parameter values."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from .._ground.checks import is_traced

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}


def _called(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The body of an equation that only calls another jaxpr."""
    if equation.primitive.name not in _CALLS:
        return None
    body = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
    return body if body is None or isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())


def depends(jaxpr: Jaxpr, inputs: Sequence[bool]) -> list[bool]:
    """For each output, whether any of the flagged inputs reaches it."""
    reached = {var for var, flag in zip(jaxpr.invars, inputs, strict=True) if flag}

    def flags(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in reached for atom in atoms]

    for equation in jaxpr.eqns:
        if any(ins := flags(equation.invars)):
            body = _called(equation)
            outs = depends(body.jaxpr, ins) if body else [True] * len(equation.outvars)
            reached.update(var for var, flag in zip(equation.outvars, outs, strict=True) if flag)
    return flags(jaxpr.outvars)


def calculi_differ(noise: ClosedJaxpr) -> bool:
    """Whether a term of `Σⱼₖ gₖⱼ ∂ₖgᵢⱼ` can be other than zero. The last input of `noise` is x.

    That is so if some column of g depends on a variable which that same column shakes.
    """
    *others, x = (_Marks(_filled(var, _ANY)) for var in noise.jaxpr.invars)
    with jax.ensure_compile_time_eval():
        shaken = _mark(noise, [*others, x])[0].marks != _ZERO
        for j in range(shaken.shape[1]):
            suspects = _Marks(np.where(shaken[:, j], _TAINTED, _ANY))
            if np.isnan(_mark(noise, [*others, suspects])[0].marks[:, j]).any():
                return True
    return False


# Each element is marked as always zero, as anything, or as depending on a suspect variable.
# With these numbers as marks, moving and adding marks is moving and adding numbers.
_ZERO, _ANY, _TAINTED = 0.0, 1.0, np.nan

# Primitives that move or add elements, and which of their operands are data and not indices.
# fmt: off
_MOVES = {
    **dict.fromkeys([
        "broadcast_in_dim", "concatenate", "copy", "pad", "reduce_sum", "reshape", "rev", "slice",
        "split", "squeeze", "stack", "tile", "transpose", "unstack",
    ], slice(None)),
    **dict.fromkeys(["gather", "dynamic_slice"], slice(1)),
    **dict.fromkeys(["scatter", "scatter-add"], slice(0, 3, 2)),
    "dynamic_update_slice": slice(2),
    "select_n": slice(1, None),
}
_KEEP_ZERO = {
    "abs", "add", "add_any", "convert_element_type", "max", "min", "neg", "sin", "sqrt", "square",
    "sub", "tanh",
}
_ELEMENTWISE = {
    "atan", "cos", "cosh", "eq", "erf", "exp", "expm1", "ge", "gt", "integer_pow", "le", "log",
    "log1p", "logistic", "lt", "ne", "pow", "rsqrt", "select_n", "sign", "sinh", "tan",
}
# fmt: on


class _Marks(NamedTuple):
    marks: np.ndarray
    value: Any = None  # of a constant

    @classmethod
    def of(cls, constant: Any) -> "_Marks":
        if is_traced(constant) or jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key):
            return cls(np.full(np.shape(constant), _ANY))
        return cls(np.where(np.asarray(constant) == 0, _ZERO, _ANY), constant)


def _filled(var: Any, mark: Any) -> np.ndarray:
    return np.full(var.aval.shape, mark)


def _mark(closed: ClosedJaxpr, inputs: Sequence[_Marks]) -> list[_Marks]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update(zip(jaxpr.constvars, map(_Marks.of, closed.consts), strict=True))

    def read(atom: Any) -> _Marks:
        return _Marks.of(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        outputs = _mark_equation(equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _bind(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    results = equation.primitive.bind(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _mark_equation(equation: JaxprEqn, inputs: list[_Marks]) -> list[_Marks]:
    if body := _called(equation):
        return _mark(body, inputs)
    operands = [each.value for each in inputs]
    if all(operand is not None for operand in operands):
        return [_Marks.of(result) for result in _bind(equation, operands)]
    if data := _MOVES.get(equation.primitive.name):
        operands[data] = [each.marks.astype(np.float32) for each in inputs[data]]
        if all(operand is not None for operand in operands):
            return [_Marks(np.sign(np.asarray(result))) for result in _bind(equation, operands)]
    marks = _combine(equation, [each.marks for each in inputs])
    return [_Marks(_filled(var, marks)) for var in equation.outvars]


def _combine(equation: JaxprEqn, marks: list[np.ndarray]) -> np.ndarray:
    name = equation.primitive.name
    if name == "mul":
        return np.where((marks[0] == _ZERO) | (marks[1] == _ZERO), _ZERO, marks[0] * marks[1])
    if name == "div":
        return np.where(marks[0] == _ZERO, _ZERO, np.maximum(*marks))
    if name == "dot_general":
        return _mark_product(marks[0], marks[1], equation.params["dimension_numbers"])
    if name in _KEEP_ZERO:
        return reduce(np.maximum, marks)
    if name in _ELEMENTWISE:
        return reduce(np.maximum, marks, np.array(_ANY))
    # Of any other primitive, assume that each result depends on every element of every operand.
    return np.max([each.max(initial=_ANY) for each in marks])


def _mark_product(left: np.ndarray, right: np.ndarray, dimensions: Any) -> np.ndarray:
    def meet(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.asarray(jax.lax.dot_general(np.float32(a), np.float32(b), dimensions)) > 0

    tainted = meet(np.isnan(left), right != _ZERO) | meet(left != _ZERO, np.isnan(right))
    return np.where(tainted, _TAINTED, meet(left != _ZERO, right != _ZERO))
