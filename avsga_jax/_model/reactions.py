"""The chemical Langevin equation of a set of reactions, as a model in text."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from .arguments import read_mapping
from .expressions import Expression, is_name
from .sde import SDE

_ARROW = re.compile(r"-+>|→|⟶")
_TERM = re.compile(r"([1-9][0-9]{0,5})?\s*\*?\s*(.*)", re.DOTALL)
_NOTHING = ("", "0", "∅")


def reactions(
    rates: Mapping[str, Any],
    *,
    params: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    absorb: Mapping[str, str] | None = None,
) -> SDE:
    """The chemical Langevin equation of reactions such as `{"-> m": "k", "2 p -> d": "c*p^2"}`.

    Each rate is an expression for the reaction's whole propensity, in molecules. The result is an
    Itô model with a noise for each reaction. Its species are in order of first appearance, and each
    lies in `(0, ∞)`. The other arguments are as for `SDE`.
    """
    if not isinstance(rates, Mapping) or not rates:
        raise TypeError(f'reactions are given as in {{"a -> b": "k*a"}}, not as {rates!r:.60}')
    changes = list(map(_changes, rates))
    species = tuple(dict.fromkeys(name for change in changes for name in change))
    known = (*species, *read_mapping(params, "params"), *read_mapping(inputs, "inputs"), "t")
    texts = [Expression.parse(rate, known, f"the rate of {r!r}").text for r, rate in rates.items()]
    drift, noise = {}, {}
    for name in species:
        steps = [(change[name], text) for change, text in zip(changes, texts, strict=True)]
        terms = [("- " if n < 0 else "+ ") + _times(abs(n), f"({text})") for n, text in steps if n]
        drift[name] = " ".join(terms).removeprefix("+ ")
        noise[name] = [_times(n, f"sqrt({text})") if n else "0" for n, text in steps]
        if not drift[name]:
            raise ValueError(
                f"no reaction changes {name!r}; leave it out of the reactions, and give its number "
                "in `params`"
            )
    options: dict[str, Any] = {"params": params, "inputs": inputs, "absorb": absorb}
    return SDE(drift, noise, calculus="ito", domain=dict.fromkeys(species, (0, None)), **options)


def _times(count: int, text: str) -> str:
    return {1: text, -1: f"-{text}"}.get(count, f"{count}*{text}")


def _changes(reaction: Any) -> Counter[str]:
    """Of each species that it names."""

    def refuse(cause: str) -> ValueError:
        return ValueError(f"the reaction {reaction!r:.80} {cause}")

    if not isinstance(reaction, str) or len(sides := _ARROW.split(reaction)) != 2:
        raise refuse('needs one arrow, as in "a + b -> 2 c" or "a ->"')
    if "<" in reaction:
        raise refuse("runs both ways; write it as two reactions, each with its rate")
    changes: Counter[str] = Counter()
    for sign, side in zip((-1, 1), sides, strict=True):
        for term in side.split("+") if side.strip() not in _NOTHING else ():
            match = _TERM.fullmatch(term.strip())
            if not match or not is_name(match[2]):
                raise refuse(
                    f'has {term.strip()!r:.40} in place of a species, such as "p" or "2 p"'
                )
            changes[match[2]] += sign * int(match[1] or 1)
    if not any(changes.values()):
        raise refuse("changes nothing")
    return changes
