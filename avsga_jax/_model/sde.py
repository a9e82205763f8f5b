"""The model: `dX = drift dt + noise dW`, with any jumps and killing."""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._ground.checks import as_floats, check_number, float_type, is_traced, suggest
from .._ground.tracing import traced_on_state
from .._math.graph import Graph, ancestors
from . import arguments
from .arguments import Formulas, read_drift, read_noise
from .coordinates import Frame, outwards
from .domain import Geometry, Ranges, floats, is_open, read_absorb, read_domain, read_periodic
from .expressions import Expression
from .jumps import (
    Jump,
    Move,
    Rate,
    Sizes,
    check_integers,
    moves_of,
    read_integers,
    read_jumps,
    read_rate,
)
from .leaves import Hoisted, Packed, Values, brief
from .signals import Signal
from .structure import calculi_differ

_Text = Formulas | Expression | Rate | Sizes
_Pure = _Text | Signal | float  # the parts of a model that read nothing outside it


class SDE(eqx.Module):
    """The equation `dX = drift dt + noise dW`, as an immutable pytree whose parameters are leaves.

    Args:
        drift: `{variable: expression}`, in order, or `f(t, x, p)` returning `(N,)`, where p maps
            the names of params and inputs to their values.
        noise: `{variable: expression}` for independent noises (a missing variable has none),
            `{variable: [expression, ...]}` for the rows of g, or `g(t, x, p)` returning a scalar
            (that much independent noise on each variable), `(N,)` (diagonal) or `(N, M)`.
        params: `{name: value}`. For functions a value may be an array or any pytree.
        inputs: `{name: signal}`, a signal being a function of t or a number.
        calculus: `"ito"` or `"stratonovich"`; required when the two differ for this noise.
        domain: `{variable: (low, high)}`. An end is a number, `None` if it is open, an expression
            in the params and t, or a function `(t, p)`. An end that is reached reflects.
        absorb: `{variable: "low" | "high" | "both"}`. These ends absorb instead.
        periodic: the variables that wrap round their domain.
        names: the variables' names, for functions. By default `x0`, `x1`, ...
        jumps: a list of `av.Jump`.
        integers: the variables that take whole values. They change only by jumps, so their drift
            is 0 and they have no noise.
        kill: the rate at which the process is removed, written like the rate of a jump.
    """

    _drift: Packed
    _noise: Packed
    _jumps: tuple[tuple[Packed, Packed], ...]  # the rate and the size of each
    _kill: Packed | None
    _params: Values
    _inputs: Values
    _domain: Ranges = eqx.field(static=True)
    _absorb: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _periodic: tuple[str, ...] = eqx.field(static=True)
    _integers: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    calculus: str | None = eqx.field(static=True)
    _langevin: bool = eqx.field(static=True)  # it stands in for reactions, and needs many molecules
    _stamp: int | None = eqx.field(static=True)  # of what its functions compute; see `current`

    def __init__(
        self,
        drift: Mapping[str, Any] | Callable[..., Any],
        noise: Mapping[str, Any] | Callable[..., Any] | str | float,
        *,
        params: Mapping[str, Any] | None = None,
        inputs: Mapping[str, Any] | None = None,
        calculus: str | None = None,
        domain: Mapping[str, Any] | None = None,
        absorb: Mapping[str, str] | None = None,
        periodic: Iterable[str] = (),
        names: Iterable[str] | None = None,
        jumps: Iterable[Jump] = (),
        integers: Iterable[str] = (),
        kill: Any = None,
    ) -> None:
        params = arguments.read_mapping(params, "params")
        inputs = arguments.read_mapping(inputs, "inputs")
        self.names = arguments.read_variables(drift, names)
        arguments.check_names(
            {"a variable": self.names or (), "a parameter": params, "an input": inputs},
            in_text=not (callable(drift) and callable(noise)),
        )
        known, variables = (*params, *inputs), self.names or ()
        self._integers, self._jumps = read_integers(integers), read_jumps(jumps, variables, known)
        self._kill = None if kill is None else read_rate(kill, variables, known, "kill")
        self._drift = Packed.of(read_drift(drift, known))
        self._noise = Packed.of(read_noise(noise, self.names, known, self._integers))
        self._params = Values({k: arguments.read_param(k, v) for k, v in params.items()})
        self._inputs = Values({k: arguments.read_input(k, v) for k, v in inputs.items()})
        self._domain = read_domain(domain, known, variables)
        self._absorb, self._periodic = read_absorb(absorb), read_periodic(periodic)
        self.calculus, self._stamp = arguments.read_calculus(calculus), None
        self._langevin = False

    def __check_init__(self) -> None:
        if self.names is not None:
            examine(self, len(self.names))

    @property
    def params(self) -> Mapping[str, Any]:
        """The parameters by name, read-only."""
        return Values(zip(self._params, map(Packed.unpack, self._params.values()), strict=True))

    @property
    def inputs(self) -> Mapping[str, Callable[..., Any]]:
        """The signals by name, read-only."""
        return Values({name: signal.unpack() for name, signal in self._inputs.items()})

    def with_params(self, /, **values: Any) -> "SDE":
        """Return a copy with these parameter values, which may be traced. Nothing is recompiled."""
        _check_known(values, self._params, "parameter", self._inputs, "with_inputs")
        changed = {name: arguments.read_param(name, value) for name, value in values.items()}
        return _replace(self, _params=Values(self._params | changed))

    def with_inputs(self, /, **signals: Any) -> "SDE":
        """Return a copy with these signals, or numbers, as inputs."""
        _check_known(signals, self._inputs, "input", self._params, "with_params")
        changed = {name: arguments.read_input(name, signal) for name, signal in signals.items()}
        return _replace(self, _inputs=Values(self._inputs | changed))

    def drift(self, t: ArrayLike, x: ArrayLike) -> Float[Array, "*batch N"]:
        """Return the Itô drift at x `(..., N)`, including any Stratonovich correction."""
        return _at_points(ito_drift, self, t, x, "(n)->(n)")

    def diffusion(self, t: ArrayLike, x: ArrayLike) -> Float[Array, "*batch N N"]:
        """Return the diffusion matrix `D = g gᵀ / 2` at x `(..., N)`."""
        return _at_points(diffusion, self, t, x, "(n)->(n,n)")

    def __repr__(self) -> str:
        shown = {name: repr(value) for name, value in source(self).items() if value}
        if self._params:
            values = ", ".join(f"{name!r}: {brief(value)}" for name, value in self.params.items())
            shown["params"] = f"{{{values}}}"
        return "SDE(\n" + "".join(f"    {name}={text},\n" for name, text in shown.items()) + ")"


