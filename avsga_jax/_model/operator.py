"""The Fokker–Planck operator of a checked model, with the ends of its domain.

    LP = −∂ᵢ(fᵢP) + ∂ᵢ∂ⱼ(DᵢⱼP) = (c + vᵢ∂ᵢ + Dᵢⱼ∂ᵢ∂ⱼ) P,

    vᵢ = −fᵢ + 2 ∂ⱼDᵢⱼ,    c = −∂ᵢfᵢ + ∂ᵢ∂ⱼDᵢⱼ

Every engine reads the model through this, in Itô's form and in the working coordinates y. In those
a periodic variable is not wrapped. Where an end depends on the params or the time, "the user's
variables" are those of a `Frame`, in which it stands still. Once it has its `Counts`, the integers
among them are the lattice's own z.
"""

import dataclasses
from functools import cache
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._ground.backend import AnyArray, namespace
from .._ground.tracing import with_jacobian
from .._math.graph import Graph, Node, ancestors
from .._math.vectorised import Vectorised
from . import sde
from .coordinates import Coordinates, Frame, outwards
from .counts import Counts, Jumps, along_axes
from .domain import SIDES, Geometry
from .draws import Quadrature
from .jumps import Move
from .signals import Signal
from .structure import is_affine, nonzero
from .walls import check_walls


class End(NamedTuple):
    """An end of a variable's domain. The working coordinate puts it at infinity."""

    variable: int
    side: int  # −1 for the low end, 1 for the high one
    position: float


