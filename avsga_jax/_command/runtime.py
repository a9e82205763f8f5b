"""Settings for a whole process, which the command may change and the library may not."""

import io
import os
import sys
from pathlib import Path


def configure() -> None:
    # Equinox's run-time checks are host callbacks, and JAX caches no program that has one.
    os.environ.setdefault("EQX_ON_ERROR", "nan")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a Greek name in a narrow code page
    import jax

    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def cache_folder() -> Path | None:
    """The user's own folder for compiled programs, or None if it cannot be written to."""
    try:
        folder = _cache_home() / "avsga_jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # JAX runs what it finds there
    except (OSError, RuntimeError):  # the second if the user has no home
        return None
    return folder if os.access(folder, os.W_OK | os.X_OK) else None


def _cache_home() -> Path:
    chosen = Path(os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", ""))
    if chosen.is_absolute():
        return chosen
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