def source(model: SDE) -> dict[str, Any]:
    """Return the keywords that build the model again: its text, or else its functions."""

    def text(part: Any) -> Any:
        return part.text if isinstance(part, _Text) else part

    return {
        "drift": text(model._drift.unpack()),
        "noise": text(model._noise.unpack()),
        "params": dict(model.params),
        "inputs": dict(model.inputs),
        "calculus": model.calculus,
        "domain": {name: tuple(map(text, ends)) for name, ends in model._domain},
        "absorb": dict(model._absorb),
        "periodic": list(model._periodic),
        "names": None if isinstance(model._drift.unpack(), Formulas) else model.names,
        "jumps": [Jump(text(rate.unpack()), text(size.unpack())) for rate, size in model._jumps],
        "integers": list(model._integers),
        "kill": model._kill and text(model._kill.unpack()),
    }


def _replace(model: SDE, **fields: Any) -> SDE:
    """A copy that skips the constructor, so that a sweep may put in a batch of values."""
    copy = object.__new__(type(model))
    vars(copy).update(vars(model) | fields)
    return copy


def current(model: SDE, size: int) -> SDE:
    """Return the model with all that its Python functions read from outside made visible to JAX.

    A function may read a global that has since changed, so the model is stamped with what the
    function computes now, and no cache gives an older answer. Traced values become leaves.
    """
    geometry = examine(model, size).geometry
    ends = [end for _, pair in model._domain for end in pair]
    functions = model._drift, model._noise, model._jumps, model._kill
    packed = jax.tree.leaves(functions, is_leaf=_is_packed)
    parts = *(each.unpack() for each in packed), *model.inputs.values(), *ends
    if all(isinstance(part, _Pure) for part in parts):
        return model
    traced = traced_on_state(partial(_fields, geometry), size, np.zeros(()), model)
    read = [_content(value) for value in traced.consts if not is_traced(value)]
    text = re.sub(r" at 0x\w+", "", str(traced.jaxpr))
    model = _replace(model, _stamp=hash((text, *read)))
    if not examine(model, size).graph.is_closure:
        return model
    t, x = jnp.zeros(()), jnp.zeros(size)
    p = _values(model, t, float)
    hoisted = jax.tree.map(lambda part: _hoisted(part, t, x, p), functions, is_leaf=_is_packed)
    drift, noise, jumps, kill = hoisted
    inputs = Values({name: _hoisted(signal, t) for name, signal in model._inputs.items()})
    return _replace(model, _drift=drift, _noise=noise, _jumps=jumps, _kill=kill, _inputs=inputs)


