"""A traced function as one flat graph of arrays, in which equal computations are one node.

Whatever reads a user's function does so by `interpret`, with a rule for one node.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any
from typing import Literal as OneOf

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxpr_as_fun

from .._ground.checks import is_traced
from .numpy_rules import Rule, rule_for

_CALLS = ("jit", "closed_call", "remat2")
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
_MAX_UNROLLED = 128

# Primitives that move or add elements, and which of their operands are data and not indices.
# fmt: off
MOVES = {
    **dict.fromkeys([
        "broadcast_in_dim", "concatenate", "copy", "pad", "reduce_sum", "reshape", "rev", "slice",
        "split", "squeeze", "stack", "tile", "transpose", "unstack",
    ], slice(None)),
    **dict.fromkeys(["gather", "dynamic_slice"], slice(1)),
    **dict.fromkeys(["scatter", "scatter-add"], slice(0, 3, 2)),
    "dynamic_update_slice": slice(2),
    "select_n": slice(1, None),
}
# fmt: on


@dataclass(eq=False)
class Node:
    """An array: an argument, a constant, or output number `index` of `equation(*inputs)`."""

    order: int
    aval: Any
    on_state: bool = False
    on_arguments: bool = False
    constant: Any = None
    equation: JaxprEqn | None = None
    inputs: tuple["Node", ...] = ()
    index: int = 0
    caller: str = ""  # the outermost named function that it is part of

    @property
    def operation(self) -> str:
        return self.equation.primitive.name if self.equation else ""

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params if self.equation else {}

    @property
    def is_constant(self) -> bool:
        return not (self.on_state or self.on_arguments)

    @cached_property
    def rule(self) -> Rule | None:
        """The operation on NumPy arrays with axes for times and points, if NumPy has it."""
        rule = rule_for(self.equation) if self.equation else None
        if rule and self.operation in ("split", "unstack"):
            return lambda *operands: rule(*operands)[self.index]
        return rule

    def apply(self, *operands: Any) -> Any:
        """Apply this node's operation to other operands: by NumPy, where they are known."""
        if self.equation is None:
            return self.constant
        if self.rule and not is_traced(operands):
            pairs = zip(operands, self.inputs, strict=True)
            kinds = (getattr(x, "dtype", node.aval.dtype) for x, node in pairs)
            arrays = [x[..., None, None] for x in map(np.asarray, operands, kinds)]
            with np.errstate(all="ignore"):
                return self.rule(*arrays)[..., 0, 0]
        primitive = self.equation.primitive
        result = primitive.bind(*operands, **primitive.get_bind_params(self.params))
        return result[self.index] if primitive.multiple_results else result


