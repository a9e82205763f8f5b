"""The formulas of an SBML model, from libsbml's trees to this package's expressions."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

from .._model.expressions import MAX_LENGTH, MAX_NESTING

_SIGNS = {"plus": " + ", "times": "*", "and": "*", "minus": " - ", "divide": "/", "power": "^"}
_SAME = [
    "exp",
    "ln",
    "abs",
    "floor",
    "sin",
    "cos",
    "tan",
    "arcsin",
    "arccos",
    "arctan",
    "sinh",
    "cosh",
    "tanh",
    "sech",
]
_FORMS = {
    **{(name, 1): name + "({0})" for name in _SAME},
    ("minus", 1): "(-{0})",
    ("ceiling", 1): "ceil({0})",
    ("factorial", 1): "gamma({0} + 1)",
    ("log", 2): "(log({1})/log({0}))",
    ("root", 2): "({1}^(1/{0}))",
    ("not", 1): "(1 - {0})",
    ("geq", 2): "heaviside({0} - {1})",
    ("leq", 2): "heaviside({1} - {0})",
    ("gt", 2): "(1 - heaviside({1} - {0}))",
    ("lt", 2): "(1 - heaviside({0} - {1}))",
    ("eq", 2): "(1 - abs(sign({0} - {1})))",
    ("neq", 2): "abs(sign({0} - {1}))",
}
_FOLDED = {"max": "max", "min": "min", "or": "max"}
_MOST_NODES = 1_000_000  # in all, once functions and rules are written out


def own_name(symbol: str) -> str:
    """Return an SBML symbol as an expression spells it."""
    return f"{symbol}_" if symbol in ("t", "pi") else symbol


class Formulas:
    """Turns SBML's MathML into text, with its functions and assignment rules substituted."""

    def __init__(self, model: Any) -> None:
        self._model, self._nodes = model, 0
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules()}
        self.used = dict[str, None]()  # the names in what has been written, in order
        self.symbols = {own_name(symbol): symbol for symbol in ("t", "pi")}
        self.local = dict[str, float]()  # the values of the reactions' own parameters

    def rates(self, reaction: Any) -> list[str]:
        """Return a reaction's rate. One that is reversible, and a difference, gives two."""
        law, names = reaction.getKineticLaw(), {}
        for each in [*law.getListOfLocalParameters(), *law.getListOfParameters()]:
            name = f"{reaction.getId()}_{each.getId()}"
            while self._model.getElementBySId(name) is not None:
                name += "_"
            names[each.getId()], self.used[name] = name, None
            self.local[name] = each.getValue() if each.isSetValue() else math.nan
        return self._terms(law.getMath(), names, 0, reaction.getReversible())

    def text(self, node: Any) -> str:
        return self._terms(node, {}, 0, False)[0]

    def symbol(self, symbol: str, depth: int = 0) -> str:
        """Return what a symbol means in a formula. A species may stand for its concentration."""
        if symbol in self.rules:
            return self._terms(self.rules[symbol], {}, depth + 1, False)[0]
        self.used[name := own_name(symbol)], species = None, self._model.getSpecies(symbol)
        if species is None or species.getHasOnlySubstanceUnits():
            return name
        return f"({name}/{self.symbol(species.getCompartment(), depth + 1)})"

    def _terms(self, node: Any, names: Mapping[str, str], depth: int, splits: bool) -> list[str]:
        """Return a formula as one text, or as two if it `splits` and is a difference."""
        self._nodes += 1
        if node is None:
            raise ValueError("a formula in it is empty")
        if depth > MAX_NESTING or self._nodes > _MOST_NODES:
            raise ValueError("its formulas refer to themselves, or are too large once written out")
        kind = node.getOperatorName() if node.isOperator() else node.getName()
        children = [node.getChild(k) for k in range(node.getNumChildren())]
        if "symbols/delay" in (url := node.getDefinitionURLString()):
            raise ValueError("it uses delays, which cannot be read; add a species for each stage")
        if node.isNumber() or node.isAvogadro() or (node.isConstant() and not node.isName()):
            number = {"true": 1.0, "false": 0.0, "exponentiale": math.e, "pi": math.pi}
            value = number[kind] if not node.isNumber() and kind in number else node.getValue()
            return [repr(value) if value >= 0 else f"({value!r})"]
        if node.isName():
            return ["t" if "symbols/time" in url else names.get(kind) or self.symbol(kind, depth)]

        def written(child: Any, splits: bool = False) -> list[str]:
            return self._terms(child, names, depth + 1, splits)

        if node.isUserFunction():
            if (function := self._model.getFunctionDefinition(kind)) is None:
                raise ValueError(f"a formula calls the unknown function {kind!r:.60}")
            arguments = (
                function.getArgument(k).getName() for k in range(function.getNumArguments())
            )
            given = {
                name: written(child)[0] for name, child in zip(arguments, children, strict=False)
            }
            return self._terms(function.getBody(), given, depth + 1, splits)
        if splits and kind == "minus" and len(children) == 2:
            return [written(child)[0] for child in children]
        carries = splits and kind in ("times", "divide")  # a factor belongs to both directions
        parts = [written(c, carries and (kind == "times" or not k)) for k, c in enumerate(children)]
        if sum(len(each) > 1 for each in parts) > 1:
            parts = [written(child) for child in children]
        count = max(map(len, parts), default=1)
        return [_applied(kind, [each[k % len(each)] for each in parts]) for k in range(count)]


def _applied(kind: str, parts: list[str]) -> str:
    if (kind, len(parts)) in _FORMS:
        text = _FORMS[kind, len(parts)].format(*parts)
    elif kind in _SIGNS and parts:
        text = f"({_SIGNS[kind].join(parts)})"
    elif kind in _FOLDED and parts:
        text = reduce(lambda a, b: f"{_FOLDED[kind]}({a}, {b})", parts)
    elif kind == "piecewise":
        text = parts[-1] if len(parts) % 2 else "0"
        for value, holds in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
            text = f"({holds}*{value} + (1 - {holds})*{text})"
    else:
        raise ValueError(f"a formula uses {kind}, which cannot be read")
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a formula is past the limit of {MAX_LENGTH} characters once written out")
    return text