def _is_packed(part: Any) -> bool:
    return isinstance(part, Packed)


def _hoisted(part: Packed, *arguments: Any) -> Packed:
    function = part.unpack()
    return part if isinstance(function, _Pure) else Packed.of(Hoisted.of(function, *arguments))


def _content(array: Any) -> bytes:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def _check_known(names: Iterable[str], known: Values, kind: str, others: Values, use: str) -> None:
    for name in names:
        if name not in known:
            tail = f"; set it by {use}" if name in others else suggest(name, known)
            raise ValueError(f"the model has no {kind} {name!r}{tail}")


def _at_points(function: Callable[..., Array], model: SDE, t: Any, x: Any, signature: str) -> Array:
    t, x = check_number(t, "t"), jnp.atleast_1d(as_floats(x, "x"))
    examine(model, x.shape[-1])
    check_span(model, t, t)
    return jnp.vectorize(lambda x: function(model, jnp.asarray(t), x), signature=signature)(x)


def check_span(model: SDE, t0: Any, t1: Any) -> None:
    """Refuse times at which an input is not defined. Traced ones give NaN instead."""
    for name, signal in model.inputs.items():
        if isinstance(signal, Signal) and not is_traced(signal, t0, t1):
            try:
                signal._check_span(float(t0), float(t1))
            except ValueError as error:
                raise ValueError(f"input {name!r}: {error}") from None


def _values(model: SDE, t: Array, dtype: Any) -> Values:
    """The state's type sets the precision, but time and the signals keep the full one."""
    p = {name: value.unpack(dtype) for name, value in model._params.items()}
    for name, signal in model._inputs.items():
        p[name] = jnp.asarray(signal.unpack(jnp.result_type(float))(t), dtype)
    return Values(p)


def _call(part: Packed, model: SDE, t: Array, x: Array) -> Array:
    function, p = part.unpack(x.dtype), _values(model, t, x.dtype)
    result = function({**p, "t": t}) if isinstance(function, Expression) else function(t, x, p)
    if result is None or isinstance(result, Mapping) or jnp.iscomplexobj(jnp.asarray(result)):
        raise TypeError(
            f"the model's functions must return arrays of real numbers, not {result!r:.60}"
        )
    return jnp.asarray(result, x.dtype)


def noise(model: SDE, t: Float[Array, ""], x: Float[Array, " N"]) -> Array:
    """g as an `(N, M)` matrix, or as its diagonal `(N,)` if it was given so."""
    g = _call(model._noise, model, t, x)
    if g.ndim > 2 or g.shape[:1] not in ((), x.shape) or g.size == 0:
        raise ValueError(
            f"the noise has shape {g.shape}, but for {len(x)} variable(s) it must be a scalar, "
            f"({len(x)},) or ({len(x)}, M)"
        )
    if g.ndim or not model._integers:
        return g if g.ndim else jnp.broadcast_to(g, x.shape)
    return g * ~np.isin(_names(model, len(x)), model._integers)


def _names(model: SDE, size: int) -> tuple[str, ...]:
    return model.names or tuple(f"x{i}" for i in range(size))


def diagonal(entries: Float[Array, " N"]) -> Float[Array, "N N"]:
    """Do as `jnp.diag` does, in fewer operations."""
    column = entries[:, None]
    return column if len(entries) == 1 else jnp.where(np.eye(len(entries), dtype=bool), column, 0)