class Operator(eqx.Module):
    """`dY = drift dt + noise dW` in the working coordinates y."""

    model: sde.SDE
    names: tuple[str, ...] = eqx.field(static=True)
    coordinates: Coordinates = eqx.field(static=True)
    additive: bool = eqx.field(static=True)  # the diffusion is known not to depend on y
    driven: bool = eqx.field(static=True)  # some part of the model depends on t
    moves: Jumps = eqx.field(static=True, default=(), kw_only=True)  # of each jump, in x
    counts: Counts | None = eqx.field(default=None, kw_only=True)

    @classmethod
    def of(cls, model: sde.SDE, size: int) -> "Operator":
        if not isinstance(model, sde.SDE):
            raise TypeError(f"model must be an SDE, not {type(model).__name__}")
        model = sde.current(model, size)
        names, geometry, additive, driven, _, moves = sde.examine(model, size)
        coordinates = geometry.coordinates
        additive &= coordinates.is_identity
        return cls(model, names, coordinates, additive, driven, moves=moves)

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def ends(self) -> list[End]:
        bounds = self.coordinates.bounds
        finite = np.argwhere(np.isfinite(bounds)).tolist()
        return [End(i, 2 * side - 1, bounds[i][side]) for i, side in finite]

    @property
    def geometry(self) -> Geometry:
        own = self.model
        return Geometry.of(own._domain, own._absorb, own._periodic, own._integers, self.names)

    @property
    def integers(self) -> Bool[np.ndarray, " N"]:
        return np.isin(np.arange(self.size), self.geometry.integers)

    @property
    def jumps(self) -> Jumps:
        """The moves of each kind of jump."""
        return along_axes(self.moves, None if self.counts is None else self.counts.lift)

    @property
    def jumping(self) -> Bool[np.ndarray, " N"]:
        """For each variable, whether any jump moves it."""
        return np.isin(np.arange(self.size), [move.i for moves in self.jumps for move in moves])

    @property
    def conserved(self) -> Bool[np.ndarray, " N"]:
        """For each variable, whether it is an integer that nothing changes."""
        return self.integers & ~self.jumping

    @property
    def kills(self) -> bool:
        return self.model._kill is not None

    @property
    def has_rates(self) -> bool:
        return self.kills or bool(self.moves)

    @property
    def exit_names(self) -> tuple[str, ...]:
        """Of the ways in which the process ends: at walls, at an integer's ends, or killed."""
        exits = *self.geometry.exits, *self.geometry.count_exits
        return *(f"{self.names[i]}.{SIDES[side]}" for i, side in exits), *["kill"] * self.kills

    @property
    def special(self) -> str:
        """What it has that moving Gaussians cannot follow, in words, or else nothing."""
        geometry = self.geometry
        kinds = {
            "integer variables": geometry.integers,
            "jumps": self.moves,
            "killing": self.kills,
            "an absorbing end": geometry.exits,
            "an end that depends on the params or t": geometry.floats,
            "a periodic variable": geometry.periodic,
        }
        return next((kind for kind, has in kinds.items() if has), "")

    def frame(self, t: Float[AnyArray, "*T"]) -> Frame | None:
        """Return the frame at these times, if any end needs one."""
        if not self.geometry.floats:
            return None
        xp = namespace(self, t)
        parts = Vectorised(_frame, self, 1)(xp.ravel(t), np.zeros((1, 1)))
        columns = (xp.broadcast_to(each[..., 0].T, (xp.size(t), self.size)) for each in parts)
        return Frame(*(each.reshape(*xp.shape(t), self.size) for each in columns))

    @property
    def graph(self) -> Graph:
        return sde.examine(self.model, self.size).graph

    def nodes_of(self, name: str) -> list[Node]:
        """Return the arguments of the `graph` that stand for a parameter."""
        leaves, structure = jax.tree.flatten(self.model)
        numbered, graph = jax.tree.unflatten(structure, range(len(leaves))), self.graph
        return [graph.arguments[1 + i] for i in jax.tree.leaves(numbered._params[name])]

    def reads(self, name: str) -> bool:
        """Return whether the equation or an end of its domain may use this parameter."""
        if self.geometry.integers:  # whose ends are not in the graph
            return True
        return not set(ancestors(self.graph.outputs)).isdisjoint(self.nodes_of(name))

    @property
    def is_linear(self) -> bool:
        """Whether the drift is affine and the noise additive, so that a Gaussian stays one."""
        return self.additive and is_affine(self.graph.outputs[0])

    @property
    def noise_pattern(self) -> Bool[np.ndarray, "N M"]:
        """For each entry of the noise, whether the formula lets it be other than zero."""
        graph = self.graph
        return nonzero(graph.outputs[1], graph)

    @property
    def shaken(self) -> Bool[Any, " N"]:
        """For each variable, whether it has noise of its own."""
        return self.noise_pattern.any(axis=1)

    def drift(self, t: Float[Array, ""], y: Float[Array, " N"]) -> Float[Array, " N"]:
        f = sde.pinned_drift(self.model, self.geometry, *self._state(t, y), self.driven)
        if self.coordinates.is_identity:
            return f
        # Itô's formula, with s = dx/dy: f/s − (log s)′ Dᵢᵢ/s².
        spread = jnp.sum(self._noise(t, y).reshape(self.size, -1) ** 2, axis=1) / 2
        return f * jnp.exp(-self.coordinates.log_slope(y)) - self.coordinates.bend(y) * spread

    def noise(self, t: Float[Array, ""], y: Float[Array, " N"]) -> Float[Array, "N M"]:
        return sde.as_matrix(self._noise(t, y))

    def diffusion(self, t: Float[Array, ""], y: Float[Array, " N"]) -> Float[Array, "N N"]:
        return sde.half_square(self._noise(t, y))

    def _noise(self, t: Array, y: Array) -> Array:
        g = sde.pinned_noise(self.model, self.geometry, *self._state(t, y))
        if self.coordinates.is_identity:
            return g
        return (g.T * jnp.exp(-self.coordinates.log_slope(y))).T

    def rates(self, t: Float[Array, ""], y: Float[Array, " N"]) -> Float[Array, " J"]:
        """Return the rate of each jump, and then that of any killing."""
        return sde.pinned_rates(self.model, self.geometry, *self._state(t, y))

    def size_rule(
        self, j: int, move: Move, count: int, t: Float[Array, ""], y: Float[Array, " N"]
    ) -> tuple[Float[Array, " Q"], Float[Array, " Q"]]:
        """Return the sizes of a move of jump j, about `count` for a draw, and their weights."""
        if self.integers[move.i] and move.fixed is not None:
            return jnp.full(1, move.fixed), jnp.ones(1)
        draw = Quadrature(count, len(move.draws))
        sizes = sde.pinned_step(self.model, self.geometry, j, *self._state(t, y), draw, move.i)
        return jnp.ravel(sizes), jnp.broadcast_to(draw.weights, sizes.shape).ravel()

    def sizes(
        self, j: int, move: Move, count: int, ts: Float[AnyArray, " S"], ys: Float[AnyArray, "N P"]
    ) -> list[Float[AnyArray, "Q ..."]]:
        """Return the `size_rule` at many times and points."""
        if move.fixed is not None and not self.geometry.floats:
            return [np.full((1, 1, 1), move.fixed), np.ones((1, 1, 1))]
        return Vectorised(_size_rule(j, move, count * bool(move.draws)), self, self.size)(ts, ys)

    def lifted(self, z: Float[AnyArray, "*P N"]) -> Float[AnyArray, "*P N"]:
        """Return the state with the user's own integers in place of the lattice's."""
        lift = None if self.counts is None else self.counts.lift
        return z if lift is None else z @ np.array(lift).T

    def _state(self, t: Array, y: Array) -> tuple[Array, Array]:
        return t, self.lifted(self.coordinates.to_user(y))

    def rate_fields(self) -> Vectorised:
        """Return the `rates`, to evaluate at many times and points."""
        return Vectorised(_rates, self, self.size)

    def fields(self) -> Vectorised:
        """Return the drift `(N,)` and the noise `(N, M)`, to evaluate at many times and points."""
        return Vectorised(_drift_and_noise, self, self.size)

    def breaks(self) -> Any:
        """The sorted times `(J,)` at which an input has a step or a kink. Some may be equal."""
        signals = [each for each in self.model.inputs.values() if isinstance(each, Signal)]
        times = [np.empty(0), *(signal._breaks() for signal in signals)]
        xp = namespace(times)
        return xp.sort(xp.concatenate(times))

    def check_span(self, t0: Any, t1: Any) -> bool | Bool[Array, ""]:
        """Refuse times at which an input is not defined, or the domain is not sound.

        Under a trace such an input gives NaN, and this says whether the domain is sound.
        """
        sde.check_span(self.model, t0, t1)
        return check_walls(self, t0, t1)

    def effective_drift(self, t: Float[Array, ""], y: Float[Array, " N"]) -> Float[Array, " N"]:
        """`f − ∇·D`. Where there is no current it is `D ∇log P`."""
        return self.drift(t, y) if self.additive else self.drift(t, y) - self._divergence(t, y)

    def _divergence(self, t: Array, y: Array) -> Float[Array, " N"]:
        """Return `∂ⱼDᵢⱼ` by the product rule on g, which is far cheaper than all slopes of D."""
        slopes, g = with_jacobian(lambda y: self._noise(t, y), y)
        if g.ndim == 1:
            return g * (slopes * np.eye(self.size)).sum(axis=1)
        along = jnp.unstack(slopes, axis=2)
        spreads = sum(slope[j] for j, slope in enumerate(along))
        return sum((slope * g[j] for j, slope in enumerate(along)), g * spreads).sum(axis=1) / 2

    def coefficients(
        self, t: Float[AnyArray, ""], points: Float[AnyArray, "N P"]
    ) -> tuple[Float[AnyArray, " #P"], Float[AnyArray, "N _"], Float[AnyArray, "N N #P"]]:
        """Return c, v and D at each point."""
        fields = Vectorised(_coefficients, self, self.size)(t.reshape(1), points)
        c, v, diffusion = (each[..., 0, :] for each in fields)
        return c, v, diffusion[..., :1] if self.additive else diffusion

    def in_user_variables(self) -> Self:
        """Return the operator with x itself for y, and no ends."""
        if self.coordinates.is_identity:
            return self
        free, additive = Coordinates.free(self.size), not self.graph.outputs[1].on_state
        return dataclasses.replace(self, coordinates=free, additive=additive)

    def at_time(self, t: Float[Any, ""]) -> "Operator":
        """The operator of one time, for ever."""
        own = self.model, self.names, self.coordinates, self.additive
        return _AtTime(*own, False, t, moves=self.moves, counts=self.counts)

    def break_tables(self) -> tuple[Float[AnyArray, " _"], ...]:
        """Return the `breaks`, if there are any, as one table that ends in infinity."""
        breaks = self.breaks()
        return (namespace(breaks).append(breaks, np.inf),) if len(breaks) else ()

    def describe(self, t: Float[AnyArray, ""], y: Float[AnyArray, " N"]) -> str:
        """A place, in the user's own variables."""
        x = outwards(self.frame(t), self.lifted(self.coordinates.to_user(y)))
        return ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.names, x, strict=True))


