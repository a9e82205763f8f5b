"""A function of one time and one point, evaluated at many of each on either array library."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._ground.backend import LARGE, AnyArray, quietly, to_host
from .._ground.batches import chunks, extended, round_length
from .._ground.checks import float_type, is_traced
from .graph import Graph, Node, ancestors, evaluate
from .numpy_rules import Rule


class Vectorised:
    """`function(owner, t, x)`, which is written in JAX and returns a tuple of arrays.

    It is traced once for each structure of `owner`. NumPy then evaluates what was traced. Only
    if NumPy lacks one of its operations, or the points are very many, is the function compiled.
    """

    def __init__(self, function: Callable[..., tuple[Any, ...]], owner: Any, size: int) -> None:
        self._function, self._owner, self._size = function, owner, size
        self._leaves, self._structure = jax.tree.flatten(owner)
        self.is_traced = is_traced(self._leaves)

    @quietly
    def __call__(
        self, ts: Float[AnyArray, " times"], xs: Float[AnyArray, "size ..."]
    ) -> list[Float[AnyArray, "..."]]:
        """Return each output with two more axes, for the times and the points.

        `xs` is `(size, points)`, or `(size, times, points)` if the points move. An output that does
        not vary along one of those axes may have length 1 there.
        """
        if self.is_traced or is_traced(ts, xs):
            return list(_mapped(self._function, self._owner, ts, xs))
        if self._program.steps is None or xs.shape[-1] >= LARGE:
            return self._run_compiled(ts, xs)
        values = [ts[:, None], xs[:, None] if xs.ndim == 2 else xs, *self._constants]
        for rule, operands in self._program.steps:
            values.append(rule(*[values[i] for i in operands]))
        return [values[i] for i in self._program.outputs]

    def at(self, t: Float[AnyArray, ""], xs: Float[AnyArray, "points size"]) -> list[AnyArray]:
        """Return each output at one time, with a leading axis for the points."""
        outputs = (each[..., 0, :] for each in self(t.reshape(1), xs.T))
        full = (each if each.shape[-1] == len(xs) else each.repeat(len(xs), -1) for each in outputs)
        return [each.transpose(-1, *range(each.ndim - 1)) for each in full]

    @property
    def has_outputs(self) -> bool:
        return bool(self._program.outputs)

    @cached_property
    def _program(self) -> "_Program":
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(x), x.dtype) for x in self._leaves)
        return _program(self._function, self._structure, shapes, self._size, float_type())

    @cached_property
    def _constants(self) -> list[np.ndarray]:
        """The values that depend on neither the time nor the point."""
        known = dict(zip(self._program.leaves, self._leaves, strict=True))
        values = (np.asarray(evaluate(n, known), n.aval.dtype) for n in self._program.constants)
        return [value[..., None, None] for value in values]

    def _run_compiled(self, ts: np.ndarray, xs: np.ndarray) -> list[np.ndarray]:
        """The points, or else many times, are padded, so that similar sizes share a program."""
        times, count = len(ts), xs.shape[-1]
        if times > 16 and xs.ndim == 2 and count == 1:
            ts = extended(ts, round_length(max(times, 4096)))
        else:
            xs = xs.take(chunks(count, round_length(max(count, 256)))[0], axis=-1)
        outputs = to_host(_compiled(self._function, self._owner, ts, xs))
        return [each[..., :times, :count] for each in outputs]


def _mapped(function: Callable[..., Any], owner: Any, ts: AnyArray, xs: AnyArray) -> Any:
    over_points = jax.vmap(lambda t, x: function(owner, t, x), (None, 1), -1)
    return jax.vmap(over_points, (0, None if xs.ndim == 2 else 1), -2)(ts, xs)


_compiled = eqx.filter_jit(_mapped)


class _Program(NamedTuple):
    """Values are numbered: the times, the points, the constants, and then one for each step."""

    leaves: list[Node]
    constants: list[Node]
    steps: list[tuple[Rule, list[int]]] | None  # None if NumPy lacks an operation
    outputs: list[int]


@lru_cache(maxsize=256)
def _program(
    function: Callable[..., Any], structure: Any, shapes: Any, size: int, dtype: Any
) -> _Program:
    t, x = (jax.ShapeDtypeStruct(shape, dtype) for shape in [(), (size,)])
    owner = jax.tree.unflatten(structure, shapes)
    graph = Graph(lambda x, t, owner: function(owner, t, x), x, t, owner, opened="all")
    time, *leaves = graph.arguments
    varying = dict.fromkeys([time, graph.state])
    for node in ancestors(graph.outputs):
        if any(operand in varying for operand in node.inputs):
            varying[node] = None
    computed = list(varying)[2:]
    needed = [*graph.outputs, *(operand for node in computed for operand in node.inputs)]
    constants = list(dict.fromkeys(node for node in needed if node not in varying))
    numbers = {node: i for i, node in enumerate([time, graph.state, *constants, *computed])}
    steps: Any = [(node.rule, [numbers[operand] for operand in node.inputs]) for node in computed]
    complete = all(node.rule for node in computed)
    outputs = [numbers[node] for node in graph.outputs]
    return _Program(leaves, constants, steps if complete else None, outputs)
