from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from tests.inference.test_fit import ou_series

MODEL = """\
[drift]
x = "-k*c*(x - m)"
[noise]
x = "s"
[params]
k = 0.3
c = 1.0
m = 0.0
s = 1.0
[fit]
time = "t"
columns = { x = "Level" }
free = ["k", "m", "s"]
positive = ["k", "s"]
"""


def write(model=MODEL):
    Path("m.toml").write_text(model)
    table = pd.DataFrame(dict(zip(["t", "Level"], ou_series(), strict=True)))
    table.to_csv("d.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")


def test_the_figures_and_the_files(avsga):
    write()
    outcome = avsga("fit m.toml d.csv --json --out o")
    figures, saved = outcome.figures, av.load("o/fit.npz")
    assert outcome.status == 0 and figures["ok"] and saved.params == figures["params"]
    assert abs(figures["params"]["k"] + 2 * np.log(0.6)) < 3 * figures["stderr"]["k"]
    assert_allclose(pd.read_csv("o/parameters.csv")["stderr"], list(figures["stderr"].values()))
    assert Path("o/residuals.png").stat().st_size > 5000


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('time = "t"\n', "", "`time` is missing"),
        ("{ x =", "{ y =", "'y', no observed variable"),
        ('"m", "s"]', '"mu", "s"]', "did you mean 'm'"),
        ('"Level"', '"Levle"', "did you mean"),
    ],
)
def test_mistakes_are_named(avsga, old, new, message):
    write(MODEL.replace(old, new))
    outcome = avsga("fit m.toml d.csv")
    assert outcome.status == 2 and message in outcome.err
