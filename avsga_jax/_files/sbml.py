"""`read_sbml`: the reactions of an SBML file, which python-libsbml reads."""

import math
import re
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import Any
from xml.parsers import expat

from .._density.start import Point, point
from .._model.expressions import Expression
from .._model.reactions import Reaction, network
from .._model.sde import SDE
from .mathml import Formulas, own_name
from .text import read_text

MAX_BYTES = 2**23
_HARMLESS = ("l3v2extendedmath", "layout", "render")  # packages that change no reaction
_DEEPEST = 200  # elements within each other; libsbml would overflow its stack on thousands


def read_sbml(path: str | PathLike[str], *, langevin: bool = False) -> tuple[SDE, Point]:
    """Return the model of an SBML file, as `reactions` gives it, and its start.

    Amounts are numbers of molecules. The variables are the species that reactions change. Other
    species, the compartments and the parameters become `params`, and a reaction's own parameter is
    named `reaction_parameter`. Events, delays, rate rules and algebraic rules are refused.
    """
    try:
        import libsbml
    except ImportError:
        raise ImportError(
            'reading SBML needs python-libsbml; install it by: pip install "avsga-jax[sbml]"'
        ) from None
    if Path(path).expanduser().stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is past the limit of {MAX_BYTES:,} bytes for an SBML file")
    text = re.sub(r"\A\s*<\?xml[^>]*>", "", read_text(path))  # whose encoding no longer holds
    try:
        _check_plain(text)
        document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
        _check_document(document)
        return _Network(document.getModel()).built(langevin)
    except (ValueError, expat.ExpatError) as error:
        cause = (
            f"it is damaged, or is not XML: {error}" if type(error) is expat.ExpatError else error
        )
        raise ValueError(f"{path}: {cause}") from None


def _check_plain(text: str) -> None:
    """Refuse what could make libsbml read another file, or crash."""
    depth, parser = 0, expat.ParserCreate()

    def enter(change: int) -> None:
        nonlocal depth
        if (depth := depth + change) > _DEEPEST:
            raise ValueError(f"it is nested deeper than the limit of {_DEEPEST} levels")

    def refuse(*_: Any) -> None:
        raise ValueError("it has a DOCTYPE, whose entities are never read; delete that declaration")

    parser.StartElementHandler, parser.EndElementHandler = lambda *_: enter(1), lambda _: enter(-1)
    parser.StartDoctypeDeclHandler = refuse
    parser.Parse(text, True)