def as_matrix(g: Array) -> Float[Array, "N M"]:
    return g if g.ndim == 2 else diagonal(g)


def half_square(g: Array) -> Float[Array, "N N"]:
    """`g gᵀ / 2`, from either form of g."""
    return g @ g.T / 2 if g.ndim == 2 else diagonal(g * g / 2)


def diffusion(model: SDE, t: Float[Array, ""], x: Float[Array, " N"]) -> Float[Array, "N N"]:
    return half_square(noise(model, t, x))


def ito_drift(model: SDE, t: Float[Array, ""], x: Float[Array, " N"]) -> Float[Array, " N"]:
    f = _call(model._drift, model, t, x)
    if f.shape != x.shape and (f.shape, x.shape) != ((), (1,)):
        raise ValueError(
            f"the drift has shape {f.shape}, but for {len(x)} variable(s) it must be ({len(x)},)"
        )
    f = f.reshape(x.shape)
    if model.calculus != "stratonovich":
        return f
    # ½ Σⱼₖ gₖⱼ ∂ₖgᵢⱼ
    g, slope = jax.linearize(lambda x: as_matrix(noise(model, t, x)), x)
    return f + sum(slope(g[:, j])[:, j] for j in range(g.shape[1])) / 2


def position(model: SDE, end: Any, t: Float[Array, ""], dtype: Any = float) -> Float[Array, ""]:
    """Return where an end of the domain lies."""
    p = _values(model, t, dtype)
    if isinstance(end, Expression):
        end = end({**p, "t": t})
    place = jnp.asarray(end(t, p) if callable(end) else end, dtype)
    if place.ndim:
        raise ValueError(f"an end of the domain must be one number, not {place.shape}")
    return place


def frame(model: SDE, geometry: Geometry, t: Float[Array, ""], dtype: Any = float) -> Frame:
    """Its scale is not positive where two walls have crossed."""
    place = partial(position, model, t=t, dtype=dtype)

    def one(ends: tuple[Any, Any]) -> tuple[Array, Array]:
        finite = [place(end) for end in ends if not is_open(end)] if floats(ends) else [place(0)]
        return finite[0], finite[1] - finite[0] if finite[1:] else place(1)

    return Frame(*map(jnp.stack, zip(*map(one, geometry.positions), strict=True)))


def pinned_drift(model: SDE, geometry: Geometry, t: Array, u: Array, moving: bool = True) -> Array:
    """The Itô drift in the frame's variables, less the frame's own speed if that is `moving`."""
    if not geometry.floats:
        return ito_drift(model, t, u)
    now, speed = jax.jvp(lambda t: frame(model, geometry, t, u.dtype), (t,), (jnp.ones_like(t),))
    drift = ito_drift(model, t, outwards(now, u))
    scale = jnp.where(now.scale > 0, now.scale, jnp.nan)  # NaN where two walls have crossed
    return (drift - outwards(speed, u) if moving else drift) / scale


def pinned_noise(model: SDE, geometry: Geometry, t: Array, u: Array) -> Array:
    if not geometry.floats:
        return noise(model, t, u)
    now = frame(model, geometry, t, u.dtype)
    return (noise(model, t, outwards(now, u)).T / now.scale).T


def pinned_rates(model: SDE, geometry: Geometry, t: Array, u: Array) -> Float[Array, " J"]:
    """Return the rate of each jump, and then that of any killing."""
    x = outwards(frame(model, geometry, t, u.dtype), u) if geometry.floats else u
    parts = [rate for rate, _ in model._jumps] + ([] if model._kill is None else [model._kill])
    rates = [_call(part, model, t, x) for part in parts]
    for rate in (rate for rate in rates if rate.size != 1):
        raise ValueError(f"a rate must be one number, and cannot have shape {rate.shape}")
    return jnp.stack([rate.reshape(()) for rate in rates])


