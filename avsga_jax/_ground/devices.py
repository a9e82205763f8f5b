"""JAX's devices: running independent work on all of them.

With several processes, each makes the same call with the same arguments and gets the whole result.
"""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .batches import chunks
from .checks import is_traced

_AXIS = "batch"


def devices() -> tuple[Any, ...]:
    """All of JAX's, or those that `jax.default_device` names: one, or a platform's."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (chosen,) if isinstance(chosen, jax.Device) else tuple(jax.devices(chosen))


def is_accelerated() -> bool:
    """Whether many small problems are best solved in lockstep, and not one after another."""
    return devices()[0].platform != "cpu"


def idle_cores() -> int:
    """Those that one small program after another would leave unused, and the one that it uses."""
    if is_accelerated() or len(devices()) > 1:
        return 1
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def in_threads(fn: Callable[[Any], Any], items: Sequence[Any], threads: int) -> Iterator[Any]:
    """`map`, for a function that runs one compiled program. The first item, alone, compiles it."""
    device, x64 = jax.config.jax_default_device, jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def as_here(item: Any) -> Any:
        with jax.default_device(device), jax.enable_x64(x64):
            return jax.block_until_ready(fn(item))

    alone = 1 if threads > 1 else len(items)
    yield from (jax.block_until_ready(fn(item)) for item in items[:alone])
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(as_here, items[alone:])


def spread(fn: Callable[[Any, Any], Any], shared: Any, batch: Any) -> Any:
    """`fn(shared, batch)`, with each device taking an equal part of the batch's leading axis.

    `fn` must treat the members independently, and give arrays that lead with the same axis.
    It is compiled once if it is the same object each time; `shared` may hold static data.
    """
    size = len(jax.tree.leaves(batch)[0])
    parts = _spread(fn, release(shared), release(batch), padded(size))
    return jax.tree.map(lambda part: gather(part, size), parts)


@eqx.filter_jit
def _spread(fn: Callable[[Any, Any], Any], shared: Any, batch: Any, size: int) -> Any:
    batch = jax.tree.map(lambda leaf: leaf[chunks(len(leaf), size)[0]], batch)
    arrays, static = eqx.partition(shared, eqx.is_array)
    return on_shards(lambda arrays, part: fn(eqx.combine(arrays, static), part))(arrays, batch)


def padded(size: int) -> int:
    """The least size that is no smaller and divides evenly among the devices."""
    return size + -size % len(devices())


def on_shards(fn: Callable[[Any, Any], Any], axes: Any = 0) -> Callable[[Any, Any], Any]:
    """`fn(shared, batch)` with batch and result split along `axes`, given as to `vmap`."""
    if len(devices()) == 1:
        return fn
    split = jax.tree.map(lambda axis: PartitionSpec(*[None] * axis, _AXIS), axes)
    return jax.shard_map(
        fn, mesh=_mesh(), in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )


def release(tree: Any) -> Any:
    """Untie arrays from the one device that holds them, so that all devices may use them."""
    if jax.device_count() == 1:
        return tree
    return jax.tree.map(lambda x: np.asarray(x) if _is_on_device(x) else x, tree)


def gather(array: jax.Array, size: int, axis: int = 0) -> jax.Array:
    """A split array without its padding. It stays split, unless other processes hold parts."""
    kept = (*[slice(None)] * axis, slice(size))
    if is_traced(array) or array.is_fully_addressable:
        return array if array.shape[axis] == size else array[kept]
    array = jax.device_put(array, NamedSharding(_mesh(), PartitionSpec()))
    return jnp.asarray(np.asarray(array)[kept])


def _is_on_device(leaf: Any) -> bool:
    known = isinstance(leaf, jax.Array) and not is_traced(leaf)
    return known and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _mesh() -> Mesh:
    return Mesh(np.array(devices()), (_AXIS,))