def _drift_and_noise(operator: Operator, t: Array, y: Array) -> tuple[Array, Array]:
    return operator.drift(t, y), operator.noise(t, y)


def _rates(operator: Operator, t: Array, y: Array) -> tuple[Array]:
    return (operator.rates(t, y),)


@cache  # so that it is traced once
def _size_rule(j: int, move: Move, count: int) -> Any:
    return lambda operator, t, y: operator.size_rule(j, move, count, t, y)


@eqx.filter_jit  # so that a program traces it once
def _coefficients(operator: Operator, t: Array, y: Array) -> tuple[Array, Array, Array]:
    def flux(x: Array) -> tuple[Array, Array]:
        drift = operator.drift(t, x)
        spread = 0 if operator.additive else operator._divergence(t, x)
        return spread - drift, 2 * spread - drift

    jacobian, v = jax.jacfwd(flux, has_aux=True)(y)
    return jnp.trace(jacobian), v, operator.diffusion(t, y)


def _frame(operator: Operator, t: Array, _: Array) -> Frame:
    return sde.frame(operator.model, operator.geometry, t)


class _AtTime(Operator):
    at: Float[Array, ""]

    def _state(self, t: Array, y: Array) -> tuple[Array, Array]:
        return super()._state(self.at, y)

    def frame(self, t: Float[Any, "*T"]) -> Frame | None:
        return super().frame(self.at)
