"""A set of reactions as a model in text: its master equation, or the chemical Langevin equation."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from .arguments import read_mapping
from .expressions import DRAW, Expression, is_name
from .jumps import Jump
from .sde import SDE, _replace

_ARROW = re.compile(r"-+>|→|⟶")
_PLUS = re.compile(r"\+(?![^(]*\))")  # outside a draw's brackets
_TERM = re.compile(r"(?:([1-9][0-9]{0,5})|(geometric\s*\(.*\)))?\s*\*?\s*(.*)", re.DOTALL)
_NOTHING = ("", "0", "∅")


class Reaction(NamedTuple):
    name: str
    reactants: Mapping[str, int]
    changes: Mapping[str, int]
    bursts: Mapping[str, str]  # the mean of the geometric draw that is added to a change
    rate: str


def reactions(
    rates: Mapping[str, Any],
    *,
    params: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    domain: Mapping[str, Any] | None = None,
    absorb: Mapping[str, str] | None = None,
    langevin: bool = False,
) -> SDE:
    """Return the jump model of reactions such as `{"-> m": "k", "2 p -> d": "c*p*(p - 1)"}`.

    Each rate is an expression for the reaction's whole propensity, in molecules. A reaction that
    lacks its reactants does not fire. A product may come in bursts, as in `"-> geometric(b) p"`.
    The species are integers from 0 upwards, in order of first appearance.

    The model obeys the master equation. With `langevin=True` it is the chemical Langevin equation:
    the species are continuous, and each reaction has a noise of its own. The other arguments are
    as for `SDE`.
    """
    if not isinstance(rates, Mapping) or not rates:
        raise TypeError(f'reactions are given as in {{"a -> b": "k*a"}}, not as {rates!r:.60}')
    found = [_read(name) for name in rates]
    species = tuple(dict.fromkeys(name for each in found for name in each.changes))
    known = (*species, *read_mapping(params, "params"), *read_mapping(inputs, "inputs"), "t")
    for k, (name, rate) in enumerate(rates.items()):
        found[k] = found[k]._replace(
            rate=Expression.parse(rate, known, f"the rate of {name!r}").text
        )
        for mean in found[k].bursts.values():
            Expression.parse(f"geometric({mean})", (*known, DRAW), f"the reaction {name!r}")
    for name in species:
        if not any(each.changes.get(name) or name in each.bursts for each in found):
            raise ValueError(
                f"no reaction changes {name!r}; leave it out of the reactions, and give its number "
                "in `params`"
            )
    options = {"params": params, "inputs": inputs, "absorb": absorb}
    return network(species, found, read_mapping(domain, "domain"), langevin, options)


def network(
    species: Iterable[str],
    given: list[Reaction],
    domain: Mapping[str, Any],
    langevin: bool,
    options: Mapping[str, Any],
) -> SDE:
    """Return the model of reactions that have been read."""
    domain = dict.fromkeys(species := tuple(species), (0, None)) | dict(domain)
    if langevin:
        return _langevin(species, given, domain, options)
    jumps = [Jump(_gated(each), _sizes(each)) for each in given]
    return SDE(
        dict.fromkeys(species, 0), {}, jumps=jumps, integers=species, domain=domain, **options
    )


def _sizes(reaction: Reaction) -> dict[str, Any]:
    sizes: dict[str, Any] = {name: str(n) for name, n in reaction.changes.items() if n}
    for name, mean in reaction.bursts.items():
        sizes[name] = f"geometric({mean})" + (f" + {sizes[name]}" if name in sizes else "")
    return sizes


def _gated(reaction: Reaction) -> str:
    """Return the rate, made 0 where a reactant is lacking, unless it plainly is so already."""
    is_product = re.fullmatch(r"[\w.\s*]+", reaction.rate) and "**" not in reaction.rate
    factors = [each.strip() for each in reaction.rate.split("*")] if is_product else []
    gates = [
        f"sign({name})" if count == 1 else f"sign(max({name} - {count - 1}, 0))"
        for name, count in reaction.reactants.items()
        if count > 1 or name not in factors
    ]
    return "*".join([f"({reaction.rate})", *gates]) if gates else reaction.rate


def _langevin(
    species: tuple[str, ...], given: list[Reaction], domain: dict[str, Any], options: Any
) -> SDE:
    drift, noise = {}, {}
    for name in species:
        terms, row = [], []
        for each in given:
            n, burst = each.changes.get(name, 0), each.bursts.get(name)
            if burst:
                terms.append(f"+ ({n} + {burst})*({each.rate})")
                row.append(f"({n} + {burst})*sqrt({each.rate})")
            else:
                terms += [("- " if n < 0 else "+ ") + _times(abs(n), f"({each.rate})")] * bool(n)
                row.append(_times(n, f"sqrt({each.rate})") if n else "0")
        for each, other, mean in ((r, *pair) for r in given for pair in r.bursts.items()):
            row.append(f"sqrt(({mean})*(1 + {mean})*({each.rate}))" if other == name else "0")
        drift[name], noise[name] = " ".join(terms).removeprefix("+ ") or "0", row
        # A reflection would move the species that share a noise with it. A mere tally needs none.
        is_read = any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", each.rate) for each in given)
        is_used = is_read or any(each.changes.get(name, 0) < 0 for each in given)
        if not is_used and domain[name] == (0, None) and name not in (options.get("absorb") or ()):
            del domain[name]
    return _replace(SDE(drift, noise, calculus="ito", domain=domain, **options), _langevin=True)


def _times(count: int, text: str) -> str:
    return {1: text, -1: f"-{text}"}.get(count, f"{count}*{text}")


def _read(reaction: Any) -> Reaction:
    """Return a reaction, as yet without its rate."""

    def refuse(cause: str) -> ValueError:
        return ValueError(f"the reaction {reaction!r:.80} {cause}")

    if not isinstance(reaction, str) or len(sides := _ARROW.split(reaction)) != 2:
        raise refuse('needs one arrow, as in "a + b -> 2 c" or "a ->"')
    if "<" in reaction:
        raise refuse("runs both ways; write it as two reactions, each with its rate")
    reactants, changes, bursts = Counter[str](), Counter[str](), dict[str, str]()
    for sign, side in zip((-1, 1), sides, strict=True):
        for term in _PLUS.split(side) if side.strip() not in _NOTHING else ():
            match = _TERM.fullmatch(term.strip())
            if not match or not is_name(name := match[3]):
                raise refuse(
                    f'has {term.strip()!r:.40} in place of a species, such as "p", "2 p" or '
                    '"geometric(b) p"'
                )
            if match[2] and (sign < 0 or name in bursts):
                raise refuse("may have a draw only for a product, and only one for each")
            if match[2]:
                bursts[name] = match[2].partition("(")[2][:-1]
            changes[name] += 0 if match[2] else sign * int(match[1] or 1)
            if sign < 0:
                reactants[name] += int(match[1] or 1)
    if not any(changes.values()) and not bursts:
        raise refuse("changes nothing")
    return Reaction(reaction, reactants, changes, bursts, "")
