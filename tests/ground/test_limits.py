"""The limits on memory, and the cache of compiled programs."""

import os
import subprocess
import sys

import numpy as np
import pytest
from jax._src.compilation_cache import compress_executable

import avsga_jax as av
from avsga_jax._ground import cache, memory


@pytest.mark.parametrize(
    "call",
    [
        lambda model, start: av.solve(model, start, [1]),
        av.stationary,
        lambda model, start: av.loglik(model, [0, 1], np.ones((2, 300))),
    ],
)
def test_hundreds_of_variables_are_refused(call):
    with pytest.raises(ValueError, match=r"300 variables.*GiB.*av.simulate"):
        call(av.SDE(lambda t, x, p: -(x**3), 1), av.point(np.zeros(300)))


def test_the_limit_of_a_group_above_the_process_holds(tmp_path, monkeypatch):
    (tmp_path / "job/step").mkdir(parents=True)
    for name, text in {
        "own": "0::/job/step",
        "job/memory.max": "7",
        "job/step/memory.max": "max",
    }.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    assert list(memory._of_groups()) == [7]


def test_what_slurm_was_asked_for_holds(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert memory.fits_in_memory(1e8) and not memory.fits_in_memory(1.1e8)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_ulimit_holds():
    code = """
import jax, psutil
from avsga_jax._ground.memory import fits_in_memory
process, _ = psutil.Process(), jax.devices()
process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 2**32, psutil.RLIM_INFINITY))
assert fits_in_memory(2**27) and not fits_in_memory(1.1 * 2**32)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_cache_loses_what_is_damaged_and_then_what_is_old(tmp_path, monkeypatch):
    whole = compress_executable(np.random.default_rng(0).bytes(1000))
    entries = {"new": whole, "old": whole, "cut": whole[:500], "empty": b""}
    for name, content in entries.items():
        (tmp_path / f"{name}-cache").write_bytes(content)
    (tmp_path / "notes").write_bytes(b"not ours")
    cache._mend(tmp_path)
    assert sorted(path.name for path in tmp_path.glob("*-cache")) == ["new-cache", "old-cache"]
    os.utime(tmp_path / "old-cache", (1, 1))
    monkeypatch.setattr(cache, "MOST_BYTES", 1500)
    cache._prune(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["checked", "new-cache", "notes"]