class Graph:
    """The graph of `function(state, *arguments)`, traced at the given shapes.

    Short loops, branches and functions with their own derivative rule are `opened` into their
    parts: those that depend on the state, none, or all.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        state: Any,
        *arguments: Any,
        opened: OneOf["state", "none", "all"] = "state",
    ) -> None:
        self._order, self._opened = count(), opened
        self._seen: dict[Hashable, list[Node]] = {}
        traced = jax.make_jaxpr(function)(state, *arguments)
        self.state = Node(next(self._order), traced.in_avals[0], on_state=True)
        self.arguments = [
            Node(next(self._order), aval, on_arguments=True) for aval in traced.in_avals[1:]
        ]
        self.outputs = self._inline(traced, [self.state, *self.arguments], "")
        self.is_closure = is_traced(traced.consts)  # over values of an outer trace

    def _inline(self, traced: Any, inputs: Sequence[Node], caller: str) -> list[Node]:
        jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
        nodes = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, constants, strict=True):
            nodes[var] = self._constant(value, var.aval)

        def read(atom: Any) -> Node:
            return self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else nodes[atom]

        for equation in jaxpr.eqns:
            outputs = self._equation(equation, tuple(map(read, equation.invars)), caller)
            nodes.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _constant(self, value: Any, aval: Any) -> Node:
        traced = isinstance(value, jax.core.Tracer)
        small = not traced and aval.size <= 64 and jnp.issubdtype(aval.dtype, jnp.number)
        key = (np.asarray(value).tobytes() if small else id(value), aval.shape, aval.dtype)
        node = Node(next(self._order), aval, on_arguments=traced, constant=value)
        return self._seen.setdefault(key, [node])[0]

    def _equation(self, equation: JaxprEqn, inputs: tuple[Node, ...], caller: str) -> list[Node]:
        name, params = equation.primitive.name, equation.params
        on_state = any(node.on_state for node in inputs)
        opened = self._opened == "all" or (on_state and self._opened == "state")
        is_lookup = name == "jit" and (self._opened == "all" or not on_state) and rule_for(equation)
        if (name in _CALLS and not is_lookup) or (opened and name in _CUSTOM_CALLS):
            body = params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"]
            return self._inline(body, inputs, caller or params.get("name") or "")
        if opened and (plain := _without_control_flow(equation)):
            shapes = [jax.ShapeDtypeStruct(node.aval.shape, node.aval.dtype) for node in inputs]
            return self._inline(jax.make_jaxpr(plain)(*shapes), inputs, caller)
        on_arguments = any(node.on_arguments for node in inputs)
        outputs = [
            Node(
                next(self._order), v.aval, on_state, on_arguments, None, equation, inputs, i, caller
            )
            for i, v in enumerate(equation.outvars)
        ]
        return self._seen.setdefault((name, inputs, *params.items()), outputs)


def ancestors(nodes: Iterable[Node], follow: Callable[[Node], bool] = bool) -> list[Node]:
    """The nodes and all that they are made from, inputs first, keeping to those to `follow`."""
    found, waiting = set(), list(nodes)
    while waiting:
        node = waiting.pop()
        if node not in found and follow(node):
            found.add(node)
            waiting.extend(node.inputs)
    return sorted(found, key=lambda node: node.order)


def interpret(target: Node, values: dict[Node, Any], rule: Callable[..., Any]) -> Any:
    """`rule(node, *operands)` for all that a node is made from. `values` keeps each of them."""
    for node in ancestors([target], lambda node: node not in values):
        values[node] = rule(node, *(values[operand] for operand in node.inputs))
    return values[target]


def evaluate(target: Node, values: dict[Node, Any]) -> Any:
    """The value of a node, given those of the arguments."""
    return interpret(target, values, Node.apply)


def _without_control_flow(equation: JaxprEqn) -> Callable[..., Any] | None:
    """A `cond` as a choice among all its branches, or a short `scan` (as in polyval) unrolled."""
    params = equation.params

    def choose(index: Any, *operands: Any) -> list[Any]:
        results = [jaxpr_as_fun(branch)(*operands) for branch in params["branches"]]
        return [jax.lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

    def unroll(*operands: Any) -> list[Any]:
        # What is scanned over, or stacked, has one axis more than it has in the body.
        body = params["jaxpr"]
        stacked: list[Any] = [var.aval for var in equation.outvars]
        carried = sum(a.shape == b.shape for a, b in zip(stacked, body.out_avals, strict=True))
        inputs = zip(operands, body.in_avals, strict=True)
        fixed = sum(x.shape == aval.shape for x, aval in inputs) - carried
        carry, rows = operands[fixed : fixed + carried], {}
        for i in range(params["length"])[:: -1 if params["reverse"] else 1]:
            row = [xs[i] for xs in operands[fixed + carried :]]
            results = jaxpr_as_fun(body)(*operands[:fixed], *carry, *row)
            carry, rows[i] = results[:carried], results[carried:]
        return [*carry, *map(jnp.stack, zip(*(rows[i] for i in sorted(rows)), strict=True))]

    if equation.primitive.name == "scan" and 0 < params["length"] <= _MAX_UNROLLED:
        return unroll
    return choose if equation.primitive.name == "cond" else None
