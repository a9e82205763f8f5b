"""Refusing a size that cannot fit, before anything is allocated."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def _capacity() -> float:
    """The bytes of one accelerator or else of this machine; infinite where that is unknown."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_memory(size: float, what: str, remedy: str) -> None:
    """Raise if `what`, which takes `size` bytes, is more than the device can ever hold."""
    if size > _capacity():
        raise ValueError(
            f"{what} would need about {size / 2**30:,.1f} GiB of memory, and there are "
            f"{_capacity() / 2**30:,.1f} GiB; {remedy}"
        )
