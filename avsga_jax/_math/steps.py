"""The derivative of a function's steps, for use under an integral.

JAX gives a step such as `x > a` the derivative 0. Its true one is a delta function where the two
sides are equal, times the function's rise there. A rule with dense points can sum a narrow bump.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .graph import Graph, Node, ancestors, evaluate

COMPARISONS = ("sign", "lt", "le", "gt", "ge")


def with_deltas(
    fn: Callable[[Array], Any], y: Float[Array, " N"], widths: Float[Array, "N N"]
) -> Any:
    """Return `fn(y)`, whose steps have derivatives. `widths` is the factor of a bump's spread."""
    graph, (leaves, structure) = Graph(fn, y), jax.tree.flatten(fn(y))
    for operands, nodes in _steps(graph).items():

        def gap(y: Array, operands: tuple[Node, ...] = operands) -> Array:
            first, *second = (evaluate(each, {graph.state: y}) for each in operands)
            return jnp.ravel(first - sum(second))

        gaps, scales = gap(y), jnp.linalg.norm(jax.jacfwd(gap)(y) @ widths, axis=1)
        z = jax.lax.stop_gradient(gaps / scales)
        near = abs(z) < 7
        # This bump has no second moment, so its error falls as the fourth power of its width.
        bumps = (3 - z**2) / 2 * jnp.exp(-(z**2) / 2) / (math.tau**0.5 * scales)
        changes = jax.lax.stop_gradient(jnp.where(near, bumps, 0)) * jnp.where(near, gaps, 0)
        changes -= jax.lax.stop_gradient(changes)
        for i in range(len(gaps)):
            sides = (jnp.where(np.arange(len(gaps)) == i, side, gaps) for side in (1, -1))
            above, below = (_forced(graph, y, operands[0], nodes, each) for each in sides)
            rises = (
                jnp.nan_to_num(1.0 * a - b, posinf=0, neginf=0)
                for a, b in zip(above, below, strict=True)
            )
            leaves = [x + changes[i] * rise for x, rise in zip(leaves, rises, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def _steps(graph: Graph) -> dict[tuple[Node, ...], list[Node]]:
    """Return the comparisons of real numbers that vary, grouped by what they compare."""
    found: dict[tuple[Node, ...], list[Node]] = {}
    for node in ancestors(graph.outputs, lambda node: node.on_state):
        if node.operation in COMPARISONS and node.inputs[0].aval.dtype.kind == "f":
            found.setdefault(tuple(sorted(node.inputs, key=lambda x: x.order)), []).append(node)
    return found


def _forced(graph: Graph, y: Array, first: Node, nodes: list[Node], gaps: Array) -> list[Array]:
    """Return the outputs, as constants, if the comparisons found these gaps from their `first`."""
    values = {graph.state: y}
    for node in nodes:
        gaps = gaps.reshape(node.aval.shape).astype(first.aval.dtype)
        values[node] = node.apply(
            *(gaps if x is first else jnp.zeros_like(gaps) for x in node.inputs)
        )
    return jax.lax.stop_gradient([evaluate(each, values) for each in graph.outputs])
