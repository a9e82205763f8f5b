"""Arithmetic typed as text. It is parsed, checked against an allow-list and walked, never run."""

import ast
import math
import numbers
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import special

from .._ground.checks import suggest

MAX_LENGTH = 5000
MAX_NESTING = 50
MAX_EXPONENT = 100

_UNARY: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(jnp, name)
        for family in (
            "exp expm1 log log1p log2 log10 sqrt cbrt abs sign floor ceil",
            "sin cos tan asin acos atan arcsin arccos arctan",
            "sinh cosh tanh asinh acosh atanh arcsinh arccosh arctanh",
        )
        for name in family.split()
    },
    "ln": jnp.log,
    "sech": lambda x: 2 * jnp.exp(-jnp.logaddexp(x, -x)),
    "heaviside": lambda x: jnp.heaviside(x, 1.0),
    "sigmoid": jax.nn.sigmoid,
    "softplus": jax.nn.softplus,
    "erf": special.erf,
    "erfc": special.erfc,
    "gamma": special.gamma,
    "lgamma": special.gammaln,
}
_BINARY: dict[str, Callable[..., Any]] = {
    **{name: getattr(jnp, name) for name in ("minimum", "maximum", "atan2", "arctan2", "hypot")},
    "min": jnp.minimum,
    "max": jnp.maximum,
    "pow": operator.pow,
}
DRAWS = {"normal": 2, "uniform": 2, "exponential": 1, "geometric": 1}  # with their arguments
DRAW = "~"  # a name that no text can spell. Its value answers the draws, where those are allowed
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_NAME = rf"[^\W\d{_SUPERSCRIPTS}](?:[^\W{_SUPERSCRIPTS}]|[\u0300-\u036f])*"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{_NAME})|(?P<sign>\*\*|[-+*/^(),])|(?P<other>\S)"
)
_TYPESET_SIGNS = str.maketrans("−·×" + _SUPERSCRIPTS, "-**0123456789-")

# A part of an expression is a constant, or a function of the names' values.
_Part = float | Callable[[Mapping[str, Any]], Any]


@dataclass(frozen=True)
class Expression:
    """Equal texts are equal expressions, so typing a model again compiles nothing."""

    text: str
    names: tuple[str, ...] = field(repr=False)  # all that the text may use

    @classmethod
    def parse(cls, source: object, names: tuple[str, ...], where: str) -> "Expression":
        if isinstance(source, numbers.Real) or getattr(source, "shape", None) == ():
            source = repr(_constant(source, where))
        if not isinstance(source, str):
            raise TypeError(f"{where} must be text or a number, not {type(source).__name__}")
        try:
            _read(source, names)
        except ValueError as error:
            shown = source if len(source) <= 80 else source[:77] + "..."
            raise ValueError(f"in {where}, {shown!r}: {error}") from None
        return cls(source, names)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return _value(_read(self.text, self.names), values)

    def uses(self, name: str) -> bool:
        return name in _disguise(self.text)[1]

    @property
    def constant(self) -> float | None:
        """The expression's value if it is arithmetic on numbers alone, and otherwise None."""
        part = _read(self.text, self.names)
        return part if isinstance(part, float) else None

    @property
    def draws(self) -> tuple[str, ...]:
        """The law of each draw in it."""
        return tuple(w for w in _disguise(self.text)[1] if w in DRAWS and w not in self.names)


def is_name(word: str) -> bool:
    """Whether an expression can spell it."""
    return re.fullmatch(_NAME, word) is not None


def _constant(number: Any, where: str) -> float:
    if isinstance(number, jax.core.Tracer):
        raise TypeError(f"{where} is a traced number; give it a name and pass it in params")
    if not math.isfinite(number):
        raise ValueError(f"{where} must be finite, not {number}")
    return float(number)


def _value(part: _Part, values: Mapping[str, Any]) -> Any:
    return part if isinstance(part, float) else part(values)


@lru_cache(maxsize=4096)
def _read(text: str, names: tuple[str, ...]) -> _Part:
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"its length, {len(text)} characters, is past the limit of {MAX_LENGTH}; "
            "write so large a model as a Python function"
        )
    source, words = _disguise(text)
    try:
        tree = ast.parse(source, mode="eval").body
    except SyntaxError:
        raise ValueError(
            "this is not arithmetic; check that the brackets match, that each operator has "
            "both its sides, and that products are written with *"
        ) from None
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    try:
        return _Reader(words, names).read(tree, 0)
    except ArithmeticError:
        raise ValueError("a constant in it overflows, divides by zero or is not real") from None


