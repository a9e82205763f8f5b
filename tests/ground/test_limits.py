"""The limits on memory, and the cache of compiled programs."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import avsga_jax as av
from avsga_jax._ground import memory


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


@pytest.mark.parametrize("gpu", [1e7, 1e15])
def test_both_a_gpu_and_its_host_limit_the_memory(gpu, monkeypatch):
    host = memory.capacity()
    device = SimpleNamespace(process_index=0, memory_stats=lambda: {"bytes_limit": gpu})
    monkeypatch.setattr(memory, "devices", lambda: [device])
    assert memory.capacity() == pytest.approx(min(host, gpu), rel=0.1)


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


FOLDER, SIZE, SECONDS = (
    "jax_compilation_cache_dir",
    "jax_compilation_cache_max_size",
    "jax_persistent_cache_min_compile_time_secs",
)


@pytest.fixture
def own(tmp_path, monkeypatch):
    """Give the package's own folder, with the cache set as in a new process."""
    if os.name == "nt":
        pytest.skip("the cache is elsewhere, and permissions differ")

    def apply(settings):
        for name, value in settings.items():
            jax.config.update(name, value)
        reset_cache()

    before = {name: jax.config.values[name] for name in (FOLDER, SIZE, SECONDS)}
    for name in before:
        monkeypatch.delenv(name.upper(), raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    apply({FOLDER: None, SIZE: -1, SECONDS: 1.0})
    yield tmp_path / "avsga_jax" / "programs"
    apply(before)


def compile_some(count=1):
    jax.config.update(SECONDS, 0)
    for length in range(count):
        jax.jit(lambda x: x + 1)(np.zeros(length + 1))


def test_the_own_folder_is_private_and_limited(own):
    av.setup()
    av.setup()
    assert [jax.config.values[name] for name in (FOLDER, SIZE, SECONDS)] == [str(own), 2**30, 0.1]
    assert own.stat().st_mode & 0o777 == own.parent.stat().st_mode & 0o777 == 0o700


def test_the_limit_holds_beside_the_entries_of_release_0_2(own):
    """Those have no file with their time of access, on which JAX's eviction can fail."""
    own.parent.mkdir(0o700)
    (old := own.parent / "jit_evolve-0-cache").write_bytes(bytes(30_000))
    jax.config.update(SIZE, 10_000)
    av.setup()
    compile_some(12)
    sizes = [entry.stat().st_size for entry in own.glob("*-cache")]
    assert 0 < len(sizes) < 12 and sum(sizes) <= 10_000 and old.exists()


def test_nothing_is_deleted_from_a_chosen_folder(own, tmp_path):
    files = {"pip-cache": b"not JAX's", "empty-cache": b"", "notes": b"mine"}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    jax.config.update(FOLDER, str(tmp_path))
    av.setup()
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == files
    compile_some()
    assert jax.config.values[SIZE] == -1 and set(files) < set(os.listdir(tmp_path))


@pytest.mark.parametrize("mode", [0o777, 0o1777, 0o770])
@pytest.mark.parametrize("which", ["own", "its parent", "chosen"])
def test_a_folder_that_others_can_write_to_is_not_used(which, mode, own, tmp_path):
    folder = {"own": own, "its parent": own.parent, "chosen": tmp_path / "chosen"}[which]
    own.parent.mkdir(0o700)
    folder.mkdir(exist_ok=True)
    folder.chmod(mode)
    if which == "chosen":
        jax.config.update(FOLDER, str(folder))
        compile_some()  # JAX has opened the folder already
    before = set(tmp_path.rglob("*"))
    with pytest.warns(UserWarning, match=f"other users can write to .*{folder.name} "):
        av.setup()
    compile_some(2)
    assert set(tmp_path.rglob("*")) == before


def test_a_folder_of_another_user_is_not_used(own):
    av.setup()
    try:
        os.chown(own, 4321, -1)
    except OSError:
        pytest.skip("only root can give a folder away")
    with pytest.warns(UserWarning, match="other users can write"):
        av.setup()
    assert jax.config.values[FOLDER] is None


def test_a_folder_that_cannot_be_made_is_left_out(own):
    own.parent.touch()
    av.setup()
    assert jax.config.values[FOLDER] is None


@pytest.mark.parametrize("seconds, variable", [(0, False), (5.0, False), (1.0, True)])
def test_a_chosen_minimum_compile_time_stays(seconds, variable, own, monkeypatch):
    jax.config.update(SECONDS, seconds)
    if variable:
        monkeypatch.setenv(SECONDS.upper(), str(seconds))
    av.setup()
    assert jax.config.values[SECONDS] == seconds


def test_a_sample_or_a_table_past_the_memory_is_refused_with_its_size():
    solution = av.solve(av.SDE({"x": "-x"}, 1), av.gaussian(0, 1), np.arange(1e5))
    with pytest.raises(ValueError, match=r"sample of 1,000,000,000,000,000 would need .* GiB"):
        solution[1].sample(jax.random.key(0), 10**15)
    with pytest.raises(ValueError, match=r"1,000,000,000,000 values would need .* GiB"):
        solution.pdf(np.zeros(10**7))
