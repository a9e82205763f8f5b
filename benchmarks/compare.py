"""This checkout beside an earlier commit, by the same calls, each in a process of its own.

python -m benchmarks.compare COMMIT [CALL ...]
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from . import results, trials
from .calls import ONCE, REPEATED

_ROOT = Path(__file__).parents[1]
_CACHED = "gene-cached"  # the README's solve, in a second process that finds the first one's cache
_CALLS = [*REPEATED, _CACHED, *ONCE]
_LIMIT = 300  # seconds


def _run(name: str, checkout: Path, cache: str | None = None) -> trials.Row:
    """The working folder comes first on Python's path, so its package is the one imported."""
    settings = {
        "PYTHONPATH": str(_ROOT),
        "JAX_ENABLE_COMPILATION_CACHE": str(cache is not None),
        "JAX_COMPILATION_CACHE_DIR": cache or "",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-m", "benchmarks.calls", name]
    options = {"cwd": checkout, "env": os.environ | settings, "timeout": _LIMIT}
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    except subprocess.TimeoutExpired:
        return {"failure": "out of time"}
    if done.returncode:
        return {"failure": (done.stderr.splitlines() or ["the process died"])[-1].split(":")[0]}
    return json.loads(done.stdout)


def _figures(name: str, checkout: Path) -> trials.Row:
    if name != _CACHED:
        return _run(name, checkout)
    with tempfile.TemporaryDirectory() as cache:
        _run("gene", checkout, cache)
        return _run("gene", checkout, cache)


def compare(commit: str, names: list[str]) -> dict:
    figures = {}
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit, "avsga_jax"], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for name in names:
            figures[name] = {"then": _figures(name, Path(earlier)), "now": _figures(name, _ROOT)}
            print(name, figures[name], flush=True)
    return {"commit": commit, "machine": trials.elsewhere(results.machine), "calls": figures}


if __name__ == "__main__":
    if len(sys.argv) < 2 or set(sys.argv[2:]) - set(_CALLS):
        sys.exit(f"give a commit, and then any of {', '.join(_CALLS)}")
    found, before = compare(sys.argv[1], sys.argv[2:] or _CALLS), results.read("compare")
    if found["commit"] == before["commit"]:
        found["calls"] = before["calls"] | found["calls"]
    results.write("compare", found)
