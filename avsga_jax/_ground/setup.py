"""`setup`: float64, and JAX's cache of compiled programs in a folder that is the user's alone."""

import os
import stat
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache


def setup() -> None:
    """Switch on float64, which the solver needs, and keep compiled programs between processes.

    Call it before any computation, and after your own settings of JAX's cache. Programs are kept
    in the folder that JAX has been given, or else under `avsga_jax` in your cache folder, up to
    1 GiB. A folder that others can write to is not used. Importing the package changes no setting.
    """
    jax.config.update("jax_enable_x64", True)
    _switch_on_cache()


def _switch_on_cache() -> None:
    """Use the folder that JAX has been given, or else the package's own, with a size limit."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    if chosen := jax.config.values["jax_compilation_cache_dir"]:
        with suppress(OSError):  # JAX itself reports a folder that it cannot make
            if "://" not in str(chosen) and not _make_private(Path(chosen)):
                jax.config.update("jax_compilation_cache_dir", None)
                reset_cache()
    elif "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with suppress(OSError, RuntimeError):  # the second if the user has no home
            # Under a size limit JAX stores nothing beside entries that were written without one,
            # as release 0.2 wrote them to `avsga_jax` itself.
            own = _user_cache() / "avsga_jax" / "programs"
            if _make_private(own.parent) and _make_private(own) and os.access(own, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(own))
                _change_default("jax_compilation_cache_max_size", -1, 2**30)
    _change_default("jax_persistent_cache_min_compile_time_secs", 1.0, 0.1)


def _change_default(setting: str, default: float, value: float) -> None:
    """Change a setting of JAX, unless the user has set it in code or in the environment."""
    if jax.config.values[setting] == default and setting.upper() not in os.environ:
        jax.config.update(setting, value)


def _user_cache() -> Path:
    chosen = Path(os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", ""))
    if chosen.is_absolute():
        return chosen
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _make_private(folder: Path) -> bool:
    """Make the folder if it is missing. Warn and return False if others can write to it."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if sys.platform == "win32" or (
        status.st_uid in (os.geteuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    ):
        return True
    warnings.warn(
        f"compiled programs are not cached, because other users can write to {folder} and JAX "
        "runs what it finds there. If it is yours and you trust its files, close it with "
        "`chmod go-w`; or set JAX_COMPILATION_CACHE_DIR to a new folder",
        stacklevel=4,
    )
    return False
