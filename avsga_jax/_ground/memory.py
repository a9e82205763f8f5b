"""How much memory this process may really use, and refusing what would not fit."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import psutil

from .devices import devices

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def fits_in_memory(size: float) -> bool:
    return size <= capacity()


def check_memory(size: float, what: str, remedy: str) -> None:
    """Raise if `what`, which takes `size` bytes, is more than this process can ever hold."""
    if not fits_in_memory(size):
        raise ValueError(
            f"{what} would need about {size / 2**30:,.1f} GiB of memory, and there are "
            f"{capacity() / 2**30:,.1f} GiB; {remedy}"
        )


def capacity() -> float:
    """Return the least of the limits on this process, and on its accelerator if it has one.

    Both count, since results are computed on the one and gathered on the other.
    """
    own = next(each for each in devices() if each.process_index == jax.process_index())
    device = (own.memory_stats() or {}).get("bytes_limit") or math.inf
    return min(device, _of_the_machine(), *_of_the_shell(), _of_slurm())


@cache
def _of_the_machine() -> int:
    return min([psutil.virtual_memory().total, *_of_groups()])


def _of_groups() -> Iterator[int]:
    """Containers, systemd and SLURM limit the process's control group, or one above it."""
    groups = [Path()]
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers in ("", "memory"):
                groups += [Path(name.lstrip("/")), *Path(name.lstrip("/")).parents]
    for group in set(groups):
        for file in group / "memory.max", "memory" / group / "memory.limit_in_bytes":
            with suppress(ValueError, OSError):
                yield int((_GROUPS / file).read_text())


def _of_the_shell() -> Iterator[int]:
    """What is left under `ulimit -v` and `-d`, of which JAX's threads take gigabytes at once."""
    if sys.platform == "linux":
        import resource

        for kind, used in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(limit - getattr(psutil.Process().memory_info(), used), 0)


def _of_slurm() -> float:
    """Some clusters end a job that passes its request, with no control group to show it."""
    try:
        if "SLURM_MEM_PER_NODE" in os.environ:
            return 2**20 * int(os.environ["SLURM_MEM_PER_NODE"]) or math.inf
        each, cpus = (int(os.environ[f"SLURM_{key}"]) for key in ("MEM_PER_CPU", "CPUS_ON_NODE"))
    except (KeyError, ValueError):
        return math.inf
    return 2**20 * each * cpus or math.inf
