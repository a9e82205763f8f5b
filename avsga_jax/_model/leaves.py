"""How a model holds what a user gives it: arrays as leaves, everything else as static data."""

from collections.abc import Callable, Hashable
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp

from .._ground.checks import as_floats, is_traced, suggest


class _ByIdentity:
    """Makes an unhashable object, such as a callable dataclass, a key of JAX's caches."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, float) or (
        eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    )


class Packed(eqx.Module):
    """Any pytree, with only arrays as leaves.

    Plain functions and a network's activations become static, so a model that holds them still
    passes through `jax.jit` and `jax.grad`. Floats become float64 arrays.
    """

    arrays: tuple[Any, ...]  # None where the leaf is in `others`
    others: tuple[Hashable, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        leaves = [as_floats(leaf, "a leaf") if _is_real(leaf) else leaf for leaf in leaves]
        arrays = tuple(leaf if eqx.is_array(leaf) else None for leaf in leaves)
        others = tuple(None if eqx.is_array(leaf) else _hashable(leaf) for leaf in leaves)
        return cls(arrays, others, structure)

    def unpack(self, dtype: Any = None) -> Any:
        """The pytree again; with `dtype`, its real arrays as JAX arrays of that type."""

        def restore(array: Any, other: Hashable) -> Any:
            if other is not None:
                return other.value if isinstance(other, _ByIdentity) else other
            if dtype is None:
                return array
            return jnp.asarray(array, dtype if _is_real(array) else None)

        return jax.tree.unflatten(self.structure, map(restore, self.arrays, self.others))


def brief(value: Any) -> str:
    """A value as it is printed within a model: numbers in full, long tables cut short."""
    if not eqx.is_array(value) or is_traced(value):
        return repr(value)
    return repr(value.tolist()) if value.size <= 8 else f"<array of shape {value.shape}>"


class _UnknownNameError(KeyError, ValueError):
    def __str__(self) -> str:
        return self.args[0]


class Values(dict[str, Any]):
    """A read-only dict of named values, which keeps its order as a pytree."""

    def __missing__(self, name: str) -> NoReturn:
        raise _UnknownNameError(f"unknown parameter or input {name!r}{suggest(name, self)}")

    def __reduce__(self) -> tuple[Any, ...]:
        return Values, (dict(self),)

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("a model is immutable; with_params and with_inputs give a changed copy")

    __setitem__ = __delitem__ = __ior__ = _refuse
    update = pop = popitem = clear = setdefault = _refuse


def _flatten(values: Values) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
    return [(jax.tree_util.DictKey(name), value) for name, value in values.items()], tuple(values)


jax.tree_util.register_pytree_with_keys(
    Values, _flatten, lambda names, leaves: Values(zip(names, leaves, strict=True))
)


class Hoisted(eqx.Module):
    """A function with the traced values that it closed over as leaves, where JAX can see them."""

    converted: Any

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
        """For arguments of these shapes. One that closes over no such value comes back as it is."""
        converted = eqx.filter_closure_convert(lambda *x: function(*x), *_widened(arguments))
        return cls(converted) if is_traced(converted) else function

    def __call__(self, *arguments: Any) -> Any:
        return self.converted(*_widened(arguments))


def _widened(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float) if _is_real(leaf) else leaf, tree)