def _check_document(document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            raise ValueError(f"line {error.getLine()} is not valid SBML: {error.getShortMessage()}")
    if (model := document.getModel()) is None:
        raise ValueError("it holds no SBML model")
    rules, species = list(model.getListOfRules()), list(model.getListOfSpecies())
    packages = [document.getPlugin(k).getPackageName() for k in range(document.getNumPlugins())]
    needed = [p for p in packages if p not in _HARMLESS and document.getPackageRequired(p)]
    unsupported = {
        "events": model.getNumEvents(),
        "rate rules": any(rule.isRate() for rule in rules),
        "algebraic rules": any(rule.isAlgebraic() for rule in rules),
        "fast reactions": any(each.getFast() for each in model.getListOfReactions()),
        "conversion factors": any(each.isSetConversionFactor() for each in (model, *species)),
        f"the package {', '.join(needed)}": needed,
    }
    if found := [name for name, has in unsupported.items() if has]:
        raise ValueError(
            f"it uses {' and '.join(found)}, which cannot be read; only reactions, assignment "
            "rules and initial assignments can"
        )


class _Network:
    """An SBML model's symbols, and their values at the start."""

    def __init__(self, model: Any) -> None:
        self.model, self.formulas = model, Formulas(model)
        self.assigned = {a.getSymbol(): a.getMath() for a in model.getListOfInitialAssignments()}
        self.values = dict[str, float]()
        self._waiting = set[str]()

    def built(self, langevin: bool) -> tuple[SDE, Point]:
        reactions = [one for each in self.model.getListOfReactions() for one in self._read(each)]
        changed = {name for each in reactions for name, n in each.changes.items() if n}
        every = (own_name(each.getId()) for each in self.model.getListOfSpecies())
        if not (species := [name for name in every if name in changed]):
            raise ValueError("no reaction in it changes a species")
        # What is only needed, such as an enzyme that nothing makes, is a parameter.
        params = {
            name: self._value(name) for name in list(self.formulas.used) if name not in changed
        }
        params |= {k: self._value(k) for r in reactions for k in r.reactants if k not in changed}
        amounts = [self._value(name) for name in species]
        for name, amount in zip(species, amounts, strict=True):
            if not langevin and abs(amount - round(amount)) > 1e-9 * (1 + abs(amount)):
                raise ValueError(
                    f"{name} starts at {amount:g}, which is no whole number of molecules; give the "
                    "amounts in molecules, or pass langevin=True"
                )
        return network(species, reactions, {}, langevin, {"params": params}), point(amounts)

    def _read(self, reaction: Any) -> list[Reaction]:
        """Return it, or its two directions if its rate is their difference."""
        name, law = reaction.getId(), reaction.getKineticLaw()
        if law is None or law.getMath() is None:
            raise ValueError(f"the reaction {name} has no kinetic law; give it its rate")
        left, right = (
            self._side(reaction.getListOfReactants()),
            self._side(reaction.getListOfProducts()),
        )
        rates = self.formulas.rates(reaction)
        found = []
        for rate, (used, made) in zip(rates, [(left, right), (right, left)], strict=False):
            changes = {k: made[k] - used[k] for k in used | made if made[k] != used[k]}
            found += [Reaction(name, used, changes, {}, rate)] * bool(changes)
        return found

    def _side(self, references: Any) -> Counter[str]:
        found = Counter[str]()
        for each in references:
            if (species := self.model.getSpecies(name := each.getSpecies())) is None:
                raise ValueError(f"a reaction names the unknown species {name!r:.60}")
            varies = each.isSetStoichiometryMath() or each.getId() in self.formulas.rules
            count = (
                self._value(each.getId())
                if each.getId() in self.assigned
                else each.getStoichiometry()
            )
            if varies or not (count >= 0 and count.is_integer()):
                raise ValueError(f"the stoichiometry of {name} must be a fixed whole number")
            if count and not (species.getBoundaryCondition() or species.getConstant()):
                found[own_name(name)] += int(count)
        return found

    def _value(self, name: str) -> float:
        """Return a symbol's value at the start. A species's is its amount."""
        if name in self._waiting or len(self._waiting) > _DEEPEST / 2:
            raise ValueError(f"the initial assignment of {name} depends on itself, or on too many")
        if name not in self.values:
            self._waiting.add(name)
            self.values[name] = self._found(name)
            self._waiting.remove(name)
        if not math.isfinite(self.values[name]):
            raise ValueError(f"{name} has no value; give it one in the file")
        return self.values[name]

    def _found(self, name: str) -> float:
        if name in self.formulas.local:
            return self.formulas.local[name]
        symbol = self.formulas.symbols.get(name, name)
        species, assigned = self.model.getSpecies(symbol), self.assigned.get(symbol)
        if assigned is None and species is None:
            own = self.model.getParameter(symbol) or self.model.getCompartment(symbol)
            if own is None:
                raise ValueError(f"a formula names the unknown symbol {name!r:.60}")
            value = own.getValue() if hasattr(own, "getValue") else own.getSize()
            return (
                value
                if (own.isSetValue() if hasattr(own, "getValue") else own.isSetSize())
                else math.nan
            )
        if assigned is None and species.isSetInitialAmount():
            return species.getInitialAmount()
        if assigned is None:
            value = (
                species.getInitialConcentration()
                if species.isSetInitialConcentration()
                else math.nan
            )
        else:
            value = self._evaluated(self.formulas.text(assigned))
        is_amount = species is None or (assigned is not None and species.getHasOnlySubstanceUnits())
        return (
            value
            if is_amount
            else value * self._evaluated(self.formulas.symbol(species.getCompartment()))
        )

    def _evaluated(self, text: str) -> float:
        expression = Expression.parse(text, (*self.formulas.used, "t"), "an initial assignment")
        known = {
            name: self._value(name) for name in list(self.formulas.used) if expression.uses(name)
        }
        return float(expression(known | {"t": 0.0}))