@lru_cache(maxsize=4096)
def _disguise(text: str) -> tuple[str, list[str]]:
    """Python source in which every word is `_0`, `_1`, ..., so that `lambda` is a name too."""
    pieces: list[str] = []
    words: list[str] = []
    depth = 0
    text = re.sub(f"[{_SUPERSCRIPTS}]+", r"^(\g<0>)", text).translate(_TYPESET_SIGNS)
    for token in _TOKEN.finditer(text):
        piece = token.group()
        depth += (piece == "(") - (piece == ")")
        if depth > MAX_NESTING:
            raise _too_deep()
        if token.lastgroup == "other":
            raise ValueError(
                f"{piece!r} is not allowed; an expression is arithmetic: numbers, names, "
                "+ - * / ^, brackets and functions such as exp(x)"
            )
        if token.lastgroup != "sign":
            words.append(piece)
            piece = f"_{len(words) - 1}"
        pieces.append("**" if piece == "^" else piece)
    return " ".join(pieces), words


def _too_deep() -> ValueError:
    return ValueError(f"it is nested deeper than the limit of {MAX_NESTING} levels")


def _fold(function: Callable[..., Any], *arguments: float) -> float:
    """Constants are floats, never Python's unbounded integers, so `9^9^9` fails at once."""
    result = function(*arguments)
    if isinstance(result, complex) or not math.isfinite(result):
        raise ArithmeticError
    return result


def _power(base: _Part, exponent: _Part) -> _Part:
    if not isinstance(exponent, float):
        return lambda values: jnp.power(_value(base, values), exponent(values))
    if isinstance(base, float):
        return _fold(operator.pow, base, exponent)
    if abs(exponent) > MAX_EXPONENT:
        raise ValueError(f"the exponent {exponent:g} is past the limit of {MAX_EXPONENT} in degree")
    # Whole and half powers keep a form in which a rational model can be recognised.
    if exponent.is_integer():
        return lambda values: base(values) ** int(exponent)
    if abs(exponent) == 0.5:
        return lambda values: jnp.sqrt(base(values)) ** int(2 * exponent)
    return lambda values: base(values) ** exponent


@dataclass
class _Reader:
    words: list[str]
    names: tuple[str, ...]

    def read(self, node: ast.expr, depth: int) -> _Part:
        if depth > MAX_NESTING:
            raise _too_deep()
        match node:
            case ast.Name():
                return self._atom(self._word(node))
            case ast.UnaryOp(op=ast.UAdd()):
                return self.read(node.operand, depth + 1)
            case ast.UnaryOp(op=ast.USub()):
                part = self.read(node.operand, depth + 1)
                return -part if isinstance(part, float) else lambda values: -part(values)
            case ast.BinOp(op=ast.Pow()):
                return _power(self.read(node.left, depth + 1), self.read(node.right, depth + 1))
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return self._chain(node, depth + 1)
            case ast.Call(func=ast.Name() as function, keywords=[]):
                return self._call(self._word(function), node.args, depth + 1)
        raise ValueError("this is not arithmetic; write products with * and decimals with a point")

    def _word(self, node: ast.Name) -> str:
        return self.words[int(node.id[1:])]

    def _atom(self, word: str) -> _Part:
        if word[0] in "0123456789.":
            return _fold(lambda: float(word))
        if word in self.names:
            return operator.itemgetter(word)
        if word == "pi":
            return math.pi
        if word in _UNARY or word in _BINARY:
            raise ValueError(f"unknown name {word!r}; put it in params, or call it: {word}(...)")
        known = [name for name in (*self.names, "pi") if name != DRAW]
        raise ValueError(f"unknown name {word!r}{suggest(word, known)}")

    def _chain(self, node: ast.expr, depth: int) -> _Part:
        """`a + b - c ...` as one loop, so that a long sum does not count as deep nesting."""
        links = []
        while isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            links.append((_OPERATORS[type(node.op)], self.read(node.right, depth)))
            node = node.left
        if (operator.truediv, 0.0) in links:
            raise ZeroDivisionError
        first = self.read(node, depth)
        while links and isinstance(first, float) and isinstance(second := links[-1][1], float):
            first = _fold(links.pop()[0], first, second)

        def chain(values: Mapping[str, Any]) -> Any:
            result = _value(first, values)
            for combine, part in reversed(links):
                result = combine(result, _value(part, values))
            return result

        return chain if links else first

    def _call(self, name: str, arguments: list[ast.expr], depth: int) -> _Part:
        if name in self.names or name == "pi" or name[0] in "0123456789.":
            raise ValueError(f"{name} is not a function here; write a product as {name}*(...)")
        if name in DRAWS and DRAW not in self.names:
            raise ValueError(
                f"{name}(...) is a random draw, which only a jump's size may hold, or `vary`"
            )
        functions = _UNARY | _BINARY
        if name not in (known := [*functions, *(DRAWS if DRAW in self.names else ())]):
            raise ValueError(f"unknown function {name!r}{suggest(name, known)}")
        wanted = DRAWS.get(name, 1 if name in _UNARY else 2)
        if len(arguments) != wanted:
            raise ValueError(f"{name} takes {wanted} argument(s), not {len(arguments)}")
        parts = [self.read(argument, depth) for argument in arguments]
        if name == "pow":
            return _power(*parts)
        if name in DRAWS:
            return lambda values: values[DRAW](name, *(_value(part, values) for part in parts))
        return lambda values: functions[name](*(_value(part, values) for part in parts))
