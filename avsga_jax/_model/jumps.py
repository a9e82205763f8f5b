"""`Jump`, and the arguments `jumps`, `kill` and `integers` as a model keeps them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._ground.checks import suggest
from .._math.graph import Graph, Node, ancestors, evaluate
from .draws import MOST_DRAWS
from .expressions import DRAW, Expression
from .leaves import Packed
from .structure import depends_on, nonzero


@dataclass(frozen=True)
class Jump:
    """A kind of jump of the process, given by its rate and its size.

    Args:
        rate: jumps per unit time, as a number, an expression or a function `(t, x, p)`.
        size: `{variable: what is added to it}`. That is a number or an expression, which may hold
            independent draws: `normal(mean, sd)`, `uniform(low, high)`, `exponential(mean)` and
            `geometric(mean)`, on 0, 1, 2, ... Or it is a function `(t, x, p)` returning `(N,)`.
    """

    rate: Any
    size: Mapping[str, Any] | Callable[..., Any]


@dataclass(frozen=True)
class Rate:
    """One expression in the variables, the parameters and the time."""

    variables: tuple[str, ...]
    expression: Expression

    @property
    def text(self) -> str:
        return self.expression.text

    def __call__(self, t: Float[Array, ""], x: Float[Array, " N"], p: Mapping[str, Any]) -> Any:
        return self.expression(_named(self.expression, self.variables, t, x, p))


@dataclass(frozen=True)
class Sizes:
    """An expression for each variable that a jump changes."""

    variables: tuple[str, ...]
    entries: tuple[tuple[str, Expression], ...]

    @property
    def text(self) -> dict[str, str]:
        return {name: expression.text for name, expression in self.entries}

    def by_position(self, size: int) -> dict[int, Expression]:
        names = self.variables or tuple(f"x{i}" for i in range(size))
        for name in (name for name, _ in self.entries if name not in names):
            raise ValueError(f"a jump's size names unknown variable {name!r}{suggest(name, names)}")
        return {names.index(name): expression for name, expression in self.entries}

    def of(self, i: int, t: Array, x: Array, p: Mapping[str, Any], draw: Callable[..., Any]) -> Any:
        """Return what is added to variable i, where `draw(law, *arguments)` answers each draw."""
        expression = self.by_position(len(x))[i]
        return expression(_named(expression, self.variables, t, x, p) | {DRAW: draw})

    def __call__(
        self, t: Array, x: Array, p: Mapping[str, Any], draw: Callable[..., Any] | None = None
    ) -> Any:
        """Return the whole step. With no `draw`, a draw stands for the sum of its arguments."""
        draw = draw or (lambda law, *arguments: sum(arguments))
        found = {i: self.of(i, t, x, p, draw) for i in self.by_position(len(x))}
        steps = [found.get(i, 0.0) for i in range(len(x))]
        return np.array(steps) if all(type(each) is float for each in steps) else jnp.array(steps)


def _named(
    expression: Expression, variables: tuple[str, ...], t: Array, x: Array, p: Mapping[str, Any]
) -> dict[str, Any]:
    used = {name: x[i] for i, name in enumerate(variables) if expression.uses(name)}
    return {**p, "t": t, **used}


class Move(NamedTuple):
    """What one kind of jump does to one variable, whatever the parameters' values."""

    i: int
    fixed: float | None  # its size, if that is a plain number
    reads: tuple[int, ...] = ()  # the variables on which the size depends
    draws: tuple[str, ...] = ()
    timed: bool = False