def pinned_step(
    model: SDE, geometry: Geometry, j: int, t: Array, u: Array, draw: Any = None, i: Any = None
) -> Array:
    """Return what jump j adds to u, or only to variable i. `draw` answers the draws in its text."""
    now = frame(model, geometry, t, u.dtype) if geometry.floats else None
    size, x = model._jumps[j][1].unpack(), outwards(now, u)
    if isinstance(size, Sizes):
        p = _values(model, t, x.dtype)
        step = jnp.asarray(size(t, x, p, draw) if i is None else size.of(i, t, x, p, draw), x.dtype)
    else:
        step = _call(model._jumps[j][1], model, t, x)
        if step.size != x.size:
            raise ValueError(f"the size of jump {j} has shape {step.shape}, but must be {x.shape}")
        step = step.reshape(x.shape) if i is None else step.ravel()[i]
    return step if now is None else step / (now.scale if i is None else now.scale[i])


def _fields(geometry: Geometry, x: Array, t: Array, model: SDE) -> tuple[Array, ...]:
    """Return the drift and the noise, and then any rates and the size of each jump."""
    own = pinned_drift(model, geometry, t, x), as_matrix(pinned_noise(model, geometry, t, x))
    if not model._jumps and model._kill is None:
        return own
    steps = (pinned_step(model, geometry, j, t, x) for j in range(len(model._jumps)))
    return *own, pinned_rates(model, geometry, t, x), *steps


class Traits(NamedTuple):
    """What holds of a model at a given size, whatever its parameters' values."""

    names: tuple[str, ...]
    geometry: Geometry
    additive: bool  # the noise does not depend on x
    driven: bool  # some part of it depends on t
    graph: Graph  # of `_fields`, in x, t and the model's leaves
    jumps: tuple[tuple[Move, ...], ...]


def count_variables(model: SDE) -> int:
    """The number of variables, where there is no state to tell it."""
    if not isinstance(model, SDE):
        raise TypeError(f"model must be an SDE, not {type(model).__name__}")
    if model.names is None:
        raise ValueError(
            "a model of functions does not say how many variables it has; "
            "give it `names`, or pass a `start`"
        )
    return len(model.names)


def examine(model: SDE, size: int) -> Traits:
    """Check shapes and calculus. The work is done once for each structure of model."""
    leaves, structure = jax.tree.flatten(model)
    shapes = tuple((leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)) for leaf in leaves)
    return _examine(structure, shapes, size, float_type())


@lru_cache(maxsize=256)
def _examine(structure: Any, shapes: tuple[Any, ...], size: int, dtype: Any) -> Traits:
    model = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
    names = _names(model, size)
    if len(names) != size:
        raise ValueError(
            f"the model has {len(names)} variable(s), {', '.join(names)}, but the state has {size}"
        )
    geometry = Geometry.of(model._domain, model._absorb, model._periodic, model._integers, names)
    t, x = (jax.ShapeDtypeStruct(shape, dtype) for shape in [(), (size,)])

    try:
        graph = Graph(partial(_fields, geometry), x, t, model)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "the model's functions, its ends and its inputs must be traceable by JAX: use "
            "jax.numpy in place of numpy or math, and jnp.where in place of `if`"
        ) from error
    g, driven = graph.outputs[1], graph.arguments[0] in ancestors(graph.outputs)
    if geometry.floats:
        walls = Graph(lambda t, model: frame(model, geometry, t), t, model)
        driven |= any(node.on_state for node in walls.outputs)
    additive = not g.on_state
    if model.calculus is None and not additive and calculi_differ(g, graph):
        raise ValueError(
            "this noise depends on a variable that it acts on, so Itô's and Stratonovich's "
            'readings differ; pass calculus="ito" or calculus="stratonovich"'
        )
    sizes = zip(model._jumps, graph.outputs[3:], strict=True)
    jumps = tuple(moves_of(size.unpack(), node, graph) for (_, size), node in sizes)
    if geometry.integers:
        check_integers(geometry.integers, names, jumps, graph)
        _check_count_ends(model, geometry, names, t)
    return Traits(names, geometry, additive, driven, graph, jumps)


def _check_count_ends(model: SDE, geometry: Geometry, names: tuple[str, ...], t: Any) -> None:
    for name, ends in zip(names, geometry.count_ends, strict=True):
        for end in (end for end in ends if not isinstance(end, float)):
            graph = Graph(partial(lambda end, t, model: position(model, end, t), end), t, model)
            if graph.outputs[0].on_state:
                raise ValueError(
                    f"an end of the integer {name} depends on t; keep it still, and put the time "
                    "into the rates"
                )
