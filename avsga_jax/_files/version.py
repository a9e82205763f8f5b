"""The package's version, as a saved result and `avsga --version` state it."""

from importlib import metadata


def version() -> str:
    try:
        return f"avsga_jax {metadata.version('avsga-jax')}"
    except metadata.PackageNotFoundError:
        return "avsga_jax, not installed"
