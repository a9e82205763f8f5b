"""This checkout beside an earlier commit, by the same calls, each in a process of its own.

python -m benchmarks.compare COMMIT [CALL ...]
"""

import compileall
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from . import results, trials
from .calls import CALLS

_ROOT = Path(__file__).parents[1]
_LIMIT = 300  # seconds


def _run(name: str, checkout: Path) -> trials.Row:
    """The working folder comes first on Python's path, so its package is the one imported."""
    settings = {"PYTHONPATH": str(_ROOT), "JAX_ENABLE_COMPILATION_CACHE": "False"}
    command = [sys.executable, "-m", "benchmarks.calls", name]
    options = {"cwd": checkout, "env": os.environ | settings, "timeout": _LIMIT}
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    except subprocess.TimeoutExpired:
        return {"failure": "out of time"}
    if done.returncode:
        return {"failure": (done.stderr.splitlines() or ["the process died"])[-1].split(":")[0]}
    return json.loads(done.stdout)


def compare(commit: str, names: list[str]) -> dict:
    figures = {}
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit, "avsga_jax"], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for checkout in Path(earlier), _ROOT:  # to bytecode, as pip does when it installs
            compileall.compile_dir(checkout / "avsga_jax", quiet=1)
        for name in names:
            figures[name] = {"then": _run(name, Path(earlier)), "now": _run(name, _ROOT)}
            print(name, figures[name], flush=True)
    return {"commit": commit, "machine": trials.elsewhere(results.machine), "calls": figures}


if __name__ == "__main__":
    if len(sys.argv) < 2 or set(sys.argv[2:]) - set(CALLS):
        sys.exit(f"give a commit, and then any of {', '.join(CALLS)}")
    found, before = compare(sys.argv[1], sys.argv[2:] or list(CALLS)), results.read("compare")
    if found["commit"] == before["commit"]:
        found["calls"] = before["calls"] | found["calls"]
    results.write("compare", found)
