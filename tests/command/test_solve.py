import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import avsga_jax as av
from avsga_jax._command import output

# One structure serves every test, so that the solver compiles once.
MODEL = """\
[drift]
x = "a*x - b*x^3 + I"
[noise]
x = 1
[params]
a = {a}
b = {b}
[inputs]
I = {{ signal = "sine", amplitude = 1, omega = 2 }}
[start]
mean = 1
cov = 0.1
[solve]
t1 = 5
times = 11
tol = 1e-5
components = 1
[check]
paths = 4000
dt = {dt}
"""


def write(a=-1, b=0, dt=0.005):
    Path("m.toml").write_text(MODEL.format(a=a, b=b, dt=dt))


def test_the_figures_and_the_files(avsga):
    write()
    outcome = avsga("solve m.toml --json --check --out a/b")
    figures, t = outcome.figures, np.linspace(0, 5, 11)
    assert (outcome.status, figures["ok"], figures["check"]["ok"]) == (0, True, True)
    assert "Solving" in outcome.err and figures["error"] == [None] * 11
    mean = 1.4 * np.exp(-t) + (np.sin(2 * t) - 2 * np.cos(2 * t)) / 5
    assert_allclose(figures["ts"], t)
    assert_allclose(figures["mean"], mean[:, None], atol=1e-4)
    assert_allclose(figures["cov"], (0.5 - 0.4 * np.exp(-2 * t))[:, None, None], atol=1e-4)

    saved = av.load("a/b/solution.npz")
    table = pd.read_csv("a/b/moments.csv")
    assert_array_equal(saved.mean, figures["mean"])
    assert_allclose(table["mean_x"], saved.mean[:, 0], rtol=1e-12)
    assert_allclose(table["sd_x"] ** 2, saved.cov[:, 0, 0])
    assert dict(saved._settings)["tol"] == 1e-5
    with Image.open("a/b/solution.png") as picture:
        assert np.std(picture) > 10


def test_the_summary_alone_writes_nothing(avsga):
    write()
    status, out, _ = avsga("solve m.toml")
    last = next(line for line in out.splitlines() if line.split()[:1] == ["5"])
    assert_allclose([*map(float, last.split())], [5, 0.23626, 0.70709], atol=1e-4)
    assert (status, os.listdir()) == (0, ["m.toml"])


def test_a_result_that_is_not_ok_is_kept_and_has_its_own_status(avsga):
    write(a=4, b=1)
    status, out, err = avsga("solve m.toml --out .")
    assert (status, av.load("solution.npz").ok) == (3, False)
    assert "NOT OK" in out and "avsga: warning: " in err


def test_the_check_can_fail(avsga):
    write(dt=0.5)  # so long a step widens Euler's paths
    outcome = avsga("solve m.toml --check")
    assert outcome.status == 3 and "DISAGREES" in outcome.out


def test_files_that_cannot_be_used(avsga):
    assert avsga("solve m.toml")[::2] == (2, "avsga: error: m.toml: No such file or directory\n")
    write()
    status, _, err = avsga("solve m.toml --out m.toml")
    assert status == 2 and "is a file" in err and "Solving" not in err
    Path("m.toml").rename("moments.csv")
    assert "would be overwritten" in avsga("solve moments.csv --out .").err


def test_text_stays_text_in_a_csv(tmp_path):
    output.write_csv(tmp_path / "a.csv", {"=1+1": [-1.5, np.nan], "σ, ²": ["@a", "-b"]})
    with (tmp_path / "a.csv").open(encoding="utf-8-sig") as file:
        assert list(csv.reader(file)) == [["'=1+1", "σ, ²"], ["-1.5", "'@a"], ["", "'-b"]]


def command(*arguments, **environment):
    kept = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=kept | environment
    )


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"]])
def test_help_imports_nothing_heavy(arguments):
    done = command("-X", "importtime", "-m", "avsga_jax", *arguments)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "exit status" in done.stdout
    assert "argparse" in imported and not imported & {"jax", "numpy", "matplotlib"}


@pytest.mark.skipif(os.name == "nt", reason="the cache is elsewhere")
@pytest.mark.slow
def test_a_process_of_its_own_has_float64_a_cache_and_no_traceback(avsga, tmp_path):
    write(a=1, b=-1)  # blows up
    done = command("-m", "avsga_jax", "solve", "m.toml", XDG_CACHE_HOME=str(tmp_path))
    assert (done.returncode, done.stdout) == (4, "")
    assert done.stderr.splitlines()[-1].startswith("avsga: error: time stepping failed at t = ")
    assert any((tmp_path / "avsga_jax").rglob("*-cache"))


@pytest.mark.skipif(os.name == "nt", reason="signals differ")
def test_ctrl_c_ends_a_computation_that_never_returns_to_python():
    code = """
import os, signal, threading, jax
from avsga_jax._command import main
loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.cos, x))
endless = loop.lower(0.0).compile()
def run(arguments):
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    float(endless(0.0))
signal.signal(signal.SIGINT, signal.default_int_handler)
main.run, main.configure = run, lambda: None
raise SystemExit(main.main(["paper"]))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (130, "avsga: interrupted\n")


@pytest.mark.parametrize("name, message", [("tpu9", "must be cpu"), ("cpu:77", "numbers that JAX")])
def test_a_device_that_is_not_there_is_named(avsga, name, message):
    status, _, err = avsga(f"solve model.toml --device {name}")
    assert status == 2 and message in err
