"""Parameters that are drawn anew for each trial."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from .._ground.backend import AnyArray, namespace, to_host
from .._ground.checks import check_number, is_traced
from .draws import MOST_DRAWS, GaussQuadrature, Quadrature
from .expressions import DRAW, Expression
from .sde import SDE

Rule = tuple[dict[str, Float[AnyArray, " Q"]], Float[AnyArray, " Q"]]  # values by name, and weights


@dataclass(frozen=True)
class Vary:
    """The law of each such parameter. In a law, every name stands for the model's own value."""

    laws: tuple[tuple[str, Expression], ...] = ()

    @classmethod
    def of(cls, given: Mapping[str, Any] | None, model: SDE) -> Self:
        if given is None or isinstance(given, cls):
            return given or cls()
        if not isinstance(given, Mapping):
            raise TypeError(f'vary must be like {{"v": "normal(mu, sv)"}}, not {given!r:.60}')
        names = (*model.params, DRAW)
        for name in given:
            if name not in model.params:
                known = ", ".join(model.params) or "none"
                raise ValueError(f"vary: the model has no parameter {name!r}; it has {known}")
            check_number(model.params[name], f"the parameter {name!r}, which varies,")
        laws = {
            name: Expression.parse(law, names, f"vary[{name!r}]") for name, law in given.items()
        }
        if (draws := sum(len(law.draws) for law in laws.values())) > MOST_DRAWS:
            raise ValueError(
                f"vary has {draws} draws, past the limit of {MOST_DRAWS}; hold one parameter fixed"
            )
        return cls(tuple(laws.items()))

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.laws]

    def uses(self, name: str) -> bool:
        return any(law.uses(name) for _, law in self.laws)

    def rule(self, model: SDE, names: Collection[str], count: int, even: bool = False) -> Rule:
        """Return a rule over those of the names that vary, with about `count` nodes for a draw.

        Gauss's nodes suit a smooth dependence. `even` ones also resolve a narrow one.
        """
        laws = {name: law for name, law in self.laws if name in names}
        draws = sum(len(law.draws) for law in laws.values())
        draw = (Quadrature if even else GaussQuadrature)(count, draws)
        values = to_host({name: law({**model.params, DRAW: draw}) for name, law in laws.items()})
        xp = namespace(values, draw.weights)
        weights, *nodes = map(
            xp.ravel, xp.broadcast_arrays(to_host(draw.weights), *values.values())
        )
        for name, each in zip(values, nodes, strict=True):
            if not is_traced(each) and not np.isfinite(each).all():
                raise ValueError(f"vary[{name!r}] is not finite; check the numbers in its law")
        return dict(zip(values, nodes, strict=True)), weights
