"""JAX's cache of compiled programs: a folder for it, kept sound and within a size."""

import os
import sys
from contextlib import suppress
from pathlib import Path

import jax

MOST_BYTES = 2**30
_CHECKED = "checked"  # an empty file, as old as the last look for damage


def switch_on() -> None:
    """In the user's own folder, unless JAX has been given one."""
    if chosen := jax.config.values["jax_compilation_cache_dir"]:
        _mend(Path(chosen))
    elif "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := own_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        _mend(folder)
        _prune(folder)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def own_folder() -> Path | None:
    """None if it cannot be written to."""
    try:
        folder = _home() / "avsga_jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # JAX runs what it finds there
    except (OSError, RuntimeError):  # the second if the user has no home
        return None
    return folder if os.access(folder, os.W_OK | os.X_OK) else None


def _home() -> Path:
    chosen = Path(os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", ""))
    if chosen.is_absolute():
        return chosen
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _entries(folder: Path) -> dict[Path, os.stat_result]:
    found = {}
    for path in folder.glob("*-cache"):
        with suppress(OSError):  # another process may be at work there
            found[path] = path.stat()
    return found


def _mend(folder: Path) -> None:
    """Delete new entries that were cut short. JAX would never write them again."""
    marker = folder / _CHECKED
    with suppress(OSError):
        since = marker.stat().st_mtime - 2 if marker.exists() else 0
        for path, status in _entries(folder).items():
            if status.st_ctime >= since and not _unpacks(path.read_bytes()):
                path.unlink()
        marker.touch()


def _unpacks(entry: bytes) -> bool:
    """Only JAX knows which compression it chose. If it will not say, the entry stays."""
    try:
        return bool(jax._src.compilation_cache.decompress_executable(entry))
    except AttributeError:
        return True
    except Exception:  # each compression has its own
        return False


def _prune(folder: Path) -> None:
    """Those that were used longest ago go first."""
    entries, size = _entries(folder), 0
    for path in sorted(entries, key=lambda p: -max(entries[p].st_atime, entries[p].st_mtime)):
        if (size := size + entries[path].st_size) > MOST_BYTES:
            with suppress(OSError):
                path.unlink()
