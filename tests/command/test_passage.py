"""`avsga passage` and `avsga stationary`, and walls and angles in model files."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av

COLLAPSE = """
[model]
domain = { x = ["-b*exp(-r*t)", "b*exp(-r*t)"] }
absorb = { x = "both" }
[drift]
x = "mu - leak*x"
[noise]
x = 1
[params]
mu = 1.2
leak = 10
b = 0.8
r = 0.8
[start]
point = [0]
[solve]
ts = [0, 0.5, 1, 4]
[check]
paths = 4000
dt = 5e-4
"""
WASHBOARD = """
[model]
domain = { phi = [0, "2*pi"] }
periodic = ["phi"]
[drift]
phi = "force - depth*sin(phi)"
[noise]
phi = "sqrt(2*D)"
[params]
force = 0.8
depth = 1
D = 0.2
"""


@pytest.mark.slow
def test_a_passage_and_its_files(avsga):
    Path("m.toml").write_text(COLLAPSE)
    outcome = avsga("passage m.toml --check --json --out out")
    figures, table = outcome.figures, np.genfromtxt("out/passage.csv", delimiter=",", skip_header=1)
    assert outcome.status == 0 and figures["check"]["ok"] and "warning" not in outcome.err
    found = figures["probability"]["x.high"], figures["mean"]["any"], table[-1, -1]
    assert_allclose(found, [0.832319, 0.679704, 0.832319], atol=1e-4)
    assert av.load("out/passage.npz").mean() == figures["mean"]["any"]
    assert Path("out/passage.png").stat().st_size > 5000

    Path("m.toml").write_text(COLLAPSE + "[passage]\nuntil = 0.5")
    assert "0.267" in avsga("passage m.toml").out.splitlines()[-3]


@pytest.mark.slow
def test_a_solve_reports_its_survivors(avsga):
    Path("m.toml").write_text(COLLAPSE)
    figures = avsga("solve m.toml --check --json --out out").figures
    assert figures["ok"] and Path("out/moments.csv").read_text().startswith("t,survival,")
    assert_allclose(figures["survival"], [1, 0.732840, 0.121989, 0], atol=1e-4)


def test_a_stationary_density(avsga):
    Path("m.toml").write_text(WASHBOARD)
    outcome = avsga("stationary m.toml --json --out out")
    density = av.load("out/stationary.npz")
    assert outcome.status == 0 and outcome.figures["mean"] == density.mean.tolist()
    assert_allclose(density.expect(lambda x: density._model.drift(0, x)), 0.2133838, rtol=1e-5)


def test_the_wrong_command_for_a_model(avsga):
    Path("a.toml").write_text(COLLAPSE + "[stationary]\nat = 1")
    Path("b.toml").write_text(WASHBOARD + "[start]\npoint = [1]")
    assert "has no stationary density" in avsga("stationary a.toml").err
    assert (outcome := avsga("passage b.toml")).status == 2 and "no absorbing end" in outcome.err
