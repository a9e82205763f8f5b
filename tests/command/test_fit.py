from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import avsga_jax as av
from tests import decisions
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


def test_intervals_are_those_of_the_profile(avsga):
    write(MODEL + "intervals = 0.9\n")
    figures = avsga("fit m.toml d.csv --json --out o").figures
    (low, high), table = figures["intervals"]["m"], pd.read_csv("o/parameters.csv", index_col=0)
    assert_allclose(table.loc["m", ["low", "high"]], [low, high])
    assert_allclose((high - low) / 2, 1.645 * figures["stderr"]["m"], rtol=0.05)


def test_counts_by_a_formula_and_the_smoothed_state(avsga):
    lines = (
        '[drift]\nx = "x - x^3"\n[noise]\nx = 0.7\n[params]\na = 1.0\n[start]\nmean = 0\ncov = 1\n'
    )
    lines += '[fit]\nstep = 1\ncolumns = ["n"]\nfree = ["a"]\nsmooth = true\n'
    Path("m.toml").write_text(lines + 'observe = "y*(a + x) - exp(a + x) - lgamma(y + 1)"\n')
    Path("d.csv").write_text("n\n1\n0\n2\n7\n9\n6\n8\n1\n0\n1\n")
    outcome = avsga("fit m.toml d.csv --json --out o")
    assert (
        outcome.status == 0 and -22.9391 < outcome.figures["loglik"] < -22.5
    )  # the first at a = 1
    assert_allclose(pd.read_csv("o/smoothed.csv")["mean_x"][[0, 6]], [-0.83, 0.81], atol=0.15)


TRIALS = """\
[drift]
x = "k*c"
[noise]
x = 1
[params]
k = 0.5
c = 1.0
z = 0.0
[model]
domain = { x = [-1, 1] }
absorb = { x = "both" }
[fit]
times = "RT"
ends = "correct"
labels = { high = 1, low = 0 }
conditions = { c = "Coherence" }
delay = 0.3
start = ["z"]
free = ["k", "z"]
"""


def test_trials_as_a_spreadsheet_saves_them(avsga):
    conditions = np.resize([0.5, 1.5], 600)
    times, ends = decisions.trials(600, drifts=1.2 * conditions)
    table = pd.DataFrame({"correct": 1.0 * (ends == "high"), "rt": times, "coherence": conditions})
    table.to_csv("d.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")
    Path("m.toml").write_text(TRIALS)
    figures = avsga("fit m.toml d.csv --json --out o").figures
    for name, truth in {"k": 1.2, "z": 0.1}.items():
        assert (
            figures["ok"]
            and abs(figures["params"][name] - truth) < 3 * figures["stderr"][name] < 0.3
        )
    Path("m.toml").write_text(TRIALS.replace("low = 0", "low = 2"))
    assert "is none of the `labels`" in avsga("fit m.toml d.csv").err