def moves_of(size: Any, node: Node, graph: Graph) -> tuple[Move, ...]:
    """Return the moves of a jump whose size is this node of the model's graph."""
    count = graph.state.aval.size
    texts = size.by_position(count) if isinstance(size, Sizes) else {}
    numbers = np.asarray(evaluate(node, {})).tolist() if node.is_constant else [None] * count
    lines = np.eye(count, dtype=bool) if node.on_state else np.zeros((0, count), bool)
    reads = np.reshape([depends_on(node, graph, line) for line in lines], (-1, count))
    timed = graph.arguments[0] in ancestors([node])

    def move(i: int) -> Move:
        fixed, draws = (texts[i].constant, texts[i].draws) if texts else (numbers[i], ())
        if fixed is not None:
            return Move(i, fixed)
        return Move(i, None, tuple(np.flatnonzero(reads[:, i]).tolist()), draws, timed)

    changed = sorted(texts) or np.flatnonzero(nonzero(node, graph)).tolist()
    return tuple(each for each in map(move, changed) if each.fixed != 0)


def read_rate(rate: Any, variables: tuple[str, ...], known: tuple[str, ...], where: str) -> Packed:
    """`known` are the names of the params and inputs."""
    if callable(rate):
        return Packed.of(rate)
    return Packed.of(Rate(variables, Expression.parse(rate, (*variables, *known, "t"), where)))


def read_jumps(
    jumps: Any, variables: tuple[str, ...], known: tuple[str, ...]
) -> tuple[tuple[Packed, Packed], ...]:
    """Return the rate and the size of each."""
    jumps = [jumps] if isinstance(jumps, Jump) else jumps or ()
    if not isinstance(jumps, list | tuple) or not all(isinstance(each, Jump) for each in jumps):
        raise TypeError(
            f'jumps must be a list such as [av.Jump(0.5, {{"x": 1}})], not {jumps!r:.60}'
        )
    found = []
    for number, jump in enumerate(jumps):
        rate = read_rate(jump.rate, variables, known, where := f"the rate of jump {number}")
        if isinstance(text := rate.unpack(), Rate) and (text.expression.constant or 0) < 0:
            raise ValueError(f"{where} is negative, {text.text}; for a jump down, negate its size")
        found.append((rate, _read_size(jump.size, variables, known, f"the size of jump {number}")))
    return tuple(found)


def _read_size(size: Any, variables: tuple[str, ...], known: tuple[str, ...], where: str) -> Packed:
    if callable(size):
        return Packed.of(size)
    if not isinstance(size, Mapping) or not size:
        raise TypeError(
            f'{where} must be {{variable: what is added}}, such as {{"x": 1}}, or a function '
            f"(t, x, p), not {size!r:.60}"
        )
    names = (*variables, *known, "t", DRAW)
    entries = tuple((name, Expression.parse(text, names, where)) for name, text in size.items())
    if (most := max(len(expression.draws) for _, expression in entries)) > MOST_DRAWS:
        raise ValueError(f"{where} holds {most} draws, past the limit of {MOST_DRAWS}")
    return Packed.of(Sizes(variables, entries))


def read_integers(integers: Any) -> tuple[str, ...]:
    if isinstance(integers, Mapping) or not isinstance(integers, Iterable | None):
        raise TypeError(f"integers must be a list of variables, not {integers!r:.60}")
    return (integers,) if isinstance(integers, str) else tuple(dict.fromkeys(integers or ()))


def check_integers(
    integers: tuple[int, ...],
    names: tuple[str, ...],
    jumps: tuple[tuple[Move, ...], ...],
    graph: Graph,
) -> None:
    """Refuse an integer variable that the drift, the noise or a jump takes off the integers."""
    drift, noise = (nonzero(node, graph) for node in graph.outputs[:2])
    for i in integers:
        if drift[i] or noise[i].any():
            raise ValueError(
                f"{names[i]} is an integer, so it changes only by jumps; give it the drift 0, and "
                "no noise"
            )
    for number, moves in enumerate(jumps):
        for move in (move for move in moves if move.i in integers):
            if (move.fixed or 0) % 1 or set(move.draws) - {"geometric"}:
                raise ValueError(
                    f"jump {number} takes the integer {names[move.i]} off the whole numbers; give "
                    "it a whole size, or a draw from geometric(mean)"
                )
