"""The `--device` option."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax


def using(name: str | None) -> AbstractContextManager[Any]:
    """All the devices of a platform, or the one that a number after a colon picks."""
    if name is None:
        return nullcontext()
    platform, colon, number = name.partition(":")
    if platform not in ("cpu", "gpu"):
        raise ValueError(f"--device must be cpu, gpu, or one such as gpu:1, not {name!r}")
    try:
        found = {str(i): each for i, each in enumerate(jax.local_devices(backend=platform))}
    except RuntimeError:
        raise ValueError(
            f'--device {name}: JAX finds no {platform}; install "avsga-jax[cuda]", or use cpu'
        ) from None
    if colon and number not in found:
        raise ValueError(f"--device {name}: the numbers that JAX has are {', '.join(found)}")
    return jax.default_device(found[number] if colon else platform)
